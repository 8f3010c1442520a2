"""Flows on trees and column-restricted packing, exactly, on random instances."""

import math

import numpy as np
import pytest
from registry import CONSTRAINTS, OBJECTIVES, column_restricted, tight_point, tree_flow
from truth import all_sets, chances, host, numbers_of

import torchsubmod as ts

N = 10


def random_tree(rng, demands=None, least=1):
    edges = [(int(rng.integers(max(0, child - 3), child)), child) for child in range(1, 7)]
    return tree_flow(
        edges, rng.integers(least, 3 * least + 1, 6).tolist(), rng.integers(0, 7, (N, 2)).tolist(), demands
    )


def check_exactly(limits, rng, b):
    """All that is random in these schemes is one fair coin, so 40 runs show both sides but once in 1e12."""
    c, sets = limits.build(), all_sets(N)
    assert np.array_equal(host(c.is_feasible(sets)), limits.feasible)
    scheme = c.scheme(tight_point(c, rng, b), b)
    runs = host(scheme(np.broadcast_to(sets, (40, *sets.shape))))
    assert limits.feasible[numbers_of(runs)].all()
    rates, x = (runs.any(0) * 1.0 + runs.all(0)) / 2, host(scheme.x)
    assert (chances(x) @ rates >= x * host(scheme.balance) - 1e-12).all()
    assert all(((rates[np.arange(2**N) | 1 << added] - rates)[sets] <= 0).all() for added in range(N))
    assert (scheme.balance >= c.balance(b) - 1e-12).all()
    return scheme


@pytest.mark.parametrize("seed", range(25))
def test_unit_demands(seed):
    rng = np.random.default_rng(seed)
    limits = random_tree(rng)
    for b in (0.03, 0.12):
        assert check_exactly(limits, rng, b).c >= 1 - 2 * math.e * b / (1 - math.e * b)
    check_exactly(limits, rng, 0.6)


@pytest.mark.parametrize("seed", range(25))
def test_general_demands(seed):
    """Theorem 4.20 on top of Lemma 4.19, and on top of a sparse system."""
    rng = np.random.default_rng(seed)
    demands = rng.choice(
        [[1, 2, 3, 8, 9, 10, 27], [10, 20, 27, 27, 27, 27, 27], [1, 3, 4, 8, 9, 9, 9]][seed % 3], N
    ).tolist()
    tree = random_tree(rng, demands, least=27)
    system = column_restricted(rng.integers(0, 2, (3, N)), demands, rng.integers(27, 40, 3).tolist())
    beta = 0.06
    assert check_exactly(tree, rng, beta / 6).c >= 0.5 * (1 - 2 * math.e * beta / (1 - math.e * beta))
    assert check_exactly(system, rng, beta / 6).c >= 0.5 * (1 - 3 * beta)
    for b in (0.1, 0.16, 0.9):
        check_exactly(tree, rng, b)
        check_exactly(system, rng, b)


def test_a_refused_pair_still_blocks_later_ones():
    """With paths {a}, {a, b} and {b}, greedy insertion would keep pair 2 in the larger sample only."""
    scheme = ts.TreeFlow([(0, 1), (1, 2)], 1, [(0, 1), (0, 2), (1, 2)]).scheme([0.1] * 3)
    assert scheme([[0, 1, 1], [1, 1, 1]]).int().tolist() == [[0, 1, 0], [1, 0, 0]]


def test_unit_demands_round_capacities_down():
    c = ts.TreeFlow([(0, 1)], 1.9, [(0, 1)] * 3)
    assert c.polytope.maximize_linear([3, 2, 1]).tolist() == [1, 0, 0]


def test_wide_edges_allow_a_large_scale():
    assert ts.TreeFlow([(0, 1)], 200, [(0, 1)] * 1000).best_scale() > 0.75


def test_the_split_removes_the_coin_and_pays_by_remark_1_8():
    c, f = CONSTRAINTS["flow-and-quotas"].build(), OBJECTIVES["facility"].build()
    assert c.balance(0).min() == 0.5
    parts = c.for_rounding().splits or [c]
    assert [float(part.balance(0).min()) for part in parts] == [1, 1]
    large, small = (ts.relax_and_round(f, part, steps=10) for part in parts)
    best = ts.relax_and_round(f, c, steps=10)
    assert best.value == max(large.value, small.value)
    assert 1 / best.guarantee == pytest.approx(1 / large.guarantee + 1 / small.guarantee)
