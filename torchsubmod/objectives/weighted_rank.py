"""The weighted rank function of a matroid."""

import torch
from torch import Tensor

from torchsubmod._cache import Portable
from torchsubmod._chunks import map_rows
from torchsubmod._masks import as_numbers
from torchsubmod._matrix import hold
from torchsubmod.independence.base import Independence
from torchsubmod.objectives.base import SetFunction


class WeightedRank(SetFunction):
    """f(S) = max {w(I) : I ⊆ S is independent}, as built by `matroid.weighted_rank(w)`."""

    monotone = True
    weights: Tensor

    def __init__(self, matroid: Independence, weights: Tensor) -> None:
        super().__init__(len(weights))
        hold(self, "weights", weights)
        self._matroid = Portable(matroid)

    def detached(self, dtype: torch.dtype) -> SetFunction:
        return WeightedRank(self._matroid.host, self.weights.detach().to(dtype))

    def forward(self, mask: Tensor) -> Tensor:
        matroid, weights = self._matroid.on(mask.device), self.weights
        return map_rows(lambda sets: as_numbers(matroid.heaviest(sets, weights), weights.dtype) @ weights, mask, self.n)
