"""Sparse facility location from 100,000 items to a million. docs/benchmarks.md has the method."""

import argparse
from functools import partial

import numpy as np
import torch
from measuring import add_device_option, added_megabytes, machine, megabytes, run_alone, timed
from scipy.sparse import csc_array
from scipy.spatial import KDTree

import torchsubmod as ts
from torchsubmod.cli.reports import markdown_header, markdown_row

NEIGHBOURS = 20


def neighbour_graph(n: int) -> csc_array:
    """Gaussian points in three dimensions. Column c has exp(−d² / mean d²) for the nearest points to c."""
    points = np.random.default_rng(0).normal(size=(n, 3))
    distances, nearest = KDTree(points).query(points, NEIGHBOURS, workers=-1)
    values = np.exp(-(distances**2) / (distances**2).mean()).astype(np.float32)
    return csc_array((values.ravel(), nearest.astype(np.int32).ravel(), np.arange(n + 1) * NEIGHBOURS), shape=(n, n))


def measure(graph: csc_array, k: int, time_limit: float | None, device: torch.device) -> str:
    def solve() -> ts.Solution:
        f, c = ts.FacilityLocation(graph).to(device), ts.Cardinality(graph.shape[0], k)
        return ts.greedy(f, c) if time_limit is None else ts.maximize(f, c, time_limit=time_limit)

    # A device's first use starts its driver.
    torch.zeros(1, device=device)
    (best, seconds), added = added_megabytes(partial(timed, solve))
    name = "greedy" if time_limit is None else "maximize"
    cells = (
        f"{seconds:.1f} s",
        f"{added:,.0f} MB",
        f"{megabytes('VmHWM'):,.0f} MB",
        f"{best.value:,.2f}",
        f"{best.gap:.3%}",
    )
    return markdown_row(f"{graph.shape[0]:,}", name, *cells)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", default=[100_000, 300_000, 1_000_000])
    parser.add_argument("--k", type=int, default=1000)
    parser.add_argument("--time-limit", type=float, default=60, help="for maximize, on the last size")
    add_device_option(parser)
    arguments = parser.parse_args()
    print(machine(arguments.device))
    print(markdown_header("Items", "Solver", "Time", "Host memory added", "Whole process", "Value", "Gap"))
    for n in arguments.sizes:
        graph = neighbour_graph(n)
        print(run_alone(partial(measure, graph, arguments.k, None, arguments.device)), flush=True)
    print(run_alone(partial(measure, graph, arguments.k, arguments.time_limit, arguments.device)))


if __name__ == "__main__":
    main()
