"""Dense and sparse matrices behind one interface. Released pickles name the classes by this package."""

from torchsubmod._matrix.base import SPARSER, Matrix, hold
from torchsubmod._matrix.dense import DenseMatrix
from torchsubmod._matrix.groups import maxima, products, totals
from torchsubmod._matrix.sparse import SparseMatrix, stack_rows

__all__ = ["SPARSER", "DenseMatrix", "Matrix", "SparseMatrix", "hold", "maxima", "products", "stack_rows", "totals"]
