"""A table of text cells, whose errors name the file, the row and the column."""

import fnmatch
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import NoReturn

import numpy as np
import pandas as pd

from torchsubmod.errors import InputError
from torchsubmod.experiments.files.cells import TOP_ROWS, find_delimiter, read_cells
from torchsubmod.experiments.files.numbers import marks_shown, readings
from torchsubmod.experiments.messages import log, suggestion

#: A name in the header, or a position from 1. In a list of columns, a name may hold * as a wildcard.
Column = str | int


@dataclass(frozen=True, eq=False)
class Table:
    path: Path
    cells: pd.DataFrame
    #: Empty if the file has no header.
    header: list[str]
    delimiter: str = ","
    decimal: str | None = None

    def rows(self, positions: np.ndarray) -> "Table":
        return replace(self, cells=self.cells.iloc[positions])

    def name(self, position: int) -> str:
        return self.header[position] if position < len(self.header) and self.header[position] else str(position + 1)

    def refuse(self, row: int, column: Column, cause: str) -> NoReturn:
        """`row` counts the items from 0."""
        raise InputError(f"{self.path}, row {self.cells.index[row]}, column {self.name(self.find(column))!r}: {cause}.")

    def find(self, column: Column) -> int:
        if isinstance(column, int):
            if column > self.cells.shape[1]:
                raise InputError(f"{self.path} has {self.cells.shape[1]} columns, so there is no column {column}.")
            return column - 1
        exact = [position for position, name in enumerate(self.header) if name == column]
        found = exact or [position for position, name in enumerate(self.header) if _plain(name) == _plain(column)]
        if not found:
            raise InputError(f"{self.path} has no column {column!r}. {suggestion(column, filter(None, self.header))}")
        if len(found) > 1:
            raise InputError(f"{self.path}: columns {found[0] + 1} and {found[1] + 1} are both {column!r}. Rename one.")
        return found[0]

    def expand(self, columns: Sequence[Column]) -> list[int]:
        """Positions from 1."""
        found = []
        for column in columns:
            is_pattern = isinstance(column, str) and "*" in column and column not in self.header
            matches = [k for k, name in enumerate(self.header) if is_pattern and name and _matches(name, str(column))]
            found += matches or [self.find(column)]
        return [position + 1 for position in found]

    def texts(self, column: Column, may_be_empty: bool = False) -> list[str]:
        cells = self.cells.iloc[:, self.find(column)]
        if not may_be_empty and (cells == "").any():
            self.refuse(int((cells == "").argmax()), column, "the cell is empty. Fill it in, or delete the row")
        return cells.tolist()

    def distinct_texts(self, column: Column) -> list[str]:
        texts = self.texts(column)
        first: dict[str, int] = {}
        for row, text in enumerate(texts):
            if first.setdefault(text, row) != row:
                self.refuse(row, column, f"the id {text!r} is already in row {self.cells.index[first[text]]}")
        if re.fullmatch(r"(grand )?(totals?|sum):?", texts[-1].casefold()):
            log.warning(
                f"{self.path}, row {self.cells.index[-1]}: {texts[-1]!r} counts as an item. Delete it if it is none."
            )
        return texts

    def numbers(self, column: Column, low: float = -math.inf) -> np.ndarray:
        texts = self.texts(column)
        values = readings(self.cells.iloc[:, self.find(column)])
        decimal = self.decimal or self._decimal_mark(column, texts, values)
        for row in np.flatnonzero(~(values[decimal] >= low))[:1].tolist():
            if not np.isnan(values[decimal][row]):
                self.refuse(row, column, f"{texts[row]} is below {low:g}")
            mark = f" with the decimal mark {decimal!r}" * (not all(np.isnan(other[row]) for other in values.values()))
            self.refuse(row, column, f"{texts[row]!r} is not a number{mark}")
        return values[decimal]

    def matrix(self, columns: Sequence[Column], low: float = -math.inf) -> np.ndarray:
        return np.column_stack([self.numbers(position, low) for position in self.expand(columns)])

    def _decimal_mark(self, column: Column, texts: list[str], values: dict[str, np.ndarray]) -> str:
        """A cell such as 1,234 has two readings. Other cells decide between them, or else the delimiter."""
        if len(shown := marks_shown(values)) > 1:
            return min(shown, key=lambda decimal: (np.isnan(values[decimal]).sum(), decimal != "."))
        unclear = np.flatnonzero(np.abs(values["."] - values[","]) > 0)
        if shown or not len(unclear):
            return shown.pop() if shown else "."
        if len(self._marks_shown) == 1:
            return next(iter(self._marks_shown))
        usual = "," if self.delimiter == ";" else "."
        for row in unclear.tolist():
            if usual not in texts[row]:
                both = f"{values['.'][row]:g} or {values[','][row]:g}"
                self.refuse(row, column, f"{texts[row]!r} could be {both}. Set decimal to '.' or ','")
        return usual

    @cached_property
    def _marks_shown(self) -> set[str]:
        columns = (readings(cells) for _, cells in self.cells.items())
        return set().union(*(marks_shown(values) for values in columns if np.isfinite(np.fmax(*values.values())).all()))


def _plain(name: str, separator: str = "") -> str:
    return re.sub(r"[\s_-]+", separator, name.strip().lstrip("#").strip().casefold())


def _matches(name: str, wanted: str) -> bool:
    if "*" not in wanted:
        return _plain(name) == _plain(wanted)
    return fnmatch.fnmatchcase(_plain(name, " "), _plain(wanted, " ").replace("[", "[[]").replace("?", "[?]"))


def parse_table(
    path: Path, text: str, wanted: Sequence[str], has_header: bool, delimiter: str | None, decimal: str | None
) -> Table:
    """The header is the first row that has the most of the `wanted` names, and any rows above it are a title."""

    def score(row: list[str]) -> int:
        return sum(any(_matches(cell, name) for cell in row if cell) for name in wanted) if has_header else 0

    delimiter = delimiter or find_delimiter(text, score)
    cells, header = read_cells(path, text, delimiter), []
    if has_header and len(cells):
        top = cells.head(TOP_ROWS).to_numpy().tolist()
        widths = [sum(map(bool, row)) for row in top]
        usual = sorted(widths)[len(widths) // 2]
        start = max(range(len(top)), key=lambda k: (score(top[k]), widths[k] >= min(usual, 2)))
        header, cells = top[start], cells.iloc[start + 1 :]
        width = max(position for position, name in enumerate(header) if name) + 1
        # Files that were joined repeat their header.
        cells = cells[(cells != header).any(axis=1)]
        if (is_long := (cells.iloc[:, width:] != "").any(axis=1)).any():
            cause = f"it has more cells than the header's {width}. Put cells that hold {delimiter!r} in quotes"
            raise InputError(f"{path}, row {is_long.idxmax()}: {cause}.")
    if not len(cells):
        raise InputError(f"{path} has no rows{' below its header' * bool(header)}.")
    return Table(path, cells, header, delimiter, decimal)
