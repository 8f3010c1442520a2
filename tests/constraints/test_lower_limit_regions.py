"""The polytopes of lower limits against an LP, and what their constructors take."""

import pickle

import numpy as np
import pytest
import torch
from random_limits import mixture
from scipy.optimize import LinearConstraint, milp
from truth import all_sets, assert_close, host

import torchsubmod as ts


def draw(seed):
    rng, sets = np.random.default_rng(seed), all_sets(10)
    limits, weights = mixture(rng, 10, True, seed >= 40), rng.normal(size=(3, 10)) + np.c_[[0, -4, 4]]
    return limits, weights, sets[limits.allows(sets)]


@pytest.mark.parametrize("seed", [seed for seed in range(70) if draw(seed)[2].size])
def test_the_oracle_and_its_bound(seed, device):
    limits, weights, feasible = draw(seed)
    region, w = pickle.loads(pickle.dumps(limits.c)).polytope, torch.tensor(weights, device=device)
    rows = LinearConstraint(limits.rows, limits.lows, limits.highs)
    relaxed = np.array([-milp(-own, bounds=(0, 1), constraints=rows).fun for own in weights])
    x, bounds = region.maximize_linear(w), host(region.linear_bound(w))
    assert region.contains(x).all()
    assert region.contains(feasible).all()
    assert_close((x * w).sum(1), bounds)
    # Whole rows round their needs up, and what can never fit is closed, so the region may be smaller than the LP's.
    assert (bounds <= relaxed + 1e-7).all()
    for outer in region, *region.outer_regions():
        assert (host(outer.linear_bound(w)) >= (feasible @ weights.T).max(0) - 1e-12).all()
    assert_close(region.scaled(0.5).linear_bound(w), bounds / 2)


def test_a_set_below_a_lower_bound_is_outside():
    assert ts.Exactly(3, 2).polytope.contains([[1, 0.5, 0.5], [1, 0.5, 0]]).tolist() == [True, False]


def test_relaxing_and_learning_keep_the_lower_bounds():
    f, c = ts.Modular([-1.0, -2, -3]), ts.Exactly(3, 2)
    assert_close(ts.relax(ts.MultilinearExtension(f), c.polytope).x, [1, 1, 0])
    assert float(ts.RelaxationLayer(c, steps=2)(f).sum()) == pytest.approx(2, abs=1e-5)


def test_decimals_reach_their_need_and_whole_numbers_never_fall_short():
    assert ts.AtLeast([[0.1, 0.7]], 0.8).is_feasible([True, True])
    assert ts.Linear([[0.1, 0.2, -0.3]], 0, 0).is_feasible([True] * 3)
    assert not ts.Linear([[2**50, 1, -(2**50)]], upper=0).is_feasible([True] * 3)
    assert not ts.AtLeast([[2**50, 1]], 2**50 + 1).is_feasible([True, False])


@pytest.mark.parametrize("at_least", [[1, 0], {"a": 1}, {"a": 1, "b": 0, "c": 0}])
def test_ways_to_give_quotas(at_least):
    c = ts.Quotas(["b", "a", "b"], at_least, {"b": 1})
    assert c.is_feasible([[0, 1, 1], [1, 0, 0], [1, 1, 1]]).tolist() == [True, False, False]


def test_without_a_lower_limit_they_have_schemes():
    c = ts.Quotas([0, 0, 1], at_most=1) & ts.Fixed(3, exclude=[2])
    scheme = c.scheme([0.5, 0.5, 0])
    assert c.is_feasible(scheme(scheme.sample(50))).all()
    assert scheme.c > 0.6


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: ts.Exactly(3, -1), "k is -1"),
        (lambda: ts.Quotas(["a", "b"], {"a": 0.5}), r"at_least\['a'\]"),
        (lambda: ts.Quotas(["a", "b"], at_most={"A": 1, "b": 1}), "label 'A'"),
        (lambda: ts.AtLeast([[1, -1]], 1), r"A\[0, 1\]"),
        (lambda: ts.AtLeast([[1, 1]], [1, 1]), "length 1"),
        (lambda: ts.Linear([[1, -1]]), "both None"),
        (lambda: ts.Linear([[1, np.nan]], 0), r"A\[0, 1\]"),
        (lambda: ts.Linear([[1, -1]], np.inf), r"lower\[0\] is inf"),
        (lambda: ts.Linear([[1, -1]], upper=[1, 2]), "one for each row"),
        (lambda: ts.Fixed(3, [3]), r"include\[0\]"),
        (lambda: ts.Matchoid(4, [([0, 1], ts.Exactly(2, 1))]), "lower limits"),
    ],
)
def test_refusals(build, words):
    with pytest.raises(ts.InputError, match=words):
        build()
