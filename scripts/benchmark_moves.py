"""What each part of `maximize` is worth: the benchmark's instances, with one part switched off at a time.

By default there is no time limit, so the values depend on neither the machine's speed nor its load.
"""

import argparse
import contextlib
import statistics
from collections.abc import Callable
from functools import partial
from pathlib import Path
from unittest.mock import patch

import benchmark_limits
import instances
from benchmark_maximize import Config, best_known, gap, reached, read_cases
from benchmark_rivals import MEDIANS

import torchsubmod as ts
from torchsubmod.cli.loading import load
from torchsubmod.cli.reports import markdown_header, markdown_row
from torchsubmod.search.problem import ITERATIONS_PER_ELEMENT

#: Maps a time limit and a seed to the shortfall from the best known value, and the proved gap.
Question = Callable[[float | None, int], tuple[float, float]]


def never(*_: object) -> bool:
    return False


#: For each part, what to replace in the package, and by what.
WITHOUT: dict[str, tuple[str, object]] = {
    "Quick start": ("solvers.stages.QUICK_START.when", never),
    "Relax and round": ("solvers.stages.RELAX_AND_ROUND.when", never),
    "Exchanges": ("search.local_search.LocalSearch.can_exchange", never),
    "Ruin and recreate": ("search.local_search.LocalSearch.can_ruin", never),
    "Bound": ("solvers.stages.BOUND.when", never),
    "Round and refill": ("solvers.stages.ROUND_AND_REFILL.when", never),
    "Branch and bound": ("solvers.stages.BRANCH_AND_BOUND.when", never),
    "Search": ("solvers.stages.SEARCH.when", never),
    "Swaps": ("search.swaps.has_swaps", never),
    "Annealing": ("search.local_search.LocalSearch.can_anneal", never),
    "Neighbourhoods of 24": ("search.local_search.WIDTHS", (64,)),
    "Neighbourhoods of 64": ("search.local_search.WIDTHS", (24,)),
    "Nearness": ("search.large_neighbourhoods.DISTANCE", 0),
    "Firmness": ("search.large_neighbourhoods.FIRMNESS", 0),
    "The elite pool": ("search.elite_pool.SIZE", 1),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("config", type=Path, help="as for benchmark_maximize.py")
    parser.add_argument("--data", type=Path, required=True, help="the folder of the families and best_known.csv")
    parser.add_argument("--every", type=int, default=3, help="take only every so-manyth instance of a family")
    parser.add_argument("--share", type=float, default=0.25, help="of the default number of iterations")
    parser.add_argument("--time-limit", type=float, help="in place of iterations")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    parser.add_argument("--without", nargs="*", choices=WITHOUT, default=list(WITHOUT), metavar="PART")
    arguments = parser.parse_args()
    try:
        families = read_families(load(Config, arguments.config), arguments.data, arguments.every)
    except (OSError, ValueError) as error:
        parser.error(str(error))

    print("In hundredths of a percent, the mean shortfall from the best known value, and in brackets the proved gap.\n")
    print(markdown_header("Without", *families))
    for part in "Nothing", *arguments.without:
        with contextlib.ExitStack() as stack:
            iterations = arguments.share * ITERATIONS_PER_ELEMENT
            stack.enter_context(patch("torchsubmod.search.problem.ITERATIONS_PER_ELEMENT", iterations))
            if part in WITHOUT:
                stack.enter_context(patch(f"torchsubmod.{WITHOUT[part][0]}", WITHOUT[part][1]))
            cells = [cell(own, arguments.time_limit, arguments.seeds) for own in families.values()]
        print(markdown_row(part, *cells), flush=True)


def read_families(config: Config, data: Path, every: int) -> dict[str, list[Question]]:
    chosen = {family: names[::every] for family, names in config.families.items()}
    families: dict[str, list[Question]] = {}
    for case in read_cases(config.model_copy(update={"families": chosen}), data):
        # Without a published value, that of the whole search counts.
        value = case.best_known or reached(case, ts.maximize(case.problem.objective(), case.problem.constraint()))
        families.setdefault(case.family or "others", []).append(partial(of_problem, case.problem, value))
    for family, read in ("scp", benchmark_limits.set_cover), ("assignment", benchmark_limits.assignment):
        known, paths = best_known(data, family), sorted((data / family).iterdir())[::every]
        families[family] = [partial(of_limits, read(path), known[path.stem]) for path in paths]
    for name in MEDIANS[1:4:2]:
        points, k = name.split("-")
        problem = instances.medians(instances.read_tsplib(data / f"tsplib/{points}.tsp"), int(k))
        families.setdefault("tsplib", []).append(partial(of_problem, problem, best_known(data, "tsplib")[name]))
    return families


def of_problem(problem: instances.Problem, known: float, limit: float | None, seed: int) -> tuple[float, float]:
    best = ts.maximize(problem.objective(), problem.constraint(), seed=seed, time_limit=limit)
    offset = problem.cost_offset
    ratio = best.value / known if offset is None else known / (offset - best.value)
    return 1 - ratio, gap(best.value, best.upper_bound, offset)


def of_limits(case: benchmark_limits.Case, known: float, limit: float | None, seed: int) -> tuple[float, float]:
    chosen, lower_bound = case.solve(limit, seed)
    return 1 - known / (cost := float(case.costs @ chosen)), 1 - lower_bound / cost


def cell(questions: list[Question], limit: float | None, seeds: list[int]) -> str:
    runs = [question(limit, seed) for question in questions for seed in seeds]
    shortfall, proved = (1e4 * statistics.fmean(column) for column in zip(*runs, strict=True))
    return f"{shortfall:.1f} ({proved:.0f})"


if __name__ == "__main__":
    main()
