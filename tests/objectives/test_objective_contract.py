"""Every objective, and its extension, against enumeration."""

import copy
import pickle

import numpy as np
import pytest
import torch
from registry import ALL_OBJECTIVES
from truth import SIGMAS, all_sets, assert_close, chances, gains_of, host, numbers_of

import torchsubmod as ts


@pytest.fixture(params=ALL_OBJECTIVES)
def case(request):
    return ALL_OBJECTIVES[request.param]


def points(n):
    """Inside the cube, on its faces, and at its corners."""
    rng = np.random.default_rng(1)
    inside = rng.random((2, n))
    return np.vstack([inside, np.clip(2 * inside - 0.5, 0, 1), inside.round(), np.zeros(n), np.ones(n)])


def test_values_and_gains(case, device, dtype):
    f = case.build().to(device, dtype)
    masks = torch.tensor(all_sets(case.n), device=device)
    values, gains = f.value_and_gains(masks)
    for result, truth in [(f(masks), case.table), (values, case.table), (gains, gains_of(case.table))]:
        assert (result.device.type, result.dtype) == (device, dtype)
        assert_close(result, truth)
    assert_close(f.gains(masks), gains_of(case.table))
    assert np.array_equal(host(masks), all_sets(case.n))


@pytest.mark.parametrize("batch", [(), (0,), (1,), (2, 3), (12,)])
@pytest.mark.parametrize("density", [0.0, 0.3, 0.9])
@pytest.mark.on_sim(one_for_each="case batch")
def test_any_batch_shape(case, device, batch, density):
    f = case.build().to(device)
    masks = np.random.default_rng(2).random((*batch, case.n)) < density
    assert_close(f(torch.tensor(masks, device=device)), case.table[numbers_of(masks)])
    assert_close(f.gains(torch.tensor(masks)), gains_of(case.table)[numbers_of(masks)])


def test_chunking_changes_nothing(case, device, chunk_budget):
    masks = np.random.default_rng(3).random((7, case.n)) < 0.6
    for budget in (10, 100):
        chunk_budget(budget)
        f = case.build().to(device)
        assert_close(f(masks), case.table[numbers_of(masks)])
        assert_close(f.gains(masks), gains_of(case.table)[numbers_of(masks)])
        if f.has_closed_form:
            estimate, weights = ts.MultilinearExtension(f).estimate(points(case.n)), [*map(chances, points(case.n))]
            assert_close(estimate.value, np.array(weights) @ case.table)
            assert_close(estimate.gradient, np.array(weights) @ gains_of(case.table))


def test_what_it_says_about_itself(case, device):
    f = case.build().to(device)
    assert f.n == case.n
    assert f.monotone == (case.knows_itself and bool((gains_of(case.table) > -1e-12).all()))
    assert f.is_nonnegative() == bool((case.table > -1e-12).all())
    if f.is_modular:
        assert_close(case.table, all_sets(case.n) @ gains_of(case.table)[0])


def test_exact_extension(case, device, dtype):
    f = case.build().to(device, dtype)
    F = ts.MultilinearExtension(f)
    assert F.exact == f.has_closed_form
    if F.exact:
        x = torch.tensor(points(case.n), dtype=dtype, device=device, requires_grad=True)
        weights = np.array([chances(point) for point in x])
        estimate, values = F.estimate(x), F(x)
        assert (values.device.type, values.dtype) == (device, dtype)
        assert_close(values, weights @ case.table)
        assert_close(estimate.value, weights @ case.table)
        assert_close(estimate.gradient, weights @ gains_of(case.table))
        assert_close(torch.autograd.grad(values.sum(), x)[0], weights @ gains_of(case.table))
        assert not estimate.value_stderr.any()
        assert not estimate.gradient_stderr.any()


@pytest.mark.parametrize("rows", [0, 2, slice(0, 3)], ids=["inside", "on-a-face", "batch"])
@pytest.mark.on_sim(one_for_each="case rows")
def test_sampled_extension(case, device, dtype, rows):
    """Within 6 true standard errors: 1e-6 false alarms."""
    samples = 2000 if case.n > 3 else 100
    F = ts.MultilinearExtension(case.build().to(device, dtype), samples)
    x = torch.tensor(points(case.n)[rows], dtype=dtype, device=device, requires_grad=True)
    weights = np.array([chances(point) for point in points(case.n)])[rows]
    estimate, values = F.estimate(x), F(x)
    slopes = torch.autograd.grad(values.sum(), x)[0]
    for table, results in [(case.table, (estimate.value, values)), (gains_of(case.table), (estimate.gradient, slopes))]:
        mean = weights @ table
        stderr = np.sqrt(np.maximum(weights @ table**2 - mean**2, 0) / samples)
        for result in results:
            assert (result.device.type, result.dtype, result.shape) == (device, dtype, mean.shape)
            assert (np.abs(host(result) - mean) <= SIGMAS * stderr + 1e-4).all()


def test_copies_and_state_dicts_after_use(case):
    f, masks = case.build(), all_sets(case.n)
    ts.MultilinearExtension(f).estimate(points(case.n)[0])
    # A user's class may share the registry's arrays.
    blank = copy.deepcopy(case.build())
    for tensor in blank.state_dict().values():
        tensor.zero_() if tensor.is_floating_point() else None
    blank.gains(masks)
    blank.load_state_dict(f.state_dict())
    for twin in (copy.deepcopy(f), pickle.loads(pickle.dumps(f)), blank):
        assert_close(twin(masks), case.table)
        assert_close(twin.gains(masks), gains_of(case.table))


def test_inference_mode_and_then_autograd(case):
    F, x = ts.MultilinearExtension(case.build()), torch.ones(case.n, dtype=torch.float64)
    with torch.inference_mode():
        assert_close(F.estimate(x).gradient, gains_of(case.table)[-1])
    assert_close(torch.autograd.grad(F(x.requires_grad_()), x)[0], gains_of(case.table)[-1])
