"""The `[data]` of a config. Checking it needs no pandas, so the readers are imported when a file is read."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Annotated, Any, Literal

from pydantic import AfterValidator, BaseModel, BeforeValidator, Field, model_validator

from torchsubmod.cli.files.spellings import Spellings
from torchsubmod.cli.loading import File, Positive, Section

if TYPE_CHECKING:
    from scipy.sparse import csr_array

    from torchsubmod.cli.files.links import Links, Relation
    from torchsubmod.cli.files.opening import Layout
    from torchsubmod.cli.files.table import Table
    from torchsubmod.cli.files.top_rows import Known


class ColumnName(str):
    """Marks the names by which the header of the items is found."""


Column = Annotated[str, AfterValidator(ColumnName)] | Positive
Columns = Annotated[list[Column], Field(min_length=1)]
#: One of the files, or some columns of the items.
Source = Literal["graph", "pairs", "matrix"] | Columns
Ids = list[Annotated[str, BeforeValidator(lambda id_: str(id_) if type(id_) is int else id_)]]
_Value = bool | int | float | str
#: The rows that have such a value, or one of such values, in each of some columns.
Marks = Annotated[dict[str, _Value | list[_Value]], Field(min_length=1)]
End = str | Positive | Annotated[list[str | Positive], Field(min_length=1)]


def parts_of_type(value: Any, kind: type) -> Iterator[Any]:
    """Everything of one type inside a config."""
    if isinstance(value, kind):
        yield value
    parts = [part for _, part in value] if isinstance(value, BaseModel) else value if isinstance(value, list) else []
    for part in parts:
        yield from parts_of_type(part, kind)


def _as_range(text: str) -> str:
    if not re.fullmatch(r"[A-Za-z]{1,3}[1-9][0-9]{0,8}(:[A-Za-z]{1,3}([1-9][0-9]{0,8})?)?", text):
        raise ValueError(f'is {text!r}, but must read like "A5:F15", "A5:F" or "A5"')
    return text


class TableFile(Section):
    file: File
    encoding: str | None = None
    delimiter: Literal[",", ";", "\t", "|", " "] | None = None
    decimal: Literal[".", ","] | None = None
    sheet: str | Positive | None = None
    blank: Annotated[float, Field(allow_inf_nan=True, gt=-math.inf)] | None = None
    range: Annotated[str, AfterValidator(_as_range)] | None = None

    def _layout(self, spellings: Spellings) -> "Layout":
        from torchsubmod.cli.files.opening import Layout

        return Layout(self.encoding, self.delimiter, self.decimal, self.sheet, self.blank, spellings, self.range)


class ItemsFile(TableFile):
    #: False is for the rows' numbers.
    id: Column | Columns | Literal[False] | None = None
    header: bool = True
    totals: bool | None = None
    transposed: bool = False
    where: Marks | None = None

    def read(self, wanted: Sequence[str], spellings: Spellings = None) -> "Table":
        from torchsubmod.cli.files.extent import without_named_lines
        from torchsubmod.cli.files.opening import read_table
        from torchsubmod.cli.files.totals import without_totals

        layout = replace(self._layout(spellings), is_transposed=self.transposed)
        table = read_table(self.file, layout, wanted, self.header)
        table = without_named_lines(table, wanted) if self.transposed else table
        return without_totals(table.keyed(self.id) if self.id else table, wanted, self.totals)


class LinksFile(TableFile):
    header: bool | None = None
    weight: bool | str | Positive = True
    repeats: Literal["same", "sum", "min", "max", "last"] = "same"

    def _read(self, ends: tuple[End, End], spellings: Spellings, known: "Known | None") -> "Links":
        from torchsubmod.cli.files.links import read_links

        return read_links(self.file, self._layout(spellings), ends, self.weight, self.header, known)


class EdgesFile(LinksFile):
    source: End = 1
    target: End = 2

    def read(self, spellings: Spellings = None, known: "Known | None" = None) -> "Links":
        return self._read((self.source, self.target), spellings, known)


class GraphFile(EdgesFile):
    directed: bool = False

    def build(self, ids: list[str] | None) -> tuple[list[str], "csr_array"]:
        graph = self.relation(self.read(), ids)
        return graph.row_ids, graph.matrix()

    def relation(self, links: "Links", ids: list[str] | None) -> "Relation":
        return links.as_graph(ids, self.repeats, self.directed)


class PairsFile(LinksFile):
    item: End = 1
    element: End = 2

    def read(self, spellings: Spellings = None, known: "Known | None" = None) -> "Links":
        return self._read((self.item, self.element), spellings, known)

    def build(self, ids: list[str] | None) -> tuple[list[str], list[str], "csr_array"]:
        pairs = self.read().as_pairs(ids, None, self.repeats)
        return pairs.row_ids, pairs.column_ids, pairs.matrix()


class MatrixFile(Section):
    file: File
    key: str | None = None


class Data(Section):
    dataset: Literal["digits"] | None = None
    items: ItemsFile | None = None
    clients: ItemsFile | None = None
    graph: GraphFile | None = None
    pairs: PairsFile | None = None
    matrix: MatrixFile | None = None
    spellings: Spellings = None

    @model_validator(mode="after")
    def _check(self) -> "Data":
        if not any([self.dataset, self.items, self.graph, self.pairs, self.matrix]) or (self.dataset and self.items):
            raise ValueError("needs items, graph, pairs or matrix, or else a dataset in place of items")
        return self
