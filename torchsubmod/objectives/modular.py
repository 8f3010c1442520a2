"""A score for each element."""

import torch
from torch import Tensor

from torchsubmod._core.attributes import hold
from torchsubmod._core.batches import as_row, dot
from torchsubmod._core.cache import for_autograd
from torchsubmod._core.inputs import ArrayLike, as_vectors, check_range
from torchsubmod._core.masks import as_numbers
from torchsubmod._core.numerics import EPSILON
from torchsubmod.objectives.builtin import BuiltinFunction, are_whole
from torchsubmod.objectives.protocols.bounding import Bounding
from torchsubmod.objectives.protocols.compiled import Compiled, per_lane
from torchsubmod.objectives.protocols.evaluating import Evaluable
from torchsubmod.objectives.protocols.growing import BatchGrowth
from torchsubmod.objectives.protocols.majorants import Exact, Majorants
from torchsubmod.objectives.protocols.programs import Program, Subcube


class Modular(BuiltinFunction, pickled_as="Modular"):
    """The sum of the chosen elements' weights: f(S) = Σ_{i∈S} w_i.

    Args:
        weights: `(*batch, n)`. A negative weight is a penalty, and makes f non-monotone.
    """

    is_modular = True
    weights: Tensor
    _pickled_attributes = ("weights",)

    def __init__(self, weights: ArrayLike, *, validate: bool = True) -> None:
        weights = as_vectors("weights", weights, validate=validate)
        super().__init__(weights.shape[-1], 0, weights.shape[:-1], validate)
        hold(self, "weights", weights)

    @property
    def monotone(self) -> bool:  # type: ignore[override]
        return bool((self.weights >= 0).all())

    def _check_data(self) -> None:
        check_range("weights", self.weights)

    def _negated(self) -> "Modular":
        return NegatedScores(self)

    def _refresh(self) -> None:
        """Nothing is kept."""

    def _values(self, masks: Tensor) -> Tensor:
        return dot(as_numbers(masks, self.weights.dtype), as_row(self.weights))

    def _added_values(self, masks: Tensor, given: Tensor) -> Tensor:
        return self._values(masks)

    def _values_and_gains(self, masks: Tensor) -> tuple[Tensor, Tensor]:
        return self._multilinear(as_numbers(masks, self.weights.dtype))

    def _multilinear(self, points: Tensor) -> tuple[Tensor, Tensor]:
        weights = as_row(for_autograd(self.weights))
        # A copy, so that writing to the gains can't change the weights.
        return dot(points, weights), weights.expand_as(points).clone(memory_format=torch.contiguous_format)

    def _compiled(self, problems: torch.Size) -> Compiled:
        return Compiled(per_lane(self.weights, problems))

    def for_selecting(self, problems: torch.Size) -> BatchGrowth:
        return _FixedGrowth(self.weights.expand(*problems, self.n))

    def _gain_from_adding(self, masks: Tensor, elements: Tensor) -> Tensor:
        return self.weights[elements]

    def for_bounding(self) -> Bounding:
        return _ExactBounding(self, self.weights)


class NegatedScores(Modular, pickled_as="negated scores"):
    """−g in `f - g`. It follows g's data."""

    _pickled_attributes = ("original",)

    def __init__(self, original: Modular, validate: bool = True) -> None:
        BuiltinFunction.__init__(self, original.n, 0, original.batch_shape, original._validates)
        self.original = original

    @property
    def weights(self) -> Tensor:  # type: ignore[override]
        return -self.original.weights

    def _data(self) -> list[Tensor]:
        return self.original._data()

    def _negated(self) -> Modular:
        return self.original


class OpeningCosts(Modular, pickled_as="opening costs"):
    """Its weights are the negated costs, which count towards the cost of the distances that it is added to."""

    _is_opening_cost = True

    def for_bounding(self) -> Bounding:
        return _OpeningBounding(self, self.weights)


class _FixedGrowth(BatchGrowth):
    def __init__(self, weights: Tensor) -> None:
        self._weights = weights

    def gains(self) -> Tensor:
        return self._weights

    def add(self, elements: Tensor) -> None:
        """No gain depends on the set."""


class _ExactBounding(Bounding):
    """f is its own majorant."""

    def __init__(self, f: Evaluable, weights: Tensor) -> None:
        self.f, self._weights = f, weights

    def majorants(self, mask: Tensor, tilt: Tensor) -> list[Majorants]:
        return [Exact(self._weights.double())]

    def program(self, subcube: Subcube, sets: Tensor, most_entries: int) -> Program | None:
        return Program.linear(self._weights, subcube)

    def value_errors(self, masks: Tensor, values: Tensor, given: Tensor | None = None) -> Tensor:
        counted = as_numbers(masks if given is None else masks & ~given, self._weights.dtype)
        # Adding a zero is exact, and so only the members count as terms.
        return (counted.sum(-1) - 1).clamp(min=0) * EPSILON * (counted @ self._weights.abs())

    def gains_and_errors(self, mask: Tensor) -> tuple[Tensor, Tensor]:
        return self.least_gains(is_quick=True)

    def least_gains(self, is_quick: bool) -> tuple[Tensor, Tensor]:
        return self._weights, torch.zeros_like(self._weights)

    def is_whole(self) -> bool:
        return are_whole(self._weights)


class _OpeningBounding(_ExactBounding):
    def opening_cost(self, mask: Tensor) -> float:
        return 0 - float(self._weights.double() @ mask.double())
