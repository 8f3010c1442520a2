"""Where a table lies in its file: in a range of cells, in Markdown, or above some notes."""

import itertools
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from torchsubmod.cli.files.cells import trimmed
from torchsubmod.cli.files.names import matches
from torchsubmod.cli.files.table import Table
from torchsubmod.cli.messages import notify
from torchsubmod.errors import InputError

_FENCE = re.compile(r"(?m)^ *(```|~~~)[`~]*[ \w-]*$")
_RULE = re.compile(r"(?m)^(?=.*\|) *\|? *:?-+:? *(\| *:?-+:? *)*\|? *$")
_BOLD = re.compile(r"^(\*\*|__)(.+)\1$")
_NOTE = re.compile(
    r"(?i)(data )?(sources?|notes?|footnotes?|quellen?|hinweis|anmerkung(en)?|fuente|fonte|bron|notas?"
    r"|(last )?updated|as of|generated|exported|stand)\b\s*(:|\son\s|\s\d)|(\*+|[†‡©]|\(?\d\)|\[\d\])\s*\S+\s+\S"
)
_MOST_NOTES = 20


def without_markdown(path: Path, text: str) -> tuple[str, str | None]:
    """Only what a code fence or a Markdown table holds, in the lines where it was. With it comes any delimiter."""
    if (rule := _RULE.search(text)) and "--" in rule[0]:
        lines, place = text.split("\n"), text.count("\n", 0, rule.start())
        if place and "|" in lines[place - 1]:
            end = next((k for k in range(place, len(lines)) if "|" not in lines[k]), len(lines))
            if _RULE.search("\n".join(lines[end:])):
                notify(f"{path}: read the first of its Markdown tables. Save any other in a file of its own.")
            rows = _as_csv(lines[place - 1]), "", *map(_as_csv, lines[place + 1 : end])
            return "\n" * (place - 1) + "\n".join(rows), "|"
    if len(fences := list(_FENCE.finditer(text))) == 2 and '"' not in text[: fences[0].start()]:
        return "\n" * text.count("\n", 0, fences[0].end()) + text[fences[0].end() : fences[1].start()], None
    return text, None


def _as_csv(line: str) -> str:
    cells = re.split(r"(?<!\\)\|", re.sub(r"^\s*\||(?<!\\)\|\s*$", "", line))
    return "|".join('"' + _BOLD.sub(r"\2", cell.strip()).replace("\\|", "|").replace('"', '""') + '"' for cell in cells)


def in_range(path: Path, cells: pd.DataFrame, area: str) -> pd.DataFrame:
    """Such as A5:F15. What is left out of its second corner is as far as the file goes."""
    left, top, right, bottom = re.findall(r"([A-Z]+)(\d+):?([A-Z]*)(\d*)", area.upper())[0]
    part = cells.loc[int(top) : int(bottom) if bottom else None]
    part = trimmed(part.iloc[:, _column_number(left) - 1 : _column_number(right) or None])
    if part.empty:
        raise InputError(f"{path} has nothing in the range {area}. Name its upper left corner first.")
    return part


def _column_number(letters: str) -> int:
    return sum((ord(letter) - ord("A") + 1) * 26**place for place, letter in enumerate(letters[::-1]))


def has_gaps(cells: pd.DataFrame) -> bool:
    """Whether a blank column or row lies between filled ones, as it does between two tables."""
    filled = np.flatnonzero((cells != "").any())
    return bool((np.diff(filled) > 1).any() or (np.diff(cells.index) > 1).any())


def turned(cells: pd.DataFrame) -> pd.DataFrame:
    """A row for each column, numbered from 1. Titles and notes, which fill only one cell, are left out first."""
    is_wide = (cells != "").sum(axis=1) > 1
    cells = cells[is_wide.cummax() & is_wide[::-1].cummax()[::-1]]
    return trimmed(cells.T)


def without_named_lines(table: Table, wanted: Sequence[str]) -> Table:
    """A turned grid has no item in a column that the config names, such as that of the clients' weights."""
    labels = [str(label) for label in table.cells.iloc[:, 0]]
    is_named = np.array([any(matches(label, name) for name in wanted if "*" not in name) for label in labels])
    for label in itertools.compress(labels, is_named):
        notify(f"{table.path}: the config names the column {label!r}, so it is no item.")
    return table.without(is_named, "named column")


def without_notes(table: Table) -> Table:
    """The last rows, from one such as "Source: finance" on, if each of them fills only one cell."""
    last = table.cells.iloc[1:].tail(_MOST_NOTES)
    is_lone = ((last != "").sum(axis=1) == 1)[::-1].cummin()[::-1]
    for number, row in last[is_lone].iterrows():
        if _NOTE.match(text := "".join(row)):
            notify(f"{table.path}, row {number}: {text[:60]!r} begins a note, which is left out. If not, set range.")
            return table.without(np.asarray(table.cells.index >= number), "note")
    return table
