"""The schemes' own formulas, against the paper's and against exact calculation."""

import math

import numpy as np
import pytest
import torch
from scipy.optimize import minimize
from scipy.stats import beta
from truth import FALSE_ALARM, all_sets, assert_close, chances, hoeffding, host, numbers_of

import torchsubmod as ts
from torchsubmod._core.numerics import binomial_interval

SCALES = np.linspace(0.01, 1, 100).tolist()


def uniform_rates(x, k):
    """Pr[i is kept | sample] for every sample and element, as Feige–Vondrák and Kashaev–Santiago state it."""
    sets = all_sets(len(x))
    size, mass = np.maximum(sets.sum(1, keepdims=True), 2), (sets @ x)[:, None]
    if k == 1:
        crowded = ((mass - x) / (size - 1) + (x.sum() - mass) / size) / x.sum()
    else:
        crowded = (k - x) / size + (mass - x) / (size * (size - 1))
    return sets * np.where(sets.sum(1, keepdims=True) <= k, 1, crowded)


def exact_balance(x, k):
    return chances(x) @ uniform_rates(x, k) / x


@pytest.mark.parametrize("k", [1, 2, 3])
def test_the_uniform_scheme_has_the_published_distribution(k, device):
    """Hoeffding: 1e-6 false alarms."""
    x, repeats = k * np.array([0.33, 0.3, 0.1, 0.05, 0.02]), 30_000
    scheme = ts.Cardinality(5, k).scheme(torch.tensor(x, device=device))
    rates = host(scheme(np.broadcast_to(all_sets(5), (repeats, 32, 5)))).mean(0)
    assert_close(rates, uniform_rates(x, k), hoeffding(repeats, rates.size))


@pytest.mark.parametrize("k", [1, 2, 4])
def test_the_uniform_scheme_is_exactly_monotone(k):
    rng, sets = np.random.default_rng(k), all_sets(7)
    for _ in range(20):
        rates = uniform_rates(np.minimum(k * rng.dirichlet(np.ones(7)), 1), k)
        for added in range(7):
            assert ((rates[np.arange(128) | 1 << added] - rates)[sets] <= 1e-12).all()


@pytest.mark.parametrize("b", [0.3, 1.0])
@pytest.mark.parametrize("n", [2, 5, 12])
def test_rank_one_is_tight(n, b, device):
    """Theorem 4.12: at x = b/n no scheme does better than ours proves. Exact intervals: 1e-6 false alarms."""
    scheme = ts.Cardinality(n, 1).scheme(torch.full((n,), b / n, dtype=torch.float64, device=device), b)
    best_possible = (1 - (1 - b / n) ** n) / b
    assert scheme.c == pytest.approx(best_possible, abs=1e-12)
    # By symmetry, an element's balance is the expected size of the kept set over b.
    assert chances(scheme.x) @ host(scheme(all_sets(n))).sum(1) / b == pytest.approx(best_possible, abs=1e-12)
    measured = ts.measure_balance(scheme, 400_000, confidence=1 - FALSE_ALARM)
    assert ((measured.lower <= best_possible) & (best_possible <= measured.upper)).all()
    assert (measured.upper - measured.lower).max() < 0.05


@pytest.mark.parametrize(("n", "k"), [(3, 2), (8, 3), (12, 2), (12, 11)])
def test_uniform_matroids_are_tight_at_one(n, k):
    x = np.full(n, k / n)
    assert_close(exact_balance(x, k), np.full(n, ts.Cardinality(n, k).scheme(x).c))


@pytest.mark.parametrize("b", [0.1, 0.4, 0.7, 0.9, 1.0])
@pytest.mark.parametrize("k", [1, 2, 3, 5])
def test_no_point_of_the_scaled_polytope_falls_below_the_proven_balance(k, b):
    n, rng = 9, np.random.default_rng(k)
    proven = float(ts.Cardinality(n, k).balance(b)[0])
    inside = {"bounds": [(1e-6, b)] * n, "constraints": {"type": "ineq", "fun": lambda x: b * k - x.sum()}}
    for _ in range(2):
        start = np.clip(b * k * rng.dirichlet(np.ones(n)), 1e-6, b)
        assert minimize(lambda x: exact_balance(x, k)[0], start, **inside).fun >= proven - 1e-6


@pytest.mark.parametrize("k", [1, 2, 3, 10, 1000])
def test_uniform_matroids_beat_the_bound_for_any_matroid(k):
    c = ts.Cardinality(20_000, k)
    assert all(-math.expm1(-b) / b <= c.balance(b)[0] <= 1 for b in SCALES)


@pytest.mark.parametrize("largest", [1, 0.6, 0.5, 0.3, 0.1, 0.01, 0.001])
def test_knapsack_meets_all_three_bounds_of_the_lemma(largest):
    c = ts.Knapsack(np.full(2000, largest), 1)
    for b in SCALES:
        lemma = [1 - 2 * b, 0]
        if largest < 0.5 and b < 1 / (2 * math.e):
            lemma.append(1 - (2 * math.e * b) ** ((1 - largest) / largest))
        if 2 * largest < 1 - b < 0.5:
            lemma.append(1 - math.exp(-((1 - b) ** 2) * b / (12 * largest)))
        assert c.balance(b)[0] >= max(lemma) - 1e-9
    assert c.scheme(np.zeros(2000) + 1e-4).c == 0


@pytest.mark.parametrize("width", [1, 2, 4, 10])
def test_packing_meets_both_lemmas(width):
    A = np.random.default_rng(0).uniform(0.5, 1, (3, 50)) / width
    c = ts.Packing(A, np.ones(3))
    for b in SCALES:
        wide = 1 - 3 * (2 * math.e * b) ** (width - 1) if width > 1 else 0
        assert c.balance(b).min() >= max(1 - 2 * 3 * b, wide) - 1e-9


@pytest.mark.parametrize("seed", range(30))
def test_budget_schemes_exactly_on_random_instances(seed):
    """They are deterministic, so enumeration gives their balance and monotonicity with no error."""
    rng, n = np.random.default_rng(seed), 12
    A = rng.random((3, n)) ** rng.choice([0.1, 1, 3]) * (rng.random((3, n)) < 0.8) * rng.choice([0.15, 0.4, 1.1])
    for c in (ts.Knapsack(A[0], 1), ts.Packing(A, np.ones(3))):
        for b in (0.05, 0.2, 0.45, 0.7):
            x = b * host(c.polytope.maximize_linear(rng.random((8, n)) ** 4)).mean(0)
            scheme, sets = c.scheme(x, b), all_sets(n)
            kept = host(scheme(sets))
            assert c.is_feasible(kept).all()
            assert (chances(x) @ kept >= x * host(scheme.balance) - 1e-12).all()
            assert not any((kept[np.arange(2**n) | 1 << added] & sets & ~kept).any() for added in range(n))


def test_the_knapsack_scheme_stops_at_the_first_overflow():
    """Skipping item 1 would keep item 3 in the larger sample, and lose it in the smaller."""
    scheme = ts.Knapsack([0.6, 0.5, 0.45, 0.3], 1).scheme([0.1] * 4)
    assert scheme([[0, 1, 1, 1], [1, 1, 1, 1]]).int().tolist() == [[0, 1, 1, 0], [1, 0, 0, 0]]


def test_the_packing_scheme_follows_the_paper():
    scheme = ts.Packing([[0.6, 0.6, 0.3, 0.4, 0.4, 0]], [1]).scheme([0.1] * 6)
    sampled = [[1, 0, 1, 0, 0, 1], [1, 1, 0, 0, 0, 1], [0, 0, 1, 1, 0, 0], [0, 0, 1, 1, 1, 1]]
    kept = [[1, 0, 0, 0, 0, 1], [0, 0, 0, 0, 0, 1], [0, 0, 1, 1, 0, 0], [0, 0, 0, 0, 0, 1]]
    assert scheme(sampled).int().tolist() == kept


def test_a_trace_of_an_item_that_never_fits_evicts_nothing():
    assert ts.Knapsack([5, 1, 1], 1).scheme([1e-9, 0.5, 0.5])([1, 1, 0]).tolist() == [False, True, False]


def test_balance_multiplies_only_over_an_elements_own_constraints():
    c = ts.Knapsack([1, 1, 0, 0], 1) & ts.Knapsack([0, 1, 1, 0], 1)
    assert_close(c.scheme([0.05] * 4, b=0.1).balance, [0.8, 0.64, 0.8, 1])


def test_composed_parts_draw_independently(device):
    """Two copies of one constraint agree on the winner half the time. Hoeffding: 1e-6 false alarms."""
    scheme = (ts.Cardinality(2, 1) & ts.Cardinality(2, 1)).scheme(torch.full((2,), 0.5, device=device))
    outcomes = np.bincount(numbers_of(scheme(np.ones((20_000, 2), bool)))) / 20_000
    assert_close(outcomes, [0.5, 0.25, 0.25], hoeffding(20_000, 3))


def test_thinning_hands_the_scaled_point_to_the_scheme(device):
    """Exact intervals: 1e-6 false alarms."""
    x, b = np.array([0.7, 0.2, 0.1]), 0.5
    scheme = ts.Cardinality(3, 1).thinned_scheme(torch.tensor(x, device=device), b)
    assert (scheme.b, scheme.c) == (1, pytest.approx(1 - (1 - b / 3) ** 3))
    measured = ts.measure_balance(scheme, 200_000, confidence=1 - FALSE_ALARM)
    assert ((measured.lower <= 1 - np.prod(1 - b * x)) & (1 - np.prod(1 - b * x) <= measured.upper)).all()


@pytest.mark.parametrize(("parts", "scale", "ratio"), [(1, 1, 0.6321), (2, 1, 0.3996), (3, 0.763, 0.2612)])
def test_the_best_scale_for_several_matroids(parts, scale, ratio):
    c = parallel = ts.GraphicMatroid([(0, 1)] * 3)
    for _ in range(parts - 1):
        c &= parallel
    b = c.best_scale()
    assert b == pytest.approx(scale, abs=2e-3)
    assert b * float(c.balance(b).min()) == pytest.approx(ratio, abs=1e-4)


@pytest.mark.parametrize("rows", [1, 500])
def test_the_best_scale_for_budgets(rows):
    """b (1 − 2b)^k peaks at 1 / (2k + 2)."""
    assert ts.Packing(np.ones((rows, 2)), np.ones(rows)).best_scale() == pytest.approx(1 / (2 * rows + 2), rel=0.01)


def test_rare_elements_are_forced_into_samples(device):
    """Exact intervals: 1e-6 false alarms."""
    scheme = ts.Knapsack([1, 0.9, 1], 1).scheme(torch.tensor([0.5, 1e-12, 0], device=device))
    measured = ts.measure_balance(scheme, confidence=1 - FALSE_ALARM)
    assert measured.trials[1] == 100
    assert 0 < measured.lower[1] < 0.5 < measured.upper[1] < 1
    assert measured.estimate[2].isnan()
    assert (measured.lower[2], measured.upper[2], measured.trials[2]) == (0, 1, 0)


def test_a_measurement_depends_on_its_own_seed_alone():
    scheme = ts.Cardinality(6, 2).scheme([1 / 3] * 6)
    first, again, other = (ts.measure_balance(scheme, 1000, seed).estimate for seed in (0, 0, 1))
    assert torch.equal(first, again)
    assert not torch.equal(first, other)


@pytest.mark.parametrize("risk", [0.3, 0.01, 1e-9])
@pytest.mark.parametrize("trials", [1, 7, 300, 100_000])
def test_intervals_lie_between_clopper_pearson_and_one_count_more(trials, risk):
    k = np.arange(trials + 1)
    lower, upper = map(host, binomial_interval(torch.tensor(k), torch.full((trials + 1,), trials), risk))
    exact = np.r_[beta.isf(risk / 2, k[:-1] + 1, trials - k[:-1]), 1]
    assert (upper >= exact - 1e-12).all()
    assert (upper[:-1] <= exact[1:] + 1e-9).all()
    assert_close(lower, 1 - upper[::-1])
