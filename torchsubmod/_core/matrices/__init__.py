"""Dense and sparse matrices behind one interface."""

from torchsubmod._core.matrices.base import (
    SPARSER,
    Matrix,
    components,
    earlier_equals,
    equal_pairs,
    maxima,
    places_of_maxima,
    products,
    totals,
)
from torchsubmod._core.matrices.dense import DenseMatrix
from torchsubmod._core.matrices.sparse import SparseMatrix, as_dense, as_scipy, as_sparse, listed_rows, stack_rows

__all__ = [
    "SPARSER",
    "DenseMatrix",
    "Matrix",
    "SparseMatrix",
    "as_dense",
    "as_scipy",
    "as_sparse",
    "components",
    "earlier_equals",
    "equal_pairs",
    "listed_rows",
    "maxima",
    "places_of_maxima",
    "products",
    "stack_rows",
    "totals",
]
