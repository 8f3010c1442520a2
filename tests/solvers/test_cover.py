"""`cover` against enumeration and a MILP."""

import math

import numpy as np
import pytest
import torch
from random_limits import mixture
from random_problems import KINDS, LIMITS
from scipy.optimize import LinearConstraint, milp
from shortcuts import never, switch_off
from truth import all_sets, host, numbers_of

import torchsubmod as ts
from torchsubmod.solvers import stages

MONOTONE = {name: KINDS[name] for name in ("coverage", "chances", "facility", "features", "saturated")} | {
    "modular": lambda rng, n: ts.Modular(rng.integers(0, 9, n)),
    "given": lambda rng, n: (KINDS["coverage"](rng, n) + KINDS["facility"](rng, n)).given([1]),
    "oracle": lambda rng, n: ts.Oracle(KINDS["coverage"](rng, n), n, monotone=True),
    "log-det": lambda rng, n: ts.LogDeterminant.from_features(rng.random((n, 3))),
}
COSTS = [lambda rng, n: None, lambda rng, n: rng.integers(0, 9, n), lambda rng, n: rng.random(n)]


def check_cover(seed, device="cpu"):
    """Returns the cost that was found, and the least."""
    rng, n = np.random.default_rng(seed), 11
    f, costs = MONOTONE[rng.choice(list(MONOTONE))](rng, n), COSTS[seed % 3](rng, n)
    c = [None, LIMITS[rng.choice(list(LIMITS))](rng, n), mixture(rng, n).c][rng.choice(3, p=[0.5, 0.25, 0.25])]
    sets, prices = all_sets(n), np.ones(n) if costs is None else costs
    table, target = host(f(sets)), None if rng.random() < 0.3 else float(f(np.ones(n)) * rng.uniform(0, 1))
    allowed = table >= (table[-1] if target is None else target) * (1 - 1e-12)
    allowed &= c is None or host(c.is_feasible(sets))
    if not allowed.any():
        # Without enumeration, a bound may be too weak to tell.
        with pytest.raises(
            ts.InfeasibleError if stages.ENUMERATE.when is not never else (ts.InfeasibleError, ts.SolverError)
        ):
            ts.cover(f.to(device), target, costs=costs, c=c)
        return 0, 0
    best, least = ts.cover(f.to(device), target, costs=costs, c=c), (sets @ prices)[allowed].min()
    number = numbers_of(best.mask)
    assert allowed[number]
    assert not any(allowed[number - (1 << element)] for element in best.indices.tolist())
    assert (best.value, best.cost.value) == pytest.approx((table[number], sets[number] @ prices))
    assert best.upper_bound >= table[allowed].max()
    assert best.cost.lower_bound <= least + 1e-12
    assert (best.status == "optimal") == (best.cost.gap <= 1e-6)
    return best.cost.value, least


@pytest.mark.parametrize("seed", range(30))
@pytest.mark.on_sim(first=15)
def test_small_problems_are_solved(seed, device, short_pipeline):
    found, least = check_cover(seed, device)
    assert found == pytest.approx(least)


@pytest.mark.parametrize("seed", range(30, 60))
@pytest.mark.on_sim(first=15)
def test_the_search_and_the_bound_alone(seed, device, monkeypatch, short_pipeline):
    switch_off(monkeypatch, "ENUMERATE")
    found, least = check_cover(seed, device)
    assert found <= 1.2 * least + 1e-9


@pytest.mark.parametrize("share", [1, 0.8])
def test_set_cover_against_a_milp(share):
    rng, n, m = np.random.default_rng(0), 80, 50
    covers, costs = rng.random((n, m)) < 0.1, rng.integers(1, 30, n)
    # A further variable for each concept says that it is covered.
    rows = LinearConstraint(np.block([[covers.T, -np.eye(m)], [np.zeros(n), np.ones(m)]]), [0] * m + [share * m])
    least, relaxed = (
        milp(np.r_[costs, np.zeros(m)], integrality=whole, bounds=(0, 1), constraints=rows).fun for whole in (1, 0)
    )
    best = ts.cover(ts.Coverage(covers), share * m, costs=costs)
    assert best.cost.value == pytest.approx(least)
    assert 0.9 * relaxed <= best.cost.lower_bound <= least + 1e-9


def test_a_concept_of_tiny_weight_is_still_covered():
    assert ts.cover(ts.Coverage(np.eye(3), [1e20, 1, 0])).indices.tolist() == [0, 1]


def test_nothing_reaches_a_target_of_zero():
    best = ts.cover(ts.Modular([1, 2]), 0)
    assert (best.indices.tolist(), best.cost.value, best.cost.gap, best.status) == ([], 0, 0, "optimal")
    assert ts.cover(ts.Modular([])).cost.value == 0


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda f: ts.cover(f, 4), ts.InfeasibleError, "together are worth 3"),
        (lambda f: ts.cover(f, c=ts.Cardinality(3, 2)), ts.InfeasibleError, r"target 3 and Cardinality\(3, 2\)"),
        (lambda f: ts.cover(f, 2, c=ts.Cardinality(3, 1)), ts.InfeasibleError, r"Cardinality\(3, 1\) reaches"),
        (lambda f: ts.cover(f + ts.Modular([-2, 0, 0])), ts.InputError, "monotone"),
        (lambda f: ts.cover(f, costs=[1, -1, 1]), ts.InputError, r"costs\[1\]"),
        (lambda f: ts.cover(f, costs=[1]), ts.InputError, "length 3"),
        (lambda f: ts.cover(f, math.nan), ts.InputError, "target"),
    ],
)
def test_refusals(call, error, words):
    with pytest.raises(error, match=words):
        call(ts.Coverage(np.eye(3)))


def test_a_broken_promise_withdraws_the_lower_bound():
    with pytest.warns(UserWarning, match="not submodular"):
        best = ts.cover(ts.Oracle(lambda masks: masks.sum(-1) ** 2, 20, monotone=True), 9)
    assert (best.cost.value, best.cost.lower_bound, best.status) == (3, 0, "not_submodular")


def test_one_seed_gives_one_cover():
    f = KINDS["facility"](np.random.default_rng(0), 60)
    first, second = (ts.cover(f, 0.97 * float(f(np.ones(60))), seed=3) for _ in range(2))
    assert torch.equal(first.mask, second.mask)
    assert first.cost == second.cost


def test_a_time_limit_that_ends_greedy_still_gives_a_cover():
    f = ts.FeatureBased(np.random.default_rng(0).random((300, 5)))
    best = ts.cover(f, 40, time_limit=1e-9)
    assert best.value >= 40 > f(best.mask & ~torch.eye(300, dtype=torch.bool)[best.indices]).max()


def test_a_large_cover_is_bounded_without_the_simplex_method(monkeypatch):
    monkeypatch.setattr("torchsubmod.constraints.polytopes.linear._MOST_ROWS", 0)
    monkeypatch.setattr("torchsubmod.constraints.polytopes.linear.KeptProgram", None)
    f = ts.Coverage.from_features(np.random.default_rng(0).random((200, 2)), 0.15)
    relaxed = milp(
        np.ones(200), bounds=(0, 1), constraints=LinearConstraint(host(f.incidence.dense_rows(torch.arange(200))), 1)
    ).fun
    assert 0.97 * relaxed <= ts.cover(f).cost.lower_bound <= math.ceil(relaxed)


def test_greedy_alone_stops_at_the_target_under_lower_limits():
    best = ts.cover(ts.Modular([1, 1, 1, 5, 6]), 6, costs=[1, 1, 1, 2, 9], c=ts.Exactly(5, 2))
    assert (best.stages[0].value, best.value) == (3, 6)
