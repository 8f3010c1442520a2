"""`select`, held to plain greedy on each problem."""

import math

import numpy as np
import pytest
import torch
from batches import FAMILIES, assert_greedy, features
from registry import ALL_OBJECTIVES, given, log_det, mixture, modular
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves
from torch_settings import SETTINGS, state

import torchsubmod as ts


class Outputs(TorchDispatchMode):
    """Notes the size of the largest tensor of each dtype that is made."""

    def __init__(self):
        super().__init__()
        self.largest = {}

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        for tensor in tree_leaves(result):
            if isinstance(tensor, torch.Tensor):
                self.largest[tensor.dtype] = max(self.largest.get(tensor.dtype, 0), tensor.numel())
        return result


def plain_picks(gains_at, is_open, k):
    """`gains_at` maps the picks so far to all gains. `argmax` breaks ties to the lowest index."""
    picks, is_open = [], is_open.copy()
    while len(picks) < k and is_open.any():
        picks.append(int(np.where(is_open, gains_at(picks), -math.inf).argmax()))
        is_open[picks[-1]] = False
    return picks + [-1] * (k - len(picks))


def random_limits(rng, problems, n):
    return {
        "allowed": rng.random((problems, n)) < 0.8,
        "costs": rng.integers(1, 5, (problems, n)) / 4,
        "budget": rng.integers(0, 14, problems) / 4,
        "groups": rng.integers(-1, 3, (problems, n)),
        "capacities": rng.integers(0, 3, (problems, 3)),
    }


def fits_under(allowed=None, costs=None, budget=None, groups=None, capacities=None):
    return lambda S: (
        (allowed is None or allowed[S].all())
        and (costs is None or costs[S].sum() <= budget)
        and (groups is None or all((groups[S] == group).sum() <= most for group, most in enumerate(capacities)))
    )


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.parametrize("problems", [(), (1,), (2, 2)])
@pytest.mark.parametrize("validate", [True, False])
def test_each_problem_gets_plain_greedys_picks(name, problems, validate, device, dtype):
    X, data = features(*problems, 9, 5, device=device, dtype=dtype)
    indices, gains = ts.select(FAMILIES[name].build(data, validate=validate), 11)
    assert indices.shape == gains.shape == (*problems, 11)
    assert (indices.dtype, gains.dtype, gains.device.type) == (torch.long, dtype, device)
    for at in np.ndindex(problems):
        tolerance = 1e-7 if dtype == torch.float64 else 1e-3 if "euclidean" in name else 1e-5
        assert_greedy(indices[at], gains[at], FAMILIES[name].definition(X[at]), 9, 11, tolerance=tolerance)


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.parametrize(
    "used", ["allowed", "costs budget", "groups capacities", "allowed costs budget groups capacities"]
)
def test_each_problem_keeps_its_own_limits(name, used, device):
    rng, (X, data) = np.random.default_rng(len(name)), features(5, 9, 5, device=device)
    limits, k = {key: own for key, own in random_limits(rng, 5, 9).items() if key in used}, rng.integers(0, 8, 5)
    per_cost = used == "costs budget" and len(name) % 2 == 0
    on_device = {key: torch.tensor(own, device=device) for key, own in limits.items()}
    found = ts.select(FAMILIES[name].build(data), torch.tensor(k, device=device), **on_device, per_cost=per_cost)
    assert found.indices.shape == (5, k.max())
    for at in range(5):
        own = {key: values[at] for key, values in limits.items()}
        definition, costs = FAMILIES[name].definition(X[at]), own["costs"] if per_cost else None
        assert_greedy(found.indices[at], found.gains[at], definition, 9, k[at], fits_under(**own), costs, 1e-7)


@pytest.mark.parametrize("name", [name for name in ALL_OBJECTIVES if "given" not in name])
@pytest.mark.parametrize("problems", [1, 3])
def test_any_objective_serves_several_limits(name, problems, device):
    case = ALL_OBJECTIVES[name]
    limits = random_limits(np.random.default_rng(1), problems, case.n)
    found = ts.select(case.build().to(device), 4, **limits)
    for at in range(problems):
        fits = fits_under(**{key: values[at] for key, values in limits.items()})
        assert_greedy(found.indices[at], found.gains[at], case.definition, case.n, 4, fits, tolerance=1e-5)


def test_what_is_given_is_not_picked_again(device):
    f = ts.FacilityLocation(torch.eye(3, device=device).expand(2, 3, 3)).given([1])
    assert ts.select(f, 3).indices.tolist() == [[0, 2, -1]] * 2


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.parametrize("problems", [(), (3,)])
def test_each_problem_has_its_own_given_set_and_factor(name, problems, device):
    (X, data), family = features(*problems, 9, 5, device=device), FAMILIES[name]
    before, factors = features(2, 3, 9, seed=1)[0] < 0.3, np.array([0.5, 1.0, 3.0])
    f = (factors * family.build(data)).given(before) + ts.Modular(data[..., 2]).given(before)
    found, shares = ts.select(f, 4), ts.soft_select(f, 4, hard=True).cpu()
    for at in np.ndindex(2, 3):
        own, had = np.broadcast_to(X, (2, 3, 9, 5))[at], np.flatnonzero(before[at]).tolist()
        definition = given(mixture((factors[at[1]], family.definition(own)), (1, modular(own[:, 2]))), had)
        assert_greedy(
            found.indices[at], found.gains[at], definition, 9, 4, lambda S, had=had: not {*S} & {*had}, None, 1e-6
        )
        assert shares[at].sum() == (found.indices[at] >= 0).sum()
        assert not shares[at][had].any()
        assert float(f(np.ones(9, bool))[at]) == pytest.approx(definition([*range(9)]), abs=1e-6)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda f: [1.0, -2.0] * f, r"factors\[1\] is -2"),
        (lambda f: torch.ones(3) * f, "batch shapes"),
        (lambda f: f.given(np.zeros((3, 4), bool)), "batch shapes"),
        (lambda f: f.given([[0, 1, 2, 3]] * 2), "Mark the members"),
        (lambda f: ts.maximize(ts.Modular([1, 2]).given([[True, False]])), "batch of problems"),
    ],
)
def test_bad_factors_and_given_sets_are_refused(build, message):
    with pytest.raises(ts.InputError, match=message):
        build(ts.Modular(torch.ones(2, 4)))


@pytest.mark.parametrize("shape", [(1, 40), (1, 500), (3, 400), (40, 60), (3, 700)])
@pytest.mark.parametrize("form", ["matrix", "features", "coverage"])
@pytest.mark.parametrize("has_groups", [False, True])
def test_ties_go_to_the_lowest_index_at_every_size(shape, form, has_groups, device):
    """Whole numbers make the gains exact, and full of ties."""
    rng, k = np.random.default_rng(0), 30
    X, allowed = rng.integers(0, 3, (*shape, 4)), rng.random(shape) < 0.9
    S = ((X[:, :, None] - X[:, None]) ** 2).sum(-1)
    S = S < 2 if form == "coverage" else S.max((1, 2), keepdims=True) - S
    if form == "features":
        f = ts.FacilityLocation.from_features(torch.tensor(X, device=device).float())
    else:
        f = (ts.FacilityLocation if form == "matrix" else ts.Coverage)(torch.tensor(S, device=device).float())
    limits = {"groups": np.zeros(shape[1], int), "capacities": k} if has_groups else {}
    found = ts.select(f, k, allowed=allowed, **limits).indices.tolist()
    for own, is_open, picks in zip(S.astype(int), allowed, found, strict=True):
        assert picks == plain_picks(lambda T, own=own: (own - own[T].max(0, initial=0)).clip(0).sum(1), is_open, k)


@pytest.mark.parametrize("problems", [(7,), (3, 2), (1, 5)])
@pytest.mark.parametrize("entries", [1, 300])
def test_a_batch_beyond_the_cache_gets_the_same_picks(problems, entries, chunk_budget):
    rng = np.random.default_rng(0)
    S, allowed = rng.integers(0, 5, (*problems, 12, 9)), rng.random((*problems, 12)) < 0.4
    data = torch.tensor(S).float()
    chunk_budget(entries)
    found = ts.select(ts.FacilityLocation(data), 5, allowed=allowed).indices
    assert np.array_equal(data, S)
    for at in np.ndindex(problems):
        picks = plain_picks(lambda T, own=S[at]: (own - own[T].max(0, initial=0)).clip(0).sum(1), allowed[at], 5)
        assert found[at].tolist() == picks


@pytest.mark.parametrize("n", [40, 500])
@pytest.mark.parametrize("factor", [1, 3])
def test_scores_beside_facility_location(n, factor, dtype):
    rng = np.random.default_rng(0)
    S, scores = rng.integers(0, 9, (n, n)) * (rng.random((n, n)) < 0.1), rng.integers(-6, 6, n)
    f = factor * ts.FacilityLocation(torch.tensor(S, dtype=dtype)) + ts.Modular(torch.tensor(scores).float())
    picks = plain_picks(lambda T: factor * (S - S[T].max(0, initial=0)).clip(0).sum(1) + scores, np.ones(n, bool), 40)
    found, ranked = ts.select(f, 40), ts.greedy(f, ts.Cardinality(n, 40))
    assert found.indices.tolist() == picks
    assert found.gains.sum() == factor * S[picks].max(0).sum() + scores[picks].sum()
    assert ranked.indices.tolist() == found.indices[found.gains > 0].tolist()


@pytest.mark.parametrize("problems", [(), (2,)])
@pytest.mark.parametrize("spread", [0, 0.2, 3])
@pytest.mark.parametrize("regularizer", [0, 1])
def test_long_log_determinants(problems, spread, regularizer, device):
    rng = np.random.default_rng(0)
    X, quality = rng.normal(size=(*problems, 300, 50)), np.exp(spread * rng.random((*problems, 300)))
    data = torch.tensor(X, device=device)
    found = ts.select(ts.LogDeterminant.from_features(data, "dot", quality=quality, regularizer=regularizer), 40)
    for at in np.ndindex(problems):
        K = (X[at] * quality[at][:, None]) @ (X[at] * quality[at][:, None]).T + regularizer * np.eye(300)
        pivots = lambda T, K=K: K.diagonal() - (K[T] * np.linalg.solve(K[np.ix_(T, T)], K[T])).sum(0)  # noqa: E731
        picks = plain_picks(pivots, np.ones(300, bool), 40)
        assert found.indices[at].tolist() == picks
        assert float(found.gains[at].sum()) == pytest.approx(log_det(K, 0)(picks))


@pytest.mark.parametrize("problems", [(), (2,)])
@pytest.mark.parametrize("metric", ["dot", "cosine", "rbf"])
def test_duplicates_and_k_above_the_rank(problems, metric, device, dtype):
    X = features(*problems, 3, 3, device=device, dtype=dtype)[1].repeat_interleave(4, -2)
    indices, gains = ts.select(ts.LogDeterminant.from_features(X, metric, regularizer=0), 12)
    assert gains.isfinite().all()
    for picks in indices.view(-1, 12).tolist():
        assert sorted(pick // 4 for pick in picks[:3]) == [0, 1, 2]
        assert picks[3:] == sorted(set(range(12)) - set(picks[:3]))


@pytest.mark.parametrize("problems", [(), (2,)])
@pytest.mark.parametrize("metric", ["dot", "cosine", "rbf"])
def test_rounding_is_no_volume(problems, metric, dtype):
    X, quality = torch.tensor(np.random.default_rng(0).normal(size=(2, *problems, 400, 200)), dtype=dtype)
    f = ts.LogDeterminant.from_features(X, metric, quality=1 + quality[..., 0].sigmoid(), regularizer=0)
    assert ((ts.select(f, 210).gains > -80).sum(-1) == {"dot": 200, "cosine": 201, "rbf": 210}[metric]).all()


@pytest.mark.parametrize("problems", [(), (2,)])
@pytest.mark.parametrize("metric", ["dot", "cosine", "rbf"])
def test_a_log_determinant_from_features_builds_no_kernel(problems, metric):
    X = features(*problems, 2000, 8, dtype=torch.float32)[1]
    with Outputs() as made:
        ts.select(ts.LogDeterminant.from_features(X, metric, quality=X[..., 0]), 10)
    assert X.numel() <= max(made.largest.values()) <= 2 * 40 * 2000


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.parametrize("problems", [(), (2,)])
def test_no_float64_copy(name, problems):
    X = features(*problems, 60, 20, dtype=torch.float32)[1]
    with Outputs() as made:
        ts.select(FAMILIES[name].build(X, validate=False), 5)
    assert made.largest.get(torch.float64, 0) <= 2 * 60
    assert made.largest[torch.float32] >= 60


@pytest.mark.parametrize("half", [torch.float16, torch.bfloat16])
@pytest.mark.parametrize("name", ["facility", "facility-sqeuclidean", "facility-cosine", "features", "coverage-chance"])
@pytest.mark.parametrize("is_cast", [False, True])
def test_half_precision_accumulates_in_float32(half, name, is_cast, device):
    X, data = features(2, 8, 3000 if name == "facility" else 40, device=device, dtype=half)
    is_cast &= "facility-" not in name
    f = FAMILIES[name].build(data.float()).to(half) if is_cast else FAMILIES[name].build(data)
    found = ts.select(f, 4)
    assert found.gains.dtype == torch.float32
    for at in range(2):
        assert_greedy(found.indices[at], found.gains[at], FAMILIES[name].definition(X[at]), 8, 4, tolerance=1e-5)


@pytest.mark.parametrize("name", ["facility-cosine", "facility-sqeuclidean", "log-det-rbf", "cut-cosine"])
@pytest.mark.parametrize("setting", SETTINGS)
@pytest.mark.parametrize("problems", [(), (3,)])
def test_torch_settings_change_nothing(name, setting, problems, device):
    data = features(*problems, 30, 8, device=device, dtype=torch.float32)[1]
    expected = ts.select(FAMILIES[name].build(data), 6)
    with SETTINGS[setting](device):
        before, found = state(), ts.select(FAMILIES[name].build(data), 6)
        assert state() == before
    assert found.indices.tolist() == expected.indices.tolist()
    np.testing.assert_allclose(found.gains.tolist(), expected.gains.tolist(), rtol=1e-5)


@pytest.mark.parametrize("name", FAMILIES)
def test_features_are_left_alone_and_the_picks_serve_a_backward_pass(name):
    X, data = features(2, 9, 5)
    found = ts.select(FAMILIES[name].build(data.requires_grad_()), 3)
    assert np.array_equal(data.detach(), X)
    data[..., 0].gather(1, found.indices).mul(found.gains).sum().backward()
    assert data.grad.any()


@pytest.mark.skipif(torch.__version__ < "2.9", reason="older versions of torch can't trace the objectives")
def test_a_factor_for_each_problem_is_one_graph():
    def choose(X):
        variety = ts.LogDeterminant.from_features(X, "cosine", validate=False).__mul__(X[:, 0, 0])
        return ts.select(ts.Modular(X[..., 1], validate=False) + variety, 3)

    torch.compiler.reset()
    X = features(3, 9, 5)[1]
    torch.testing.assert_close(torch.compile(choose, fullgraph=True, backend="aot_eager")(X), choose(X))


@pytest.mark.skipif(torch.__version__ < "2.9", reason="older versions of torch can't trace the objectives")
@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.parametrize("problems", [(), (3,)])
def test_from_features_to_indices_is_one_graph(name, problems):
    def choose(X, k, limits):
        return ts.select(FAMILIES[name].build(X, validate=False), k, max_k=3, **limits)

    torch.compiler.reset()
    compiled = torch.compile(choose, fullgraph=True, backend="aot_eager" if problems else "eager")
    for seed in range(2):
        limits = {key: torch.tensor(own) for key, own in random_limits(np.random.default_rng(seed), 3, 9).items()}
        arguments = features(*problems, 9, 5, seed=seed)[1], torch.tensor([3, seed, 2]), limits
        with torch._dynamo.config.patch(error_on_recompile=seed > 0):
            found = compiled(*arguments)
        torch.testing.assert_close(found, choose(*arguments))


@pytest.mark.skipif(torch.__version__ < "2.9", reason="older versions of torch can't trace the objectives")
@pytest.mark.parametrize("name", FAMILIES)
def test_a_compiled_call_takes_other_shapes(name):
    def choose(X, k):
        return ts.select(FAMILIES[name].build(X, validate=False), k, costs=X[..., 0], budget=k / 2)

    torch.compiler.reset()
    compiled = torch.compile(choose, fullgraph=True, backend="eager")
    for *shape, k in (3, 9, 5, 2), (4, 11, 6, 3), (7, 8, 2, 3):
        X = features(*shape)[1]
        torch.testing.assert_close(compiled(X, k), choose(X, k))


@pytest.mark.parametrize(
    "build",
    [
        lambda X: ts.LogDeterminant.from_features(X, quality=X[..., 0] * 1e25),
        lambda X: ts.LogDeterminant.from_features(X, "dot", quality=X[..., 0] * 1e-25, regularizer=0),
        lambda X: ts.LogDeterminant.from_features(X[0] * 2.0**60),
        lambda X: ts.LogDeterminant.from_features(X[0] * 2.0**-100),
        lambda X: ts.FacilityLocation.from_features(X * 2.0**58, "rbf"),
        lambda X: ts.FacilityLocation.from_features(X * 2.0**-100, "euclidean"),
    ],
)
def test_what_float32_cannot_square_is_refused_and_float64_can(build):
    X = features(2, 30, 4, dtype=torch.float32)[1]
    with pytest.raises(ts.InputError, match=r"can't square it.*float64"):
        ts.select(build(X), 3)
    assert (ts.select(build(X.double()), 3).indices >= 0).all()


def test_unchecked_groups_index_nothing_out_of_range(device):
    f = ts.Modular(torch.ones(3, device=device), validate=False)
    assert ts.select(f, 1, groups=[0, 5, -4], capacities=[1, 1]).indices.tolist() == [0]


@pytest.mark.parametrize("shape", [(0, 4, 3), (2, 0, 3), (2, 4, 0)])
@pytest.mark.parametrize("k", [0, 2])
@pytest.mark.parametrize("name", ["facility", "facility-sqeuclidean", "features", "coverage-chance", "log-det"])
def test_empty_dimensions(shape, k, name, device):
    found = ts.select(FAMILIES[name].build(torch.ones(shape, device=device)), k)
    assert found.indices.shape == (shape[0], k)
    assert found.indices.tolist() == [list(range(k)) if shape[1] else [-1] * k] * shape[0]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"k": -1}, "k is -1"),
        ({"k": 10**30}, "smaller k"),
        ({"costs": torch.ones(4), "budget": -1}, "budget is -1"),
        ({"k": 1.5}, "k is 1.5"),
        ({"k": torch.tensor([1, -1])}, r"k\[1\]"),
        ({"k": [1, 2, 3]}, "batch shapes"),
        ({"k": [1, 3], "max_k": 2}, "max_k is 2"),
        ({"allowed": torch.ones(2, 3, dtype=torch.bool)}, "allowed"),
        ({"costs": torch.ones(4)}, "budget is None"),
        ({"costs": -torch.ones(4), "budget": 1}, r"costs\[0\]"),
        ({"costs": torch.ones(4), "budget": torch.tensor([1, math.nan])}, r"budget\[1\]"),
        ({"capacities": 1}, "groups is None"),
        ({"groups": [0, 1, 2, 0], "capacities": [1, 1]}, r"groups\[2\]"),
        ({"groups": [0, 1], "capacities": 1}, "groups has shape"),
        ({"per_cost": True}, "costs is None"),
    ],
)
def test_bad_limits_are_refused(arguments, message):
    with pytest.raises(ts.InputError, match=message):
        ts.select(ts.Modular(torch.ones(2, 4)), **{"k": 2} | arguments)
