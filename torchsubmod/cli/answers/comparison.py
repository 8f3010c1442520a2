"""A table, a plot and a report for all the runs of a sweep."""

import hashlib
import json
import math
from collections import defaultdict
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from torchsubmod.cli.answers.page import Picture
from torchsubmod.cli.answers.steps import sweep_page
from torchsubmod.cli.answers.words import Record, Words, capitalised, key_name, number
from torchsubmod.cli.messages import printable
from torchsubmod.cli.reports import csv_bytes, replace_file, save_figure, svg_bytes

_MOST_NAMED_LINES, _LONGEST_LABEL = 10, 60


def save_comparison(records: list[Record], output: Path) -> dict[str, str]:
    """The files are named after the runs' folders, so the same sweep replaces its own."""
    names = " ".join(
        Path(record.get("folder", "")).name for record in sorted(records, key=lambda own: "folder" not in own)
    )
    digest = hashlib.sha256(names.encode()).hexdigest()[:12]
    table, plot, report = (output / f"sweep-{digest}.{suffix}" for suffix in ("csv", "png", "html"))
    rows = [row for record in records for row in _rows(record)]
    header = list(dict.fromkeys(name for row in rows for name in row))
    replace_file(table, csv_bytes(header, ([_cell(row.get(name, "")) for name in header] for row in rows)))
    first = next(record for record in records if "folder" in record)
    across = max(first["sweep"], key=lambda key: len({_cell(row[key]) for row in rows}), default="seed")
    figure = _drawn([row for row in rows if "folder" in row], first, across)
    save_figure(figure, plot)
    replace_file(
        report, sweep_page(records, first, across, Picture("The runs at a glance", "svg+xml", svg_bytes(figure)))
    )
    return {"table": str(table), "plot": str(plot), "report": str(report)}


def _rows(record: Record) -> list[Record]:
    settings, folder = {**record["sweep"], "seed": record["seed"]}, {"folder": Path(record.get("folder", "")).name}
    if record["status"] == "infeasible":
        return [settings | {"status": "infeasible"}]
    if "balance" in record:
        return [settings | row | folder for row in record["balance"]]
    row = settings | {"status": record["status"], "chosen": len(record["ids"])}
    if cost := record.get("cost"):
        row |= {"cost": cost["value"], "lower_bound": cost["lower_bound"], "cost_gap": cost["gap"]}
    row |= {name: record[name] for name in ("value", "upper_bound", "gap")}
    return [row | {"seconds": sum(stage["seconds"] for stage in record["stages"]), **folder}]


def _cell(value: Any) -> str | float:
    return math.inf if value is None else value if type(value) in (str, int, float) else json.dumps(value, default=str)


def _drawn(rows: list[Record], first: Record, across: str) -> Figure:
    """Against the swept key with the most values: a line for each setting of the others, and a dot for each seed."""
    swept, words = first["sweep"], Words.of(first)
    if "proven" in rows[0]:
        across, reached, proved = "b", "estimate", "proven"
    else:
        reached, proved = ("cost", "lower_bound") if all("cost" in row for row in rows) else ("value", "upper_bound")
    lines: dict[str, list[Record]] = defaultdict(list)
    for row in rows:
        lines[
            ", ".join(f"{key_name(key, first['config'])}: {_cell(row[key])}" for key in swept if key != across)
        ].append(row)
    ticks = list(dict.fromkeys(_cell(row[across]) for row in rows))
    place_of = {tick: k for k, tick in enumerate(ticks)} if any(isinstance(tick, str) for tick in ticks) else {}
    figure = Figure(figsize=(7, 4), layout="constrained")
    axes = figure.add_subplot()
    for colour, (label, own) in enumerate(lines.items()):
        points = sorted(
            (place_of.get(cell := _cell(row[across]), cell), _cell(row[reached]), _cell(row[proved])) for row in own
        )
        places, values, bounds = zip(*points, strict=True)
        style = "" if place_of or across == "seed" else "-"
        axes.plot(
            places,
            values,
            f"o{style}",
            color=f"C{colour}",
            label=_label(label) or ("measured" if across == "b" else "best found"),
        )
        named = f"proved {proved.replace('_', ' ')}" if "_" in proved else proved
        axes.plot(
            places, bounds, "_:" if style else "_", color=f"C{colour}", markersize=14, label=None if colour else named
        )
    if place_of:
        axes.set_xticks(
            range(len(ticks)), [_label(str(tick)) for tick in ticks], parse_math=False, rotation=15 * (len(ticks) > 3)
        )
    elif all(float(tick).is_integer() for tick in ticks):
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
        axes.xaxis.set_major_formatter(lambda value, _: number(value))
    measure = "balance" if across == "b" else capitalised(words.measure) + f" ({words.unit})" * bool(words.unit)
    axes.set_xlabel(
        _label(across if across == "b" else capitalised(key_name(across, first["config"]))), parse_math=False
    )
    axes.set_ylabel(_label(measure), parse_math=False)
    axes.yaxis.set_major_formatter(lambda value, _: number(value))
    for text in axes.legend(fontsize="small").get_texts() if len(lines) <= _MOST_NAMED_LINES else ():
        text.set_parse_math(False)
    return figure


def _label(text: str) -> str:
    return printable(text if len(text) <= _LONGEST_LABEL else f"…{text[1 - _LONGEST_LABEL :]}")
