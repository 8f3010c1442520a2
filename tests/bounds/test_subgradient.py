"""The tightened bound against LPs and SDPs that share no code with it."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
import torch
from truth import all_sets

import torchsubmod as ts
from torchsubmod._core.stopping import StoppingCriterion
from torchsubmod.bounds.subgradient import Subgradient

rng = np.random.default_rng(0)
OFFERS, COSTS, SCORES = rng.random((30, 40)) ** 4, rng.random(30) + 0.5, rng.random(30)
EDGES = np.triu(rng.random((30, 30)) * (rng.random((30, 30)) < 0.3), 1)
BUDGET = ts.Knapsack(COSTS, 4.0)


def descended(f, c):
    start = ts.greedy(f, c)
    descents = [
        Subgradient(family, c.polytope) for family in f.for_bounding().majorants(start.mask, torch.zeros(f.n).double())
    ]
    for descent in descents:
        descent.run(start.value, start.value, StoppingCriterion(iterations=20_000))
    return min(descent.bound for descent in descents)


def served(x):
    shares = cp.Variable(OFFERS.shape, nonneg=True)
    return cp.sum(cp.multiply(OFFERS, shares)), [cp.sum(shares, 0) <= 1, shares <= x[:, None]]


def covered(x):
    return cp.sum(cp.minimum((OFFERS > 0.5).T @ x, 1)), []


def mixed(x):
    value, rules = served(x)
    return 2 * value + 0.5 * covered(x)[0] + SCORES @ x, rules


@pytest.mark.parametrize(
    ("f", "model"),
    [
        (ts.FacilityLocation(OFFERS), served),
        (ts.Coverage(OFFERS > 0.5), covered),
        (2 * ts.FacilityLocation(OFFERS) + 0.5 * ts.Coverage(OFFERS > 0.5) + ts.Modular(SCORES), mixed),
    ],
    ids=["facility", "coverage", "sum"],
)
def test_the_bound_reaches_the_lp(f, model):
    x = cp.Variable(30, bounds=[0, 1])
    value, rules = model(x)
    lp = cp.Problem(cp.Maximize(value), [COSTS @ x <= 4, *rules]).solve("HIGHS")
    assert lp * (1 - 1e-7) <= descended(f, BUDGET) <= lp * 1.003


def test_tangents_are_as_tight_as_the_concave_relaxation():
    x = cp.Variable(30, bounds=[0, 1])
    value = cp.sum(1 - cp.exp(np.log1p(-OFFERS / 2).T @ x))
    relaxed = cp.Problem(cp.Maximize(value), [COSTS @ x <= 4]).solve("CLARABEL")
    f = ts.Coverage(OFFERS / 2)
    assert ts.greedy(f, BUDGET).value <= descended(f, BUDGET) <= relaxed * 1.001


def test_the_bound_of_a_cut_reaches_the_sdp():
    gram = cp.Variable((30, 30), PSD=True)
    sdp = cp.Problem(cp.Maximize(cp.sum(cp.multiply(EDGES, 1 - gram)) / 2), [cp.diag(gram) == 1]).solve("CLARABEL")
    assert sdp * (1 - 1e-6) <= descended(ts.GraphCut(EDGES + EDGES.T), ts.Cardinality(30, 30)) <= sdp * 1.01


def test_shifts_that_are_too_small_are_not_believed(monkeypatch):
    monkeypatch.setattr("torchsubmod.objectives.quadratic.eigenvalues._SWEEPS", 1)
    graph = (EDGES + EDGES.T)[:14, :14]
    f = ts.GraphCut(graph)
    assert descended(f, ts.Cardinality(14, 14)) >= f(all_sets(14)).max()


def test_an_oracle_gains_from_blending_its_anchors():
    inner = ts.FacilityLocation(OFFERS[:14])
    f, c = ts.Oracle(inner, 14, monotone=True), ts.Cardinality(14, 3)
    optimum = max(OFFERS[list(S)].max(0).sum() for S in itertools.combinations(range(14), 3))
    assert optimum <= descended(f, c) < 0.999 * ts.greedy(f, c).upper_bound
