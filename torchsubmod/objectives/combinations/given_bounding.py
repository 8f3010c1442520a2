"""Bounds on an objective for which some elements are always in."""

import math

from torch import Tensor

from torchsubmod._core.costs import work_of
from torchsubmod._core.roundoff import rounding_of
from torchsubmod.objectives.protocols.bounding import Bounding
from torchsubmod.objectives.protocols.evaluating import Evaluable
from torchsubmod.objectives.protocols.majorants import Majorants
from torchsubmod.objectives.protocols.programs import Core, Program


class LaterBounding(Bounding):
    def __init__(self, f: Evaluable, base: Bounding, chosen: Tensor, is_relative: bool) -> None:
        """If `is_relative`, f leaves out what the `chosen` elements are worth."""
        self.f, self._base, self._chosen, self._is_relative = f, base, chosen, is_relative

    def majorants(self, mask: Tensor, tilt: Tensor) -> list[Majorants]:
        shift = self._shift()
        return [Conditioned(family, self._chosen, shift) for family in self._base.majorants(mask | self._chosen, tilt)]

    def _shift(self) -> float:
        value = self._base.f(self._chosen)
        return self._is_relative * float(self._base.value_errors(self._chosen, value) - value)

    def program(self, core: Core, sets: Tensor, most_entries: int) -> Program | None:
        chosen = self._chosen
        found = self._base.program(Core(core.inside | chosen, core.free & ~chosen), sets | chosen, most_entries)
        return found and found._replace(constant=math.nextafter(found.constant + self._shift(), math.inf))

    def value_errors(self, masks: Tensor, values: Tensor, given: Tensor | None = None) -> Tensor:
        if given is None and not self._is_relative:
            return self._base.value_errors(masks | self._chosen, values)
        return self._base.value_errors(masks, values, self._chosen if given is None else self._chosen | given)

    def gains_and_errors(self, mask: Tensor) -> tuple[Tensor, Tensor]:
        gains, errors = self._base.gains_and_errors(mask | self._chosen)
        return gains * ~self._chosen, errors * ~self._chosen

    def least_gains(self, is_quick: bool) -> tuple[Tensor, Tensor]:
        gains, errors = self._base.least_gains(is_quick)
        return gains * ~self._chosen, errors * ~self._chosen

    def caveat(self, mask: Tensor) -> str | None:
        return self._base.caveat(mask | self._chosen)

    def is_whole(self) -> bool:
        return self._base.is_whole()


class Conditioned(Majorants):
    """For S ↦ f(S ∪ T) + shift, the majorants of f with T put in."""

    def __init__(self, base: Majorants, chosen: Tensor, shift: float) -> None:
        self._base, self._chosen, self._shift = base, chosen, shift
        self.start, self.work = base.start, base.work + work_of(steps=8)

    def unpadded(self, theta: Tensor) -> tuple[Tensor, Tensor]:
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
