"""`soft_select` against `select`, finite differences and the law of the Gumbel noise."""

import numpy as np
import pytest
import torch
from batches import WITH_GIVEN, features
from registry import ALL_OBJECTIVES
from truth import hoeffding, host

import torchsubmod as ts


def mask_of(picks, n):
    return (picks[..., None] == torch.arange(n, device=picks.device)).any(-2).double()


@pytest.mark.parametrize("name", WITH_GIVEN)
def test_shares_add_up_and_tend_to_the_set_of_select(name, device):
    X = features(3, 9, 12, device=device)[1]
    f, k, allowed = WITH_GIVEN[name].build(X), [3, 0, 9], torch.arange(9, device=device) % 4 > 0
    picks = ts.select(f, k, allowed=allowed)
    expected = mask_of(picks.indices, 9)
    for temperature in 10, 0.1, 1e-3:
        shares = ts.soft_select(f, k, temperature, allowed=allowed)
        assert ((shares >= 0) & (shares <= allowed)).all()
        torch.testing.assert_close(shares.sum(-1), expected.sum(-1))
    # Equal gains share a pick at any temperature.
    if name not in (
        "coverage",
        "coverage-radius",
        "facility-sqeuclidean",
        "facility-euclidean",
        "facility-cosine",
        "facility-rbf",
    ):
        torch.testing.assert_close(ts.soft_select(f, k, 1e-9, allowed=allowed), expected)
        assert torch.equal(ts.soft_select(f, k, hard=True, allowed=allowed), expected)


@pytest.mark.parametrize("name", [name for name in WITH_GIVEN if name != "coverage-radius"])
@pytest.mark.parametrize("shape", [(6, 4), (2, 5, 3)])
def test_gradients_match_finite_differences(name, shape):
    if name == "own-factors-and-given" and len(shape) == 2:
        pytest.skip("one problem's factor is a fixed number")

    def shares(X, hard=False):
        return ts.soft_select(WITH_GIVEN[name].build(X), 3, 0.3, noise=True, hard=hard)

    X = features(*shape, seed=1)[1].requires_grad_()
    assert torch.autograd.gradcheck(shares, X, atol=1e-5, fast_mode=True)
    soft, hard = (torch.autograd.grad(shares(X, hard)[..., 0].sum(), X)[0] for hard in (False, True))
    torch.testing.assert_close(soft, hard)


@pytest.mark.parametrize("name", [name for name in ALL_OBJECTIVES if not name.startswith(("subclass", "own"))])
def test_every_objective_has_shares_and_finite_gradients(name):
    f = ALL_OBJECTIVES[name].build()
    data = [own.requires_grad_() for own in f.state_dict(keep_vars=True).values() if own.is_floating_point()]
    shares = ts.soft_select(f, 2, 0.5, noise=True)
    assert float(shares.detach().sum()) == pytest.approx(min(f.n, 2))
    if shares.requires_grad:
        gradients = torch.autograd.grad(shares @ torch.arange(f.n).double(), data, allow_unused=True)
        assert all(own is None or own.isfinite().all() for own in gradients)
    for own in data:
        own.requires_grad_(False)


def test_shares_keep_the_order_of_the_scores():
    f = ts.Modular([5, 4, 3, 2, 1, 0])
    assert (ts.soft_select(f, 3).diff() <= 0).all()
    torch.testing.assert_close(ts.soft_select(f, 1, 2), (f.weights / 2).softmax(0))
    torch.testing.assert_close(ts.soft_select(f, 3, 1e9), torch.full((6,), 0.5).double())
    assert ts.soft_select(ts.Modular([1, 1, 1, 0]), 2, 1e-6).tolist() == pytest.approx([2 / 3] * 3 + [0])


def test_with_noise_a_pick_follows_the_softmax(device):
    """Hoeffding's inequality: 1e-6 false alarms."""
    scores, generator = torch.tensor([0.0, 1, 2], device=device), torch.Generator(device=device).manual_seed(0)
    f = ts.Modular(scores.expand(20_000, 3))
    first, second = (ts.soft_select(f, 1, 2, hard=True, noise=True, seed=generator) for _ in range(2))
    assert np.abs(host(first.mean(0) - (scores / 2).softmax(0))).max() < hoeffding(20_000, 3)
    assert not torch.equal(first, second)


def test_a_temperature_of_zero_is_refused():
    with pytest.raises(ts.InputError, match="use select"):
        ts.soft_select(ts.Modular([1, 2]), 1, 0)


def test_each_problems_factor_can_be_learned():
    data, factors = features(3, 7, 4)[1], torch.tensor([0.5, 1, 2], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(
        lambda own: ts.soft_select(ts.Modular(data[..., 0]) + own * ts.Coverage(data), 3), factors
    )
