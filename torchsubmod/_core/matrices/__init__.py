"""Dense and sparse matrices behind one interface."""

from torchsubmod._core.matrices.base import SPARSER, Matrix, hold
from torchsubmod._core.matrices.dense import DenseMatrix
from torchsubmod._core.matrices.groups import maxima, products, totals
from torchsubmod._core.matrices.sparse import SparseMatrix, as_sparse, stack_rows

__all__ = [
    "SPARSER",
    "DenseMatrix",
    "Matrix",
    "SparseMatrix",
    "as_sparse",
    "hold",
    "maxima",
    "products",
    "stack_rows",
    "totals",
]
