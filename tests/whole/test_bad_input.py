"""Bad input raises `InputError`, with a message that names the argument and its first bad entry."""

import re

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import torch
from scipy.sparse import csr_array

import torchsubmod as ts

NAN, INF = float("nan"), float("inf")
f, c = ts.Modular([1, 2, 3]), ts.Cardinality(3, 1)
F, scheme = ts.MultilinearExtension(f), c.scheme([0.2] * 3)


class Returns(ts.SetFunction):
    def __init__(self, result):
        super().__init__(3)
        self.result = result

    def forward(self, mask):
        return self.result(mask)


def nan_function():
    return Returns(lambda mask: mask.sum(-1) * NAN)


CASES = {
    "weights[1] is nan": lambda: ts.Modular([1, NAN]),
    "weights[0] is -inf": lambda: ts.Modular([-INF, 1]),
    "weights has shape ()": lambda: ts.Modular(2),
    "weights must be a rectangular array": lambda: ts.Modular(["1", "2"]),
    "weights is complex": lambda: ts.Modular(torch.tensor([1j])),
    "weights[2] is nan": lambda: ts.Modular([1, 2, None]),
    "weights[0] is nan": lambda: ts.Modular(np.ma.array([1, 2], mask=[True, False])),
    "weights is a torch.float16 parameter": lambda: ts.Modular(torch.nn.Parameter(torch.ones(2).half())),
    "similarity[1, 0] is -0.42": lambda: ts.FacilityLocation(torch.tensor([[1, 0], [-0.42, -1]])),
    "similarity[1, 2] is -3.0": lambda: ts.FacilityLocation(csr_array([[0, 1, 0], [0, 0, -3]])),
    "similarity[0, 1] is inf": lambda: ts.FacilityLocation(csr_array([[0, INF]])),
    "similarity has shape (2,)": lambda: ts.FacilityLocation([1, 2]),
    "similarity must be a rectangular array": lambda: ts.FacilityLocation([[1, 2], [3]]),
    "similarity[1, 1] is nan": lambda: ts.FacilityLocation(pd.DataFrame([[1, 2], [3, None]], dtype="Int64")),
    "X[0, 1] is nan": lambda: ts.FacilityLocation.from_features([[1, NAN]]),
    "X has shape (3,)": lambda: ts.FacilityLocation.from_features([1, 2, 3]),
    "X has 7,000,000 rows": lambda: ts.FacilityLocation.from_features(
        torch.zeros(1, 1).expand(7_000_000, 1), dense=True
    ),
    "length of X[1] is 0.0": lambda: ts.FacilityLocation.from_features([[1], [0]], "cosine"),
    "metric is 'hamming'": lambda: ts.FacilityLocation.from_features([[1]], "hamming"),
    "incidence[0, 1] is 2.0": lambda: ts.Coverage([[1, 2]]),
    "weights[1] is -1.0": lambda: ts.Coverage([[1, 0]], [1, -1]),
    "must be a vector of length 2": lambda: ts.Coverage([[1, 0]], [1]),
    "weights[0, 1] is -1.0": lambda: ts.GraphCut([[0, -1], [-1, 0]]),
    "an adjacency matrix is square": lambda: ts.GraphCut([[0, 1]]),
    "tradeoff is -1": lambda: ts.GraphCut([[0]], -1),
    "factor is -2.0": lambda: -2.0 * f,
    "factor is nan": lambda: f * NAN,
    "factor is a fixed number": lambda: f * torch.ones((), requires_grad=True),
    "The objectives have 3 and 1 elements": lambda: f + ts.Modular([1]),
    "indices[1] is 3": lambda: f.given([0, 3]),
    "indices[0] is -1": lambda: f.given([-1]),
    "indices[0] is 0.5": lambda: f.given([0.5]),
    "mask has shape (2,)": lambda: f([True, False]),
    "mask[2] is 2": lambda: f.gains([0, 1, 2]),
    "fn must be a function": lambda: ts.Oracle(3, 3),
    "n is -1": lambda: ts.Oracle(len, -1),
    "fn returned shape () for masks of shape (2, 3)": lambda: ts.Oracle(torch.sum, 3)(np.ones((2, 3), bool)),
    "fn returned shape (1, 1)": lambda: ts.Oracle(lambda m: m.sum(-1, keepdim=True), 3)([True] * 3),
    "fn returned shape (3,)": lambda: ts.Oracle(lambda m: m, 3, batched=False)([True] * 3),
    "fn(mask) is nan": lambda: ts.Oracle(lambda m: NAN, 3, batched=False)([True] * 3),
    "Returns.forward returned shape (3,)": lambda: Returns(lambda mask: mask)([True] * 3),
    "Returns.forward returned float": lambda: Returns(lambda mask: 1.0)([True] * 3),
    "The mean of f is nan": lambda: ts.MultilinearExtension(nan_function())([0.5] * 3),
    "The mean of f[0] is nan": lambda: ts.MultilinearExtension(nan_function()).estimate([[0.5] * 3]),
    "f must be a SetFunction": lambda: ts.MultilinearExtension(len),
    "samples is 0": lambda: ts.MultilinearExtension(f, samples=0),
    "seed is 'a'": lambda: ts.MultilinearExtension(f, seed="a"),
    "x[1] is 1.5": lambda: F([0, 1.5, 0]),
    "x[0, 2] is -1e-09": lambda: F.estimate([[0, 0, -1e-9]]),
    "y[0] is nan": lambda: F.difference([0] * 3, [NAN, 0, 0]),
    "must have matching batches": lambda: F.difference(np.zeros((2, 3)), np.zeros((3, 3))),
    "x has shape (4,)": lambda: F([0] * 4),
    "k is -1": lambda: ts.Cardinality(3, -1),
    "k is 1.5": lambda: ts.Cardinality(3, 1.5),
    "n is True": lambda: ts.Cardinality(True, 1),
    "groups[1] is nan": lambda: ts.PartitionMatroid([0, NAN], 1),
    "groups[0] is <NA>": lambda: ts.PartitionMatroid(pd.Series([None, 1], dtype="Int64"), 1),
    "groups[0] is [1]": lambda: ts.PartitionMatroid([[1], [2]], 1),
    "groups must be a sequence": lambda: ts.PartitionMatroid(5, 1),
    "capacities has no entry for the label 'b'": lambda: ts.PartitionMatroid(["a", "b"], {"a": 1}),
    "capacities has 3 entries": lambda: ts.PartitionMatroid(["a", "b"], [1, 1, 1]),
    "capacities['b'] is 0.5": lambda: ts.PartitionMatroid(["a", "b"], {"a": 1, "b": 0.5}),
    "capacities is -1": lambda: ts.PartitionMatroid(["a"], -1),
    "costs[1] is -2.0": lambda: ts.Knapsack([1, -2], 1),
    "budget is inf": lambda: ts.Knapsack([1], INF),
    "budget is -1": lambda: ts.Knapsack([1], -1),
    "budget is [1, 2]": lambda: ts.Knapsack([1], [1, 2]),
    "budget is 9007199254740992": lambda: ts.Knapsack([2**53, 1], 2**53),
    "b[0] is 9007199254740992": lambda: ts.Packing([[2**53, 1]], [2**53]),
    "A[0, 0] is -1.0": lambda: ts.Packing([[-1]], [1]),
    "b has shape (2,)": lambda: ts.Packing([[1, 1]], [1, 1]),
    "b[0] is nan": lambda: ts.Packing([[1]], [NAN]),
    "The constraints have 3 and 4 elements": lambda: c & ts.Cardinality(4, 1),
    "mask has shape ()": lambda: c.is_feasible(True),
    "w[1] is nan": lambda: c.polytope.maximize_linear([0, NAN, 0]),
    "b is 1.5": lambda: c.polytope.scaled(1.5),
    "upper[0] is -1.0": lambda: c.polytope.capped(-1),
    "constraints must be a function": lambda: ts.CvxpyPolytope(2, []),
    "must return a list of constraints": lambda: ts.CvxpyPolytope(2, lambda x: cp.sum(x) <= 1),
    "failed for an x of length 2": lambda: ts.CvxpyPolytope(2, lambda x: [np.ones(3) @ x <= 1]),
    "constraints(x)[1] holds NaN": lambda: ts.CvxpyPolytope(2, lambda x: [x <= 1, x[0] <= INF]),
    "must be convex": lambda: ts.CvxpyPolytope(2, lambda x: [cp.norm(x) >= 1]).maximize_linear([1, 1]),
    "The region is empty": lambda: ts.CvxpyPolytope(2, lambda x: [cp.sum(x) >= 3]).maximize_linear([1, 1]),
    "x lies outside bP for b = 1": lambda: c.scheme([0.5] * 3),
    "x lies outside bP for b = 0.5": lambda: c.scheme([0.2] * 3, b=0.5),
    "the elements that can never fit": lambda: ts.Knapsack([2, 1], 1).scheme([0.1, 0]),
    "x[0] is -0.1": lambda: c.scheme([-0.1, 0, 0]),
    "x has shape (1, 3)": lambda: c.scheme([[0, 0, 0]]),
    "b is 0": lambda: c.thinned_scheme([0] * 3, b=0),
    "sampled has shape (2,)": lambda: scheme([True, True]),
    "count is -1": lambda: scheme.sample(-1),
    "scheme must be a Scheme": lambda: ts.measure_balance(c),
    "confidence is 95": lambda: ts.measure_balance(scheme, confidence=95),
    "F must be a MultilinearExtension": lambda: ts.relax(f, c.polytope),
    "polytope must be a Polytope": lambda: ts.relax(F, c),
    "algorithm is 'greedy'": lambda: ts.relax(F, c.polytope, algorithm="greedy"),
    "steps is 0": lambda: ts.relax(F, c.polytope, steps=0),
    "The objective and the region have 3 and 2": lambda: ts.relax(F, ts.Cardinality(2, 1).polytope),
    "c must be a Constraint": lambda: ts.relax_and_round(f, 2),
    "The objective and the constraint have 3 and 2": lambda: ts.relax_and_round(f, ts.Cardinality(2, 1)),
    "gradient_samples is 0": lambda: ts.relax_and_round(f, c, gradient_samples=0),
    "b is 2": lambda: ts.relax_and_round(f, c, b=2),
    "rounding is 'pipage'": lambda: ts.relax_and_round(f, c, rounding="pipage"),
    "needs a single matroid": lambda: ts.relax_and_round(f, c & c, rounding="swap"),
    "The most that fits is guess=1": lambda: ts.relax_and_round(ts.Modular(np.ones(500)), guess=10**9),
    "edges[1] is (1, 2, 3)": lambda: ts.GraphicMatroid([(0, 1), (1, 2, 3)]),
    "edges[0] is 'ab'": lambda: ts.Matching(["ab"]),
    "edges must be a sequence": lambda: ts.GraphicMatroid({(0, 1)}),
    "A vertex of edges[1] is nan": lambda: ts.GraphicMatroid([(0, 1), (1, NAN)]),
    "capacities['b'] is 1.5": lambda: ts.Matching([("a", "b")], {"a": 1, "b": 1.5}),
    "vectors[0, 1] is inf": lambda: ts.LinearMatroid([[1, INF]]),
    "vectors has shape (2,)": lambda: ts.LinearMatroid([1, 2]),
    "refuses the empty set": lambda: ts.OracleMatroid(3, lambda masks: masks.sum(-1) == 1),
    "is_independent returned shape ()": lambda: ts.OracleMatroid(3, lambda mask: mask.sum() <= 1),
    "is_independent(mask)[0] is 2": lambda: ts.OracleMatroid(3, lambda masks: 2 - masks.sum(-1)),
    "sets[1] and sets[3] overlap": lambda: ts.LaminarMatroid(6, [range(6), [0, 1, 2], [0], [2, 3]], 1),
    "sets[0] and sets[1] overlap": lambda: ts.LaminarMatroid(3, [[0, 1], [1, 2]], 5),
    "sets[1][0] is 3": lambda: ts.LaminarMatroid(3, [[0], [3]], 1),
    "capacities[1] is 0.5": lambda: ts.LaminarMatroid(3, [[0], [1]], [1, 0.5]),
    "there are 2 sets": lambda: ts.LaminarMatroid(3, [[0], [1]], [1, 1, 1]),
    "parts[0] lists 2 elements, but its matroid has 3": lambda: ts.Matchoid(5, [([0, 1], c)]),
    "sets[0] lists the element 0 twice": lambda: ts.LaminarMatroid(3, [[1, 0, 0]], 1),
    "parts[0][0] lists the element 1 twice": lambda: ts.Matchoid(5, [([0, 1, 1], c)]),
    "parts[0][1] must be a Constraint": lambda: ts.Matchoid(5, [([0], 1)]),
    "must be a pair (elements, matroid)": lambda: ts.Matchoid(5, [c]),
    "edges[2] = ('c', 'a') closes a cycle": lambda: ts.TreeFlow([("a", "b"), ("b", "c"), ("c", "a")], 1, []),
    "edges[0] = (0, 0) closes a cycle": lambda: ts.TreeFlow([(0, 0)], 1, []),
    "no path from 'a' to 'c'": lambda: ts.TreeFlow([("a", "b"), ("c", "d")], 1, []),
    "pairs[1] ends at 'z'": lambda: ts.TreeFlow([("a", "b")], 1, [("a", "b"), ("a", "z")]),
    "capacities has shape (2,)": lambda: ts.TreeFlow([(0, 1)], [1, 1], [(0, 1)]),
    "demands[0] is -1.0": lambda: ts.TreeFlow([(0, 1)], 1, [(0, 1)], [-1]),
    "have 64,000,000 edges in all": lambda: ts.TreeFlow([(i, i + 1) for i in range(8000)], 1, [(0, 8000)] * 8000),
    "A[0, 1] is 2.0": lambda: ts.ColumnRestricted([[1, 2]], [1, 1], [3]),
    "demands has shape (1,)": lambda: ts.ColumnRestricted([[1, 1]], [1], [3]),
    "x lies outside bP for b = 0.9": lambda: ts.GraphicMatroid([(0, 1), (1, 2), (2, 0)]).scheme([0.61] * 3, 0.9),
    "samples is -1": lambda: c.swap_round([0] * 3, -1),
    "weights[2] is -1.0": lambda: c.weighted_rank([1, 1, -1]),
    "max_weight must be a function": lambda: ts.optimal_scheme([0.5], None),
    "max_weight returned shape (1,)": lambda: ts.optimal_scheme([0.5], lambda sampled, weights: sampled[0]),
    "subject must be": lambda: ts.correlation_gap(len, [0.5]),
    "defined for non-negative functions": lambda: ts.correlation_gap(ts.Modular([-1]), [0.5]),
    "method is 'naive'": lambda: ts.greedy(f, method="naive"),
    "epsilon is 0": lambda: ts.greedy(f, method="stochastic", epsilon=0),
    "features[0, 1] is -1.0": lambda: ts.FeatureBased([[1, -1]]),
    "concave is 'log'": lambda: ts.FeatureBased([[1]], "log"),
    "concave is -2": lambda: ts.FeatureBased([[1]], -2),
    "concave(0) is -inf": lambda: ts.FeatureBased([[1]], torch.log),
    "concave is not concave at": lambda: ts.FeatureBased([[1]], torch.square),
    "concave falls at": lambda: ts.FeatureBased([[3]], torch.sin),
    "concave must map a tensor": lambda: ts.FeatureBased([[3]], torch.sum),
    "fraction is 2": lambda: ts.SaturatedCoverage([[1]], 2),
    "kernel has shape (1, 2)": lambda: ts.LogDeterminant([[1, 0]]),
    "kernel[0, 1] is 0.5 and kernel[1, 0] is 0": lambda: ts.LogDeterminant([[1, 0.5], [0, 1]]),
    "kernel[0, 0] is nan": lambda: ts.LogDeterminant([[NAN]]),
    "neighbors must be None": lambda: ts.LogDeterminant.from_features([[1]], neighbors=1),
    "private has shape (1, 2), but needs (1, 1)": lambda: ts.LogDeterminant([[1]]).conditional_gain([[0, 0]], [[1]]),
    "query has shape (2, 1)": lambda: ts.FacilityLocation([[1, 2]]).mutual_information([[1], [2]]),
    "represent must be None": lambda: ts.GraphCut.from_features([[1]], represent=[[2]]),
    "X has 1 features and represent has 2": lambda: ts.similarity([[1]], represent=[[1, 2]]),
    "neighbors is 0": lambda: ts.similarity([[1]], neighbors=0),
    "only metric='rbf' has one": lambda: ts.similarity([[1]], gamma=1),
    "similarity[0, 1] is -1.0": lambda: ts.similarity([[1], [-1]], lambda A, B: A @ B.T),
    "metric returned shape (2,)": lambda: ts.similarity([[1], [2]], lambda A, B: (A * B).sum(1)),
    "overflow torch.float32": lambda: ts.similarity(torch.tensor([[0], [1e30]])),
    "time_limit is 0": lambda: ts.maximize(f, time_limit=0),
    "time_limit is nan": lambda: ts.maximize(f, time_limit=NAN),
    "time_limit is '10'": lambda: ts.maximize(f, time_limit="10"),
    "c must be a Constraint, not int. For at most k": lambda: ts.greedy(f, 2),
    "f must be a SetFunction, not list": lambda: ts.maximize([1, 2]),
    "is nan, but entries must be finite": lambda: ts.greedy(nan_function()),
    "f(mask)[0] is nan, but": lambda: ts.maximize(nan_function()),
    "f(mask)[0] is nan": lambda: ts.find_counterexample(nan_function()),
}


@pytest.mark.parametrize("message", CASES)
def test_refusal(message):
    with pytest.raises(ts.InputError, match=re.escape(message)):
        CASES[message]()


def test_a_bad_entry_on_a_device_is_shown(device):
    with pytest.raises(ValueError, match=re.escape("similarity[0, 1] is -2.0")):
        ts.FacilityLocation(torch.tensor([[1, -2.0]], device=device))
