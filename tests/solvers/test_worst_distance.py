"""`spread` and `centers` against enumeration, and `select_farthest` and `select_mmr` against plain loops."""

import functools
import math
import operator
import re

import numpy as np
import pytest
import random_limits
import torch
from registry import Even, NoNeighbours
from scipy.sparse import csr_array
from scipy.spatial.distance import cdist
from sklearn.metrics.pairwise import haversine_distances
from truth import all_sets, host, numbers_of

import torchsubmod as ts
from torchsubmod._core.stopping import StoppingCriterion, give_up
from torchsubmod.objectives.similarity.table import table_of
from torchsubmod.search.problem import Problem
from torchsubmod.solvers import bisection, centers

METRICS = "euclidean", "sqeuclidean", "manhattan", "haversine", "jaccard", "cosine", "rbf", "precomputed"


def closeness(A, B):
    return 1 / (1 + (A.unsqueeze(-2) - B.unsqueeze(-3)).abs().sum(-1))


def chebyshev(A, B):
    return (A.unsqueeze(-2) - B.unsqueeze(-3)).abs().amax(-1)


def distances(metric, X, Y):
    if metric == "haversine":
        return 6371.0088 * haversine_distances(np.deg2rad(X), np.deg2rad(Y))
    if metric == "rbf":
        return -np.expm1(-(squares := cdist(X, Y, "sqeuclidean")) / (squares.mean() or 1))
    if metric is closeness:
        return 1 - 1 / (1 + cdist(X, Y, "cityblock"))
    return cdist(
        X, Y, {"manhattan": "cityblock", "precomputed": "euclidean", chebyshev: "chebyshev"}.get(metric, metric)
    )


def points(rng, metric, *shape, has_ties=True):
    """With ties they are on a small grid, and so have duplicates."""
    if metric == "jaccard":
        return (rng.random((*shape, 9)) < 0.4).astype(float)
    size = *shape, 2 if metric == "haversine" else int(rng.choice([1, 3, 6])) + (metric == "cosine")
    return rng.integers(1, 5, size).astype(float) if has_ties else rng.normal(size=size) * 20


def rules(rng, n):
    makers = [random_limits.exactly, *rng.choice([*random_limits.LOWER[1:], *random_limits.UPPER], rng.integers(0, 3))]
    parts = [make(rng, n)[0] for make in makers[int(rng.random() < 0.2 and len(makers) > 1) :]]
    others = ts.Requires(n, [(0, 1), (2, 3)]), NoNeighbours(n), Even(np.arange(n) % 2 == 0)
    return functools.reduce(operator.and_, parts + [others[rng.integers(3)]] * (rng.random() < 0.25))


def check(seed, device="cpu"):
    rng, metric = np.random.default_rng(seed), (*METRICS, closeness, chebyshev)[seed // 2 % 10]
    n, is_spread = int(rng.integers(5, 13)), seed % 2 == 0
    both, sets, c = points(rng, metric, n + 7, has_ties=rng.random() < 0.6), all_sets(n), rules(rng, n)
    X, clients = both[:n], None if is_spread or rng.random() < 0.5 else both[n:]
    table = distances(metric, X, X if clients is None else clients)
    if metric == "precomputed":
        table = np.where(rng.random(table.shape) < rng.choice([0, 0.4]), np.inf, table)
        X, clients = table, None
    data = csr_array(X) if metric != "precomputed" and rng.random() < 0.25 else torch.tensor(X, device=device)
    feasible = host(c.is_feasible(torch.tensor(sets)))
    if is_spread:
        is_pair = sets[:, :, None] & sets[:, None] & ~np.eye(n, dtype=bool)
        values, solve = np.where(is_pair, table, np.inf).min((1, 2)), functools.partial(ts.spread, data, c, metric)
        if type(c) is ts.Cardinality:
            feasible &= sets.sum(1) == sets[feasible].sum(1).max()
    else:
        values = -np.where(sets[..., None], table, np.inf).min(1).max(1)
        solve = functools.partial(ts.centers, data, c, metric, represent=clients)
    if not feasible[1:].any() or (is_spread and sets[feasible].sum(1).min() < 2):
        with pytest.raises(ts.InputError if is_spread and feasible.any() else ts.InfeasibleError):
            solve()
        return
    found, best = solve(), values[feasible].max()
    assert feasible[numbers_of(found.mask)]
    assert found.value == pytest.approx(values[numbers_of(found.mask)], 1e-12, 1e-12)
    assert found.value == pytest.approx(best, 1e-12, 1e-12)
    assert found.upper_bound >= best - 1e-12
    assert found.status == "optimal"
    assert is_spread or (found.cost.value, found.cost.lower_bound) == (-found.value, -found.upper_bound)


@pytest.mark.parametrize("seed", range(160))
@pytest.mark.on_sim(first=20)
def test_both_agree_with_enumeration(seed, device):
    check(seed, device)


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("solver", ["spread", "centers"])
def test_the_bounds_of_large_data_hold_and_a_sampled_core_beats_the_farthest_points(solver, metric, monkeypatch):
    X, c, solve = points(np.random.default_rng(3), metric, 60, has_ties=False), ts.Exactly(60, 4), getattr(ts, solver)
    table = distances(metric, X, X)
    X = table if metric == "precomputed" else X
    best, picks = solve(X, c, metric), host(ts.select_farthest(X, 4, metric).indices)
    farthest = np.sort(table[np.ix_(picks, picks)], None)[4] if solver == "spread" else -table[picks].min(0).max()
    monkeypatch.setattr(bisection, "_FIRST_CORE", 16)
    monkeypatch.setattr(bisection, "_MOST_PAIRS", 0)
    monkeypatch.setattr(centers, "_PAIRS", 1)
    monkeypatch.setattr("torchsubmod.solvers.spread._MOST_COLOURED", 0)
    monkeypatch.setattr(bisection, "_PATIENCE", 1e4)
    monkeypatch.setattr("torchsubmod.search.problem.ITERATIONS_PER_ELEMENT", 1)
    found = solve(X, c, metric)
    assert best.status == "optimal"
    assert farthest - 1e-9 <= found.value <= best.value + 1e-9
    assert best.value - 1e-9 <= found.upper_bound < math.inf
    assert found.value > farthest + 1e-9 or farthest > best.value - 1e-9


@pytest.mark.parametrize("metric", ["euclidean", "sqeuclidean", "haversine"])
@pytest.mark.parametrize("solver", [ts.spread, ts.centers])
def test_trees_and_a_matrix_give_one_answer(solver, metric):
    X, c = np.random.default_rng(0).random((120, 2)) * 80, ts.Exactly(120, 40)
    found, listed = solver(X, c, metric), solver(distances(metric, X, X), c, "precomputed")
    assert (found.value, found.status) == (pytest.approx(listed.value), "optimal")


def test_near_points_far_from_the_origin_keep_their_digits():
    X = np.r_[np.eye(8) * 1e-6 * np.arange(1, 9), [[1e6] * 8] * 9] + 1e3
    assert ts.spread(X, ts.Exactly(17, 3)).value == pytest.approx(np.hypot(7e-6, 8e-6), rel=1e-6)


def test_a_plain_cardinality_is_exact_for_spread():
    assert ts.spread([[0], [1], [5], [6]], ts.Cardinality(4, 3)).value == 1


def test_one_seed_gives_one_result():
    X = np.random.default_rng(0).random((150, 5))
    assert torch.equal(*(ts.spread(X, ts.Exactly(150, 12), seed=3).mask for _ in range(2)))


def test_a_client_out_of_reach_is_said_to_be():
    found = ts.centers(csr_array([[1, 0], [0, 2]]), ts.Cardinality(2, 1), "precomputed")
    assert (found.cost.value, found.cost.lower_bound, len(found.indices)) == (math.inf, math.inf, 1)
    assert "No feasible set serves them all" in found.notes[0]


def plain_picks(table, merits, tradeoff, k):
    picks, gains, scores = [], [], merits
    while len(picks) < k and scores.max(initial=-np.inf) > -np.inf:
        picks.append(int(scores.argmax()))
        gains.append(scores.max())
        scores = np.where(
            merits > -np.inf, tradeoff * np.nan_to_num(merits) + (1 - tradeoff) * table[picks].min(0), -np.inf
        )
        scores[picks] = -np.inf
    return picks + [-1] * (k - len(picks)), gains + [0] * (k - len(picks))


@pytest.mark.parametrize("metric", [*METRICS, closeness, chebyshev])
@pytest.mark.parametrize(("n", "k"), [(9, 12), (600, 40)])
@pytest.mark.parametrize("seed", range(2))
def test_farthest_points_in_a_batch(metric, n, k, seed, device):
    rng = np.random.default_rng(seed)
    X = points(rng, metric, 3, n, has_ties=seed == 0 and metric not in ("cosine", "haversine"))
    tables, allowed = np.stack([distances(metric, own, own) for own in X]), rng.random((2, 3, n)) < 0.8
    allowed[0, 0] = False
    data = torch.tensor(tables if metric == "precomputed" else X, device=device)
    found = ts.select_farthest(data, k, metric, allowed=torch.tensor(allowed, device=device))
    assert found.indices.device.type == device
    for place in np.ndindex(2, 3):
        # The similarity of "rbf" rounds to 0 where the distances still differ.
        table = distances("euclidean", *[X[place[1]]] * 2) if metric == "rbf" else tables[place[1]]
        picks, _ = plain_picks(table, np.where(allowed[place], 0, -np.inf), 0, k)
        gains = [
            0 if pick < 0 else tables[place[1]][pick, picks[:step]].min(initial=np.inf)
            for step, pick in enumerate(picks)
        ]
        assert found.indices[place].tolist() == picks
        np.testing.assert_allclose(host(found.gains[place]), gains, atol=1e-9)


@pytest.mark.parametrize("tradeoff", [0, 0.3, 1])
@pytest.mark.parametrize("form", ["batch", "sparse"])
def test_mmr(tradeoff, form, device):
    rng = np.random.default_rng(0)
    X, relevance, allowed = rng.normal(size=(30, 5)), rng.normal(size=(4, 30)), rng.random(30) < 0.7
    data = csr_array(X) if form == "sparse" else torch.tensor(X, device=device)
    found = ts.select_mmr(data, relevance, [25, 3, 0, 9], tradeoff, allowed=allowed)
    for own, k, indices, gains in zip(relevance, [25, 3, 0, 9], *found, strict=True):
        picks, scores = plain_picks(cdist(X, X, "cosine") - 1, np.where(allowed, own, -np.inf), tradeoff, k)
        assert indices.tolist() == picks + [-1] * (25 - k)
        alone = ts.select_mmr(X[allowed], torch.tensor(own[allowed]), k, float(tradeoff))
        assert np.flatnonzero(allowed)[alone.indices[alone.indices >= 0]].tolist() == [i for i in picks if i >= 0]
        np.testing.assert_allclose(host(gains[:k]), [tradeoff * score for score in scores[:1]] + scores[1:], atol=1e-12)


@pytest.mark.parametrize("k", [5, 20])
def test_equal_points_are_each_picked_once(k, device):
    X = torch.ones(20, 3, device=device).half()
    assert ts.select_farthest(X, k, start=[0, 2]).indices.tolist() == [[*range(k)], [2, 0, 1, *range(3, k)]]
    assert ts.select_mmr(X, torch.zeros(20), k).indices.tolist() == [*range(k)]


def test_both_compile_as_one_graph():
    def choose(X):
        return ts.select_farthest(X, 4, start=1).indices, ts.select_mmr(X, X[..., 0], 4).indices

    X = torch.tensor(np.random.default_rng(0).normal(size=(3, 20, 4)))
    torch.compiler.reset()
    torch.testing.assert_close(torch.compile(choose, fullgraph=True, backend="eager")(X), choose(X))


@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_float32_features_of_any_size(scale):
    X = np.random.default_rng(0).normal(size=(50, 3)).astype(np.float32)
    for choose in functools.partial(ts.select_farthest, k=20), functools.partial(ts.select_mmr, relevance=X[:, 0], k=9):
        assert torch.equal(choose(X * np.float32(scale)).indices, choose(X).indices)


LINE = [[0.0], [1], [5]]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ts.spread(LINE, ts.Knapsack([1, 1, 1], 2)), "c & Exactly(3, k)"),
        (lambda: ts.spread(LINE, ts.Quotas([0, 0, 1], {1: 1})), "c & Exactly(3, k)"),
        (lambda: ts.spread(LINE, ts.Exactly(4, 2)), "have 3 and 4 elements"),
        (lambda: ts.spread(LINE, 2), "pass Exactly(n, k)"),
        (lambda: ts.spread(LINE, ts.Exactly(3, 2), "precomputed"), "square matrix"),
        (lambda: ts.spread(LINE, ts.Exactly(3, 2), "dot"), "metric is 'dot'"),
        (lambda: ts.centers([[0], [1e-200]], ts.Exactly(2, 1)), "float64 can't square"),
        (lambda: ts.centers([[0], [np.nan]], ts.Exactly(2, 1)), "X[1, 0] is nan"),
        (lambda: ts.centers([[0, -1]], ts.Exactly(1, 1), "precomputed"), "X[0, 1] is -1"),
        (lambda: ts.centers(LINE, ts.Cardinality(3, 0)), "no centre at all"),
        (lambda: ts.centers(LINE, ts.Exactly(3, 1), "precomputed", represent=LINE), "represent must be None"),
        (lambda: ts.select_farthest([[0], [np.inf]], 1), "X[1, 0] is inf"),
        (lambda: ts.select_farthest(LINE, 2, start=3), "start is 3"),
        (lambda: ts.select_farthest(LINE, 2, start=0, allowed=[0, 1, 1]), "not allowed"),
        (lambda: ts.select_mmr(np.array([[1], [np.nan]]), np.ones(2), 1), "X[1, 0] is nan"),
        (lambda: ts.select_mmr(LINE, [1, 2, 3], 1), "a zero row has no cosine"),
        (lambda: ts.select_mmr(np.ones((2, 1)), np.array([1, np.nan]), 1), "relevance[1] is nan"),
        (lambda: ts.select_mmr([[1], [2]], [1, 2], 1, 1.5), "tradeoff is 1.5"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ts.InputError, match=re.escape(message)):
        call()


@pytest.mark.parametrize("solver", ["spread", "centers"])
@pytest.mark.parametrize("rule", ["count", "budget", "prerequisites", "matroid"])
def test_relocation_keeps_the_rules_and_gains(solver, rule, monkeypatch):
    monkeypatch.setattr(bisection._Bisection, "_search", lambda *_, **__: None)
    rng, n = np.random.default_rng(0), 1500
    c = {
        "count": ts.Fixed(n, [7]),
        "budget": ts.Knapsack(rng.integers(1, 20, n), 48),
        "prerequisites": ts.Requires(n, np.c_[1:n:2, 0:n:2]),
        "matroid": ts.GraphicMatroid(rng.integers(0, 20, (n, 2)).tolist()),
    }[rule] & ts.Exactly(n, 12)
    found = getattr(ts, solver)(rng.random((n, 2)), c)
    farthest, relocated = (abs(stage.value) for stage in found.stages[:2])
    assert c.is_feasible(found.mask)
    assert relocated > 1.03 * farthest if solver == "spread" else relocated < 0.97 * farthest


def test_centres_may_be_none_under_prerequisites_but_are_not():
    assert ts.centers(LINE, ts.Requires(3, [(0, 1), (1, 0), (2, 1)]) & ts.Cardinality(3, 2)).cost.value == 4


def test_spread_says_when_nothing_but_what_is_fixed_was_asked_for():
    assert "use Exactly" in ts.spread(LINE, ts.Cardinality(3, 3) & ts.Fixed(3, [0, 2])).notes[0]


def test_a_core_that_is_cut_short_leaves_the_last_one_whole(monkeypatch):
    X = np.random.default_rng(0).random((300, 2))
    problem = Problem(ts.Modular(np.zeros(300)), ts.Exactly(300, 5), 0)
    question, members = centers.Centers(table_of(X, "euclidean"), problem), torch.arange(5)
    question.choose_core(members, 40, question.value(members))
    monkeypatch.setattr(question.table, "pairs_within", lambda *_: give_up())
    with StoppingCriterion():
        question.choose_core(members, 300, question.value(members))
    assert question.at_most(-0.01) == -0.01
    assert question.pairs.candidates.max() < len(question.candidates) < 300


@pytest.mark.parametrize("solver", [ts.spread, ts.centers])
def test_ctrl_c_and_a_short_limit_keep_the_farthest_points(solver, monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    X, c = np.random.default_rng(0).random((200, 2)), ts.Exactly(200, 9)
    hurried = solver(X, c, time_limit=1e-9)
    monkeypatch.setattr(bisection._Bisection, "_search", interrupt)
    stopped = solver(X, c)
    assert hurried.indices.tolist() == stopped.indices.tolist() == sorted(ts.select_farthest(X, 9).indices.tolist())
    assert stopped.status == "interrupted"
