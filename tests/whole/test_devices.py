"""What the simulated device can count: the operations and the waits for the host."""

import math
import sys

import numpy as np
import pytest
import torch
from batches import FAMILIES, features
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


def _limits_on(device, problems, n):
    return {
        "allowed": torch.ones(problems, n, dtype=torch.bool, device=device),
        "costs": torch.ones(problems, n, device=device),
        "budget": torch.full((problems,), 9.0, device=device),
        "groups": torch.arange(n, device=device) % 3,
        "capacities": torch.full((problems, 3), 4, device=device),
    }


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.parametrize("has_limits", [False, True])
def test_select_never_waits_and_takes_the_same_steps_for_any_batch(name, has_limits, device, cost):
    def cost_of(problems, k):
        X = features(*problems, 20, 5, device=device, dtype=torch.float32)[1]
        limits = _limits_on(device, math.prod(problems), 20) | {"max_k": k} if has_limits else {}
        counts = torch.full(problems, k, device=device) if has_limits else k
        return cost(lambda: ts.select(FAMILIES[name].build(X, validate=False), counts, **limits))

    (alone, few, many, shorter) = cost_of((), 6), cost_of((2,), 6), cost_of((500,), 6), cost_of((500,), 3)
    assert [syncs for _, syncs in (alone, few, many, shorter)] == [0] * 4
    assert shorter[0] < many[0] == few[0]


@pytest.mark.parametrize("name", FAMILIES)
def test_a_factor_for_each_problem_needs_no_wait(name, device, cost):
    X = features(3, 20, 5, device=device)[1]
    assert cost(lambda: ts.select(X[:, 0, 0] * FAMILIES[name].build(X, validate=False), 4))[1] == 0


@pytest.mark.parametrize("name", FAMILIES)
def test_soft_select_never_waits(name, device, cost):
    X = features(3, 20, 5, device=device, dtype=torch.float32)[1].requires_grad_()

    def step():
        shares = ts.soft_select(
            FAMILIES[name].build(X, validate=False), 4, hard=True, noise=True, allowed=X[..., 0] > 0.1
        )
        if shares.requires_grad:
            shares.square().sum().backward()

    assert cost(step)[1] == 0


@pytest.mark.parametrize("metric", ["euclidean", "manhattan", "haversine", "cosine", "rbf", "mmr"])
def test_farthest_points_and_mmr_never_wait(metric, device, cost):
    def cost_of(problems):
        X, k = (
            features(problems, 20, 2, device=device, dtype=torch.float16)[1],
            torch.full((problems,), 4, device=device),
        )
        options = {"allowed": X[..., 0] > 0.2, "max_k": 6}
        if metric == "mmr":
            return cost(lambda: ts.select_mmr(X, X[..., 1], k, **options))
        return cost(lambda: ts.select_farthest(X, k, metric, start=k, **options))

    assert cost_of(2) == cost_of(300)
    assert cost_of(2)[1] == 0


@pytest.mark.parametrize("name", FAMILIES)
def test_greedy_waits_no_more_for_more_picks(name, device, cost):
    f = FAMILIES[name].build(features(100, 40, device=device, dtype=torch.float32)[1] ** 4)

    def syncs_for(k):
        return cost(lambda: ts.greedy(f, ts.PartitionMatroid(np.arange(100) % 2, k // 2)))[1]

    syncs_for(2)
    assert syncs_for(22) == syncs_for(2) < 30


def test_maximize_seldom_waits(device, cost):
    rng, found = np.random.default_rng(0), []
    f = ts.FacilityLocation.from_features(torch.tensor(rng.normal(size=(500, 16)), device=device))
    c = ts.PartitionMatroid(rng.integers(0, 10, 500), 4) & ts.Knapsack(rng.uniform(1, 3, 500), 50)
    operations, syncs = cost(lambda: found.append(ts.maximize(f, c)))
    assert syncs <= 500
    # The relaxation and the bound's steps are the device's work.
    assert operations > 1000
    assert found[0].mask.device.type == found[0].relaxation.x.device.type == device
