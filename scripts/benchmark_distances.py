"""`spread`, `centers`, `select_farthest` and `select_mmr`, beside max-div, fpsample, pyversity and a plain loop."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import instances
import numpy as np
import specialists
import torch
from benchmark_maximize import best_known
from benchmark_planning import print_tables
from measuring import in_fresh_process, seconds, timed
from scipy.spatial.distance import squareform
from torch import Tensor

import torchsubmod as ts
from torchsubmod.cli.reports import markdown_header, markdown_row

Job = Callable[[], object]


def max_min(data: Path, seed: int) -> None:
    print(markdown_header("Instance", "Farthest points", "Ours, 5 s", "max-div, 5 s", "Our gap"))
    for name, record in best_known(data, "maxmin").items():
        file, _, count = name.partition("-")
        distances, k = instances.read_maxmin(data / "maxmin" / f"{file}.txt"), int(count)
        best = ts.spread(distances, ts.Exactly(len(distances), k), "precomputed", time_limit=5, seed=seed)
        theirs = specialists.most_diverse(distances, k, "MIN_SEPARATION", 5, seed)
        values = best.stages[0].value, best.value, squareform(distances[np.ix_(theirs, theirs)]).min()
        print(markdown_row(name, *(f"{value / record:.4f}" for value in values), f"{best.gap:.1%}"), flush=True)


def p_center(data: Path, seed: int) -> None:
    print("\n" + markdown_header("Instance", "Farthest points", "Ours", "Our gap", "Our time"))
    for name, record in best_known(data, "pcenter").items():
        file, _, count = name.partition("-")
        if count:
            X, k = instances.read_places(data / "tsplib" / f"{file}.tsp"), int(count)
        else:
            X, k = instances.read_pmed(data / "pmed" / f"{file}.txt")
        metric, limit = ("euclidean", 10) if count else ("precomputed", 5)
        best, taken = timed(partial(ts.centers, X, ts.Cardinality(len(X), k), metric, time_limit=limit, seed=seed))
        assert best.cost
        radii = (f"{radius / record:.4f}" for radius in (-best.stages[0].value, best.cost.value))
        print(markdown_row(name, *radii, f"{best.cost.gap:.1%}", f"{taken:.2f} s"), flush=True)


def plain_loop(clouds: Tensor, k: int) -> Tensor:
    problems, nearest = torch.arange(len(clouds)), torch.full(clouds.shape[:2], math.inf)
    picks = [torch.zeros_like(problems)]
    for _ in range(k - 1):
        nearest = nearest.minimum((clouds - clouds[problems, picks[-1]][:, None]).square().sum(-1))
        picks.append(nearest.argmax(1))
    return torch.stack(picks, 1)


def _races(seed: int) -> Iterator[tuple[str, str, Job, Job]]:
    import fpsample
    import pyversity

    draws = np.random.default_rng(seed)
    cloud, clouds = draws.random((100_000, 3), np.float32), torch.from_numpy(draws.random((32, 2048, 3), np.float32))
    for k in 1000, 10_000:
        name, ours = f"Farthest, 100,000 × 3, {k:,}", partial(ts.select_farthest, cloud, k)
        yield name, "fpsample, plain", ours, partial(fpsample.fps_sampling, cloud, k, 0)
        yield name, "fpsample, k-d line", ours, partial(fpsample.bucket_fps_kdline_sampling, cloud, k, 7, 0)
    yield (
        "Farthest, 32 × 2,048 × 3, 512",
        "Plain loop",
        partial(ts.select_farthest, clouds, 512),
        partial(plain_loop, clouds, 512),
    )
    for n, d, k in (100, 384, 10), (1000, 768, 20):
        X, relevance = draws.standard_normal((n, d), np.float32), draws.random(n, np.float32)
        rival = partial(pyversity.diversify, X, relevance, k, "mmr", 0.5)
        yield f"MMR, {n:,} × {d}, {k}", "pyversity", partial(ts.select_mmr, X, relevance, k), rival


def selecting(_: Path, seed: int) -> None:
    print("\n" + markdown_header("Job, n × d, k", "Rival", "Ours"))
    for name, rival_name, *jobs in _races(seed):
        ours, theirs = seconds(*jobs, repeats=5, turn=0.3)
        cells = f"{rival_name}, {theirs * 1e3:,.2f} ms", f"{ours * 1e3:,.3f} ms, {theirs / ours:.1f}×"
        print(markdown_row(name, *cells), flush=True)


def _on_many_points(solver: str, n: int, seed: int) -> str:
    draws = np.random.default_rng(seed)
    X = draws.standard_normal((n, 32), np.float32)
    for part in np.array_split(X, 30):
        part += 2 * draws.standard_normal(32, np.float32)
    best, taken = timed(partial(getattr(ts, solver), X, ts.Exactly(n, 100), seed=seed))
    figures = (abs(value) for value in (best.stages[0].value, best.value, best.upper_bound))
    return f"{solver}, {n:,} points: {taken:.0f} s; " + "farthest {:.2f}, ours {:.2f}, bound {:.2f}".format(*figures)


def large(_: Path, seed: int) -> None:
    for solver in "spread", "centers":
        for n in 250_000, 1_000_000:
            print(in_fresh_process(partial(_on_many_points, solver, n, seed)), flush=True)


def main() -> None:
    print_tables(__doc__, {"maxmin": max_min, "pcenter": p_center, "select": selecting, "large": large})


if __name__ == "__main__":
    main()
