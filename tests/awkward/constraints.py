"""Every constraint family, with its own test of feasibility.

A maker takes a source and about how many elements should fit. It returns the constraint and `fits(sets, lenient)`
for `(count, k)` indices. Loads have a tolerance: what a solver returns must fit leniently, and what it is compared
with fits strictly.
"""

import numpy as np
import torch

import torchsubmod as ts
from awkward.data import HUGE
from awkward.formulas import masks_of, wide


def within(loads, capacities):
    loads, capacities = np.atleast_2d(loads), np.asarray(capacities)
    tolerance = 2.0**-23 if np.float32 in (loads.dtype, capacities.dtype) else 2.0**-40

    def fits(sets, lenient):
        slack = np.minimum(wide(capacities) * (1.01 * tolerance if lenient else 2.0**-42), 0.25 if lenient else 0.1)
        return (wide(loads.T)[sets].sum(1) <= wide(capacities) + slack).all(1)

    return fits


def both(first, second):
    return first[0] & second[0], lambda sets, lenient: first[1](sets, lenient) & second[1](sets, lenient)


def free(source, rank):
    return None, lambda sets, lenient: np.ones(len(sets), dtype=bool)


def cardinality(source, rank):
    return ts.Cardinality(source.n, rank), within(np.ones(source.n), rank)


def partition(source, rank):
    each = source.pick(1, 1, 2)
    count = max(rank // each, 1)
    groups = source.rng.permutation(source.n) % count
    groups[HUGE] = count
    capacities = [each] * count + [int(source.chance(0.3))]
    return ts.PartitionMatroid(groups, capacities), within(np.eye(count + 1)[groups].T, capacities)


def laminar(source, rank):
    ends, capacities = [1, source.n // 3, source.n // 2, source.n], [source.pick(0, 1), 1, 2, rank]
    c = ts.LaminarMatroid(source.n, [range(end) for end in ends], capacities)
    return c, within(np.arange(source.n) < np.array(ends)[:, None], capacities)


def _forests(edges):
    def fits(sets, lenient):
        components, rows = np.tile(np.arange(edges.max() + 1), (len(sets), 1)), np.arange(len(sets))
        is_forest = np.ones(len(sets), dtype=bool)
        for elements in sets.T:
            first, second = (components[rows, ends][:, None] for ends in edges[elements].T)
            is_forest &= (first != second)[:, 0]
            components = np.where(components == first, second, components)
        return is_forest

    return fits


def graphic(source, rank):
    edges = source.rng.integers(0, rank + 1, (source.n, 2))
    edges[HUGE] *= source.pick(0, 1)
    return ts.GraphicMatroid(edges), _forests(edges)


def whole_vectors(source, rank):
    vectors = source.rng.integers(-1, 3, (source.n, rank)) + source.noted(0, 0, 0, 10**3, 10**6)
    vectors[HUGE] *= source.pick(0, 1)
    products = vectors.astype(object) @ vectors.astype(object).T

    def fits(sets, lenient):
        # Elimination without division, in Python's integers: independent rows have a definite Gram matrix.
        gram, is_independent = products[sets[:, :, None], sets[:, None]], np.ones(len(sets), dtype=bool)
        while gram.shape[1]:
            is_independent &= gram[:, 0, 0] > 0
            gram = gram[:, 1:, 1:] * gram[:, :1, :1] - gram[:, 1:, :1] * gram[:, :1, 1:]
        return is_independent

    return ts.LinearMatroid(vectors.astype(source.noted("int64", "int64", "float64"))), fits


def near_vectors(source, rank):
    """Nearly dependent floats have no exact answer, so here alone the product says which sets are feasible."""
    rng, n = source.rng, source.n
    if source.noted("bumps", "noise") == "bumps":
        # Wide bumps span only a few dimensions, and each further one by less.
        places = np.linspace(0, 1, rank + 3 * (n <= 14))
        vectors = np.exp(-source.power(-3, 0) * (np.sort(rng.random(n))[:, None] - places) ** 2)
    else:
        vectors = rng.normal(size=(n, rank // 2)) @ rng.normal(size=(rank // 2, rank))
        vectors += source.power(-7, -5) * rng.normal(size=(n, rank))
    c = ts.LinearMatroid(vectors.astype(source.noted("float64", "float64", "float32")))
    return c, lambda sets, lenient: c.is_feasible(torch.from_numpy(masks_of(sets, n))).numpy()


def tested(source, rank):
    groups = np.eye(rank)[source.rng.integers(0, rank, source.n)]
    c = ts.OracleMatroid(source.n, lambda masks: (masks.double() @ torch.from_numpy(groups) <= 1).all(-1))
    return c, within(groups.T, 1)


def matching(source, rank):
    edges = source.rng.integers(0, 2 * rank, (source.n, source.pick(2, 2, 3)))
    capacity = source.pick(1, 1, 2)
    return ts.Matching(edges, capacity), within(masks_of(edges, 2 * rank).T, capacity)


def matchoid(source, rank):
    n, middle = source.n, source.n // 2
    # Outside its part, an element is an edge of its own, which closes no cycle.
    edges = np.arange(2 * n).reshape(n, 2) + rank
    edges[: middle + 2] = source.rng.integers(0, rank, (middle + 2, 2))
    parts = [
        (range(middle + 2), ts.GraphicMatroid(edges[: middle + 2])),
        (range(middle, n), ts.Cardinality(n - middle, 1)),
    ]
    forests, quota = _forests(edges), within(np.arange(n) >= middle, 1)
    return ts.Matchoid(n, parts), lambda sets, lenient: forests(sets, lenient) & quota(sets, lenient)


def _costs(source, rank, rows):
    """Costs `(rows, n)` and budgets, which many sets meet exactly or miss by a little."""
    costs, budgets = source.rng.integers(3, 10, (rows, source.n)), np.full(rows, 4 * rank + 2)
    match source.noted("whole", "tenths", "reals", "offset"):
        case "tenths":
            costs, budgets = costs / 10, budgets / 10
        case "reals":
            unit, dtype = source.pick(1, source.power(-25, 25)), source.noted("float32", "float64")
            costs, budgets = ((data * unit).astype(dtype) for data in (costs + source.rng.random(costs.shape), budgets))
        case "offset":
            big = int(source.power(6, 14))
            costs, budgets = costs + big, budgets + rank * big
    if source.chance(0.5):
        costs[0, HUGE] = budgets[0] * source.pick(2, 10)
    if source.chance(0.2):
        costs[:, -1] = 0
    return costs, budgets


def knapsack(source, rank):
    costs, budgets = _costs(source, rank, 1)
    return ts.Knapsack(costs[0], budgets[0]), within(costs, budgets)


def packing(source, rank):
    costs, budgets = _costs(source, rank, 3)
    costs[1:] *= source.rng.random((2, source.n)) < 0.7
    return ts.Packing(costs, budgets), within(costs, budgets)


def _demands(source, rank, rows):
    costs, budgets = _costs(source, rank, rows)
    return np.where(costs[0] > 0, costs[0], costs[0, 1]), budgets


def column_restricted(source, rank):
    demands, budgets = _demands(source, rank, 3)
    uses = source.rng.random((3, source.n)) < 0.8
    return ts.ColumnRestricted(uses, demands, budgets), within(uses * demands, budgets)


def tree_flow(source, rank):
    demands, capacities = _demands(source, rank, 5)
    edges = [(child, int(source.rng.integers(child))) for child in range(1, 6)]
    to_root = np.zeros((6, 5), dtype=bool)
    for child, parent in edges:
        to_root[child] = to_root[parent] | (np.arange(1, 6) == child)
    pairs = np.array([source.rng.permutation(6)[:2] for _ in range(source.n)])
    uses = (to_root[pairs[:, 0]] ^ to_root[pairs[:, 1]]).T
    return ts.TreeFlow(edges, capacities, pairs, demands), within(uses * demands, capacities)


FAMILIES = (
    *(cardinality, cardinality, cardinality, partition, laminar, graphic, whole_vectors, near_vectors, near_vectors),
    *(tested, matching, matchoid, knapsack, knapsack, packing, column_restricted, tree_flow),
)
