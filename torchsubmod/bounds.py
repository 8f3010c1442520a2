"""Proved upper bounds on the optimum: the maximum of a majorant of f over the constraint's polytope."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from torchsubmod._effort import STEP, Effort, spend
from torchsubmod.constraints.base import Constraint
from torchsubmod.constraints.linear import SLACK
from torchsubmod.objectives.base import SetFunction
from torchsubmod.objectives.majorants import Majorants, anchored_majorants
from torchsubmod.polytopes.base import Polytope

# A feasible set may use the slack of its budgets, and so lie this far outside the polytope.
_OUTSIDE = 2 * max(SLACK.values())

# The descent's step shrinks whenever this many in a row fail to lower the bound noticeably.
_PATIENCE, _NOTICEABLE, _SHRINKAGE, _SHORTEST_STEP = 8, 1e-8, 0.75, 1e-3
_MOMENTUM, _MEMORY, _FLAT = 0.7, 50, 1e-16
# A proof may cost another LP. It comes every few steps, and before the share ends.
_PROVE_EVERY, _PROVE_BY = 16, 0.9


def bound_over(region: Polytope, constants: Tensor, slopes: Tensor) -> float:
    """The least of the bounds that some majorants give."""
    linear = region.linear_bound(slopes)
    return float((constants + linear + _OUTSIDE * linear.abs()).min())


def _plain_majorants(f: SetFunction, mask: Tensor) -> tuple[Tensor, Tensor]:
    return anchored_majorants(f, torch.stack([mask, torch.zeros_like(mask), torch.ones_like(mask)]))


@torch.no_grad()
def modular_bound(f: SetFunction, constraint: Constraint, mask: Tensor) -> float:
    """For f in float64: the least maximum over P of the majorants at `mask`, ∅ and the full set."""
    return bound_over(constraint.polytope.remembering(), *_plain_majorants(f, mask))


def quick_bounds(f: SetFunction, constraint: Constraint, mask: Tensor, singles: Tensor | None) -> Iterator[float]:
    """Like `modular_bound`, but over regions around P, the quickest first.

    For a monotone f, pass its gains at ∅ in any precision. The full set is then spared, and so is ∅ unless they
    show that it is worth a pass in float64.
    """
    majorants = _plain_majorants(f, mask) if singles is None else anchored_majorants(f, mask[None], is_monotone=True)
    regions, bounds = constraint.polytope.outer_regions(), []
    for region in regions:
        bounds.append(bound_over(region, *majorants))
        yield bounds[-1]
    if singles is not None and min(float(region.linear_bound(singles)) for region in regions) < min(bounds):
        majorants = anchored_majorants(f, torch.zeros_like(mask)[None], is_monotone=True)
        yield from (bound_over(region, *majorants) for region in regions)


class Descent:
    """Looks for a family's lowest bound by subgradient steps with momentum, and can be resumed.

    Attributes:
        bound: the least that is proved so far.
        slopes: those of the best majorant.
        x: a running mean of the oracle's answers. It tends to a solution of the relaxation that is dual to the
            family, and where the bound is tight, that is a far better point to round than any maximiser of F.
    """

    def __init__(self, family: Majorants, region: Polytope) -> None:
        self._family, self._region = family, region
        self._step, self._steps, self._failures = 1.0, 0, 0
        self.bound = self._height = math.inf
        self._direction, self.x = torch.zeros_like(family.start), family.start.new_zeros(region.n)
        self._visit(family.project(family.start))
        self._prove()

    @property
    def is_settled(self) -> bool:
        return self._step < _SHORTEST_STEP

    def run(self, value: float, enough: float, effort: Effort) -> None:
        """Descend towards the `value` of the best known set, until the bound is `enough` or the share is spent."""
        while not self.is_settled and self.bound > enough and effort.progress < _PROVE_BY:
            self._advance(self._height - value)
            if self._steps % _PROVE_EVERY == 0:
                self._prove()
        self._prove()

    def _visit(self, theta: Tensor) -> None:
        spend(self._family.work + 70 * STEP + 60 * self._region.n)
        constant, slopes = self._family.at(theta)
        x = self._region.maximize_linear(slopes)
        self._theta, self._derivative, self._steps = theta, self._family.derivative(theta, x), self._steps + 1
        self._direction = self._direction.lerp(self._derivative, max(1 - _MOMENTUM, 1 / self._steps))
        self.x = self.x.lerp(x, max(1 / _MEMORY, 2 / (self._steps + 1)))
        height = float(constant + slopes @ x)
        self._failures = 0 if height < self._height - _NOTICEABLE * abs(height) else self._failures + 1
        if self._failures and self._failures % _PATIENCE == 0:
            self._step *= _SHRINKAGE
        if height < self._height:
            self._height, self._constant, self.slopes, self._is_proved = height, constant, slopes, False

    def _advance(self, distance: float) -> None:
        """Polyak's step, for a bound that is `distance` above the best set."""
        length = self._length(self._direction, distance) * self._length(self._derivative, distance)
        if length < _FLAT:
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
            self.bound, self._is_proved = min(self.bound, bound_over(self._region, self._constant, self.slopes)), True
