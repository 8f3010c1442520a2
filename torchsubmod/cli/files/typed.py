"""Parquet files and Excel workbooks, which know their cells' types. Their engines are the extra `files`."""

import contextlib
import datetime
import importlib
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchsubmod._core.inputs import HOST
from torchsubmod._core.memory import check_memory
from torchsubmod.cli.files.formats import PARQUET, WORKBOOK, check_room
from torchsubmod.cli.files.text import composed
from torchsubmod.cli.messages import listed, notify, suggestion
from torchsubmod.errors import InputError

_BYTES_PER_VALUE = 32


def as_text(cell: Any) -> str:
    """As a person would type it. An id 7 has no ".0", and a date no time."""
    if isinstance(cell, str):
        return composed(cell).strip()
    if isinstance(cell, np.ndarray | list):
        return "|".join(map(as_text, cell))
    if pd.isna(cell):
        return ""
    if isinstance(cell, bool | np.bool_):
        return str(cell).upper()
    if isinstance(cell, datetime.datetime):
        return cell.isoformat(" ").removesuffix(" 00:00:00")
    return as_text(cell.decode(errors="replace")) if isinstance(cell, bytes) else str(cell).removesuffix(".0")


@contextlib.contextmanager
def _engine(path: Path, kind: str, module: str) -> Iterator[Any]:
    try:
        engine = importlib.import_module(module)
    except ImportError:
        needed = module.partition(".")[0]
        raise InputError(f'{path} is {kind}, which needs {needed}: pip install "torchsubmod[files]"') from None
    try:
        # The engines warn of styles and extensions, which hold no data.
        with warnings.catch_warnings(action="ignore"):
            yield engine
    except (InputError, MemoryError):
        raise
    except Exception as error:
        # A damaged file can raise nearly anything inside them.
        raise InputError(f"{path} is {kind}, but can't be read: {error}") from None


def read_parquet(path: Path) -> tuple[pd.DataFrame, list[str]]:
    """The cells and the header. Numbers and vectors keep their types, and all else becomes text."""
    with _engine(path, PARQUET, "pyarrow.parquet") as parquet:
        about = parquet.read_metadata(path)
        groups = map(about.row_group, range(about.num_row_groups))
        values = sum(group.column(k).num_values for group in groups for k in range(about.num_columns))
        check_memory(_BYTES_PER_VALUE * values, HOST, f"{path}, with {values:,} values,", "Use a part of it")
        # Whole numbers beside a missing one would become floats, and long ids lose their last digits.
        frame = parquet.read_table(path).to_pandas(integer_object_nulls=True)
    has_ids = any(frame.index.names) or not pd.api.types.is_numeric_dtype(frame.index)
    frame = frame.reset_index(drop=not has_ids, allow_duplicates=True)
    cells = pd.DataFrame({k: _kept_or_text(column) for k, (_, column) in enumerate(frame.items())})
    return cells.set_axis(pd.RangeIndex(1, len(cells) + 1)), list(map(as_text, frame.columns))


def _kept_or_text(column: pd.Series) -> pd.Series:
    first = next(iter(column.dropna().head(1)), None)
    is_vector = isinstance(first, np.ndarray) and first.dtype.kind in "fiu"
    if is_vector or (isinstance(column.dtype, np.dtype) and column.dtype.kind in "fiu"):
        return column
    return column.astype(object).map(as_text)


def read_workbook(path: Path, sheet: str | int | None) -> tuple[pd.DataFrame, pd.DataFrame]:
    """One sheet's cells as text and, where they are such, as numbers. Both are indexed by the rows' numbers."""
    with _engine(path, WORKBOOK, "openpyxl") as openpyxl, path.open("rb") as file:
        check_room(path, sum(member.file_size for member in zipfile.ZipFile(file).infolist()))
        book = openpyxl.load_workbook(file, data_only=True, keep_links=False)
        shown = [own.title for own in book.worksheets if own.sheet_state == "visible"]
        page = book[name := _chosen_sheet(path, sheet, [own.title for own in book.worksheets], shown)]
        formulas = openpyxl.load_workbook(file, read_only=True, keep_links=False)[name]
        formulas.reset_dimensions()
        cells = dict(_filled_cells(path, page, formulas))
    for area in page.merged_cells.ranges:
        # A label that spans several rows belongs to each.
        if area.min_col == area.max_col and isinstance(label := cells.get((area.min_row, area.min_col)), str):
            cells |= {(row, area.min_col): label for row in range(area.min_row, area.max_row + 1)}
    if not cells:
        raise InputError(f"{path} has no rows in the sheet {name!r}.")
    frame = pd.Series(cells, dtype=object).unstack()
    frame = frame.reindex(columns=range(1, frame.columns.max() + 1))
    return frame.map(as_text), frame.map(lambda cell: cell if type(cell) in (int, float) else np.nan).astype(float)


def _filled_cells(path: Path, page: Any, formulas: Any) -> Iterator[tuple[tuple[int, int], Any]]:
    """A formula counts as its saved result, and without one as its text."""
    broken = []
    for written in (cell for row in formulas.iter_rows() for cell in row if cell.value is not None):
        saved = page.cell(written.row, written.column)
        is_unsaved = saved.value is None and saved.data_type == "n"
        broken += [written.coordinate] * (is_unsaved or saved.data_type == "e")
        yield (written.row, written.column), str(written.value) if is_unsaved else saved.value
    if broken:
        remedy = "Open the workbook in a spreadsheet, correct it and save it"
        notify(f"{path}: errors or formulas without a result count as text, in {listed(broken)}. {remedy}.")


def _chosen_sheet(path: Path, sheet: str | int | None, names: list[str], shown: list[str]) -> str:
    if sheet is None:
        if len(shown) > 1:
            notify(f"{path}: read the sheet {shown[0]!r}. For one of {listed(shown[1:])}, set sheet.")
        return (shown or names)[0]
    if str(sheet) in names:
        return str(sheet)
    if isinstance(sheet, int) and sheet <= len(names):
        return names[sheet - 1]
    raise InputError(f"{path} has no sheet {sheet!r}. {suggestion(str(sheet), names)}")
