"""Total cost, prerequisites, conflicts and pairs: mixed at random against enumeration, and each by itself."""

import functools
import itertools
import operator
import re
from dataclasses import dataclass

import numpy as np
import pytest
import random_limits
import torch
from registry import OBJECTIVES, SYNERGIES, N
from scipy.sparse import csr_array
from shortcuts import ITERATIONS, switch_off
from truth import FALSE_ALARM, all_sets, host, lp_optimum, numbers_of

import torchsubmod as ts
from torchsubmod._core.stopping import StoppingCriterion
from torchsubmod.search.elite_pool import ElitePool
from torchsubmod.search.minimum_cuts import offer_cuts
from torchsubmod.search.problem import Problem

LINE = np.abs(np.subtract.outer([0, 10, 20], [0, 10, 20]))


def symmetric(rng, n, low, density):
    upper = np.triu(rng.uniform(low, 9, (n, n)) * (rng.random((n, n)) < density), 1)
    upper = upper.round() if rng.random() < 0.5 else upper
    return upper + upper.T


def stored(rng, matrix):
    """In some form, and the numbers that this holds."""
    form = rng.choice([np.array, csr_array, np.float32])
    return form(matrix), matrix.astype(np.float32).astype(float) if form is np.float32 else matrix


def quadratic(rng, sets):
    n = sets.shape[1]
    data, pairs = stored(rng, symmetric(rng, n, rng.choice([-9, -3, 0]), rng.choice([0.2, 1])))
    weights = rng.integers(-9, 9, n).astype(data.dtype)
    return ts.Quadratic(data, weights), sets @ weights.astype(float) + ((sets @ pairs) * sets).sum(1) / 2


def compact(rng, sets):
    n = sets.shape[1]
    (data, edges), scores = stored(rng, symmetric(rng, n, 0, 0.3)), rng.uniform(-5, 15, n)
    return ts.Modular(scores) - 0.5 * ts.GraphCut(data), sets @ scores - ((sets @ edges) * ~sets).sum(1) / 2


def coverage_and_pairs(rng, sets):
    covers, (f, values), sign = rng.random((sets.shape[1], 20)) < 0.2, quadratic(rng, sets), rng.choice([-1, 1])
    reach = 5 * ts.Coverage(covers)
    return reach + f if sign > 0 else reach - f, 5 * (sets @ covers).sum(1) + sign * values


def depots(rng, sets):
    """Its values are the negated costs."""
    n, scale = sets.shape[1], rng.choice([1e-3, 1, 1e6])
    distances, opening, weights = (
        scale * rng.uniform(0, 30, (n, 9)),
        scale * rng.uniform(0, 90, n),
        rng.integers(1, 4, 9),
    )
    distances[rng.random(distances.shape) < rng.choice([0, 0.4])] = np.inf
    service = np.where(sets[..., None], distances, np.inf).min(1) @ weights
    return ts.FacilityLocation.from_distances(distances, weights, opening_costs=opening), -(sets @ opening) - service


def random_pairs(rng, n):
    return np.array([rng.choice(n, 2, replace=False) for _ in range(rng.integers(1, 2 * n))])


def requires(rng, sets):
    pairs = random_pairs(rng, sets.shape[1] // 2 + 2)
    return ts.Requires(sets.shape[1], pairs), (sets[:, pairs[:, 0]] <= sets[:, pairs[:, 1]]).all(1)


def conflicts(rng, sets):
    pairs = random_pairs(rng, sets.shape[1])
    return ts.Conflicts(sets.shape[1], pairs), ~sets[:, pairs].all(2).any(1)


def other_rule(rng, sets):
    make = rng.choice([*random_limits.LOWER, *random_limits.UPPER * 2, random_limits.signed])
    c, *rows = make(rng, sets.shape[1])
    return c, random_limits.Mixture(c, *(np.array(own, float) for own in rows), None).allows(sets)


@dataclass
class Mix:
    f: ts.SetFunction
    c: ts.Constraint | None
    #: Of every set. They are −inf where it is infeasible, or leaves a client out.
    values: np.ndarray
    is_cost: bool

    @staticmethod
    def drawn(seed):
        rng = np.random.default_rng(seed)
        sets, make = all_sets(int(rng.integers(6, 13))), [quadratic, compact, coverage_and_pairs, depots][seed % 4]
        f, values = make(rng, sets)
        rules = [rule(rng, sets) for rule in (requires, conflicts, other_rule, other_rule) if rng.random() < 0.45]
        c = functools.reduce(operator.and_, [own for own, _ in rules]) if rules else None
        feasible = np.all([np.ones(len(sets), bool), *(allows for _, allows in rules)], 0)
        return Mix(f, c, np.where(feasible, values, -np.inf), make is depots)

    def worth_and_bound(self, found):
        return (-found.cost.value, -found.cost.lower_bound) if self.is_cost else (found.value, found.upper_bound)


def check_mix(mix, device="cpu"):
    f, best = mix.f.to(device), mix.values.max()
    if best == -np.inf:
        with pytest.raises(ts.InfeasibleError):
            ts.maximize(f, mix.c)
        return
    for solve in ts.greedy, ts.maximize:
        found = solve(f, mix.c)
        worth, bound = mix.worth_and_bound(found)
        assert worth == pytest.approx(mix.values[numbers_of(found.mask)], rel=1e-9, abs=1e-9)
        assert bound >= best - 1e-12 * abs(best)
        assert found.status != "optimal" or worth == pytest.approx(best, rel=1e-6)
    assert worth == pytest.approx(best, rel=1e-6)


@pytest.mark.parametrize("seed", range(80))
@pytest.mark.on_sim(first=8)
def test_mixes_agree_with_enumeration(seed, device, monkeypatch, short_pipeline):
    switch_off(monkeypatch, "ENUMERATE")
    check_mix(Mix.drawn(seed), device)


@pytest.mark.parametrize("solve", [ts.greedy, ts.maximize])
def test_every_client_is_served_however_dear_a_site_is(solve):
    f = ts.FacilityLocation.from_distances(LINE, opening_costs=100)
    best = solve(f)
    assert (best.indices.tolist(), best.cost.value, best.cost.parts) == ([1], 120, {"opening": 100, "service": 20})
    assert (f.assign(best.mask).tolist(), best.guarantee) == ([1, 1, 1], None)


@pytest.mark.parametrize(
    ("c", "cost"),
    [
        (ts.Exactly(3, 2), 200),
        (ts.Fixed(3, exclude=[1]), 120),
        (ts.Knapsack([1, 2, 1], 1), 120),
        (ts.Fixed(3, [2]), 130),
    ],
)
def test_opening_costs_beside_limits(c, cost):
    best = ts.maximize(ts.FacilityLocation.from_distances(LINE, opening_costs=[90, 100, 100]), c)
    assert (best.cost.value, best.status) == (cost, "optimal")


def test_limits_that_leave_a_client_unserved_are_refused():
    f = ts.FacilityLocation.from_distances(np.where(LINE > 5, np.inf, LINE), opening_costs=1)
    with pytest.raises(ts.InfeasibleError, match="serves every client"):
        ts.maximize(f, ts.Cardinality(3, 2))


@pytest.mark.parametrize("form", ["similarity", "sparse", "distances", "opening", "features", "unstored"])
def test_each_client_is_assigned_its_best_member(form, device):
    rng = np.random.default_rng(0)
    sites, clients, sets = rng.random((5, 2)), rng.random((9, 2)), all_sets(5)
    distances = np.linalg.norm(sites[:, None] - clients, axis=2)
    is_listed = (distances < 0.6) | (form in ("features", "unstored"))
    listed = np.where(is_listed, distances, np.inf)
    f = {
        "similarity": lambda: ts.FacilityLocation(1 / listed),
        "sparse": lambda: ts.FacilityLocation(csr_array(1 / listed)),
        "distances": lambda: ts.FacilityLocation.from_distances(listed),
        "opening": lambda: ts.FacilityLocation.from_distances(csr_array(distances * is_listed), opening_costs=1),
        "features": lambda: ts.FacilityLocation.from_features(sites, represent=clients),
        "unstored": lambda: ts.FacilityLocation.from_features(sites, represent=clients, dense=False),
    }[form]().to(device)
    offers = np.where(sets[..., None], listed, np.inf)
    assert np.array_equal(host(f.assign(sets)), np.where(offers.min(1) < np.inf, offers.argmin(1), -1))


def test_what_pays_only_with_its_prerequisites_is_taken():
    """A chain of losses leads to each prize, and one prize is not worth its chain."""
    scores = np.tile([-1.0, -1, -1, 9], 50)
    scores[3] = 2
    pairs = [(i + 1, i) for i in range(200) if i % 4 < 3]
    assert ts.maximize(ts.Modular(scores), ts.Requires(200, pairs)).value == 49 * 6


def closure_problem(seed, n):
    rng = np.random.default_rng(seed)
    pairs, edges = rng.integers(0, n, (n, 2)), symmetric(rng, n, 0, 3 / n)
    return rng.normal(size=n) * 9, edges, pairs, rng.uniform(1, 5, n)


@pytest.mark.parametrize("seed", range(24))
def test_a_minimum_cut_is_exact_and_its_bound_holds_under_other_limits(seed):
    (scores, edges, pairs, costs), sets = closure_problem(seed, 12), all_sets(12)
    f = (ts.Modular(scores) - ts.GraphCut(edges) + 2 * ts.Quadratic(csr_array(edges.T[::-1, ::-1]))).given(
        [3][: seed % 2]
    )
    limits = [
        None,
        ts.Knapsack(costs, 15),
        ts.Fixed(12, [0], [11]),
        ts.AtLeast([costs, costs[::-1]], 30) if seed % 3 else ts.Packing([costs, costs[::-1]], 20),
    ][seed // 2 % 4]
    c = ts.Requires(12, pairs) & limits if limits else ts.Requires(12, pairs)
    if (feasible := host(c.is_feasible(sets))).any():
        best, problem, bounds = float(f(sets[feasible]).max()), Problem(f, c, 0), []
        offer_cuts(problem, pool := ElitePool(problem), StoppingCriterion(), bounds.append)
        assert min(bounds) >= best
        assert seed // 2 % 2 or (pool.best, min(bounds)) == pytest.approx((best, best), abs=1e-7)


def test_many_prerequisites_under_a_budget_come_close_to_the_lp():
    scores, _, pairs, costs = closure_problem(0, 1000)
    rows = np.eye(1000)[pairs[:, 0]] - np.eye(1000)[pairs[:, 1]]
    relaxed = lp_optimum(scores, csr_array(np.r_[rows, [costs]]), np.r_[np.zeros(1000), 300], np.ones(1000))
    problem, bounds = Problem(ts.Modular(scores), ts.Requires(1000, pairs) & ts.Knapsack(costs, 300), 0), []
    offer_cuts(problem, pool := ElitePool(problem), StoppingCriterion(), bounds.append)
    assert 0.98 * relaxed < pool.best <= relaxed <= min(bounds) < 1.001 * relaxed


def test_the_empty_set_meets_prerequisites_however_short_the_time():
    assert ts.maximize(ts.Modular(-np.ones(50)), ts.Requires(50, [(0, 1)]), time_limit=1e-9).value == 0


def test_cover_begins_with_what_pays_only_with_its_prerequisites(monkeypatch):
    """Each prize needs a key that covers nothing, and the dear elements need none."""
    monkeypatch.setattr(ITERATIONS, 1e-9)
    covers, costs = np.r_[np.eye(60), np.zeros((60, 60)), np.eye(60)], np.repeat([1, 1, 5], 60)
    found = ts.cover(ts.Coverage(covers), 30, costs=costs, c=ts.Requires(180, np.c_[:60, 60:120]))
    assert found.stages[0].value == found.cost.value == 60


def test_cover_keeps_to_prerequisites_and_conflicts():
    covers, costs = np.array([[1, 1, 1], [1, 1, 0], [0, 0, 1], [0, 0, 0], [0, 1, 1], [1, 0, 0]]), [1, 2, 2, 9, 3, 3]
    rules = ts.Requires(6, [(0, 3)]) & ts.Conflicts(6, [(1, 2)])
    assert ts.cover(ts.Coverage(covers), costs=costs, c=rules).indices.tolist() == [1, 4]


@pytest.mark.parametrize("name", SYNERGIES)
def test_with_synergies_nothing_rests_on_submodularity(name):
    f, c = SYNERGIES[name].build(), ts.Cardinality(N, 3)
    assert ts.find_counterexample(f) is not None
    assert [solve(f, c).guarantee for solve in (ts.greedy, ts.maximize)] == [None, None]
    for stage in (
        lambda: ts.relax_and_round(f, c),
        lambda: ts.relax(ts.MultilinearExtension(f), c.polytope),
        lambda: ts.prune(f, np.ones(N, bool)),
        lambda: ts.greedy(f, c, method="stochastic"),
    ):
        with pytest.raises(ts.InputError, match="submodular"):
            stage()


def test_without_them_a_quadratic_has_a_guarantee():
    assert ts.maximize(OBJECTIVES["quadratic"].build(), ts.Cardinality(N, 3)).guarantee > 0.3


def test_a_difference_follows_its_data():
    scores = torch.ones(3)
    f = ts.Modular([1, 2, 3]) - ts.Modular(scores)
    scores[2] = 5
    assert ts.maximize(f).indices.tolist()[-1] == 1


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("b", [0.3, 1])
def test_the_scheme_for_conflicts_has_its_balance(seed, b):
    rng = np.random.default_rng(seed)
    pairs = np.argwhere(np.triu(rng.random((40, 40)) < [0.05, 0.2, 0.6][seed % 3], 1))
    c = ts.Conflicts(40, pairs)
    x = b * host(c.polytope.maximize_linear(rng.random((6, 40)))).mean(0)
    scheme = c.scheme(x, b)
    assert not host(scheme(scheme.sample(500)))[:, pairs].all(2).any()
    assert scheme.monotone
    assert (scheme.balance >= c.balance(b) - 1e-12).all()
    assert (c.balance(b) > 0).all()
    assert (ts.measure_balance(scheme, 4000, confidence=1 - FALSE_ALARM).upper >= scheme.balance).all()


@pytest.mark.parametrize("density", [0.02, 0.3, 0.9, 1])
def test_cliques_hold_the_conflicts_and_no_others(density):
    pairs = np.argwhere(np.triu(np.random.default_rng(0).random((30, 30)) < density, 1))
    every = np.array(list(itertools.combinations(range(30), 2)))
    c = ts.Conflicts(30, pairs)
    assert np.array_equal(every[~host(c.is_feasible(np.eye(30, dtype=bool)[every].any(1)))], pairs)
    assert density < 1 or c.polytope.linear_bound(np.ones(30)) < 1.001


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ts.Requires(3, [(0, 1), (1, 3)]), "pairs[1, 1] is 3"),
        (lambda: ts.Conflicts(3, [(0, -1)]), "pairs[0, 1] is -1"),
        (lambda: ts.Conflicts(3, [(0, 1.5)]), "pairs[0, 1] is 1.5"),
        (lambda: ts.Conflicts(3, [(0, 1), (2, 2)]), "pairs[1] is (2, 2)"),
        (lambda: ts.Conflicts(3, np.ones((3, 3))), "For an adjacency matrix"),
        (lambda: ts.Quadratic([[0, 1], [2, 0]]), "pairs[0, 1] is 1"),
        (lambda: ts.Quadratic(csr_array([[0, 0], [2, 0]])), "pairs[1, 0] is 2"),
        (lambda: ts.Quadratic([[0, 1], [1, 4]]), "pairs[1, 1] is 4"),
        (lambda: ts.Quadratic([[0, np.nan], [np.nan, 0]]), "pairs[0, 1] is nan"),
        (lambda: ts.Linear(np.eye(2), [0, 2], [1, 1]), "lower[1]"),
        (lambda: ts.FacilityLocation.from_distances(LINE, opening_costs=[1, -1, 1]), "opening_costs[1] is -1"),
        (lambda: ts.Modular([1, 2]) - ts.Coverage(np.eye(2)), "g holds a Coverage"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ts.InputError, match=re.escape(message)):
        call()


def test_of_rules_that_clash_only_those_are_named():
    needs, apart = ts.Requires(9, [(0, 1), (1, 2), (5, 6), (0, 3)]), ts.Conflicts(9, [(2, 3), (7, 8)])
    with pytest.raises(ts.InfeasibleError) as raised:
        ts.maximize(ts.Modular(np.ones(9)), needs & apart & ts.Fixed(9, [0, 7]))
    assert set(re.findall(r"element (\d)", str(raised.value))) == set("0123")
