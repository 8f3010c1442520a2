"""Cuts, and their relatives that trade relevance against redundancy."""

from torch import Tensor

from torchsubmod._cache import derived
from torchsubmod._inputs import ArrayLike, as_number
from torchsubmod._masks import as_numbers
from torchsubmod._matrix import Matrix, as_matrix
from torchsubmod.errors import InputError
from torchsubmod.objectives.builtin import BuiltinFunction, never_hurts


class GraphCut(BuiltinFunction):
    """f(S) = Σ_{i∈S, j} w_ij − tradeoff · Σ_{i,j∈S} w_ij.

    Args:
        weights: `(n, n)`, dense or sparse, ≥ 0. w_ij weighs the arc from i to j, so an undirected graph is
            a symmetric matrix.
        tradeoff: ≥ 0. At 1, f is the weight of the arcs that leave S. Above 1, f can be negative.
    """

    def __init__(self, weights: ArrayLike, tradeoff: float = 1.0) -> None:
        matrix = as_matrix("weights", weights, "A cut with negative weights is not submodular")
        if matrix.n != matrix.m:
            raise InputError(f"weights has shape ({matrix.n}, {matrix.m}), but an adjacency matrix is square.")
        super().__init__(matrix.n)
        self.weights = matrix
        self.tradeoff = as_number("tradeoff", tradeoff)

    @property
    def monotone(self) -> bool:  # type: ignore[override]
        return never_hurts(self)

    def is_nonnegative(self) -> bool:
        return self.tradeoff <= 1 or super().is_nonnegative()

    @derived
    def _parts(self) -> tuple[Tensor, Tensor, Matrix]:
        return self.weights.row_sums(), self.weights.diagonal(), self.weights.both_ways()

    def _values(self, masks: Tensor) -> Tensor:
        return self._values_and_gains(masks)[0]

    def _values_and_gains(self, masks: Tensor) -> tuple[Tensor, Tensor]:
        return self._multilinear(as_numbers(masks, self.weights.values.dtype))

    def _gain_from_adding(self, masks: Tensor, elements: Tensor) -> Tensor:
        degrees, loops, neighbours = self._parts()
        return degrees[elements] - self.tradeoff * (loops[elements] + neighbours.sums_over(elements, masks))

    def _multilinear(self, points: Tensor) -> tuple[Tensor, Tensor]:
        # f is quadratic with no squares, so one formula serves sets and fractional points.
        degrees, loops, neighbours = self._parts()
        alone = degrees - self.tradeoff * loops
        gradient = alone.sub(neighbours.times(points), alpha=self.tradeoff)
        return (points * (alone + gradient)).sum(1) / 2, gradient
