"""Matrices in NumPy's, SciPy's and Matrix Market's formats. Nothing is ever unpickled."""

import io
import math
import zipfile
import zlib
from pathlib import Path
from typing import IO, TypeAlias

import numpy as np
from scipy import sparse

from torchsubmod._core.inputs import HOST
from torchsubmod._core.memory import check_memory
from torchsubmod.cli.files.formats import binary_format, check_file
from torchsubmod.cli.files.text import read_text
from torchsubmod.cli.messages import suggestion
from torchsubmod.errors import InputError

Array: TypeAlias = np.ndarray | sparse.csr_array
_BYTES_PER_LINE = 400


def read_matrix(path: Path, key: str | None = None) -> Array:
    """The content decides the format. A vector becomes one column."""
    size = check_file(path)
    with path.open("rb") as file:
        start = file.read(6)
        file.seek(0)
        try:
            if start == b"\x93NUMPY":
                matrix = _read_array(path, file, size)
            else:
                matrix = _read_archive(path, key) if _has_arrays(path, start) else _read_market(path)
        except InputError:
            raise
        except (
            ValueError,
            KeyError,
            TypeError,
            EOFError,
            OverflowError,
            RuntimeError,
            zipfile.BadZipFile,
            zlib.error,
        ) as error:
            raise InputError(f"{path} is damaged: {error}") from None
    if matrix.ndim not in (1, 2) or matrix.dtype.kind not in "biuf":
        raise InputError(f"{path} holds {matrix.dtype} in the shape {matrix.shape}, but must be a matrix of numbers.")
    _check_shape(path, matrix.shape)
    matrix = matrix.reshape(-1, 1) if matrix.ndim == 1 else matrix
    return sparse.csr_array(matrix) if sparse.issparse(matrix) else matrix


def _has_arrays(path: Path, start: bytes) -> bool:
    if not start.startswith(b"PK"):
        return False
    with zipfile.ZipFile(path) as archive:
        return any(name.endswith(".npy") for name in archive.namelist())


def _check_shape(path: Path, shape: tuple[int, ...]) -> None:
    check_memory(sum(shape) * _BYTES_PER_LINE, HOST, f"{path}: a matrix of shape {shape}", "Check its header")


def _check_header(path: Path, file: IO[bytes], size: int) -> None:
    formats = np.lib.format
    read = formats.read_array_header_1_0 if formats.read_magic(file) == (1, 0) else formats.read_array_header_2_0
    shape, _, dtype = read(file)
    if dtype.hasobject:
        raise InputError(f"{path} holds pickled objects, which could run code. Save an array of numbers.")
    if (needed := math.prod(shape) * dtype.itemsize) > size:
        raise InputError(f"{path} claims the shape {shape}, which takes {needed:,} bytes, but has only {size:,}.")
    check_memory(3 * needed, HOST, f"{path}: a matrix of shape {shape}", "Use a part of it")


def _read_array(path: Path, file: IO[bytes], size: int) -> np.ndarray:
    _check_header(path, file, size)
    file.seek(0)
    return np.lib.format.read_array(file, allow_pickle=False)


def _read_archive(path: Path, key: str | None) -> Array:
    with zipfile.ZipFile(path) as archive:
        members = {
            info.filename.removesuffix(".npy"): info for info in archive.infolist() if info.filename.endswith(".npy")
        }
        if not {"format", "shape", "data"} <= members.keys():
            if key not in members and (key or len(members) != 1):
                raise InputError(f"{path}: set key to one of its arrays. {suggestion(key or '', members)}")
            member = members[key or next(iter(members))]
            with archive.open(member) as file:
                return _read_array(path, file, member.file_size)
        for member in members.values():
            with archive.open(member) as file:
                _check_header(path, file, member.file_size)
    matrix = sparse.load_npz(path)
    _check_shape(path, matrix.shape)
    # SciPy trusts the indices, and bad ones would make it read outside the arrays.
    if hasattr(matrix, "check_format"):
        matrix.check_format(full_check=True)
    return matrix


def _read_market(path: Path) -> Array:
    import scipy.io

    text = "" if binary_format(path) else read_text(path).lstrip()
    if not text.lower().startswith("%%matrixmarket"):
        raise InputError(f"{path} is not .npy, .npz or Matrix Market. Give a table of numbers as data.items.")
    raw = (text + "\n").encode()
    rows, columns, entries, layout, _, symmetry = scipy.io.mminfo(io.BytesIO(raw))
    # An entry takes at least two bytes, and a symmetric array stores half of them.
    if entries > len(raw) / (1 if layout == "array" and symmetry != "general" else 2) + rows:
        raise InputError(f"{path} claims {entries:,} entries, but has only {len(raw):,} bytes.")
    _check_shape(path, (rows, columns))
    if "," in text.partition("\n")[2].rpartition("%")[2].partition("\n")[2]:
        raise InputError(f"{path} has a comma among its numbers. Matrix Market has decimal points and blanks only.")
    return scipy.io.mmread(io.BytesIO(raw), spmatrix=False)
