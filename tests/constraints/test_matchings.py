"""The schemes for matchings. Statistical checks have 1e-6 false alarms in each test."""

import itertools
import math

import numpy as np
import pytest
import torch
from registry import tight_point
from scipy.stats import poisson
from truth import FALSE_ALARM, all_sets, chances, hoeffding, host

import torchsubmod as ts
from torchsubmod.constraints.schemes.matchings import DIGITS, PoissonShares, Race, round_matching, two_sides

LEFT, RIGHT = np.divmod(np.arange(400), 20)
RACE = (1 - math.exp(-2)) / 2


def best_monotone(b):
    counts = np.arange(30)
    return np.diff(poisson.cdf(counts, b) ** 2, prepend=0) @ (1 / (1 + counts))


BIPARTITE = {
    "edges": ts.Matching(zip(LEFT, RIGHT + 20, strict=True)),
    "partitions": ts.PartitionMatroid(LEFT, 1) & ts.PartitionMatroid(RIGHT, 1),
    "quotas": ts.Quotas(LEFT, at_most=1) & ts.Quotas(RIGHT, at_most=1) & ts.Knapsack(np.zeros(400), 1),
    "matchoid": ts.Matchoid(
        400, [(np.flatnonzero(side == k), ts.Cardinality(20, 1)) for side in (LEFT, RIGHT) for k in range(20)]
    ),
}


@pytest.mark.parametrize("name", BIPARTITE)
def test_every_form_of_a_bipartite_matching(name):
    c = BIPARTITE[name]
    assert best_monotone(1) == pytest.approx(0.4762, abs=1e-4)
    for b in 0.5, 1:
        assert host(c.balance(b)) == pytest.approx(best_monotone(b), abs=2e-5)
    assert best_monotone(1) < c.scheme(np.full(400, 0.05)).c < 0.482
    assert ts.relax_and_round(ts.Modular(LEFT * RIGHT), c, samples=1).guarantee > 0.476


@pytest.mark.parametrize(
    ("edges", "mass", "least", "most"),
    [
        (list(zip(LEFT, RIGHT + 20, strict=True)), 1 / 20, 0.4762, 0.482),
        (list(itertools.combinations(range(21), 2)), 1 / 20, RACE, 0.44),
        ([(u, v + 20, (u + v) % 20 + 40) for u, v in zip(LEFT, RIGHT, strict=True)], 1 / 20, 0.3167, 0.33),
    ],
)
def test_measured_near_the_worst_case(edges, mass, least, most, device):
    c = ts.Matching(edges)
    scheme = c.scheme(torch.full((c.n,), mass, dtype=torch.float64, device=device))
    assert least - 1e-4 <= float(c.balance(1).min()) <= scheme.c <= most
    sampled = scheme.sample(2000)
    kept = scheme(sampled)
    assert c.is_feasible(kept).all()
    assert (ts.measure_balance(scheme, 4000, confidence=1 - FALSE_ALARM).upper >= scheme.balance).all()
    # All edges are alike, and so their mean shows whether far less is claimed than is kept.
    assert int(kept.sum()) / int(sampled.sum()) < scheme.c + 0.1


def test_it_takes_what_proves_most_at_the_point():
    triangle = ts.Matching([(0, 1), (1, 2), (0, 2)])
    assert triangle.scheme([0.5] * 3).c == pytest.approx(0.75**2)
    assert triangle.scheme([1, 0, 0]).c == 1
    edges = list(itertools.combinations(range(40), 2))
    across = np.array([u < 20 <= v for u, v in edges])
    assert float(ts.Matching(edges).balance(1).min()) == pytest.approx(RACE)
    assert ts.Matching(edges).scheme(across / 20).c > 0.476


@pytest.mark.parametrize("seed", range(40))
def test_no_point_gets_less_than_the_constraint_promises(seed):
    rng = np.random.default_rng(seed)
    edges = [(int(u), int(v) + 4 * (seed % 2)) for u, v in rng.integers(0, 4, (int(rng.integers(3, 60)), 2))]
    c, b = ts.Matching(edges) & ts.Cardinality(len(edges), 1 + seed % 5), rng.choice([0.1, 0.6, 1])
    x = tight_point(c, rng, b) if seed % 3 else b * c.polytope.maximize_linear(rng.random((300, c.n))).mean(0).numpy()
    assert (c.scheme(x, b).balance >= c.balance(b) - 1e-9)[x > 0].all()


@pytest.mark.parametrize("rule", [Race, PoissonShares])
def test_each_rule_on_every_sample(rule, device):
    """A square with a double edge, a pendant edge and one that is alone. On small graphs a third rule proves more."""
    c, repeats = ts.Matching([(0, 1), (1, 2), (2, 3), (3, 0), (0, 1), (3, 4), (5, 6)]), 4000
    x, sets = np.array([0.3, 0.5, 0.5, 0.1, 0.2, 0.4, 0.9]), all_sets(7)
    stars = c.for_searching().to(torch.device(device)).matrix
    scheme = rule(torch.tensor(x, device=device), 1.0, stars, *[two_sides(stars)] * (rule is PoissonShares), 0)
    kept = scheme(torch.tensor(sets, device=device).expand(repeats, -1, -1))
    assert c.is_feasible(kept).all()
    rates, given_sampled = host(kept).mean(0), chances(x)[:, None] * sets / x
    assert not rates[~sets].any()
    slack = hoeffding(repeats, 100) * np.sqrt((given_sampled**2).sum(0))
    assert ((given_sampled * rates).sum(0) >= host(scheme.balance) - slack).all()
    assert (np.diag(rates[1 << np.arange(7)]) == 1).all()
    for added in range(7):
        smaller = np.flatnonzero(~sets[:, added])
        assert ((rates[smaller | 1 << added] - rates[smaller])[sets[smaller]] <= 2 * hoeffding(repeats, 9000)).all()


@pytest.mark.parametrize("seed", range(3))
def test_halving_keeps_the_marginals(seed, device):
    """A mean of perfect matchings fills every vertex, and has cycles of all lengths."""
    rng, size, repeats = np.random.default_rng(seed), 7, 5000
    amounts = sum(
        weight * np.eye(size, dtype=int)[rng.permutation(size)] for weight in rng.multinomial(2**DIGITS, [0.2] * 5)
    )
    (rows, columns), offsets = amounts.nonzero(), 2 * size * np.arange(repeats)[:, None]
    ends = np.stack([(offsets + rows).ravel(), (offsets + size + columns).ravel()])
    shares = torch.tensor(np.tile(amounts[rows, columns], repeats), device=device)
    kept = host(round_matching(torch.tensor(ends, device=device), shares, torch.Generator(device).manual_seed(0)))
    assert (np.bincount(ends[:, kept].ravel()) == 1).all()
    errors = kept.reshape(repeats, -1).mean(0) - amounts[rows, columns] / 2**DIGITS
    assert np.abs(errors).max() < hoeffding(repeats, len(rows))


def test_a_subclass_keeps_its_own_scheme():
    class Wasteful(ts.PartitionMatroid):
        def scheme(self, x, b=1.0, seed=0):
            return self.thinned_scheme(x, 0.01) if b == 1 else super().scheme(x, b, seed)

    assert (Wasteful(LEFT, 1) & ts.PartitionMatroid(RIGHT, 1)).scheme(np.full(400, 0.05)).c < 0.01
