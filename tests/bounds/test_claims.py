"""Inputs on which a claim is easily false, each with the right result."""

import copy
import itertools
import math
from fractions import Fraction

import cvxpy as cp
import numpy as np
import pytest
import torch
from coverings import DTYPES, covering
from registry import CONSTRAINTS, OBJECTIVES, N, facility, saturated
from scipy.sparse import csr_array
from scipy.spatial.distance import cdist
from shortcuts import switch_off
from truth import all_sets, assert_close, chances, gains_of, host, numbers_of, tabulate

import torchsubmod as ts
from torchsubmod.constraints.polytopes import cvxpy_program

SOLVERS = {"greedy": ts.greedy, "maximize": ts.maximize, "pipeline": ts.relax_and_round}
every_solver = pytest.mark.parametrize("solve", SOLVERS.values(), ids=SOLVERS)
pytestmark = pytest.mark.usefixtures("short_pipeline")


@pytest.fixture(params=["enumerating", "searching"])
def both_ways(request, monkeypatch):
    if request.param == "searching":
        switch_off(monkeypatch, "ENUMERATE")


def subsets(n, k):
    masks = np.zeros((math.comb(n, k), n), bool)
    np.put_along_axis(masks, np.array(list(itertools.combinations(range(n), k))), True, 1)
    return masks


def assert_true(best, value, optimum):
    assert best.value == pytest.approx(value, rel=1e-12)
    assert best.upper_bound >= optimum * (1 - 1e-15)
    assert best.status != "optimal" or best.value == pytest.approx(optimum, rel=1e-9)


def bumps(n=40, d=10):
    t = np.sort(np.random.default_rng(4).random(n))
    return t, np.exp(-10 * (t[:, None] - np.linspace(0, 1, d)) ** 2)


@every_solver
def test_nearly_dependent_vectors(solve):
    t, vectors = bumps()
    c, weights = ts.LinearMatroid(vectors), 1 + 0.3 * t
    orders = np.random.default_rng(0).random((300, 40)) + t
    known = max(float(weights @ host(c.max_weight(np.ones(40), order))) for order in orders)
    best = solve(ts.Modular(weights), c)
    assert c.is_feasible(best.mask)
    assert best.upper_bound >= max(known, 12.222)
    assert best.status != "optimal"
    assert best.guarantee is None
    assert "matroid" in str(best)
    assert c.is_feasible(solve(ts.FacilityLocation(vectors), c).mask)


@pytest.mark.parametrize("budget", [4, 99])
def test_the_polytope_of_nearly_dependent_vectors_holds_every_feasible_set(budget, device):
    vectors, sets = bumps(12, 12)[1], all_sets(12)
    c = (
        ts.LinearMatroid(vectors)
        if budget == 99
        else ts.LinearMatroid(vectors) & ts.Knapsack(np.arange(12) % 2, budget)
    )
    feasible, w = sets[host(c.is_feasible(sets))], 1 + np.random.default_rng(0).random((20, 12)) / 9
    best = (feasible @ w.T).max(0)
    assert (host(c.polytope.linear_bound(torch.tensor(w, device=device))) >= best).all()
    assert c.polytope.contains(feasible[feasible.sum(1) == feasible.sum(1).max()][:20]).all()


@every_solver
def test_vectors_in_general_position_keep_their_claims(solve):
    rng = np.random.default_rng(0)
    weights, vectors = rng.random(30), rng.normal(size=(15, 4)).repeat(2, 0)
    best = solve(ts.Modular(weights), ts.LinearMatroid(vectors))
    assert (best.status, best.guarantee, best.notes) == ("optimal", 1, ())
    assert best.value == pytest.approx(np.sort(weights.reshape(15, 2).max(1))[-4:].sum())


@pytest.mark.parametrize("width", [4, 20])
def test_whole_vectors_are_ranked_exactly(width, device):
    def rank(rows):
        rows, count = [[Fraction(int(entry)) for entry in row] for row in rows], 0
        while rows := [row for row in rows if any(row)]:
            (first, *rest), count = rows, count + 1
            j = next(j for j, entry in enumerate(first) if entry)
            rows = [[a - b * row[j] / first[j] for a, b in zip(row, first, strict=True)] for row in rest]
        return count

    rng = np.random.default_rng(0)
    vectors = (rng.integers(-1, 2, (N, 4)) + np.array([10**10, 0, 0, 0])) @ rng.integers(-3, 4, (4, width))
    truth = [rank(vectors[mask]) == mask.sum() for mask in all_sets(N)]
    assert host(ts.LinearMatroid(vectors).is_feasible(torch.tensor(all_sets(N), device=device))).tolist() == truth


@every_solver
def test_a_test_that_is_no_matroid(solve):
    sizes = torch.tensor([6.0] + [1] * 19)
    best = solve(ts.Modular(sizes.sqrt()), ts.OracleMatroid(20, lambda masks: masks.float() @ sizes <= 6))
    assert best.upper_bound >= 6
    assert best.guarantee is None
    assert "no matroid" in best.notes[0]


def test_a_large_budget_is_found_to_be_no_matroid():
    sizes = torch.tensor(np.random.default_rng(0).random(500))
    c = ts.OracleMatroid(500, lambda masks: masks.double() @ sizes <= 60)
    best = ts.greedy(ts.Modular(sizes + 0.1), c)
    assert best.upper_bound >= ts.greedy(ts.Modular(sizes + 0.1), ts.Knapsack(sizes, 60)).value
    assert best.guarantee is None


def test_a_float64_query_is_not_rounded_to_the_similaritys_float32():
    f = ts.FacilityLocation(torch.full((2, 1), 1e8)).conditional_gain([[1e8 - 1.5]])
    assert ts.greedy(f).value == 1.5


def through_data(tensor, new):
    tensor.data.copy_(new)


def through_numpy(tensor, new):
    tensor.numpy()[:] = new.numpy()


KINDS = {
    "saturated": ts.SaturatedCoverage,
    "cut": ts.GraphCut,
    "coverage": ts.Coverage,
    "facility": ts.FacilityLocation,
    "features": ts.FeatureBased,
    "log-det": lambda kernel: ts.LogDeterminant(kernel, 0.5),
    "sum": lambda data: (ts.GraphCut(data) + ts.Coverage(data)).given([0]),
    "oracle": lambda data: ts.Oracle((f := ts.SaturatedCoverage(data)).__call__, f.n),
}


@covering(
    {"kind": list(KINDS), "way": ["data", "numpy", "inference", "inference outside"]},
    in_turn={"dtype": DTYPES, "enumerated": {"enumerating": N, "searching": -1}},
)
def test_data_that_was_written_to(kind, way, dtype, enumerated, monkeypatch):
    if enumerated < 0:
        switch_off(monkeypatch, "ENUMERATE")

    def results(f):
        x, c = np.linspace(0, 1, N), ts.Cardinality(N, 3)
        small = [f(all_sets(N)).tolist(), ts.MultilinearExtension(f)(x).item(), f.monotone]
        return small, [(s.value, s.upper_bound, s.guarantee) for s in (solve(f, c) for solve in SOLVERS.values())]

    points = torch.rand(N, 3, generator=torch.Generator().manual_seed(0), dtype=dtype)
    new = torch.exp(-torch.cdist(points, points)) / 2
    with torch.inference_mode(way.startswith("inference")):
        shared = torch.eye(N, dtype=dtype)
    with torch.inference_mode(way == "inference"):
        f = KINDS[kind](shared)
        results(f)
        f(all_sets(N)), ts.MultilinearExtension(f)(np.zeros(N))
        with torch.inference_mode(way.startswith("inference")):
            (through_numpy if way == "numpy" else through_data)(shared, new)
        assert results(f) == results(KINDS[kind](new))


def test_a_written_parameter_against_the_formula(device):
    rng = np.random.default_rng(0)
    old, new = rng.random((2, N, 5))
    shared = torch.nn.Parameter(torch.tensor(old, device=device), requires_grad=False)
    f, c, table = ts.SaturatedCoverage(shared, 0.4), ts.Cardinality(N, 2), tabulate(saturated(3 * new, 0.4), N)
    ts.maximize(f, c), f(all_sets(N))
    shared.data.copy_(torch.tensor(3 * new))
    assert_close(f(all_sets(N)), table)
    assert ts.maximize(f, c).value == pytest.approx(table[all_sets(N).sum(1) <= 2].max())


@pytest.mark.parametrize("name", OBJECTIVES)
def test_a_state_dict_loaded_in_inference_mode(name):
    case, x = OBJECTIVES[name], np.linspace(0, 1, OBJECTIVES[name].n)
    with torch.inference_mode():
        # A user's class may share the registry's arrays.
        f = copy.deepcopy(case.build())
        for tensor in f.state_dict().values():
            tensor.zero_() if tensor.is_floating_point() else None
        f.gains(all_sets(case.n)), ts.MultilinearExtension(f)(x)
        f.load_state_dict(case.build().state_dict())
        assert_close(f.gains(all_sets(case.n)), gains_of(case.table))
        assert not f.has_closed_form or float(ts.MultilinearExtension(f)(x)) == pytest.approx(chances(x) @ case.table)


@every_solver
@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind != "oracle"])
def test_a_write_that_makes_the_data_invalid_is_refused(kind, solve):
    f = KINDS[kind](shared := torch.eye(N))
    shared.data[2, 2] = -7
    with pytest.raises(ts.InputError, match=r"\[2, 2\] is -7|not positive definite"):
        solve(f, ts.Cardinality(N, 3))


@every_solver
@pytest.mark.parametrize("storage", [np.array, csr_array])
def test_a_huge_diagonal_changes_no_cut(storage, solve):
    points = np.random.default_rng(0).random((30, 2))
    weights = (1 / (cdist(points, points) + 1e-9)).astype("f")
    found, expected = (solve(ts.GraphCut(storage(w))) for w in (weights, weights * (1 - np.eye(30, dtype="f"))))
    assert (found.value, found.upper_bound, found.guarantee) == (
        expected.value,
        expected.upper_bound,
        expected.guarantee,
    )
    assert found.value > 0


class WithBonus(ts.FacilityLocation):
    def forward(self, mask):
        return super().forward(mask) + 5 * mask[..., 0]


class WithBonusAndGains(WithBonus):
    monotone = True

    def gains(self, mask):
        return ts.FacilityLocation.gains(self, mask) + 5 * (torch.arange(self.n, device=self.device) == 0)


class CalledWithBonus(ts.FacilityLocation):
    def __call__(self, mask):
        return super().__call__(mask) + 5 * torch.as_tensor(mask, device=self.device)[..., 0]


def hooked(offers):
    f = ts.FacilityLocation(offers)
    f.register_forward_hook(lambda _, masks, values: values + 5 * masks[0][..., 0])
    return f


@every_solver
@pytest.mark.parametrize("build", [WithBonus, WithBonusAndGains, CalledWithBonus, hooked])
@pytest.mark.parametrize("wrap", [lambda f: f, lambda f: (f + ts.Modular([0] * 30)).given([])], ids=["alone", "inside"])
def test_a_subclass_that_redefines_the_value(wrap, build, solve):
    offers = np.random.default_rng(0).random((30, 6))
    offers[0] = 0

    def truth(S):
        return facility(offers)(S) + 5 * (0 in S)

    best = solve(wrap(build(offers)), ts.Cardinality(30, 2))
    assert 0 in best.indices
    assert_true(best, truth(best.indices.tolist()), max(map(truth, itertools.combinations(range(30), 2))))


def test_only_a_subclass_with_other_values_loses_its_parents_shortcuts():
    class Named(ts.FacilityLocation):
        name = "depots"

    offers = np.random.default_rng(0).random((N, 6))
    table = tabulate(facility(offers), N) + 5 * all_sets(N)[:, 0]
    assert_close(WithBonus(offers).gains(all_sets(N)), gains_of(table))
    kinds = Named, WithBonus, WithBonusAndGains
    assert [(kind(offers).monotone, kind(offers).has_closed_form) for kind in kinds] == [(1, 1), (0, 0), (1, 0)]


@every_solver
@pytest.mark.parametrize("size", [1, 3], ids=["stricter", "looser"])
@pytest.mark.parametrize(
    "wrap", [lambda c: c, lambda c: c & ts.Cardinality(30, 9), lambda c: ts.Matchoid(30, [(range(30), c)] * 2)]
)
def test_a_constraint_that_redefines_feasibility(wrap, size, solve):
    class Other(ts.Cardinality):
        def is_feasible(self, mask):
            return mask.sum(-1) <= size

    best = solve(ts.Modular(np.arange(30)), wrap(Other(30, 2)))
    assert 0 < len(best.indices) <= size
    assert best.upper_bound >= np.arange(30)[-size:].sum()
    assert best.guarantee is None
    assert "redefines is_feasible" in best.notes[0]


@every_solver
def test_float64_weights_beside_float32_data(solve, device):
    best = solve(ts.Coverage(torch.eye(30, device=device), 1e8 + np.arange(30.0)), ts.Cardinality(30, 3))
    assert_true(best, (1e8 + host(best.indices)).sum(), 300_000_084)
    assert solve is ts.relax_and_round or best.value == 300_000_084


@pytest.mark.parametrize("solve", [ts.greedy, ts.maximize])
@pytest.mark.parametrize("huge", [1e8, 1e30])
def test_a_huge_element_that_is_given(huge, solve):
    X = np.random.default_rng(0).random((30, 5)).astype("f")
    X[0] = huge
    sums = (subsets(29, 3) @ X[1:].astype(float), X[0].astype(float))
    optimum = (sums[0] / (np.sqrt(sums[0] + sums[1]) + np.sqrt(sums[1]))).sum(1).max()
    best = solve(ts.FeatureBased(X).given([0]), ts.Cardinality(30, 3))
    assert best.upper_bound >= optimum * (1 - 1e-15)
    assert best.value == pytest.approx(optimum, rel=1e-9, abs=0)
    assert best.guarantee == 1 - 1 / math.e


def test_terms_that_cancel_beyond_float64_withdraw_the_guarantee():
    f = ts.FacilityLocation(1e20 * np.eye(30)) + ts.Modular(np.arange(30.0)) + ts.Modular(np.full(30, -1e20))
    best = ts.greedy(f, ts.Cardinality(30, 3))
    assert best.upper_bound >= 84
    assert (best.guarantee, best.status) == (None, "no_gain")
    assert "rounding" in best.notes[0]


@pytest.mark.parametrize("n", [6, 20])
@pytest.mark.parametrize("seed", range(10))
def test_a_signed_cut_is_refuted(seed, n):
    weights = np.triu(np.random.default_rng(seed).integers(-1, 2, (n, n)), 1)
    weights = torch.tensor(weights + weights.T, dtype=torch.float64)
    with pytest.warns(UserWarning, match="not submodular") as caught:
        best = ts.maximize(ts.Oracle(lambda masks: (masks.double() @ weights * ~masks).sum(-1), n))
    assert (best.status, best.upper_bound, best.guarantee) == ("not_submodular", math.inf, None)
    assert caught[0].filename == __file__


class WrongGains(ts.SetFunction):
    n = 30

    def forward(self, mask):
        return mask.sum(-1).double().sqrt()

    def gains(self, mask):
        return super().gains(mask) / 2


class OnlyWrongGains(ts.FacilityLocation):
    def gains(self, mask):
        return super().gains(mask) / 10


@pytest.mark.parametrize(
    ("f", "reason"),
    [
        (OnlyWrongGains(np.random.default_rng(0).random((30, 9))), "does not agree"),
        (ts.Oracle(lambda masks: masks.sum(-1) * (~masks).sum(-1), 30, monotone=True), "not monotone"),
        (ts.Oracle(lambda masks: 1 - masks.sum(-1), 30, nonnegative=True), "not non-negative"),
        (ts.Modular(np.ones(30)) + ts.Oracle(lambda masks: masks[:, 3] & masks[:, 17], 30), "not submodular"),
        (WrongGains(), "does not agree"),
    ],
)
def test_other_broken_promises(f, reason):
    with pytest.warns(UserWarning, match=reason):
        best = ts.maximize(f, ts.Cardinality(30, 4))
    assert (best.status, best.upper_bound, best.guarantee) == ("not_submodular", math.inf, None)


@pytest.mark.parametrize("name", [name for name, case in OBJECTIVES.items() if case.n == N])
def test_rounding_in_a_users_function_refutes_nothing(name):
    inner = OBJECTIVES[name].build().float()
    assert ts.maximize(ts.Oracle(inner.__call__, N), CONSTRAINTS["knapsack"].build()).status == "optimal"


@pytest.mark.parametrize("unit", [1, 0.1])
@pytest.mark.parametrize("outlier", [1e9, 1e12])
def test_an_outlier_in_a_shifted_distance(outlier, unit, both_ways):
    x = unit * np.array([0.0, 1, 2, 10, 11, 12])
    distances = abs(x[:, None] - x)
    distances[0, 5] = outlier
    f, c = ts.FacilityLocation(distances.max() - distances), ts.Cardinality(6, 2)
    assert ts.maximize(f, c).indices.tolist() == [1, 4]
    assert ts.greedy(f, c).status != "optimal"


def test_the_search_sees_past_an_outlier():
    points = np.random.default_rng(0).random((40, 2))
    distances, sets = cdist(points, points), subsets(40, 3)
    distances[0, 5] = 1e9
    costs = np.where(sets[:, :, None], distances, np.inf).min(1).sum(1)
    assert (
        ts.maximize(ts.FacilityLocation(1e9 - distances), ts.Cardinality(40, 3)).mask.tolist()
        == sets[costs.argmin()].tolist()
    )


@every_solver
@pytest.mark.parametrize("offset", [1e6, 1e12, -1e12])
def test_a_constant_makes_no_set_optimal(offset, solve, both_ways):
    case, limits = OBJECTIVES["cut"], CONSTRAINTS["knapsack"]
    inner = case.build()
    best = solve(ts.Oracle(lambda masks: inner(masks) + offset, N), limits.build())
    assert best.status != "optimal" or case.table[numbers_of(best.mask)] == case.table[limits.feasible].max()


@pytest.mark.parametrize("form", [np.array, list, torch.tensor, lambda flags: np.array(flags, float)])
def test_zeros_and_ones_are_a_mask_for_given_as_for_f(form):
    f = ts.Coverage(np.eye(4), [5, 4, 9, 1]).given(form([0, 0, 1, 0]))
    assert ts.greedy(f, ts.Cardinality(4, 1)).indices.tolist() == [0]


def test_what_is_given_is_not_picked_again(both_ways):
    f, c = ts.Coverage([[1, 0], [0, 1], [0, 1]]).given([0]), ts.Cardinality(3, 2)
    for objective in f, f + ts.Modular([0, 0, 0]):
        assert ts.greedy(objective, c, fill=True).indices.tolist() == [1, 2]
    for solve in SOLVERS.values():
        assert 0 not in solve(f).indices


@every_solver
@pytest.mark.parametrize(("concave", "value"), [("log1p", math.log(9e38)), (1e39, 9e38)])
def test_float32_features_whose_sums_overflow(concave, value, solve):
    best = solve(ts.FeatureBased(torch.full((30, 1), 3e38), concave), ts.Cardinality(30, 3))
    assert best.value == pytest.approx(value)


@every_solver
def test_a_setting_that_was_made_invalid_is_refused(solve):
    cut, shares = ts.GraphCut(np.eye(3)), ts.SaturatedCoverage(np.eye(3))
    cut.tradeoff = shares.fraction = -3.0
    for f, name in (cut, "tradeoff"), (shares, "fraction"):
        with pytest.raises(ts.InputError, match=f"{name} is -3"):
            solve(f)


def test_a_scaled_floor_is_subtracted_before_any_rounding():
    offers, private = torch.tensor([901.27, 1.00005]).diag(), torch.tensor([[1000.3, 0]])
    f = ts.FacilityLocation(offers).conditional_gain(private, nu=0.9)
    assert float(f([True, False])) == pytest.approx(float(offers[0, 0]) - 0.9 * float(private[0, 0]), rel=1e-7)
    assert (f.dtype, ts.greedy(f, ts.Cardinality(2, 1)).indices.tolist()) == (torch.float32, [1])


@pytest.mark.parametrize("chance", [0.001, 0.003])
def test_rare_events_in_float32_are_not_accused(chance):
    chances = chance * torch.rand(40, generator=torch.Generator().manual_seed(0))
    best = ts.maximize(ts.Oracle(lambda masks: 1 - (1 - masks * chances).prod(-1), 40, True), ts.Cardinality(40, 4))
    assert best.upper_bound < math.inf
    assert best.value == pytest.approx(float(chances.topk(4).values.sum()), rel=0.01)


@pytest.mark.parametrize("unit", [1e-12, 1e-9, 1, 1e9, 1e12, 1e18])
def test_the_units_of_a_users_own_variables_change_no_bound(unit):
    def describe(x):
        spent = cp.Variable(20)
        return [x <= spent / unit, cp.sum(spent) <= 3 * unit]

    weights = torch.tensor(np.random.default_rng(0).uniform(1, 12, 20))
    region, optimum = ts.CvxpyPolytope(20, describe), float(weights.topk(3).values.sum())
    assert optimum <= float(region.linear_bound(weights)) <= optimum * 1.001
    assert float(region.maximize_linear(weights) @ weights) == pytest.approx(optimum)


def test_a_bound_from_highs_is_checked_against_the_users_numbers(monkeypatch):
    monkeypatch.setattr(cvxpy_program, "_column_units", lambda rows, fixed: np.ones(rows.shape[1]))
    spent = cp.Variable(20)
    region = ts.CvxpyPolytope(20, lambda x: [x <= spent / 1e10, cp.sum(spent) <= 3e10])
    assert float(region.linear_bound(torch.ones(20))) >= 3


@pytest.mark.parametrize("solve", [ts.greedy, ts.maximize, ts.relax_and_round])
@pytest.mark.parametrize("n", [12, 40])
def test_a_test_that_refuses_subsets_proves_nothing_false(solve, n):
    def is_a_short_run(mask):
        members = mask.nonzero()[:, 0].tolist()
        return not members or members[-1] - members[0] == len(members) - 1 < 3

    f = ts.Modular([8, 6, 5, 3, 3, 1, 1, 1, 2, 8, 6, 9] + [1] * (n - 12))
    found = solve(f, ts.OracleMatroid(n, is_a_short_run, batched=False))
    assert is_a_short_run(found.mask)
    assert found.upper_bound >= 23
    assert found.value == 23 or found.status != "optimal"


@pytest.mark.parametrize("solve", [ts.greedy, ts.relax_and_round])
def test_the_quick_solvers_try_a_users_function(solve):
    weights = torch.linspace(1, 2, 30, dtype=torch.float64)
    noisy = ts.Oracle(lambda masks: (masks.double() @ weights).sqrt() + 0.3 * (50 * masks.double() @ weights).sin(), 30)
    with pytest.warns(UserWarning, match="not submodular"):
        assert solve(noisy, ts.Cardinality(30, 5)).upper_bound == np.inf


def test_greedy_heeds_the_gains_that_it_has_seen():
    weights = torch.linspace(1, 0, 400)
    f = ts.Oracle(lambda masks: (masks * weights).sum(-1) + 5 * (masks[..., :3].all(-1) & masks[..., 399]), 400, True)
    with pytest.warns(UserWarning, match="element 399 adds 5 more to a set than alone"):
        assert ts.greedy(f, ts.Cardinality(400, 3)).upper_bound == np.inf


def test_select_is_plain_greedy_for_any_function():
    weights = torch.linspace(1, 0, 100)
    f = ts.Oracle(lambda masks: (masks * weights).sum(-1) + 5 * (masks[..., 0] & masks[..., 99]), 100)
    assert ts.select(f, 2).indices.tolist() == [0, 99]


@pytest.mark.parametrize("metric", ["rbf", "cosine", "dot"])
def test_a_kernel_from_features_stays_definite_beside_a_tiny_regularizer(metric):
    X = torch.rand(100, 3, generator=torch.Generator().manual_seed(0))
    X[7] = X[3]
    rough, precise = (ts.LogDeterminant.from_features(own, metric, regularizer=1e-6) for own in (X, X.double()))
    found = ts.greedy(rough, ts.Exactly(100, 10))
    assert found.value == pytest.approx(float(precise(found.mask)), rel=1e-3)
