"""What a file is, by its content. One that we don't read is refused by its name."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any

from torchsubmod._core.inputs import HOST
from torchsubmod._core.memory import check_memory
from torchsubmod.errors import InputError

PARQUET, WORKBOOK = "a Parquet file", "an Excel workbook"
# Text as cells takes about this many times its size.
_EXPANSION = 20
_PIECE = 2**24
_ZIP, _ARCHIVE = b"PK\x03\x04", "a zip archive"
_AS_CSV, _AS_MATRIX = "Save it as CSV", "Give it as data.matrix"
_AS_EDGES = "Save its edges as lines of two ids and a weight"
_OPENERS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d(1AY&SY|\x17rE8P)": bz2.open,
    rb"\xfd7zXZ\0": lzma.open,
}
# How each begins, its name, and what to do.
_BINARY = (
    (rb"PAR1[\x00-\x1f]", PARQUET, ""),
    (rb"\xd0\xcf\x11\xe0", "an .xls workbook, or one with a password", "Save it as .xlsx or CSV, without a password"),
    (rb"\x93NUMPY", "a NumPy array", _AS_MATRIX),
    (rb"\x28\xb5\x2f\xfd", "compressed with Zstandard", "Unpack it, or use gzip"),
    (rb"7z\xbc\xaf|Rar!\x1a|(?s:.{257})ustar[\0 ]", "a 7z, RAR or tar archive", "Unpack it"),
    (rb"ARROW1\0|FEA1\0", "an Arrow or Feather file", "Save it as Parquet"),
    (rb"\x89HDF|MATLAB \d\.\d MAT", "an HDF5 or MATLAB file", "Save the array as .npy"),
    (rb"SQLite format 3", "an SQLite database", "Export the table as CSV"),
    (rb"\x80[\x02-\x05]", "a pickle, which could run code", _AS_CSV),
    (rb"%PDF-", "a PDF", "Save the table as CSV"),
    (rb"\x89PNG|\xff\xd8\xff", "a picture", "Save the table as CSV"),
    (rb"\$FL[23]@|<stata_dta>|RD[AX][23]\n|X\n\0\0\0", "an SPSS, Stata or R file", _AS_CSV),
)
# A member that gives a zip archive away.
_ZIPPED = (
    (r"xl/workbook\.xml", WORKBOOK, ""),
    (r"xl/workbook\.bin", "an .xlsb workbook", "Save it as .xlsx or CSV"),
    (r"content\.xml", "an OpenDocument file", "Save it as .xlsx or CSV"),
    (r"word/.*|Index/.*\.iwa", "a Word or Numbers document", "Save the table as CSV"),
    (r".*/data\.pkl", "a torch file, which could run code", "Save the array as .npy"),
    (r".*\.npy", "a NumPy archive", _AS_MATRIX),
)
_TEXTUAL = (
    (r"(?s)\s*<[?!g].*<graphml", "GraphML", _AS_EDGES),
    (r"(?s)\s*<[?!g].*<gexf", "GEXF", _AS_EDGES),
    (r"(?i)\s*<(\?xml|!doctype|html|table)\b", "XML or HTML", _AS_CSV),
    (r"\s*((Creator|Version|#).*\s+)*graph\s*\[", "GML", _AS_EDGES),
    (r"\s*(strict\s+)?(di)?graph\b[^\n{,;]*\s*\{", "a DOT graph", _AS_EDGES),
    (r"(?i)\s*(%.*\n\s*|\*network.*\n\s*)*\*vertices\s+\d", "a Pajek network", _AS_EDGES),
    (r"\s*(c\b.*\n\s*)*p[ \t]+[a-zA-Z]+[ \t]+\d+[ \t]+\d+\s*\n\s*[acenv]\b", "a DIMACS file", _AS_EDGES),
    (r"(?i)\s*%%?MatrixMarket\s", "a Matrix Market file", _AS_MATRIX),
    (r"(?s)\s*NAME\s*:.*\n\s*(NODE_COORD|EDGE_WEIGHT)_SECTION", "a TSPLIB file", _AS_CSV),
    (r"(?i)\s*(%.*\n\s*)*@relation\s", "an ARFF file", _AS_CSV),
    (r"""\s*(\[\s*[\[{]|\{\s*"[^"\n]*"\s*:|\[\s*\n)""", "JSON", "Save it as CSV or Parquet"),
)
_SNIFFED = 2**16


def check_file(path: Path) -> int:
    """The size of a file that exists."""
    if not path.is_file():
        raise InputError(f"{path} is {'not a file' if path.exists() else 'missing'}. Paths are relative to the config.")
    return path.stat().st_size


def check_room(path: Path, size: int) -> None:
    check_memory(_EXPANSION * size, HOST, f"Reading {path} as text", "Save the numbers as Parquet, .npy or .npz")


def binary_format(path: Path) -> str | None:
    """`PARQUET`, `WORKBOOK`, or None for text, which may be compressed."""
    check_file(path)
    with path.open("rb") as file:
        kind = _format_of(path, file)
    return None if kind == _ARCHIVE else kind


def _format_of(path: Path, file: IO[bytes]) -> str | None:
    start = file.read(300)
    if start.startswith(_ZIP):
        names = _members(path, file)
        found = (rest for member, *rest in _ZIPPED if any(re.fullmatch(member, name) for name in names))
        name, remedy = next(found, (_ARCHIVE, ""))
    else:
        name, remedy = next((rest for magic, *rest in _BINARY if re.match(magic, start)), ("", ""))
    if remedy:
        raise InputError(f"{path} is {name}. {remedy}.")
    return name or None


def _members(path: Path, file: IO[bytes]) -> list[str]:
    try:
        names = zipfile.ZipFile(file).namelist()
    except zipfile.BadZipFile:
        raise InputError(f"{path} is a workbook or a zip archive, but is damaged. Save it again.") from None
    return [name for name in names if not re.match(r"__MACOSX/|.*/$", name)]


def read_bytes(path: Path) -> bytes:
    """Of a text file, unpacked if need be."""
    check_room(path, check_file(path))
    raw = path.read_bytes()
    try:
        if _format_of(path, io.BytesIO(raw)) == _ARCHIVE:
            if len(names := _members(path, io.BytesIO(raw))) != 1:
                raise InputError(f"{path} is a zip archive of {len(names):,} files. Unpack the one that is meant.")
            with zipfile.ZipFile(io.BytesIO(raw)) as archive, archive.open(names[0]) as file:
                raw = _unpacked(path, file)
        elif opener := next((opener for magic, opener in _OPENERS.items() if re.match(magic, raw)), None):
            raw = _unpacked(path, opener(io.BytesIO(raw)))
    except (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        raise InputError(f"{path} is compressed, but can't be unpacked: {error}.") from None
    if kind := _format_of(path, io.BytesIO(raw)):
        raise InputError(f"{path} holds {kind}, not text. Unpack it if it is compressed, and give it as a table.")
    return raw


def _unpacked(path: Path, file: IO[bytes]) -> bytes:
    """In pieces, since a small file may unpack to more than the memory."""
    pieces = []
    while piece := file.read(_PIECE):
        pieces.append(piece)
        check_room(path, sum(map(len, pieces)))
    return b"".join(pieces)


def refuse_other_formats(path: Path, text: str) -> None:
    """Their words would pass for cells."""
    for pattern, name, remedy in _TEXTUAL:
        if re.match(pattern, text[:_SNIFFED]):
            raise InputError(f"{path} is {name}, which is not read as a table or an edge list. {remedy}.")
