"""The concave closure, the correlation gap, strict and general optimal schemes, and counter-examples."""

import math

import numpy as np
import pytest
import torch
from registry import CONSTRAINTS, MATROIDS, OBJECTIVES, N, tight_point
from scipy.optimize import linprog
from truth import FALSE_ALARM, all_sets, chances, numbers_of

import torchsubmod as ts


def closure_by_duality(table, x):
    """The lowest value at x of a linear function that lies above f."""
    sets = all_sets(len(x))
    return linprog(np.r_[x, 1], -np.c_[sets, np.ones(len(sets))], -table, bounds=(None, None)).fun


@pytest.mark.parametrize("name", ["facility", "coverage-chance", "cut-directed", "oracle", "one-element", "empty"])
def test_small_functions_exactly(name, device):
    case = OBJECTIVES[name]
    x, f = np.clip(np.linspace(-0.1, 1.1, case.n) ** 2, 0, 1), case.build().to(device)
    closure, gap, truth = ts.concave_closure(f, x), ts.correlation_gap(f, x), closure_by_duality(case.table, x)
    assert closure.exact
    assert gap.exact
    assert closure.lower == closure.estimate == closure.upper == pytest.approx(truth)
    assert gap.lower == gap.estimate == gap.upper == pytest.approx(chances(x) @ case.table / truth if truth else 1)


@pytest.mark.parametrize("name", ["facility", "coverage-chance", "cut-directed", "oracle"])
def test_the_interval_for_large_functions_holds_the_truth(name, device, monkeypatch):
    """Only the oracle's F is sampled, and its interval is wide for other reasons: false alarms are below 1e-6."""
    monkeypatch.setattr("torchsubmod.relaxation.correlation.EXACT_UP_TO", 0)
    case, x = OBJECTIVES[name], np.r_[0, 1, np.linspace(0.1, 0.6, N - 2)]
    f, truth = case.build().to(device), closure_by_duality(case.table, x)
    closure, gap = ts.concave_closure(f, x), ts.correlation_gap(f, x)
    assert not closure.exact
    assert 0.99 * truth <= closure.lower <= truth + 1e-9 <= closure.upper + 2e-9
    assert gap.lower <= chances(x) @ case.table / truth <= gap.upper + 1e-3


def test_one_of_many():
    """The function min(|S|, 1) and the rank-one matroid both have the gap 1 − (1 − 1/n)^n."""
    n = 60
    x, truth = np.full(n, 1 / n), 1 - (1 - 1 / n) ** n
    of_function = ts.correlation_gap(ts.Coverage(np.ones((n, 1))), x)
    assert (of_function.lower, of_function.upper) == pytest.approx((truth, truth))
    of_constraint = ts.correlation_gap(ts.Cardinality(n, 1), x)
    assert of_constraint.lower - 1e-9 <= truth <= of_constraint.upper < truth + 0.05


@pytest.mark.parametrize("name", MATROIDS)
def test_lp1_equals_the_correlation_gap(name, device):
    """Theorem 4.6, by two LPs that share no code: one over greedy orders, one over all sets."""
    c = CONSTRAINTS[name].build()
    x = torch.tensor(tight_point(c, np.random.default_rng(0)), device=device)
    scheme, gap = ts.optimal_scheme(x, c.max_weight), ts.correlation_gap(c, x)
    assert gap.exact
    assert (scheme.lp_value, scheme.c) == pytest.approx((gap.estimate, gap.estimate), abs=1e-6)
    assert c.scheme(x).c <= gap.estimate + 1e-6


@pytest.mark.parametrize("name", ["knapsack", "hypermatching", "graphic", "tree-unit"])
def test_the_interval_for_large_constraints_holds_the_truth(name, device, monkeypatch):
    """The intervals are stated at 99.9%, and are far from tight here: false alarms are below 1e-6."""
    c = CONSTRAINTS[name].build()
    x = torch.tensor(tight_point(c, np.random.default_rng(0)), device=device)
    truth = ts.correlation_gap(c, x).estimate
    monkeypatch.setattr("torchsubmod.relaxation.correlation.EXACT_UP_TO", 0)
    gap = ts.correlation_gap(c, x, samples=2000)
    assert gap.lower <= truth <= gap.upper
    assert gap.lower <= gap.estimate <= gap.upper


def test_any_max_weight_routine_gives_a_scheme():
    """Theorem 4.3 with an exact routine for matchings, which is not monotone, reaches the correlation gap."""
    limits, sets = CONSTRAINTS["hypermatching"], torch.tensor(all_sets(N))
    feasible = sets[limits.feasible]

    def heaviest(sampled, weights):
        inside = ~(feasible & ~sampled[:, None]).any(2)
        return feasible[torch.where(inside, feasible.double() @ weights, -1).argmax(1)]

    x = tight_point(limits.build(), np.random.default_rng(0))
    scheme = ts.optimal_scheme(x, heaviest, monotone=False)
    assert (scheme.c, scheme.monotone) == (pytest.approx(ts.correlation_gap(limits.build(), x).estimate), False)
    assert limits.feasible[numbers_of(scheme(sets))].all()


def test_a_routine_on_a_large_support(device):
    """Exact intervals: 1e-6 false alarms."""
    c, x = ts.Cardinality(14, 2), torch.full((14,), 1 / 7, dtype=torch.float64, device=device)

    def two_heaviest(sampled, weights):
        return torch.zeros_like(sampled).scatter(1, torch.where(sampled, weights, -1).topk(2).indices, True)

    scheme = ts.optimal_scheme(x, two_heaviest)
    assert c.scheme(x).c - 0.04 <= scheme.c <= c.scheme(x).c
    assert (ts.measure_balance(scheme, confidence=1 - FALSE_ALARM).upper >= scheme.balance).all()


@pytest.mark.parametrize(
    ("name", "b"), [("knapsack", 0.3), ("knapsack", 1.0), ("graphic", 1.0), ("quotas-and-budget", 0.3)]
)
def test_a_strict_scheme_needs_no_pruning(name, b, device):
    """Theorem 4.1. Exact intervals and 6 standard errors: 1e-6 false alarms."""
    limits, case = CONSTRAINTS[name], OBJECTIVES["cut-directed"]
    c = limits.build()
    x = b * c.polytope.maximize_linear(torch.eye(N, dtype=torch.float64, device=device) + 0.01).mean(0)
    inner = c.scheme(x, b)
    scheme = ts.strict_scheme(inner)
    assert scheme.c == inner.c or inner.c == 0 < scheme.c
    measured = ts.measure_balance(scheme, 100_000, seed=1, confidence=1 - FALSE_ALARM)
    assert (measured.upper >= scheme.c).all()
    assert (measured.lower <= scheme.c + 0.03).all()
    kept = numbers_of(scheme(scheme.sample(50_000)))
    assert limits.feasible[kept].all()
    assert case.table[kept].mean() + 6 * case.table[kept].std() / 50_000**0.5 >= scheme.c * chances(x) @ case.table


@pytest.mark.parametrize("name", OBJECTIVES)
def test_true_claims_stand(name, device, dtype):
    assert ts.find_counterexample(OBJECTIVES[name].build().to(device, dtype)) is None


def test_rounding_error_is_no_counterexample():
    weights = torch.rand(200, generator=torch.Generator().manual_seed(0))
    assert ts.find_counterexample(ts.Oracle(lambda masks: masks.float() @ weights, 200, monotone=True)) is None


@pytest.mark.parametrize("n", [6, 40])
def test_a_synergy_is_found_and_shrunk(n, device):
    f = ts.Oracle(lambda masks: masks.sum(-1) + 0.5 * masks[:, [1, 3, 4]].all(-1), n).to(device)
    found = ts.find_counterexample(f)
    assert (found.claim, found.gain, found.later_gain) == ("submodular", 1, 1.5)
    assert sorted([*found.base, found.element, found.other]) == [1, 3, 4]
    assert "not submodular" in str(found)


@pytest.mark.parametrize("n", [6, 40])
def test_a_false_claim_of_monotonicity(n):
    def hump(masks):
        return masks.sum(-1) * (~masks).sum(-1)

    assert ts.find_counterexample(ts.Oracle(hump, n)) is None
    found = ts.find_counterexample(ts.Oracle(hump, n, monotone=True))
    assert (found.claim, len(found.base), found.gain) == ("monotone", n // 2, -1)
    assert str(found).endswith("gains -1.")


def test_the_gap_of_a_weighted_rank_is_at_least_the_theorems():
    c = CONSTRAINTS["linear"].build()
    x, weights = tight_point(c, np.random.default_rng(0)), np.arange(1.0, N + 1)
    assert ts.concave_closure(c.weighted_rank(weights), x).estimate == pytest.approx(weights @ x)
    gap = ts.correlation_gap(c.weighted_rank(weights), x).estimate
    assert gap >= ts.correlation_gap(c, x).estimate - 1e-9 >= 1 - 1 / math.e
