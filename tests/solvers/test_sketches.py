"""Objectives that keep only their features, against the stored ones and against NumPy."""

import copy
import itertools
import pickle
from functools import partial

import numpy as np
import pytest
import torch
from scipy import sparse
from scipy.spatial.distance import cdist
from truth import all_sets

import torchsubmod as ts
from torchsubmod._core.draws import Stream
from torchsubmod.objectives.facility_location import near_pairs, sketches
from torchsubmod.objectives.similarity import locality, serving
from torchsubmod.search.swaps import SwapSearch
from torchsubmod.sklearn import SubsetSelector
from torchsubmod.solvers import sketched

RNG = np.random.default_rng(0)
places = partial(ts.FacilityLocation.from_features, dense=False)
volume = partial(ts.LogDeterminant.from_features, dense=False)


def clusters(sizes, features=6, spread=8):
    draws = np.random.default_rng(1)
    centres = spread * draws.normal(size=(len(sizes), features))
    return draws.permutation(centres.repeat(sizes, 0) + draws.normal(size=(sum(sizes), features)))


def cost_of(X, best):
    return cdist(X, X[best.indices.tolist()], "sqeuclidean").min(1).sum()


def gaussian(first, second):
    return torch.exp(-torch.cdist(first, second))


SMALL, OTHERS, WEIGHTS = RNG.random((14, 2)) + 0.1, RNG.random((9, 2)) + 0.1, RNG.random(9)
MASKS = torch.from_numpy(RNG.random((6, 14)) < np.linspace(0, 0.6, 6)[:, None])
METRICS = ["sqeuclidean", "euclidean", "manhattan", "haversine", "jaccard", "cosine", "rbf", gaussian]


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("container", [np.asarray, sparse.csr_array])
@pytest.mark.on_sim(one_for_each="metric")
def test_facility_location_is_the_stored_one_but_for_its_shift(metric, container, device):
    X, Y = (container(1.0 * (own > 0.5) if metric == "jaccard" else own) for own in (SMALL, OTHERS))
    stored, f = (places(X, metric, represent=Y, weights=WEIGHTS, dense=dense) for dense in (True, False))
    values, gains = (own.cpu() for own in f.to(device).value_and_gains(MASKS))
    shifts = values - stored(MASKS)
    assert values[0] == 0
    assert shifts[1:].tolist() == pytest.approx([float(shifts[-1])] * 5, abs=1e-6)
    assert shifts[-1] >= -1e-9
    is_large = MASKS.sum(1) > 1
    assert torch.allclose(gains[is_large], stored.gains(MASKS)[is_large], atol=1e-6)
    best, truth = ts.maximize(f, ts.Cardinality(14, 3)), ts.maximize(stored, ts.Cardinality(14, 3))
    assert best.upper_bound >= float(f(truth.mask)) * (1 - 1e-12)
    assert (best.guarantee, best.cost is None) == (None, truth.cost is None)
    assert float(stored(best.mask.cpu())) >= 0.97 * truth.value
    if truth.cost:
        assert best.cost.value == pytest.approx(truth.cost.value + truth.value - float(stored(best.mask.cpu())))
        assert best.cost.lower_bound <= truth.cost.value


@pytest.mark.parametrize("metric", ["rbf", "cosine", "dot"])
@pytest.mark.parametrize("regularizer", [0.3, 1])
@pytest.mark.on_sim(one_for_each="metric")
def test_the_log_determinant_is_the_stored_one(metric, regularizer, device):
    options = {"quality": 1 + SMALL[:, 0], "regularizer": regularizer}
    stored, f = volume(SMALL, metric, dense=True, **options), volume(SMALL, metric, **options).to(device)
    for found, truth in zip(f.value_and_gains(MASKS), stored.value_and_gains(MASKS), strict=True):
        assert torch.allclose(found.cpu(), truth)
    c = ts.Exactly(14, 4)
    best = ts.greedy(f, c)
    assert best.value == pytest.approx(ts.greedy(stored, c).value)
    assert best.upper_bound >= ts.maximize(stored, c).value
    assert ts.select(f, 3).indices.tolist() == ts.select(stored, 3).indices.tolist()


@pytest.mark.parametrize("offset", [0, 1e4])
@pytest.mark.parametrize("prunes", [False, True])
def test_the_cost_is_exact_from_float32(offset, prunes, monkeypatch):
    if prunes:
        monkeypatch.setattr(serving, "_MANY_MEMBERS", 10)
    X = (clusters([900, 700, 300, 90, 9, 1], spread=1000) + offset).astype("f")
    mask = RNG.random(2000) < 0.05
    f = places(X)
    cost = cdist(X, X[mask], "sqeuclidean").min(1).sum()
    assert f.detached(torch.float64).for_bounding().expense(torch.from_numpy(mask)).cost == pytest.approx(
        cost, rel=1e-12
    )


@pytest.fixture
def small_sketches(monkeypatch):
    """So that a few thousand points are sampled, pooled and taken in parts."""
    monkeypatch.setattr(sketches, "_ENTRIES", (2**16, 2**16))
    for name, value in {"_PART": 64, "_WIDTHS": (128, 128), "_FEW_PAIRS": 0}.items():
        monkeypatch.setattr(locality, name, value)


UNEQUAL = clusters([2400, 400, 120, 50, 20, 8, 2])


@pytest.mark.parametrize("k", [7, 150])
@pytest.mark.parametrize("represents_others", [False, True])
@pytest.mark.on_sim(one_for_each="k")
def test_sketches_come_near_dense_greedy(k, represents_others, small_sketches, device):
    c, options = ts.Cardinality(3000, k), {"represent": UNEQUAL[::-1].copy()} if represents_others else {}
    f = places(UNEQUAL, **options).to(device)
    quick, best = ts.greedy(f, c), ts.maximize(f, c)
    assert best.cost.value == pytest.approx(cost_of(UNEQUAL, best))
    assert best.cost.value <= quick.cost.value <= 1.05 * ts.greedy(places(UNEQUAL, dense=True), c).cost.value
    assert len(best.indices) == k


@pytest.mark.parametrize(("distinct", "k"), [(10, 100), (50, 200)])
def test_more_room_than_distinct_points(distinct, k):
    X = UNEQUAL[np.random.default_rng(0).integers(distinct, size=3000)]
    best = ts.greedy(places(X), ts.Cardinality(3000, k))
    assert (len(best.indices), best.cost.value, best.status) == (distinct, 0, "optimal")


@pytest.mark.parametrize("noise", [0, 1e-4])
@pytest.mark.parametrize("seed", range(3))
def test_a_tight_cluster_that_fills_its_clients_lists(noise, seed):
    X, c = np.random.default_rng(seed).normal(size=(600, 20)), ts.Cardinality(600, 12)
    X[::2] = X[0] + noise * X[::2]
    assert ts.greedy(places(X), c).cost.value <= 1.02 * ts.greedy(places(X, dense=True), c).cost.value


def test_a_similarity_that_is_no_distance(small_sketches):
    X, c = np.random.default_rng(0).standard_cauchy((3000, 8)), ts.Cardinality(3000, 10)
    values = [ts.greedy(places(X, lambda A, B: (A @ B.T).relu(), dense=dense), c).value for dense in (False, True)]
    assert values[0] >= 0.97 * values[1]


@pytest.mark.parametrize("X", [UNEQUAL[:200] + 1.7e9 * np.eye(6)[0], np.full((40, 3), 0.3)], ids=["offset", "equal"])
def test_sparse_features_keep_their_digits(X):
    best = ts.maximize(places(sparse.csr_array(X)), ts.Cardinality(len(X), 5))
    assert best.cost.value == pytest.approx(cost_of(X, best))
    assert best.cost.value <= ts.greedy(places(X), ts.Cardinality(len(X), 5)).cost.value * 1.05


GROUPS, PRICES = np.r_[[0] * 2990, [1] * 10], RNG.uniform(1, 10, 3000)
LIMITS = {
    "quotas and a budget": ts.PartitionMatroid(GROUPS, [12, 8]) & ts.Knapsack(PRICES, 60),
    "lower limits": ts.Exactly(3000, 15) & ts.Quotas(GROUPS, {1: 4}) & ts.Fixed(3000, [5], range(6, 2000)),
    "a matroid that is asked": ts.OracleMatroid(3000, lambda masks: masks.sum(-1) <= 9),
}


@pytest.mark.parametrize("name", LIMITS)
def test_constraints(name, small_sketches):
    c = LIMITS[name]
    best = ts.maximize(places(UNEQUAL), c)
    assert c.is_feasible(best.mask)
    assert best.cost.value <= 1.05 * ts.greedy(places(UNEQUAL, dense=True), c).cost.value


COMBINATIONS = {
    "scores": lambda f: 2 * f + ts.Modular(PRICES * (np.arange(3000) % 500 == 0) * 30),
    "prices": lambda f: f + ts.Modular(-20 * PRICES),
    "given": lambda f: f.given([3, 4, 5]),
}


@pytest.mark.parametrize("name", COMBINATIONS)
def test_combinations(name, small_sketches):
    stored, f = (COMBINATIONS[name](places(UNEQUAL, "rbf", gamma=0.05, dense=dense)) for dense in (True, False))
    c = None if name == "prices" else ts.Cardinality(3000, 12)
    best, truth = ts.maximize(f, c), ts.greedy(stored, c)
    assert best.value == pytest.approx(float(stored(best.mask)))
    assert 0.93 * truth.value <= best.value <= best.upper_bound
    assert truth.value <= best.upper_bound


def test_the_bounds_of_combinations_hold_for_every_set():
    f = (places(SMALL, "rbf").given([0]) + 3 * volume(SMALL, regularizer=0.5) + ts.Modular(-SMALL[:, 0])).given([1])
    sets = np.array(
        [np.isin(np.arange(14), own) for size in range(4) for own in itertools.combinations(range(14), size)]
    )
    assert ts.greedy(f, ts.Cardinality(14, 3)).upper_bound >= f(sets).max()


def test_a_pool_finds_the_outliers_of_a_log_determinant(monkeypatch):
    monkeypatch.setattr("torchsubmod.objectives.log_determinant.unstored._ENTRIES", 2**11)
    c = ts.Cardinality(3000, 20)
    assert ts.maximize(volume(UNEQUAL), c).value >= 0.97 * ts.greedy(volume(UNEQUAL, dense=True), c).value


@pytest.mark.parametrize("dtype", ["float16", "float32", "uint8"])
@pytest.mark.parametrize("build", [places, volume])
def test_a_memory_map_is_read_in_place(build, dtype, tmp_path):
    np.save(tmp_path / "x.npy", (50 * SMALL).astype(dtype))
    X = np.load(tmp_path / "x.npy", mmap_mode="r")
    f, c = build(X), ts.Cardinality(14, 3)
    assert [tensor.data_ptr() for tensor in f.state_dict().values()] == [X.ctypes.data]
    best = ts.greedy(f, c)
    for twin in build(np.array(X, float)), pickle.loads(pickle.dumps(f)), copy.deepcopy(f):
        assert float(twin.detached(torch.float64)(best.mask)) == pytest.approx(best.value)


def test_the_features_count_as_they_are_at_the_call():
    X, c = SMALL.copy(), ts.Cardinality(14, 2)
    f = places(X)
    before = ts.greedy(f, c)
    value = float(f(before.mask))
    X *= 3
    assert (ts.greedy(f, c).cost.value, float(f(before.mask))) == pytest.approx((9 * before.cost.value, 9 * value))
    X[2, 1] = np.nan
    with pytest.raises(ts.InputError, match=r"X\[2, 1\] is nan"):
        ts.greedy(f, c)


def test_one_seed_gives_one_result(small_sketches):
    first, second = (ts.maximize(places(UNEQUAL), ts.Cardinality(3000, 20), seed=4) for _ in range(2))
    assert torch.equal(first.mask, second.mask)


@pytest.mark.parametrize("k", [0, 1, 14, 20])
def test_sizes_at_the_ends(k):
    best = ts.maximize(places(SMALL), ts.Cardinality(14, k))
    assert len(best.indices) == min(k, 14)
    assert best.cost.value == pytest.approx(cost_of(SMALL, best) if k else np.inf)


def test_the_selector_gets_its_count_among_equal_rows():
    assert len(set(SubsetSelector(8, places).fit(np.repeat(SMALL[:3], 5, 0)).indices_)) == 8


def test_a_limit_that_is_too_short_still_gives_a_full_set():
    best = ts.maximize(places(UNEQUAL), ts.Cardinality(3000, 30), time_limit=1e-6)
    assert (len(best.indices), best.cost.value) == (30, pytest.approx(cost_of(UNEQUAL, best)))


def test_ctrl_c_keeps_the_last_round(monkeypatch):
    def stop(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(SwapSearch, "shake", stop)
    best = ts.maximize(places(SMALL), ts.Cardinality(14, 3))
    assert best.status == "interrupted"
    assert best.cost.value <= ts.greedy(places(SMALL), ts.Cardinality(14, 3)).cost.value


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ts.cover(places(SMALL)), "Use greedy or maximize"),
        (lambda: ts.relax_and_round(places(SMALL) + ts.Modular(SMALL[:, 0])), "Use greedy or maximize"),
        (lambda: ts.select(places(SMALL), 2), "Use greedy or maximize"),
        (lambda: places(np.zeros((70_000, 1))).gains(np.zeros(70_000)), "Use greedy or maximize"),
        (lambda: places(SMALL, neighbors=2), "doesn't go with neighbors"),
        (lambda: places(SMALL[None]), "doesn't go with a batch"),
        (lambda: places(torch.ones(3, 2, requires_grad=True)), "need gradients"),
        (lambda: volume(SMALL, "euclidean"), "that metric"),
        (lambda: places(SMALL, represent=np.ones((3, 3))), "they must match"),
        (lambda: places(SMALL * [[0], *[[1]] * 13], "cosine"), r"length of X\[0\]"),
        (lambda: places(SMALL, weights=[1]), "weights has shape"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ts.InputError, match=message):
        call()


@pytest.mark.parametrize("metric", METRICS[:-1])
@pytest.mark.parametrize("each", [3, 100])
@pytest.mark.on_sim(one_for_each="metric")
def test_the_envelope_lies_above_f_on_every_set(metric, each, device, monkeypatch):
    monkeypatch.setattr(near_pairs, "_ENTRIES_EACH", (each, each))
    monkeypatch.setattr(near_pairs, "_SAMPLED_RANK", 2)
    X, Y = (1.0 * (own > 0.5) if metric == "jaccard" else own for own in (SMALL[:8], OTHERS))
    f, masks = places(X, metric, represent=Y, weights=WEIGHTS).to(device), torch.tensor(all_sets(8), device=device)
    constant, g = f.for_sketching().envelope(masks[37], Stream(0, "test").on(f.device), 1.0)
    assert (constant + g(masks) >= f(masks)).all()
    assert each < 8 or float(constant + g(masks[37])) == pytest.approx(float(f(masks[37])))


def test_with_time_for_all_pairs_there_is_a_real_lower_bound(monkeypatch):
    monkeypatch.setattr(sketched, "_MOST_ROUNDS", 0)
    X, c = clusters([60] * 8), ts.Cardinality(480, 12)
    stored, found = ts.maximize(places(X, dense=True), c), ts.maximize(places(X), c, time_limit=60)
    assert 0.9 * stored.cost.value < found.cost.lower_bound <= stored.cost.value
    assert "no bound yet" in repr(ts.greedy(places(X), c))


def test_greedys_first_picks_are_a_good_set_by_themselves():
    X = np.random.default_rng(0).normal(size=(3000, 2))
    first = ts.greedy(places(X), ts.Cardinality(3000, 200)).indices[:20].tolist()
    plain = ts.greedy(places(X, dense=True), ts.Cardinality(3000, 20))
    assert cdist(X, X[first], "sqeuclidean").min(1).sum() < 1.1 * plain.cost.value


def test_the_search_improves_on_greedy_under_quotas():
    X = np.random.default_rng(0).normal(size=(1500, 2))
    c = ts.PartitionMatroid(np.arange(1500) % 4, 10)
    assert ts.maximize(places(X), c).cost.value < 0.99 * ts.greedy(places(X), c).cost.value


def test_a_budget_goes_to_the_cheap_candidates():
    rng = np.random.default_rng(0)
    X, c = rng.normal(size=(6000, 8)), ts.Knapsack(rng.integers(1, 21, 6000), 100)
    assert ts.greedy(places(X), c).cost.value < 1.04 * ts.greedy(places(X, dense=True), c).cost.value
