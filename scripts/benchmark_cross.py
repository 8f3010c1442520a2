"""Drawn problems of all kinds and sizes, beside a plain heuristic and HiGHS at equal time. The worst come first."""

import argparse
import math
import multiprocessing
import statistics
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import NamedTuple

import milp
import numpy as np
import torch
from drawn_problems import Drawn, draw
from instances import Problem
from measuring import timed
from plain_greedy import plain_greedy
from scipy import sparse

import torchsubmod as ts
from torchsubmod.cli.reports import markdown_header, markdown_row
from torchsubmod.solvers.warm_up import compile_kernels

# Smaller differences are rounding.
_SAME = 1e-7


class Outcome(NamedTuple):
    """Scores are values or negated costs, and −inf where there is no answer."""

    name: str
    ours: float
    heuristic: float
    rival: float
    seconds: float
    #: The first of the gravest kinds of fault that it shows, or "".
    fault: str

    def lag(self, other: float) -> float:
        """By how much `other` is better than ours, as a share of it."""
        if other - self.ours <= _SAME * abs(other) or other == -math.inf:
            return 0.0
        return (other - self.ours) / (abs(other) or 1)


FAULTS = "false claim", "overrun", "refused", "behind the heuristic"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=1000, help="of problems, whose seeds count from 0")
    parser.add_argument("--seeds", type=int, nargs="+", help="in place of --count")
    parser.add_argument("--time-limit", type=float, default=1.0)
    parser.add_argument("--largest", type=int, default=100_000, help="n")
    parser.add_argument("--shown", type=int, default=40, help="how many of the worst cases")
    parser.add_argument("--no-rival", action="store_true", help="leave HiGHS out")
    parser.add_argument("--processes", type=int, default=1, help="which share the problems and torch's threads")
    arguments = parser.parse_args()
    seeds, count = list(arguments.seeds or range(arguments.count)), arguments.processes
    if count == 1:
        return report(_measure_all(arguments, seeds), arguments.shown)
    with ProcessPoolExecutor(count, multiprocessing.get_context("spawn")) as pool:
        parts = pool.map(partial(_measure_all, arguments), [seeds[first::count] for first in range(count)])
        return report([outcome for part in parts for outcome in part], arguments.shown)


def _measure_all(arguments: argparse.Namespace, seeds: list[int]) -> list[Outcome]:
    torch.set_num_threads(max(torch.get_num_threads() // arguments.processes, 1))
    # The promise of a time limit leaves out loading the kernels.
    compile_kernels()
    ts.maximize(ts.Modular(np.arange(50)), ts.Packing(np.eye(50)[:2] + 1, 9), time_limit=arguments.time_limit)
    with milp.Worker() as worker:
        rival = None if arguments.no_rival else worker
        return [measure(draw(seed, arguments.largest), arguments.time_limit, rival) for seed in seeds]


def measure(problem: Drawn, time_limit: float, worker: milp.Worker | None) -> Outcome:
    f, c = problem.objective(), problem.constraint()
    solve = partial(ts.maximize, f, c)
    if problem.prices is not None:
        solve = partial(ts.cover, f, problem.target, costs=problem.prices, c=c)

    def attempt() -> ts.Solution | Exception:
        try:
            return solve(time_limit=time_limit, progress=False)
        except (ts.InfeasibleError, ts.SolverError) as error:
            return error

    found, seconds = timed(attempt)
    heuristic = problem.score(plain_greedy(problem, time_limit))
    rival = problem.score(_by_highs(problem, time_limit, worker)) if worker else -math.inf
    if isinstance(found, Exception):
        # A feasible set is planted in every problem.
        ours, is_false = -math.inf, isinstance(found, ts.InfeasibleError)
    else:
        ours = problem.score(found.mask.numpy())
        stated, bound = (-found.cost.value, -found.cost.lower_bound) if found.cost else (found.value, found.upper_bound)
        best, slack = max(ours, heuristic, rival), _SAME * abs(stated)
        is_false = abs(stated - ours) > slack or best > bound + slack
        is_false |= found.status == "optimal" and best > ours + 20 * slack
    outcome = Outcome(problem.name, ours, heuristic, rival, seconds, "")
    shows = is_false, seconds > promise(time_limit), ours == -math.inf < rival, outcome.lag(heuristic) > 0
    return outcome._replace(fault=next((fault for fault, is_so in zip(FAULTS, shows, strict=True) if is_so), ""))


def promise(time_limit: float) -> float:
    return 1.1 * time_limit + 0.5


def _by_highs(problem: Drawn, time_limit: float, worker: milp.Worker) -> np.ndarray | None:
    """Square roots have no linear model."""
    if problem.kind == "features":
        return None
    is_modular, n = problem.kind in ("profits", "costs"), problem.data.shape[0]
    data = problem.data.toarray()[:, 0] if is_modular else problem.data
    profits, A, b = milp.model(
        Problem("modular" if is_modular else problem.kind, data, lambda: None, problem.A, problem.b)
    )
    if problem.prices is not None:
        A, b = sparse.vstack([A, sparse.csr_array(-profits[None])], "csr"), np.r_[b, -problem.target]
        profits = np.r_[-problem.prices, np.zeros(len(profits) - n)]
    return worker.solve((profits, A, b), n, time_limit, promise(time_limit)).chosen


def report(outcomes: list[Outcome], shown: int) -> None:
    def gravity(own: Outcome) -> tuple[float, ...]:
        return (*FAULTS, "").index(own.fault), -own.lag(own.heuristic), -own.lag(own.rival)

    print(markdown_header("Problem", "Fault", "Ours", "Heuristic", "HiGHS", "Our time"))
    for own in sorted(outcomes, key=gravity)[:shown]:
        scores = (f"{abs(score):,.7g}" if score > -math.inf else "none" for score in own[1:4])
        print(markdown_row(own.name, own.fault, *scores, f"{own.seconds:.2f}"))
    unanswered = sum(own.ours == -math.inf for own in outcomes)
    counts = ", ".join(f"{fault} {sum(own.fault == fault for own in outcomes)}" for fault in FAULTS)
    print(f"\nOf {len(outcomes):,} problems, {unanswered} got no set. Faults: {counts}.")
    for name, field in ("The heuristic", "heuristic"), ("HiGHS", "rival"):
        pairs = [(own, getattr(own, field)) for own in outcomes if own.ours > -math.inf]
        lags = [lag for own, other in pairs if (lag := own.lag(other))] or [0.0]
        behind = sum(own.ours - other > _SAME * abs(own.ours) for own, other in pairs)
        print(
            f"{name} is ahead on {np.count_nonzero(lags):,}, by a median of {statistics.median(lags):.3%} and at most "
            f"{max(lags):.3%}, and is behind or has no set on {behind:,}."
        )


if __name__ == "__main__":
    main()
