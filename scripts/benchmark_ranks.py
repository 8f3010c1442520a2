"""Two gloo ranks against one, each with one thread. docs/benchmarks.md has the method."""

import argparse
import multiprocessing
import statistics
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import torch
import torch.distributed as dist
from measuring import added_megabytes, seconds_once
from sklearn.datasets import load_digits

import torchsubmod as ts
from torchsubmod.cli.reports import markdown_header, markdown_row

SAMPLES, ROUNDS = 2048, 15
CANDIDATES, CLIENTS, PICKS = 4000, 50_000, 50


def gradient_times(rank: int) -> tuple[float, float]:
    """One rank alone and both together take turns, so that they share any drift of the machine."""
    f = ts.FacilityLocation.from_features(load_digits().data).float()
    x, alone = torch.full((f.n,), 100 / f.n), ts.MultilinearExtension(f, SAMPLES)
    together, rounds = ts.MultilinearExtension(f, SAMPLES, group=dist.group.WORLD), []
    for _ in range(ROUNDS + 1):
        first = seconds_once(partial(alone.estimate, x)) if rank == 0 else 0.0
        dist.barrier()
        rounds.append((first, seconds_once(partial(together.estimate, x))))
    one, two = (statistics.median(times) for times in zip(*rounds[1:], strict=True))
    return one, two


def select(rank: int, ranks: int) -> list[int]:
    points = torch.randn(CANDIDATES + CLIENTS, 16, generator=torch.Generator().manual_seed(0))
    own = points[CANDIDATES:].chunk(ranks)[rank]
    f = ts.FacilityLocation.from_features(points[:CANDIDATES], "rbf", represent=own, gamma=0.05)
    whole = f if ranks == 1 else ts.Sharded(f, dist.group.WORLD)
    return ts.greedy(whole, ts.Cardinality(CANDIDATES, PICKS)).indices.tolist()


def work(rank: int, store: Path) -> tuple[tuple[float, float], float, float]:
    torch.set_num_threads(1)
    dist.init_process_group("gloo", store.as_uri(), world_size=2, rank=rank)
    times = gradient_times(rank)
    picks, split = added_megabytes(partial(select, rank, 2))
    own_picks, whole = added_megabytes(partial(select, 0, 1)) if rank == 0 else (picks, 0)
    assert picks == own_picks
    dist.barrier()
    dist.destroy_process_group()
    return times, whole, split


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    with tempfile.TemporaryDirectory() as folder, ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        ((one, two), whole, first), (_, _, second) = pool.map(partial(work, store=Path(folder) / "store"), range(2))
    print(markdown_header("Job", "One rank", "Two ranks", "Ratio"))
    print(
        markdown_row(
            f"Sampled ∇F, digits, {SAMPLES:,} samples", f"{one:.2f} s", f"{two:.2f} s", f"{one / two:.2f}× faster"
        )
    )
    name, each = f"Peak memory of `greedy` on {CANDIDATES:,} × {CLIENTS:,}", f"{first:.0f} and {second:.0f} MB"
    print(markdown_row(name, f"{whole:.0f} MB", each, f"{max(first, second) / whole:.2f} on each"))


if __name__ == "__main__":
    main()
