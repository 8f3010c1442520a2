"""Modular functions above an objective. The maximum of any one over a polytope bounds the optimum."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchsubmod._core.effort import STEP
from torchsubmod._core.roundoff import EPSILON, rounding_of
from torchsubmod._core.scans import running_sums

if TYPE_CHECKING:
    from torchsubmod.objectives.base import SetFunction


class Majorants(ABC):
    """A family of majorants, indexed by a float64 vector θ. Each is valid, so the search for a good θ may be rough.

    Attributes:
        start: a first θ. Its entries are in the units of f, so that the families of a sum can share a step.
        work: of one `at` and one `derivative`.
        rounding: the relative error that `at` allows for. The default is for a few operations.
    """

    start: Tensor
    work: float
    rounding = 8 * EPSILON

    def at(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """A constant and slopes `(n,)` with f(T) ≤ constant + Σ_{j∈T} slopes_j for all T, padded for rounding."""
        constant, slopes = self._at(theta)
        return constant + self.rounding * constant.abs(), slopes.add(slopes.abs(), alpha=self.rounding)

    @abstractmethod
    def _at(self, theta: Tensor) -> tuple[Tensor, Tensor]: ...

    @abstractmethod
    def derivative(self, theta: Tensor, x: Tensor) -> Tensor:
        """A subgradient in θ of constant + slopes·x."""

    @abstractmethod
    def project(self, theta: Tensor) -> Tensor:
        """The nearest θ that the family has."""

    def squared_length(self, step: Tensor) -> Tensor:
        """Of a change of θ, which may be spread over several ranks."""
        return step @ step


def anchored_majorants(f: "SetFunction", anchors: Tensor, is_quick: bool = False) -> tuple[Tensor, Tensor]:
    """For each set S of `anchors` `(rows, n)`, a constant and slopes of a modular function above a submodular f.

    For all T, f(T) ≤ f(S) + Σ_{j∈T∖S} f(j | S) − Σ_{j∈S∖T} f(j | N − j). The last sum needs the gains at the full
    set, which can be costly. If `is_quick`, a monotone f may leave it out.
    """
    least = torch.sub(*f._least_gains(is_quick)) if anchors.any() else anchors.new_zeros(f.n, dtype=torch.float64)
    # One by one, because a batch may be padded to its largest set.
    majorants = [
        anchored_majorant(f, mask, least if mask.all() else torch.add(*f._gains_and_errors(mask)), least)
        for mask in anchors
    ]
    constants, slopes = zip(*majorants, strict=True)
    return torch.stack(constants), torch.stack(slopes)


def anchored_majorant(f: "SetFunction", mask: Tensor, most: Tensor, least: Tensor) -> tuple[Tensor, Tensor]:
    """One of them, if outsiders add at `most` so much to the set, and members add at `least` so much to any."""
    value, lost = f(mask[None]).double(), least * mask
    ceiling = (value + f._value_errors(mask[None], value))[0]
    return ceiling - lost.sum() + rounding_of(f.n) * lost.abs().sum(), torch.where(mask, least, most)


class Blends(Majorants):
    """The weighted means of a few majorants."""

    def __init__(self, constants: Tensor, slopes: Tensor, unit: float = 1.0) -> None:
        """The weights add up to `unit`, which should be about as large as f's values."""
        # Padded before they are blended, in which they may cancel.
        self._constants, self._slopes = (part + rounding_of(len(part)) * part.abs() for part in (constants, slopes))
        self._unit = unit or 1.0
        self.start = constants.new_zeros(len(constants))
        self.start[0] = self._unit
        self.work = 20 * STEP + 2 * slopes.numel()

    def _at(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        weights = theta / theta.sum()
        return weights @ self._constants, weights @ self._slopes

    def derivative(self, theta: Tensor, x: Tensor) -> Tensor:
        heights = self._constants + self._slopes @ x
        return (heights - heights.mean()) / self._unit

    def project(self, theta: Tensor) -> Tensor:
        counts = torch.arange(1, len(theta) + 1, device=theta.device)
        level = ((running_sums(theta.sort(descending=True).values, 0) - self._unit) / counts).max()
        return (theta - level).clamp(min=0)


class Sums(Majorants):
    """For Σ a_k f_k, one majorant of each part."""

    def __init__(self, parts: Sequence[Majorants], factors: Sequence[float]) -> None:
        self._parts, self._factors = parts, factors
        # θ keeps the units of the sum.
        self._units = [factor or 1.0 for factor in factors]
        self.start = torch.cat([unit * part.start for part, unit in zip(parts, self._units, strict=True)])
        self.work = sum(part.work + 8 * STEP for part in parts)

    def _split(self, theta: Tensor) -> list[tuple[Majorants, Tensor]]:
        pieces = theta.split([len(part.start) for part in self._parts])
        return [
            (part, part.project(piece / unit))
            for part, piece, unit in zip(self._parts, pieces, self._units, strict=True)
        ]

    def _at(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        constants, slopes = zip(*(part.at(piece) for part, piece in self._split(theta)), strict=True)
        factors, terms = (
            theta.new_tensor(self._factors),
            torch.column_stack([torch.stack(constants), torch.stack(slopes)]),
        )
        total = factors @ terms.add_(terms.abs(), alpha=len(factors) * EPSILON)
        return total[0], total[1:]

    def derivative(self, theta: Tensor, x: Tensor) -> Tensor:
        return torch.cat([part.derivative(piece, x) for part, piece in self._split(theta)])

    def project(self, theta: Tensor) -> Tensor:
        return torch.cat([unit * piece for (_, piece), unit in zip(self._split(theta), self._units, strict=True)])

    def squared_length(self, step: Tensor) -> Tensor:
        pieces = step.split([len(part.start) for part in self._parts])
        return torch.stack([part.squared_length(piece) for part, piece in zip(self._parts, pieces, strict=True)]).sum()


class Conditioned(Majorants):
    """For S ↦ f(S ∪ T) + shift, the majorants of f with T put in."""

    def __init__(self, base: Majorants, chosen: Tensor, shift: float) -> None:
        self._base, self._chosen, self._shift = base, chosen, shift
        self.start, self.work = base.start, base.work + 8 * STEP

    def _at(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        constant, slopes = self._base.at(theta)
        given = slopes * self._chosen
        error = rounding_of(len(given)) * (constant.abs() + given.abs().sum() + abs(self._shift))
        return constant + given.sum() + self._shift + error, slopes * ~self._chosen

    def derivative(self, theta: Tensor, x: Tensor) -> Tensor:
        return self._base.derivative(theta, x.masked_fill(self._chosen, 1))

    def project(self, theta: Tensor) -> Tensor:
        return self._base.project(theta)

    def squared_length(self, step: Tensor) -> Tensor:
        return self._base.squared_length(step)
