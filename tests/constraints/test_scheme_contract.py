"""Every constraint's scheme, run many times on every possible sample.

The checks use Hoeffding's inequality, with 1e-6 false alarms in each test.
"""

import functools
from dataclasses import dataclass

import numpy as np
import pytest
import torch
from registry import CONSTRAINTS, OBJECTIVES, N, tight_point
from truth import FALSE_ALARM, all_sets, chances, gains_of, hoeffding, host, numbers_of

import torchsubmod as ts

REPEATS = 1500


@dataclass
class Outcomes:
    scheme: ts.Scheme
    #: The share of the repeats in which each sample became each set.
    shares: np.ndarray

    @property
    def x(self):
        return host(self.scheme.x)

    @property
    def rates(self):
        """How often each sample kept each element."""
        return self.shares @ all_sets(len(self.x))

    def slack(self, weights):
        """How far a mean over the repeats of values in [0, 1], weighted over the samples, may stray."""
        return hoeffding(REPEATS, 100) * np.sqrt((weights**2).sum(0))


@functools.cache
def run_on_every_sample(name, b, device):
    c, rng = CONSTRAINTS[name].build(), np.random.default_rng(0)
    x = torch.tensor(tight_point(c, rng, 1.0 if b == "thinned" else b), device=device)
    scheme = c.thinned_scheme(x) if b == "thinned" else c.scheme(x, b)
    kept = scheme(torch.tensor(all_sets(c.n), device=device).expand(REPEATS, -1, -1))
    assert (kept.device.type, kept.dtype) == (device, torch.bool)
    count = 2**c.n
    pairs = np.bincount((count * np.arange(count) + numbers_of(kept)).ravel(), minlength=count**2)
    return Outcomes(scheme, pairs.reshape(count, count) / REPEATS)


@pytest.mark.parametrize("b", [0.1, 0.45, 0.7, 1.0, "thinned"])
@pytest.mark.parametrize("name", CONSTRAINTS)
def test_the_definition_of_a_monotone_balanced_scheme(name, b, device):
    case = CONSTRAINTS[name]
    outcomes = run_on_every_sample(name, b, device)
    scheme, x, sets = outcomes.scheme, outcomes.x, all_sets(case.n)

    rates, support = outcomes.rates, np.flatnonzero(x)
    assert not outcomes.shares[:, ~case.feasible].any()
    assert not rates[~(sets & (x > 0))].any()

    given_sampled = (chances(x)[:, None] * sets)[:, support] / x[support]
    balance = (given_sampled * rates[:, support]).sum(0)
    assert (balance >= host(scheme.balance)[support] - outcomes.slack(given_sampled)).all()
    assert scheme.c == host(scheme.balance)[support].min(initial=1)

    assert scheme.monotone
    for added in range(case.n):
        smaller = np.flatnonzero(~sets[:, added])
        rise = (rates[smaller | 1 << added] - rates[smaller])[sets[smaller]]
        assert (rise <= 2 * hoeffding(REPEATS, rates.size)).all()


@functools.cache
def values_after_pruning(objective, device):
    f = OBJECTIVES[objective].build().to(device)
    return OBJECTIVES[objective].table[numbers_of(all_sets(N) if f.monotone else ts.prune(f, all_sets(N)))]


@pytest.mark.on_sim(one_for_each="name")
@pytest.mark.parametrize("b", [0.2, 1.0])
@pytest.mark.parametrize("name", [name for name, case in CONSTRAINTS.items() if case.n == N])
def test_rounding_keeps_c_of_the_value(name, b, device):
    """Theorem 1.3."""
    outcomes = run_on_every_sample(name, b, device)
    weights = chances(outcomes.x)
    for objective in ("coverage-chance", "facility", "cut-directed", "sum"):
        case = OBJECTIVES[objective]
        mean = weights @ outcomes.shares @ values_after_pruning(objective, device)
        # An empty sample has no randomness.
        assert mean >= outcomes.scheme.c * weights @ case.table - case.table.max() * outcomes.slack(weights[1:])


@pytest.mark.parametrize("name", CONSTRAINTS)
def test_measured_balance(name, device, chunk_budget):
    outcomes = run_on_every_sample(name, 1.0, device)
    x, support = outcomes.x, outcomes.x > 0
    given_sampled = (chances(x)[:, None] * all_sets(len(x)))[:, support] / x[support]
    truth, slack = (given_sampled * outcomes.rates[:, support]).sum(0), outcomes.slack(given_sampled)
    chunk_budget(20_000)
    measured = ts.measure_balance(outcomes.scheme, confidence=1 - FALSE_ALARM)
    assert measured.estimate.device.type == device
    lower, estimate, upper = (host(field)[support] for field in (measured.lower, measured.estimate, measured.upper))
    assert ((lower - slack <= truth) & (truth <= upper + slack)).all()
    assert ((lower <= estimate) & (estimate <= upper) & (lower < upper)).all()


@pytest.mark.parametrize("name", CONSTRAINTS)
def test_shapes_and_seeds(name, dtype):
    c = CONSTRAINTS[name].build()
    x = torch.tensor(tight_point(c, np.random.default_rng(1)), dtype=dtype)
    first, second = c.scheme(x, seed=3), c.scheme(x, seed=3)
    sampled = first.sample(50)
    assert torch.equal(sampled, second.sample(50))
    before = sampled.clone()
    assert torch.equal(first(sampled), second(sampled))
    assert torch.equal(sampled, before)
    assert first(sampled[0]).shape == (c.n,)
    assert first(first.sample(0)).shape == (0, c.n)
    assert c.is_feasible(first(sampled.T.contiguous().T)).all()
    assert not c.scheme(0 * x, b=0)(sampled).any()


@pytest.mark.parametrize("name", OBJECTIVES)
def test_pruning_follows_its_definition(name, device):
    case = OBJECTIVES[name]
    gains = gains_of(case.table)
    pruned = numbers_of(ts.prune(case.build().to(device), all_sets(case.n)))
    assert not (pruned & ~np.arange(len(pruned))).any()
    for i in range(case.n):
        gain, member = gains[pruned % (1 << i), i], all_sets(case.n)[:, i]
        kept = (pruned >> i) % 2 == 1
        assert (gain[kept] > -1e-12).all()
        assert (gain[member & ~kept] < 1e-12).all()
