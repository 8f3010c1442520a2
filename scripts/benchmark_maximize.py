"""Compare `maximize` with greedy, the paper's pipeline and HiGHS. docs/benchmarks.md has the method."""

import argparse
import itertools
import math
import statistics
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import instances
import milp
import torch
from matplotlib.figure import Figure
from measuring import add_device_option, machine, timed

import torchsubmod as ts
from torchsubmod.cli.data import ItemsFile
from torchsubmod.cli.loading import Amount, File, Positive, Section, load
from torchsubmod.cli.plots import draw_progress
from torchsubmod.cli.reports import markdown_header, markdown_row, save_figure

COLUMNS = "greedy", "relax_and_round", "maximize", "HiGHS", "our gap", "LP gap", "HiGHS gap", "our time", "HiGHS time"
FORMATS = ".4f", ".4f", ".5f", ".5f", ".3%", ".3%", ".3%", ".1f", ".1f"


class Digits(Section):
    k: Positive


class Email(Section):
    per_department: Positive
    budget: Amount


class MovieLens(Section):
    per_genre: Positive
    k: Positive


class Config(Section):
    time_limit: Amount
    seed: int
    families: dict[Literal["gset", "bmcp", "mknap", "pmed", "gap", "tkp"], list[str]]
    figure: File | None = None
    plotted: list[str] = []
    digits: Digits | None = None
    email: Email | None = None
    movielens: MovieLens | None = None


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
    add_device_option(parser)
    arguments = parser.parse_args()
    try:
        config = load(Config, arguments.config)
        cases = list(read_cases(config, arguments.data))
    except (OSError, ValueError) as error:
        parser.error(str(error))

    print(machine(arguments.device))
    print_header("Instance")
    rows: dict[str, list[list[float]]] = {}
    runs, rival_time = {}, None if arguments.no_rival else config.time_limit
    for case in cases:
        runs[case.name], row = measure(case, config.seed, rival_time, arguments.device)
        rows.setdefault(case.family, []).append(row)
        print_row(case.name if case.best_known else f"{case.name} (1 = {reached(case, runs[case.name]):,.9g})", row)
    print_header("Family (mean)", "least ratio", "at best known", "HiGHS ahead", "HiGHS behind")
    for family in filter(rows.get, config.families):
        ours, theirs = ([row[COLUMNS.index(name)] for row in rows[family]] for name in ("maximize", "HiGHS"))
        leads = [their - our for our, their in zip(ours, theirs, strict=True)]
        counts = sum(our > 1 - 1e-9 for our in ours), sum(x > 1e-9 for x in leads), sum(x < -1e-9 for x in leads)
        means = [statistics.fmean(column) for column in zip(*rows[family], strict=True)]
        print_row(f"{family} ({len(ours)})", means, f"{min(ours):.5f}", *map(str, counts))
    if config.figure and (plotted := {name: runs[name] for name in config.plotted if name in runs}):
        save_figure(draw(plotted), config.figure)


def best_known(data: Path, family: str) -> dict[str, float]:
    table = ItemsFile.model_validate({"file": str(data / "best_known.csv")}).read(["family", "instance", "value"])
    rows = zip(table.texts("family"), table.texts("instance"), table.numbers("value").tolist(), strict=True)
    return {name: value for own, name, value in rows if own == family}


def read_cases(config: Config, data: Path) -> Iterator[Case]:
    for family, names in config.families.items():
        known = best_known(data, family)
        for name in names:
            stem, _, number = name.partition("-")
            path = data / family / (stem if (data / family / stem).exists() else f"{stem}.txt")
            problem = next(itertools.islice(instances.FAMILIES[family](path), int(number or 0), None), None)
            if problem is None:
                raise ValueError(f"{path} has no problem {number}")
            yield Case(family, name, problem, config.time_limit, known.get(name))
    if config.digits:
        yield Case("", "digits", instances.digits(config.digits.k), None)
    if config.email:
        yield Case("", "email-Eu-core", instances.email(data / "graphs", **dict(config.email)), config.time_limit)
    if config.movielens:
        yield Case(
            "", "MovieLens", instances.movielens(data / "movielens", **dict(config.movielens)), config.time_limit
        )


def reached(case: Case, best: ts.Solution) -> float:
    return best.value if case.problem.cost_offset is None else case.problem.cost_offset - best.value


def measure(case: Case, seed: int, rival_time: float | None, device: torch.device) -> tuple[ts.Solution, list[float]]:
    """`maximize` goes first and gets new objects, so that no other solver has warmed their caches."""
    problem = case.problem
    (f, c), building = timed(lambda: (problem.objective().to(device), problem.constraint()))
    best, solving = timed(lambda: ts.maximize(f, c, seed=seed, time_limit=case.time_limit))
    seconds, chosen = building + solving, best.mask.cpu().numpy()
    assert not len(problem.b) or (problem.A @ chosen <= problem.b + 1e-9).all()

    offset = problem.cost_offset
    reference = case.best_known or (best.value if offset is None else offset - best.value)
    known_value = reference if offset is None else offset - reference
    assert best.upper_bound >= known_value - 1e-9
    rival = milp.solve(problem, rival_time) if rival_time else milp.Answer(None, math.nan, math.nan)
    rival_value = float(f(rival.chosen)) if rival.chosen is not None else 0.0 if rival_time else math.nan
    values = ts.greedy(f, c, seed=seed).value, ts.relax_and_round(f, c, seed=seed).value, best.value, rival_value
    ratios = [value / reference if offset is None else reference / (offset - value) for value in values]
    relaxed = milp.relaxation(problem) if problem.kind in ("modular", "coverage") else math.nan
    ours, theirs = gap(best.value, best.upper_bound, offset), gap(rival_value, rival.upper_bound, offset)
    return best, [*ratios, ours, 1 - max(known_value, best.value) / relaxed, theirs, seconds, rival.seconds]


def gap(value: float, upper_bound: float, offset: float | None) -> float:
    """As a share of the cost where there is one, since the shift would flatter it."""
    return max(1 - (value / upper_bound if offset is None else max(offset - upper_bound, 0) / (offset - value)), 0)


def print_header(first: str, *more: str) -> None:
    print(f"\n{markdown_header(first, *COLUMNS, *more)}")


def print_row(name: str, row: list[float], *more: str) -> None:
    cells = ["" if math.isnan(cell) else format(cell, spec) for cell, spec in zip(row, FORMATS, strict=True)]
    print(markdown_row(name, *cells, *more), flush=True)


def draw(runs: dict[str, ts.Solution]) -> Figure:
    rows = math.ceil(len(runs) / 3)
    figure = Figure(figsize=(12, 3.3 * rows), layout="constrained")
    for number, (name, best) in enumerate(runs.items(), 1):
        draw_progress(panel := figure.add_subplot(rows, 3, number), best)
        panel.set_title(name, parse_math=False)
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=2)
    return figure


if __name__ == "__main__":
    main()
