"""Time the batched pipeline against plain loops, as ratios within one run. docs/benchmarks.md has the method."""

import argparse
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import torch
from instances import read_gset
from measuring import add_device_option, in_fresh_process, machine, seconds, timed
from scipy.sparse import csr_array
from sklearn.datasets import load_digits
from torch import Tensor

import torchsubmod as ts
from torchsubmod._core.draws import Sampler

KNAPSACK_ITEMS, KNAPSACK_X = 1000, 0.05


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("gset", type=Path, help="the Gset graph G22: a line 'n m', then a line 'u v w' for each edge")
    add_device_option(parser)
    arguments = parser.parse_args()
    try:
        graph, device = read_gset(arguments.gset), arguments.device
    except (OSError, ValueError) as error:
        parser.error(str(error))
    digits = ts.FacilityLocation.from_features(load_digits().data).float().to(device)
    print(machine(device))

    print("Sampled gradient, against a loop that calls f for each element")
    gradient_against_loop("digits", digits, 100 / digits.n, samples=256)
    gradient_against_loop("Gset", ts.GraphCut(graph).to(device), 0.5, samples=1024)
    print("\nSampled gradient on Gset, against only drawing the samples and one sparse product")
    gradient_against_product(graph, 1024, device)
    print("\nmeasure_balance on a knapsack, against a NumPy loop over the samples")
    balance_against_loop(10_000, device)
    print("\nA million samples, each job in a fresh process")
    for job in JOBS:
        print(in_fresh_process(partial(scaling, job, graph, device)))


def gradient_by_loop(f: ts.SetFunction, masks: Tensor) -> Tensor:
    values, gradient = f(masks), torch.empty(f.n, device=f.device)
    for i in range(f.n):
        masks[:, i].logical_not_()
        change = f(masks) - values
        masks[:, i].logical_not_()
        gradient[i] = torch.where(masks[:, i], -change, change).mean()
    return gradient


def gradient_against_loop(name: str, f: ts.SetFunction, share: float, samples: int) -> None:
    x, F = torch.full((f.n,), share, device=f.device), ts.MultilinearExtension(f, samples)
    masks = torch.rand(samples, f.n, generator=torch.Generator().manual_seed(0)).to(f.device) < x
    ours, evaluation, gains = seconds(lambda: F.estimate(x), lambda: f(masks), lambda: f.gains(masks))
    expected, loop = timed(lambda: gradient_by_loop(f, masks))
    torch.testing.assert_close(f.gains(masks).mean(0), expected, rtol=1e-3, atol=1e-3 * float(expected.abs().max()))
    print(f"  {name}, {samples:,} samples: {ours * 1e3:.1f} ms against {loop:.1f} s, {loop / ours:,.0f}× faster")
    print(f"    f.gains costs {gains / evaluation:.1f} evaluations of f")


def gradient_against_product(graph: csr_array, samples: int, device: torch.device) -> None:
    n, generator = graph.shape[0], torch.Generator(device).manual_seed(0)
    x, F = torch.full((n,), 0.5, device=device), ts.MultilinearExtension(ts.GraphCut(graph).to(device), samples)
    with warnings.catch_warnings(action="ignore"):
        adjacency = torch.sparse_csr_tensor(graph.indptr, graph.indices, graph.data, graph.shape).to(device)
    sampler = Sampler(x)
    ours, with_rand, with_sampler = seconds(
        lambda: F.estimate(x),
        lambda: adjacency @ (torch.rand(n, samples, generator=generator, device=device) < x[:, None]).float(),
        lambda: adjacency @ sampler.draw(samples, generator).T.view(torch.uint8).float(),
    )
    for name, floor in [("torch.rand", with_rand), ("our sampler", with_sampler)]:
        print(f"  drawn by {name}: {ours * 1e3:.1f} ms against {floor * 1e3:.1f} ms, {ours / floor:.2f}× the time")


def knapsack(device: torch.device) -> tuple[np.ndarray, float, ts.Scheme]:
    """Random costs, largest first, and the budget that x exactly fills."""
    costs = -np.sort(-np.random.default_rng(0).random(KNAPSACK_ITEMS))
    budget = KNAPSACK_X * costs.sum()
    shuffled = np.random.default_rng(1).permutation(costs)
    x = torch.full((KNAPSACK_ITEMS,), KNAPSACK_X, dtype=torch.float64, device=device)
    return costs, budget, ts.Knapsack(shuffled, budget).scheme(x)


def balance_by_loop(costs: np.ndarray, budget: float, samples: int) -> np.ndarray:
    rng, trials, kept = np.random.default_rng(0), np.zeros(len(costs)), np.zeros(len(costs))
    for _ in range(samples):
        sampled = (rng.random(len(costs)) < KNAPSACK_X).nonzero()[0]
        trials[sampled] += 1
        kept[sampled[costs[sampled].cumsum() <= budget]] += 1
    return kept / trials


def balance_against_loop(samples: int, device: torch.device) -> None:
    costs, budget, scheme = knapsack(device)
    # A short job on two threads feels a shared machine's slow spells most, so its rounds span half a minute.
    ours, loop = seconds(
        lambda: ts.measure_balance(scheme, samples), lambda: balance_by_loop(costs, budget, samples), repeats=250
    )
    means = float(ts.measure_balance(scheme, samples).estimate.mean()), balance_by_loop(costs, budget, samples).mean()
    print(f"  {samples:,} samples: {ours * 1e3:.1f} ms against {loop * 1e3:.0f} ms, {loop / ours:.1f}× faster")
    print(f"    mean balance {means[0]:.3f} against {means[1]:.3f}")


def balance_job(graph: csr_array, samples: int, device: torch.device) -> None:
    ts.measure_balance(knapsack(device)[2], samples)


def gradient_job(graph: csr_array, samples: int, device: torch.device) -> None:
    ts.MultilinearExtension(ts.GraphCut(graph).to(device), samples).estimate(torch.full((graph.shape[0],), 0.5))


def rounding_job(graph: csr_array, samples: int, device: torch.device) -> None:
    costs, budget, _ = knapsack(device)
    ts.relax_and_round(
        ts.Modular(costs**0.5).to(device), ts.Knapsack(costs, budget), samples=samples, progress=False, fill=False
    )


JOBS = {"measure_balance": balance_job, "sampled gradient on Gset": gradient_job, "relax_and_round": rounding_job}


def scaling(name: str, graph: csr_array, device: torch.device) -> str:
    tenth, whole = (partial(JOBS[name], graph, samples, device) for samples in (10**5, 10**6))
    in_tenths, at_once = seconds(lambda: [tenth() for _ in range(10)], whole, repeats=3)
    return f"  {name}: {at_once:.1f} s, {at_once / in_tenths:.2f}× ten runs of 100,000"


if __name__ == "__main__":
    main()
