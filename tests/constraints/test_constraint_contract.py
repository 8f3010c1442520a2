"""Every constraint's feasibility test against enumeration, and its polytope against an LP."""

import copy
import pickle

import numpy as np
import pytest
import torch
from coverings import DTYPES, covering
from registry import CONSTRAINTS, tight_point
from truth import all_sets, assert_close, host, lp_optimum, numbers_of

import torchsubmod as ts


@pytest.fixture(params=CONSTRAINTS)
def case(request):
    return CONSTRAINTS[request.param]


def described(case):
    return ts.CvxpyPolytope(case.n, lambda x: [case.A @ x <= case.b] if case.A.size else []).capped(case.upper)


def test_feasibility(case, device):
    c, masks = case.build(), torch.tensor(all_sets(case.n), device=device)
    assert c.is_feasible(masks).device.type == device
    assert np.array_equal(host(c.is_feasible(masks)), case.feasible)
    assert np.array_equal(host(c.polytope.contains(masks)), case.feasible)
    assert c.is_feasible(masks[0]).shape == ()
    assert c.is_feasible(masks[:0]).shape == (0,)
    assert c.is_feasible(masks.expand(3, -1, -1)).shape == (3, len(masks))


CHANGES = ["none", "scaled", "capped", "capped-then-scaled", "scaled-to-zero"]


@covering({"case": CONSTRAINTS, "change": CHANGES}, in_turn={"dtype": DTYPES})
def test_linear_oracle(case, change, dtype, device):
    check_oracle(case.build().polytope, case, change, dtype, device)


@covering({"case": CONSTRAINTS, "form": ["cvxpy", "both"]}, in_turn={"dtype": DTYPES, "change": CHANGES})
def test_linear_oracle_through_cvxpy(case, form, change, dtype, device):
    region = described(case) if form == "cvxpy" else case.build().polytope & described(case)
    check_oracle(region, case, change, dtype, device)


def check_oracle(region, case, change, dtype, device):
    rng, b, upper = np.random.default_rng(0), case.b, case.upper
    if "capped" in change:
        caps = np.clip(1.4 * rng.random(case.n) - 0.2, 0, None)
        region, upper = region.capped(caps), np.minimum(upper, caps)
    if "scaled" in change:
        scale = 0 if "zero" in change else 0.4
        region, b, upper = region.scaled(scale), scale * b, scale * upper

    weights = np.stack([rng.random(case.n), rng.normal(size=case.n), np.ones(case.n), np.zeros(case.n)])
    w = torch.tensor(weights, dtype=dtype, device=device).view(2, 2, case.n)
    weights = host(w).reshape(4, case.n).astype(float)
    optima = np.array([lp_optimum(row, case.A, b, upper) for row in weights])
    x = region.maximize_linear(w)
    assert (x.device.type, x.dtype, x.shape) == (device, dtype, w.shape)
    assert region.contains(x).all()
    points = host(x).reshape(4, case.n)
    assert ((points >= 0) & (points <= upper + 1e-7)).all()
    assert (points @ case.A.T <= b * (1 + 1e-6) + 1e-9).all()
    assert_close((weights * points).sum(1), optima, 1e-6)
    bounds = host(region.linear_bound(w)).flatten()
    assert ((optima - 1e-12 <= bounds) & (bounds <= optima + 1e-4)).all()


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_the_oracle_ignores_the_scale_of_the_weights(case, scale):
    w = np.random.default_rng(1).random(case.n)
    assert_close(w @ host(case.build().polytope.maximize_linear(scale * w)), lp_optimum(w, case.A, case.b, case.upper))


@pytest.mark.parametrize("form", ["own", "cvxpy"])
def test_membership(case, device, form):
    rng, c = np.random.default_rng(2), case.build()
    region = (c.polytope if form == "own" else described(case)).scaled(0.5)
    points = np.array([tight_point(c, rng, 0.5) * factor for factor in (-0.1, 0.5, 1, 1.001, 1.3, 3)])
    in_box = ((points >= 0) & (points <= case.upper / 2 + 1e-9)).all(1)
    expected = in_box & (points @ case.A.T <= case.b / 2 + 1e-9).all(1)
    assert np.array_equal(host(region.contains(torch.tensor(points, device=device))), expected)


def test_copies_after_use_and_ties_without_memory(case):
    c, ties = case.build(), np.ones(case.n)
    first = c.polytope.maximize_linear(ties)
    c.polytope.maximize_linear(np.random.default_rng(3).random((3, case.n)))
    for twin in (c, copy.deepcopy(c), pickle.loads(pickle.dumps(c))):
        assert torch.equal(twin.polytope.maximize_linear(ties), first)
        assert np.array_equal(host(twin.is_feasible(all_sets(case.n))), case.feasible)


def test_residuals(case):
    """What guessing relies on: the sets of allowed elements that can join a chosen one."""
    rng, sets, c = np.random.default_rng(4), all_sets(case.n), case.build()
    for chosen in rng.choice(sets[case.feasible], 3):
        allowed = rng.random(case.n) < 0.8
        residual = c.for_guessing().after(torch.tensor(chosen), torch.tensor(allowed))
        judged = ~(sets & (chosen | ~allowed)).any(1)
        expected = case.feasible[numbers_of(sets | chosen)]
        assert np.array_equal(host(residual.is_feasible(sets))[judged], expected[judged])
        assert expected[host(residual.is_feasible(sets))].all()
        assert residual.polytope.contains(sets[judged & expected]).all()
        scheme = residual.scheme(tight_point(residual, rng, 0.1), 0.1)
        assert expected[numbers_of(scheme(sets))].all()
