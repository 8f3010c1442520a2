"""Proved upper bounds on the optimum: the maximum of a majorant of f over the constraint's polytope."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from torchsubmod._effort import STEP, Effort, spend
from torchsubmod._rounding import EPSILON
from torchsubmod.constraints.base import Constraint
from torchsubmod.constraints.quotas import Cardinality
from torchsubmod.objectives.base import SetFunction
from torchsubmod.objectives.majorants import Majorants, anchored_majorant
from torchsubmod.polytopes.base import Polytope

_ANCHORS_KEPT = 2
# Of a bound over a region with a closed form, for each element.
_REGION_WORK = 200
# The descent's step shrinks whenever this many in a row fail to lower the bound noticeably.
_PATIENCE, _NOTICEABLE, _SHRINKAGE, _SHORTEST_STEP = 8, 1e-4, 0.75, 1e-3
_MOMENTUM, _MEMORY, _FLAT = 0.7, 50, 1e-16
# A proof may cost another LP. It comes every few steps, and before the share ends.
_PROVE_EVERY, _PROVE_BY = 16, 0.9


def bound_over(region: Polytope, constants: Tensor, slopes: Tensor, overrun: float) -> float:
    """The least of the bounds that some majorants give, for sets that may lie in (1 + overrun) times the region."""
    is_finite = slopes.isfinite().all(-1) & constants.isfinite()
    linear = region.linear_bound(slopes.where(is_finite[..., None], 0))
    total = constants + linear + overrun * linear.abs()
    # The sum of two numbers is exact if one of them is 0.
    padded = total + EPSILON * (constants.abs() + linear.abs()) * ((constants != 0) & (linear != 0))
    return float(padded.where(is_finite & ~padded.isnan(), math.inf).min())


class Anchors:
    """A float64 objective's gains at the few sets that bounds and claims rest on, each computed once."""

    def __init__(self, f: SetFunction) -> None:
        self.f = f
        self._gains: list[tuple[Tensor, tuple[Tensor, Tensor]]] = []
        self._least: dict[bool, Tensor] = {}

    def known_gains(self, mask: Tensor) -> tuple[Tensor, Tensor] | None:
        return next((found for known, found in self._gains if torch.equal(known, mask)), None)

    def gains(self, mask: Tensor) -> tuple[Tensor, Tensor]:
        """What each outsider adds, and how far rounding may have moved that."""
        if (found := self.known_gains(mask)) is None:
            found = self.f._gains_and_errors(mask)
            self._gains = [*self._gains[-_ANCHORS_KEPT:], (mask.clone(), found)]
        return found

    def least_gains(self, is_quick: bool) -> Tensor:
        """No element adds less to any set."""
        if is_quick not in self._least:
            self._least[is_quick] = torch.sub(*self.f._least_gains(is_quick))
        return self._least[is_quick]

    def majorant(self, mask: Tensor, is_quick: bool) -> tuple[Tensor, Tensor]:
        """As `anchored_majorants` gives it."""
        least = self.least_gains(is_quick) if mask.any() else torch.zeros_like(mask, dtype=torch.float64)
        return anchored_majorant(self.f, mask, least if mask.all() else torch.add(*self.gains(mask)), least)


def modular_bound(f: SetFunction, constraint: Constraint, mask: Tensor, anchors: Anchors | None = None) -> float:
    """For f in float64: the least maximum over P of the majorants at `mask`, ∅ and the full set."""
    anchors, sets = anchors or Anchors(f), [mask, torch.zeros_like(mask), torch.ones_like(mask)]
    constants, slopes = zip(
        *(anchors.majorant(own, False) for own in sets[: 3 - f._is_slow_on_large_sets]), strict=True
    )
    return bound_over(
        constraint._hull().remembering(), torch.stack(constants), torch.stack(slopes), constraint._overrun()
    )


def quick_bounds(
    anchors: Anchors, constraint: Constraint, mask: Tensor, singles: Tensor, is_monotone: bool, size: int | None = None
) -> Iterator[float]:
    """Like `modular_bound`, but over regions around P, the quickest first. The first bound takes one pass over f.

    A monotone f is spared the full set. Any f is spared ∅, unless its gains there, `singles` in any precision, show
    that it is worth a pass in float64. No feasible set may have more elements than `size`.
    """
    f, regions, overrun = anchors.f, constraint._hull().outer_regions(), constraint._overrun()
    regions = (
        regions if size is None else [Cardinality(f.n, size).polytope.capped(constraint._hull().upper()), *regions]
    )
    nothing, least = torch.zeros_like(mask), math.inf
    others = [] if is_monotone or f._is_slow_on_large_sets else [~nothing]
    first, has_nothing = mask, not mask.any()
    if not (is_monotone or has_nothing or f._has_own_gains):
        # The answer's majorant would take a second pass, at the full set.
        first, others, has_nothing = nothing, [mask, *others], True
    majorants = [anchors.majorant(first, is_monotone)]
    for region in regions:
        for majorant in majorants:
            yield (least := min(least, bound_over(region, *majorant, overrun)))
            spend(_REGION_WORK * f.n)
        if not has_nothing and float(f(nothing) + region.linear_bound(singles)) < least:
            others, has_nothing = [nothing, *others], True
        while others:
            spend(pass_work(f))
            majorants.append(anchors.majorant(others.pop(0), is_monotone))
            yield (least := min(least, bound_over(region, *majorants[-1], overrun)))


def pass_work(f: SetFunction) -> float:
    """Of all gains at one set, unless they are asked for set by set, and so counted anyway."""
    return f._work(f.n) * f._has_own_gains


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
