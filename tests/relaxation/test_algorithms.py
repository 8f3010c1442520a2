"""Each algorithm's point and ratio, against enumeration."""

import math

import cvxpy as cp
import numpy as np
import pytest
import torch
from registry import CONSTRAINTS, OBJECTIVES, N, cardinality, cut, knapsack, partition
from truth import all_sets, assert_close, chances, gains_of, host, lp_optimum, tabulate

import torchsubmod as ts

#: Each algorithm's ratio at scale b, for monotone and for other non-negative functions.
RATIOS = {
    "continuous_greedy": lambda b: (1 - math.exp(-b), None),
    "measured": lambda b: (1 - math.exp(-b), b * math.exp(-b)),
    "aided": lambda b: (0.385 * b, 0.385 * b),
    "general": lambda b: (b / 8, b / 8),
    "local": lambda b: (b / 2, None),
    "repeated": lambda b: (b / 4, b / 4),
    "restricted": lambda b: (0.309017 * b, 0.309017 * b),
}


def check_ratio(f, table, limits, algorithm, b, steps=None):
    region = limits.build().polytope
    result = ts.relax(ts.MultilinearExtension(f), region, algorithm=algorithm, b=b, steps=steps)
    x, ratio = host(result.x), RATIOS[algorithm](b)[0 if f.monotone else 1]
    assert (result.x.device, result.x.dtype) == (f.device, f.dtype)
    assert ((x >= 0) & (x <= b * limits.upper + 1e-7)).all()
    assert (limits.A @ x <= b * limits.b + 1e-5).all()
    assert result.value == pytest.approx(chances(x) @ table, abs=1e-4)
    assert result.status == ("stopping_time" if algorithm in ("continuous_greedy", "measured") else "converged")
    assert result.guarantee == (ratio and pytest.approx(ratio, rel=1e-5))
    assert result.value >= (ratio or 0) * table[limits.feasible].max() - 1e-6
    return result


@pytest.mark.parametrize("algorithm", RATIOS)
@pytest.mark.parametrize("objective", ["facility", "coverage-chance", "cut-directed", "sum"])
@pytest.mark.parametrize(
    ("constraint", "b"), [("partition", 1), ("knapsack", 0.4), ("three-parts", 0.8), ("graphic", 1)]
)
@pytest.mark.on_sim(one_for_each="algorithm constraint")
def test_ratios(algorithm, objective, constraint, b, device):
    case = OBJECTIVES[objective]
    steps = 25 if algorithm in ("continuous_greedy", "measured") else None
    check_ratio(case.build().to(device, torch.float32), case.table, CONSTRAINTS[constraint], algorithm, b, steps)


@pytest.mark.parametrize("algorithm", RATIOS)
@pytest.mark.parametrize("seed", range(12))
def test_ratios_on_random_lopsided_cuts(algorithm, seed):
    rng, n = np.random.default_rng(seed), 7
    arcs = rng.random((n, n)) ** 6 * (rng.random((n, n)) < 0.4)
    limits = [cardinality(n, n), partition("aabbbcc", dict.fromkeys("abc", 1)), knapsack(rng.integers(1, 9, n), 9)]
    tradeoff = 1.0 if seed % 4 else 0.02
    f, table = ts.GraphCut(arcs, tradeoff), tabulate(cut(arcs, tradeoff), n)
    check_ratio(f, table, limits[seed % 3], algorithm, float(rng.choice([0.3, 1.0])))


@pytest.mark.parametrize("b", [0.4, 1.0])
def test_the_greedy_ratio_is_tight(b):
    """Identical elements of which one suffices, where the steps follow the differential equation."""
    F, region = ts.MultilinearExtension(ts.Coverage(np.ones((200, 1)))), ts.Cardinality(200, 1).polytope
    result = ts.relax(F, region, algorithm="measured", b=b)
    assert result.guarantee <= result.value <= result.guarantee + 0.005


def test_the_second_search_escapes_a_poor_stationary_point(device):
    """The first search ends at {0, 1}, worth 7. The best pair is the other one, worth 12."""
    f = ts.GraphCut([[0, 0, 7, 0], [7, 0, 0, 0], [0, 5, 0, 1], [0, 7, 0, 0]]).to(device)
    F, region = ts.MultilinearExtension(f), ts.Cardinality(4, 2).polytope
    assert ts.relax(F, region, algorithm="local").x.tolist() == [1, 1, 0, 0]
    assert ts.relax(F, region, algorithm="repeated").x.tolist() == [0, 0, 1, 1]


@pytest.mark.parametrize("algorithm", ["local", "continuous_greedy", "measured"])
def test_the_gap_is_taken_at_the_returned_point(algorithm, device):
    case, limits = OBJECTIVES["sum"], CONSTRAINTS["quotas-and-budget"]
    F = ts.MultilinearExtension(case.build().to(device))
    result = ts.relax(F, limits.build().polytope, algorithm=algorithm, steps=1, tolerance=0)
    gradient = chances(result.x) @ gains_of(case.table)
    assert_close(result.gap, lp_optimum(gradient, limits.A, limits.b, limits.upper) - gradient @ host(result.x))
    assert result.history == pytest.approx((0, result.value))


def test_local_search_only_climbs_and_says_when_it_ran_out():
    F = ts.MultilinearExtension(OBJECTIVES["cut"].build())
    region = CONSTRAINTS["cardinality"].build().polytope
    full, cut_short = (ts.relax(F, region, algorithm="restricted", steps=steps) for steps in (None, 1))
    assert (np.diff(full.history) >= -1e-12).all()
    assert full.gap <= 1e-3 * full.value
    assert (cut_short.status, cut_short.guarantee) == ("step_limit", None)


@pytest.mark.parametrize("algorithm", RATIOS)
def test_sampled_gradients(algorithm, device):
    """The ratios hold here with a margin of many standard errors, so false alarms are far below 1e-6."""
    case, limits = OBJECTIVES["facility"], CONSTRAINTS["partition"]
    F = ts.MultilinearExtension(case.build().to(device), samples=200)
    result = ts.relax(F, limits.build().polytope, algorithm=algorithm, steps=30)
    assert result.status in ("converged", "sampling_noise", "stopping_time")
    assert chances(result.x) @ case.table >= result.guarantee * case.table[limits.feasible].max()


def test_sampling_noise_ends_a_search_that_cannot_converge():
    F = ts.MultilinearExtension(ts.GraphCut(np.ones((30, 30))), samples=50)
    assert ts.relax(F, ts.Cardinality(30, 30).polytope, algorithm="local", tolerance=0).status == "sampling_noise"


def test_the_default_has_the_best_ratio():
    region = CONSTRAINTS["cardinality"].build().polytope
    found = {
        name: ts.relax(ts.MultilinearExtension(OBJECTIVES[name].build()), region).guarantee
        for name in ("modular", "facility", "cut", "cut-negative")
    }
    assert found == pytest.approx({"modular": 1, "facility": 1 - 1 / math.e, "cut": 0.385, "cut-negative": None})
    assert ts.relax(ts.MultilinearExtension(OBJECTIVES["cut"].build()), region, b=0.9).algorithm == "measured"


@pytest.mark.parametrize(
    ("objective", "algorithm", "guarantee"),
    [("facility", None, 0.632), ("facility", "local", 0.5), ("cut", None, 1 / 32)],
)
def test_a_region_that_is_not_down_closed(objective, algorithm, guarantee, device):
    bases = ts.CvxpyPolytope(N, lambda x: [cp.sum(x) == 6])
    result = ts.relax(ts.MultilinearExtension(OBJECTIVES[objective].build().to(device)), bases, algorithm=algorithm)
    assert float(result.x.sum()) == pytest.approx(6)
    assert result.guarantee == (guarantee and pytest.approx(guarantee, abs=1e-3))


@pytest.mark.parametrize("region", [lambda x: [cp.sum(x) == 1], lambda x: [x[0] == x[1] / 2]])
def test_measured_greedy_never_returns_a_point_outside(region):
    with pytest.raises(ts.InputError, match="down-closed"):
        ts.relax(ts.MultilinearExtension(ts.Modular([1, 1])), ts.CvxpyPolytope(2, region), algorithm="measured")


@pytest.mark.parametrize("seed", range(8))
def test_the_general_ratio_on_bases(seed):
    """Theorem A.2, on sets of exactly k of 7 elements, where t = k / 7."""
    rng = np.random.default_rng(seed)
    arcs, k = rng.random((7, 7)) ** 5, int(rng.integers(1, 7))
    bases = ts.CvxpyPolytope(7, lambda x: [cp.sum(x) == k])
    result = ts.relax(ts.MultilinearExtension(ts.GraphCut(arcs)), bases)
    assert (result.algorithm, result.guarantee) == ("general", pytest.approx((1 - k / 7) / 8, abs=1e-5))
    assert result.x.max() <= (1 + k / 7) / 2 + 1e-4
    assert result.value >= result.guarantee * tabulate(cut(arcs), 7)[all_sets(7).sum(1) == k].max()


def test_a_region_with_a_forced_element_has_no_general_ratio():
    forced = ts.CvxpyPolytope(N, lambda x: [x[0] == 1])
    assert ts.relax(ts.MultilinearExtension(OBJECTIVES["cut"].build()), forced).guarantee is None


def test_aided_greedy_keeps_away_from_the_stationary_point_at_first():
    """The one element is in the stationary point, so it grows only in the last 62 of 100 steps."""
    result = ts.relax(ts.MultilinearExtension(ts.Coverage([[1]])), ts.Cardinality(1, 1).polytope, algorithm="aided")
    assert result.history[-1] == pytest.approx(1 - 0.99**62)
    assert result.value == 1


def test_continuous_greedy_strides_only_by_default_and_loses_little():
    points = np.random.default_rng(0).random((60, 2))
    F, region = ts.MultilinearExtension(ts.FacilityLocation.from_features(points)), ts.Cardinality(60, 8).polytope
    quick, plain = ts.relax(F, region), ts.relax(F, region, steps=100)
    assert len(quick.history) < 70 < len(plain.history) == 101
    assert float(quick.x.sum()) == pytest.approx(8)
    assert (quick.guarantee, quick.value) == (plain.guarantee, pytest.approx(plain.value, rel=1e-3))
