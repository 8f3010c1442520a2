"""`greedy` against a plain loop over tables of values."""

import math

import numpy as np
import pytest
import torch
from registry import ALL_OBJECTIVES, CONSTRAINTS, OBJECTIVES, N, cardinality, knapsack
from truth import hoeffding, numbers_of

import torchsubmod as ts


def plain_greedy(table, feasible, n):
    order, number = [], 0
    while True:
        gains = [(table[number | 1 << i] - table[number]) * feasible[number | 1 << i] for i in range(n)]
        if max(gains, default=0) <= 1e-12:
            return order
        order.append(int(np.argmax(np.round(gains, 12))))
        number |= 1 << order[-1]


def check(case, limits, device, dtype=torch.float64):
    best = ts.greedy(case.build().to(device, dtype), limits.build())
    order, optimum = best.indices.tolist(), case.table[limits.feasible].max()
    tolerance, prefixes = 1e-5 if dtype == torch.float32 else 1e-12, np.cumsum([0, *(1 << i for i in order)])
    assert best.mask.device.type == best.indices.device.type == best.gains.device.type == device
    assert numbers_of(best.mask) == prefixes[-1]
    assert limits.feasible[prefixes[-1]]
    assert best.gains.tolist() == pytest.approx(np.diff(case.table[prefixes]), abs=tolerance)
    assert best.value == pytest.approx(case.table[prefixes[-1]], abs=tolerance)
    assert best.value >= case.table[sum(1 << i for i in plain_greedy(case.table, limits.feasible, case.n))] - tolerance
    assert (best.guarantee or 0) * optimum - tolerance <= best.value <= best.upper_bound
    assert optimum - tolerance <= best.upper_bound < math.inf
    return best


@pytest.mark.parametrize("name", ALL_OBJECTIVES)
def test_every_objective(name, device, dtype):
    case = ALL_OBJECTIVES[name]
    check(case, cardinality(case.n, case.n), device, dtype)
    check(case, knapsack(list(range(case.n)), 9), device, dtype)


@pytest.mark.parametrize("objective", ["modular", "facility", "cut-directed"])
@pytest.mark.parametrize("name", [name for name, limits in CONSTRAINTS.items() if limits.n == N])
def test_every_constraint(name, objective, device):
    check(OBJECTIVES[objective], CONSTRAINTS[name], device)


@pytest.mark.parametrize("is_compiled", [True, False])
@pytest.mark.parametrize("seed", range(5))
def test_laziness_changes_no_pick_and_ties_go_to_the_lowest_index(seed, is_compiled):
    rng = np.random.default_rng(seed)
    offers, groups = rng.integers(0, 4, (300, 60)) * (rng.random((300, 60)) < 0.05), rng.integers(0, 5, 300)
    order, served = [], np.zeros(60)
    while (
        gains := np.maximum(offers - served, 0).sum(1) * (np.bincount(groups[order], minlength=5) < 3)[groups]
    ).any():
        order.append(int(gains.argmax()))
        served = np.maximum(served, offers[order[-1]])
    f = ts.FacilityLocation(offers)
    assert ts.greedy(f if is_compiled else ts.Oracle(f, 300), ts.PartitionMatroid(groups, 3)).indices.tolist() == order


def test_the_better_of_gain_and_gain_per_cost():
    assert ts.greedy(ts.Modular([0.02, 1]), ts.Knapsack([0.01, 1], 1)).indices.tolist() == [1]
    assert ts.greedy(ts.Modular([3, 2, 2]), ts.Knapsack([2, 1, 1], 2)).indices.tolist() == [1, 2]


@pytest.mark.parametrize(
    ("name", "ratios"),
    [
        ("cardinality", [1 - 1 / math.e, 1, 1 / 4]),
        ("graphic", [1 / 2, 1, 1 / 4]),
        ("laminar", [1 / 2, 1, 1 / 4]),
        ("matching", [1 / 3, 1 / 2, 2 / 9]),
        ("two-matroids", [1 / 3, 1 / 2, 2 / 9]),
        ("knapsack", [1 / 2, 1 / 2, None]),
        ("quotas-and-budget", [None, None, None]),
    ],
)
def test_known_guarantees(name, ratios):
    c = CONSTRAINTS[name].build()
    assert [ts.greedy(OBJECTIVES[own].build(), c).guarantee for own in ("facility", "modular", "cut")] == ratios


def test_the_status_says_why_it_stopped():
    f = OBJECTIVES["cut"].build()
    assert ts.greedy(f, ts.Cardinality(N, 3)).status == "completed"
    assert ts.greedy(f, ts.Cardinality(N, 7)).status == "no_gain"
    assert ts.greedy(ts.Modular([1, 2]), ts.Cardinality(2, 1)).status == "optimal"


@pytest.mark.parametrize("method", ["stochastic", "random", "simultaneous"])
@pytest.mark.parametrize("name", [name for name, limits in CONSTRAINTS.items() if limits.n == N])
def test_the_other_methods_respect_every_constraint_and_leave_nothing_to_gain(name, method, device):
    case, limits = OBJECTIVES["sum"], CONSTRAINTS[name]
    best = ts.greedy(case.build().to(device), limits.build(), method=method, epsilon=0.6, seed=1)
    number = numbers_of(best.mask)
    larger = number | 1 << np.arange(N)
    assert limits.feasible[number]
    assert best.value == pytest.approx(case.table[number]) == pytest.approx(float(best.gains.sum()))
    assert len(best.indices) == 1 or (case.table[larger] <= case.table[number])[limits.feasible[larger]].all()


def test_random_greedy_picks_evenly_among_the_best():
    """Hoeffding's inequality on 600 runs: 1e-6 false alarms."""
    f, c = ts.Modular([5, 1, 4, 3, 2, 0]), ts.Cardinality(6, 3)
    firsts = np.bincount(
        [int(ts.greedy(f, c, method="random", seed=seed).indices[0]) for seed in range(600)], minlength=6
    )
    assert firsts[[1, 4, 5]].sum() == 0
    assert np.abs(firsts[[0, 2, 3]] / 600 - 1 / 3).max() < hoeffding(600, 3)


def test_the_guarantees_of_the_drawing_methods():
    monotone, cut, c = OBJECTIVES["facility"].build(), OBJECTIVES["cut"].build(), ts.Cardinality(N, 3)
    assert ts.greedy(monotone, c, method="stochastic", epsilon=0.1).guarantee == pytest.approx(0.9 - 1 / math.e)
    assert ts.greedy(cut, c, method="stochastic").guarantee is None
    assert ts.greedy(cut, c, method="random").guarantee == 1 / math.e
    assert ts.greedy(cut, CONSTRAINTS["knapsack"].build(), method="random").guarantee is None


def test_few_picks_are_bounded_by_the_best_singles(device):
    weights = 1 + torch.arange(50, dtype=torch.float64) / 1000
    found = ts.greedy(ts.FacilityLocation(weights.diag()).to(device), ts.Cardinality(50, 5))
    assert found.upper_bound == pytest.approx(float(weights[-5:].sum()))
