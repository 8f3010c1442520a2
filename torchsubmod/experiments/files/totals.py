"""Rows that add up the others, and so are no items."""

import re
from collections.abc import Iterator, Sequence

import numpy as np

from torchsubmod.experiments.files.names import matches
from torchsubmod.experiments.files.numbers import is_number, readings
from torchsubmod.experiments.files.table import Table
from torchsubmod.experiments.messages import notify

_NAME = (
    r"(?i)(?:^|[^\w-])(?:(?:sub-?|grand )?total(?:s|e|es|t|en)?|(?:gesamt|zwischen)?summe|(?:ins)?gesamt(?:ergebnis)?"
    r"|sum|summa|suma|somme|soma|somma|totaal|razem|celkem|yhteensä|toplam|overall|итого|всего|σ)(?:$|[^\w-])"
    r"|^all$|合计|合計|总计|總計|小計|합계"
)
# So many columns of numbers are added up, and so many of text searched for such a name.
_NUMBERS, _TEXTS = 8, 3
# A row that is called a total may be off by this share, as rounded figures are. Any other must match closely.
_ROUNDED, _EXACT = 0.01, 1e-9


def without_totals(table: Table, wanted: Sequence[str], drops: bool | None) -> Table:
    """By default, a row is left out if both its name and its numbers say so, and is announced if either does."""
    if drops is False:
        return table
    names, sums, near = _names(table), *np.zeros((2, len(table.cells)), dtype=bool)
    is_named = names != ""
    for values in _number_columns(table, wanted):
        others = np.count_nonzero(values) - 1
        sums |= (others > 1) & (values != 0) & np.isclose(2 * values, values.sum(), _EXACT, 0)
        near |= _add_up_their_part(values, is_named)
    is_dropped = (is_named & near) | ((sums | is_named) & bool(drops))
    for row in np.flatnonzero(is_dropped | is_named | (sums & ~is_dropped.any()))[:3]:
        where = f"{table.path}, row {table.cells.index[row]}"
        if not is_dropped[row]:
            what = (
                f"{names[row]!r} counts as an item"
                if is_named[row]
                else "it counts as an item, but is the sum of the others"
            )
            notify(f"{where}: {what}. If it is a row of totals, set totals = true, and otherwise false.")
        elif not drops:
            notify(
                f"{where}: {names[row]!r} is the sum of other rows, and is left out. To keep it, set totals = false."
            )
    return table.without(is_dropped, "total")


def _is_numeric(table: Table, position: int) -> bool:
    top = table.cells.iloc[:5, position]
    return any(map(is_number, top)) if table.is_text(position) else top.dtype.kind in "fiu"


def _names(table: Table) -> np.ndarray:
    """Each row's cell that calls it a total, or ""."""
    names = np.full(len(table.cells), "", dtype=object)
    worded = [k for k in range(table.cells.shape[1]) if table.is_text(k) and not _is_numeric(table, k)]
    for position in dict.fromkeys([*filter(table.is_text, (*table.key, 0)), *worded[:_TEXTS]]):
        texts = table.cells.iloc[:, position].to_numpy(object)
        found = {text for text in set(texts) if len(text) < 40 and re.search(_NAME, text)}
        names = np.where([text in found for text in texts], texts, names) if found else names
    return names


def _number_columns(table: Table, wanted: Sequence[str]) -> Iterator[np.ndarray]:
    """Those that the config names come first. A cell that is no number counts as 0."""
    positions = [k for k in range(table.cells.shape[1]) if k not in table.key]
    positions.sort(key=lambda k: not any(matches(table.name(k), name) for name in wanted))
    for _, position in zip(range(_NUMBERS), (k for k in positions if _is_numeric(table, k)), strict=False):
        cells = table.cells.iloc[:, position]
        if not table.is_text(position):
            yield np.nan_to_num(cells.to_numpy(float), posinf=0, neginf=0)
            continue
        point, comma = map(np.nan_to_num, readings(cells).values.values())
        yield from (point,) if np.array_equal(point, comma) else (point, comma)


def _add_up_their_part(values: np.ndarray, is_named: np.ndarray) -> np.ndarray:
    """Which named rows are the sum of all unnamed ones, or of two or more up to the next named row on either side."""
    parts = is_named.cumsum()
    sums, sizes = (np.bincount(parts, own * ~is_named) for own in (values, np.ones_like(values)))
    result = np.isclose(values, sums.sum(), _ROUNDED, 0)
    for side in parts - 1, parts:
        result |= np.isclose(values, sums[side], _ROUNDED, 0) & (sizes[side] > 1)
    return result & is_named & (values != 0)
