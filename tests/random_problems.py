"""A random objective and a random constraint of every kind, for any n."""

import numpy as np
from scipy.sparse import csr_array

import torchsubmod as ts


def sparse(rng, *shape, density=0.4):
    return rng.random(shape) * (rng.random(shape) < density)


def cut(rng, n):
    arcs = sparse(rng, n, n)
    return ts.GraphCut(arcs + arcs.T)


def graph(rng, n):
    return rng.integers(0, n // 2 + 1, (n, 2))


KINDS = {
    "modular": lambda rng, n: ts.Modular(rng.random(n) - 0.1),
    "coverage": lambda rng, n: ts.Coverage(sparse(rng, n, 3 * n, density=0.15) > 0, rng.integers(1, 9, 3 * n)),
    "chances": lambda rng, n: ts.Coverage(np.minimum(1.3 * sparse(rng, n, 15), 1), rng.random(15)),
    "facility": lambda rng, n: ts.FacilityLocation(rng.random((n, 25)) ** 3),
    "cut": cut,
    "arcs": lambda rng, n: ts.GraphCut(csr_array(sparse(rng, n, n)), rng.uniform(0.5, 1.5)),
    "sum": lambda rng, n: ts.FacilityLocation(csr_array(sparse(rng, n, 20))) + ts.Modular(-rng.random(n)),
    "given": lambda rng, n: (cut(rng, n) + 3 * KINDS["chances"](rng, n)).given([0, 3]),
    "features": lambda rng, n: ts.FeatureBased(sparse(rng, n, 8)),
    "saturated": lambda rng, n: ts.SaturatedCoverage.from_features(rng.random((n, 3)), "rbf", gamma=9, fraction=0.3),
    "log-det": lambda rng, n: ts.LogDeterminant.from_features(rng.random((n, 3)), regularizer=rng.choice([0.5, 1])),
    "oracle": lambda rng, n: ts.Oracle(cut(rng, n) + KINDS["facility"](rng, n), n, nonnegative=True),
}

LIMITS = {
    "free": lambda rng, n: ts.Cardinality(n, n),
    "cardinality": lambda rng, n: ts.Cardinality(n, n // 3),
    "partition": lambda rng, n: ts.PartitionMatroid(rng.integers(0, 3, n), 2),
    "laminar": lambda rng, n: ts.LaminarMatroid(n, [range(4), range(8), range(n)], [1, 3, 5]),
    "graphic": lambda rng, n: ts.GraphicMatroid(graph(rng, n)),
    "linear": lambda rng, n: ts.LinearMatroid(rng.integers(0, 2, (n, 4))),
    "tested": lambda rng, n: ts.OracleMatroid(n, LIMITS["partition"](rng, n).is_feasible),
    "matching": lambda rng, n: ts.Matching(graph(rng, n)),
    "matchoid": lambda rng, n: ts.Matchoid(
        n, [(range(8), LIMITS["graphic"](rng, 8)), (range(5, n), ts.Cardinality(n - 5, 2))]
    ),
    "knapsack": lambda rng, n: ts.Knapsack(rng.random(n), n / 7),
    "packing": lambda rng, n: ts.Packing(rng.integers(0, 20, (4, n)), 3 * n),
    "columns": lambda rng, n: ts.ColumnRestricted(sparse(rng, 4, n) > 0, rng.integers(1, 9, n), 12),
    "flow": lambda rng, n: ts.TreeFlow([(i, i // 2) for i in range(1, n)], 10, graph(rng, n), rng.integers(1, 9, n)),
    "mixed": lambda rng, n: LIMITS["knapsack"](rng, n) & LIMITS["graphic"](rng, n) & LIMITS["partition"](rng, n),
}
