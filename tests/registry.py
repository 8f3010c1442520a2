"""Every objective and constraint, beside a plain definition of it. One line here puts a class under contract."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import torch
from scipy.sparse import csr_array
from truth import all_sets, tabulate

import torchsubmod as ts
from torchsubmod.objectives.protocols.bounding import Bounding
from torchsubmod.objectives.protocols.compiled import Compiled, on_host
from torchsubmod.objectives.protocols.growing import Growth
from torchsubmod.objectives.protocols.majorants import Blends

N = 8
_rng = np.random.default_rng(0)


def _random(shape, density=1.0):
    return _rng.random(shape) * (_rng.random(shape) < density)


SCORES, PENALTIES, WEIGHTS = _random(N), _random(N) - 0.6, _random(11)
INCIDENCE = _random((N, 11), 0.35) > 0
CHANCES = np.minimum(1.4 * _random((N, 11), 0.6), 1)  # with zeros and ones
SIMILARITY = _random((N, 11))
TIED = _rng.integers(0, 3, (N, 40)) * (_rng.random((N, 40)) < 0.3)  # with empty columns
ARCS = _random((N, N), 0.5)  # with loops
EDGES = np.triu(ARCS, 1) + np.triu(ARCS, 1).T
RING = np.roll(np.diag(_random(12)), 1, axis=1)  # sparse enough for a sparse product
VECTORS = np.random.default_rng(1).normal(size=(N, 4))[[0, 1, 2, 3, 4, 5, 1, 7]]  # with a duplicate
KERNEL = VECTORS @ VECTORS.T
PAIRS = (KERNEL - np.diag(np.diag(KERNEL))) * (np.abs(KERNEL) > 0.3)  # of both signs


def modular(weights):
    return lambda S: sum(weights[i] for i in S)


def coverage(p, weights):
    return lambda S: sum(w * (1 - math.prod(1 - float(p[i, c]) for i in S)) for c, w in enumerate(weights))


def facility(s):
    return lambda S: sum(max((s[i, c] for i in S), default=0) for c in range(s.shape[1]))


def cut(w, tradeoff=1.0):
    return lambda S: sum(w[i].sum() for i in S) - tradeoff * sum(w[i, j] for i in S for j in S)


def quadratic(q, weights=None):
    return lambda S: q[np.ix_(S, S)].sum() / 2 + (0 if weights is None else weights[S].sum())


def concave_sum(amounts, curve, weights=1):
    return lambda S: (weights * curve(amounts[S].sum(0))).sum()


def saturated(s, fraction):
    return concave_sum(s, lambda sums: np.minimum(sums, fraction * s.sum(0)))


def log_det(kernel, regularizer):
    return lambda S: np.linalg.slogdet(kernel[np.ix_(S, S)] + regularizer * np.eye(len(S)))[1]


def given(f, T):
    return lambda S: f(sorted({*S, *T})) - f(T)


def mixture(*terms):
    return lambda S: sum(factor * f(S) for factor, f in terms)


TRIANGLES = [(0, 1), (1, 2), (2, 0), (2, 3), (3, 0), (1, 1)]


def heaviest_forest(S):
    subsets = (list(T) for size in range(len(S) + 1) for T in itertools.combinations(S, size))
    return max(
        SCORES[T].sum() for T in subsets if not T or np.linalg.matrix_rank(signed_incidence(TRIANGLES)[T]) == len(T)
    )


def root_of_size(S):
    return math.sqrt(len(S))


def _batched_root(masks):
    return masks.sum(-1).double().sqrt()


def _hump(mask):
    return int(mask.sum()) * (len(mask) - int(mask.sum()))


def _all_kinds(matrix, square):
    return ts.FacilityLocation(matrix) + ts.Coverage(matrix) + ts.GraphCut(square) + ts.Modular([0] * square.shape[0])


def _all_sampled_kinds(matrix, square):
    return ts.FeatureBased(matrix) + ts.SaturatedCoverage(matrix) + ts.LogDeterminant(square)


class RootOfScore(ts.SetFunction):
    """A user's subclass, with only what the protocol requires."""

    def __init__(self, scores):
        super().__init__()
        self.n = len(scores)
        self.register_buffer("scores", torch.as_tensor(scores, device="cpu"))

    def forward(self, mask):
        return (mask * self.scores).sum(-1).sqrt()


class RootWithProtocols(RootOfScore):
    """The same with its own fast gains and bound."""

    monotone = True

    def for_growing(self):
        return _RootGrowth(self.scores)

    def for_bounding(self):
        return _RootBounding(self)


class RootWithKernels(RootOfScore):
    """The same with compiled gains."""

    def for_kernels(self, problems):
        return Compiled.of(_Totals(on_host(self.scores), np.zeros(problems.numel())), self.n, problems)


class _Totals(NamedTuple):
    scores: np.ndarray
    totals: np.ndarray

    def gain(self, lane, element, is_member):
        others = max(self.totals[lane] - self.scores[element] * is_member, 0.0)
        return np.sqrt(others + self.scores[element]) - np.sqrt(others)

    def flip(self, lane, element, holds):
        self.totals[lane] += self.scores[element] * (1.0 if holds[element] else -1.0)


class _RootGrowth(Growth):
    def __init__(self, scores):
        self.scores, self.total = scores, scores.new_zeros(())

    def gains(self, elements):
        return (self.total + self.scores[elements]).sqrt() - self.total.sqrt()

    def add(self, element):
        self.total = self.total + self.scores[element]


class _RootBounding(Bounding):
    def majorants(self, mask, tilt):
        root = self.f(mask).double().clamp(min=1e-3)
        return [Blends(root[None] / 2, self.f.scores[None] / (2 * root))]


@dataclass
class Objective:
    build: Callable
    definition: Callable
    n: int = N
    #: False if the function can't know that it is monotone.
    knows_itself: bool = True

    @cached_property
    def table(self):
        return tabulate(self.definition, self.n).astype(float)


OBJECTIVES = {
    "modular": Objective(lambda: ts.Modular(SCORES), modular(SCORES)),
    "modular-signed": Objective(lambda: ts.Modular(PENALTIES), modular(PENALTIES)),
    "coverage": Objective(lambda: ts.Coverage(INCIDENCE), coverage(INCIDENCE, np.ones(11))),
    "coverage-sparse": Objective(lambda: ts.Coverage(csr_array(TIED == 2)), coverage(TIED == 2, np.ones(40))),
    "coverage-chance": Objective(lambda: ts.Coverage(CHANCES, WEIGHTS), coverage(CHANCES, WEIGHTS)),
    "coverage-chance-sparse": Objective(lambda: ts.Coverage(csr_array(TIED / 2)), coverage(TIED / 2, np.ones(40))),
    "facility": Objective(lambda: ts.FacilityLocation(SIMILARITY), facility(SIMILARITY)),
    "facility-tied": Objective(lambda: ts.FacilityLocation(TIED), facility(TIED)),
    "facility-sparse": Objective(lambda: ts.FacilityLocation(csr_array(CHANCES)), facility(CHANCES)),
    "facility-tied-sparse": Objective(lambda: ts.FacilityLocation(csr_array(TIED)), facility(TIED)),
    "cut": Objective(lambda: ts.GraphCut(EDGES), cut(EDGES)),
    "cut-directed": Objective(lambda: ts.GraphCut(ARCS), cut(ARCS)),
    "cut-directed-sparse": Objective(lambda: ts.GraphCut(csr_array(ARCS), 0.7), cut(ARCS, 0.7)),
    "cut-ring": Objective(lambda: ts.GraphCut(csr_array(RING)), cut(RING), n=12),
    "cut-monotone": Objective(lambda: ts.GraphCut(EDGES, 0.5), cut(EDGES, 0.5)),
    "cut-negative": Objective(lambda: ts.GraphCut(EDGES, 1.5), cut(EDGES, 1.5)),
    "quadratic": Objective(lambda: ts.Quadratic(-EDGES, 0.6 * EDGES.sum(1)), quadratic(-EDGES, 0.6 * EDGES.sum(1))),
    "less-penalties": Objective(
        lambda: ts.Coverage(INCIDENCE) - ts.Modular(SCORES) - ts.Quadratic(csr_array(EDGES)),
        mixture((1, coverage(INCIDENCE, np.ones(11))), (-1, modular(SCORES)), (-1, quadratic(EDGES))),
    ),
    "features": Objective(lambda: ts.FeatureBased(CHANCES), concave_sum(CHANCES, np.sqrt)),
    "features-sparse": Objective(
        lambda: ts.FeatureBased(csr_array(CHANCES), "log1p", WEIGHTS), concave_sum(CHANCES, np.log1p, WEIGHTS)
    ),
    "features-capped": Objective(lambda: ts.FeatureBased(TIED, 3), concave_sum(TIED, lambda sums: sums.clip(max=3))),
    "features-own": Objective(lambda: ts.FeatureBased(SIMILARITY, torch.tanh), concave_sum(SIMILARITY, np.tanh)),
    "saturated": Objective(lambda: ts.SaturatedCoverage(SIMILARITY, 0.3), saturated(SIMILARITY, 0.3)),
    "saturated-sparse": Objective(lambda: ts.SaturatedCoverage(csr_array(TIED), 0.5), saturated(TIED, 0.5)),
    "log-det": Objective(lambda: ts.LogDeterminant(KERNEL), log_det(KERNEL, 1)),
    "log-det-signed": Objective(lambda: ts.LogDeterminant(KERNEL, 0.1), log_det(KERNEL, 0.1)),
    "oracle": Objective(lambda: ts.Oracle(_batched_root, N, monotone=True), root_of_size),
    "oracle-unbatched": Objective(lambda: ts.Oracle(_hump, 3, batched=False), lambda S: len(S) * (3 - len(S)), n=3),
    "subclass": Objective(lambda: RootOfScore(SCORES), lambda S: math.sqrt(modular(SCORES)(S)), knows_itself=False),
    "own-protocols": Objective(lambda: RootWithProtocols(SCORES), lambda S: math.sqrt(modular(SCORES)(S))),
    "own-kernels": Objective(
        lambda: RootWithKernels(SCORES), lambda S: math.sqrt(modular(SCORES)(S)), knows_itself=False
    ),
    "facility-weighted": Objective(lambda: ts.FacilityLocation(SIMILARITY, WEIGHTS), facility(SIMILARITY * WEIGHTS)),
    "sum": Objective(
        lambda: ts.FacilityLocation(SIMILARITY) + 2.0 * (ts.GraphCut(ARCS) + ts.Modular(SCORES) * 0.25),
        mixture((1, facility(SIMILARITY)), (2, cut(ARCS)), (0.5, modular(SCORES))),
    ),
    "sum-with-oracle": Objective(
        lambda: sum([ts.Coverage(CHANCES, WEIGHTS), ts.Oracle(_batched_root, N)]),
        mixture((1, coverage(CHANCES, WEIGHTS)), (1, root_of_size)),
    ),
    "given": Objective(lambda: ts.FacilityLocation(csr_array(TIED)).given([1, 4]), given(facility(TIED), [1, 4])),
    "given-cut": Objective(lambda: ts.GraphCut(ARCS).given([0]).given([5]), given(cut(ARCS), [0, 5])),
    "given-oracle": Objective(lambda: ts.Oracle(_batched_root, N).given([2]), given(root_of_size, [2])),
    "weighted-rank": Objective(lambda: ts.GraphicMatroid(TRIANGLES).weighted_rank(SCORES[:6]), heaviest_forest, n=6),
    "one-element": Objective(lambda: ts.FacilityLocation([[1, 2]]), lambda S: 3 * len(S), n=1),
    "no-clients": Objective(lambda: _all_kinds(np.zeros((3, 0)), np.zeros((3, 3))), lambda S: 0, n=3),
    "no-entries": Objective(lambda: _all_kinds(csr_array((3, 2)), csr_array((3, 3))), lambda S: 0, n=3),
    "no-features": Objective(lambda: _all_sampled_kinds(np.zeros((3, 0)), csr_array((3, 3))), lambda S: 0, n=3),
    "empty-features": Objective(lambda: _all_sampled_kinds(csr_array((0, 2)), np.zeros((0, 0))), lambda S: 0, n=0),
    "empty": Objective(lambda: _all_kinds(np.zeros((0, 2)), np.zeros((0, 0))), lambda S: 0, n=0),
    "empty-sparse": Objective(lambda: _all_kinds(csr_array((0, 0)), csr_array((0, 0))), lambda S: 0, n=0),
}

#: These are not submodular. They have a bound all the same, and the paper's stages refuse them.
SYNERGIES = {
    "diversity": Objective(lambda: ts.Quadratic(EDGES), quadratic(EDGES)),
    "signed-pairs": Objective(lambda: ts.Quadratic(csr_array(PAIRS), PENALTIES), quadratic(PAIRS, PENALTIES)),
    "less-a-cut": Objective(
        lambda: ts.FacilityLocation(SIMILARITY) - 2 * ts.GraphCut(ARCS),
        mixture((1, facility(SIMILARITY)), (-2, cut(ARCS))),
    ),
    "given-pairs": Objective(lambda: ts.Quadratic(PAIRS).given([2]), given(quadratic(PAIRS), [2])),
}
ALL_OBJECTIVES = OBJECTIVES | SYNERGIES


@dataclass
class Limits:
    """A constraint, and the same as A·1_S ≤ b in whole numbers."""

    build: Callable
    A: np.ndarray
    b: np.ndarray
    #: False where no theorem covers the constraint.
    proven: bool = True

    def __post_init__(self):
        self.b = np.array(self.b)
        self.A = np.array(self.A).reshape(len(self.b), -1) if len(self.b) else self.A
        self.n = self.A.shape[1]
        self.feasible = (all_sets(self.n) @ self.A.T <= self.b).all(1)
        self.upper = (self.b[:, None] >= self.A).all(0).astype(float)

    def __and__(self, other):
        A, b = np.vstack([self.A, other.A]), [*self.b, *other.b]
        return Limits(lambda: self.build() & other.build(), A, b, self.proven and other.proven)


def cardinality(n, k):
    return Limits(lambda: ts.Cardinality(n, k), np.ones(n), [k])


def partition(groups, capacities):
    rows = [[group == label for group in groups] for label in capacities]
    return Limits(lambda: ts.PartitionMatroid(list(groups), capacities), np.array(rows, int), [*capacities.values()])


def knapsack(costs, budget):
    return Limits(lambda: ts.Knapsack(costs, budget), costs, [budget])


def packing(A, b, storage=np.array):
    return Limits(lambda: ts.Packing(storage(A), b), np.array(A), b)


def by_rank(build, vectors):
    """A matroid as all of its rank inequalities, from whole-number vectors that represent it."""
    sets, vectors = all_sets(len(vectors))[1:], np.array(vectors, float)
    return Limits(build, sets.astype(int), [np.linalg.matrix_rank(vectors[chosen]) for chosen in sets])


def signed_incidence(edges):
    vertices = list(dict.fromkeys(vertex for edge in edges for vertex in edge))
    return np.array([[(vertex == u) - (vertex == v) for vertex in vertices] for u, v in edges])


def graphic(edges):
    return by_rank(lambda: ts.GraphicMatroid(edges), signed_incidence(edges))


def linear(vectors):
    return by_rank(lambda: ts.LinearMatroid(vectors), vectors)


def laminar(n, sets, capacities):
    rows = [[i in members for i in range(n)] for members in sets]
    return Limits(lambda: ts.LaminarMatroid(n, sets, capacities), np.array(rows, int), capacities)


def matching(edges, capacities):
    rows = [[vertex in edge for edge in edges] for vertex in capacities]
    return Limits(lambda: ts.Matching(edges, capacities), np.array(rows, int), [*capacities.values()])


def conflicts(n, pairs):
    """A triangle is a row of its own."""
    edges = {frozenset(pair) for pair in pairs}
    groups = (group for size in (2, 3) for group in itertools.combinations(range(n), size))
    cliques = [group for group in groups if all({*pair} in edges for pair in itertools.combinations(group, 2))]
    rows = [np.isin(range(n), clique).astype(int) for clique in cliques]
    return Limits(lambda: ts.Conflicts(n, pairs), rows, [1] * len(rows))


def matchoid(n, parts):
    A = np.vstack([part.A @ np.eye(n, dtype=int)[elements] for elements, part in parts])
    b = np.concatenate([part.b for _, part in parts])
    return Limits(lambda: ts.Matchoid(n, [(elements, part.build()) for elements, part in parts]), A, b)


def tree_flow(edges, capacities, pairs, demands=None):
    """A pair's path is the one flow that its ends allow."""
    incidence = signed_incidence([*edges, *pairs])
    paths = np.linalg.lstsq(incidence[: len(edges)].T, incidence[len(edges) :].T)[0].round().astype(int)
    proven = demands is None or max(demands) <= min(capacities)
    A = np.abs(paths) * (1 if demands is None else np.array(demands))
    return Limits(lambda: ts.TreeFlow(edges, capacities, pairs, demands), A, capacities, proven)


def column_restricted(A, demands, b):
    return Limits(lambda: ts.ColumnRestricted(A, demands, b), np.array(A) * demands, b, max(demands) <= min(b))


def letters(words):
    return [tuple(word) for word in words.split()]


def _three_with_one_even(masks):
    return (masks.sum(-1) <= 3) & (masks[..., ::2].sum(-1) <= 1)


_graph = graphic(letters("ab bc ca cd dd da ab ef"))
_vectors = linear([[1, 0, 0], [0, 1, 0], [1, 1, 0], [2, 2, 0], [0, 0, 0], [1, 2, 3], [0, 1, 3], [1, -1, 0]])
_nested = laminar(N, [[0, 1], [0, 1, 2, 3, 4], [5, 6], [3], [2, 3, 4], range(7)], [1, 2, 1, 0, 2, 3])
_tree = letters("ra ab ca cd ce")
_pairs = letters("rb bd de re ac bb be dr")
_flow = tree_flow(_tree, [30, 31, 40, 33, 30], _pairs, [30, 12, 10, 9, 25, 5, 1, 11])
_uses = [[1, 1, 1, 0, 1, 0, 0, 1], [0, 1, 1, 1, 0, 1, 0, 1], [1, 0, 0, 1, 1, 1, 0, 0]]
_quotas = partition("abcabcaa", {"a": 2, "b": 1, "c": 2})
_budget = knapsack([60, 50, 45, 30, 0, 101, 100, 10], 100)
_narrow = packing([[9, 6, 3, 0, 2, 0, 0, 0], [0, 5, 5, 7, 0, 1, 11, 0], [4, 0, 0, 4, 4, 4, 0, 0], [1] * N], [10] * 4)
_wide = packing([[2, 3, 3, 2, 3, 0, 0, 1], [0, 0, 1, 2, 2, 2, 2, 2]], [9, 8], csr_array)

CONSTRAINTS = {
    "cardinality": cardinality(N, 3),
    "rank-one": cardinality(N, 1),
    "k-zero": cardinality(N, 0),
    "k-above-n": cardinality(N, N + 5),
    "partition": _quotas,
    "partition-closed-group": partition("xyxyzxyx", {"x": 3, "y": 0, "z": 1}),
    "knapsack": _budget,
    "knapsack-small-items": knapsack([7, 6, 7, 5, 6, 7, 4, 7], 42),
    "knapsack-no-budget": knapsack([0, 1, 0, 2, 1, 1, 0, 3], 0),
    "packing": _narrow,
    "packing-wide": _wide,
    "packing-no-rows": packing(np.zeros((0, N)), []),
    "quotas-and-budget": _quotas & _budget,
    "matching": partition("aaabbbcc", dict.fromkeys("abc", 1)) & partition("xyzxyzxy", dict.fromkeys("xyz", 1)),
    "three-parts": cardinality(N, 4) & (_wide & _quotas),
    "laminar": _nested,
    "graphic": _graph,
    "linear": _vectors,
    "oracle-matroid": Limits(lambda: ts.OracleMatroid(N, _three_with_one_even), [[1] * N, [1, 0] * 4], [3, 1]),
    "hypermatching": matching(letters("ab bc ca abd dd cd ab e"), {"a": 2, "b": 1, "c": 1, "d": 1, "e": 0}),
    "matchoid": matchoid(
        N,
        [
            ([4, 0, 2, 1], graphic([(0, 1), (1, 2), (2, 0), (0, 1)])),
            ([2, 3, 5], cardinality(3, 1)),
            ([7, 6, 4, 3], partition("baaa", {"a": 2, "b": 0})),
            ([6, 5, 0], linear([[1, 0], [0, 1], [1, 1]])),
        ],
    ),
    "conflicts": conflicts(N, [(0, 1), (2, 1), (0, 2), (2, 3), (3, 4), (4, 5), (5, 6), (6, 2), (1, 0)]),
    "two-matroids": _graph & _vectors,
    "budget-and-matroids": _budget & _graph & _nested,
    "tree-unit": tree_flow(_tree, [1, 2, 3, 1, 2], _pairs),
    "tree-demands": _flow,
    "tree-bottleneck": tree_flow(_tree, [30, 5, 40, 33, 30], _pairs, [30, 2, 10, 9, 25, 5, 4, 11]),
    "column-restricted": column_restricted(_uses, [9, 1, 3, 4, 8, 2, 5, 0], [9, 9, 10]),
    "column-restricted-unit": column_restricted(_uses, [1] * N, [2, 1, 3]),
    "flow-and-quotas": _flow & _quotas,
    "empty-structures": Limits(
        lambda: (
            ts.GraphicMatroid([])
            & ts.LinearMatroid(np.zeros((0, 2)))
            & ts.OracleMatroid(0, _three_with_one_even)
            & ts.LaminarMatroid(0, [], [])
            & ts.Matching([])
            & ts.Conflicts(0, [])
            & ts.Matchoid(0, [])
            & ts.TreeFlow([], [], [])
            & ts.TreeFlow([(0, 1)], 1, [], [])
            & ts.ColumnRestricted(np.zeros((1, 0)), [], [1])
        ),
        np.zeros((0, 0)),
        [],
    ),
    "one-element": cardinality(1, 1) & knapsack([2], 3),
    "empty": cardinality(0, 2) & knapsack([], 1) & packing(np.zeros((1, 0)), [1]),
}

MATROIDS = [
    "cardinality",
    "rank-one",
    "k-zero",
    "partition-closed-group",
    "laminar",
    "graphic",
    "linear",
    "oracle-matroid",
]


class KeepAll(ts.Scheme):
    def resolve(self, sampled, generator):
        return sampled


def _apart(x):
    return [x[:-1] + x[1:] <= 1]


class NoNeighbours(ts.Constraint):
    """A user's, which can only be asked."""

    def __init__(self, n):
        self.n, self.polytope = n, ts.CvxpyPolytope(n, _apart)

    def is_feasible(self, mask):
        return ~(mask[..., :-1] & mask[..., 1:]).any(-1)

    def scheme(self, x, b=1.0, seed=0):
        return ts.Packing(np.eye(self.n)[1:] + np.eye(self.n)[:-1], 1).scheme(x, b, seed)


class Even(ts.Linear):
    """A user's, from rows."""

    def __init__(self, is_first):
        super().__init__([np.where(is_first, 1, -1)], lower=-1, upper=1)


@dataclass
class FeasibleSets:
    """Any constraint, and whether it allows a list of elements. It needs no scheme, and need not be down-closed."""

    build: Callable
    definition: Callable
    n: int = N

    @cached_property
    def feasible(self):
        return tabulate(self.definition, self.n).astype(bool)


_NEEDS = [(0, 1), (1, 2), (0, 3), (4, 5), (5, 4), (6, 6), (0, 1)]
_SIGNED = np.array([[3, -2, 0, 1, -1, 4, 0, -3], [1, 1, 1, 0, 0, -2, 2, 0]])

FEASIBLE_SETS = {
    "exactly": FeasibleSets(lambda: ts.Exactly(N, 3), lambda S: len(S) == 3),
    "both-quotas": FeasibleSets(
        lambda: ts.Quotas(np.arange(N) % 2, 1, 2), lambda S: all(1 <= sum(i % 2 == g for i in S) <= 2 for g in (0, 1))
    ),
    "at-least": FeasibleSets(lambda: ts.AtLeast(TIED.T[:1] + 1, 6), lambda S: (TIED[S, 0] + 1).sum() >= 6),
    "fixed": FeasibleSets(lambda: ts.Fixed(N, [1], [2, 5]), lambda S: 1 in S and not {2, 5} & {*S}),
    "signed": FeasibleSets(
        lambda: ts.Linear(csr_array(_SIGNED), [1, -math.inf], [2, 0]),
        lambda S: 1 <= _SIGNED[0, S].sum() <= 2 and _SIGNED[1, S].sum() <= 0,
    ),
    "requires": FeasibleSets(lambda: ts.Requires(N, _NEEDS), lambda S: all(b in S for a, b in _NEEDS if a in S)),
    "own-rows": FeasibleSets(lambda: Even(np.arange(N) < 5), lambda S: abs(sum(1 if i < 5 else -1 for i in S)) <= 1),
    "own-test": FeasibleSets(lambda: NoNeighbours(N), lambda S: all(i + 1 not in S for i in S)),
}


class BrokenPair(ts.Constraint):
    n, polytope = 2, ts.CvxpyPolytope(2, lambda x: [cp.sum(x) <= 1])

    def is_feasible(self, mask):
        return mask.sum(-1) <= 1

    def scheme(self, x, b=1.0, seed=0):
        return KeepAll(x, b, 1.0, seed)


def tight_point(constraint, rng, b=1.0):
    """A random point of bP on or near its boundary, as a mixture of vertices."""
    vertices = constraint.polytope.maximize_linear(rng.random((5, constraint.n)) ** 3).numpy()
    return np.minimum(b * rng.dirichlet(np.ones(5)) @ vertices, b)
