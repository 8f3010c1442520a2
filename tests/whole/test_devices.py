"""What the simulated device can count: the operations and the waits for the host."""

import sys

import numpy as np
import pytest
import torch
from registry import CONSTRAINTS, OBJECTIVES, tight_point

import torchsubmod as ts


@pytest.fixture
def cost(device):
    if device != "sim":
        pytest.skip("only the simulated device counts operations")

    def measure(work):
        # The plugin already simulates, and simulations don't nest. This only resets its running counts.
        with sys.modules["simdevice"].simulate() as counts:
            pass
        work()
        return counts.ops, counts.syncs

    return measure


def assert_independent_of_the_batch(cost, work):
    work(50)
    (few_ops, few_syncs), (many_ops, many_syncs) = cost(lambda: work(2000)), cost(lambda: work(20_000))
    assert few_ops > 0
    # Ten times the samples may hold a longer set, or need one more round of merging.
    assert many_ops <= 1.3 * few_ops
    assert many_syncs <= 1.3 * few_syncs


@pytest.mark.parametrize("name", [name for name in OBJECTIVES if name != "oracle-unbatched"])
def test_estimates(name, device, cost):
    f = OBJECTIVES[name].build().to(device)
    x = torch.full((f.n,), 0.3, device=device)
    assert_independent_of_the_batch(cost, lambda samples: ts.MultilinearExtension(f, samples).estimate(x))


@pytest.mark.parametrize("name", CONSTRAINTS)
def test_rounding(name, device, cost):
    c = CONSTRAINTS[name].build()
    scheme = c.scheme(torch.tensor(tight_point(c, np.random.default_rng(0)), device=device))
    assert_independent_of_the_batch(cost, lambda samples: c.is_feasible(scheme(scheme.sample(samples))))


def test_balance(device, cost):
    scheme = CONSTRAINTS["matching"].build().scheme(torch.full((8,), 0.3, device=device))
    assert_independent_of_the_batch(cost, lambda samples: ts.measure_balance(scheme, samples))
