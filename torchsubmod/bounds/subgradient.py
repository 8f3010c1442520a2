"""The search for the majorant that gives the lowest bound."""

import math

import torch
from torch import Tensor

from torchsubmod._core.inputs import HOST
from torchsubmod._core.stopping import StoppingCriterion, checkpoint
from torchsubmod.bounds.modular import bound_over
from torchsubmod.constraints.polytopes.base import Polytope
from torchsubmod.objectives.protocols.majorants import Majorants

# The step shrinks by this factor whenever so many in a row fail to lower the bound by this share of the gap.
_SHRINKAGE, _PATIENCE, _NOTICEABLE = 0.75, 8, 1e-4
_SHORTEST_STEP, _MOMENTUM = 1e-3, 0.7
# The fractional point is a mean over about so many steps.
_MEMORY = 50
# A proof may cost another LP, so it comes only once in so many steps.
_PROVE_EVERY = 16
# A direction that is shorter than this leads nowhere.
_FLAT = 1e-16


class Subgradient:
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
        self._step, self._steps, self._failures, self._patience = step, 0, 0, _PATIENCE
        self.bound = self._height = math.inf
        self._target, self._is_proved = 0.0, True
        self._direction, self.x = torch.zeros_like(family.start), family.start.new_zeros(region.n, device=device)
        self.constant, self.slopes = self.x.new_full((), math.inf), self.x
        self._visit(family.project(family.start), family.start.new_ones((), dtype=torch.bool))
        self._prove()

    @property
    def is_settled(self) -> bool:
        return self._step < _SHORTEST_STEP

    def run(
        self, value: float, enough: float, stop: StoppingCriterion, steps: float = math.inf, weight: float = 1
    ) -> bool:
        """Descend towards the `value` of the best known set, until the bound is `enough` or it is time to stop.

        A step counts as `weight` iterations. Returns whether it was the limit on `steps` that ended it.
        """
        self._target, last = value, self._steps + steps
        first, begun = self._steps, stop.progress
        while not self.is_settled and self.bound > enough and self._steps < last:
            # The last proof needs time too.
            if (progress := stop.progress) >= 0.9:
                break
            if self._steps > first and progress > begun:
                # With room for few steps, they must shrink sooner.
                expected = first + (self._steps - first) * (1 - begun) / (progress - begun)
                self._patience = math.ceil(min(expected / 100, _PATIENCE))
            self._advance(self._height - value)
            stop.count(weight)
            if self._steps % _PROVE_EVERY == 0:
                self._prove()
        self._prove()
        return self._steps >= last

    def _visit(self, theta: Tensor, moves: Tensor) -> None:
        checkpoint()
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
        self._direction = self._direction.lerp(self._derivative, max(1 - _MOMENTUM, 1 / self._steps))
        self.x = self.x.lerp(x, max(1 / _MEMORY, 2 / (self._steps + 1)))
        height = float(constant + slopes @ x)
        is_lower = height < self._height - _NOTICEABLE * abs(height - self._target)
        self._failures = 0 if is_lower else self._failures + 1
        if self._failures >= self._patience:
            self._step, self._failures = self._step * _SHRINKAGE, 0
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
