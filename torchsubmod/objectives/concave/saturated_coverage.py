"""Every client wants a share of all the similarity that it could get."""

from torch import Tensor

from torchsubmod._core.batches import as_row
from torchsubmod._core.cache import derived
from torchsubmod._core.inputs import ArrayLike, as_number
from torchsubmod._core.matrix_inputs import SHIFT_OR_CLAMP, as_matrices, check_entries
from torchsubmod.objectives.concave.base import ConcaveOfSums
from torchsubmod.objectives.concave.kernels import ConcaveSums
from torchsubmod.objectives.similarity.building import FromFeatures


class SaturatedCoverage(FromFeatures, ConcaveOfSums, pickled_as="SaturatedCoverage"):
    """f(S) = Σ_c min(Σ_{i∈S} s_ic, fraction · Σ_i s_ic) (Lin and Bilmes 2011).

    Args:
        similarity: `(*batch, n, m)`, or sparse `(n, m)`, ≥ 0.
        fraction: in [0, 1].
        validate: with False, nothing reads the data in order to check it, here or in `select`.
    """

    _copies = 0, 1
    _pickled_attributes = "similarity", "fraction"

    def __init__(self, similarity: ArrayLike, fraction: float = 0.1, *, validate: bool = True) -> None:
        matrix = as_matrices("similarity", similarity, SHIFT_OR_CLAMP, validate)
        super().__init__(matrix.n, matrix.m, matrix.batch_shape, validate)
        self.similarity, self.fraction = matrix, as_number("fraction", fraction, high=1)

    def _check_data(self) -> None:
        check_entries("similarity", self.similarity, SHIFT_OR_CLAMP)
        as_number("fraction", self.fraction, high=1)

    @derived
    def _totals(self) -> Tensor:
        return as_row(self.similarity.column_sums())

    def _form(self) -> ConcaveSums:
        return ConcaveSums(self.similarity, None, self.fraction * self._totals())
