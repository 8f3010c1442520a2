"""Warm starts, limits on changes, alternatives and explanations, each against enumeration."""

import math
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from random_limits import mixture
from random_problems import KINDS, LIMITS
from truth import all_sets, host, numbers_of

import torchsubmod as ts
from torchsubmod.solvers import alternatives, stages

N = 10
SETS = all_sets(N)
pytestmark = pytest.mark.usefixtures("short_pipeline")


def drawn(seed, device="cpu", kinds=tuple(name for name in KINDS if name != "given")):
    """An objective, a constraint that some set meets, all values, and which sets are feasible."""
    rng = np.random.default_rng(seed)
    f = KINDS[kinds[seed % len(kinds)]](rng, N)
    while True:
        c = mixture(rng, N, has_mixed_signs=seed % 3 == 1).c if seed % 3 else LIMITS[rng.choice(list(LIMITS))](rng, N)
        if (fits := c.is_feasible(SETS).numpy()).any():
            return rng, f.to(device), c, host(f(SETS)), fits


@pytest.fixture(params=["enumerated", "searched"])
def is_exact(request, monkeypatch):
    """Sets of this size are all tried, unless that is switched off."""
    if request.param == "searched":
        monkeypatch.setattr(stages, "ALWAYS_ENUMERATED", 0)
        monkeypatch.setattr(stages, "EVER_ENUMERATED", 0)
    return request.param == "enumerated"


def assert_best(found, values, allowed):
    assert allowed[numbers_of(found.mask)]
    assert found.value == pytest.approx(values[allowed].max(), abs=1e-5)
    assert found.upper_bound >= values[allowed].max() - 1e-9


@pytest.mark.on_sim(first=4)
@pytest.mark.parametrize("seed", range(24))
def test_the_best_set_within_so_many_changes(seed, is_exact, device):
    rng, f, c, values, fits = drawn(seed, device)
    start, most = SETS[rng.choice(np.flatnonzero(fits | (seed % 2 == 0)))], int(rng.integers(0, 6))
    if (allowed := fits & ((start != SETS).sum(1) <= most)).any():
        assert_best(found := ts.maximize(f, c, start=start, max_changes=most), values, allowed)
        assert found.status == "optimal" or not is_exact
    else:
        with pytest.raises(ts.InfeasibleError, match=f"max_changes={most}"):
            ts.maximize(f, c, start=start, max_changes=most)


@pytest.mark.parametrize("seed", range(16))
def test_the_cheapest_cover_within_so_many_changes(seed):
    rng, f, c, values, fits = drawn(seed, kinds=("coverage", "chances", "facility", "features"))
    start, most, costs = rng.random(N) < 0.4, int(rng.integers(2, 7)), rng.integers(1, 9, N)
    target = values.max() if seed % 8 == 0 else 0.9 * values[fits].max()
    options = {"costs": costs, "c": c, "start": start, "max_changes": most}
    if (allowed := fits & (values >= target) & ((start != SETS).sum(1) <= most)).any():
        found = ts.cover(f, target, **options)
        assert allowed[numbers_of(found.mask)]
        assert found.cost.lower_bound <= found.cost.value == (SETS @ costs)[allowed].min()
    else:
        with pytest.raises(ts.InfeasibleError):
            ts.cover(f, target, **options)


@pytest.mark.parametrize("kind", ["coverage", "facility", "cut", "oracle"])
def test_a_feasible_start_survives_any_time_limit(kind):
    rng = np.random.default_rng(0)
    f, c = KINDS[kind](rng, 60), ts.Knapsack(rng.random(60), 4) & ts.AtLeast(np.ones((1, 60)), 3)
    best = ts.maximize(f, c, time_limit=0.2)
    for start in best, best.indices, best.mask, set(best.indices.tolist()):
        assert ts.maximize(f, c, start=start, time_limit=1e-9).value >= best.value


def test_a_start_is_repaired_by_dropping_what_loses_least(monkeypatch):
    monkeypatch.setattr("torchsubmod.solvers.maximize._warm_stages", lambda *_: [stages.REPAIR])
    f, members = KINDS["facility"](np.random.default_rng(1), 40), [*range(0, 40, 3)]
    found = ts.maximize(f, ts.Cardinality(40, 5), start=members)
    while len(members) > 5:
        members.remove(max(members, key=lambda own: f(np.isin(range(40), [*{*members} - {own}]))))
    assert found.indices.tolist() == members


def test_a_start_is_kept_among_equally_good_sets():
    assert ts.maximize(ts.Modular([1] * 20), ts.Cardinality(20, 2), start=[7, 13]).indices.tolist() == [7, 13]


@pytest.mark.parametrize("size", [8, 11])
def test_a_start_on_features_that_are_not_stored(size):
    X = np.random.default_rng(0).normal(size=(300, 3))
    f, c = ts.FacilityLocation.from_features(X, dense=False), ts.Cardinality(300, 8)
    start = ts.maximize(ts.FacilityLocation.from_features(X), ts.Cardinality(300, size), time_limit=0.3)
    assert size > 8 or ts.maximize(f, c, start=start).cost.value <= start.cost.value * (1 + 1e-9)
    near = ts.maximize(f, c, start=range(size), max_changes=4)
    assert (near.mask ^ (torch.arange(300) < size)).sum() <= 4
    assert near.value > f(torch.arange(300) < 8)


@pytest.mark.on_sim(first=3)
@pytest.mark.parametrize("seed", range(10))
def test_alternatives_are_the_best_that_differ_enough(seed, is_exact, device):
    (_, f, c, values, allowed), least = drawn(seed, device), 1 + seed % 4
    found = ts.alternatives(f, c, 4, min_difference=least)
    for own in found:
        assert_best(own, values, allowed)
        assert own.status == "optimal" or not is_exact
        allowed = allowed & ((host(own.mask) != SETS).sum(1) >= least)
    assert len(found) == 4 or not allowed.any()


def test_alternatives_end_when_no_set_is_left():
    f = ts.Modular([1, 2, 4]).given([0])
    assert [own.indices.tolist() for own in ts.alternatives(f, None, 9)] == [[1, 2], [2], [1], []]
    depots = ts.FacilityLocation.from_distances([[0, 9], [5, 0]], opening_costs=[6, 7])
    assert [own.cost.value for own in ts.alternatives(depots, None, 9)] == [12, 13, 15]


def test_a_better_set_that_is_found_later_moves_up(monkeypatch):
    f, solve, calls = ts.Modular([8, 4, 2, 1]), alternatives.solve, []

    def misses_the_best_at_first(problem, call):
        calls.append(call)
        return (
            ts.Solution(
                **vars(ts.maximize(f, ts.Cardinality(4, 1) & ts.Fixed(4, [2])))
                | {"upper_bound": 9.0, "status": "completed"}
            )
            if len(calls) == 1
            else solve(problem, call)
        )

    monkeypatch.setattr(alternatives, "solve", misses_the_best_at_first)
    found = ts.alternatives(f, ts.Cardinality(4, 1), 3)
    assert [(own.value, own.upper_bound, own.status) for own in found] == [
        (8, 9, "completed"),
        (4, 4, "optimal"),
        (2, 2, "optimal"),
    ]


def test_alternatives_keep_what_they_have_after_ctrl_c(monkeypatch):
    solve = alternatives.solve

    def interrupted_later(problem, call):
        if problem.warm_start is not None:
            raise KeyboardInterrupt
        return solve(problem, call)

    monkeypatch.setattr(alternatives, "solve", interrupted_later)
    (found,) = ts.alternatives(ts.Modular([1, 2]), None, 3)
    assert (found.value, found.notes) == (3, ("Ctrl-C ended the search for more alternatives.",))


def assert_explained(table, at, values, fits, prefix="value"):
    for element, row in enumerate(table.to_dict("records")):
        flipped = at ^ 1 << element
        assert row["chosen"] == SETS[at, element]
        assert row[f"{prefix}_change"] == pytest.approx(values[flipped] - values[at], abs=1e-6)
        assert (row["blocked_by"] == "") == fits[flipped]
        swaps = {other: flipped ^ 1 << other for other in range(N) if SETS[at, other] != row["chosen"]}
        changes = {other: values[number] - values[at] for other, number in swaps.items() if fits[number]}
        assert pd.isna(row["swap_with"]) == math.isnan(row[f"swap_{prefix}_change"]) == (not changes)
        if changes:
            best = (max if prefix == "value" else min)(changes.values())
            assert changes[row["swap_with"]] == pytest.approx(best, abs=1e-6) == row[f"swap_{prefix}_change"]


@pytest.mark.on_sim(first=12)
@pytest.mark.parametrize("seed", range(66))
def test_explanations(seed, device, chunk_budget):
    chunk_budget(64 if seed % 2 else 2**20)
    rng, f, c, values, fits = drawn(seed, device)
    at = rng.choice(np.flatnonzero(fits))
    assert_explained(ts.explain(f, c, SETS[at]), at, values, fits)


@pytest.mark.parametrize("seed", range(12))
def test_explanations_in_costs(seed, device):
    rng = np.random.default_rng(seed)
    distances = np.where(rng.random((N, 12)) < 0.5 * (seed % 2), np.inf, rng.integers(0, 9, (N, 12)))
    distances[0], weights, rents = 9, rng.integers(1, 5, 12), rng.integers(0, 20, N) * (seed % 3 > 0)
    f = ts.FacilityLocation.from_distances(distances, weights, opening_costs=rents if rents.any() else None)
    costs = np.where(SETS[..., None], distances, np.inf).min(1) @ weights + SETS @ rents
    fits = SETS.sum(1) <= 1 + seed % 4
    at = rng.choice(np.flatnonzero(fits & np.isfinite(costs)))
    assert_explained(ts.explain(f.to(device), ts.Cardinality(N, 1 + seed % 4), SETS[at]), at, costs, fits, "cost")


@pytest.mark.parametrize(
    ("c", "element", "words"),
    [
        (ts.Cardinality(4, 2), "c", "Cardinality: the count would be 3, above 2"),
        (ts.Exactly(4, 2), "a", "Exactly: the count would be 1, below 2"),
        (ts.Knapsack([1200, 0.5, 9000, 1], 1500), "c", "Knapsack: the total would be 10,200.5, above 1,500"),
        (ts.PartitionMatroid(list("yxxy"), 1), "c", "PartitionMatroid: the count of 'x' would be 2, above 1"),
        (ts.Matching([(7, 8), (5, 6), (6, 9), (1, 2)]), "c", "Matching: the count at 6 would be 2, above 1"),
        (ts.Quotas(list("yxxy"), {"x": 1}), "b", "Quotas: the count of 'x' would be 0, below 1"),
        (ts.LaminarMatroid(4, [[0], [1, 2]], 1), "c", "LaminarMatroid: the count in sets[1] would be 2, above 1"),
        (ts.Packing([[1, 1, 1, 1], [0, 2, 2, 0]], 3), "c", "Packing: row 1 of A would be 4, above 3"),
        (ts.AtLeast([[2, 1, 0, 0]], 2), "a", "AtLeast: row 0 of A would be 1, below 2"),
        (ts.Linear([[1, -1, 0, 0]], 0), "a", "Linear: row 0 of A would be -1, below 0"),
        (ts.Requires(4, [(0, 1), (2, 3)]), "b", "Requires: 'a' needs 'b'"),
        (
            ts.Conflicts(4, [(0, 2)]) & ts.Fixed(4, [0], [2]),
            "c",
            "Conflicts: 'a' conflicts with 'c'; Fixed: 'c' is excluded",
        ),
        (ts.Fixed(4, [1]) & ts.Fixed(4, [0]), "a", "Fixed 2: 'a' is included"),
        (ts.GraphicMatroid([(0, 1), (1, 2), (2, 0), (2, 3)]), "c", "GraphicMatroid"),
    ],
)
def test_limits_are_named_in_the_users_terms(c, element, words):
    for own in c, pickle.loads(pickle.dumps(c)):
        assert ts.explain(ts.Modular([1, 2, 3, 4]), own, [0, 1], ids=list("abcd")).blocked_by[element] == words


def test_what_is_given_is_no_candidate():
    table = ts.explain(ts.FacilityLocation(np.eye(3) * [1, 5, 2]).given([1]), None, [0])
    assert table.blocked_by.tolist() == ["", "f takes it as given", ""]
    assert table.swap_with.fillna(-1).tolist() == [2, -1, 0]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda f: ts.maximize(f, max_changes=1), "start, which is None"),
        (lambda f: ts.cover(f, start=[0], max_changes=-1), "max_changes is -1"),
        (lambda f: ts.maximize(f, start=[3]), r"start\[0\] is 3"),
        (lambda f: ts.maximize(f, start=ts.greedy(ts.Modular([1]))), "among 1 elements, but f has 3"),
        (lambda f: ts.alternatives(f, None, 0), "count is 0"),
        (lambda f: ts.alternatives(f, None, 10**6), "at most 1,000"),
        (lambda f: ts.alternatives(f, None, 2, min_difference=0), "min_difference is 0"),
        (lambda f: ts.explain(f, ts.Cardinality(3, 1), [0, 2]), "breaks Cardinality"),
        (lambda f: ts.explain(f, None, [0], ids=list("aab")), "2 distinct names"),
        (lambda f: ts.maximize(f, max_evaluations=0), "max_evaluations is 0"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ts.InputError, match=message):
        call(ts.Modular([1, 2, 3]))


@pytest.mark.parametrize("solve", [ts.greedy, ts.maximize])
def test_forced_elements_are_picked_once_beside_mixed_signs(solve):
    f = KINDS["sum"](np.random.default_rng(0), 30)
    found = solve(f, ts.Linear([[-1] * 6 + [1] * 24], upper=-6))
    assert sorted(found.indices.tolist()) == [*range(6)]


@pytest.mark.parametrize("least", [1, 2, 6])
@pytest.mark.parametrize("c", [ts.Cardinality(60, 15), ts.Exactly(60, 15)], ids=repr)
def test_alternatives_without_time_for_a_run_each(least, c, monkeypatch, device):
    monkeypatch.setattr(alternatives, "_LEAST_SECONDS", math.inf)
    f = ts.FacilityLocation.from_distances(np.random.default_rng(0).random((60, 30))).to(device)
    found = ts.alternatives(f, c, 8, min_difference=least, time_limit=60)
    masks = np.array([host(own.mask) for own in found])
    assert len(found) == 8
    assert c.is_feasible(masks).all()
    assert ((masks[:, None] != masks).sum(2)[np.triu_indices(8, 1)] >= least).all()
    assert [own.value for own in found] == pytest.approx(sorted(host(f(masks)), reverse=True))
    assert all(own.cost.lower_bound == pytest.approx(found[0].cost.lower_bound) for own in found)
    if least < 6:
        assert found[1].value == pytest.approx(found[0].value + ts.explain(f, c, found[0]).swap_value_change.max())


def test_the_one_alternative_among_no_elements():
    assert [own.value for own in ts.alternatives(ts.Modular([]), None, 2)] == [0]


def test_the_first_stages_spend_the_changes_on_the_best_swaps(monkeypatch):
    monkeypatch.setattr("torchsubmod.solvers.maximize._warm_stages", lambda *_: [stages.REPAIR, stages.DESCEND])
    scores = np.random.default_rng(0).random(500)
    found = ts.maximize(ts.Modular(scores), ts.Cardinality(500, 100), start=range(100), max_changes=6)
    assert found.value == pytest.approx(np.sort(scores[:100])[3:].sum() + np.sort(scores[100:])[-3:].sum())
