"""Convert and check the matrices that users pass in."""

import math

import torch
from torch import Tensor, nn

from torchsubmod._core.batches import joint_shape
from torchsubmod._core.inputs import ArrayLike, as_floats, as_tensor, check_range
from torchsubmod._core.matrices import DenseMatrix, Matrix, SparseMatrix, as_sparse
from torchsubmod.errors import InputError

SHIFT_OR_CLAMP = "Shift the matrix, or clamp it with similarity.clamp(min=0)"


def as_matrix(
    name: str,
    data: ArrayLike,
    remedy: str,
    high: float = math.inf,
    default: torch.dtype = torch.float64,
    *,
    low: float = 0,
    shape: str = "must be a matrix",
) -> Matrix:
    """A matrix with entries in [low, high], sparse if the data is. Integers and bools take `default`."""
    if isinstance(data, Matrix):
        return data
    matrix = as_unchecked_matrix(name, data, default, shape)
    check_entries(name, matrix, remedy, high, low)
    return matrix


def as_matrices(
    name: str,
    data: ArrayLike,
    remedy: str,
    validate: bool,
    high: float = math.inf,
    default: torch.dtype = torch.float64,
) -> Matrix:
    """`as_matrix`, or a dense one for each problem of a batch. Its entries are read only to `validate` them."""
    if isinstance(data, Matrix):
        return data
    matrix = as_unchecked_matrix(name, data, default, "must be a matrix, or a dense batch of them", may_be_batch=True)
    if validate:
        check_entries(name, matrix, remedy, high)
    return matrix


def with_weights(name: str, matrix: Matrix, weights: Tensor) -> tuple[Matrix, Tensor, torch.Size]:
    """A matrix and its columns' weights on one device, and the batch shape of the two."""
    if weights.dim() > 1 and isinstance(matrix, SparseMatrix):
        raise InputError(f"weights has shape {tuple(weights.shape)}, but a batch needs {name} dense. Convert it.")
    batch_shape = joint_shape({name: matrix.batch_shape, "weights": weights.shape[:-1]})
    # Lists and arrays arrive on the host, and join the argument that is on a device.
    if matrix.values.device.type == "cpu" and weights.device.type != "cpu":
        return matrix.to(weights.device), weights, batch_shape
    return matrix, weights.to(matrix.values.device), batch_shape


def as_unchecked_matrix(
    name: str,
    data: ArrayLike,
    default: torch.dtype = torch.float64,
    shape: str = "must be a matrix",
    may_be_batch: bool = False,
) -> Matrix:
    """A matrix with any entries."""
    is_sparse = data.layout != torch.strided if isinstance(data, Tensor) else hasattr(data, "tocoo")
    data = data if is_sparse else as_floats(name, data, default)
    if len(data.shape) < 2 or (len(data.shape) > 2 and (is_sparse or not may_be_batch)):
        raise InputError(f"{name} has shape {tuple(data.shape)}, but {shape}.")
    if is_sparse:
        rows, columns, values = _stored_entries(name, data)
        data = SparseMatrix.from_entries(rows.long(), columns.long(), as_floats(name, values, default), *data.shape)
    return data if is_sparse else DenseMatrix(data)


def check_entries(name: str, matrix: Matrix, remedy: str, high: float = math.inf, low: float = 0) -> None:
    check_range(name, matrix.values, low, high, remedy, matrix.position if isinstance(matrix, SparseMatrix) else None)


def as_further_rows(name: str, data: ArrayLike, like: Matrix, high: float = math.inf) -> SparseMatrix:
    """Rows for items outside the ground set, with the columns and device of `like`, and its dtype if lossless."""
    matrix = as_sparse(as_matrix(name, data, "Build it as the objective's own matrix was built", high))
    if matrix.m != like.m:
        raise InputError(
            f"{name} has shape ({matrix.n}, {matrix.m}), but needs one row of length {like.m} for each item."
        )
    rows, columns, values = (part.to(like.values.device) for part in (matrix.rows, matrix.columns, matrix.values))
    narrowed = values.to(like.values.dtype)
    return SparseMatrix(rows, columns, narrowed if (narrowed == values).all() else values, matrix.n, like.m)


def _stored_entries(name: str, data: ArrayLike) -> tuple[Tensor, Tensor, Tensor]:
    if not isinstance(data, Tensor):
        # SciPy puts columns into row order in linear time.
        entries = (data.tocsr() if data.format == "csc" else data).tocoo()
        return as_tensor(name, entries.row), as_tensor(name, entries.col), as_tensor(name, entries.data)
    if isinstance(data, nn.Parameter):
        raise InputError(f"{name} is a sparse parameter. Learn its values, and build the matrix from them.")
    if data.layout == torch.sparse_csr:
        return torch.repeat_interleave(data.crow_indices().diff()), data.col_indices(), data.values()
    entries = data.to_sparse_coo().coalesce()
    return entries.indices()[0], entries.indices()[1], entries.values()
