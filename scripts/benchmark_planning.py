"""Opening costs, knapsacks with conflicts and max-sum diversity, beside HiGHS, CP-SAT and max-div."""

import argparse
import statistics
from collections.abc import Callable
from functools import partial
from pathlib import Path

import instances
import milp
import numpy as np
import specialists
import torch
from benchmark_maximize import best_known
from measuring import machine, run_alone, timed
from scipy import sparse

import torchsubmod as ts
from torchsubmod.cli.reports import markdown_header, markdown_row
from torchsubmod.solvers.warm_up import compile_kernels

# A proof that is quick is repeated so often, for a median.
_REPEATS = 7
_HIGHS_SECONDS = 120


def solved(
    objective: Callable[[], ts.SetFunction], constraint: Callable[[], ts.Constraint | None], limit: float, seed: int
) -> tuple[ts.Solution, float]:
    """Building the problem counts towards the time."""
    (f, c), building = timed(lambda: (objective(), constraint()))
    best, solving = timed(partial(ts.maximize, f, c, time_limit=limit - building, seed=seed))
    return best, building + solving


def opening_costs(data: Path, seed: int) -> None:
    print(markdown_header("Instance", "Optimum / our cost", "Our gap", "Reached after", "Our time", "HiGHS's proof"))
    for name, optimum in best_known(data, "uflp").items():
        opening, distances = instances.read_uflp(data / "uflp" / f"{name}.txt")
        objective = partial(ts.FacilityLocation.from_distances, distances, opening_costs=opening)
        runs = [solved(objective, lambda: None, 2, seed) for _ in range(_REPEATS)]
        best, seconds = sorted(runs, key=lambda run: run[1])[_REPEATS // 2]
        with milp.Worker() as worker:
            prove = partial(worker.solve, milp.opening_model(opening, distances), len(opening), _HIGHS_SECONDS, 1e3)
            times = [prove().seconds]
            times += [prove().seconds for _ in range(_REPEATS - 1) if times[0] < 2]
        assert best.cost
        reached = next(own.seconds for own in best.history if own.value == best.value)
        ours = f"{optimum / best.cost.value:.6f}", f"{best.cost.gap:.2%}", f"{reached:.3f} s", f"{seconds:.3f} s"
        theirs = statistics.median(times)
        print(markdown_row(name, *ours, f"{theirs:.3f} s" if theirs < _HIGHS_SECONDS else "none"), flush=True)


def conflicts(data: Path, seed: int, limit: float = 10) -> None:
    print("\n" + markdown_header("Instance", "Ours", "HiGHS", "CP-SAT", "Our gap"))
    for name, record in best_known(data, "dckp").items():
        problem, pairs = instances.read_dckp(data / "dckp" / f"{name}.txt")
        best, _ = solved(problem.objective, problem.constraint, limit, seed)
        highs, profits = milp.solve(problem, limit).chosen, np.asarray(problem.data)
        # OR-Tools and highspy each bring their own HiGHS, and can't share a process.
        sat = run_alone(partial(specialists.cp_sat, profits, problem.A[[0]].toarray()[0], problem.b[0], pairs, limit))
        values = best.value, 0 if highs is None else profits @ highs, sat
        print(markdown_row(name, *(f"{value / record:.4f}" for value in values), f"{best.gap:.1%}"), flush=True)


def pairs(data: Path, seed: int) -> None:
    print("\n" + markdown_header("Instance", "Ours, 1 s", "max-div, 5 s", "Our gap"))
    for name, record in best_known(data, "maxsum").items():
        distances, k = instances.read_maxsum(data / "maxsum" / f"{name}.txt")
        best, _ = solved(partial(ts.Quadratic, distances), partial(ts.Exactly, len(distances), k), 1, seed)
        theirs = specialists.most_diverse(distances, k, "MEAN_PAIRWISE_DISTANCE", 5, seed)
        values = best.value, distances[np.ix_(theirs, theirs)].sum() / 2
        print(markdown_row(name, *(f"{value / record:.5f}" for value in values), f"{best.gap:.1%}"), flush=True)
    tokens = instances.Tokens(data / "gset/G11.txt")
    n, m = tokens.counts(2)
    first, second, weights = tokens.take(m, 3).T
    graph = sparse.csr_array((weights, (first - 1, second - 1)), (n, n))
    best, _ = solved(partial(ts.Quadratic, -2 * (graph + graph.T), graph.sum(0) + graph.sum(1)), lambda: None, 1, seed)
    print(markdown_row("G11", f"{best.value / best_known(data, 'gset')['G11']:.5f}", "", f"{best.gap:.1%}"))


def print_tables(description: str, tables: dict[str, Callable[[Path, int], None]]) -> None:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("data", type=Path, help="the folder of the families and best_known.csv")
    parser.add_argument("--only", nargs="+", choices=tables, default=list(tables))
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    if not (arguments.data / "best_known.csv").is_file():
        parser.error(f"{arguments.data} has no best_known.csv")
    print(machine(torch.device("cpu")))
    compile_kernels()
    for name in arguments.only:
        tables[name](arguments.data, arguments.seed)


if __name__ == "__main__":
    print_tables(__doc__, {"uflp": opening_costs, "dckp": conflicts, "maxsum": pairs})
