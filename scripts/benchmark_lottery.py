"""The time that `lottery` takes for citizens' panels, and their least chance beside that of a greedy draw."""

import argparse
import functools
import operator

import numpy as np
import torch
from measuring import machine, timed

import torchsubmod as ts
from torchsubmod.cli.reports import markdown_header, markdown_row
from torchsubmod.solvers.warm_up import compile_kernels

#: How many values each column has.
COLUMNS = 2, 5, 4, 6, 3, 3
_DRAWS = 500


def volunteers(n: int, k: int, slack: int, seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Who has each value, and its quotas. They follow the population, from which the volunteers depart."""
    draws = np.random.default_rng(seed)
    zeal, rows, wanted = draws.normal(size=(n, 1)), [], []
    for count in COLUMNS:
        shares = draws.dirichlet(np.full(count, 6))
        leaning = np.log(shares) + 0.5 * draws.normal(size=count) * (1 + zeal) + draws.gumbel(size=(n, count))
        rows.append(leaning.argmax(1) == np.arange(count)[:, None])
        wanted.append(k * shares)
    return np.vstack(rows), (np.floor(np.hstack(wanted)) - slack).clip(0), np.ceil(np.hstack(wanted)) + slack


def greedy_panel(
    has: np.ndarray, lows: np.ndarray, highs: np.ndarray, k: int, draws: np.random.Generator
) -> np.ndarray:
    """The organisers' usual way: a random person with the value that is most needed, and a new start if that fails."""
    while True:
        chosen = np.zeros(has.shape[1], bool)
        for _ in range(k):
            counts = has[:, chosen].sum(1)
            is_open = ~chosen & ~has[counts >= highs].any(0)
            if not is_open.any():
                break
            left = has[:, is_open].sum(1)
            value = np.where(left > 0, (lows - counts) / left.clip(1), -np.inf).argmax()
            chosen[draws.choice(np.flatnonzero(is_open & has[value]))] = True
        if chosen.sum() == k and (has[:, chosen].sum(1) >= lows).all():
            return chosen


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--people", type=int, default=400)
    parser.add_argument("--seats", type=int, default=40)
    parser.add_argument("--pools", type=int, default=3)
    arguments = parser.parse_args()
    n, k = arguments.people, arguments.seats
    print(machine(torch.device("cpu")))
    compile_kernels()
    print(markdown_header("Pool", "Slack", "Time", "Panels", "Least chance", "Greedy's tenth percentile", "Ours"))
    for seed in range(arguments.pools):
        for slack in 0, 1:
            has, lows, highs = volunteers(n, k, slack, seed)
            parts = (np.split(own, np.cumsum(COLUMNS)[:-1]) for own in (has, lows, highs))
            quotas = (ts.Quotas(rows.argmax(0), low, high) for rows, low, high in zip(*parts, strict=True))
            found, seconds = timed(
                functools.partial(ts.lottery, functools.reduce(operator.and_, quotas, ts.Exactly(n, k)))
            )
            draws, ours = np.random.default_rng(seed), found.marginals.numpy()
            theirs = np.mean([greedy_panel(has, lows, highs, k, draws) for _ in range(_DRAWS)], 0)
            chances = (f"{chance:.4f}" for chance in (ours.min(), np.quantile(theirs, 0.1), np.quantile(ours, 0.1)))
            print(markdown_row(str(seed), str(slack), f"{seconds:.1f} s", str(len(found.masks)), *chances), flush=True)


if __name__ == "__main__":
    main()
