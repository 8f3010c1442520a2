"""Time the optimal matroid scheme and the flow scheme. docs/benchmarks.md has the method."""

import argparse
import itertools
import math
from functools import partial
from pathlib import Path

import numpy as np
import torch
from instances import read_tkp
from measuring import add_device_option, in_fresh_process, machine, seconds, timed

import torchsubmod as ts

EDGES, SAMPLES, FRESH_SAMPLES = 1000, 10_000, 1_000_000


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "tkp", type=Path, help="a temporal knapsack: n, the capacity, n lines 'profit weight start end'"
    )
    add_device_option(parser)
    arguments = parser.parse_args()
    try:
        capacity, tasks = read_tkp(arguments.tkp)
    except (OSError, ValueError) as error:
        parser.error(str(error))
    rng, device = np.random.default_rng(0), arguments.device
    print(machine(device))
    print(f"The optimal scheme for graphic matroids with {EDGES:,} edges (1 − 1/e = {1 - 1 / math.e:.3f})")
    graphic("300 vertices, random", rng.integers(0, 300, (EDGES, 2)), rng, device)
    graphic("46 vertices, nearly complete", np.array([*itertools.combinations(range(46), 2)][:EDGES]), rng, device)
    graphic("a path of 20 bundles", np.repeat([(i, i + 1) for i in range(20)], EDGES // 20, 0), rng, device)
    print(f"\nTreeFlow with {len(tasks):,} pairs, each job in a fresh process")
    for b in (1.0, 0.05):
        print(in_fresh_process(partial(flow, capacity, tasks, b, device)))


def graphic(name: str, edges: np.ndarray, rng: np.random.Generator, device: torch.device) -> None:
    c = ts.GraphicMatroid(edges)
    # The mean of many random spanning forests lies on the boundary of the polytope.
    x = c.polytope.maximize_linear(rng.random((2000, EDGES))).mean(0).to(device)
    scheme, built = timed(lambda: c.scheme(x))
    least = float(ts.measure_balance(scheme, FRESH_SAMPLES, seed=1).estimate[x > 0].min())
    print(f"  {name}: built in {built:.1f} s, c = {scheme.c:.3f}, least balance on fresh samples {least:.3f}")

    sampled, order = scheme.sample(SAMPLES), rng.permutation(EDGES)
    rows = sampled.cpu().contiguous().numpy()
    expected = c.max_weight(sampled, -order.argsort() + EDGES).cpu().numpy()
    assert all(np.array_equal(rival(edges, rows, order), expected) for rival in (union_find, tuned_union_find))
    ours, plain, tuned = seconds(
        lambda: scheme(sampled),
        lambda: union_find(edges, rows, order),
        lambda: tuned_union_find(edges, rows, order),
        repeats=21,
    )
    print(f"    {SAMPLES:,} samples in {ours * 1e3:.0f} ms: {plain / ours:.1f}× union-find, {tuned / ours:.1f}× tuned")


def union_find(edges: np.ndarray, samples: np.ndarray, order: np.ndarray) -> np.ndarray:
    """Kruskal's algorithm on each sample, on Python lists, with path halving."""

    def find(parents: list[int], vertex: int) -> int:
        while parents[vertex] != vertex:
            parents[vertex] = parents[parents[vertex]]
            vertex = parents[vertex]
        return vertex

    kept, ends, queue, vertices = np.zeros_like(samples), edges.tolist(), order.tolist(), edges.max() + 1
    for row, sample in zip(kept, samples, strict=True):
        parents, present = list(range(vertices)), sample.tolist()
        for edge in queue:
            if present[edge]:
                u, v = find(parents, ends[edge][0]), find(parents, ends[edge][1])
                if u != v:
                    parents[u], row[edge] = v, True
    return kept


def tuned_union_find(edges: np.ndarray, samples: np.ndarray, order: np.ndarray) -> np.ndarray:
    """The same with `find` inlined, and NumPy to skip the absent edges."""
    kept, ends, queue, vertices = np.zeros_like(samples), edges[order].tolist(), order.tolist(), edges.max() + 1
    for row, sample in zip(kept, samples, strict=True):
        parents, forest = list(range(vertices)), []
        for place in sample[order].nonzero()[0].tolist():
            u, v = ends[place]
            while parents[u] != u:
                parents[u] = u = parents[parents[u]]
            while parents[v] != v:
                parents[v] = v = parents[parents[v]]
            if u != v:
                parents[u] = v
                forest.append(queue[place])
        row[forest] = True
    return kept


def flow(capacity: int, tasks: np.ndarray, b: float, device: torch.device) -> str:
    path = [(moment, moment + 1) for moment in range(tasks[:, 2].min(), tasks[:, 3].max())]
    c = ts.TreeFlow(path, capacity, tasks[:, 2:], tasks[:, 1])
    # Equal mass on every pair leaves none out of the work, as a vertex would.
    x = torch.ones(c.n, dtype=torch.float64, device=device)
    while not c.polytope.contains(x):
        x *= 0.98
    scheme = c.scheme(b * x, b)
    kept, elapsed = timed(lambda: scheme(scheme.sample(SAMPLES)))
    assert c.is_feasible(kept).all()
    return f"  b = {b:g}, c = {scheme.c:.3f}: {SAMPLES:,} samples in {elapsed:.1f} s"


if __name__ == "__main__":
    main()
