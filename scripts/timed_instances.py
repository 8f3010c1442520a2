"""Seeded problems of any size for the benchmark of time limits. All of them can be pickled."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor

import torchsubmod as ts

Instance = tuple[ts.SetFunction, ts.Constraint | None]

#: A usual size, and 10 and 100 times as many elements, or entries of a square matrix.
BY_ELEMENTS, BY_ENTRIES = (2_000, 20_000, 200_000), (1_000, 3_162, 10_000)
K = 50


class Family(NamedTuple):
    build: Callable[[int], Instance]
    sizes: tuple[int, ...] = BY_ELEMENTS


def uniform(*shape: int, seed: int = 0) -> np.ndarray:
    return np.random.default_rng([seed, *shape]).random(shape)


def integers(high: int, *shape: int) -> np.ndarray:
    return np.random.default_rng([high, *shape]).integers(high, size=shape)


def scattered(n: int, m: int, per_row: int = 10) -> csr_array:
    """Entries in (0, 1) at random places."""
    places = np.unique(np.arange(n)[:, None] * m + integers(m, n, per_row))
    return csr_array((uniform(len(places)), np.divmod(places, m)), shape=(n, m))


def points(n: int) -> np.ndarray:
    return uniform(n, 20).astype(np.float32)


def modular(n: int) -> ts.SetFunction:
    return ts.Modular(uniform(n, seed=1))


def coverage(n: int) -> ts.SetFunction:
    return ts.Coverage(scattered(n, n).sign())


def sparse_cut(n: int) -> ts.SetFunction:
    arcs = scattered(n, n, 5)
    return ts.GraphCut(arcs + arcs.T)


def embedded(n: int, features: int, neighbors: int | None) -> ts.SetFunction:
    X = np.random.default_rng(0).standard_normal((n, features), np.float32)
    return ts.FacilityLocation.from_features(X, neighbors=neighbors)


def log_determinant(n: int, regularizer: float = 0.5) -> ts.SetFunction:
    return ts.LogDeterminant.from_features(points(n), regularizer=regularizer)


def penalised_log_determinant(n: int) -> ts.SetFunction:
    return log_determinant(n) + ts.Modular(-0.1 * uniform(n).astype(np.float32))


def _root_of_sums(features: Tensor, masks: Tensor) -> Tensor:
    return (masks.to(features.dtype) @ features).sqrt().sum(-1)


def _at_most(k: int, masks: Tensor) -> Tensor:
    return masks.sum(-1) <= k


def partition(n: int) -> ts.PartitionMatroid:
    return ts.PartitionMatroid(integers(n // 20, n), 2)


def laminar(n: int) -> ts.Constraint:
    small, large = (np.array_split(np.arange(n), n // size) for size in (20, 200))
    return ts.LaminarMatroid(n, [*small, *large], [2] * len(small) + [10] * len(large))


def edges(n: int, vertices: int) -> np.ndarray:
    tails, steps = integers(vertices, n), 1 + integers(vertices - 1, n)
    return np.c_[tails, (tails + steps) % vertices]


def matchoid(n: int) -> ts.Constraint:
    """Parts of 20 edges. Each element lies in two."""
    orders = np.arange(n), uniform(n).argsort()
    part = ts.GraphicMatroid(edges(20, 8))
    return ts.Matchoid(n, [(elements, part) for order in orders for elements in order.reshape(-1, 20)])


def knapsack(n: int) -> ts.Constraint:
    return ts.Knapsack(0.1 + uniform(n), n / 50)


def knapsacks(n: int, count: int) -> ts.Constraint:
    return ts.Packing(uniform(count, n), n / 20)


def packing(n: int) -> ts.Constraint:
    return ts.Packing(scattered(n, n // 5, 5).T, 3.0)


def column_restricted(n: int) -> ts.Constraint:
    return ts.ColumnRestricted(scattered(n, n // 5, 3).T.sign(), 0.1 + uniform(n), 2.0)


def tree_flow(n: int) -> ts.Constraint:
    children = np.arange(1, n // 10)
    tree = np.c_[(uniform(len(children)) * children).astype(int), children]
    return ts.TreeFlow(tree, 5, edges(n, n // 10))


def _under_cardinality(objective: Callable[[int], ts.SetFunction], sizes: tuple[int, ...] = BY_ELEMENTS) -> Family:
    return Family(lambda n: (objective(n), ts.Cardinality(n, K)), sizes)


def _with_coverage(constraint: Callable[[int], ts.Constraint], sizes: tuple[int, ...] = BY_ELEMENTS) -> Family:
    return Family(lambda n: (coverage(n), constraint(n)), sizes)


OBJECTIVES = {
    "modular": _under_cardinality(modular),
    "coverage": _under_cardinality(coverage),
    "probabilistic-coverage": _under_cardinality(lambda n: ts.Coverage(scattered(n, n))),
    "dense-facility": _under_cardinality(lambda n: ts.FacilityLocation.from_features(points(n)), BY_ENTRIES),
    "sparse-facility": _under_cardinality(lambda n: ts.FacilityLocation(scattered(n, n))),
    "dense-cut": _under_cardinality(lambda n: ts.GraphCut.from_features(points(n)), BY_ENTRIES),
    "sparse-cut": _under_cardinality(sparse_cut),
    "feature-based": _under_cardinality(lambda n: ts.FeatureBased(points(n))),
    "saturated-coverage": _under_cardinality(lambda n: ts.SaturatedCoverage.from_features(points(n)), BY_ENTRIES),
    "log-det": _under_cardinality(partial(log_determinant, regularizer=1.0), BY_ENTRIES),
    "log-det-0.5": _under_cardinality(log_determinant, BY_ENTRIES),
    "log-det-penalised": _under_cardinality(penalised_log_determinant, BY_ENTRIES),
    "given": _under_cardinality(lambda n: coverage(n).given(list(range(0, n, 100)))),
    "oracle": _under_cardinality(lambda n: ts.Oracle(partial(_root_of_sums, torch.from_numpy(points(n))), n, True)),
    "weighted-rank": _under_cardinality(lambda n: partition(n).weighted_rank(uniform(n))),
}
CONSTRAINTS = {
    "cardinality": _with_coverage(lambda n: ts.Cardinality(n, n // 20)),
    "partition": _with_coverage(partition),
    "laminar": _with_coverage(laminar),
    "graphic": _with_coverage(lambda n: ts.GraphicMatroid(edges(n, n // 5))),
    "linear": _with_coverage(lambda n: ts.LinearMatroid(uniform(n, 30) - 0.5)),
    "oracle-matroid": _with_coverage(lambda n: ts.OracleMatroid(n, partial(_at_most, K))),
    "matchoid": _with_coverage(matchoid, (500, 5_000, 50_000)),
    "matching": _with_coverage(lambda n: ts.Matching(edges(n, n // 5))),
    "knapsack": _with_coverage(knapsack),
    "many-knapsacks": _with_coverage(partial(knapsacks, count=30)),
    "knapsack-and-partition": _with_coverage(lambda n: knapsack(n) & partition(n)),
    "packing": _with_coverage(packing),
    "column-restricted": _with_coverage(column_restricted),
    "tree-flow": _with_coverage(tree_flow),
}
#: Problems that have overrun a limit before.
CASES = {
    "modular-knapsack-and-partition": Family(lambda n: (modular(n), knapsack(n) & partition(n)), (100_000,)),
    "log-det-20-picks": Family(lambda n: (log_determinant(n), ts.Cardinality(n, 20)), (4_000,)),
    "log-det-penalised-20-picks": Family(lambda n: (penalised_log_determinant(n), ts.Cardinality(n, 20)), (4_000,)),
    "modular-200-knapsacks": Family(lambda n: (modular(n), knapsacks(n, 200)), (200,)),
    "modular-knapsack": Family(lambda n: (modular(n), knapsack(n)), (500_000,)),
    "modular-packing": Family(lambda n: (modular(n), packing(n)), (20_000,)),
    "modular-1000-graphic-parts": Family(lambda n: (modular(n), matchoid(n)), (10_000,)),
    "cost-of-4096-features": Family(lambda n: (embedded(n, 4096, None), ts.Cardinality(n, n // 3)), (3_000,)),
    "cost-beyond-neighbours": Family(lambda n: (embedded(n, 256, 10), ts.Cardinality(n, n // 3)), (30_000,)),
    "unconstrained-dense-cut": Family(lambda n: (ts.GraphCut.from_features(points(n)), None), (5_000,)),
}
FAMILIES = OBJECTIVES | CONSTRAINTS | CASES
