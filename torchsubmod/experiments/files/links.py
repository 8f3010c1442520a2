"""Edge lists and item–element pairs, with any ids."""

import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from torchsubmod._core.inputs import HOST
from torchsubmod._core.memory import check_memory
from torchsubmod.errors import InputError
from torchsubmod.experiments.files.cells import TOP_ROWS
from torchsubmod.experiments.files.numbers import is_number
from torchsubmod.experiments.files.table import Column, Table, parse_table
from torchsubmod.experiments.messages import log

_HEADINGS = re.compile(
    r"(from|to|source|target|src|dst|tail|head|node|vertex|item|element|user|weight)[ _]?(node)?[ _]?(id|\d)?"
)
_BYTES_PER_VERTEX = 400


@dataclass(frozen=True)
class Links:
    """Rows that each join two ids. `declared` lists the vertices of a file that states their number."""

    table: Table
    ends: tuple[Column, Column]
    weights: np.ndarray
    declared: list[str] | None = None

    def ids(self, *sides: int) -> list[str]:
        """By first appearance, or by value if all are whole numbers."""
        ids = pd.unique(
            np.array([self.table.texts(self.ends[side]) for side in sides], dtype=object).T.ravel()
        ).tolist()
        is_numbered = all(text.isascii() and text.isdigit() for text in ids)
        return sorted(ids, key=lambda text: (len(text.lstrip("0")), text.lstrip("0"))) if is_numbered else ids

    def places(self, side: int, ids: list[str]) -> np.ndarray:
        texts = self.table.texts(self.ends[side])
        places = pd.Index(ids).get_indexer(pd.Index(texts))
        for row in np.flatnonzero(places < 0)[:1]:
            self.table.refuse(row, self.ends[side], f"{texts[row]!r} is none of the {len(ids):,} items")
        return places

    def matrix(self, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int], repeats: str) -> csr_array:
        weights = pd.Series(self.weights).groupby([rows, columns])
        if repeats == "same":
            for row in np.flatnonzero(weights.transform("first") != self.weights)[:1]:
                first = self.table.cells.index[np.argmax((rows == rows[row]) & (columns == columns[row]))]
                cause = f"row {first} has this pair with another weight. Set repeats to 'sum', 'max' or 'last'"
                self.table.refuse(row, self.ends[0], cause)
        merged = weights.agg("last" if repeats == "same" else repeats)
        return csr_array((merged.to_numpy(), tuple(merged.index.get_level_values(k).to_numpy() for k in (0, 1))), shape)


def parse_links(
    path: Path,
    text: str,
    ends: tuple[Column, Column],
    weight: Column | bool,
    has_header: bool | None,
    delimiter: str | None,
    decimal: str | None,
) -> Links:
    """With `weight` true, the weights are in a column called "weight", or in the third of three."""
    names = [column for column in (*ends, weight) if isinstance(column, str)]
    has_header = bool(names) or has_header
    if not has_header:
        # A blank must follow the sign, unless it leads the file: an id may be a hashtag.
        top = re.match(r"(?:[ \t]*(?:[#%].*)?\n)*", text)[0]  # type: ignore[index]
        kept = top if len(top) == len(text) else "\n" * top.count("\n")
        text = re.sub(r"(?m)^[ \t]*[#%](?:[ \t#%].*)?$", "", kept + text[len(top) :])
    table, declared = parse_table(path, text, names, bool(has_header), delimiter, decimal), None
    if not has_header:
        table, declared = _without_top(table, may_have_header=has_header is None)
    ends = _named_ends(table.header) if ends == (1, 2) else ends
    if weight is True:
        named = [position for position, name in enumerate(table.header, 1) if name.casefold() == "weight"]
        weight = named[0] if named else 3 if table.cells.shape[1] == 3 and 3 not in table.expand(ends) else False
    return Links(table, ends, table.numbers(weight, low=0) if weight else np.ones(len(table.cells)), declared)


def _named_ends(header: list[str]) -> tuple[int, int]:
    """The first two columns, unless the header's words say otherwise."""
    places = [place for place, name in enumerate(header, 1) if name.casefold() != "weight"][:2]
    if len(places) < 2:
        return 1, 2
    is_reversed = re.match(r"(to|target|dst|head)(\b|_|node|id)", header[places[0] - 1].casefold())
    return (places[1], places[0]) if is_reversed else (places[0], places[1])


def _without_top(table: Table, may_have_header: bool) -> tuple[Table, list[str] | None]:
    """Take off a title, a header or Gset's line "n m". What is left has rows of one length."""
    cells, declared = table.cells, None
    filled = (cells != "").to_numpy()
    lengths = filled.shape[1] - filled[:, ::-1].argmax(1)
    usual, start = int(np.bincount(lengths[1:] if len(lengths) > 1 else lengths).argmax()), 0
    header: list[str] = []
    while start < min(len(cells) - 1, TOP_ROWS):
        words = cells.iloc[start, : lengths[start]].tolist()
        if not header and len(words) == 2 and usual == 3 and all(word.isascii() and word.isdigit() for word in words):
            declared, start = _declared_vertices(table, start, words), start + 1
            break
        if not (may_have_header and (kind := _kind_of_top_row(words, cells.iloc[start + 1 :], usual))):
            break
        log.warning(f"{table.path}, row {cells.index[start]}: taken as a {kind}. If it is data, set header = false.")
        header, start = words if kind == "header" else [], start + 1
    usual = len(header) or usual
    for row in start + np.flatnonzero(lengths[start:] != usual)[:1]:
        raise InputError(f"{table.path}, row {cells.index[row]}: it has {lengths[row]} cells, but should have {usual}.")
    return replace(table, cells=cells.iloc[start:, :usual], header=header), declared


def _kind_of_top_row(words: list[str], rest: pd.DataFrame, usual: int) -> str | None:
    """None for data. Any word may be an id, so a header must also differ in kind from the rows below."""
    ends = rest.iloc[:, :2]
    may_be_header = not any(map(is_number, words[:2])) and not ends.isin(words[:2]).any(axis=None)
    if may_be_header and len(words) > 1 and all(_HEADINGS.fullmatch(word.casefold()) for word in words[:2]):
        return "header"
    if len(words) != usual:
        return None if all(map(is_number, words)) else "title"
    has_numbered_ends = ends.tail(max(min(len(ends) - 3, TOP_ROWS), 1)).map(is_number).all(axis=None)
    has_weights = usual > 2 and not is_number(words[-1]) and is_number(rest.iloc[-1, usual - 1])
    return "header" if may_be_header and (has_numbered_ends or has_weights) else None


def _declared_vertices(table: Table, row: int, words: list[str]) -> list[str]:
    (n, m), where = (int(word[:30]) for word in words), f"{table.path}, row {table.cells.index[row]}"
    if m != len(table.cells) - row - 1:
        raise InputError(
            f"{where}: as a Gset header this promises {m:,} edges, but {len(table.cells) - row - 1:,} follow."
        )
    check_memory(n * _BYTES_PER_VERTEX, HOST, f"{where}: a graph of {n:,} vertices", "Check the header")
    return [str(vertex) for vertex in range(1, n + 1)]
