"""Edge lists and item–element pairs, with any ids."""

import re
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from torchsubmod.cli.files import names
from torchsubmod.cli.files.numbers import is_number
from torchsubmod.cli.files.opening import Layout, read_table
from torchsubmod.cli.files.spellings import places_among, unified, why_missing
from torchsubmod.cli.files.table import Column, Key, Table, columns_of
from torchsubmod.cli.files.top_rows import Known, without_top
from torchsubmod.cli.messages import listed, notify
from torchsubmod.errors import InputError

# Seconds since 1970 lie in this range.
_TIMESTAMPS = 5e8, 4e9


@dataclass(frozen=True)
class Links:
    """Rows that each join two ids. `declared` lists the vertices of a file that states their number."""

    table: Table
    ends: tuple[Key, Key]
    #: A position from 1.
    weight: int | None
    declared: list[str] | None = None
    least_weight: float = 0

    @cached_property
    def weights(self) -> np.ndarray:
        return self.table.numbers(self.weight, self.least_weight) if self.weight else np.ones(len(self.table.cells))

    def ids(self, *sides: int) -> list[str]:
        """By first appearance, or by value if all are whole numbers."""
        ids = pd.unique(np.array([self.table.texts(self.ends[side]) for side in sides], dtype=object).T.ravel())
        ids = list(dict.fromkeys(unified(ids.tolist(), self.table.spellings, str(self.table.path), True)))
        is_numbered = all(text.isascii() and text.isdigit() for text in ids)
        return sorted(ids, key=lambda text: (len(text.lstrip("0")), text.lstrip("0"))) if is_numbered else ids

    def places(self, side: int, ids: list[str], what: str = "items") -> np.ndarray:
        texts = self.table.texts(self.ends[side])
        places = places_among(texts, ids, self.table.spellings)
        for row in np.flatnonzero(places < 0)[:1].tolist():
            cause = f"{texts[row]!r} is none of the {len(ids):,} {what}{why_missing(texts[row], ids)}"
            self.table.refuse(row, self.ends[side], cause)
        return places

    def without(self, ids: list[str], *sides: int) -> "Links":
        """Less those that have one of the ids at one of these ends."""
        ends = [places_among(self.table.texts(self.ends[side]), ids, self.table.spellings) for side in sides]
        if (is_dropped := np.max(ends, 0) >= 0).all():
            raise InputError(f"{self.table.path} has no link between the rows that where keeps. Loosen it.")
        return replace(self, table=self.table.without(is_dropped, "filtered row"))

    def merged(self, values: np.ndarray, rows: np.ndarray, columns: np.ndarray, repeats: str) -> pd.Series:
        """One of `values` for each distinct pair."""
        groups = pd.Series(values).groupby([rows, columns])
        if repeats == "same":
            for row in np.flatnonzero(groups.transform("first") != values)[:1].tolist():
                first = self.table.cells.index[np.argmax((rows == rows[row]) & (columns == columns[row]))]
                cause = f"row {first} has this pair with another weight. Set repeats to 'sum', 'min', 'max' or 'last'"
                self.table.refuse(row, self.ends[0], cause)
        return groups.agg("last" if repeats == "same" else repeats)

    def others(self) -> list[int]:
        """The positions from 1 of the columns that hold no ids."""
        ends = self.table.expand([column for end in self.ends for column in columns_of(end)])
        return [position for position in _contents(self.table) if position not in ends]

    def distances(self) -> list[int]:
        """Those of the others that are named like a distance."""
        return [position for position in self.others() if names.is_distance(self.table.name(position - 1))]

    def as_graph(self, ids: list[str] | None, repeats: str, is_directed: bool) -> "Relation":
        ids = ids or self.declared or self.ids(0, 1)
        ends = np.stack([self.places(side, ids) for side in (0, 1)])
        tails, heads = ends if is_directed else np.sort(ends, 0)
        return Relation(self, ids, ids, tails, heads, repeats, is_graph=True, is_symmetric=not is_directed)

    def as_pairs(self, ids: list[str] | None, clients: list[str] | None, repeats: str) -> "Relation":
        ids, clients = ids or self.ids(0), clients or self.ids(1)
        return Relation(self, ids, clients, self.places(0, ids), self.places(1, clients, "clients"), repeats)


@dataclass(frozen=True)
class Relation:
    """Links as the entries of a matrix. Those of a graph are between two different items."""

    links: Links
    row_ids: list[str]
    column_ids: list[str]
    rows: np.ndarray
    columns: np.ndarray
    repeats: str
    is_graph: bool = False
    is_symmetric: bool = False

    def matrix(self, column: Column | None = None) -> csr_array:
        """Of the weights, or of another column. A 0 stays stored, since it may be a distance."""
        values = self.links.weights if column is None else self.links.table.numbers(column, low=0)
        is_loop = (self.rows == self.columns) & self.is_graph
        merged = self.links.merged(values * ~is_loop, self.rows, self.columns, self.repeats)
        rows, columns = (merged.index.get_level_values(k).to_numpy() for k in (0, 1))
        is_kept = (rows != columns) | (not self.is_graph)
        values, rows, columns = merged.to_numpy()[is_kept], rows[is_kept], columns[is_kept]
        if self.is_symmetric:
            values, rows, columns = np.r_[values, values], np.r_[rows, columns], np.r_[columns, rows]
        return csr_array((values, (rows, columns)), (len(self.row_ids), len(self.column_ids)))

    def by_element(self, column: Column) -> np.ndarray:
        """For a column that repeats a number of each element in all its rows."""
        table = self.links.table
        values, result = table.numbers(column, low=0), np.zeros(len(self.column_ids))
        result[self.columns[::-1]] = values[::-1]
        for row in np.flatnonzero(result[self.columns] != values)[:1].tolist():
            element, first = self.column_ids[self.columns[row]], result[self.columns[row]]
            table.refuse(row, column, f"{element!r} weighs {values[row]:g} here, but {first:g} in an earlier row")
        return result

    def account(self) -> str:
        loops = int((self.rows == self.columns).sum()) * self.is_graph
        weight, table = self.links.weight, self.links.table
        first, second = (table.place(end).removeprefix(f"{table.path}, column ") for end in self.links.ends)
        link = f"joins {first} and {second}" if self.is_symmetric else f"leads from {first} to {second}"
        number = f", and its weight is in {table.name(weight - 1)!r}" if weight else ""
        return f"{table.account()} Each row {link}{number}." + f" Left out {loops:,} loops." * bool(loops)


def read_links(
    path: Path,
    layout: Layout,
    ends: tuple[Key, Key],
    weight: Column | bool,
    has_header: bool | None,
    known: Known | None,
) -> Links:
    """With `weight` true, the weights are in a column called "weight", or in the third of three."""
    wanted = [column for key in (*ends, weight) for column in columns_of(key) if isinstance(column, str)]
    has_header, known = bool(wanted) or has_header, known or Known()
    table, declared = read_table(path, layout, wanted, bool(has_header), has_comments=not has_header), None
    if not table.header:
        table = _from_first_filled_column(table) if ends == (1, 2) else table
        table, declared = without_top(table, has_header is None, known)
    _refuse_grid(table)
    links = Links(table, _named_ends(table, known) if ends == (1, 2) else _both_ends(table, ends), None)
    if len({tuple(table.expand(columns_of(end))) for end in links.ends}) < 2:
        raise InputError(f"{table.place(links.ends[0])} is named for both ends of a link. Name both columns.")
    position = _usual_weight(links) if weight is True else table.find(weight) + 1 if weight else None
    return Links(table, links.ends, position, declared)


def _from_first_filled_column(table: Table) -> Table:
    return replace(table, cells=table.cells.loc[:, (table.cells != "").any().cummax()])


def _contents(table: Table) -> list[int]:
    """The positions from 1 of all columns but a leading one of row numbers."""
    width = table.cells.shape[1]
    return list(range(1 + (width > 2 and 1 in names.positions_of(names.ROW_NUMBERS, table.header)), width + 1))


def _refuse_grid(table: Table) -> None:
    cells = table.cells
    if len(table.header) > 3 and sorted(table.header[1:]) == sorted(map(str, cells.iloc[:, 0].head(len(table.header)))):
        remedy = 'Give it as data.items with id = 1, and its numbers as matrix = ["*"]'
        raise InputError(f"{table.path} is a grid with a column for each row, not a list of links. {remedy}.")


def _both_ends(table: Table, ends: tuple[Key, Key]) -> tuple[Key, Key]:
    """If one is named and has the other's usual place, the two change places."""
    first, second = (table.expand(columns_of(end)) for end in ends)
    return ends if first != second else (ends[0], 1) if ends[1] == 2 else (2, ends[1]) if ends[0] == 1 else ends


def _named_ends(table: Table, known: Known) -> tuple[int, int]:
    """The columns that the header's words point to, and else the first that hold no weights."""
    header, free = table.header, _contents(table)

    def called(kind: re.Pattern[str] | str) -> int | None:
        kind = re.compile(re.escape(names.plain(kind)) or "(?!)") if isinstance(kind, str) else kind
        return next((k for k in names.positions_of(kind, header) if k in free), None)

    # In "site,city" both may be ids of the table of cities, and then that name says nothing.
    item = None if set(table.shown(free[0] - 1)) <= set(known.ids) else called(known.item)
    guesses = [(called(names.SOURCE), called(names.TARGET)), (item, called(known.element))]
    guesses += [(called(names.ITEM), called(names.ELEMENT))] * bool(called(names.ELEMENT))
    # Beside a source and a target, a column "id" numbers the links.
    first, second = next(filter(all, guesses), None) or next(filter(any, guesses[::-1]), (None, None))
    numbers = [k for k, name in enumerate(header, 1) if names.is_amount(name)]
    rest = sorted((k for k in free if k not in (first, second)), key=numbers.__contains__) + [2] * 2
    ends = first or rest.pop(0), second if second and second != first else rest[0]
    has_id_first = called(names.NUMBERING) == 1 and len(free) - len(numbers) > 2 and not (first and second)
    if ends != (1, 2) or has_id_first or 2 in (called(names.ITEM), called(known.item)):
        taken = " to ".join(repr(table.name(k - 1)) for k in ends)
        notify(
            f"{table.path}: a link leads from {taken}. If not, set source and target, or for pairs item and element."
        )
    return ends


def _usual_weight(links: Links) -> int | None:
    table, others = links.table, links.others()
    if named := [k for k in names.positions_of(names.WEIGHT, table.header) if k in others]:
        return named[0]
    if len(others) == 1 and others[0] == table.cells.shape[1] and len(_contents(table)) == 3:
        values = table.numbers(others[0])
        if _TIMESTAMPS[0] < values.min() <= values.max() < _TIMESTAMPS[1]:
            notify(f"{table.place(others[0])}: taken as weights. If they are times, set weight = false.")
        return others[0]
    unused = [table.name(k - 1) for k in others if is_number(str(table.cells.iat[0, k - 1]))]
    if unused and not any(names.is_distance(name) or names.may_be_distance(name) for name in unused):
        notify(f"{table.path}: every link weighs 1. Set weight to one of {listed(unused)}, or to false.")
    return None
