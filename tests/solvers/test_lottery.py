"""Lotteries against the linear programs over all feasible sets."""

import math
import pickle
import re

import numpy as np
import pytest
import torch
from random_limits import mixture
from registry import CONSTRAINTS, FEASIBLE_SETS
from scipy.optimize import linprog
from truth import all_sets, hoeffding, host, numbers_of

import torchsubmod as ts


def leximin_over(sets):
    """An element is fixed at a level once it can't rise above it while the other open ones stay there."""
    (count, n), levels = sets.shape, {}
    while len(levels) < n:
        rows = np.c_[-sets.T.astype(float), [i not in levels for i in range(n)]]
        limits, total = [1e-11 - levels.get(i, 0) for i in range(n)], [[1] * count + [0]]
        level = -linprog(np.r_[np.zeros(count), -1], rows, limits, total, [1]).fun
        bounds = [(0, None)] * count + [(max(level - 1e-11, 0), 1)]
        highest = {
            i: -linprog(np.r_[rows[i, :-1], 0], rows, limits, total, [1], bounds).fun
            for i in range(n)
            if i not in levels
        }
        levels |= {i: level for i in highest if highest[i] < level + 1e-7}
    return np.array([levels[i] for i in range(n)])


def check(c, feasible, seed=0):
    sets, rng = all_sets(c.n)[feasible], np.random.default_rng(seed)
    wanted = rng.dirichlet(np.ones(5)) @ sets[rng.integers(len(sets), size=5)]
    for x, marginals in (None, leximin_over(sets)), (wanted.clip(0, 1), wanted), (np.float32(wanted), wanted):
        found = ts.lottery(c, x)
        assert feasible[numbers_of(found.masks)].all()
        assert (found.probabilities > 0).all()
        assert float(found.probabilities.sum()) == pytest.approx(1, abs=1e-12)
        np.testing.assert_allclose(found.marginals, marginals, rtol=0, atol=1e-6)
        assert found.impossible.tolist() == (np.flatnonzero(~sets.any(0)).tolist() if x is None else [])
    for x in (wanted + rng.normal(size=(2, c.n)) * [[0.01], [0.2]]).clip(0, 1):
        if linprog(np.zeros(len(sets)), A_eq=np.c_[sets, np.ones(len(sets))].T, b_eq=np.r_[x, 1]).success:
            np.testing.assert_allclose(ts.lottery(c, x).marginals, x, rtol=0, atol=1e-6)
        else:
            with pytest.raises(ts.InfeasibleError, match="has the marginals x"):
                ts.lottery(c, x)


@pytest.mark.parametrize("name", [name for name, case in (CONSTRAINTS | FEASIBLE_SETS).items() if case.n])
def test_every_constraint(name):
    case = (CONSTRAINTS | FEASIBLE_SETS)[name]
    check(case.build(), case.feasible)


@pytest.mark.parametrize("seed", range(16))
def test_random_limits(seed):
    limits = mixture(np.random.default_rng(seed), 9, has_mixed_signs=seed % 2 == 1)
    if (feasible := limits.allows(all_sets(9))).any():
        check(limits.c, feasible, seed)
    else:
        with pytest.raises(ts.InfeasibleError, match="No set meets"):
            ts.lottery(limits.c)


def test_one_column_of_quotas_takes_no_search():
    groups = np.random.default_rng(0).permutation(np.arange(600) ** 0.75 // 1).astype(int)
    found, sizes = ts.lottery(ts.Quotas(groups, 1, 1)), np.bincount(groups)
    np.testing.assert_allclose(found.marginals, 1 / sizes[groups], atol=1e-9)


def test_draws_follow_the_chances_and_the_seed(device):
    """Hoeffding's inequality: 1e-6 false alarms."""
    x = torch.tensor([0.5, 0.25, 0.75, 0.5], device=device)
    found = pickle.loads(pickle.dumps(ts.lottery(ts.Exactly(4, 2) & ts.Conflicts(4, [(0, 1)]), x)))
    draws = found.sample(20_000)
    assert (draws.device.type, draws.shape) == (device, (20_000, 4))
    assert np.abs(host(draws).mean(0) - host(x)).max() < hoeffding(20_000, 4)
    assert torch.equal(draws, found.sample(20_000))
    assert not torch.equal(draws, found.sample(20_000, seed=1))


def test_who_can_be_in_no_set_is_named():
    found = ts.lottery(ts.Exactly(4, 2) & ts.Knapsack([1, 2, 3, 4], 4))
    assert "No feasible set holds element 3." in repr(found)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: ts.lottery(ts.Conflicts(3, [(0, 2)]), [0.6, 1, 0.6]), ts.InfeasibleError, "element 0, element 2."),
        (lambda: ts.lottery(ts.Exactly(2, 1), [1.5, 0]), ts.InputError, "x[0] is 1.5"),
        (lambda: ts.lottery(ts.Exactly(2, 1), [math.nan, 0]), ts.InputError, "x[0] is nan"),
        (lambda: ts.lottery(ts.Exactly(30_000, 1)), ts.InputError, "to 20,000"),
        (lambda: ts.lottery(ts.Knapsack(np.arange(50), 99), time_limit=1e-9), ts.SolverError, "Raise time_limit"),
    ],
)
def test_refusals(call, error, message):
    with pytest.raises(error, match=re.escape(message)):
        call()


def test_a_plain_count_mixes_random_orders():
    first, second = (ts.lottery(ts.Knapsack([3] * 100, 31), seed=seed) for seed in (0, 1))
    np.testing.assert_allclose(first.marginals, 0.1)
    assert len(first.masks) > 50
    assert not torch.equal(first.masks, second.masks)
