"""What every matroid can do beyond the contract of a constraint."""

import itertools
import math

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import torch
from registry import CONSTRAINTS, MATROIDS, OBJECTIVES, N, graphic, knapsack, linear, tight_point
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.stats import binom
from truth import FALSE_ALARM, SIGMAS, all_sets, assert_close, chances, host, lp_optimum, numbers_of

import torchsubmod as ts


@pytest.fixture(params=MATROIDS)
def case(request):
    return CONSTRAINTS[request.param]


def point(c, device, b=1.0):
    return torch.tensor(tight_point(c, np.random.default_rng(0), b), device=device)


def assert_marginals(masks, x):
    """Exact binomial intervals: 1e-6 false alarms. The rounding may shave a millionth off x."""
    x, risk = host(x), FALSE_ALARM / len(x) / 2
    found = host(masks).sum(0)
    assert (binom.ppf(risk, len(masks), x * (1 - 1e-5)) <= found).all()
    assert (found <= binom.isf(risk, len(masks), x)).all()


def test_max_weight_and_weighted_rank(case, device):
    c, sets, weights = case.build(), all_sets(N), np.random.default_rng(0).normal(size=N)
    inside = ~(sets[None] & ~sets[:, None]).any(2) & case.feasible
    kept = host(c.max_weight(torch.tensor(sets, device=device), weights))
    assert inside[np.arange(len(sets)), numbers_of(kept)].all()
    assert_close(kept @ weights, (inside * (sets @ weights)).max(1))
    assert_close(c.weighted_rank(weights.clip(0)).to(device)(sets), kept @ weights)


def test_swap_rounding_loses_nothing(case, device):
    """Within 6 standard errors: 1e-6 false alarms."""
    c, samples = case.build(), 20_000
    x = point(c, device) * torch.linspace(0.7, 1.3, N, device=device).clamp(max=1)
    masks = c.swap_round(x, samples)
    assert masks.device.type == device
    assert case.feasible[numbers_of(masks)].all()
    assert_marginals(masks, x)
    for name in ("facility", "coverage-chance", "cut-directed", "cut-negative"):
        values = OBJECTIVES[name].table[numbers_of(masks)]
        assert values.mean() + SIGMAS * values.std() / samples**0.5 >= chances(x) @ OBJECTIVES[name].table - 1e-9


def test_swap_rounding_at_the_edges(case):
    c = case.build()
    vertex = c.polytope.maximize_linear(np.arange(N))
    assert torch.equal(c.swap_round(vertex, 3), (vertex > 0).expand(3, -1))
    assert not c.swap_round(0 * vertex, 3).any()
    assert c.swap_round(vertex, 0).shape == (0, N)


def test_pipage_keeps_a_full_quota_exactly_and_survives_float32():
    c = ts.PartitionMatroid(np.arange(3000) % 3, 100)
    counts = c.swap_round(torch.full((3000,), 0.1), 2000).view(2000, 1000, 3).sum(1)
    assert counts.max() == 100
    assert counts.double().mean() > 99.999


@pytest.mark.parametrize("b", [0.2, 0.5, 1.0])
def test_the_ordering_scheme(case, device, b):
    c, sets = case.build(), all_sets(N)
    scheme = c.ordering_scheme(point(c, device, b), b)
    kept, x = host(scheme(sets)), host(scheme.x)
    assert np.array_equal(kept, host(scheme(sets)))
    assert case.feasible[numbers_of(kept)].all()
    assert scheme.c == pytest.approx(1 - b if x.any() else 1)
    assert (chances(x) @ kept >= (1 - b) * x - 1e-12).all()
    assert not any((kept[np.arange(2**N) | 1 << added] & sets & ~kept).any() for added in range(N))


def hats(count):
    """An edge, and paths of two edges beside it. Last in the order, it would nearly always be spanned."""
    edges = [(end, top) for top in range(2, count + 2) for end in (0, 1)] + [(0, 1)]
    return ts.GraphicMatroid(edges), np.r_[np.full(2 * count, 0.5), 1e-3]


@pytest.mark.parametrize("kind", ["ordering_scheme", "scheme"])
def test_sampled_schemes_protect_a_rare_and_endangered_edge(kind, device):
    """Exact intervals: 1e-6 false alarms."""
    (c, x), b = hats(30), 0.5 if kind == "ordering_scheme" else 1.0
    scheme = getattr(c, kind)(torch.tensor(b * x, device=device), b)
    assert scheme.c == pytest.approx(0.5 if kind == "ordering_scheme" else 1 - 1 / math.e)
    measured = ts.measure_balance(scheme, 20_000, confidence=1 - FALSE_ALARM)
    assert (measured.upper >= scheme.c).all()
    assert c.is_feasible(scheme(scheme.sample(1000))).all()


def test_a_sampled_scheme_claims_only_what_fresh_samples_show():
    """Among parallel edges an order's balances are known exactly, and the optimum is barely above 1 − 1/e."""
    scheme = ts.GraphicMatroid([(0, 1)] * 40).scheme(np.full(40, 1 / 40))
    places = (-host(scheme._mixture.weights)).argsort(1, kind="stable").argsort(1)
    truth = host(scheme._mixture.shares) @ (39 / 40) ** places
    assert (host(scheme.balance) <= truth).all()
    assert scheme.c >= 1 - 1 / math.e - 0.02


@pytest.mark.parametrize("b", [0.3, 1.0])
def test_the_optimal_scheme_meets_its_corollary(case, b):
    c = case.build()
    scheme = c.scheme(point(c, "cpu", b), b)
    assert scheme.c >= -math.expm1(-b) / b - 1e-12


def test_lp1_is_tight_for_rank_one():
    scheme = ts.GraphicMatroid([(0, 1)] * 6).scheme(np.full(6, 0.5 / 6), 0.5)
    assert scheme.lp_value == pytest.approx((1 - (1 - 0.5 / 6) ** 6) / 0.5)


@pytest.mark.parametrize("seed", range(10))
def test_polytopes_of_random_matroids(seed):
    rng, n = np.random.default_rng(seed), 10
    forests, spans = graphic(rng.integers(0, 6, (n, 2)).tolist()), linear(rng.integers(-1, 2, (n, 4)))
    for limits in (forests, spans, forests & spans, knapsack(rng.integers(1, 9, n), 15) & spans):
        caps, w = rng.choice([0.3, 0.5, 1], n), rng.random((3, n))
        region = limits.build().polytope.capped(caps)
        x = host(region.maximize_linear(w))
        assert (x @ limits.A.T <= limits.b + 1e-6).all()
        assert_close((w * x).sum(1), [lp_optimum(row, limits.A, limits.b, caps * limits.upper) for row in w], 1e-6)
        points = x.mean(0) * rng.uniform(0.9, 1.2, (8, n))
        expected = (points @ limits.A.T <= limits.b).all(1) & (points <= caps).all(1)
        assert np.array_equal(host(region.contains(points)), expected)


def test_a_matroid_inside_regions_that_are_curved_or_force_mass():
    triangle = ts.GraphicMatroid([(0, 1), (1, 2), (2, 0)]).polytope
    ball = ts.CvxpyPolytope(3, lambda x: [cp.norm(x) <= 1.2])
    assert_close((ball & triangle).maximize_linear([1, 1, 1]).sum(), 2, 1e-6)
    forced = ts.CvxpyPolytope(3, lambda x: [x[0] == 1])
    assert_close((triangle & forced).maximize_linear([-1, 2, 1]), [1, 1, 0])
    with pytest.raises(ts.InputError, match="empty"):
        (triangle & ts.CvxpyPolytope(3, lambda x: [x >= 0.7])).maximize_linear([1, 1, 1])


def test_a_large_graph(device, chunk_budget):
    chunk_budget(5000)
    rng = np.random.default_rng(0)
    edges = rng.integers(0, 150, (400, 2))
    c, masks = ts.GraphicMatroid(edges), rng.random((30, 400)) < rng.random((30, 1))

    def rank(mask):
        return 150 - connected_components(coo_array((np.ones(mask.sum()), edges[mask].T), (150, 150)))[0]

    kept = host(c.max_weight(torch.tensor(masks, device=device), rng.random(400)))
    assert [*map(rank, masks)] == [*map(rank, kept)] == kept.sum(1).tolist()
    assert host(c.is_feasible(torch.tensor(masks, device=device))).tolist() == [rank(m) == m.sum() for m in masks]


@pytest.mark.slow
def test_a_large_graphs_polytope_and_swaps():
    rng = np.random.default_rng(0)
    c = ts.GraphicMatroid(rng.integers(0, 40, (150, 2)))
    x = c.polytope.maximize_linear(rng.random((9, 150))).mean(0)
    assert c.polytope.contains(torch.stack([x, (1.0001 * x).clamp(max=1)])).tolist() == [True, False]
    masks = c.swap_round(x, 300)
    assert c.is_feasible(masks).all()
    assert_marginals(masks, x)


@pytest.mark.parametrize(
    "edges",
    [
        np.array([[5, 7], [7, 9], [9, 5]]),
        torch.tensor([[5, 7], [7, 9], [9, 5]]),
        pd.DataFrame({"from": ["a", "b", "c"], "to": ["b", "c", "a"]}),
        [((0, 0), "x"), ("x", None), (None, (0, 0))],
        itertools.combinations("abc", 2),
    ],
)
def test_ways_to_give_edges(edges):
    assert ts.GraphicMatroid(edges).is_feasible(all_sets(3)).tolist() == [True] * 7 + [False]


@pytest.mark.parametrize("distortion", ["none", "rows", "columns", "float32", "huge"])
def test_rank_is_decided_stably(distortion):
    """A whole-number matroid, hidden by a random map to more dimensions and by wild units."""
    rng = np.random.default_rng(0)
    exact = rng.integers(-1, 2, (10, 4))
    vectors = exact @ rng.normal(size=(4, 6))
    vectors = {
        "none": vectors,
        "rows": vectors * 10.0 ** rng.integers(-12, 12, (10, 1)),
        "columns": exact * np.array([1e5, 1, 1e-4, 0.3]),
        "float32": vectors.astype(np.float32),
        "huge": vectors * 1e250,
    }[distortion]
    assert np.array_equal(host(ts.LinearMatroid(vectors).is_feasible(all_sets(10))), linear(exact).feasible)


def test_nearly_dependent_vectors_get_one_verdict_in_every_order():
    rng = np.random.default_rng(0)
    base = rng.normal(size=(4, 6))
    near = rng.normal(size=(40, 4)) @ base + 10.0 ** rng.uniform(-8, -4, (40, 1)) * rng.normal(size=(40, 6))
    c = ts.LinearMatroid(np.vstack([near, np.eye(6)]))
    for _ in range(20):
        assert c.is_feasible(c.max_weight(rng.random((100, 46)) < 0.2, rng.random(46))).all()


def test_an_unbatched_independence_test():
    c = ts.OracleMatroid(4, lambda mask: sum(mask.tolist()) <= 2, batched=False)
    assert ts.relax_and_round(ts.Modular([1, 4, 2, 3]), c).indices.tolist() == [1, 3]
