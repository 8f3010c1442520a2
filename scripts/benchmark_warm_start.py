"""A warm start against a cold run, after 1% of the data has changed. docs/benchmarks.md has the method."""

import argparse
import math
import statistics
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import instances
import numpy as np
from instances import Problem
from measuring import machine, timed
from scipy import sparse

import torchsubmod as ts
from torchsubmod._core.inputs import HOST
from torchsubmod.cli.reports import markdown_header, markdown_row
from torchsubmod.solvers.warm_up import compile_kernels

CHANGED = 0.01
POINTS = {"fl1400": 100, "u1060": 50, "pcb3038": 100, "rl5934": 500}


def problems(data: Path) -> Iterator[tuple[str, Problem]]:
    for path in sorted((data / "pmed").iterdir(), key=lambda own: int(own.stem[4:])):
        yield path.stem, next(instances.pmed(path))
    for name, k in POINTS.items():
        yield f"{name}, k = {k}", instances.medians(instances.read_tsplib(data / f"tsplib/{name}.tsp"), k)
    for path in sorted((data / "bmcp").iterdir()):
        yield path.stem, next(instances.bmcp(path))
    yield "e-mail", instances.email(data / "graphs", 2, 300)


def changed(problem: Problem, draws: np.random.Generator) -> Problem:
    """Some clients take the place of others, in that they get their columns. Each keeps its own weight."""
    m = problem.data.shape[1]
    columns, moved = np.arange(m), draws.permutation(m)[: math.ceil(CHANGED * m)]
    columns[moved] = draws.integers(m, size=len(moved))
    data = problem.data[:, columns]
    return replace(problem, data=data if sparse.issparse(data) else np.ascontiguousarray(data))


def reached_at(found: ts.Solution, value: float) -> float:
    return next((moment.seconds for moment in found.history if moment.value >= value - 1e-9 * abs(value)), math.inf)


def compare(problem: Problem, seed: int, time_limit: float | None) -> tuple[float, float, float, float]:
    """The cold run's seconds, when it and the warm run reach its value, and what the warm one lacks after a fifth."""
    c = problem.constraint()
    earlier = ts.maximize(problem.objective(), c, seed=seed, time_limit=time_limit)
    f = changed(problem, np.random.default_rng(seed)).objective()
    cold, seconds = timed(lambda: ts.maximize(f, c, seed=seed + 100, time_limit=time_limit))
    warm = ts.maximize(f, c, start=earlier, seed=seed + 200, time_limit=time_limit)
    early = max((moment.value for moment in warm.history if moment.seconds <= seconds / 5), default=0)
    whole = cold.value if problem.cost_offset is None else problem.cost_offset - cold.value
    return seconds, reached_at(cold, cold.value), reached_at(warm, cold.value), max(cold.value - early, 0) / whole


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that docs/benchmarks.md describes")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--time-limit", type=float, help="of each run; by default there is none")
    parser.add_argument("--only", default="", help="a part of the instances' names")
    arguments = parser.parse_args()
    compile_kernels()
    print(machine(HOST), end="\n\n")
    print(
        markdown_header(
            "Instance", "Cold run", "Cold reaches it", "Warm reaches it", "Within a fifth", "Most lacking then"
        )
    )
    for name, problem in problems(arguments.data):
        if arguments.only in name:
            runs = [compare(problem, seed, arguments.time_limit) for seed in range(arguments.seeds)]
            times = [f"{statistics.median(run[column] for run in runs):.3f} s" for column in range(3)]
            within = f"{sum(warm <= whole / 5 for whole, _, warm, _ in runs)} of {len(runs)}"
            print(markdown_row(name, *times, within, f"{max(run[3] for run in runs):.2%}"), flush=True)


if __name__ == "__main__":
    main()
