"""Objectives whose data has leading dimensions, each problem held to its plain definition."""

import copy
import pickle

import numpy as np
import pytest
import torch
from batches import FAMILIES, WITH_GIVEN, features
from scipy.sparse import csr_array

import torchsubmod as ts

N = 6
SETS = (np.arange(2**N)[:, None] >> np.arange(N) & 1).astype(bool)


def tables_of(name, X):
    """Each problem's value of every set, `(*batch, 2ⁿ)`."""
    definitions = map(WITH_GIVEN[name].definition, X.reshape(-1, *X.shape[-2:]))
    tables = [[definition(list(np.flatnonzero(mask))) for mask in SETS] for definition in definitions]
    return np.array(tables, float).reshape(*X.shape[:-2], -1)


def extension_of(tables, x):
    return (np.where(SETS, x[..., None, :], 1 - x[..., None, :]).prod(-1) * tables).sum(-1)


def slopes_of(tables, x):
    ends = [[extension_of(tables, np.where(np.arange(N) == i, end, x)) for end in (1, 0)] for i in range(N)]
    return np.stack([high - low for high, low in ends], -1)


def assert_close(found, expected, tolerance=1e-7):
    assert found.shape == expected.shape
    np.testing.assert_allclose(found.detach().cpu(), expected, atol=tolerance, rtol=tolerance)


@pytest.mark.parametrize("name", WITH_GIVEN)
@pytest.mark.parametrize(
    ("problems", "masks"), [((3,), ()), ((3,), (3,)), ((3,), (7, 1)), ((2, 1), (5, 1, 4)), ((1,), (4,)), ((2, 3), (3,))]
)
def test_values_and_gains_broadcast(name, problems, masks, device, chunk_budget):
    chunk_budget(100 if len(masks) > 1 else 2**20)
    X, data = features(*problems, N, 5, device=device)
    f, tables, mask = WITH_GIVEN[name].build(data), tables_of(name, X), features(*masks, N, seed=1)[0] < 0.5
    assert f.batch_shape == problems
    values, gains = f.value_and_gains(torch.tensor(mask, device=device))
    assert_close(f(mask), extension_of(tables, 1.0 * mask))
    assert_close(values, extension_of(tables, 1.0 * mask))
    assert_close(gains, slopes_of(tables, 1.0 * mask))


@pytest.mark.parametrize("name", WITH_GIVEN)
def test_extensions(name, device):
    (X, data), (x, point) = features(3, N, 5, device=device), features(2, 1, N, seed=1, device=device)
    f, tables = WITH_GIVEN[name].build(data), tables_of(name, X)
    value, slopes = extension_of(tables, x), slopes_of(tables, x)
    if f.has_closed_form:
        exact = ts.MultilinearExtension(f)(point.requires_grad_())
        assert_close(exact, value)
        assert_close(torch.autograd.grad(exact.sum(), point)[0], slopes.sum(1, keepdims=True))
    # Under 1,000 comparisons at six standard errors: a false alarm once in 500,000 runs.
    found = ts.MultilinearExtension(f, samples=2000).estimate(point.detach())
    assert (abs(found.value.cpu().numpy() - value) <= 6 * found.value_stderr.cpu().numpy() + 1e-7).all()
    assert (abs(found.gradient.cpu().numpy() - slopes) <= 6 * found.gradient_stderr.cpu().numpy() + 0.02).all()


@pytest.mark.parametrize("name", [name for name in FAMILIES if name not in ("coverage", "coverage-radius")])
def test_gradients_reach_each_problems_data(name):
    data, mask = features(2, N, 3)[1].requires_grad_(), torch.tensor([[1, 0, 1, 0, 0, 1], [0, 1, 1, 0, 1, 0]]).bool()
    assert torch.autograd.gradcheck(lambda X: FAMILIES[name].build(X)(mask), data, fast_mode=True)


@pytest.mark.parametrize("name", ["modular", "facility-cosine", "coverage-chance", "sum"])
def test_the_layer_gives_each_problem_what_it_would_get_alone(name):
    data, layer = features(2, 2, N, 5)[1].requires_grad_(), ts.RelaxationLayer(ts.Cardinality(N, 2), steps=2)
    together, weights = layer(FAMILIES[name].build(data)), features(2, 2, N, seed=1)[1]
    alone = layer([FAMILIES[name].build(own) for own in data.flatten(0, 1)]).view(2, 2, N)
    assert_close(together, alone.detach().numpy(), 1e-4)
    found, expected = (torch.autograd.grad((x * weights).sum(), data)[0] for x in (together, alone))
    assert expected.abs().max() > 0.01
    assert_close(found, expected.numpy(), 1e-3)


def test_one_set_of_points_takes_a_batch_of_weights():
    X, weights = features(N, 5)[1], features(3, N, seed=1)[1]
    alone = [ts.Coverage.from_features(X, 0.9, weights=own)(SETS) for own in weights]
    assert_close(ts.Coverage.from_features(X, 0.9, weights=weights)(SETS[:, None]), np.stack(alone, 1))


def test_a_single_weight_may_have_any_stride():
    weights = torch.tensor([[3.0, 4.0]], dtype=torch.float64)[:, 0]
    assert ts.Coverage(torch.ones(2, 1, dtype=torch.float64), weights)([True, False]) == 3


def test_an_extension_that_is_zero_has_a_gradient():
    x = torch.full((5,), 0.5, requires_grad=True)
    ts.MultilinearExtension(ts.Coverage(torch.zeros(5, 3)))(x).backward()
    assert x.grad.tolist() == [0] * 5


def test_a_single_problem_and_a_batch_add_up():
    (X, data), (scores, _) = features(N, 5), features(3, N, seed=1)
    f = ts.FacilityLocation(data) + ts.Modular(scores)
    assert f.batch_shape == (3,)
    assert_close(f(SETS[:, None]), tables_of("facility", X)[:, None] + SETS @ scores.T)


@pytest.mark.parametrize("name", FAMILIES)
def test_a_batch_survives_copies_and_casts(name):
    f, other = (FAMILIES[name].build(features(3, N, 5, seed=seed)[1]) for seed in (0, 1))
    twins = [pickle.loads(pickle.dumps(f)), copy.deepcopy(f), copy.deepcopy(f).float(), other]
    other.load_state_dict(f.state_dict())
    for twin in twins:
        assert_close(twin(SETS[:, None]), f(SETS[:, None]).numpy(), 1e-5)
        assert_close(ts.select(twin, 2).gains, ts.select(f, 2).gains.numpy(), 1e-5)


@pytest.mark.parametrize(
    "solve",
    [
        ts.greedy,
        ts.maximize,
        ts.cover,
        ts.find_counterexample,
        lambda f: ts.relax_and_round(f, ts.Cardinality(N, 2)),
        lambda f: ts.correlation_gap(f, torch.full((N,), 0.5)),
    ],
)
def test_certified_solvers_refuse_a_batch(solve):
    with pytest.raises(ts.InputError, match=r"batch of problems.*select\(f, k\)"):
        solve(ts.FacilityLocation(features(1, N, 5)[1]))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda X: ts.FacilityLocation(X)(torch.ones(2, N, dtype=torch.bool)), r"\(2,\) for .*\(3,\) for f"),
        (lambda X: ts.FacilityLocation(X) + ts.Modular(X[:2, :, 0]), "batch shapes"),
        (lambda X: ts.FacilityLocation(X, X[:2, 0]), "batch shapes"),
        (lambda X: ts.FacilityLocation(csr_array(X[0]), X[:, 0]), "dense"),
        (lambda X: ts.FacilityLocation(X - 0.5), r"similarity\[0, 0, 1\]"),
        (lambda X: ts.FacilityLocation.from_features(X, neighbors=2), "must be None"),
        (lambda X: ts.FacilityLocation.from_features(X, represent=X[:2]), "batch shapes"),
        (lambda X: ts.LogDeterminant(-X @ X.mT), "positive definite"),
        (lambda X: ts.LogDeterminant.from_features(X, quality=-X[..., 0]), r"quality\[0, 0\]"),
    ],
)
def test_bad_batches_are_refused(build, message):
    with pytest.raises(ts.InputError, match=message):
        build(features(3, N, 5)[1])
