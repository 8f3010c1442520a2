"""Edge lists and item–element pairs, with any ids."""

import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from torchsubmod._inputs import HOST
from torchsubmod._memory import check_memory
from torchsubmod.errors import InputError
from torchsubmod.experiments.files.cells import TOP_ROWS
from torchsubmod.experiments.files.numbers import is_number
from torchsubmod.experiments.files.table import Column, Table, parse_table
from torchsubmod.experiments.messages import log

_HEADINGS = re.compile(
    r"(from|to|source|target|src|dst|tail|head|node|vertex|item|element|user)[ _]?(node)?[ _]?(id|\d)?"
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
    if weight is True:
        named = [position for position, name in enumerate(table.header, 1) if name.casefold() == "weight"]
        weight = named[0] if named else 3 if table.cells.shape[1] == 3 and 3 not in table.expand(ends) else False
    return Links(table, ends, table.numbers(weight, low=0) if weight else np.ones(len(table.cells)), declared)


def _without_top(table: Table, may_have_header: bool) -> tuple[Table, list[str] | None]:
    """Take off a title, a header or Gset's line "n m". What is left has rows of one length."""
    cells, declared = table.cells, None
    filled = (cells != "").to_numpy()
    lengths = filled.shape[1] - filled[:, ::-1].argmax(1)
    counts = np.bincount(lengths[::-1][: max(len(lengths) - 1, 1)])
    usual, top = int(counts.argmax()), cells.head(TOP_ROWS).to_numpy().tolist()
    is_numbered = all(map(is_number, cells.iloc[-1, :2]))
    start = 0
    header: list[str] = []
    for start, row in enumerate(top):
        words, rest = row[: lengths[start]], cells.iloc[start + 1 :, :2]
        if len(words) == 2 and usual == 3 and all(word.isascii() and word.isdigit() for word in words):
            declared = _declared_vertices(table, start, words)
            start += 1
            break
        is_text = not any(map(is_number, words[:2])) and not rest.isin(words[:2]).any(axis=None)
        is_heading = all(_HEADINGS.fullmatch(word.casefold()) for word in words[:2])
        is_heading |= is_numbered and rest.head(TOP_ROWS).tail(-3).map(is_number).all(axis=None)
        is_heading |= usual > 2 and not is_number(words[-1]) and is_number(cells.iloc[-1, usual - 1])
        is_title = len(words) != usual and not all(map(is_number, words))
        if not (may_have_header and len(rest) and (is_title or (is_text and is_heading))):
            break
        header = [] if is_title else words
        kind = "title" if is_title else "header"
        log.warning(f"{table.path}, row {cells.index[start]}: taken as a {kind}. If it is data, set header = false.")
    for row in start + np.flatnonzero(lengths[start:] != usual)[:1]:
        raise InputError(
            f"{table.path}, row {cells.index[row]}: it has {lengths[row]} cells, but other rows have {usual}."
        )
    return replace(table, cells=cells.iloc[start:, :usual], header=header), declared


def _declared_vertices(table: Table, row: int, words: list[str]) -> list[str]:
    (n, m), where = (int(word[:30]) for word in words), f"{table.path}, row {table.cells.index[row]}"
    if m != len(table.cells) - row - 1:
        raise InputError(
            f"{where}: as a Gset header this promises {m:,} edges, but {len(table.cells) - row - 1:,} follow."
        )
    check_memory(n * _BYTES_PER_VERTEX, HOST, f"{where}: a graph of {n:,} vertices", "Check the header")
    return [str(vertex) for vertex in range(1, n + 1)]
