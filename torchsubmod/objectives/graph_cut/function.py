"""Cuts, and their relatives that trade relevance against redundancy."""

import torch
from torch import Tensor

from torchsubmod._core.cache import derived
from torchsubmod._core.inputs import ArrayLike, as_number
from torchsubmod._core.masks import as_numbers
from torchsubmod._core.matrices import Matrix
from torchsubmod._core.matrix_inputs import as_further_rows, as_matrix, check_entries
from torchsubmod.errors import InputError
from torchsubmod.objectives.base import SetFunction
from torchsubmod.objectives.builtin import BuiltinFunction, are_whole
from torchsubmod.objectives.graph_cut.bounding import EdgeBounds, eigenvalue_bound
from torchsubmod.objectives.modular import Modular
from torchsubmod.objectives.protocols.changing import Growth, Windows, outside
from torchsubmod.objectives.protocols.majorants import Majorants
from torchsubmod.objectives.similarity.building import FromFeatures

_REMEDY = "A cut with negative weights is not submodular"


class GraphCut(FromFeatures, BuiltinFunction):
    """f(S) = Σ_{i∈S, j} w_ij − tradeoff · Σ_{i,j∈S} w_ij.

    Args:
        weights: `(n, n)`, dense or sparse, ≥ 0. w_ij weighs the arc from i to j, so an undirected graph is
            a symmetric matrix.
        tradeoff: ≥ 0. At 1, f is the weight of the arcs that leave S. Above 1, f can be negative.
    """

    _may_represent_others = False
    _copies = 1, 2

    def __init__(self, weights: ArrayLike, tradeoff: float = 1.0) -> None:
        matrix = as_matrix("weights", weights, _REMEDY)
        if matrix.n != matrix.m:
            raise InputError(f"weights has shape ({matrix.n}, {matrix.m}), but an adjacency matrix is square.")
        super().__init__(matrix.n)
        self.weights = matrix
        self.tradeoff = as_number("tradeoff", tradeoff)

    def mutual_information(self, query: ArrayLike) -> Modular:
        """2·tradeoff · Σ_{i∈S, q} w_qi, for the similarity `query` `(q, n)` of the query items to the candidates."""
        return Modular(2 * self.tradeoff * as_further_rows("query", query, self.weights).column_sums())

    def conditional_gain(self, private: ArrayLike, nu: float = 1.0) -> SetFunction:
        """f(S) − 2·tradeoff·ν · Σ_{i∈S, p} w_pi, for the similarity `private` `(p, n)`."""
        overlaps = as_further_rows("private", private, self.weights).column_sums()
        return self + Modular(-2 * self.tradeoff * as_number("nu", nu) * overlaps)

    @property
    def monotone(self) -> bool:  # type: ignore[override]
        gains, errors = self._least_gains(is_quick=True)
        return bool((gains >= -errors).all())

    def is_nonnegative(self) -> bool:
        return self.tradeoff <= 1 or super().is_nonnegative()

    def _check_data(self) -> None:
        check_entries("weights", self.weights, _REMEDY)
        as_number("tradeoff", self.tradeoff)

    @derived
    def _degrees(self) -> tuple[Tensor, Tensor, Tensor]:
        return self.weights.degrees()

    @derived
    def _parts(self) -> tuple[Tensor, Tensor, Matrix]:
        """Each vertex's arcs to the others, its loop, and the arcs in both directions."""
        degrees, _, loops = self._degrees()
        return degrees.to(self.dtype), loops.to(self.dtype), self.weights.both_ways()

    def _sizes(self) -> Tensor:
        """The terms of `_alone`, which the overlaps with other members may cancel."""
        degrees, loops, _ = self._parts()
        return degrees.add(loops, alpha=abs(1 - self.tradeoff))

    def _value_errors(self, masks: Tensor, values: Tensor, given: Tensor | None = None) -> Tensor:
        counted = as_numbers(masks if given is None else masks & ~given, self.dtype)
        return self.roundoff * (2 * counted @ self._sizes() + values.abs())

    def _gains_and_errors(self, mask: Tensor) -> tuple[Tensor, Tensor]:
        gains = self.gains(mask)
        return gains, self.roundoff * (2 * self._sizes() + gains.abs())

    def _least_gains(self, is_quick: bool) -> tuple[Tensor, Tensor]:
        # The gains at the full set need only the degrees.
        self._refresh()
        out, into, loops = (part.detach() for part in self._degrees())
        gained, lost = (1 - self.tradeoff) * (out + loops), self.tradeoff * into
        return gained - lost, self.roundoff * (gained.abs() + lost)

    def _beyond(self, masks: Tensor, given: Tensor) -> Tensor:
        new, old = as_numbers(masks, self.dtype), as_numbers(given, self.dtype)
        return (new * (self._gradient(old) + self._gradient(new + old))).sum(1) / 2

    def _values(self, masks: Tensor) -> Tensor:
        return self._values_and_gains(masks)[0]

    def _values_and_gains(self, masks: Tensor) -> tuple[Tensor, Tensor]:
        return self._multilinear(as_numbers(masks, self.weights.values.dtype))

    def _gain_from_adding(self, masks: Tensor, elements: Tensor) -> Tensor:
        return self._alone()[elements] - self.tradeoff * self._parts()[2].sums_over(elements, masks)

    def _multilinear(self, points: Tensor) -> tuple[Tensor, Tensor]:
        # f is quadratic with no squares, so one formula serves sets and fractional points.
        gradient = self._gradient(points)
        return (points * (self._alone() + gradient)).sum(1) / 2, gradient

    def _alone(self) -> Tensor:
        """The value of each element by itself."""
        degrees, loops, _ = self._parts()
        return degrees.add(loops, alpha=1 - self.tradeoff)

    def _gradient(self, points: Tensor) -> Tensor:
        return self._alone().sub(self._parts()[2].times(points), alpha=self.tradeoff)

    def _work(self, count: int) -> float:
        return self._parts()[2].product_work + 2 * self.n

    def _growth(self) -> Growth:
        return _CutGrowth(self._alone(), self._parts()[2], self.tradeoff)

    def _windows(self, masks: Tensor, elements: Tensor, factor: float) -> Windows:
        alone = self.gains(outside(masks, elements)).gather(1, elements)
        overlaps = self._parts()[2].submatrices(elements)
        return _CutWindows((factor * alone).float()[:, None], (factor * self.tradeoff * overlaps).float())

    def _majorants(self, mask: Tensor, tilt: Tensor) -> list[Majorants]:
        alone, sizes, pairs = self._alone(), self._sizes(), self._parts()[2].scaled(self.tradeoff)
        # These are not convex in z, so both a start for small sets and one for large sets are worth a try.
        level = (alone.sum() / pairs.values.sum()).nan_to_num(0).clamp(0, 1).sqrt().expand(self.n)
        by_edges = [EdgeBounds(alone, pairs, sizes, z) for z in (mask.double(), level)]
        return [*by_edges, *filter(None, [eigenvalue_bound(alone, pairs, sizes, tilt)])]

    def _links(self, mask: Tensor) -> list[Matrix]:
        return [self._parts()[2]]

    def _is_whole(self) -> bool:
        return self.tradeoff.is_integer() and are_whole(self.weights.values)


class _CutGrowth(Growth):
    def __init__(self, alone: Tensor, neighbours: Matrix, tradeoff: float) -> None:
        self._gains, self._neighbours, self._tradeoff = alone, neighbours, tradeoff

    def gains(self, elements: Tensor) -> Tensor:
        return self._gains.index_select(0, elements)

    def add(self, element: int) -> None:
        weights, others = self._neighbours.row(element)
        self._gains[others] -= self._tradeoff * weights


class _CutWindows(Windows):
    def __init__(self, alone: Tensor, overlaps: Tensor) -> None:
        self._alone, self._overlaps = alone, overlaps
        self.work = overlaps.shape[1] ** 2 / 30

    def gains(self, chosen: Tensor, flipped: Tensor | None) -> Tensor:
        return torch.baddbmm(self._alone, chosen, self._overlaps, alpha=-1)
