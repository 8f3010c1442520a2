"""Descent by exchanges, for any objective and constraint: a member leaves, and greedy fills the room."""

import math

import torch

from torchsubmod._core.stopping import StoppingCriterion
from torchsubmod.search.elite_pool import ElitePool
from torchsubmod.search.problem import Problem
from torchsubmod.search.refill import fill_up, passes_per_refill

# So many members are tried at once, each in a set of its own.
_BATCH = 8


class ExchangeDescent:
    def __init__(self, problem: Problem, pool: ElitePool) -> None:
        self._problem, self._pool = problem, pool
        # The members take turns. So many in a row have failed to improve a set of this value.
        self._next, self._failures, self._value = 0, 0, -math.inf

    def is_worth_trying(self, stop: StoppingCriterion) -> bool:
        """Whether the incumbent may not be a local optimum, and there is room to try all its members."""
        problem, size = self._problem, int(self._pool.incumbent.sum())
        is_open = self._pool.best > self._value or self._failures < size
        return is_open and not problem.rows.is_free and 0 < size * passes_per_refill(problem) < problem.passes_in(stop)

    def run(self, stop: StoppingCriterion) -> None:
        """From the incumbent to a local optimum, or until it is time to stop."""
        pool = self._pool
        while not stop():
            members = pool.incumbent.nonzero()[:, 0]
            if pool.best > self._value:
                self._failures, self._value = 0, pool.best
            if self._failures >= len(members):
                return
            leaving = members.roll(-self._next)[:_BATCH, None]
            masks = pool.incumbent.repeat(len(leaving), 1).scatter_(1, leaving, False)
            priorities = torch.ones_like(masks, dtype=torch.float32).scatter_(1, leaving, 0)
            found, ranks = fill_up(self._problem, masks, priorities, stop), members.new_zeros(len(masks))
            # A change that gains nothing would outdate the failures.
            values = pool.judge(found)
            pool.merge(ranks[:1], ranks, found, values.where(values > pool.best, -math.inf))
            self._next, self._failures = self._next + len(masks), self._failures + len(masks)
            stop.count(2)
