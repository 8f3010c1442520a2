import numpy as np
import pytest
import torch
from registry import OBJECTIVES, N
from scipy.stats import binom, chi2
from truth import FALSE_ALARM, SIGMAS, assert_close, chances, gains_of, host, numbers_of

import torchsubmod as ts
from torchsubmod._core.draws import Sampler, Stream

CASE = OBJECTIVES["facility"]
X = np.linspace(0.2, 0.7, N)
DENSITIES = {"dense": [0, 1, 0.5, 0.3, 0.7, 0.003, 0.999], "sparse": [0, 1, 0.2, 0.05, 0.9, 0.003, 0.999]}


def draw(x, count, device):
    x = torch.tensor(x, device=device)
    return Sampler(x).draw(count, Stream(0, "test").on(x.device))


@pytest.mark.parametrize("density", DENSITIES)
def test_samples_have_the_right_marginals(density, device):
    """Exact binomial intervals: 1e-6 false alarms."""
    x, count = DENSITIES[density], 1_000_001
    low, high = binom.interval(1 - FALSE_ALARM / len(x), count, x)
    found = host(draw(x, count, device)).sum(0)
    assert ((low <= found) & (found <= high)).all()


@pytest.mark.parametrize("x", [[0.5, 0.3, 0.8], [0.08, 0.1, 0.92]], ids=["dense", "sparse"])
def test_elements_and_samples_are_independent(x, device):
    """A chi-square test on pairs of consecutive samples: 1e-6 false alarms."""
    pairs = 10**7 // 3
    found = np.bincount(numbers_of(draw(x, 2 * pairs, device).reshape(pairs, 6)), minlength=64)
    expected = pairs * chances(x + x)
    assert ((found - expected) ** 2 / expected).sum() < chi2.isf(FALSE_ALARM, 63)


@pytest.mark.parametrize("budget", [2**20, 1000 * N])
def test_standard_errors(device, budget, chunk_budget):
    """A standard error from 20,000 samples is good to 1%, so 8% gives under 1e-6 false alarms."""
    chunk_budget(budget)
    samples = 20_000
    estimate = ts.MultilinearExtension(CASE.build().to(device), samples).estimate(X)
    for table, stderr in [(CASE.table, estimate.value_stderr), (gains_of(CASE.table), estimate.gradient_stderr)]:
        expected = np.sqrt((chances(X) @ table**2 - (chances(X) @ table) ** 2) / samples)
        np.testing.assert_allclose(host(stderr), expected, rtol=0.08)


def test_a_large_offset_does_not_swamp_the_standard_error():
    f = ts.Oracle(lambda masks: 1e6 + masks.sum(-1), 4).float()
    estimate = ts.MultilinearExtension(f, 10_000).estimate([0.5] * 4)
    assert float(estimate.value_stderr) == pytest.approx(0.01, rel=0.1)


def test_one_sample_has_an_unknown_error():
    assert ts.MultilinearExtension(CASE.build(), 1).estimate(X).value_stderr == np.inf


def test_points_of_one_call_share_their_random_numbers(device):
    """Within 6 standard errors: 1e-6 false alarms."""
    F, nearby = ts.MultilinearExtension(CASE.build().to(device), 20_000), X + 0.002
    values = F(np.stack([X, X, nearby]))
    assert values[0] == values[1]
    assert values[2] >= values[0]
    truth = (chances(nearby) - chances(X)) @ CASE.table
    difference, stderr = F.difference(nearby, X)
    assert abs(float(difference) - truth) < SIGMAS * float(stderr)
    assert stderr < 0.3 * F.estimate(X).value_stderr
    assert_close(ts.MultilinearExtension(F.f).difference(nearby, X)[0], truth)


def test_seeds():
    def two_values(seed):
        F = ts.MultilinearExtension(CASE.build(), 100, seed)
        return float(F(X)), float(F(X))

    assert two_values(1) == two_values(1)
    assert len({*two_values(1), *two_values(2)}) == 4
    generator = torch.Generator().manual_seed(5)
    assert two_values(generator) == two_values(torch.Generator().manual_seed(5)) != two_values(generator)


def test_no_chunk_passes_the_budget(chunk_budget):
    chunk_budget(1000)
    seen = []
    f = ts.Oracle(lambda masks: seen.append(masks.numel()) or masks.sum(-1), 50)
    ts.MultilinearExtension(f, 200).estimate(np.full((2, 50), 0.5))
    assert max(seen) <= 1000
    assert sum(seen) >= 200 * 2 * 50 * 50


def test_chunks_of_one_sample_still_have_a_spread(chunk_budget):
    """All of the variance then lies between the chunks. The bounds are 6 standard errors wide."""
    chunk_budget(1)
    estimate = ts.MultilinearExtension(ts.Modular([1.0]), 400).estimate([0.5])
    share = float(estimate.value)
    assert 0.35 < share < 0.65
    assert float(estimate.value_stderr) == pytest.approx((share * (1 - share) / 399) ** 0.5)
