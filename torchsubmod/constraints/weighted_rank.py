"""The weighted rank function of a matroid."""

from typing import Any, Self

import torch
from torch import Tensor

from torchsubmod._core.attributes import hold, set_plain
from torchsubmod._core.cache import Portable
from torchsubmod._core.chunks import map_rows
from torchsubmod._core.inputs import check_range
from torchsubmod._core.masks import as_numbers
from torchsubmod._core.numerics import rounding_of
from torchsubmod._pickles import Data
from torchsubmod.constraints.independence.base import Independence
from torchsubmod.objectives.base import SetFunction, overridable
from torchsubmod.objectives.protocols.bounding import Bounding
from torchsubmod.objectives.protocols.evaluating import Evaluable
from torchsubmod.objectives.redefined import Redefined


class WeightedRank(SetFunction, pickled_as="weighted rank"):
    """f(S) = max {w(I) : I ⊆ S is independent}, as built by `matroid.weighted_rank(w)`."""

    monotone = True
    weights: Tensor
    # The constraint that it came from, for pickles.
    _source: object = None

    def __init__(self, matroid: Independence, weights: Tensor, source: object = None) -> None:
        super().__init__(len(weights))
        hold(self, "weights", weights)
        self._matroid = Portable(matroid)
        set_plain(self, _source=source)

    def _has_data(self) -> bool:
        return self._source is not None

    def _to_data(self) -> Data:
        return {"matroid": self._source, "weights": self.weights}

    @classmethod
    def _from_data(cls, **data: Any) -> Self:
        return data["matroid"].weighted_rank(data["weights"])

    @property
    def _is_proved(self) -> bool:  # type: ignore[override]
        return not self._matroid.host.is_promised

    @overridable
    def roundoff(self) -> float:
        return rounding_of(self.n)

    def detached(self, dtype: torch.dtype) -> SetFunction:
        if self._is_redefined:
            return Redefined(self)
        return WeightedRank(self._matroid.host, self.weights.detach().to(dtype), self._source)

    def _check_data(self) -> None:
        check_range("weights", self.weights, 0)

    def for_bounding(self) -> Bounding:
        return _WeightBounding(self, self.weights) if self._matroid.host.doubt else Bounding(self)

    def forward(self, mask: Tensor) -> Tensor:
        matroid, weights = self._matroid.on(mask.device), self.weights
        return map_rows(lambda sets: as_numbers(matroid.heaviest(sets, weights), weights.dtype) @ weights, mask, self.n)


class _WeightBounding(Bounding):
    """Where the test may be no matroid, f may not be submodular, and only the weights are sure to lie above it."""

    def __init__(self, f: Evaluable, weights: Tensor) -> None:
        self.f, self._weights = f, weights

    def value_errors(self, masks: Tensor, values: Tensor, given: Tensor | None = None) -> Tensor:
        counted = as_numbers(masks if given is None else masks | given, self._weights.dtype)
        return super().value_errors(masks, values, given) + (counted @ self._weights - self.f(counted)).abs()

    def gains_and_errors(self, mask: Tensor) -> tuple[Tensor, Tensor]:
        gains, errors = super().gains_and_errors(mask)
        return gains, errors + (self._weights - gains).abs()

    def least_gains(self, is_quick: bool) -> tuple[Tensor, Tensor]:
        return super().least_gains(is_quick=True)
