"""The items of a config, and what its files say about them."""

import math
import re
from collections import Counter
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, cast

import numpy as np
from scipy import sparse

from torchsubmod.cli.data import Column, Marks, Source
from torchsubmod.cli.files.matrices import Array
from torchsubmod.cli.files.names import ID, positions_of
from torchsubmod.cli.files.spellings import Spellings, places_among, unified, why_missing
from torchsubmod.cli.messages import notify, suggestion
from torchsubmod.errors import InputError

if TYPE_CHECKING:
    from torchsubmod.cli.files.links import Relation
    from torchsubmod.cli.files.table import Table


@dataclass(frozen=True)
class Roster:
    """A table, and an id for each of its rows."""

    table: "Table"
    ids: list[str]

    @staticmethod
    def by_number(table: "Table") -> "Roster":
        return Roster(table, [str(k) for k in range(len(table.cells))])


@dataclass(frozen=True)
class Items:
    """The ground set. Each matrix has a row for each id."""

    ids: list[str]
    attributes: "Table | None"
    clients: Roster | None
    matrices: dict[str, Array]
    #: The links behind "graph" and "pairs".
    relations: dict[str, "Relation"]
    #: For each file, what says what has been read from it.
    accounts: list[Callable[[], str]]
    spellings: Spellings

    @property
    def table(self) -> "Table":
        if self.attributes is None:
            raise InputError("Columns are those of data.items, and the config has none. Add that table.")
        return self.attributes

    def source(self, source: Source | None) -> Source:
        if source is None and len(self.matrices) != 1:
            raise InputError("say where its numbers are: a list of columns, or 'graph', 'pairs' or 'matrix'.")
        if isinstance(source, str) and source not in self.matrices:
            raise InputError(f"it reads data.{source}, which the config doesn't have.")
        return source or cast(Source, min(self.matrices))

    def relation(self, source: Source | None) -> "Relation | None":
        return self.relations.get(source) if isinstance(source := self.source(source), str) else None

    def matrix(self, source: Source | None, low: float = -math.inf) -> Array:
        source, relation = self.source(source), self.relation(source)
        if relation and relation.links.weight and relation.links.least_weight < low:
            relation.links.table.numbers(relation.links.weight, low)
        return self.matrices[source] if isinstance(source, str) else self.table.matrix(source, low)

    def names(self, source: Source | None) -> list[str]:
        """Of the columns of `matrix`."""
        if not isinstance(source := self.source(source), str):
            return self.table.names(source)
        relation = self.relation(source)
        return relation.column_ids if relation else [str(k) for k in range(self.matrices[source].shape[1])]

    def tags(
        self, column: Column, separator: str | None, known: Collection[str] = ()
    ) -> tuple[list[str], sparse.csr_array]:
        """The tags in a column, and for each a row of zeros and ones."""
        cells, where = self.table.texts(column, may_be_empty=True), self.table.place(column)
        if all(re.fullmatch(r"""(\[(['"].*['"])?\])?""", cell) for cell in cells):
            # So pandas writes a column of lists.
            lists = [["".join(tag) for tag in re.findall(r"""'([^']*)'|"([^"]*)\"""", cell)] for cell in cells]
        else:
            if separator is None:
                _check_separator(where, cells)
            lists = [cell.split(separator or "|") for cell in cells]
        spelled = list(dict.fromkeys(tag.strip() for own in lists for tag in own))
        for tag in [tag for tag in spelled if tag and tag.casefold() in ("na", "nan", "n/a", "null")][:1]:
            notify(f"{where}: {tag!r} counts as a tag. If it means that there is none, empty those cells.")
        usual = dict(zip(spelled, unified(spelled, self.spellings, where, False, known), strict=True))
        return memberships(([usual[tag.strip()] for tag in own] for own in lists), len(cells))

    def places(self, ids: list[str] | Marks) -> np.ndarray:
        if isinstance(ids, dict):
            return np.flatnonzero(self.table.marked(ids))
        places = places_among(ids, self.ids, self.spellings)
        for k in np.flatnonzero(places < 0)[:1]:
            remedy = why_missing(ids[k], self.ids) or f". {suggestion(ids[k], self.ids[:10_000])}"
            raise InputError(f"there is no item {ids[k]!r}{remedy.removesuffix('.')}{'.' * (remedy[-1] != '?')}")
        if ids and (table := self.attributes) and not table.key and positions_of(ID, table.header):
            notify(
                f"{table.path}: the config's ids count as row numbers, from 0. If a column is meant, set data.items.id."
            )
        return places

    def subset(self, places: np.ndarray) -> "Items":
        matrices = {name: matrix[places] for name, matrix in self.matrices.items()}
        table = self.attributes and self.attributes.rows(places)
        return replace(self, ids=[self.ids[k] for k in places], attributes=table, matrices=matrices)


def _check_separator(where: str, cells: list[str]) -> None:
    """A comma may part two tags or belong to one. If the parts recur, it parts them."""
    for mark in ",;":
        if example := next((cell for cell in cells if mark in cell), None):
            counts = Counter(part.strip() for cell in set(cells) for part in cell.split(mark))
            remedy = f"Set separator to {mark!r}, or to '|' if that is right"
            if not any("|" in cell for cell in cells) and any(counts[part.strip()] > 1 for part in example.split(mark)):
                raise InputError(f"{where}: {example!r} would count as one tag. {remedy}.")
            notify(f"{where}: in {example!r}, {mark!r} does not part the tags. {remedy}.")


def memberships(labels: Iterable[Iterable[str]], n: int) -> tuple[list[str], sparse.csr_array]:
    """The labels that the items have, and a row of zeros and ones for each."""
    pairs = [(label, item) for item, own in enumerate(labels) for label in dict.fromkeys(own) if label]
    row_of = {label: row for row, label in enumerate(sorted({label for label, _ in pairs}))}
    rows, columns = np.array([(row_of[label], item) for label, item in pairs], dtype=int).reshape(-1, 2).T
    return list(row_of), sparse.csr_array((np.ones(len(pairs)), (rows, columns)), shape=(len(row_of), n))
