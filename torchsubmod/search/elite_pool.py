"""The best distinct sets so far."""

import contextlib
import math

import torch
from torch import Tensor

from torchsubmod._core.inputs import check_range
from torchsubmod._core.masks import mask_of
from torchsubmod._core.stopping import OutOfTime, checkpoint
from torchsubmod.objectives.inspection import values_of
from torchsubmod.search.problem import Problem

SIZE = 32
_SAME = 2.0**-42


class ElitePool:
    """Feasible sets with their float64 values, best first. Both change in one step, so Ctrl-C finds them in order."""

    def __init__(self, problem: Problem, size: int | None = None) -> None:
        self._problem, self._size = problem, size or SIZE
        masks = torch.empty(0, problem.c.n, dtype=torch.bool, device=problem.device)
        self._state = masks, masks.new_empty(0, dtype=torch.float64)

    def offer_start(self) -> None:
        """The problem's first feasible set, after any warm start. If there is only the empty set, it takes no time."""
        problem = self._problem
        if problem.warm_start is not None and problem.down_closed.is_feasible(problem.warm_start):
            self.offer(problem.warm_start[None])
        start = mask_of(problem.start, self.masks.new_empty(problem.c.n))[None]
        value = float(values_of(problem.precise, start)) if problem.start else problem.value_of_nothing
        self.offer(start, self.values.new_full((1,), value))

    @property
    def masks(self) -> Tensor:
        return self._state[0]

    @property
    def values(self) -> Tensor:
        return self._state[1]

    @property
    def incumbent(self) -> Tensor:
        """The best set."""
        return self.masks[0]

    @property
    def best(self) -> float:
        """Its value."""
        return float(self.values[0]) if len(self.values) else -math.inf

    def judge(self, masks: Tensor) -> Tensor:
        """The values in float64, and −∞ for a set that is not feasible."""
        values = self._problem.precise(masks).double()
        check_range("The value of f", values)
        return values.where(self._problem.c.is_feasible(masks), -math.inf)

    def offer(self, masks: Tensor, values: Tensor | None = None, leaving: Tensor | None = None) -> None:
        """Take in those of `masks` that are among the best, in place of the members `leaving`."""
        if values is None:
            # What is given anyway adds nothing, and would only use the budgets up.
            masks = masks & self._problem.rows.usable
            values = self.judge(masks)
        own = self.values if leaving is None else self.values.index_fill(0, leaving, -math.inf)
        masks, values = torch.cat([self.masks, masks]), torch.cat([own, values])
        values, order = values.sort(descending=True, stable=True)
        # Sets of equal value count as one. That also keeps a plateau from filling the pool.
        is_new = torch.cat([values.new_ones(1, dtype=torch.bool), values[1:] < values[:-1] - _SAME * values[1:].abs()])
        is_new &= values > -math.inf
        kept = is_new.nonzero()[: self._size, 0]
        self._state = masks[order[kept]], values[kept]

    def merge(self, parents: Tensor, ranks: Tensor, found: Tensor, values: Tensor) -> None:
        """Each set `found` is a change to the member at its rank. `parents` are the distinct `ranks`.

        The changes are applied, the best first. Each must stand beside those before it.
        """
        changes = found != self.masks[ranks]
        useful, order = (values >= self.values[ranks]) & changes.any(1), values.argsort(descending=True)
        merged, merged_values = self.masks[parents], self.values[parents]
        places = torch.searchsorted(parents, ranks).tolist()
        with contextlib.suppress(OutOfTime):
            for number in order[useful[order]].tolist():
                checkpoint()
                place = places[number]
                trial = torch.where(changes[number], found[number], merged[place])
                if (value := self.judge(trial)) >= merged_values[place]:
                    merged[place], merged_values[place] = trial, value
        self.offer(merged, merged_values, leaving=parents)
