"""Weighted coverage, certain or probabilistic."""

from typing import Self

import torch
from torch import Tensor

from torchsubmod._core.attributes import hold
from torchsubmod._core.batches import as_row, dot
from torchsubmod._core.cache import derived, for_autograd
from torchsubmod._core.chunks import row_chunks
from torchsubmod._core.costs import work_of
from torchsubmod._core.entry_points import entry_point, traceable_entry_point
from torchsubmod._core.inputs import ArrayLike, as_tensor, as_vectors, check_range
from torchsubmod._core.masks import as_numbers
from torchsubmod._core.matrices import DenseMatrix, SparseMatrix, as_sparse, products
from torchsubmod._core.matrix_inputs import as_further_rows, as_matrices, check_entries, with_weights
from torchsubmod._core.memory import check_memory
from torchsubmod._kernels.coverage import Concepts
from torchsubmod.objectives.builtin import BuiltinFunction
from torchsubmod.objectives.coverage.bounding import CoverageBounding
from torchsubmod.objectives.coverage.kernels import chance_covered, logarithms_of
from torchsubmod.objectives.coverage.moves import CoverageChanges, CoverageGrowth
from torchsubmod.objectives.facility_location.client_queues import Queues, column_queues, expected_rewards
from torchsubmod.objectives.protocols.bounding import Bounding
from torchsubmod.objectives.protocols.changing import Changes
from torchsubmod.objectives.protocols.compiled import Compiled, per_lane, rows_of
from torchsubmod.objectives.protocols.costing import Workload
from torchsubmod.objectives.protocols.selecting import BatchGrowth
from torchsubmod.objectives.similarity.radius import within_radius

_REMEDY = "Pass 0/1 or probabilities"


class Coverage(BuiltinFunction, pickled_as="Coverage"):
    """f(S) = Σ_c w_c (1 − Π_{i∈S} (1 − p_ic)), the expected weight of the concepts that S covers.

    Args:
        incidence: `(*batch, n, m)`, or sparse `(n, m)`. p_ic in [0, 1] is the chance that candidate i covers concept c.
        weights: `(*batch, m)`, ≥ 0. By default every concept weighs 1.
        validate: with False, nothing reads the data in order to check it, here or in `select`.
    """

    monotone = True
    weights: Tensor
    _pickled_attributes = "incidence", "weights"

    def __init__(self, incidence: ArrayLike, weights: ArrayLike | None = None, *, validate: bool = True) -> None:
        if weights is not None:
            weights = as_vectors("weights", weights, low=0, validate=validate)
        default = torch.float64 if weights is None else weights.dtype
        matrix = as_matrices("incidence", incidence, _REMEDY, validate, high=1, default=default)
        weights = matrix.values.new_ones(matrix.m) if weights is None else weights
        matrix, weights, batch_shape = with_weights(
            "incidence", matrix, as_vectors("weights", weights, matrix.m, validate=False)
        )
        super().__init__(matrix.n, matrix.m, batch_shape, validate)
        self.incidence = matrix
        hold(self, "weights", weights)

    @classmethod
    @traceable_entry_point
    def from_features(
        cls,
        X: ArrayLike,
        radius: float,
        metric: str = "euclidean",
        *,
        represent: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        validate: bool = True,
    ) -> Self:
        """Each row of X `(*batch, n, d)` covers the points that are at most `radius` from it.

        The incidence is sparse, but dense for a batch and for dense features with validate=False.

        Args:
            metric: a distance as in `similarity`, or "cosine" for 1 − cos. With "haversine" the radius is in km.
            represent: `(m, d)`, the points to be covered. By default they are the rows of X.
            weights: `(m,)`, ≥ 0, one for each of those.
        """
        incidence = within_radius(X, radius, metric, represent, validate)
        if weights is not None and isinstance(incidence, SparseMatrix) and as_tensor("weights", weights).dim() > 1:
            size = incidence.n * incidence.m * incidence.values.element_size()
            check_memory(size, incidence.values.device, "A dense incidence", "Pass one problem's weights at a time")
            incidence = DenseMatrix(incidence.dense_rows(torch.arange(incidence.n, device=incidence.values.device)))
        return cls(incidence, weights) if validate else cls(incidence, weights, validate=False)

    @entry_point
    def mutual_information(self, query: ArrayLike) -> "Coverage":
        """Count a concept only as far as the `query` items `(q, m)` cover it too."""
        return Coverage(self.incidence, self.weights * (1 - self._missed_by("query", query)))

    @entry_point
    def conditional_gain(self, private: ArrayLike) -> "Coverage":
        """Count a concept only as far as the `private` items `(p, m)` don't cover it."""
        return Coverage(self.incidence, self.weights * self._missed_by("private", private))

    def _missed_by(self, name: str, items: ArrayLike) -> Tensor:
        self._check_single("this method")
        rows = as_further_rows(name, items, self.incidence, high=1)
        return products(rows.columns, 1 - rows.values, rows.m)

    def _data(self) -> list[Tensor]:
        return [self.incidence.values]

    def _check_data(self) -> None:
        check_entries("incidence", self.incidence, _REMEDY, high=1)
        check_range("weights", self.weights, 0)

    def _weights(self) -> Tensor:
        return as_row(for_autograd(self.weights.to(self.dtype)))

    def _covered_by(self, masks: Tensor) -> Tensor:
        chosen = as_numbers(masks, self.dtype)
        if logarithms := logarithms_of(self.incidence):
            return chance_covered(logarithms.misses.times(chosen))
        return self.incidence.transposed().times(chosen).clamp(max=1)

    def _values(self, masks: Tensor) -> Tensor:
        return dot(self._covered_by(masks), self._weights())

    def _added_values(self, masks: Tensor, given: Tensor) -> Tensor:
        if self.incidence.values.requires_grad:
            return super()._added_values(masks, given)
        members = given[0].nonzero()[:, 0]
        logs = self.incidence.column_totals(members, self._weights().new_ones(len(members)), lambda p, _: (-p).log1p())
        return self._covered_by(masks) @ (self._weights() * logs.exp())

    def _values_and_gains(self, masks: Tensor) -> tuple[Tensor, Tensor]:
        chosen, weights = as_numbers(masks, self.dtype), self._weights()
        if logarithms := logarithms_of(self.incidence):
            logs, odds = logarithms
            log_missed = logs.times(chosen)
            values, missed = dot(chance_covered(log_missed), weights), log_missed.exp() * weights
            losses = odds.times(missed)
        else:
            counts = self.incidence.transposed().times(chosen)
            values, missed = dot(counts.clamp(max=1), weights), (counts == 0) * weights
            losses = self.incidence.times((counts == 1) * weights)
        return values, torch.where(masks, losses, self.incidence.times(missed))

    @derived
    def _queues(self) -> list[Queues]:
        # A zero that is being learned still has a derivative.
        keeps_zeros = self.incidence.values.requires_grad or self.incidence.batch_shape
        return column_queues(self.incidence if keeps_zeros else as_sparse(self.incidence))

    def _multilinear(self, points: Tensor) -> tuple[Tensor, Tensor]:
        weights = for_autograd(self.weights.to(self.dtype))
        return expected_rewards(self._queues(), points, lambda block: (weights[..., block.clients, None], block.values))

    @derived
    def _entry_count(self) -> int:
        return sum(int(chunk.count_nonzero()) for chunk in row_chunks(self.incidence.values))

    def _compiled(self, problems: torch.Size) -> Compiled:
        family = Concepts.of(rows_of(self.incidence, problems), per_lane(self.weights, problems))
        return Compiled.of(family, self.n, problems)

    def for_selecting(self, problems: torch.Size) -> BatchGrowth:
        if isinstance(self.incidence, DenseMatrix):
            return CoverageGrowth(self.incidence, as_row(self.weights.to(self.dtype)), problems)
        return super().for_selecting(problems)

    def for_changing(self) -> Changes:
        return CoverageChanges(self, self.incidence, self._weights())

    def for_bounding(self) -> Bounding:
        return CoverageBounding(self, self.incidence, self.weights)

    def for_costing(self) -> Workload:
        value = self.incidence.product_work + work_of(entries=self.incidence.m)
        return Workload(value, 3 * value, work_of(lookups=2 * self._entry_count()))
