"""A map or a scatter plot of the answer, where the items have coordinates."""

import math
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from torchsubmod.cli.answers.listings import Served
from torchsubmod.cli.answers.words import Words
from torchsubmod.cli.files.names import EAST, LATITUDE, LONGITUDE, NORTH, positions_of
from torchsubmod.cli.files.numbers import readings
from torchsubmod.cli.files.spellings import places_among
from torchsubmod.cli.files.table import Table
from torchsubmod.cli.items import Items
from torchsubmod.cli.messages import printable
from torchsubmod.cli.plots import MEASURED, PROVEN

_MOST_LABELS, _LONGEST_LABEL = 25, 28
# Of more points, an even sample is drawn. Beyond the second number they become one picture.
_MOST_POINTS, _MOST_SHAPES = 50_000, 2_000


class _Places(NamedTuple):
    """`(count, 2)`, across and then up."""

    points: np.ndarray
    names: list[str]
    is_globe: bool


def _places_in(table: Table | None) -> _Places | None:
    for kinds in (LONGITUDE, LATITUDE), (EAST, NORTH):
        found = [positions_of(kind, table.header) for kind in kinds] if table else [[]]
        if table and all(len(own) == 1 for own in found) and found[0] != found[1]:
            read = (readings(pd.Series(table.shown(own[0] - 1), dtype=object)) for own in found)
            points = np.column_stack([own.values["," if "," in own.marks_shown() else "."] for own in read])
            if np.isfinite(points).all(1).any():
                return _Places(points, [table.name(own[0] - 1) for own in found], kinds[0] is LONGITUDE)
    return None


def _locate(items: Items, served: Served | None) -> tuple[_Places | None, np.ndarray | None]:
    """The items, and the clients if they have places too."""
    points = served and served.service.points
    if points and len(points.names) == 2 and isinstance(points.items, np.ndarray):
        is_globe = points.metric == "haversine" or positions_of(LATITUDE, points.names) == [1]
        step = -1 if is_globe else 1
        return _Places(points.items[:, ::step], points.names[::step], is_globe), points.clients[:, ::step]
    own = _places_in(items.attributes)
    if not (own and served):
        return own, None
    if items.clients:
        theirs = _places_in(items.clients.table)
        return own, theirs.points if theirs and theirs.is_globe == own.is_globe else None
    places = places_among(served.service.clients, items.ids, items.spellings)
    return own, own.points[places] if (items.table.key and (places >= 0).all()) or points else None


def draw_map(
    items: Items, indices: list[int], served: Served | None, leaving: list[int], words: Words
) -> Figure | None:
    """`leaving` are the items of the present choice that the answer lacks."""
    places, clients = _locate(items, served)
    if places is None:
        return None
    figure = Figure(figsize=(7.6, 5), layout="constrained")
    axes, points = figure.add_subplot(), places.points
    if clients is None or not np.array_equal(clients, points, equal_nan=True):
        _scatter(axes, np.delete(points, indices, 0), "not chosen", "0.55", marker="s", s=14)
    if served and clients is not None:
        rows = _thinned(np.flatnonzero(served.is_served))
        lines = np.stack([clients[rows], points[served.assignment.servers[rows]]], 1)
        axes.add_collection(
            LineCollection(list(lines), colors=MEASURED, alpha=0.3, linewidths=0.6, rasterized=len(rows) > _MOST_SHAPES)
        )
        _scatter(axes, clients[~served.is_served], "not covered", "0.7", s=9)
        _scatter(
            axes,
            clients[rows],
            printable(f"{words.clients} {'covered' if served.service.is_coverage else 'served'}".strip()),
            MEASURED,
            s=9,
        )
    is_named = len(indices) + len(leaving) <= _MOST_LABELS
    size = 130 if is_named else 40 if len(indices) < _MOST_SHAPES / 10 else 10
    _scatter(axes, points[indices], "chosen", PROVEN, s=size, edgecolors="black", linewidths=0.6, zorder=3)
    _scatter(
        axes, points[leaving], f"to {words.verbs[1]}", "white", s=size, edgecolors="tab:red", linewidths=1.4, zorder=3
    )
    if is_named:
        _name(axes, points[indices + leaving], [items.ids[index] for index in indices + leaving])
    axes.set_xlabel(printable(places.names[0]), parse_math=False)
    axes.set_ylabel(printable(places.names[1]), parse_math=False)
    if places.is_globe:
        # A degree of longitude shrinks towards the poles.
        axes.set_aspect(1 / max(math.cos(math.radians(np.nanmedian(points[:, 1]))), 0.2), "datalim")
    axes.ticklabel_format(useOffset=False)
    for text in figure.legend(loc="outside upper center", ncols=5, frameon=False).get_texts():
        text.set_parse_math(False)
    return figure


def _name(axes: Axes, points: np.ndarray, ids: list[str]) -> None:
    """By numbers and a list, since names beside near points would hide each other."""
    for number, (point, label) in enumerate(zip(points, map(printable, ids), strict=True), 1):
        label = label if len(label) <= _LONGEST_LABEL else f"{label[: _LONGEST_LABEL - 1]}…"
        axes.annotate(str(number), point, fontsize=7, ha="center", va="center_baseline", zorder=4)
        for text, across, side in (str(number), 20, "right"), (label, 26, "left"):
            place: dict[str, Any] = {"xycoords": "axes fraction", "textcoords": "offset points", "ha": side}
            axes.annotate(text, (1, 1), (across, -13 * number), fontsize=9, parse_math=False, **place)


def _thinned(rows: np.ndarray) -> np.ndarray:
    return rows[:: len(rows) // _MOST_POINTS + 1]


def _scatter(axes: Axes, points: np.ndarray, label: str, colour: str, **style: Any) -> None:
    if len(points := _thinned(points)):
        axes.scatter(
            *points.T, label=label, color=colour, rasterized=len(points) > _MOST_SHAPES, **{"linewidths": 0, **style}
        )
