"""From a file of any kind to a table, with its header found."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from torchsubmod.cli.files.cells import BLANKS, TOP_ROWS, find_delimiter, read_cells, trimmed
from torchsubmod.cli.files.extent import has_gaps, in_range, turned, without_markdown, without_notes
from torchsubmod.cli.files.formats import PARQUET, WORKBOOK, binary_format, refuse_other_formats
from torchsubmod.cli.files.names import matches
from torchsubmod.cli.files.numbers import is_number
from torchsubmod.cli.files.spellings import Spellings
from torchsubmod.cli.files.table import TYPED, Table
from torchsubmod.cli.files.text import read_text
from torchsubmod.cli.files.typed import read_parquet, read_workbook
from torchsubmod.cli.messages import counted, notify
from torchsubmod.errors import InputError


@dataclass(frozen=True)
class Layout:
    """What a config says about how a file is written."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    sheet: str | int | None = None
    blank: float | None = None
    spellings: Spellings = None
    range: str | None = None
    is_transposed: bool = False


def read_table(
    path: Path, layout: Layout, wanted: Sequence[str], has_header: bool, has_comments: bool = False
) -> Table:
    """The header is the first row that has the most of the `wanted` names. A Parquet file always has one."""
    kind, delimiter, numbers = binary_format(path), TYPED, None
    header: list[str] = []
    if layout.sheet is not None and kind != WORKBOOK:
        raise InputError(f"{path} is no workbook, so it has no sheet {layout.sheet!r}. Leave that key out.")
    if kind == PARQUET and (layout.range or layout.is_transposed):
        raise InputError(f"{path} is {PARQUET}, which takes neither range nor transposed. Leave those keys out.")
    if kind == PARQUET:
        cells, header = read_parquet(path)
    elif kind == WORKBOOK:
        cells, numbers = read_workbook(path, layout.sheet)
        cells = trimmed(cells)
    else:
        refuse_other_formats(path, text := read_text(path, layout.encoding))
        text, bar = without_markdown(path, text)
        text = _with_plain_weights(_without_comments(text)) if has_comments else text
        delimiter = bar or layout.delimiter or find_delimiter(text, lambda row: _score(row, wanted) * has_header)
        cells = read_cells(path, text, delimiter)
    empty = int(cells.index[-1]) - len(cells) if len(cells) else 0
    if layout.range and len(cells):
        cells, empty = in_range(path, cells, layout.range), 0
    if layout.is_transposed and len(cells):
        cells, numbers = (
            turned(cells.set_axis(cells.columns + (kind != WORKBOOK), axis=1)),
            None if numbers is None else numbers.T,
        )
    skipped = [counted(empty, "blank or comment row" if has_comments else "blank row")] * bool(empty)
    table = Table(
        path, cells, header, delimiter, layout.decimal, layout.blank, layout.spellings, tuple(skipped), numbers
    )
    table = replace(table, is_transposed=layout.is_transposed)
    if len(cells) and kind != PARQUET:
        table = _below_header(table, wanted) if has_header else table
        if not (layout.range or layout.is_transposed):
            table = without_notes(table)
            table = replace(table, has_gaps=has_gaps(table.cells))
    if not len(table.cells):
        raise InputError(f"{path} has no rows{' below its header' * bool(table.header)}.")
    return table


def _without_comments(text: str) -> str:
    """A blank must follow the sign, unless it leads the file: an id may be a hashtag."""
    top = re.match(r"(?:[ \t]*(?:[#%].*)?\n)*", text)[0]  # type: ignore[index]
    kept = top if len(top) == len(text) else "\n" * top.count("\n")
    return re.sub(r"(?m)^[ \t]*[#%](?:[ \t#%].*)?$", "", kept + text[len(top) :])


def _with_plain_weights(text: str) -> str:
    """NetworkX ends each edge with a dictionary."""
    if not re.match(r"\s*\S+ \S+ \{.*\}$", text, re.MULTILINE):
        return text
    text = re.sub(r"(?m) \{.*'weight': (?:np\.\w+\()?([^,})]+).*\}$", r" \1", text)
    return re.sub(r"(?m) \{.*\}$", " 1", text)


def with_row_names(table: Table, header: list[str]) -> list[str]:
    """R writes no name above its row names, so that header is one cell short."""
    cells = table.cells
    is_short = table.delimiter in (BLANKS, "\t") and len(cells) and sum(map(bool, header)) == cells.shape[1] - 1
    if not (is_short and all(header[:-1]) and (cells.iloc[:, -1] != "").all() and cells.iloc[:, 0].is_unique):
        return header
    notify(f"{table.path}: the header is one cell short, so the first column is taken as R's row names.")
    return ["", *header[: cells.shape[1] - 1]]


def _score(row: list[str], wanted: Sequence[str]) -> int:
    return sum(any(matches(cell, name) for cell in row if cell) for name in wanted)


def _below_header(table: Table, wanted: Sequence[str]) -> Table:
    top = table.cells.head(TOP_ROWS).to_numpy().tolist()
    widths = [sum(map(bool, row)) for row in top]
    usual = sorted(widths)[len(widths) // 2]
    start = max(range(len(top)), key=lambda k: (_score(top[k], wanted), widths[k] >= min(usual, 2)))
    header, number = top[start], table.cells.index[start]
    if not _score(header, [name for name in wanted if name != "*"]) and any(map(is_number, header)):
        notify(f"{table.path}, row {number}: taken as a header. If it is data, set header = false.")
    table = table.without(np.arange(len(table.cells)) < start, "title row")
    table = replace(table, cells=table.cells.iloc[1:], header=header)
    # Files that were joined repeat their header.
    table = table.without((table.cells == header).all(axis=1).to_numpy(), "repeated header")
    table = replace(table, header=with_row_names(table, header))
    width = max(position for position, name in enumerate(table.header) if name) + 1
    if table.delimiter != TYPED and (is_long := (table.cells.iloc[:, width:] != "").any(axis=1)).any():
        cause = f"it has more cells than the header's {width}. Put cells that hold {table.delimiter!r} in quotes"
        cause += ", or set range to the table alone" * has_gaps(table.cells)
        raise InputError(f"{table.path}, row {is_long.idxmax()}: {cause}.")
    return table
