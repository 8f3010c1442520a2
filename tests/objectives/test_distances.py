"""Costs in the user's own units, and coverage within a radius, against SciPy's and scikit-learn's distances."""

import copy
import itertools
import math
import pickle

import numpy as np
import pytest
import torch
from scipy.sparse import csr_array
from scipy.spatial.distance import cdist
from sklearn.metrics.pairwise import haversine_distances
from truth import assert_close, host

import torchsubmod as ts
from torchsubmod.sklearn import SubsetSelector

METRICS = ["sqeuclidean", "euclidean", "manhattan", "jaccard", "haversine"]
SOLVERS = [ts.greedy, ts.relax_and_round, ts.maximize]


def points(metric, count, seed, dimension=3):
    rng = np.random.default_rng(seed)
    if metric == "haversine":
        return rng.uniform([-90, -180], [90, 180], (count, 2))
    return 1.0 * (rng.random((count, 12)) < 0.4) if metric == "jaccard" else rng.normal(size=(count, dimension))


def distances(metric, first, second):
    if metric == "haversine":
        return 6371.0088 * haversine_distances(np.radians(first), np.radians(second))
    return cdist(first, second, {"manhattan": "cityblock"}.get(metric, metric))


def least_cost(d, weights, k):
    return min(d[list(rows)].min(0) @ weights for rows in itertools.combinations(range(len(d)), k))


def check_cost(best, d, weights, k, rel=1e-9):
    least = least_cost(d, weights, k)
    assert best.cost.value == pytest.approx(d[best.indices.tolist()].min(0) @ weights, rel=rel)
    assert best.cost.lower_bound <= least * (1 + 1e-12)
    assert best.cost.gap == pytest.approx(1 - best.cost.lower_bound / best.cost.value)
    assert best.status != "optimal" or best.cost.value <= least * (1 + 1e-4)


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("neighbors", [None, 3])
def test_costs_from_features(metric, neighbors, device, dtype, short_pipeline):
    X, clients = (torch.tensor(points(metric, count, count), dtype=dtype) for count in (11, 30))
    d, weights = distances(metric, host(X.double()), host(clients.double())), np.arange(30.0) % 4
    f = ts.FacilityLocation.from_features(X.to(device), metric, neighbors, represent=clients, weights=weights)
    for solve in SOLVERS:
        check_cost(best := solve(f, ts.Cardinality(11, 3)), d, weights, 3)
    assert neighbors or (best.status == "optimal" and best.cost.gap < 1e-4)


@pytest.mark.parametrize("metric", METRICS[2:])
@pytest.mark.parametrize("storage", [np.array, csr_array])
def test_the_similarity_of_each_distance(metric, storage):
    X = points(metric, 20, 0)
    d = distances(metric, X, X)
    assert_close(ts.similarity(storage(X), metric), (1 if metric == "jaccard" else d.max()) - d)


@pytest.mark.parametrize("storage", [np.array, csr_array, lambda d: d.astype(np.float32)])
def test_costs_from_distances(storage, device):
    rng = np.random.default_rng(0)
    d, weights = 1.0 * rng.integers(1, 900, (12, 25)), rng.integers(0, 5, 25)
    f = ts.FacilityLocation.from_distances(storage(d), weights).to(device)
    for solve in SOLVERS:
        check_cost(best := solve(f, ts.Exactly(12, 3)), d, weights, 3)
    assert (best.status, best.cost.value) == ("optimal", least_cost(d, weights, 3))
    assert str(best).splitlines()[1].split() == ["cost", f"{best.cost.value:,.0f}"]


@pytest.mark.parametrize("is_sparse", [False, True])
def test_serving_everyone_comes_before_any_distance(is_sparse):
    d = np.array([[0, 0, math.inf], [50, 50, 50], [math.inf, math.inf, 0]])
    finite = np.isfinite(d)
    f = ts.FacilityLocation.from_distances(csr_array((d[finite], finite.nonzero())) if is_sparse else d, [9, 9, 0.01])
    assert ts.maximize(f, ts.Cardinality(3, 1)).indices.tolist() == [1]
    assert ts.maximize(f, ts.Cardinality(3, 2)).cost.value == 0
    stranded = ts.maximize(f, ts.Cardinality(3, 1) & ts.Fixed(3, exclude=[1]))
    assert (stranded.cost.value, stranded.cost.lower_bound) == (math.inf, math.inf)
    assert "1 of the clients" in stranded.notes[0]


def test_equal_distances_are_still_worth_serving():
    assert ts.maximize(ts.FacilityLocation.from_distances(np.full((2, 3), 7)), ts.Cardinality(2, 1)).cost.value == 21


@pytest.mark.parametrize("far", [1e3, 1e6, 1e9])
def test_an_outlier_blurs_no_cost(far, dtype):
    X = torch.tensor(np.r_[points("euclidean", 11, 0), [[far] * 3]], dtype=dtype)
    d = cdist(host(X.double()), host(X.double()), "sqeuclidean")
    check_cost(
        ts.maximize(ts.FacilityLocation.from_features(X), ts.Exactly(12, 4) & ts.Fixed(12, [11])), d, np.ones(12), 4
    )


def test_far_clusters_in_float32_keep_a_close_bound_on_their_cost():
    rng = np.random.default_rng(0)
    X = (rng.normal(size=(60, 500)) + 30 * rng.normal(size=(3, 500)).repeat(20, 0)).astype(np.float32)
    least = sum(cdist(own, own, "sqeuclidean").sum(1).min() for own in X.reshape(3, 20, -1))
    cost = ts.maximize(ts.FacilityLocation.from_features(X), ts.Cardinality(60, 3)).cost
    assert 0.99 * least <= cost.lower_bound <= least == pytest.approx(cost.value)


@pytest.mark.parametrize("neighbors", [None, 5])
@pytest.mark.parametrize(("narrow", "far"), [(torch.float32, 1e4), (torch.bfloat16, 30), (torch.float16, 30)])
@pytest.mark.parametrize("seed", range(6))
def test_a_cast_there_and_back_leaves_the_cost_and_its_bound_true(neighbors, narrow, far, seed):
    X = np.random.default_rng(seed).normal(size=(15, 2)) + far * (np.arange(15) % 3)[:, None]
    d, f = cdist(X, X, "sqeuclidean"), ts.FacilityLocation.from_features(X, neighbors=neighbors).to(narrow).double()
    best = ts.greedy(f, ts.Cardinality(15, 3))
    least = min(d[list(S)].min(0).sum() for S in itertools.combinations(range(15), 3))
    assert best.cost.value == pytest.approx(d[best.indices].min(0).sum())
    assert best.cost.lower_bound <= least * (1 + 1e-12)
    assert best.status != "optimal" or best.cost.value == pytest.approx(least)


@pytest.mark.parametrize("scale", [1, 2.0**-90, 2.0**80])
@pytest.mark.parametrize(("radius", "reach"), [(1.5, 1), (2, 2), (0, 0)])
@pytest.mark.parametrize("problems", [(), (2,)])
def test_an_unchecked_radius_keeps_its_digits_far_from_the_origin(scale, radius, reach, problems, device, dtype):
    x = torch.tensor([0, 1, 2, 3, 3, 20_000, 20_001, 20_002, 20_003], device=device, dtype=dtype)
    f = ts.Coverage.from_features((scale * x).expand(*problems, 9)[..., None], scale * radius, validate=False)
    counts = ((x[:, None] - x).abs() <= reach).sum(1)
    assert f.gains(torch.zeros(9, dtype=torch.bool)).tolist() == counts.expand(*problems, 9).tolist()


@pytest.mark.parametrize("bad", [math.nan, math.inf])
def test_a_solver_refuses_a_radius_around_what_was_never_checked(bad):
    with pytest.raises(ts.InputError, match="nan"):
        ts.greedy(ts.Coverage.from_features(torch.tensor([[0.0], [bad], [2.0]]), 1, validate=False))


def test_the_cost_goes_with_the_distances():
    X, two = points("euclidean", 10, 0), ts.Cardinality(10, 2)
    f, other = ts.FacilityLocation.from_features(X), ts.FacilityLocation.from_features(2 * X)
    cost = ts.greedy(f, two).cost
    X[:] = 0
    f.load_state_dict(f.state_dict())
    assert [ts.greedy(g, two).cost for g in (f, copy.deepcopy(f), pickle.loads(pickle.dumps(f)))] == [cost] * 3
    assert [ts.greedy(g, two).cost for g in (2 * f, ts.FacilityLocation(np.eye(10)))] == [None] * 2
    f.load_state_dict(other.state_dict())
    other.similarity.values.mul_(2)
    assert [ts.greedy(g, two).cost for g in (f, other)] == [None] * 2


def test_the_selector_states_the_cost_of_its_rows():
    X = np.repeat(points("euclidean", 3, 0), 2, 0)
    assert SubsetSelector(5).fit(X).solution_.cost.value == 0


def test_weights_are_learned_and_followed():
    weights, s = torch.nn.Parameter(torch.ones(3, dtype=torch.float64)), np.array([[1.0, 2, 3], [4, 0, 1]])
    f = ts.FacilityLocation(s, weights)
    f([True, True]).backward()
    assert weights.grad.tolist() == [4, 2, 3]
    shared = torch.ones(3, dtype=torch.float64)
    f = ts.FacilityLocation(s, shared)
    assert f([True, False]) == 6
    shared.numpy()[0] = 10
    assert (f([True, False]), ts.greedy(f, ts.Cardinality(2, 1)).value) == (15, 41)
    assert f.conditional_gain(np.zeros((1, 3)))([True, False]) == 15


@pytest.mark.parametrize("metric", [*METRICS, "cosine"])
@pytest.mark.parametrize("dimension", [2, 14])
@pytest.mark.parametrize("storage", [np.array, csr_array])
def test_coverage_within_a_radius(metric, dimension, storage, device):
    X, clients = points(metric, 25, 0, dimension), points(metric, 40, 1, dimension)
    d, weights = distances(metric, X, clients), np.arange(40)
    radius = np.sort(d.flatten())[300] * (1 + 1e-13)
    given = torch.tensor(X, device=device) if storage is np.array else storage(X)
    f = ts.Coverage.from_features(given, radius, metric, represent=storage(clients), weights=weights)
    assert_close(f(np.eye(25)), (d <= radius) @ weights)


@pytest.mark.parametrize("dimension", [1, 14])
def test_the_radius_itself_is_within_reach(dimension):
    X = np.pad(1e6 * np.array([[0], [1], [1]]) + [[0], [0], [3]], ((0, 0), (0, dimension - 1)))
    assert ts.Coverage.from_features(X, 3)(np.eye(3)).tolist() == [1, 2, 2]
    assert ts.Coverage.from_features(X, 0)(np.eye(3)).tolist() == [1, 1, 1]


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: ts.FacilityLocation.from_distances([[1, -1]]), r"distances\[0, 1\]"),
        (lambda: ts.FacilityLocation.from_distances([[math.nan]]), r"distances\[0, 0\]"),
        (lambda: ts.FacilityLocation.from_distances([[1, 2]], [1]), "length 2"),
        (lambda: ts.FacilityLocation([[1, 2]], [1, -1]), r"weights\[1\]"),
        (lambda: ts.similarity([[-122, 37]], "haversine"), "latitude first"),
        (lambda: ts.similarity([[1, 2, 3]], "haversine"), "3 columns"),
        (lambda: ts.similarity([[2, 0]], "jaccard"), "X > 0"),
        (lambda: ts.Coverage.from_features([[1]], -1), "radius"),
        (lambda: ts.Coverage.from_features([[1]], 1, "rbf"), "a radius needs"),
    ],
)
def test_refusals(build, words):
    with pytest.raises(ts.InputError, match=words):
        build()


@pytest.mark.parametrize("unusable", [1e7, math.inf])
def test_distances_that_cannot_be_used_spoil_neither_search_nor_bound(unusable):
    X = np.random.default_rng(0).random((30, 2))
    d = np.where(cdist(X, X) > 0.6, unusable, cdist(X, X)).astype(np.float32)
    cost = ts.maximize(ts.FacilityLocation.from_distances(d), ts.Cardinality(30, 3)).cost
    assert cost.value == pytest.approx(least_cost(d, np.ones(30), 3))
    assert unusable < math.inf or cost.gap < 0.01


def test_the_empty_set_has_a_cost_only_where_nothing_else_is_allowed():
    same, spread = (ts.FacilityLocation.from_features(X) for X in (np.ones((3, 2)), np.eye(3)))
    assert ts.greedy(same, ts.Cardinality(3, 1)).cost is None
    assert ts.greedy(same, ts.Exactly(3, 1)).cost.value == 0
    assert ts.greedy(spread, ts.Cardinality(3, 0)).cost.lower_bound == math.inf
