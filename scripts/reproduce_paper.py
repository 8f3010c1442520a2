"""Reproduce Chekuri, Vondrák and Zenklusen's results. Draws the figure, and prints Table 1 as Markdown."""

import argparse
import tomllib
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from paper_instances import TABLE_COLUMNS, TABLE_ROWS, SchemeAt, schemes, small_matroids, spread_point
from tqdm.auto import tqdm

import torchsubmod as ts

Config = dict[str, Any]

TEMPLATE: Config = {
    "seed": int,
    "figure": str,
    "balance": {"scales": list, "samples": int},
    "duality": {"points": int},
    "table": {"elements": int, "runs": int, "steps": int, "guess": int},
}
MOST_ELEMENTS = 20
PROVEN, MEASURED = "tab:orange", "tab:blue"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("config", type=Path, help="a file like configs/paper.toml")
    path = parser.parse_args().config
    try:
        config = read_config(path)
        draw_figure(config).savefig(path.parent / config["figure"], dpi=110)
        print(table_one(config))
    except (OSError, ValueError) as error:
        parser.error(f"{path}: {error}")


def read_config(path: Path) -> Config:
    config = tomllib.loads(path.read_text("utf-8-sig"))
    check_keys(config, TEMPLATE, "")
    if config["table"]["elements"] > MOST_ELEMENTS or config["table"]["runs"] < 2:
        raise ValueError(f"table.elements must be at most {MOST_ELEMENTS}, and table.runs at least 2")
    if not (path.parent / config["figure"]).parent.is_dir():
        raise ValueError(f"the folder of the figure {config['figure']!r} does not exist")
    return config


def check_keys(config: Config, template: Config, prefix: str) -> None:
    for key in config.keys() ^ template.keys():
        raise ValueError(f"{prefix}{key} is {'unknown' if key in config else 'missing'}; the keys are {[*template]}")
    for key, kind in template.items():
        if not isinstance(config[key], dict if isinstance(kind, dict) else kind):
            raise ValueError(f"{prefix}{key} is {config[key]!r}, which is of the wrong type")
        if isinstance(kind, dict):
            check_keys(config[key], kind, f"{key}.")


def draw_figure(config: Config) -> Figure:
    rng, figure = np.random.default_rng(config["seed"]), Figure(figsize=(12, 12), layout="constrained")
    *panels, tight, duality = figure.subplots(4, 4).flat
    for axes, (title, scheme_at) in zip(panels, tqdm(schemes(rng).items(), "balance"), strict=True):
        draw_balance(axes, title, scheme_at, config)
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=2)
    draw_tight_curve(tight, config)
    draw_duality(duality, config, rng)
    return figure


def draw_balance(axes: Axes, title: str, scheme_at: SchemeAt, config: Config) -> None:
    scales, rows = config["balance"]["scales"], []
    for b in scales:
        scheme = scheme_at(b)
        measured = ts.measure_balance(scheme, config["balance"]["samples"], config["seed"])
        least = (float(field[scheme.x > 0].min()) for field in (measured.lower, measured.estimate, measured.upper))
        rows.append((scheme.c, *least))
    proven, lower, estimate, upper = zip(*rows, strict=True)
    axes.fill_between(scales, lower, upper, color=MEASURED, alpha=0.2, linewidth=0)
    axes.plot(scales, estimate, "o-", color=MEASURED, markersize=3, label="least measured, 99.9% band")
    axes.plot(scales, proven, "--", color=PROVEN, label="proven")
    axes.set(title=title, xlabel="b", ylabel="balance", xlim=(0, 1), ylim=(-0.02, 1.02))


def draw_tight_curve(axes: Axes, config: Config) -> None:
    scales, fine = config["balance"]["scales"], np.linspace(0.01, 1, 100)
    for n in (2, 4, 30):
        rank_one = (ts.Cardinality(n, 1).scheme(np.full(n, b / n), b) for b in scales)
        measured = (ts.measure_balance(scheme, config["balance"]["samples"], config["seed"]) for scheme in rank_one)
        (line,) = axes.plot(fine, (1 - (1 - fine / n) ** n) / fine, linewidth=1, label=f"n = {n}")
        axes.plot(scales, [float(m.estimate.mean()) for m in measured], "o", color=line.get_color(), markersize=3)
    axes.set(title="Limit (line), measured (dots)\nTheorem 4.12", xlabel="b", ylabel="balance", xlim=(0, 1))
    axes.legend(loc="lower left")


def draw_duality(axes: Axes, config: Config, rng: np.random.Generator) -> None:
    pairs: dict[str, list[tuple[float, float]]] = {}
    for _ in tqdm(range(config["duality"]["points"]), "duality"):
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


def table_one(config: Config) -> str:
    settings, rng = config["table"], np.random.default_rng(config["seed"])
    n = settings["elements"]
    sets = (torch.arange(2**n)[:, None] >> torch.arange(n)) % 2 == 1
    lines = [
        "| Constraint | Objective | Paper | Our least `guarantee` | Measured E[f] / OPT |",
        "|---|---|---|---|---|",
    ]
    for row, (draw_constraint, guesses, paper) in TABLE_ROWS.items():
        for (column, draw_objective), claimed in zip(TABLE_COLUMNS.items(), paper, strict=True):
            guarantees, ratios = [], []
            for _ in tqdm(range(settings["runs"]), f"{row}, {column}"):
                f, c = draw_objective(rng, n), draw_constraint(rng, n)
                options = {"guess": settings["guess"] * guesses, "steps": settings["steps"], "progress": False}
                found = ts.relax_and_round(f, c, samples=1, seed=int(rng.integers(2**31)), **options)
                optimum = float(f(sets[c.is_feasible(sets)]).max())
                guarantees.append(found.guarantee or 0.0)
                ratios.append(found.value / optimum if optimum else 1.0)
            measured = f"{np.mean(ratios):.2f} ± {np.std(ratios, ddof=1) / len(ratios) ** 0.5:.2f}"
            lines.append(f"| {row} | {column} | {claimed} | {min(guarantees):.3f} | {measured} |")
    return "\n".join(lines)


if __name__ == "__main__":
    main()
