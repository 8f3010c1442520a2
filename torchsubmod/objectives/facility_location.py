"""Representatives: every client counts its most similar chosen candidate."""

from typing import Self

import torch
from torch import Tensor

from torchsubmod._cache import derived
from torchsubmod._inputs import ArrayLike
from torchsubmod._matrix import Matrix, as_matrix
from torchsubmod.objectives._queues import Queues, column_queues, expected_rewards
from torchsubmod.objectives._service import best_and_losses, best_similarities, surplus
from torchsubmod.objectives._service_search import Levels, ServiceGrowth, ServiceWindows, rivalry
from torchsubmod.objectives._similarity import similarity_from_features
from torchsubmod.objectives.builtin import BuiltinFunction, are_whole
from torchsubmod.objectives.incremental import Growth, Windows
from torchsubmod.objectives.majorants import Majorants


class FacilityLocation(BuiltinFunction):
    """f(S) = Σ_c max_{i∈S} s_ic, and f(∅) = 0.

    Args:
        similarity: `(n, m)`, dense or sparse, ≥ 0. s_ic is how well candidate i represents client c.
    """

    monotone = True

    def __init__(self, similarity: ArrayLike) -> None:
        matrix = as_matrix("similarity", similarity, "Shift the matrix, or clamp it with similarity.clamp(min=0)")
        super().__init__(matrix.n, matrix.m)
        self.similarity = matrix

    @classmethod
    def from_features(cls, X: ArrayLike, metric: str = "sqeuclidean") -> Self:
        """Represent the rows of X `(n, d)` by some of themselves.

        With d the Euclidean distance, `metric` is "sqeuclidean" for s = max d² − d², "euclidean" for
        s = max d − d, or "cosine" for s = (1 + cos) / 2.
        """
        return cls(similarity_from_features(X, metric))

    def _values(self, masks: Tensor) -> Tensor:
        return best_similarities(self.similarity, masks).sum(1)

    def _values_and_gains(self, masks: Tensor) -> tuple[Tensor, Tensor]:
        best, losses = best_and_losses(self.similarity, masks)
        return best.sum(1), torch.where(masks, losses, surplus(self.similarity, best))

    @derived
    def _queues(self) -> list[Queues]:
        return column_queues(self.similarity)

    def _multilinear(self, points: Tensor) -> tuple[Tensor, Tensor]:
        return expected_rewards(self._queues(), points, lambda block: (block.values, None))

    def _work(self, count: int) -> float:
        entries = self.similarity.values.numel()
        return self.n + self.similarity.m + (entries / 4 if count else entries / 40) * self.similarity.entry_work

    def _extension_work(self) -> float:
        return 8 * self.similarity.values.numel()

    def _growth(self) -> Growth:
        return ServiceGrowth(self.similarity)

    def _windows(self, masks: Tensor, elements: Tensor, factor: float) -> Windows:
        return ServiceWindows(self.similarity, masks, elements, factor)

    def _majorants(self, mask: Tensor, tilt: Tensor) -> list[Majorants]:
        return [Levels(self.similarity, mask)]

    def _links(self, mask: Tensor) -> list[Matrix]:
        return [rivalry(self.similarity, mask)]

    def _is_whole(self) -> bool:
        return are_whole(self.similarity.values)
