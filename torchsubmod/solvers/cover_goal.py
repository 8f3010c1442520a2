"""What `cover` is asked for, and what can be done to one set with that in mind."""

import bisect
import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchsubmod._core.cache import lazy
from torchsubmod._core.costs import work_of
from torchsubmod._core.effort import spend
from torchsubmod._core.scans import running_sums
from torchsubmod.objectives.builtin import are_whole
from torchsubmod.objectives.inspection import values_of
from torchsubmod.search.problem import Problem, positive


@dataclass(frozen=True, eq=False)
class Goal:
    """To reach `target` within the problem's constraint, at `prices` `(n,)` in float64."""

    problem: Problem
    prices: Tensor
    target: float

    def cost_of(self, mask: Tensor) -> float:
        return float((self.prices * mask).sum())

    def is_reached(self, mask: Tensor) -> bool:
        return float(values_of(self.problem.precise, mask)) >= self.target

    def lower_bound(self, proved: float) -> float:
        """With whole prices, every cost is whole."""
        return float(math.ceil(proved)) if math.isfinite(proved) and self.is_whole else proved

    @lazy
    def is_whole(self) -> bool:
        return are_whole(self.prices)

    def pruned(self, mask: Tensor, reaches: Callable[[Tensor], object] | None = None) -> Tensor:
        """Without each element that it can spare, the dearest first."""
        problem, given, mask = self.problem, mask, mask.clone()
        waiting = self._maybe_spare(mask, self.prices.argsort(descending=True, stable=True))
        while len(waiting):
            spend(work_of(steps=60) + problem.workload.value)
            element, waiting = int(waiting[0]), waiting[1:]
            mask[element] = False
            if not ((reaches or self.is_reached)(mask) and (problem.is_down_closed or problem.c.is_feasible(mask))):
                mask[element] = True
                if len(waiting) * problem.workload.value > problem.workload.gains:
                    waiting = self._maybe_spare(mask, waiting)
        # Only under mixed signs can one element's leaving make another spare.
        return self.pruned(mask, reaches) if problem.rows.has_mixed_signs and (mask != given).any() else mask

    def _maybe_spare(self, mask: Tensor, elements: Tensor) -> Tensor:
        f, rows = self.problem.precise, self.problem.rows
        value, losses = f.value_and_gains(mask)
        is_spare = mask & (losses <= value - self.target + 4 * f.roundoff * value.abs())
        is_spare = is_spare if rows.is_down_closed else is_spare & rows.hold_after_flip(mask[None], -1)[0]
        return elements[is_spare[elements]]

    def extended(self, mask: Tensor) -> Tensor:
        """With as few further elements as reach the target, by their first gain per price, and whatever the limits."""
        problem = self.problem
        order = (problem.singles / positive(self.prices)).argsort(descending=True, stable=True)
        order = order[(problem.rows.usable & ~mask)[order]]
        count = bisect.bisect(
            range(len(order)), False, key=lambda count: self.is_reached(mask.index_fill(0, order[:count], True))
        )
        return mask.index_fill(0, order[:count], True)

    def trimmed(self, mask: Tensor, budget: float) -> Tensor:
        """Within a budget, by dropping what loses least for its price."""
        members = mask.nonzero()[:, 0]
        members = members[
            (self.problem.f.gains(mask)[members] / self.prices[members]).nan_to_num(math.inf).argsort(descending=True)
        ]
        return torch.zeros_like(mask).index_fill_(0, members[running_sums(self.prices[members], 0) <= budget], True)
