"""Modular functions above an objective. The maximum of any one over a polytope bounds the optimum."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchsubmod._effort import STEP

if TYPE_CHECKING:
    from torchsubmod.objectives.base import SetFunction

#: The relative error allowed for in a majorant. It covers a float64 sum of eight million terms in any order.
ROUNDING = 2.0**-30


class Majorants(ABC):
    """A family of majorants, indexed by a float64 vector θ. Each is valid, so the search for a good θ may be rough.

    Attributes:
        start: a first θ. Its entries are in the units of f, so that the families of a sum can share a step.
        work: of one `at` and one `derivative`.
    """

    start: Tensor
    work: float

    def at(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """A constant and slopes `(n,)` with f(T) ≤ constant + Σ_{j∈T} slopes_j for all T, padded for rounding."""
        constant, slopes = self._at(theta)
        return constant + ROUNDING * constant.abs(), slopes.add(slopes.abs(), alpha=ROUNDING)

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


def anchored_majorants(f: "SetFunction", anchors: Tensor, is_monotone: bool = False) -> tuple[Tensor, Tensor]:
    """For each set S of `anchors` `(rows, n)`, a constant and slopes of a modular function above a submodular f.

    For all T, f(T) ≤ f(S) + Σ_{j∈T∖S} f(j | S) − Σ_{j∈S∖T} f(j | N − j). The last sum needs the gains at the full
    set, which can be costly. It is left out if `is_monotone`.
    """
    sets = anchors if is_monotone or anchors[-1].all() else torch.cat([anchors, anchors.new_ones(1, f.n)])
    # One by one, because a batch may be padded to its largest set.
    pairs = [f.value_and_gains(mask[None]) for mask in sets]
    values, gains = (torch.cat(results).double() for results in zip(*pairs, strict=True))
    # A gain may be the difference of two values, and inherit their rounding errors.
    value_errors, hidden = f.roundoff * values.abs(), f._cancellation()
    errors = value_errors[:, None] + f.roundoff * gains.abs() + (0 if f.has_closed_form else hidden)
    least_lost = torch.zeros_like(gains[-1]) if is_monotone else gains[-1] - errors[-1]
    constants = values + value_errors + hidden * sets.any(1).double() - (least_lost * sets).sum(1)
    return constants[: len(anchors)], torch.where(sets, least_lost, gains + errors)[: len(anchors)]


class Blends(Majorants):
    """The weighted means of a few majorants."""

    def __init__(self, constants: Tensor, slopes: Tensor, unit: float = 1.0) -> None:
        """The weights add up to `unit`, which should be about as large as f's values."""
        self._constants, self._slopes, self._unit = constants, slopes, unit or 1.0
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
        level = ((theta.sort(descending=True).values.cumsum(0) - self._unit) / counts).max()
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
        factors = theta.new_tensor(self._factors)
        return factors @ torch.stack(constants), factors @ torch.stack(slopes)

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
        return constant + (slopes * self._chosen).sum() + self._shift, slopes * ~self._chosen

    def derivative(self, theta: Tensor, x: Tensor) -> Tensor:
        return self._base.derivative(theta, x.masked_fill(self._chosen, 1))

    def project(self, theta: Tensor) -> Tensor:
        return self._base.project(theta)

    def squared_length(self, step: Tensor) -> Tensor:
        return self._base.squared_length(step)
