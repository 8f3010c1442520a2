"""A table of cells, whose errors name the file, the row and the column."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from torchsubmod.cli.files.names import ROW_NUMBERS, is_summary, matches, plain
from torchsubmod.cli.files.numbers import Readings, readings
from torchsubmod.cli.files.quantities import Quantities, as_typed
from torchsubmod.cli.files.spellings import Spellings, unified
from torchsubmod.cli.files.typed import as_text
from torchsubmod.cli.messages import counted, listed, notify, suggestion
from torchsubmod.errors import InputError

#: A name in the header, or a position from 1. In a list of columns, a name may hold * as a wildcard.
Column = str | int
#: An id may be made of several columns.
Key = Column | Sequence[Column]
#: For some columns, a value or a list of values. True stands for any tick, and False for all else.
Marks = Mapping[str, Any]
#: In place of a delimiter, for a file that knows which cells are numbers.
TYPED = ""
_TICKS = {"1", "1.0", "x", "✓", "✔", "true", "yes", "y"}


@dataclass(frozen=True, eq=False)
class Table:
    path: Path
    #: Text, but for the numbers and vectors of a Parquet file. The index has the rows' numbers in the file.
    cells: pd.DataFrame
    #: Empty if the file has no header.
    header: list[str]
    delimiter: str = ","
    decimal: str | None = None
    #: What an empty cell counts as, where a number is needed.
    blank: float | None = None
    spellings: Spellings = None
    #: What was left out, in words.
    skipped: tuple[str, ...] = ()
    #: Of a workbook: the cells that it holds as numbers, and NaN for the others.
    typed_numbers: pd.DataFrame | None = None
    #: The positions from 0 of the ids, which a wildcard leaves out.
    key: tuple[int, ...] = ()
    #: The positions from 0 of the columns that have been asked for.
    used: set[int] = field(default_factory=set)
    #: Whether its rows are the file's columns.
    is_transposed: bool = False
    #: Whether it may be several tables.
    has_gaps: bool = False

    def rows(self, positions: np.ndarray) -> "Table":
        return replace(self, cells=self.cells.iloc[positions])

    def keyed(self, key: Key) -> "Table":
        return replace(self, key=tuple(map(self.find, columns_of(key))))

    def without(self, is_dropped: np.ndarray, what: str) -> "Table":
        count = int(is_dropped.sum())
        return replace(
            self, cells=self.cells[~is_dropped], skipped=(*self.skipped, *[counted(count, what)] * bool(count))
        )

    def account(self) -> str:
        """What was read."""
        names = [self.name(position) for position in range(self.cells.shape[1])]
        used, unused = ([name for k, name in enumerate(names) if (k in self.used) == own] for own in (True, False))
        parts = {"used": listed(used), "not used": listed(unused), "skipped": ", ".join(self.skipped)}
        details = "".join(f"; {what} {part}" for what, part in parts.items() if part)
        return f"{self.path}: {counted(len(self.cells), 'row')}{details}."

    def name(self, position: int) -> str:
        return self.header[position] if position < len(self.header) and self.header[position] else str(position + 1)

    def place(self, key: Key) -> str:
        """For messages."""
        names = " + ".join(repr(self.name(self.find(column))) for column in columns_of(key))
        return f"{self.path}, {'row' if self.is_transposed else 'column'} {names}"

    def refuse(self, row: int, key: Key, cause: str) -> NoReturn:
        """`row` counts the items from 0."""
        column = self.place(key).removeprefix(f"{self.path}, ")
        line = f"{'column' if self.is_transposed else 'row'} {self.cells.index[row]}"
        raise InputError(f"{self.path}, {line}, {column}: {cause}.{self._hint()}")

    def _hint(self) -> str:
        return ' If the file holds more than this table, set range, such as "A5:F15".' * self.has_gaps

    def has(self, name: str) -> bool:
        return any(plain(own) == plain(name) for own in self.header)

    def find(self, column: Column) -> int:
        if isinstance(column, int):
            if column > self.cells.shape[1]:
                raise InputError(f"{self.path} has {self.cells.shape[1]} columns, so there is no column {column}.")
            return column - 1
        exact = [position for position, name in enumerate(self.header) if name == column]
        found = exact or [position for position, name in enumerate(self.header) if plain(name) == plain(column)]
        if not found:
            raise InputError(f"{self.path} has no column {column!r}. {suggestion(column, filter(None, self.header))}")
        if len(found) > 1:
            both = f"columns {found[0] + 1} and {found[1] + 1} are both {column!r}"
            raise InputError(f"{self.path}: {both}. Rename one.{self._hint()}")
        return found[0]

    def expand(self, columns: Sequence[Column]) -> list[int]:
        """Positions from 1."""
        found = []
        for column in columns:
            is_pattern = isinstance(column, str) and "*" in column and column not in self.header
            fitting = [k for k, name in enumerate(self.header) if is_pattern and matches(name, str(column))]
            fitting = [k for k in fitting if k not in self.key and not ROW_NUMBERS.fullmatch(plain(self.header[k]))]
            for k in (k for k in fitting if is_summary(self.header[k])):
                notify(f"{self.place(k + 1)}: {column!r} takes it in. If it is a total, delete it or list the others.")
            found += fitting or [self.find(column)]
        return [position + 1 for position in found]

    def _column(self, column: Column) -> pd.Series:
        self.used.add(position := self.find(column))
        return self.cells.iloc[:, position]

    def is_text(self, position: int) -> bool:
        return isinstance(self.cells.iat[0, position], str)

    def holds_vectors(self, position: int) -> bool:
        first = self.cells.iat[0, position]
        return isinstance(first, np.ndarray) or (isinstance(first, str) and first[:1] + first[-1:] == "[]")

    def shown(self, position: int, rows: list[int] | None = None) -> list[str]:
        """Some cells as text. That doesn't count as a use."""
        cells = self.cells.iloc[slice(None) if rows is None else rows, position]
        return cells.tolist() if self.is_text(position) else list(map(as_text, cells.to_numpy()))

    def texts(self, key: Key, may_be_empty: bool = False) -> list[str]:
        """Those of several columns are joined by commas."""
        if not isinstance(key, Column):
            return [", ".join(parts) for parts in zip(*(self.texts(own, may_be_empty) for own in key), strict=True)]
        self.used.add(position := self.find(key))
        texts = self.shown(position)
        if not may_be_empty and "" in texts:
            self.refuse(texts.index(""), key, "the cell is empty. Fill it in, or delete the row")
        return texts

    def marked(self, marks: Marks) -> np.ndarray:
        """Which rows have one of the wanted values in each of some columns. Letter case doesn't count."""
        result = np.ones(len(self.cells), dtype=bool)
        for column, wanted in marks.items():
            texts = pd.Series(self.texts(column, may_be_empty=True), dtype=object)
            plain_texts, has_one = texts.str.casefold().str.removesuffix(".0"), np.zeros_like(result)
            for value in wanted if isinstance(wanted, list) else [wanted]:
                if isinstance(value, bool):
                    has_it = plain_texts.isin(_TICKS).to_numpy() == value
                else:
                    has_it = (plain_texts == as_text(value).casefold().removesuffix(".0")).to_numpy()
                if not has_it.any():
                    notify(
                        f"{self.place(column)}: no row has {value!r}. {suggestion(str(value), texts.unique()[:999])}"
                    )
                has_one |= has_it
            result &= has_one
        return result

    def labels(self, column: Column, known: Collection[str] = ()) -> list[str]:
        """The names of groups."""
        return unified(self.texts(column), self.spellings, self.place(column), False, known)

    def ends(self, keys: Sequence[Key]) -> list[tuple[str, ...]]:
        """For each row, its vertices, which all these columns share."""
        texts = [text for row in zip(*map(self.texts, keys), strict=True) for text in row]
        return list(zip(*[iter(unified(texts, self.spellings, str(self.path), True))] * len(keys), strict=True))

    def distinct_texts(self, key: Key) -> list[str]:
        texts = unified(self.texts(key), self.spellings, self.place(key), True)
        first: dict[str, int] = {}
        for row, text in enumerate(texts):
            if first.setdefault(text, row) != row:
                remedy = "If further columns tell the two apart, list them all in id"
                self.refuse(row, key, f"the id {text!r} is already in row {self.cells.index[first[text]]}. {remedy}")
        return texts

    def numbers(self, column: Column, low: float = -math.inf) -> np.ndarray:
        cells = self._column(column)
        values = as_typed(cells.to_numpy()) if cells.dtype.kind in "fiu" else np.full(len(cells), math.nan)
        if self.typed_numbers is not None:
            values = self.typed_numbers.loc[cells.index, cells.name].to_numpy(float, copy=True)
        if len(rows := np.flatnonzero(~np.isfinite(values))):
            written = Quantities(
                self.shown(self.find(column), rows.tolist()),
                self.place(column),
                lambda k, cause: self.refuse(rows[k], column, cause),
                "," if self.delimiter == ";" else ".",
                lambda: set() if self.delimiter == TYPED else self._marks_shown,
            )
            values[rows] = written.read(self.decimal, self.blank)
        for row in np.flatnonzero(values < low)[:1].tolist():
            self.refuse(row, column, f"{values[row]:.15g} is below {low:g}")
        return values

    def matrix(self, columns: Sequence[Column], low: float = -math.inf) -> np.ndarray:
        """A column of vectors gives a column for each of their entries."""
        positions = self.expand(columns)
        if (ticks := self._ticks(positions)) is not None:
            return ticks
        parts = [(self._vectors if self.holds_vectors(k - 1) else self.numbers)(k, low) for k in positions]
        return parts[0].reshape(len(self.cells), -1) if len(parts) == 1 else np.column_stack(parts)

    def names(self, columns: Sequence[Column]) -> list[str]:
        """Of the columns of `matrix`."""
        names = []
        for k in self.expand(columns):
            width = len(_entries(self.cells.iat[0, k - 1])) if self.holds_vectors(k - 1) else 0
            names += [f"{self.name(k - 1)}[{entry}]" for entry in range(width)] or [self.name(k - 1)]
        return names

    def _ticks(self, positions: list[int]) -> np.ndarray | None:
        """Zeros and ones, for a grid in which every cell is ticked or empty."""
        columns = []
        for position in positions if self.blank is None else ():
            if not _is_tick_or_empty(self.cells.iat[0, position - 1]):
                return None
            texts = self.texts(position, may_be_empty=True)
            if not all(map(_is_tick_or_empty, set(texts))):
                return None
            columns.append(np.array(texts, dtype=object) != "")
        if not np.any(columns):
            return None
        if not np.all(columns):
            notify(
                f"{self.path}: in the grid of ticks or ones, an empty cell counts as 0. For another value, set blank."
            )
        return np.column_stack(columns).astype(float)

    def _vectors(self, column: Column, low: float) -> np.ndarray:
        rows = list(map(_entries, self._column(column)))
        for row in (row for row, entries in enumerate(rows) if len(entries) != len(rows[0]) or not len(entries)):
            self.refuse(row, column, f"it has {len(rows[row]):,} numbers, but all vectors need one length above 0")
        values = np.stack(rows)
        for row in np.flatnonzero(~(np.isfinite(values) & (values >= low)).all(1))[:1].tolist():
            self.refuse(row, column, "the vector must hold only finite numbers" + f" from {low:g}" * (low > -math.inf))
        return values

    @cached_property
    def _marks_shown(self) -> set[str]:
        shown: set[str] = set()
        for _, cells in self.cells.items():
            if _are_numbers(readings(cells.head())) and _are_numbers(read := readings(cells)):
                shown |= read.marks_shown()
            if len(shown) > 1:
                break
        return shown


def _is_tick_or_empty(cell: object) -> bool:
    return not isinstance(cell, np.ndarray) and as_text(cell).casefold() in {"", *_TICKS}


def _are_numbers(read: Readings) -> bool:
    return bool(np.isfinite(np.fmax(*read.values.values())).all())


def _entries(cell: object) -> np.ndarray:
    """Of a vector, which a text file has in square brackets."""
    if isinstance(cell, str):
        try:
            return np.array(cell.strip("[]").replace(",", " ").split(), dtype=float)
        except ValueError:
            return np.full(cell.count(",") + 1, np.nan)
    return cell if isinstance(cell, np.ndarray) else np.empty(0)


def columns_of(key: Key) -> Sequence[Column]:
    return [key] if isinstance(key, Column) else key
