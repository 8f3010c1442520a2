"""Modular functions above an objective. The maximum of any one over a polytope bounds the optimum."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from torchsubmod._core.inputs import as_tensor
from torchsubmod._core.numerics import EPSILON, rounding_of, running_sums
from torchsubmod.errors import InputError


class Majorants(ABC):
    """A family of majorants, indexed by a float64 vector θ. Each is valid, so the search for a good θ may be rough.

    A subclass sets `start`, and writes `unpadded`, `derivative` and `project`.

    Attributes:
        start: a first θ. Its entries are in the units of f, so that the families of a sum can share a step.
        rounding: the relative error that `at` allows for. The default is for a few operations.
    """

    start: Tensor
    rounding = 8 * EPSILON

    def at(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """A constant and slopes `(n,)` with f(T) ≤ constant + Σ_{j∈T} slopes_j for all T, padded for rounding."""
        constant, slopes = self.unpadded(theta)
        return constant + self.rounding * constant.abs(), slopes.add(slopes.abs(), alpha=self.rounding)

    @abstractmethod
    def unpadded(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """The same without the padding, in float64."""

    @abstractmethod
    def derivative(self, theta: Tensor, x: Tensor) -> Tensor:
        """A subgradient in θ of constant + slopes·x."""

    @abstractmethod
    def project(self, theta: Tensor) -> Tensor:
        """The nearest θ that the family has."""

    def examples(self) -> list[Tensor]:
        """A few θ by which to test a user's family."""
        return [self.project(self.start)]

    def squared_length(self, step: Tensor) -> Tensor:
        """Of a change of θ, which may be spread over several ranks."""
        return step @ step


class Exact(Majorants):
    """A modular function is its own majorant, and needs no θ."""

    def __init__(self, slopes: Tensor) -> None:
        self.start, self._majorant = slopes.new_empty(0), (slopes.new_zeros(()), slopes)

    def unpadded(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        return self._majorant

    def derivative(self, theta: Tensor, x: Tensor) -> Tensor:
        return theta

    def project(self, theta: Tensor) -> Tensor:
        return theta


class Blends(Majorants):
    """The weighted means of a few majorants."""

    def __init__(self, constants: Tensor, slopes: Tensor, unit: float = 1.0) -> None:
        """Each is a constant `(count,)` and slopes `(count, n)`. `unit` should be about as large as f's values."""
        constants, slopes = as_tensor("constants", constants).double(), as_tensor("slopes", slopes).double()
        if constants.dim() != 1 or slopes.dim() != 2 or not 0 < len(constants) == len(slopes):
            raise InputError(
                f"Blends got constants {tuple(constants.shape)} and slopes {tuple(slopes.shape)}, but needs (count,) "
                "and (count, n), with a row for each majorant."
            )
        # Padded before they are blended, in which they may cancel.
        self._constants, self._slopes = (part + rounding_of(len(part)) * part.abs() for part in (constants, slopes))
        self._unit = abs(unit) or 1.0
        self.start = constants.new_zeros(len(constants))
        self.start[0] = self._unit

    def unpadded(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        weights = theta / theta.sum()
        return weights @ self._constants, weights @ self._slopes

    def derivative(self, theta: Tensor, x: Tensor) -> Tensor:
        heights = self._constants + self._slopes @ x
        return (heights - heights.mean()) / self._unit

    def project(self, theta: Tensor) -> Tensor:
        counts = torch.arange(1, len(theta) + 1, device=theta.device)
        level = ((running_sums(theta.sort(descending=True).values, 0) - self._unit) / counts).max()
        return (theta - level).clamp(min=0)

    def examples(self) -> list[Tensor]:
        return list(torch.full_like(self.start, self._unit).diag())
