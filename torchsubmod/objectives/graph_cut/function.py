"""Cuts, and their relatives that trade relevance against redundancy."""

import torch
from torch import Tensor

from torchsubmod._core.batches import as_row, row_for_each, rows_at
from torchsubmod._core.inputs import ArrayLike, as_number
from torchsubmod._core.masks import as_numbers
from torchsubmod._core.matrices import Matrix, SparseMatrix
from torchsubmod._core.matrix_inputs import as_further_rows, as_matrices, check_entries
from torchsubmod._kernels.graph_cut import Neighbours
from torchsubmod.errors import InputError
from torchsubmod.objectives.base import SetFunction
from torchsubmod.objectives.builtin import BuiltinFunction
from torchsubmod.objectives.graph_cut.arithmetic import Quadratic
from torchsubmod.objectives.graph_cut.bounding import CutBounding
from torchsubmod.objectives.modular import Modular
from torchsubmod.objectives.protocols.bounding import Bounding
from torchsubmod.objectives.protocols.compiled import Compiled, per_lane, rows_of
from torchsubmod.objectives.protocols.growing import BatchGrowth
from torchsubmod.objectives.similarity.building import FromFeatures

_REMEDY = "A cut with negative weights is not submodular"


class CutGrowth(BatchGrowth):
    def __init__(self, cut: Quadratic, problems: torch.Size) -> None:
        alone, self._neighbours = cut.alone_and_pairs()
        self._gains, self._tradeoff = row_for_each(problems, as_row(alone)), cut.tradeoff

    def gains(self) -> Tensor:
        return self._gains.squeeze(-2)

    def add(self, elements: Tensor) -> None:
        self._gains -= self._tradeoff * rows_at(self._neighbours.values, elements)


class GraphCut(FromFeatures, BuiltinFunction, pickled_as="GraphCut"):
    """f(S) = Σ_{i∈S, j} w_ij − tradeoff · Σ_{i,j∈S} w_ij.

    Args:
        weights: `(*batch, n, n)`, or sparse `(n, n)`, ≥ 0. w_ij weighs the arc from i to j, so an undirected graph is
            a symmetric matrix.
        tradeoff: ≥ 0. At 1, f is the weight of the arcs that leave S. Above 1, f can be negative.
        validate: with False, nothing reads the data in order to check it, here or in `select`.
    """

    _may_represent_others = False
    _copies = 1, 2
    _pickled_attributes = "weights", "tradeoff"

    def __init__(self, weights: ArrayLike, tradeoff: float = 1.0, *, validate: bool = True) -> None:
        matrix = as_matrices("weights", weights, _REMEDY, validate)
        if matrix.n != matrix.m:
            raise InputError(
                f"weights has shape {(*matrix.batch_shape, matrix.n, matrix.m)}, but an adjacency matrix is square."
            )
        super().__init__(matrix.n, 0, matrix.batch_shape, validate)
        self.weights = matrix
        self.tradeoff = as_number("tradeoff", tradeoff)

    def mutual_information(self, query: ArrayLike) -> Modular:
        """2·tradeoff · Σ_{i∈S, q} w_qi, for the similarity `query` `(q, n)` of the query items to the candidates."""
        self._check_single("this method")
        return Modular(2 * self.tradeoff * as_further_rows("query", query, self.weights).column_sums())

    def conditional_gain(self, private: ArrayLike, nu: float = 1.0) -> SetFunction:
        """f(S) − 2·tradeoff·ν · Σ_{i∈S, p} w_pi, for the similarity `private` `(p, n)`."""
        self._check_single("this method")
        overlaps = as_further_rows("private", private, self.weights).column_sums()
        return self + Modular(-2 * self.tradeoff * as_number("nu", nu) * overlaps)

    @property
    def monotone(self) -> bool:  # type: ignore[override]
        gains, errors = CutBounding(self, self._quadratic()).least_gains(is_quick=True)
        return bool((gains >= -errors).all())

    def is_nonnegative(self) -> bool:
        return self.tradeoff <= 1 or super().is_nonnegative()

    def _check_data(self) -> None:
        check_entries("weights", self.weights, _REMEDY)
        as_number("tradeoff", self.tradeoff)

    def _quadratic(self) -> Quadratic:
        self._refresh()
        return Quadratic(self.weights, self.tradeoff)

    def _added_values(self, masks: Tensor, given: Tensor) -> Tensor:
        cut, new, old = self._quadratic(), as_numbers(masks, self.dtype), as_numbers(given, self.dtype)
        return (new * (cut.gradient(old) + cut.gradient(new + old))).sum(1) / 2

    def _values(self, masks: Tensor) -> Tensor:
        return self._values_and_gains(masks)[0]

    def _values_and_gains(self, masks: Tensor) -> tuple[Tensor, Tensor]:
        return self._multilinear(as_numbers(masks, self.weights.values.dtype))

    def _multilinear(self, points: Tensor) -> tuple[Tensor, Tensor]:
        cut = self._quadratic()
        gradient = cut.gradient(points)
        return (points * (as_row(cut.alone()) + gradient)).sum(-1) / 2, gradient

    def _compiled(self, problems: torch.Size) -> Compiled:
        alone, pairs = self._quadratic().alone_and_pairs()
        family = Neighbours(rows_of(pairs, problems), float(self.tradeoff), per_lane(alone, problems))
        return Compiled.of(family, self.n, problems)

    def for_selecting(self, problems: torch.Size) -> BatchGrowth:
        if isinstance(self.weights, SparseMatrix):
            return super().for_selecting(problems)
        return CutGrowth(self._quadratic(), problems)

    def _singles(self) -> Tensor:
        return self._quadratic().alone()

    def _gain_from_adding(self, masks: Tensor, elements: Tensor) -> Tensor:
        alone, pairs = self._quadratic().alone_and_pairs()
        return alone[elements] - self.tradeoff * pairs.sums_over(elements, masks)

    def _pass_size(self) -> float:
        # A pass reads no loops.
        weights = self.weights
        loops = int((weights.rows == weights.columns).sum()) if isinstance(weights, SparseMatrix) else 0
        return super()._pass_size() - loops

    def _links(self, mask: Tensor) -> list[Matrix]:
        return [self._quadratic().pairs]

    def for_bounding(self) -> Bounding:
        return CutBounding(self, self._quadratic())
