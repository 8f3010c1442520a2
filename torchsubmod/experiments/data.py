"""The `[data]` of a config: the items, and what is known about them."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any, Literal, cast

import numpy as np
import pandas as pd
from pydantic import AfterValidator, BaseModel, BeforeValidator, Field, model_validator
from scipy import sparse

from torchsubmod.errors import InputError
from torchsubmod.experiments.files.links import Links, parse_links
from torchsubmod.experiments.files.matrices import Array, read_matrix
from torchsubmod.experiments.files.table import Table, parse_table
from torchsubmod.experiments.files.text import read_text
from torchsubmod.experiments.loading import File, Positive, Section
from torchsubmod.experiments.messages import log, suggestion


class ColumnName(str):
    """Marks the names by which the header of the items is found."""


Column = Annotated[str, AfterValidator(ColumnName)] | Positive
Columns = Annotated[list[Column], Field(min_length=1)]
#: One of the files, or some columns of the items.
Source = Literal["graph", "pairs", "matrix"] | Columns
Ids = list[Annotated[str, BeforeValidator(lambda id_: str(id_) if type(id_) is int else id_)]]


def parts_of_type(value: Any, kind: type) -> Iterator[Any]:
    """Everything of one type inside a config."""
    if isinstance(value, kind):
        yield value
    parts = [part for _, part in value] if isinstance(value, BaseModel) else value if isinstance(value, list) else []
    for part in parts:
        yield from parts_of_type(part, kind)


class TextFile(Section):
    file: File
    encoding: str | None = None
    delimiter: Literal[",", ";", "\t", "|", " "] | None = None
    decimal: Literal[".", ","] | None = None


class ItemsFile(TextFile):
    id: Column | None = None
    header: bool = True

    def read(self, wanted: Sequence[str]) -> Table:
        text = read_text(self.file, self.encoding)
        return parse_table(self.file, text, wanted, self.header, self.delimiter, self.decimal)


class LinksFile(TextFile):
    header: bool | None = None
    weight: bool | str | Positive = True
    repeats: Literal["same", "sum", "max", "last"] = "same"

    def _read(self, *ends: str | int) -> Links:
        text = read_text(self.file, self.encoding)
        return parse_links(self.file, text, (ends[0], ends[1]), self.weight, self.header, self.delimiter, self.decimal)


class EdgesFile(LinksFile):
    source: str | Positive = 1
    target: str | Positive = 2

    def read(self) -> Links:
        return self._read(self.source, self.target)


class GraphFile(EdgesFile):
    directed: bool = False

    def build(self, ids: list[str] | None) -> tuple[list[str], sparse.csr_array]:
        links = self.read()
        ids = ids or links.declared or links.ids(0, 1)
        ends = np.stack([links.places(side, ids) for side in (0, 1)])
        tails, heads = ends if self.directed else np.sort(ends, 0)
        if loops := int((tails == heads).sum()):
            log.info(f"{self.file}: left out {loops:,} loops.")
        links = replace(links, weights=links.weights * (tails != heads))
        matrix = links.matrix(tails, heads, (len(ids), len(ids)), self.repeats)
        matrix.eliminate_zeros()
        return ids, matrix if self.directed else matrix + matrix.T


class PairsFile(LinksFile):
    item: str | Positive = 1
    element: str | Positive = 2

    def build(self, ids: list[str] | None) -> tuple[list[str], list[str], sparse.csr_array]:
        links = self._read(self.item, self.element)
        ids, elements = ids or links.ids(0), links.ids(1)
        shape = len(ids), len(elements)
        return ids, elements, links.matrix(links.places(0, ids), links.places(1, elements), shape, self.repeats)


class MatrixFile(Section):
    file: File
    key: str | None = None


@dataclass(frozen=True)
class Items:
    """The ground set. Each matrix has a row for each id, and perhaps names for its columns."""

    ids: list[str]
    attributes: Table | None
    matrices: dict[str, Array]
    column_names: dict[str, list[str]]

    @property
    def table(self) -> Table:
        if self.attributes is None:
            raise InputError("Columns are those of data.items, and the config has none. Add that table.")
        return self.attributes

    def source(self, source: Source | None) -> Source:
        if source is None and len(self.matrices) != 1:
            raise InputError("say where its numbers are: a list of columns, or 'graph', 'pairs' or 'matrix'.")
        if isinstance(source, str) and source not in self.matrices:
            raise InputError(f"it reads data.{source}, which the config doesn't have.")
        return source or cast(Source, min(self.matrices))

    def matrix(self, source: Source | None, low: float = -math.inf) -> Array:
        source = self.source(source)
        return self.matrices[source] if isinstance(source, str) else self.table.matrix(source, low)

    def names(self, source: Source | None) -> list[str]:
        """Of the columns of `matrix`."""
        source = self.source(source)
        if isinstance(source, str):
            return self.column_names.get(source) or [str(k) for k in range(self.matrices[source].shape[1])]
        return [self.table.name(position - 1) for position in self.table.expand(source)]

    def places(self, ids: list[str]) -> np.ndarray:
        places = pd.Index(self.ids).get_indexer(pd.Index(ids, dtype=object))
        for k in np.flatnonzero(places < 0)[:1]:
            raise InputError(f"there is no item {ids[k]!r}. {suggestion(ids[k], self.ids[:10_000])}")
        return places

    def subset(self, places: np.ndarray) -> "Items":
        matrices = {name: matrix[places] for name, matrix in self.matrices.items()}
        table = self.attributes and self.attributes.rows(places)
        return replace(self, ids=[self.ids[k] for k in places], attributes=table, matrices=matrices)


class Data(Section):
    dataset: Literal["digits"] | None = None
    items: ItemsFile | None = None
    graph: GraphFile | None = None
    pairs: PairsFile | None = None
    matrix: MatrixFile | None = None

    @model_validator(mode="after")
    def _check(self) -> "Data":
        if not any(part for _, part in self) or (self.dataset and self.items):
            raise ValueError("needs items, graph, pairs or matrix, or else a dataset in place of items")
        return self

    def read(self, wanted: Sequence[str]) -> Items:
        """The first of items, graph, pairs and matrix decides the ground set, and the others join it."""
        table = _digits() if self.dataset else self.items.read(wanted) if self.items else None
        ids = None
        if table is not None:
            column = self.items and self.items.id
            ids = table.distinct_texts(column) if column else [str(k) for k in range(len(table.cells))]
        matrices: dict[str, Array] = {}
        names = {}
        if self.graph:
            ids, matrices["graph"] = self.graph.build(ids)
            names["graph"] = ids
        if self.pairs:
            ids, names["pairs"], matrices["pairs"] = self.pairs.build(ids)
        if self.matrix:
            matrix = matrices["matrix"] = read_matrix(self.matrix.file, self.matrix.key)
            ids = ids or [str(k) for k in range(matrix.shape[0])]
            if matrix.shape[0] != len(ids):
                raise InputError(f"{self.matrix.file} has {matrix.shape[0]:,} rows, but there are {len(ids):,} items.")
        return Items(ids or [], table, matrices, names)


def _digits() -> Table:
    """Columns pixel_0 to pixel_63, label, and ink, the sum of the pixels."""
    try:
        from sklearn.datasets import load_digits
    except ModuleNotFoundError:
        raise InputError("The digits come with scikit-learn: pip install scikit-learn") from None
    pixels, labels = load_digits(return_X_y=True)
    cells = pd.DataFrame(np.c_[pixels, labels, pixels.sum(1)].astype(int)).astype(str)
    return Table(Path("digits"), cells, [*(f"pixel_{k}" for k in range(pixels.shape[1])), "label", "ink"])
