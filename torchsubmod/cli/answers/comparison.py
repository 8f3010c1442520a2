"""One table and one plot for all the runs of a sweep."""

import hashlib
import json
import math
from collections import defaultdict
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from torchsubmod.cli.answers.summary import Record
from torchsubmod.cli.messages import printable
from torchsubmod.cli.reports import csv_bytes, replace_file, save_figure

_MOST_NAMED_LINES, _LONGEST_LABEL = 10, 60


def save_comparison(records: list[Record], output: Path) -> dict[str, str]:
    """They are named after the runs' folders, so the same sweep replaces its own."""
    digest = hashlib.sha256(" ".join(Path(record.get("folder", "")).name for record in records).encode()).hexdigest()[
        :12
    ]
    table, plot = (output / f"sweep-{digest}.{suffix}" for suffix in ("csv", "png"))
    rows = [row for record in records for row in _rows(record)]
    header = list(dict.fromkeys(name for row in rows for name in row))
    replace_file(table, csv_bytes(header, ([_cell(row.get(name, "")) for name in header] for row in rows)))
    save_figure(_drawn([row for row in rows if "folder" in row], list(records[0]["sweep"])), plot)
    return {"table": str(table), "plot": str(plot)}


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


def _drawn(rows: list[Record], swept: list[str]) -> Figure:
    """Against the swept key with the most values: a line for each setting of the others, and a dot for each seed."""
    if "proven" in rows[0]:
        across, reached, proved = "b", "estimate", "proven"
    else:
        across = max(swept, key=lambda key: len({_cell(row[key]) for row in rows}), default="seed")
        reached, proved = ("cost", "lower_bound") if all("cost" in row for row in rows) else ("value", "upper_bound")
    lines: dict[str, list[Record]] = defaultdict(list)
    for row in rows:
        lines[", ".join(f"{key} = {_cell(row[key])}" for key in swept if key != across)].append(row)
    ticks = list(dict.fromkeys(_cell(row[across]) for row in rows))
    place_of = {tick: k for k, tick in enumerate(ticks)} if any(isinstance(tick, str) for tick in ticks) else {}
    figure = Figure(figsize=(7.5, 4.8), layout="constrained")
    axes = figure.add_subplot()
    for number, (label, own) in enumerate(lines.items()):
        points = sorted(
            (place_of.get(cell := _cell(row[across]), cell), _cell(row[reached]), _cell(row[proved])) for row in own
        )
        places, values, bounds = zip(*points, strict=True)
        style = "" if place_of or across == "seed" else "-"
        axes.plot(places, values, f"o{style}", color=f"C{number}", label=_label(label) or reached)
        named = f"proved {proved.replace('_', ' ')}" if "_" in proved else proved
        axes.plot(
            places, bounds, "_:" if style else "_", color=f"C{number}", markersize=14, label=None if number else named
        )
    if place_of:
        axes.set_xticks(
            range(len(ticks)), [_label(str(tick)) for tick in ticks], parse_math=False, rotation=15 * (len(ticks) > 3)
        )
    axes.set_xlabel(_label(across), parse_math=False)
    axes.set_ylabel("balance" if across == "b" else reached)
    axes.ticklabel_format(axis="y", useOffset=False, scilimits=(-4, 9))
    for text in axes.legend(fontsize="small").get_texts() if len(lines) <= _MOST_NAMED_LINES else ():
        text.set_parse_math(False)
    return figure


def _label(text: str) -> str:
    return printable(text if len(text) <= _LONGEST_LABEL else f"…{text[1 - _LONGEST_LABEL :]}")
