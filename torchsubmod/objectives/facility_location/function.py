"""Representatives: every client counts its most similar chosen candidate."""

import functools
from typing import NamedTuple

import torch
from torch import Tensor

from torchsubmod._core.cache import derived
from torchsubmod._core.costs import work_of
from torchsubmod._core.inputs import ArrayLike, as_number
from torchsubmod._core.matrices import SPARSER, SparseMatrix, maxima
from torchsubmod._core.matrix_inputs import SHIFT_OR_CLAMP, as_further_rows, as_matrix, check_entries
from torchsubmod._core.memory import check_memory
from torchsubmod.objectives.builtin import BuiltinFunction
from torchsubmod.objectives.facility_location.bounding import ServiceBounding
from torchsubmod.objectives.facility_location.client_queues import Queues, column_queues, expected_rewards
from torchsubmod.objectives.facility_location.kernels import best_and_losses, best_similarities, surplus
from torchsubmod.objectives.facility_location.moves import ServiceChanges, ServiceGrowth
from torchsubmod.objectives.protocols.bounding import Bounding
from torchsubmod.objectives.protocols.changing import Changes
from torchsubmod.objectives.protocols.costing import Workload
from torchsubmod.objectives.protocols.growing import Growth
from torchsubmod.objectives.similarity.building import FromFeatures


class _Level(NamedTuple):
    """A number for each client in float64, and the precision of the data behind it."""

    values: Tensor
    dtype: torch.dtype


class FacilityLocation(FromFeatures, BuiltinFunction):
    """f(S) = Σ_c max_{i∈S} s_ic, and f(∅) = 0.

    Args:
        similarity: `(n, m)`, dense or sparse, ≥ 0. s_ic is how well candidate i represents client c.
    """

    monotone = True
    _widens = True

    def __init__(self, similarity: ArrayLike) -> None:
        matrix = as_matrix("similarity", similarity, SHIFT_OR_CLAMP)
        super().__init__(matrix.n, matrix.m)
        self.similarity = matrix

    def mutual_information(self, query: ArrayLike, eta: float = 1.0) -> "FacilityLocation":
        """Σ_c min(max_{i∈S} s_ic, η q_c): represent what is like the query. q_c is the largest in column c of `query`.

        Args:
            query: `(q, m)`, the similarity of the query items to the same clients.
        """
        return self._between(caps=self._best_of("query", query, as_number("eta", eta)))

    def conditional_gain(self, private: ArrayLike, nu: float = 1.0) -> "FacilityLocation":
        """Σ_c max(max_{i∈S} s_ic − ν p_c, 0): represent what the `private` items `(p, m)` don't."""
        return self._between(floors=self._best_of("private", private, as_number("nu", nu)))

    def conditional_mutual_information(
        self, query: ArrayLike, private: ArrayLike, eta: float = 1.0, nu: float = 1.0
    ) -> "FacilityLocation":
        """Σ_c max(min(max_{i∈S} s_ic, η q_c) − ν p_c, 0): both at once."""
        caps = self._best_of("query", query, as_number("eta", eta))
        return self._between(self._best_of("private", private, as_number("nu", nu)), caps)

    def _best_of(self, name: str, items: ArrayLike, factor: float) -> _Level:
        rows = as_further_rows(name, items, self.similarity)
        return _Level(factor * maxima(rows.columns, rows.values, rows.m).double(), rows.values.dtype)

    def _between(self, floors: _Level | None = None, caps: _Level | None = None) -> "FacilityLocation":
        """On what the similarities, up to their caps, have above their floors. Each entry is rounded only once."""
        own, dtypes = self.similarity, (level.dtype for level in (floors, caps) if level)
        check_memory(24 * own.values.numel(), self.device, "The new similarity", SPARSER)
        values = own.values.double()
        values = torch.minimum(values, own.by_column(caps.values)) if caps else values
        values = (values - own.by_column(floors.values)).relu_() if floors else values
        return FacilityLocation(
            own.with_values(values.to(functools.reduce(torch.promote_types, dtypes, own.values.dtype)))
        )

    def _check_data(self) -> None:
        check_entries("similarity", self.similarity, SHIFT_OR_CLAMP)

    def _refresh(self) -> None:
        """Only the extension keeps anything that depends on the similarities."""
        if self.similarity.values.is_inference() and isinstance(self.similarity, SparseMatrix):
            super()._refresh()

    def _best(self, masks: Tensor) -> Tensor:
        return best_similarities(self.similarity, masks).to(self.dtype)

    def _values(self, masks: Tensor) -> Tensor:
        return self._best(masks).sum(1)

    def _added_values(self, masks: Tensor, given: Tensor) -> Tensor:
        return (self._best(masks) - self._best(given)).relu().sum(1)

    def _values_and_gains(self, masks: Tensor) -> tuple[Tensor, Tensor]:
        best, losses = best_and_losses(self.similarity, masks, self.dtype)
        return best.sum(1), torch.where(masks, losses, surplus(self.similarity, best))

    @derived
    def _queues(self) -> list[Queues]:
        return column_queues(self.similarity)

    def _multilinear(self, points: Tensor) -> tuple[Tensor, Tensor]:
        return expected_rewards(self._queues(), points, lambda block: (block.values, None))

    def for_growing(self) -> Growth:
        return ServiceGrowth(self.similarity, self.dtype)

    def for_changing(self) -> Changes:
        return ServiceChanges(self, self.similarity, self.dtype)

    def for_bounding(self) -> Bounding:
        return ServiceBounding(self, self.similarity)

    def for_costing(self) -> Workload:
        # A value reads only the members' rows, and the gains only the entries that beat them.
        vectors, whole = work_of(entries=self.n + self.similarity.m), self.similarity.pass_work
        return Workload(vectors + whole / 40, vectors + whole / 4, work_of(entries=8 * self.similarity.values.numel()))
