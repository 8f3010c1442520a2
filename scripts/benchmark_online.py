"""Time many online streams against Python loops over them. docs/benchmarks.md has the method."""

import argparse
import itertools
import random
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from measuring import add_device_option, machine, seconds

import torchsubmod as ts
from torchsubmod.cli.reports import markdown_header, markdown_row
from torchsubmod.constraints.schemes.online.base import OnlineScheme

STREAMS, ALONE = 10_000, 50


class Rule(NamedTuple):
    """A scheme for any order in plain Python: accept an element if it is marked and all its limits have room."""

    limits: list[float]
    uses: list[list[tuple[int, float]]]
    mark: float = 1.0


class Stream:
    def __init__(self, rule: Rule) -> None:
        self.room, self.uses, self.mark = rule.limits.copy(), rule.uses, rule.mark

    def offer(self, element: int, is_active: bool) -> bool:
        if not is_active or random.random() >= self.mark:
            return False
        room, uses = self.room, self.uses[element]
        for limit, size in uses:
            if room[limit] < size:
                return False
        for limit, size in uses:
            room[limit] -= size
        return True


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_device_option(parser)
    device = parser.parse_args().device
    print(machine(device))
    print(markdown_header("Constraint", "Ours", "One stream at a time", "Plain Python", "The same, told who is active"))
    for name, (c, x, rule) in instances(np.random.default_rng(0)).items():
        print(markdown_row(name, *compare(c.online_scheme(torch.tensor(x, device=device)), rule)))
    clique = ts.GraphicMatroid(itertools.combinations(range(15), 2))
    scheme = clique.online_scheme(torch.full((clique.n,), 2 / 15, dtype=torch.float64, device=device))
    print(markdown_row("Forests in a clique of 15", *compare(scheme, None), "", ""))


def instances(rng: np.random.Generator) -> dict[str, tuple[ts.Constraint, np.ndarray, Rule]]:
    edges, costs = list(itertools.product(range(10), range(10, 20))), rng.integers(1, 20, 100)
    tenth, half = np.full(100, 0.1), np.full(100, 0.5)
    return {
        "10 of 100": (ts.Cardinality(100, 10), tenth, Rule([10], [[(0, 1)]] * 100)),
        "50 of 100": (ts.Cardinality(100, 50), half, Rule([50], [[(0, 1)]] * 100)),
        "Matching, 10 × 10": (
            ts.Matching(edges),
            tenth,
            Rule([1] * 20, [[(u, 1), (v, 1)] for u, v in edges]),
        ),
        "Knapsack, 100 items": (
            ts.Knapsack(costs, costs.sum() / 4),
            half / 2,
            Rule([float(costs.sum() / 4)], [[(0, cost)] for cost in costs.tolist()]),
        ),
    }


def compare(scheme: OnlineScheme, rule: Rule | None) -> list[str]:
    arrivals = scheme.sample(STREAMS).T.contiguous()
    jobs: list[Callable[[], object]] = [
        partial(together, scheme, arrivals),
        lambda: [together(scheme, arrivals[:, stream, None]) for stream in range(ALONE)],
    ]
    if rule:
        rule = rule._replace(mark=chance_of_a_mark(scheme))
        listed, active = arrivals.tolist(), [row.nonzero()[:, 0].tolist() for row in arrivals]
        jobs += [partial(in_python, rule, listed), partial(only_active, rule, active)]
        # The two must follow one rule, or the times say nothing.
        assert abs(sum(map(sum, in_python(rule, listed))) / float(together(scheme, arrivals).sum()) - 1) < 0.02
    ours, alone, *loops = seconds(*jobs, repeats=7, turn=0.1)
    return [f"{ours * 1e3:.1f} ms", f"{alone * STREAMS / ALONE / ours:,.0f}×", *(f"{t / ours:.1f}×" for t in loops)]


def chance_of_a_mark(scheme: OnlineScheme, streams: int = 400_000) -> float:
    """The first arrival always fits. In these instances, all elements have the same chance."""
    everywhere = torch.ones(streams, dtype=torch.bool, device=scheme.x.device)
    return float(scheme.start(streams).offer(0, everywhere).sum()) / streams


def together(scheme: OnlineScheme, arrivals: torch.Tensor) -> torch.Tensor:
    run = scheme.start(arrivals.shape[1])
    for element, active in enumerate(arrivals):
        run.offer(element, active)
    return run.accepted


def in_python(rule: Rule, arrivals: list[list[bool]]) -> list[list[bool]]:
    streams = [Stream(rule) for _ in range(STREAMS)]
    return [
        [stream.offer(element, is_active) for stream, is_active in zip(streams, row, strict=True)]
        for element, row in enumerate(arrivals)
    ]


def only_active(rule: Rule, arrivals: list[list[int]]) -> list[list[int]]:
    streams = [Stream(rule) for _ in range(STREAMS)]
    return [[own for own in active if streams[own].offer(element, True)] for element, active in enumerate(arrivals)]


if __name__ == "__main__":
    main()
