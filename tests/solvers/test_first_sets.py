"""Problems on which a feasible set is hard to find, or a blind one is poor."""

import numpy as np
import pytest
import torch
from scipy import sparse
from scipy.optimize import LinearConstraint, linear_sum_assignment, milp
from scipy.sparse.csgraph import min_weight_full_bipartite_matching
from scipy.spatial.distance import cdist

import torchsubmod as ts
from torchsubmod._core.stopping import StoppingCriterion
from torchsubmod.search import reserve
from torchsubmod.search.elite_pool import ElitePool
from torchsubmod.search.exchanges import ruin_and_recreate
from torchsubmod.search.problem import Problem
from torchsubmod.search.refill import mend_and_fill


def first_mask(f, c):
    return np.isin(np.arange(f.n), Problem(f, c, 0).start)


def test_the_first_cover_is_no_dearer_than_plain_greedys():
    rng = np.random.default_rng(0)
    covers, costs = rng.random((400, 300)) < 0.02, rng.uniform(1, 100, 400)
    left, plain = covers.any(0), 0
    while left.any():
        best = ((covers & left).sum(1) / costs).argmax()
        left, plain = left & ~covers[best], plain + costs[best]
    mask = first_mask(ts.Modular(-costs), ts.AtLeast(covers.T, covers.any(0)))
    counts = covers[mask].sum(0)
    assert ((counts > 0) == covers.any(0)).all()
    assert (covers[mask] & (counts == 1)).any(1).all()
    assert costs[mask].sum() <= plain


def test_greedy_solves_an_assignment():
    weights, cells = np.random.default_rng(0).random((50, 50)), np.arange(2500)
    found = ts.greedy(ts.Modular(weights.ravel()), ts.Quotas(cells // 50, 1, 1) & ts.Quotas(cells % 50, 1, 1))
    assert found.value == pytest.approx(weights[linear_sum_assignment(weights, maximize=True)].sum())


@pytest.mark.parametrize("is_shuffled", [False, True])
def test_the_first_perfect_matching_in_a_sparse_graph_is_the_best(is_shuffled):
    """In the order given, the first pairs are a matching that is easy to find, and poor."""
    rng, k = np.random.default_rng(0), 1300
    ends = np.c_[
        np.r_[np.arange(k), rng.integers(k, size=3 * k)], np.r_[rng.permutation(k), rng.integers(k, size=3 * k)]
    ]
    ends = ends[np.sort(np.unique(ends, axis=0, return_index=True)[1])]
    left, right = (rng.permutation(ends) if is_shuffled else ends).T
    weights = 1 + rng.random(len(left))
    graph = sparse.csr_array((weights, (left.astype(np.int32), right.astype(np.int32))))
    mask = first_mask(ts.Modular(weights), ts.Quotas(left, 1, 1) & ts.Quotas(right, 1, 1))
    assert weights[mask].sum() == pytest.approx(graph[min_weight_full_bipartite_matching(graph, True)].sum())


@pytest.mark.parametrize("paid", [[17], [17, 150], [3, 17, 150], [3, 17, 99, 150]])
@pytest.mark.parametrize("unit", [1, 0.01])
def test_the_fewest_coins_for_an_exact_sum(paid, unit):
    coins = np.random.default_rng(0).integers(10**4, 10**8, 200)
    total = coins[paid].sum() * unit
    found = ts.greedy(
        ts.Modular(-np.ones(200)), ts.Knapsack(coins * unit, total) & ts.AtLeast(coins[None] * unit, [total])
    )
    assert coins[found.mask].sum() == coins[paid].sum()
    assert len(found.indices) <= len(paid)


def test_greedy_under_needs_does_little_for_each_pick(monkeypatch):
    asked, can_lose = [], reserve.ReservedSelection._can_lose
    monkeypatch.setattr(reserve.ReservedSelection, "_can_lose", lambda *own: asked.append(0) or can_lose(*own))
    rng, n = np.random.default_rng(0), 5000
    uses = rng.random((3, n))
    found = ts.greedy(ts.Modular(-rng.random(n)), ts.AtLeast(uses, 0.2 * uses.sum(1)))
    assert len(asked) < 100 * len(found.indices)


def test_all_clients_are_served_where_k_barely_suffices():
    rng, k, size = np.random.default_rng(0), 12, 10
    # Only the far sites partition the clients. The near ones each serve as many, at random.
    distances = np.full((150, k * size), np.inf)
    for site in range(150):
        clients = np.arange(size) + site * size if site < k else rng.choice(k * size, size + 1, replace=False)
        distances[site, clients] = 10 if site < k else rng.random(len(clients))
    found = ts.maximize(ts.FacilityLocation.from_distances(rng.permutation(distances)), ts.Cardinality(150, k))
    assert found.cost.value < np.inf
    assert "serve all" in [stage.name for stage in found.stages]


def test_all_quotas_that_clash_are_named_with_the_least_loosening():
    f, groups = ts.Modular(np.ones(12)), list("aaabbbcccddd")
    with pytest.raises(ts.InfeasibleError) as refusal:
        ts.greedy(f, ts.Quotas(groups, {"a": 5, "b": 2, "c": 4}))
    clash, loosening = str(refusal.value).split("These needs")[1].split("The least loosening")
    assert "5 elements of the group 'a', 4 elements of the group 'c'." in clash
    assert "'b'" not in clash
    assert "only 3 elements of the group 'a', 3 elements of the group 'c'." in loosening
    with pytest.raises(ts.InfeasibleError, match=r"all be met: 3 .*'a', 2 .*'b', 2 .*'c'\. The least loosening"):
        ts.greedy(f, ts.Quotas(groups, {"a": 3, "b": 2, "c": 2}) & ts.Cardinality(12, 5))


@pytest.mark.parametrize("solve", [ts.greedy, ts.maximize, ts.relax_and_round])
@pytest.mark.parametrize("bonus", [0, 0.1])
def test_what_was_given_is_no_candidate(solve, bonus, short_pipeline):
    rng = np.random.default_rng(0)
    f = ts.LogDeterminant.from_features(rng.normal(size=(14, 8)), regularizer=1e-6)
    f = (f + ts.Modular(bonus * rng.random(14))).given([5, 6, 7])
    chosen = set(solve(f, ts.Exactly(14, 3)).indices.tolist())
    assert len(chosen) == 3
    assert not chosen & {5, 6, 7}
    assert set(solve(f, ts.Exactly(14, 3) & ts.Fixed(14, [6])).indices.tolist()) & {5, 6, 7} == {6}
    assert len(solve(f, ts.Exactly(14, 13)).indices) == 13


def test_existing_sites_count_in_the_cost():
    points = np.random.default_rng(0).random((30, 2))
    distances = cdist(points, points)
    found = ts.maximize(ts.FacilityLocation.from_distances(distances).given([4, 9]), ts.Cardinality(30, 2))
    least = min(distances[[4, 9, a, b]].min(0).sum() for a in range(30) for b in range(a))
    assert found.cost.lower_bound <= least == pytest.approx(found.cost.value)
    assert found.status == "optimal"


@pytest.mark.parametrize("chance", [1, 0.5])
def test_cover_names_a_client_that_nobody_reaches(chance):
    f = ts.Coverage(chance * torch.tensor([[1.0, 0, 0, 0], [1, 1, 0, 0]]), [1, 1, 1, 0])
    assert ts.cover(f).notes == ("No element reaches column 2 of f, so no set does.",)
    assert not ts.cover(ts.Coverage([[1, 0], [1, 1]])).notes


def test_an_exact_sum_is_filled_by_gain_per_cost():
    rng, n = np.random.default_rng(0), 3000
    sizes, profits = rng.integers(1, 1000, n), rng.uniform(1, 100, n)
    total, order = sizes[:300].sum(), np.argsort(-profits / sizes)
    problem = Problem(ts.Modular(profits), ts.Linear(sizes[None], total, total), 0)
    (pool := ElitePool(problem)).offer_start()
    mend_and_fill(problem, pool, StoppingCriterion())
    assert sizes[pool.incumbent].sum() == total
    assert pool.best > 0.998 * np.interp(total, sizes[order].cumsum(), profits[order].cumsum())


def test_ruin_and_recreate_improves_on_greedy():
    covers = np.random.default_rng(0).random((1000, 600)) < 0.01
    problem = Problem(f := ts.Coverage(covers), c := ts.Cardinality(1000, 60), 0)
    (pool := ElitePool(problem)).offer((plain := ts.greedy(f, c)).mask[None])
    ruin_and_recreate(problem, pool, StoppingCriterion(iterations=400))
    assert pool.incumbent.sum() <= 60
    assert covers[pool.incumbent].any(0).sum() == pool.best > plain.value


@pytest.mark.parametrize("seed", range(3))
def test_a_modular_cover_under_an_exact_sum_is_the_integer_programs(seed):
    rng = np.random.default_rng(seed)
    sizes, prices = rng.integers(1, 1000, 80), rng.integers(1, 100, 80)
    total = sizes[:8].sum()
    best = milp(prices, constraints=LinearConstraint(sizes[None], total, total), integrality=1, bounds=(0, 1))
    found = ts.cover(ts.Modular(sizes), total, costs=prices, c=ts.Knapsack(sizes, total))
    assert found.cost.value == pytest.approx(best.fun)


def test_cover_meets_lower_limits_by_price():
    rng = np.random.default_rng(0)
    prices, f = rng.permutation(400) + 1, ts.FeatureBased(rng.random((400, 5)))
    found = ts.cover(f, 1, costs=prices, c=ts.Exactly(400, 50))
    assert found.stages[0].value == found.cost.value == sum(range(51))


def test_what_was_given_stays_out_beside_scores():
    rng = np.random.default_rng(0)
    diversity = ts.LogDeterminant.from_features(rng.normal(size=(50, 8)), regularizer=1e-6).given([5, 6, 7])
    scores = ts.Modular(np.isin(np.arange(50), [5, 6, 7]) * 10.0)
    for c in ts.Exactly(50, 3), ts.Cardinality(50, 3):
        assert not ts.greedy(diversity + scores, c).mask[5:8].any()


def test_equal_points_are_covered_together():
    rng = np.random.default_rng(0)
    X, weights, members = rng.integers(3, size=(9000, 2)).astype(float), rng.random(9000), [4, 77]
    f = ts.Coverage.from_features(X, 1, weights=weights)
    assert len(f.incidence.values) <= 5 * 9000
    covered = cdist(X[members], X).min(0) <= 1
    assert float(f(torch.from_numpy(np.isin(np.arange(9000), members)))) == pytest.approx(weights[covered].sum())


def test_the_first_cover_keeps_a_tight_count():
    rng = np.random.default_rng(0)
    covers, costs = rng.random((1000, 300)) < 0.04, rng.uniform(1, 100, 1000)

    def plain(prices):
        left, picks = covers.any(0), []
        while left.any():
            picks.append(((covers & left).sum(1) / prices).argmax())
            left = left & ~covers[picks[-1]]
        return picks

    blended = plain(costs + 100)
    assert len(blended) < 0.8 * len(plain(costs))
    mask = first_mask(ts.Modular(-costs), ts.AtLeast(covers.T, covers.any(0)) & ts.Cardinality(1000, len(blended)))
    assert mask.sum() <= len(blended)
    assert costs[mask].sum() <= 1.1 * costs[blended].sum()


def test_a_perfect_matching_with_odd_cycles_starts_near_the_best():
    rng, vertices = np.random.default_rng(0), 400
    edges = np.r_[np.arange(vertices).reshape(-1, 2), rng.integers(vertices, size=(4 * vertices, 2))]
    edges = edges[edges[:, 0] != edges[:, 1]]
    weights, ends = rng.random(len(edges)), (edges[:, :, None] == np.arange(vertices)).any(1).T
    best = milp(-weights, constraints=LinearConstraint(ends, 1, 1), integrality=1, bounds=(0, 1))
    mask = first_mask(ts.Modular(weights), ts.Matching(edges) & ts.Exactly(len(edges), vertices // 2))
    assert weights[mask].sum() >= -0.98 * best.fun


def test_greedy_fills_an_exact_sum_by_gain_per_cost():
    rng = np.random.default_rng(0)
    sizes, profits = rng.integers(1, 1000, 2000), rng.integers(1, 100, 2000)
    total, order = sizes[:600].sum(), np.argsort(-profits / sizes)
    found = ts.greedy(ts.Modular(profits), ts.Linear(sizes[None], total, total))
    assert sizes[found.mask].sum() == total
    assert found.value > 0.998 * np.interp(total, sizes[order].cumsum(), profits[order].cumsum())


def test_cover_names_a_client_that_no_site_can_serve():
    found = ts.cover(ts.FacilityLocation.from_distances([[1, 2, np.inf], [2, 1, np.inf]]))
    assert "column 2" in found.notes[0]


def test_a_test_that_favours_a_run_of_indices_is_no_matroid():
    c = ts.OracleMatroid(14, lambda mask: (mask.sum(-1) <= 3) | ~mask[..., 5:].any(-1))
    assert ts.greedy(ts.Modular([10] * 5 + [11] * 9), c).upper_bound >= 50
