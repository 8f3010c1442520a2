"""Time `select` and `greedy` from features, beside what people would use instead. docs/benchmarks.md has the method.

The log-determinant's rival is no dependency of this project: pip install pyversity
"""

import argparse
import importlib.util
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import torch
from measuring import add_device_option, machine, seconds
from torch import Tensor

import torchsubmod as ts
from torchsubmod.cli.reports import markdown_header, markdown_row

#: Problems, items, features and k.
FACILITY_SHAPES = (1, 100, 384, 10), (256, 100, 64, 10), (6, 640, 1024, 64), (32, 576, 256, 64), (1, 2880, 1024, 160)
VOLUME_SHAPES = (1, 576, 1024, 64), (1, 2880, 1024, 160)


@dataclass(frozen=True)
class Race:
    """Two ways from the same features to indices, and a judge of the value of those."""

    name: str
    ours: Callable[[], Tensor]
    rival_name: str
    rival: Callable[[], Tensor]
    value: Callable[[Tensor], Tensor]
    compiles: bool = True


def cosines(X: Tensor) -> Tensor:
    directions = torch.nn.functional.normalize(X, dim=-1)
    return (1 + directions @ directions.mT) / 2


def plain_loop(X: Tensor, k: int) -> Tensor:
    S, problems = cosines(X), torch.arange(len(X), device=X.device)
    best, picks = S.new_zeros(len(X), 1, S.shape[2]), []
    for _ in range(k):
        picks.append((S - best).clamp(min=0).sum(2).argmax(1))
        best = torch.maximum(best, S[problems, picks[-1]][:, None])
    return torch.stack(picks, 1)


def select_representatives(X: Tensor, k: int) -> Tensor:
    return ts.select(ts.FacilityLocation.from_features(X, "cosine", validate=False), k).indices


def greedy_representatives(X: Tensor, k: int, metric: str) -> Tensor:
    return ts.greedy(ts.FacilityLocation.from_features(X[0], metric), ts.Cardinality(X.shape[1], k)).indices[None]


def served(X: Tensor, picks: Tensor) -> Tensor:
    return cosines(X.double()).take_along_dim(picks[..., None], 1).amax(1).sum()


def select_diverse(X: Tensor, relevance: Tensor, k: int, diversity: float) -> Tensor:
    """pyversity's kernel, as a user would state it."""
    quality = quality_of(relevance, diversity) / torch.linalg.vector_norm(X, dim=-1)
    f = ts.LogDeterminant.from_features(X, "dot", quality=quality, regularizer=0, validate=False)
    return ts.select(f, k).indices


def quality_of(relevance: Tensor, diversity: float) -> Tensor:
    return ((1 - diversity) * (relevance - relevance.mean()) / relevance.std(correction=0)).exp()


def pyversity_dpp(X: Tensor, relevance: Tensor, k: int, diversity: float) -> Tensor:
    found = importlib.import_module("pyversity").dpp(X.cpu().numpy(), relevance.cpu().numpy(), k, diversity)
    return torch.from_numpy(found.indices).to(X.device)


def mean_pivot(X: Tensor, quality: Tensor, picks: Tensor) -> Tensor:
    """The k-th root of the determinant. Unlike its logarithm, it has a ratio that means something."""
    rows = torch.nn.functional.normalize(X[picks].double(), dim=-1) * quality[picks, None]
    return ((rows @ rows.T).logdet() / len(picks)).exp()


def races(device: torch.device) -> Iterator[Race]:
    generator = torch.Generator().manual_seed(0)
    for problems, n, d, k in FACILITY_SHAPES:
        X, shape = torch.randn(problems, n, d, generator=generator).to(device), f"{problems} × {n:,} × {d:,}, {k}"
        rival = "Plain loop", partial(plain_loop, X, k), partial(served, X)
        yield Race(f"`select`, facility location, {shape}", partial(select_representatives, X, k), *rival)
        if (problems, n) == (1, 100):
            ours = partial(greedy_representatives, X, k, "cosine")
            yield Race(f"`greedy`, facility location, {shape}", ours, *rival, compiles=False)
    if not importlib.util.find_spec("pyversity"):
        print("\nThe log-determinants need their rival: pip install pyversity")
        return
    for kind, diversity in ("log-determinant", 0.5), ("log-determinant, equal qualities", 1.0):
        for problems, n, d, k in VOLUME_SHAPES:
            X, relevance = torch.randn(n, d, generator=generator).to(device), torch.rand(n, generator=generator)
            arguments = X, relevance.to(device), k, diversity
            yield Race(
                f"`select`, {kind}, {problems} × {n:,} × {d:,}, {k}",
                partial(select_diverse, *arguments),
                "pyversity",
                partial(pyversity_dpp, *arguments),
                partial(mean_pivot, X, quality_of(arguments[1], diversity)),
                compiles=diversity < 1,
            )


def measure(race: Race, repeats: int, may_compile: bool) -> str:
    jobs = [race.rival, race.ours]
    if may_compile and race.compiles:
        torch.compiler.reset()
        jobs.append(torch.compile(race.ours, fullgraph=True))
    theirs, *ours = (float(race.value(job())) for job in jobs)
    rival, *times = seconds(*jobs, repeats=repeats, turn=1.0)
    cells = [f"{time * 1e3:,.2f} ms, {rival / time:.2f}×" for time in times] + [""] * (2 - len(times))
    furthest = max((value / theirs for value in ours), key=lambda ratio: abs(math.log(ratio)))
    return markdown_row(race.name, f"{race.rival_name}, {rival * 1e3:,.2f} ms", *cells, f"{furthest:.6f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_device_option(parser)
    parser.add_argument("--only", default="", help="run the jobs whose name holds this text")
    parser.add_argument("--repeats", type=int, default=7)
    parser.add_argument("--compile", action="store_true", help="also time torch.compile, which takes minutes")
    arguments = parser.parse_args()
    print(machine(arguments.device))
    print(markdown_header("Job, problems × n × d, k", "Rival", "Ours", "Compiled", "Our value / theirs"))
    for race in races(arguments.device):
        if arguments.only in race.name:
            print(measure(race, arguments.repeats, arguments.compile), flush=True)


if __name__ == "__main__":
    main()
