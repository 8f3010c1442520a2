"""The search for the majorant that gives the lowest bound."""

import math

import torch
from torch import Tensor

from torchsubmod._core.effort import STEP, Effort, spend
from torchsubmod.bounds.modular import bound_over
from torchsubmod.objectives.protocols.majorants import Majorants
from torchsubmod.polytopes.base import Polytope

# The descent's step shrinks whenever this many in a row fail to lower the bound noticeably.
_PATIENCE, _NOTICEABLE, _SHRINKAGE, _SHORTEST_STEP = 8, 1e-4, 0.75, 1e-3
_MOMENTUM, _MEMORY, _FLAT = 0.7, 50, 1e-16
# A proof may cost another LP. It comes every few steps, and before the share ends.
_PROVE_EVERY, _PROVE_BY = 16, 0.9


class Descent:
    """Looks for a family's lowest bound by subgradient steps with momentum, and can be resumed.

    Attributes:
        bound: the least that is proved so far.
        slopes: those of the best majorant.
        x: a running mean of the oracle's answers. It tends to a solution of the relaxation that is dual to the
            family, and where the bound is tight, that is a far better point to round than any maximiser of F.
    """

    def __init__(self, family: Majorants, region: Polytope, overrun: float = 0.0) -> None:
        self._family, self._region, self._overrun = family, region, overrun
        self._step, self._steps, self._failures = 1.0, 0, 0
        self.bound = self._height = math.inf
        self._target, self._is_proved = 0.0, True
        self._direction, self.x = torch.zeros_like(family.start), family.start.new_zeros(region.n)
        self.slopes = self.x
        self._visit(family.project(family.start))
        self._prove()

    @property
    def is_settled(self) -> bool:
        return self._step < _SHORTEST_STEP

    def run(self, value: float, enough: float, effort: Effort) -> None:
        """Descend towards the `value` of the best known set, until the bound is `enough` or the share is spent."""
        self._target = value
        while not self.is_settled and self.bound > enough and effort.progress < _PROVE_BY:
            self._advance(self._height - value)
            if self._steps % _PROVE_EVERY == 0:
                self._prove()
        self._prove()

    def _visit(self, theta: Tensor) -> None:
        spend(self._family.work + 70 * STEP + 60 * self._region.n)
        constant, slopes = self._family.at(theta)
        if not (constant + slopes.abs().sum()).isfinite():
            self._step = 0
            return
        x = self._region.maximize_linear(slopes)
        self._theta, self._derivative, self._steps = theta, self._family.derivative(theta, x), self._steps + 1
        self._direction = self._direction.lerp(self._derivative, max(1 - _MOMENTUM, 1 / self._steps))
        self.x = self.x.lerp(x, max(1 / _MEMORY, 2 / (self._steps + 1)))
        height = float(constant + slopes @ x)
        self._failures = 0 if height < self._height - _NOTICEABLE * abs(height - self._target) else self._failures + 1
        if self._failures and self._failures % _PATIENCE == 0:
            self._step *= _SHRINKAGE
        if height < self._height:
            self._height, self._constant, self.slopes, self._is_proved = height, constant, slopes, False

    def _advance(self, distance: float) -> None:
        """Polyak's step, for a bound that is `distance` above the best set."""
        length = self._length(self._direction, distance) * self._length(self._derivative, distance)
        if not length >= _FLAT:
            self._step = 0
        else:
            self._visit(self._family.project(self._theta - self._direction * (self._step * distance / length)))

    def _length(self, direction: Tensor, distance: float) -> float:
        """Without the part that points out of the family, which would only shorten the step."""
        family = self._family
        probe = 1e-3 * distance / (float(family.squared_length(direction)) or 1.0)
        moved = family.project(self._theta - probe * direction) - self._theta
        return float(family.squared_length(moved).sqrt()) / probe if probe > 0 else 0

    def _prove(self) -> None:
        if not self._is_proved:
            bound = bound_over(self._region, self._constant, self.slopes, self._overrun)
            self.bound, self._is_proved = min(self.bound, bound), True
