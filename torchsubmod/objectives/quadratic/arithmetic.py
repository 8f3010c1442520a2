"""A quadratic form f(x) = a·x − ½ · tradeoff · xᵀNx, for a symmetric N with no diagonal.

It has no squares, so one formula serves sets and fractional points. A pair *overlaps* if it lowers the value, and is a
*synergy* if it raises it.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor

from torchsubmod._core.batches import as_row
from torchsubmod._core.cache import derived, for_autograd
from torchsubmod._core.chunks import row_chunks, spans
from torchsubmod._core.matrices import DenseMatrix, Matrix
from torchsubmod.objectives.builtin import are_whole


@dataclass(frozen=True, eq=False)
class Form(ABC):
    """N is `matrix` plus its transpose, without the diagonal."""

    matrix: Matrix
    tradeoff: float

    @property
    def pairs(self) -> Matrix:
        """N."""
        return _both_ways(self.matrix)

    @abstractmethod
    def alone(self) -> Tensor:
        """a, the value of each element by itself."""

    @abstractmethod
    def sizes(self) -> Tensor:
        """At least the sum of the sizes of the terms in each element's gain, which may cancel, or half of it."""

    @abstractmethod
    def is_whole(self) -> bool: ...

    def gradient(self, points: Tensor) -> Tensor:
        return as_row(self.alone()).sub(self.pairs.times(points), alpha=self.tradeoff)

    def has_synergies(self) -> bool:
        least, most = _range(self.matrix)
        return min(self.tradeoff * least, self.tradeoff * most) < 0

    def least_gains(self) -> tuple[Tensor, Tensor]:
        """Of each element over all sets, and the sizes of their terms."""
        overlaps = abs(self.tradeoff) * _signed_sums(self.pairs)[self.tradeoff < 0]
        return self.alone() - overlaps, self.sizes()


class CutForm(Form):
    """`matrix` has the arcs, which are ≥ 0."""

    def alone(self) -> Tensor:
        degrees, loops = _own_degrees(self.matrix)
        return degrees.add(loops, alpha=1 - self.tradeoff)

    def sizes(self) -> Tensor:
        degrees, loops = _own_degrees(self.matrix)
        return degrees.add(loops, alpha=abs(1 - self.tradeoff))

    def is_whole(self) -> bool:
        return self.tradeoff.is_integer() and are_whole(self.matrix.values)

    def has_synergies(self) -> bool:
        return False

    def least_gains(self) -> tuple[Tensor, Tensor]:
        """Unlike N, the degrees take no copy of the matrix."""
        out, into, loops = (part.detach() for part in _degrees(self.matrix))
        gained, lost = (1 - self.tradeoff) * (out + loops), self.tradeoff * into
        return gained - lost, gained.abs() + lost


@dataclass(frozen=True, eq=False)
class PairForm(Form):
    """`matrix` is symmetric, so the tradeoff is −½."""

    weights: Tensor

    def alone(self) -> Tensor:
        return for_autograd(self.weights).to(self.matrix.values.dtype)

    def sizes(self) -> Tensor:
        return self.alone().abs() + sum(_signed_sums(self.pairs)) / 2

    def is_whole(self) -> bool:
        return are_whole(self.weights) and all(are_whole(chunk / 2) for chunk in row_chunks(self.pairs.values))


@dataclass(frozen=True, eq=False)
class NegatedForm(Form):
    original: Form

    def alone(self) -> Tensor:
        return -self.original.alone()

    def sizes(self) -> Tensor:
        return self.original.sizes() + abs(self.tradeoff) * sum(_signed_sums(self.pairs))

    def is_whole(self) -> bool:
        return self.original.is_whole()


@derived
def _both_ways(matrix: Matrix) -> Matrix:
    return matrix.both_ways()


@derived
def _degrees(arcs: Matrix) -> tuple[Tensor, Tensor, Tensor]:
    return arcs.degrees()


@derived
def _own_degrees(arcs: Matrix) -> tuple[Tensor, Tensor]:
    """Each vertex's arcs to the others, and its loop, in the data's precision."""
    dtype = arcs.values.dtype
    # A dense row is summed in pairs, which keeps its digits. A sparse one is added up entry by entry.
    is_rough = isinstance(arcs, DenseMatrix) and dtype != torch.float64
    degrees, _, loops = arcs.degrees(dtype) if is_rough else _degrees(arcs)
    return degrees.to(dtype), loops.to(dtype)


@derived
def _range(matrix: Matrix) -> tuple[float, float]:
    """Of the entries and 0."""
    ends = [torch.stack(chunk.aminmax()) for chunk in row_chunks(matrix.values.detach()) if chunk.numel()]
    least, most = torch.cat([matrix.values.new_zeros(1), *ends]).aminmax()
    return float(least), float(most)


@derived
def _signed_sums(pairs: Matrix) -> tuple[Tensor, Tensor]:
    """The sum of each row's positive entries, and the size of the sum of its negative ones."""
    values = pairs.values.detach()
    if not isinstance(pairs, DenseMatrix):
        return pairs.with_values(values.relu()).row_sums(), pairs.with_values(values.neg().relu_()).row_sums()
    sums = values.new_empty(2, *values.shape[:-1])
    for span in spans(pairs.n, pairs.m * pairs.batch_shape.numel(), values.device):
        rows = values[..., span, :]
        sums[0, ..., span], sums[1, ..., span] = rows.relu().sum(-1), rows.neg().relu_().sum(-1)
    return sums[0], sums[1]
