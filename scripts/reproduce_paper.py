"""Reproduce Chekuri, Vondrák and Zenklusen's results. Draws the figures, and prints Table 1 as Markdown."""

import argparse
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, TypeVar

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from paper_instances import (
    ORDER_CASES,
    TABLE_COLUMNS,
    TABLE_ROWS,
    SchemeAt,
    later_schemes,
    schemes,
    small_matroids,
    spread_point,
)
from pydantic import Field
from tqdm import auto

import torchsubmod as ts
from torchsubmod.cli.jobs import least_balance
from torchsubmod.cli.loading import Count, File, Positive, Section, load
from torchsubmod.cli.plots import draw_balance
from torchsubmod.cli.reports import markdown_header, markdown_row, save_figure

Item = TypeVar("Item")
STAGES, _STAGE_SAMPLES = ("F(x)", "Sample", "After the scheme", "After pruning", "After filling"), 200


class Balance(Section):
    scales: list[float]
    samples: Positive


class Duality(Section):
    points: Count


class Table(Section):
    # Each instance is solved by enumeration.
    elements: Annotated[int, Field(ge=1, le=20)]
    runs: Annotated[int, Field(ge=2)]
    steps: Positive
    guess: Count


class Config(Section):
    seed: int
    figure: File
    later_figure: File | None = None
    balance: Balance
    duality: Duality
    table: Table


def tqdm(items: Iterable[Item], label: str) -> Iterable[Item]:
    """With no bar in a log."""
    return auto.tqdm(items, label, disable=None)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("config", type=Path, help="a file like configs/paper.toml")
    path = parser.parse_args().config
    try:
        config = load(Config, path)
        for figure in filter(None, (config.figure, config.later_figure)):
            if not figure.parent.is_dir():
                raise ts.InputError(f"{path}: the folder of the figure {figure} does not exist.")
        save_figure(draw_figure(config), config.figure)
        if config.later_figure:
            save_figure(draw_later_figure(config), config.later_figure)
        print(table_one(config))
    except (OSError, ts.InputError) as error:
        parser.error(str(error))


def draw_figure(config: Config) -> Figure:
    rng, figure = np.random.default_rng(config.seed), Figure(figsize=(12, 12), layout="constrained")
    *panels, tight, duality = figure.subplots(4, 4).flat
    for axes, (title, scheme_at) in zip(panels, tqdm(schemes(rng).items(), "balance"), strict=True):
        draw_scheme(axes, title, scheme_at, config)
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=2)
    draw_tight_curve(tight, config)
    draw_duality(duality, config, rng)
    return figure


def draw_later_figure(config: Config) -> Figure:
    figure = Figure(figsize=(12, 12), layout="constrained")
    grid = figure.add_gridspec(4, 4)
    for place, (title, scheme_at) in enumerate(tqdm(later_schemes().items(), "later schemes")):
        draw_scheme(figure.add_subplot(grid[place]), title, scheme_at, config)
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=2)
    draw_orders(figure.add_subplot(grid[-1, -2:]), config)
    return figure


def draw_orders(axes: Axes, config: Config) -> None:
    """Where a rule for any order proves more than that for the order, the scheme takes it, and the bars are level."""
    for place, order in enumerate((None, "random", "fixed", "any")):
        rows = []
        for c, mass in ORDER_CASES.values():
            x = np.full(c.n, mass)
            scheme = c.online_scheme(x, order=order) if order else c.thinned_scheme(x)
            rows.append(least_balance(scheme, config.balance.samples, config.seed))
        proven, _, measured, _ = zip(*rows, strict=True)
        places = np.arange(len(rows)) + 0.2 * (place - 1.5)
        axes.bar(places, measured, 0.2, label=f"{order} order" if order else "offline", alpha=0.6)
        axes.plot(places, proven, "k_", markersize=8)
    axes.set(title="What deciding online costs, for x ∈ P\nmeasured (bars), proven (lines)", ylabel="balance")
    axes.set_xticks(range(len(ORDER_CASES)), list(ORDER_CASES))
    axes.set_ylim(0, 1.05)
    axes.legend(loc="upper center", ncols=4, fontsize="small")


def draw_scheme(axes: Axes, title: str, scheme_at: SchemeAt, config: Config) -> None:
    rows = [least_balance(scheme_at(b), config.balance.samples, config.seed) for b in config.balance.scales]
    draw_balance(axes, config.balance.scales, *zip(*rows, strict=True))
    axes.set_title(title)


def draw_tight_curve(axes: Axes, config: Config) -> None:
    scales, fine = config.balance.scales, np.linspace(0.01, 1, 100)
    for n in (2, 4, 30):
        rank_one = (ts.Cardinality(n, 1).scheme(np.full(n, b / n), b) for b in scales)
        measured = (ts.measure_balance(scheme, config.balance.samples, config.seed) for scheme in rank_one)
        (line,) = axes.plot(fine, (1 - (1 - fine / n) ** n) / fine, linewidth=1, label=f"n = {n}")
        axes.plot(scales, [float(m.estimate.mean()) for m in measured], "o", color=line.get_color(), markersize=3)
    axes.set(title="Limit (line), measured (dots)\nTheorem 4.12", xlabel="b", ylabel="balance", xlim=(0, 1))
    axes.legend(loc="lower left")


def draw_duality(axes: Axes, config: Config, rng: np.random.Generator) -> None:
    pairs: dict[str, list[tuple[float, float]]] = {}
    for _ in tqdm(range(config.duality.points), "duality"):
        for kind, matroid in small_matroids(rng).items():
            x = spread_point(matroid, rng, vertices=6)
            both = ts.correlation_gap(matroid, x).estimate, ts.optimal_scheme(x, matroid.max_weight).lp_value
            pairs.setdefault(kind, []).append(both)
    axes.axline((0.7, 0.7), slope=1, color="grey", linewidth=1)
    for kind, points in pairs.items():
        axes.plot(*zip(*points, strict=True), "o", markersize=4, label=kind)
    worst = max((abs(gap - value) for points in pairs.values() for gap, value in points), default=0)
    axes.set(title=f"Equal within {worst:.0e}\nTheorem 4.6", xlabel="correlation gap", ylabel="value of LP1")
    axes.legend()


def by_stage(f: ts.SetFunction, c: ts.Constraint, seed: int, steps: int) -> list[float]:
    """The mean values of `STAGES` at the theorem's b, with no guess. The last is that of the default call."""
    found = ts.relax_and_round(f, c, samples=1, seed=seed, steps=steps, progress=False)
    assert found.relaxation
    scheme = c.scheme(found.relaxation.x, found.relaxation.b, seed)
    kept = scheme(sampled := scheme.sample(_STAGE_SAMPLES))
    return [
        found.relaxation.value,
        *(float(f(sets).mean()) for sets in (sampled, kept, ts.prune(f, kept))),
        found.value,
    ]


def table_one(config: Config) -> str:
    settings, rng = config.table, np.random.default_rng(config.seed)
    n = settings.elements
    sets = (torch.arange(2**n)[:, None] >> torch.arange(n)) % 2 == 1
    lines = [
        markdown_header("Constraint", "Objective", "Paper", "Our least `guarantee`", "Measured E[f] / OPT", *STAGES)
    ]
    for row, (draw_constraint, guesses, paper) in TABLE_ROWS.items():
        for (column, draw_objective), claimed in zip(TABLE_COLUMNS.items(), paper, strict=True):
            guarantees, ratios, stages = [], [], []
            for _ in tqdm(range(settings.runs), f"{row}, {column}"):
                f, c = draw_objective(rng, n), draw_constraint(rng, n)
                guess, seed = settings.guess * guesses, int(rng.integers(2**31))
                found = ts.relax_and_round(
                    f, c, samples=1, seed=seed, guess=guess, steps=settings.steps, progress=False, fill=False
                )
                optimum = float(f(sets[c.is_feasible(sets)]).max())
                guarantees.append(found.guarantee or 0.0)
                ratios.append(found.value / optimum if optimum else 1.0)
                stages.append([value / optimum if optimum else 1.0 for value in by_stage(f, c, seed, settings.steps)])
            measured = f"{np.mean(ratios):.2f} ± {np.std(ratios, ddof=1) / len(ratios) ** 0.5:.2f}"
            means = (f"{mean:.2f}" for mean in np.mean(stages, 0))
            lines.append(markdown_row(row, column, str(claimed), f"{min(guarantees):.3f}", measured, *means))
    return "\n".join(lines)


if __name__ == "__main__":
    main()
