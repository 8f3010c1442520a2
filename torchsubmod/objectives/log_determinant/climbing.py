"""The lowest tangents of concave functions, by spectral projected gradients (Birgin, Martínez, Raydan 2000)."""

import math

import torch
from torch import Tensor

from torchsubmod._core.costs import work_of
from torchsubmod._core.effort import affordable, part_of_the_time, require_time, spend
from torchsubmod._core.scans import running_sums
from torchsubmod.objectives.log_determinant.envelopes import Concave, Tangent

_MOST_STEPS = 300
# A climb is over once its bound is this near to its height. Both are logarithms.
_CLOSE = 1e-3
# A step must beat the worst of so many heights before it.
_MEMORY = 8
# So many steps' worth of the effort is left to whoever uses the tangents.
_RESERVE = 8


class Climb:
    """Towards the maximum of a function plus tilt·x, over the points of the cube that have the size of the start.

    Attributes:
        best: the tangent whose maximum over those points is the least so far, and `bound` is that maximum.
    """

    def __init__(self, function: Concave, start: Tensor, tilt: Tensor) -> None:
        self._function, self._tilt, self._size = function, tilt, round(float(start.sum()))
        self.best: Tangent | None = None
        self.heights: list[float] = []
        self.bound, self.is_stuck = math.inf, False
        self._x, self._trial, self._gradient, self._stride = start, start, torch.zeros_like(start), 0.1
        self.work = function.work + work_of(steps=50, lookups=20 * len(start))

    def step(self) -> None:
        require_time(self.work)
        spend(self.work)
        if not ((tangent := self._function.tangent(self._trial)) and self._accepts(tangent)):
            self._stride /= 4
            self.is_stuck = self._stride < 1e-9 or not self.heights
        self._aim()

    def _accepts(self, tangent: Tangent) -> bool:
        gradient, height = tangent.slopes + self._tilt, tangent.height + float(self._tilt @ self._trial)
        if (bound := float(tangent.constant + gradient.topk(self._size).values.sum())) < self.bound:
            self.best, self.bound = tangent, bound
        if height <= min(self.heights[-_MEMORY:], default=-math.inf):
            return False
        moved = self._trial - self._x
        if (bend := float(moved @ (self._gradient - gradient))) > 0:
            self._stride = min(float(moved @ moved) / bend, 1e3)
        self._x, self._gradient = self._trial, gradient
        self.heights.append(height)
        return True

    def may_beat(self, bound: float) -> bool:
        return not self.is_stuck and max(self.heights[-1:], default=-math.inf) < bound - _CLOSE

    def _aim(self) -> None:
        wanted, places = (self._x + self._stride * self._gradient).topk(self._function.support)
        self._trial = torch.zeros_like(self._x).index_copy_(0, places, nearest_of_size(wanted, self._size))


def nearest_of_size(point: Tensor, size: int) -> Tensor:
    """The nearest point of the cube whose entries add up to `size`. It is `point` less some level, clamped."""
    levels, order = torch.cat([point, point - 1]).sort(descending=True)
    # Between two of these levels, the sum grows by the count of the entries that are inside.
    inside = running_sums(1 - 2 * (order >= len(point)).long(), 0)[:-1]
    sums = running_sums(inside * -levels.diff(), 0)
    last = min(int((sums < size).sum()), len(sums) - 1)
    return (point - levels[last + 1] - (sums[last] - size) / inside[last].clamp(min=1)).clamp_(0, 1)


def lowest_tangents(climbs: list[Climb]) -> list[Tangent]:
    """The best of each climb, the lowest first."""
    with part_of_the_time(0.85):
        _take_turns(climbs)
    return [climb.best for climb in sorted(climbs, key=lambda climb: climb.bound) if climb.best]


def _take_turns(climbs: list[Climb]) -> None:
    """They share the effort. One stops once it has climbed above what any has proved."""
    spent = dict.fromkeys(climbs, 0.0)
    for _ in range(_MOST_STEPS * len(climbs)):
        bound = min(climb.bound for climb in climbs)
        going = [climb for climb in climbs if climb.may_beat(bound) and affordable(_RESERVE * climb.work)]
        if not going:
            return
        climb = min(going, key=spent.__getitem__)
        spent[climb] += climb.work
        climb.step()
