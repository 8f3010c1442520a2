"""Every client wants a share of all the similarity that it could get."""

from torch import Tensor

from torchsubmod._core.cache import derived
from torchsubmod._core.inputs import ArrayLike, as_number
from torchsubmod._core.matrix_inputs import SHIFT_OR_CLAMP, as_matrix, check_entries
from torchsubmod.objectives.concave.base import ConcaveOfSums
from torchsubmod.objectives.concave.kernels import ConcaveSums
from torchsubmod.objectives.similarity.building import FromFeatures


class SaturatedCoverage(FromFeatures, ConcaveOfSums):
    """f(S) = Σ_c min(Σ_{i∈S} s_ic, fraction · Σ_i s_ic) (Lin and Bilmes 2011).

    Args:
        similarity: `(n, m)`, dense or sparse, ≥ 0.
        fraction: in [0, 1].
    """

    _copies = 0, 1

    def __init__(self, similarity: ArrayLike, fraction: float = 0.1) -> None:
        matrix = as_matrix("similarity", similarity, SHIFT_OR_CLAMP)
        super().__init__(matrix.n, matrix.m)
        self.similarity, self.fraction = matrix, as_number("fraction", fraction, high=1)

    def _check_data(self) -> None:
        check_entries("similarity", self.similarity, SHIFT_OR_CLAMP)
        as_number("fraction", self.fraction, high=1)

    @derived
    def _totals(self) -> Tensor:
        return self.similarity.column_sums()

    def _form(self) -> ConcaveSums:
        return ConcaveSums(self.similarity, None, self.fraction * self._totals())
