"""Seeded mixtures of upper and lower limits, each with a plain definition that shares no code with the library."""

import functools
import operator
from dataclasses import dataclass

import numpy as np
from random_problems import LIMITS
from scipy.sparse import csr_array

import torchsubmod as ts


@dataclass
class Mixture:
    """The sets that pass `others`, if there are any, and have lows ≤ rows·x ≤ highs."""

    c: ts.Constraint
    rows: np.ndarray
    lows: np.ndarray
    highs: np.ndarray
    others: ts.Constraint | None

    def allows(self, sets):
        loads = sets @ self.rows.T
        fits = ((loads >= self.lows - 1e-9) & (loads <= self.highs + 1e-9)).all(-1)
        return fits if self.others is None else fits & self.others.is_feasible(sets).numpy()


def exactly(rng, n):
    k = int(rng.integers(0, n // 2 + 2))
    return ts.Exactly(n, k), np.ones((1, n)), [k], [k]


def at_most(rng, n):
    k = int(rng.integers(1, n // 2 + 2))
    return ts.Cardinality(n, k), np.ones((1, n)), [0], [k]


def quotas(rng, n):
    groups, lows = rng.permutation(n) % 3, rng.integers(0, 3, 3)
    highs = lows + rng.integers(0, n // 4, 3) if rng.random() < 0.6 else None
    return ts.Quotas(groups, lows, highs), groups == np.arange(3)[:, None], lows, [n] * 3 if highs is None else highs


def at_least(rng, n):
    A = rng.random((3, n)) * 9 * (rng.random((3, n)) < 0.6)
    A = A.round() if rng.random() < 0.5 else A
    b = A.sum(1) * rng.uniform(0, 0.5, 3)
    return ts.AtLeast(A, b), A, b, [np.inf] * 3


def fixed(rng, n):
    order, count = rng.permutation(n), int(rng.integers(0, 3))
    inside, outside = order[:count], order[count : count + int(rng.integers(0, 3))]
    targets = [1] * len(inside) + [0] * len(outside)
    return ts.Fixed(n, inside, outside), np.eye(n)[[*inside, *outside]], targets, targets


def budgets(rng, n):
    A = rng.random((int(rng.integers(1, 3)), n)) * 9
    A = A.round() if rng.random() < 0.5 else A
    b = A.sum(1) * rng.uniform(0.2, 0.6)
    return ts.Packing(A, b) if len(A) > 1 else ts.Knapsack(A[0], b[0]), A, [0] * len(A), b


LOWER, UPPER = [exactly, quotas, at_least, fixed], [at_most, budgets]


def signed(rng, n):
    """Rows around the loads of a random set, or beside them. Some are equations."""
    count = int(rng.integers(1, 4))
    A = rng.normal(size=(count, n)) * 3 * (rng.random((count, n)) < rng.choice([0.3, 1]))
    is_whole = rng.random() < 0.6
    A = A.round() if is_whole else A
    loads = A @ (rng.random(n) < 0.4) + rng.choice([0, 0, 0, 7], count)
    lows, highs = (loads + sign * rng.choice([0 if is_whole else 0.5, 2, np.inf], count) for sign in (-1, 1))
    return ts.Linear(csr_array(A) if rng.random() < 0.3 else A, lows, highs), A, lows, highs


def implications(rng, n):
    A = np.array([np.subtract(*np.eye(n)[rng.choice(n, 2, replace=False)]) for _ in range(n // 2)])
    return ts.Linear(A, upper=0), A, [-np.inf] * len(A), [0] * len(A)


def balance(rng, n):
    A = rng.choice([-1, 1], (1, n))
    return ts.Linear(A, 0, 0), A, [0], [0]


def mixture(rng, n, is_linear=False, has_mixed_signs=False):
    kinds = [signed, signed, signed, implications, balance, exactly] if has_mixed_signs else LOWER
    makers = [*rng.choice(kinds, rng.integers(1, 3)), *rng.choice(UPPER, rng.integers(0, 2))]
    parts, rows, lows, highs = zip(*(make(rng, n) for make in makers), strict=True)
    others = None if is_linear or rng.random() < 0.6 else LIMITS[rng.choice(list(LIMITS))](rng, n)
    parts = [*parts, *([others] if others else [])]
    c = functools.reduce(operator.and_, [parts[place] for place in rng.permutation(len(parts))])
    return Mixture(c, np.vstack(rows).astype(float), np.concatenate(lows), np.concatenate(highs), others)
