"""A cut as a quadratic: f(x) = a·x − ½ · tradeoff · xᵀNx, for a symmetric N ≥ 0 with no diagonal."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchsubmod._core.batches import as_row
from torchsubmod._core.cache import derived
from torchsubmod._core.matrices import DenseMatrix, Matrix


@dataclass(frozen=True, eq=False)
class Quadratic:
    """It has no squares, so one formula serves sets and fractional points."""

    weights: Matrix
    tradeoff: float

    @property
    def degrees(self) -> tuple[Tensor, Tensor, Tensor]:
        """As `Matrix.degrees`. Unlike N, they take no copy of the matrix."""
        return _degrees(self.weights)

    @property
    def pairs(self) -> Matrix:
        """N, the arcs in both directions."""
        return _parts(self.weights)[2]

    def alone(self) -> Tensor:
        """a, the value of each element by itself."""
        return self.alone_and_pairs()[0]

    def alone_and_pairs(self) -> tuple[Tensor, Matrix]:
        """Both from one pass, since nothing is kept for weights that are being learned."""
        degrees, loops, pairs = _parts(self.weights)
        return degrees.add(loops, alpha=1 - self.tradeoff), pairs

    def sizes(self) -> Tensor:
        """The terms of a, which the overlaps with other members may cancel."""
        degrees, loops, _ = _parts(self.weights)
        return degrees.add(loops, alpha=abs(1 - self.tradeoff))

    def gradient(self, points: Tensor) -> Tensor:
        return as_row(self.alone()).sub(self.pairs.times(points), alpha=self.tradeoff)


@derived
def _degrees(weights: Matrix) -> tuple[Tensor, Tensor, Tensor]:
    return weights.degrees()


@derived
def _parts(weights: Matrix) -> tuple[Tensor, Tensor, Matrix]:
    """Each vertex's arcs to the others, its loop, and the arcs in both directions."""
    dtype = weights.values.dtype
    # A dense row is summed in pairs, which keeps its digits. A sparse one is added up entry by entry.
    is_rough = isinstance(weights, DenseMatrix) and dtype != torch.float64
    degrees, _, loops = weights.degrees(dtype) if is_rough else _degrees(weights)
    return degrees.to(dtype), loops.to(dtype), weights.both_ways()
