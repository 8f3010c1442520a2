"""Parquet files and Excel workbooks, which know their cells' types. pandas reads both, with the extra `files`."""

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
from torchsubmod.errors import InputError
from torchsubmod.experiments.files.formats import PARQUET, WORKBOOK, check_room
from torchsubmod.experiments.files.text import composed
from torchsubmod.experiments.messages import listed, notify, suggestion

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


def read_workbook(path: Path, sheet: str | int | None) -> pd.DataFrame:
    """One sheet's cells as text, indexed by their row numbers. A formula counts as its saved result."""
    with _engine(path, WORKBOOK, "openpyxl"):
        with zipfile.ZipFile(path) as archive:
            check_room(path, sum(member.file_size for member in archive.infolist()) // 4)
        with path.open("rb") as file, pd.ExcelFile(file, engine="openpyxl") as book:
            shown = [own.title for own in book.book.worksheets if own.sheet_state == "visible"]
            name = _chosen_sheet(path, sheet, book.sheet_names, shown)
            frame = book.parse(name, header=None, dtype=object, na_filter=False)
    return frame.map(as_text).set_axis(pd.RangeIndex(1, len(frame) + 1))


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
