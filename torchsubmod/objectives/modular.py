"""A score for each element."""

import torch
from torch import Tensor

from torchsubmod._core.cache import for_autograd
from torchsubmod._core.inputs import ArrayLike, as_vector, check_range
from torchsubmod._core.masks import as_numbers
from torchsubmod._core.matrices import hold
from torchsubmod._core.roundoff import EPSILON
from torchsubmod.objectives.builtin import BuiltinFunction, are_whole
from torchsubmod.objectives.protocols.changing import Growth, Windows
from torchsubmod.objectives.protocols.majorants import Blends, Majorants


class Modular(BuiltinFunction):
    """f(S) = Σ_{i∈S} w_i.

    Args:
        weights: `(n,)`. A negative weight is a penalty, and makes f non-monotone.
    """

    is_modular = True
    weights: Tensor

    def __init__(self, weights: ArrayLike) -> None:
        weights = as_vector("weights", weights)
        super().__init__(len(weights))
        hold(self, "weights", weights)

    @property
    def monotone(self) -> bool:  # type: ignore[override]
        return bool((self.weights >= 0).all())

    def _check_data(self) -> None:
        check_range("weights", self.weights)

    def _refresh(self) -> None:
        """Nothing is kept."""

    def _values(self, masks: Tensor) -> Tensor:
        return as_numbers(masks, self.weights.dtype) @ self.weights

    def _beyond(self, masks: Tensor, given: Tensor) -> Tensor:
        return self._values(masks)

    def _value_errors(self, masks: Tensor, values: Tensor, given: Tensor | None = None) -> Tensor:
        counted = as_numbers(masks if given is None else masks & ~given, self.weights.dtype)
        # Adding a zero is exact, and so only the members count as terms.
        return (counted.sum(-1) - 1).clamp(min=0) * EPSILON * (counted @ self.weights.abs())

    def _gains_and_errors(self, mask: Tensor) -> tuple[Tensor, Tensor]:
        return self._least_gains(is_quick=True)

    def _least_gains(self, is_quick: bool) -> tuple[Tensor, Tensor]:
        return self.weights, torch.zeros_like(self.weights)

    def _values_and_gains(self, masks: Tensor) -> tuple[Tensor, Tensor]:
        return self._multilinear(as_numbers(masks, self.weights.dtype))

    def _gain_from_adding(self, masks: Tensor, elements: Tensor) -> Tensor:
        return self.weights[elements]

    def _multilinear(self, points: Tensor) -> tuple[Tensor, Tensor]:
        # A copy, so that writing to the gains can't change the weights.
        return points @ for_autograd(self.weights), self.weights.repeat(len(points), 1)

    def _work(self, count: int) -> float:
        return self.n

    def _growth(self) -> Growth:
        return _FixedGrowth(self.weights)

    def _windows(self, masks: Tensor, elements: Tensor, factor: float) -> Windows:
        return _FixedWindows((factor * self.weights[elements]).float()[:, None])

    def _majorants(self, mask: Tensor, tilt: Tensor) -> list[Majorants]:
        return [Blends(self.weights.new_zeros(1), self.weights[None])]

    def _is_whole(self) -> bool:
        return are_whole(self.weights)


class _FixedGrowth(Growth):
    def __init__(self, weights: Tensor) -> None:
        self._weights = weights

    def gains(self, elements: Tensor) -> Tensor:
        return self._weights.index_select(0, elements)

    def add(self, element: int) -> None:
        """No gain depends on the set."""


class _FixedWindows(Windows):
    work = 0

    def __init__(self, weights: Tensor) -> None:
        self._weights = weights

    def gains(self, chosen: Tensor, flipped: Tensor | None) -> Tensor:
        return self._weights
