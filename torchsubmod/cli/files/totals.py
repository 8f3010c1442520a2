"""Rows that add up the others, and so are no items."""

from bisect import bisect_left
from collections.abc import Iterator, Sequence

import numpy as np

from torchsubmod.cli.files.names import is_summary, matches
from torchsubmod.cli.files.numbers import is_number, readings
from torchsubmod.cli.files.table import Table
from torchsubmod.cli.messages import listed, notify

# So many columns of numbers are added up, and so many of text searched for such a name.
_NUMBERS, _TEXTS, _NOTICES = 8, 3, 5
# A row that is called a total may be off by this share, as rounded figures are. Any other must match closely.
_ROUNDED, _EXACT = 0.02, 1e-9
# Sums without a name are looked for in at most so many rows.
_MOST_NESTED = 100_000


def without_totals(table: Table, wanted: Sequence[str], drops: bool | None) -> Table:
    """By default, a row is left out if both its name and its numbers say so, and is announced if either does."""
    if drops is False:
        return table
    names = _names(table)
    is_named = names != ""
    has_number, (is_sum, is_summing) = np.zeros_like(is_named), np.ones((2, len(names)), dtype=bool)
    columns = list(_number_columns(table, wanted))
    for column in columns:
        is_empty = np.all([values == 0 for values in column], 0)
        has_number |= ~is_empty
        is_sum &= is_empty | np.any([_is_sum_of_the_rest(values, _EXACT) for values in column], 0)
        is_summing &= is_empty | np.any([_sums_up(values, is_named) for values in column], 0)
    is_sure = is_named & is_summing & has_number
    is_unnamed_sum = is_sum & has_number & (not is_sure.any())
    if len(nested := _nested_sums(columns, ~is_sure)):
        is_unnamed_sum[nested] = True
        if not drops:
            labels = table.shown((*table.key, 0)[0], nested.tolist())
            notify(
                f"{table.path}: {listed(labels)} count as items, but each is the sum of rows next to it. If they are "
                "totals, set totals = true, and otherwise false."
            )
    is_dropped = is_sure | ((is_unnamed_sum | (is_named & (not is_sure.any()))) & bool(drops))
    is_unnamed_sum[nested] = bool(drops)
    for row in np.flatnonzero(is_named | is_unnamed_sum)[:_NOTICES]:
        where, name = f"{table.path}, row {table.cells.index[row]}", repr(names[row]) if is_named[row] else "it"
        if is_dropped[row]:
            notify(f"{where}: {name} sums up other rows, and is left out. To keep it, set totals = false.")
        elif is_sure.any():
            notify(f"{where}: {name} counts as an item. If it is none, delete it.")
        else:
            but = "" if is_named[row] else ", but is the sum of the others"
            notify(f"{where}: {name} counts as an item{but}. If it is a total, set totals = true, and otherwise false.")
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
        found = set(filter(is_summary, set(texts)))
        names = np.where([text in found for text in texts], texts, names) if found else names
    return names


def _number_columns(table: Table, wanted: Sequence[str]) -> Iterator[list[np.ndarray]]:
    """The readings of those that the config names, or else of any. A cell that is no number counts as 0."""
    positions = [k for k in range(table.cells.shape[1]) if k not in table.key and _is_numeric(table, k)]
    named = [k for k in positions if any(matches(table.name(k), name) for name in wanted)]
    for position in (named or positions)[:_NUMBERS]:
        cells = table.cells.iloc[:, position]
        found = readings(cells).values.values() if table.is_text(position) else [cells.to_numpy(float)]
        yield [np.nan_to_num(values, posinf=0, neginf=0) for values in found]


def _is_sum_of_the_rest(values: np.ndarray, tolerance: float) -> np.ndarray:
    return np.isclose(values, values.sum() - values, tolerance, 0) & (values != 0) & (np.count_nonzero(values) > 2)


def _nested_sums(columns: list[list[np.ndarray]], among: np.ndarray) -> np.ndarray:
    """The places of two or more sums that account for all rows, each above its parts or each below them."""
    places = np.flatnonzero(among)
    for reading in (0, -1) if columns and len(places) <= _MOST_NESTED else ():
        values = np.column_stack([column[reading] for column in columns])
        for order in places, places[::-1]:
            if len(found := _sums_after_parts(values[order])) > 1:
                return np.sort(order[found])
    return places[:0]


def _sums_after_parts(values: np.ndarray) -> list[int]:
    """The rows that add up the two or more before them which no other has. None, unless that leaves no row over."""
    sums, open_rows, totals, heights = [], list[int](), [np.zeros(values.shape[1])], [0.0]
    for row, (own, height) in enumerate(zip(values, np.abs(values).sum(1).tolist(), strict=True)):
        start = bisect_left(heights, (heights[-1] - height) - _EXACT * heights[-1])
        is_near = height and start < len(open_rows) - 1 and heights[start] + height <= heights[-1] * (1 + _EXACT)
        # A row that only repeats another, beside zeros, is no sum.
        has_parts = is_near and values[open_rows[start:]].any(1).sum() > 1
        if has_parts and np.allclose(totals[-1] - totals[start], own, 1e-7, 0):
            sums.append(row)
            del open_rows[start:], totals[start + 1 :], heights[start + 1 :]
        open_rows.append(row)
        totals.append(totals[-1] + own)
        heights.append(heights[-1] + height)
    return sums if set(open_rows) <= set(sums) else []


def _sums_up(values: np.ndarray, is_named: np.ndarray) -> np.ndarray:
    """The sum of all unnamed or all other rows, or of two or more up to the next named row on either side."""
    parts, total = is_named.cumsum(), values[~is_named].sum()
    sums, sizes = (np.bincount(parts, own * ~is_named) for own in (values, np.ones_like(values)))
    result = np.isclose(values, total, _ROUNDED, 0) | _is_sum_of_the_rest(values, _ROUNDED)
    for side in parts - 1, parts:
        is_sum = np.isclose(values, sums[side], _ROUNDED, 0)
        # Among other subtotals, a group may have a single row.
        has_subtotals = (is_sum & is_named & (sizes[side] > 1) & (sizes[side] < sizes.sum())).any()
        result |= is_sum & (sizes[side] > 1 - has_subtotals)
    return result & (values != 0)
