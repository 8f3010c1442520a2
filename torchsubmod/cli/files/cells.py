"""From text to a grid of cells, whatever separates them."""

import csv
import io
import re
from collections import Counter
from collections.abc import Callable
from pathlib import Path

import pandas as pd

from torchsubmod._core.inputs import HOST
from torchsubmod._core.memory import check_memory
from torchsubmod.errors import InputError

#: Stands for any run of blanks.
BLANKS = " "
#: Titles and headers are looked for in this many rows with content.
TOP_ROWS = 60
_DELIMITERS = "\t", ";", ",", "|", BLANKS


def top_rows(text: str, delimiter: str) -> list[list[str]]:
    """The first rows that have content, split."""
    lines = (line[0] for _, line in zip(range(TOP_ROWS), re.finditer(r"(?m)^.*[^\s,;|].*$", text), strict=False))
    spaced = (line.strip().replace("\t", " ") if delimiter == BLANKS else line for line in lines)
    # Line by line, so that a stray quote in a title can't swallow what follows.
    return [
        next(csv.reader([line[: csv.field_size_limit()]], delimiter=delimiter, skipinitialspace=True))
        for line in spaced
    ]


def find_delimiter(text: str, score: Callable[[list[str]], int]) -> str:
    """The one that gives a row the best `score`, and among those the one that splits most rows alike."""

    def merit(delimiter: str) -> tuple[int, bool]:
        rows = top_rows(text, delimiter)
        width, count = Counter(map(len, rows)).most_common(1)[0] if rows else (0, 0)
        return max(map(score, rows), default=0), width > 1 and 2 * count >= len(rows)

    best = max(_DELIMITERS, key=merit)
    # A single column may hold blanks.
    return best if merit(best)[1] or max(map(len, top_rows(text, best)), default=0) > 1 else "\t"


def read_cells(path: Path, text: str, delimiter: str) -> pd.DataFrame:
    """Trimmed strings, indexed by row numbers from 1. Blank rows are left out, and short ones are padded."""
    lines = text.split("\n")
    width = max(len(line.split()) if delimiter == BLANKS else line.count(delimiter) + 1 for line in lines) or 1
    check_memory(
        60 * width * len(lines), HOST, f"{path}, with {len(lines):,} rows of up to {width:,} cells,", "Check it"
    )
    try:
        cells = pd.read_csv(
            io.StringIO(text + "\n"),
            sep=r"\s+" if delimiter == BLANKS else delimiter,
            # A quoted line break can make a row wider than any line.
            names=range(width * (1 + ('"' in text))),
            dtype=str,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        )
    except pd.errors.ParserError as error:
        unclosed = re.search(r"EOF inside string starting at row (\d+)", str(error))
        cause = f", row {int(unclosed[1]) + 1}: a quote is never closed" if unclosed else f": {str(error).strip()}"
        raise InputError(f"{path}{cause}.") from None
    return trimmed(cells.set_axis(pd.RangeIndex(1, len(cells) + 1)), strips=True)


def trimmed(cells: pd.DataFrame, strips: bool = False) -> pd.DataFrame:
    """Without blank rows, and without the blank columns on the right."""
    cells = cells.loc[:, (cells != "").any()[::-1].cummax()[::-1]]
    cells = cells.apply(lambda column: column.str.strip()) if strips else cells
    return cells[(cells != "").any(axis=1)]
