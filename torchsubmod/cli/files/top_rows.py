"""What stands above the links of an edge list: a title, a header, or the numbers of vertices and edges."""

import re
from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from torchsubmod._core.inputs import HOST
from torchsubmod._core.memory import check_memory
from torchsubmod.cli.files.cells import TOP_ROWS
from torchsubmod.cli.files.names import is_heading, plain
from torchsubmod.cli.files.numbers import is_number
from torchsubmod.cli.files.opening import with_row_names
from torchsubmod.cli.files.table import Table
from torchsubmod.cli.messages import notify
from torchsubmod.errors import InputError

_BYTES_PER_VERTEX = 400


@dataclass(frozen=True)
class Known:
    """What the other files say: the items' ids, and the names of the columns that hold the items' and the clients'."""

    ids: Collection[str] = ()
    item: str = ""
    element: str = ""


def without_top(table: Table, may_have_header: bool, known: Known) -> tuple[Table, list[str] | None]:
    """What is left has rows of one length. With it come the vertices, if the file states their number."""
    cells, declared = table.cells, None
    filled = (cells != "").to_numpy()
    lengths = filled.shape[1] - filled[:, ::-1].argmax(1)
    usual, start = int(np.bincount(lengths[1:] if len(lengths) > 1 else lengths).argmax()), 0
    header: list[str] = []
    while start < min(len(cells) - 1, TOP_ROWS):
        words, rest = cells.iloc[start, : lengths[start]].tolist(), cells.iloc[start + 1 :]
        where = f"{table.path}, row {cells.index[start]}"
        if not header and (declared := _declared_vertices(where, words, rest, usual, may_have_header)):
            start += 1
            break
        if not may_have_header or not (kind := _kind_of_top_row(words, rest, usual, known, bool(header))):
            break
        if kind == "unclear":
            notify(f"{where}: taken as data. If it is a header or a title, set header = true.")
            break
        notify(f"{where}: taken as a {kind}. If it is data, set header = false.")
        header, start = words if kind == "header" else [], start + 1
    header = header and with_row_names(replace(table, cells=cells.iloc[start:]), header)
    usual = len(header) or usual
    for row in start + np.flatnonzero(lengths[start:] != usual)[:1]:
        raise InputError(f"{table.path}, row {cells.index[row]}: it has {lengths[row]} cells, but should have {usual}.")
    table = table.without(np.arange(len(cells)) < start - bool(header), "title row")
    return replace(table, cells=cells.iloc[start:, :usual], header=header), declared


def _kind_of_top_row(
    words: list[str], rest: pd.DataFrame, usual: int, known: Known, is_below_header: bool
) -> str | None:
    """None for data. Any word may be an id, so a header must also differ in kind from the rows below."""
    if len(words) == usual > 2 and not words[0] and all(words[1:]):
        return "header"
    ends = rest.iloc[:, :2]
    is_new, has_number = not ends.isin(words[:2]).any(axis=None), any(map(is_number, words[:2]))
    headings = sum(
        is_heading(word) or plain(word) in (plain(known.item), plain(known.element)) for word in words if word
    )
    if is_new and not has_number and headings > 1 and not any(map(is_number, words)) and not _are_like(words, ends):
        return "header"
    if len(words) != usual:
        return None if all(map(is_number, words)) else "title"
    has_numbered_ends = ends.tail(max(min(len(ends) - 3, TOP_ROWS), 1)).map(is_number).all(axis=None)
    if has_number and has_numbered_ends:
        return None
    has_weights = usual > 2 and not is_number(words[-1]) and is_number(rest.iloc[-1, usual - 1])
    if has_weights and not has_number and (is_new or headings):
        return "header"
    if not is_new or is_below_header or (usual > 2 and is_number(words[-1])) or words[0] in known.ids:
        return "header" if is_new and has_numbered_ends and not has_number else None
    is_stranger = bool(known.ids) and not any(word in known.ids for word in words)
    return "header" if has_numbered_ends or is_stranger or _stands_out(words, ends) else "unclear"


def _shape(text: str) -> str:
    """Such as "a9" for t1, and "aa" for a word."""
    return re.sub(r"\d+", "9", re.sub(r"[^\W\d]{2,}", "aa", re.sub(r"[^\W\d]", "a", text)))


def _shapes(ends: pd.DataFrame) -> list[set[str]]:
    return [set(map(_shape, column)) for _, column in ends.head(TOP_ROWS).items()]


def _stands_out(words: list[str], ends: pd.DataFrame) -> bool:
    """Whether each column has ids of one shape, and neither word has it."""
    return all(len(own) == 1 and _shape(word) not in own for word, own in zip(words, _shapes(ends), strict=False))


def _are_like(words: list[str], ends: pd.DataFrame) -> bool:
    """Whether headings such as user1 and item1 are the first of many."""
    return all(map(is_heading, ends.iloc[-1])) and words[0][-1:].isdigit()


def _declared_vertices(
    where: str, words: list[str], rest: pd.DataFrame, usual: int, may_guess: bool
) -> list[str] | None:
    """For a row "n m", or "n n m". Above weighted edges the first can be nothing else, and is checked."""
    if not all(word.isascii() and word.isdigit() for word in words) or not 1 < len(words) <= usual <= 3:
        return None
    n, m, first = int(words[0][:30]), int(words[-1][:30]), 1
    if len(words) < usual and m != len(rest):
        raise InputError(f"{where}: as a Gset header this promises {m:,} edges, but {len(rest):,} follow.")
    if len(words) == usual:
        if not may_guess or m != len(rest) or len(set(words[:-1])) > 1:
            return None
        ends = rest.iloc[:, :2].apply(pd.to_numeric, errors="coerce").to_numpy(float)
        first = int(ends.min() > 0)
        if not (ends.min() >= 0 and ends.max() < n + first and (ends % 1 == 0).all()):
            return None
        notify(f"{where}: taken as the numbers of vertices and edges. If it is an edge, set header = false.")
    check_memory(n * _BYTES_PER_VERTEX, HOST, f"{where}: a graph of {n:,} vertices", "Check the header")
    return [str(vertex) for vertex in range(first, n + first)]
