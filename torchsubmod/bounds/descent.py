"""The search for the majorant that gives the lowest bound."""

import math

import torch
from torch import Tensor

from torchsubmod._core.costs import work_of
from torchsubmod._core.effort import Effort, spend
from torchsubmod._core.inputs import HOST
from torchsubmod.bounds.modular import bound_over
from torchsubmod.objectives.protocols.majorants import Majorants
from torchsubmod.polytopes.base import Polytope
from torchsubmod.search.settings import DESCENT

# A direction that is shorter than this leads nowhere.
_FLAT = 1e-16


class Descent:
    """Looks for a family's lowest bound by subgradient steps with momentum, and can be resumed.

    Attributes:
        bound: the least that is proved so far.
        constant: that of the best majorant, and `slopes` are its slopes.
        x: a running mean of the oracle's answers. It tends to a solution of the relaxation that is dual to the
            family, and where the bound is tight, that is a far better point to round than any maximiser of F.
    """

    def __init__(
        self, family: Majorants, region: Polytope, overrun: float = 0.0, step: float = 1.0, device: torch.device = HOST
    ) -> None:
        """The first steps aim to close the share `step` of the gap. The attributes and the oracle are on `device`."""
        self._family, self._region, self._overrun = family, region, overrun
        self._step, self._steps, self._failures, self._patience = step, 0, 0, DESCENT.patience
        self.bound = self._height = math.inf
        self._target, self._is_proved = 0.0, True
        self._direction, self.x = torch.zeros_like(family.start), family.start.new_zeros(region.n, device=device)
        self.constant, self.slopes = self.x.new_full((), math.inf), self.x
        self._visit(family.project(family.start), family.start.new_ones((), dtype=torch.bool))
        self._prove()

    @property
    def is_settled(self) -> bool:
        return self._step < DESCENT.shortest_step

    def run(self, value: float, enough: float, effort: Effort, steps: float = math.inf) -> bool:
        """Descend towards the `value` of the best known set, until the bound is `enough` or the share is spent.

        Returns whether it was the limit on `steps` that ended it.
        """
        self._target, last = value, self._steps + steps
        first, begun = self._steps, effort.progress
        while not self.is_settled and self.bound > enough and self._steps < last:
            if (progress := effort.progress) >= DESCENT.prove_by:
                break
            if self._steps > first and progress > begun:
                expected = first + (self._steps - first) * (1 - begun) / (progress - begun)
                self._patience = math.ceil(min(expected / DESCENT.steps_per_patience, DESCENT.patience))
            self._advance(self._height - value)
            if self._steps % DESCENT.prove_every == 0:
                self._prove()
        self._prove()
        return self._steps >= last

    def _visit(self, theta: Tensor, moves: Tensor) -> None:
        spend(self._family.work + work_of(steps=70, lookups=12 * self._region.n))
        constant, slopes = self._family.at(theta)
        # This is the step's one wait for the family's device.
        numbers = torch.cat([constant[None], slopes, moves[None]]).to(self.x.device)
        constant, slopes = numbers[0], numbers[1:-1]
        if not (numbers[-1] and numbers.abs().sum().isfinite()):
            self._step = 0
            return
        x = self._region.maximize_linear(slopes)
        self._theta, self._derivative, self._steps = (
            theta,
            self._family.derivative(theta, x.to(theta.device)),
            self._steps + 1,
        )
        self._direction = self._direction.lerp(self._derivative, max(1 - DESCENT.momentum, 1 / self._steps))
        self.x = self.x.lerp(x, max(1 / DESCENT.memory, 2 / (self._steps + 1)))
        height = float(constant + slopes @ x)
        is_lower = height < self._height - DESCENT.noticeable * abs(height - self._target)
        self._failures = 0 if is_lower else self._failures + 1
        if self._failures >= self._patience:
            self._step, self._failures = self._step * DESCENT.shrinkage, 0
        if height < self._height:
            self._height, self.constant, self.slopes, self._is_proved = height, constant, slopes, False

    def _advance(self, distance: float) -> None:
        """Polyak's step, for a bound that is `distance` above the best set."""
        if not distance > 0:
            self._step = 0
            return
        length = self._length(self._direction, distance) * self._length(self._derivative, distance)
        factor = torch.where(moves := length >= _FLAT, self._step * distance / length, 0)
        self._visit(self._family.project(self._theta - self._direction * factor), moves)

    def _length(self, direction: Tensor, distance: float) -> Tensor:
        """Without the part that points out of the family, which would only shorten the step."""
        family, square = self._family, self._family.squared_length(direction)
        probe = 1e-3 * distance / square.where(square > 0, 1)
        return family.squared_length(family.project(self._theta - probe * direction) - self._theta).sqrt() / probe

    def _prove(self) -> None:
        if not self._is_proved:
            bound = bound_over(self._region, self.constant, self.slopes, self._overrun)
            self.bound, self._is_proved = min(self.bound, bound), True
