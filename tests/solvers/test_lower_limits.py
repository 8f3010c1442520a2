"""The solvers under lower limits, against enumeration and a MILP."""

import math
from functools import partial

import numpy as np
import pytest
import torch
from random_limits import mixture
from random_problems import KINDS
from scipy.optimize import LinearConstraint, milp
from shortcuts import switch_off
from truth import all_sets, host, numbers_of

import torchsubmod as ts
from torchsubmod.objectives.inspection import given_throughout
from torchsubmod.search import feasibility
from torchsubmod.search.problem import Problem
from torchsubmod.sklearn import SubsetSelector

METHODS = [partial(ts.greedy, method=method) for method in ("lazy", "stochastic", "random")]


@pytest.fixture(autouse=True)
def little_effort(monkeypatch, short_pipeline):
    """Without enumeration, the search, the bounds and HiGHS do the work."""
    switch_off(monkeypatch, "ENUMERATE")
    monkeypatch.setattr(feasibility, "ENUMERATED", -1)


def check_mixture(seed, device="cpu", has_mixed_signs=False):
    """Returns by how much `maximize` missed the optimum."""
    rng, n = np.random.default_rng(seed), 12
    f, limits = KINDS[rng.choice(list(KINDS))](rng, n), mixture(rng, n, has_mixed_signs=has_mixed_signs)
    f = f + ts.Modular(-2 * rng.random(n)) if rng.random() < 0.3 else f
    table, feasible, c = host(f(all_sets(n))), limits.allows(all_sets(n)), limits.c
    f = f.to(device)
    assert np.array_equal(host(c.is_feasible(torch.tensor(all_sets(n), device=device))), feasible)
    solvers = [*METHODS, partial(ts.greedy, fill=True), partial(ts.relax_and_round, samples=8), ts.maximize]
    if not feasible.any():
        for solve in solvers[3:]:
            with pytest.raises(ts.InfeasibleError, match="No set meets"):
                solve(f, c)
        return 0
    is_new = ~(all_sets(n) & host(given_throughout(f)) & ~host(c.for_searching().forced)).any(1)
    feasible = feasible & is_new if (feasible & is_new).any() else feasible
    optimum = table[feasible].max()
    for solve in solvers:
        try:
            best = solve(f, c)
        except ts.InputError as error:
            if solve is solvers[4] and "no rounding" in str(error):
                continue
            raise
        assert feasible[numbers_of(best.mask)]
        assert sorted(best.indices.tolist()) == np.flatnonzero(host(best.mask)).tolist()
        assert best.value == pytest.approx(table[numbers_of(best.mask)], abs=1e-9)
        assert optimum - 1e-9 <= best.upper_bound < math.inf
        assert best.status != "optimal" or best.value >= optimum - 1e-5
        if best.gains is not None:
            assert float(best.gains.sum()) == pytest.approx(best.value, abs=1e-6)
        if solve is solvers[0] and best.guarantee and f.monotone:
            assert best.value >= best.guarantee * optimum - 1e-9
    return optimum - best.value


@pytest.mark.parametrize("seed", range(36))
@pytest.mark.on_sim(first=12)
def test_mixtures_against_enumeration(seed, device):
    assert check_mixture(seed, device) < 1e-9


@pytest.mark.parametrize("seed", range(100, 160))
@pytest.mark.on_sim(first=12)
def test_mixed_signs_against_enumeration(seed, device):
    assert check_mixture(seed, device, has_mixed_signs=True) < 1e-9


@pytest.mark.parametrize("seed", range(40))
def test_cover_under_mixed_signs_against_enumeration(seed):
    rng, sets = np.random.default_rng([2, seed]), all_sets(12)
    f, limits = KINDS[rng.choice(["coverage", "facility"])](rng, 12), mixture(rng, 12, has_mixed_signs=True)
    costs, table = rng.integers(1, 20, 12), host(f(sets))
    target = table.max() * rng.choice([0.5, 0.9, 1])
    if not (reaching := limits.allows(sets) & (table >= target - 1e-9)).any():
        # Without enumeration, a bound may be too weak to prove it.
        with pytest.raises((ts.InfeasibleError, ts.SolverError)):
            ts.cover(f, target, costs=costs, c=limits.c)
        return
    best = ts.cover(f, target, costs=costs, c=limits.c)
    assert reaching[numbers_of(best.mask)]
    assert best.cost.lower_bound <= (sets @ costs)[reaching].min() == best.cost.value


def test_greedy_reaches_sets_that_no_single_pick_leads_to():
    scores, sides = np.arange(40.0), np.where(np.arange(40) < 30, 1, -1)
    best = ts.greedy(ts.Modular(scores), ts.Linear([sides], 0, 0) & ts.Cardinality(40, 4))
    assert sorted(best.indices.tolist()) == [28, 29, 38, 39]
    needs_the_first = ts.Linear([[-1, 1, 0], [-1, 0, 1]], upper=0)
    assert ts.greedy(ts.Modular([-5, 3, 3]), needs_the_first).value == 1


def by_milp(weights, limits, integrality=1):
    rows = LinearConstraint(limits.rows, limits.lows, limits.highs)
    found = milp(-weights, integrality=integrality, bounds=(0, 1), constraints=rows, options={"mip_rel_gap": 0})
    return None if found.x is None else -found.fun


@pytest.mark.parametrize("has_mixed_signs", [False, True])
@pytest.mark.parametrize("seed", range(15))
def test_mixtures_against_a_milp(seed, has_mixed_signs):
    rng, n = np.random.default_rng([1, seed]), 40
    weights, limits = rng.normal(size=n) - rng.choice([0, 3]), mixture(rng, n, True, has_mixed_signs)
    if (optimum := by_milp(weights, limits)) is None:
        with pytest.raises(ts.InfeasibleError):
            ts.maximize(ts.Modular(weights), limits.c)
        return
    best = ts.maximize(ts.Modular(weights), limits.c)
    assert limits.allows(host(best.mask))
    assert best.value == pytest.approx(optimum)
    assert optimum - 1e-9 <= best.upper_bound <= by_milp(weights, limits, integrality=0) + 1e-6


GROUPS = np.arange(12) % 3
EDGES = [(i % 4, (3 * i + 1) % 7) for i in range(12)]
#: Limits that reduce to a matroid or only force some elements, and the ratios of greedy and of relax_and_round.
REDUCED = {
    "exactly": (ts.Exactly(12, 4), 1 - 1 / math.e),
    "fixed": (ts.Fixed(12, [1], [2]) & ts.Cardinality(12, 4), 1 - 1 / math.e),
    "excluded": (ts.Fixed(12, exclude=[2]) & ts.Cardinality(12, 4), 1 - 1 / math.e),
    "quotas": (ts.Quotas(GROUPS, 1, 2), 0.5),
    "quotas in a total": (ts.Quotas(GROUPS, [2, 1, 0], 3) & ts.Cardinality(12, 5), 0.5),
    "all three": (
        ts.Quotas(GROUPS, {0: 2}) & ts.PartitionMatroid(GROUPS, 3) & ts.Exactly(12, 6) & ts.Fixed(12, [1]),
        0.5,
    ),
    "a forest": (ts.GraphicMatroid(EDGES) & ts.Exactly(12, 4) & ts.Fixed(12, [1], [3]), 0.5),
    "nested": (ts.LaminarMatroid(12, [range(3), range(7)], [1, 2]) & ts.Exactly(12, 4), 0.5),
}


@pytest.mark.parametrize("name", REDUCED)
def test_in_a_matroid_the_guarantees_carry_over(name, device):
    (c, ratio), rng, sets = REDUCED[name], np.random.default_rng(0), all_sets(12)
    f, feasible = KINDS["facility"](rng, 12).to(device), host(c.is_feasible(sets))
    assert ts.greedy(f, c).guarantee == pytest.approx(ratio)
    best = ts.relax_and_round(f, c, steps=30)
    assert best.guarantee == pytest.approx(1 - 1 / math.e)
    assert best.rounding.mean >= best.guarantee * host(f(sets))[feasible].max()
    for weights in rng.normal(size=(4, 12)) - [[0], [1], [9], [-9]]:
        assert ts.greedy(ts.Modular(weights).to(device), c).value == pytest.approx((sets @ weights)[feasible].max())


@pytest.mark.parametrize("name", REDUCED)
def test_the_reduction_allows_just_what_can_be_completed(name):
    c, sets = REDUCED[name][0], all_sets(12)
    reduced, numbers = Problem(ts.Modular(np.ones(12)), c, 0).completable, np.arange(len(sets))
    completable = host(c.is_feasible(sets)).copy()
    for bit in 1 << np.arange(12):
        completable |= completable[numbers | bit]
    new = ~(sets & host(reduced.forced)).any(1)
    assert np.array_equal(host(reduced.rest.is_feasible(sets))[new], completable[new])


def test_included_elements_keep_a_knapsacks_guarantees():
    f, budget = KINDS["coverage"](np.random.default_rng(0), 12), ts.Knapsack(np.arange(1, 13), 20)
    for solve in ts.greedy, ts.relax_and_round:
        best = solve(f, budget & ts.Fixed(12, [9]))
        assert 9 in best.indices
        assert int((best.indices + 1).sum()) <= 20
        assert best.guarantee > 0.05


def test_elsewhere_the_schemes_refuse():
    f, c = ts.Modular(np.arange(12.0)), ts.Exactly(12, 3) & ts.Knapsack(np.arange(1, 13), 15)
    assert (ts.greedy(f, c).guarantee, ts.maximize(f, c).guarantee) == (None, None)
    for call in (
        partial(ts.relax_and_round, f),
        lambda c: c.scheme(np.zeros(12)),
        lambda c: c.thinned_scheme(np.zeros(12)),
    ):
        with pytest.raises(ts.InputError, match="Use maximize or greedy"):
            call(c)


def test_a_tiny_regularizer_gives_distinct_points():
    X = np.repeat(np.random.default_rng(0).random((15, 3)), 3, 0)
    f = ts.LogDeterminant.from_features(X, regularizer=1e-8)
    for solve in ts.greedy, ts.maximize:
        assert len(np.unique(X[solve(f, ts.Exactly(45, 10)).indices], axis=0)) == 10


def test_what_was_given_is_taken_last():
    assert ts.greedy(ts.Modular([5, 0, 0]).given([0]), ts.Exactly(3, 2)).indices.tolist() == [1, 2]


@pytest.mark.parametrize(
    ("c", "words"),
    [
        (ts.Exactly(12, 13), r"meets Exactly\(12, 13\)\. It takes 13 elements, and at most 12"),
        (ts.Quotas(GROUPS, {"0": 1}), "1 elements of the group '0', and at most 0"),
        (ts.Quotas(GROUPS, 3, 2), "3 elements of the group 0, and at most 2"),
        (ts.Fixed(12, [3], [3]), r"Fixed\(12, include=\[3\], exclude=\[3\]\)"),
        (
            ts.Knapsack(np.ones(12), 9.5) & ts.Quotas(GROUPS, 2) & ts.Fixed(12, [0]) & ts.Cardinality(12, 5),
            r"meets Quotas\([^&]*\) and Cardinality\(12, 5\) together\..* least 6 .* room for 5",
        ),
        (ts.GraphicMatroid(EDGES) & ts.Exactly(12, 7), "GraphicMatroid.* and Exactly.* at most 6"),
        (ts.Linear([[1, -1] * 6], upper=-7), "It takes 7 below zero in row 0 of A, and at most 6"),
        (ts.Linear([[2, -2] * 6], 1, 1), r"meets Linear\(n=12, rows=1\)"),
        (ts.AtLeast([[2] * 12], 7) & ts.Knapsack([2] * 12, 7), "AtLeast.* and Knapsack"),
    ],
)
def test_an_impossible_request_names_what_clashes(c, words):
    with pytest.raises(ts.InfeasibleError, match=words):
        ts.greedy(ts.Modular(np.ones(12)), c)


def test_giving_up_is_not_called_a_proof(monkeypatch):
    monkeypatch.setattr(feasibility, "MOST_NODES", 1)
    A = np.random.default_rng(0).integers(0, 1000, (4, 30))
    half = A[:, ::2].sum(1)
    with pytest.raises(ts.SolverError, match="before it could rule one out"):
        ts.maximize(ts.Modular(np.ones(30)), ts.AtLeast(A, half) & ts.Packing(A, half))


@pytest.mark.parametrize(("count", "size"), [(4, 4), (9, 6)])
def test_the_selector_keeps_lower_limits(count, size):
    selector = SubsetSelector(count).fit(np.ones((12, 2)), constraint=ts.Quotas(GROUPS, {2: 2}, 2))
    assert (len(selector.indices_), (GROUPS[selector.indices_] == 2).sum()) == (size, 2)
