"""Compare `maximize` with greedy, the paper's pipeline and HiGHS. docs/benchmarks.md has the method."""

import argparse
import csv
import itertools
import math
import statistics
import time
import tomllib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import instances
import milp
from matplotlib.figure import Figure

import torchsubmod as ts

COLUMNS = "greedy", "relax_and_round", "maximize", "HiGHS", "our gap", "LP gap", "HiGHS gap", "our time", "HiGHS time"
FORMATS = ".4f", ".4f", ".5f", ".5f", ".3%", ".3%", ".3%", ".1f", ".1f"


@dataclass
class Case:
    family: str
    name: str
    problem: instances.Problem
    time_limit: float | None
    best_known: float | None = None


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("config", type=Path)
    parser.add_argument("--data", type=Path, required=True, help="the folder of the families and best_known.csv")
    parser.add_argument("--no-rival", action="store_true", help="leave HiGHS out")
    arguments = parser.parse_args()
    try:
        config = tomllib.loads(arguments.config.read_text("utf-8-sig"))
        cases, seed, time_limit = list(read_cases(config, arguments.data)), config["seed"], config["time_limit"]
    except KeyError as error:
        parser.error(f"{error} is missing from the config or from best_known.csv, or is no known family")
    except (OSError, ValueError) as error:
        parser.error(str(error))

    print_header("Instance")
    rows: dict[str, list[list[float]]] = {}
    runs = {}
    for case in cases:
        runs[case.name], row = measure(case, seed, None if arguments.no_rival else time_limit)
        rows.setdefault(case.family, []).append(row)
        print_row(case.name if case.best_known else f"{case.name} (1 = {runs[case.name].value:,.9g})", row)
    print_header("Family (mean)", "least ratio", "at best known", "HiGHS ahead", "HiGHS behind")
    for family in config["families"]:
        ours, theirs = ([row[COLUMNS.index(name)] for row in rows[family]] for name in ("maximize", "HiGHS"))
        leads = [their - our for our, their in zip(ours, theirs, strict=True)]
        counts = sum(our > 1 - 1e-9 for our in ours), sum(x > 1e-9 for x in leads), sum(x < -1e-9 for x in leads)
        means = [statistics.fmean(column) for column in zip(*rows[family], strict=True)]
        print_row(f"{family} ({len(ours)})", means, f"{min(ours):.5f}", *map(str, counts))
    if plotted := {name: runs[name] for name in config.get("plotted", []) if name in runs}:
        draw(plotted).savefig(arguments.config.parent / config["figure"], dpi=110)


def read_cases(config: dict[str, Any], data: Path) -> Iterator[Case]:
    time_limit = config["time_limit"]
    with (data / "best_known.csv").open(encoding="utf-8-sig", newline="") as file:
        known = {row["instance"]: float(row["value"]) for row in csv.DictReader(file)}
    for family, names in config["families"].items():
        for name in names:
            stem, _, number = name.partition("-")
            path = data / family / (stem if (data / family / stem).exists() else f"{stem}.txt")
            problem = next(itertools.islice(instances.FAMILIES[family](path), int(number or 0), None), None)
            if problem is None:
                raise ValueError(f"{path} has no problem {number}")
            yield Case(family, name, problem, time_limit, known[name])
    if "digits" in config:
        yield Case("", "digits", instances.digits(**config["digits"]), None)
    if "email" in config:
        files = data / "graphs/email-Eu-core.txt", data / "graphs/email-Eu-core-department-labels.txt"
        yield Case("", "email-Eu-core", instances.email(*files, **config["email"]), time_limit)
    if "movielens" in config:
        files = data / "movielens/ratings.csv", data / "movielens/movies.csv"
        yield Case("", "MovieLens", instances.movielens(*files, **config["movielens"]), time_limit)


def measure(case: Case, seed: int, rival_time: float | None) -> tuple[ts.Solution, list[float]]:
    """`maximize` goes first and gets new objects, so that no other solver has warmed their caches."""
    problem, started = case.problem, time.perf_counter()
    f, c = problem.objective(), problem.constraint()
    best = ts.maximize(f, c, seed=seed, time_limit=case.time_limit)
    seconds = time.perf_counter() - started
    chosen = best.mask.numpy()
    assert not len(problem.b) or (problem.A @ chosen <= problem.b + 1e-9).all()

    reference, offset = case.best_known or best.value, problem.cost_offset
    known_value = reference if offset is None else offset - reference
    assert best.upper_bound >= known_value - 1e-9
    rival = milp.solve(problem, rival_time) if rival_time else milp.Answer(None, math.nan, math.nan)
    rival_value = float(f(rival.chosen)) if rival.chosen is not None else 0.0 if rival_time else math.nan
    values = ts.greedy(f, c, seed=seed).value, ts.relax_and_round(f, c, seed=seed).value, best.value, rival_value
    ratios = [value / reference if offset is None else reference / (offset - value) for value in values]
    relaxed = milp.relaxation(problem) if problem.kind in ("modular", "coverage") else math.nan
    gaps = best.gap, 1 - max(known_value, best.value) / relaxed, 1 - rival_value / rival.upper_bound
    return best, [*ratios, *gaps, seconds, rival.seconds]


def print_header(first: str, *more: str) -> None:
    names = [first, *COLUMNS, *more]
    print(f"\n| {' | '.join(names)} |\n{'|---' * len(names)}|")


def print_row(name: str, row: list[float], *more: str) -> None:
    cells = ["" if math.isnan(cell) else format(cell, spec) for cell, spec in zip(row, FORMATS, strict=True)]
    print(f"| {' | '.join([name, *cells, *more])} |", flush=True)


def draw(runs: dict[str, ts.Solution]) -> Figure:
    rows = math.ceil(len(runs) / 3)
    figure = Figure(figsize=(12, 3.3 * rows), layout="constrained")
    for number, (name, best) in enumerate(runs.items(), 1):
        panel, end = figure.add_subplot(rows, 3, number), sum(stage.seconds for stage in best.stages)
        seconds = [moment.seconds for moment in best.history] + [max(end, best.history[-1].seconds)]
        for label, field in ("proved upper bound", "upper_bound"), ("best set", "value"):
            levels = [getattr(moment, field) / best.value for moment in [*best.history, best.history[-1]]]
            panel.step(seconds, levels, where="post", label=label)
        span = max(1 - best.history[0].value / best.value, best.upper_bound / best.value - 1, 1e-4)
        panel.set(title=name, xlabel="seconds", xlim=(0, None), ylim=(1 - 1.2 * span, 1 + 2 * span))
        if number % 3 == 1:
            panel.set_ylabel("share of the final value")
    figure.axes[0].legend(loc="lower right")
    return figure


if __name__ == "__main__":
    main()
