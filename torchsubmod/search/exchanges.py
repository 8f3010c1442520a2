"""Moves for any objective and constraint, in which members leave and greedy fills the room."""

import math

import torch
from torch import Tensor

from torchsubmod._core.stopping import StoppingCriterion
from torchsubmod.objectives.inspection import has_kernels
from torchsubmod.search.elite_pool import ElitePool
from torchsubmod.search.problem import Problem
from torchsubmod.search.refill import fill_up, passes_per_refill

# So many members are tried at once, each in a set of its own.
_BATCH = 8
# A ruin takes up to this share of the members, and the costs then get up to so much noise.
_MOST_RUINED, _MOST_NOISE = 0.2, 0.1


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


def is_too_large_to_exchange(problem: Problem, pool: ElitePool, stop: StoppingCriterion) -> bool:
    """Whether all of `stop` would not do to try each member."""
    passes = problem.passes_in(stop) * stop.total / (stop.left or 1)
    is_large = int(pool.incumbent.sum()) * passes_per_refill(problem) > passes
    return is_large and has_kernels(problem.f) and not problem.rows.tests


def ruin_and_recreate(problem: Problem, pool: ElitePool, stop: StoppingCriterion) -> None:
    """Several members leave at once (Schrimpf and others 2000)."""
    first, choices = torch.zeros(1, dtype=torch.long, device=problem.device), problem.cost_choices or [problem.costs]
    while not stop():
        costs = choices[problem.draws.integers(len(choices))]
        priorities = 1 / shaken(problem, costs).float()
        found = fill_up(problem, ruined(problem, pool.incumbent, costs)[None], priorities[None], stop)
        pool.merge(first, first, found, pool.judge(found))
        stop.count(2)


def ruined(problem: Problem, mask: Tensor, costs: Tensor) -> Tensor:
    """Without some members, mostly those that bring least for their cost."""
    members, draws = mask.nonzero()[:, 0], problem.draws
    places = (problem.f.gains(mask) / costs)[members].argsort(stable=True).argsort()
    keys = (places + 1).log() + 4 * draws.random() * problem.noise(len(members))
    count = 1 + math.ceil((_MOST_RUINED * len(members)) ** draws.random())
    return mask.index_fill(0, members[keys.argsort()[:count]], False)


def shaken(problem: Problem, costs: Tensor) -> Tensor:
    """So that greedy doesn't just undo a ruin."""
    return costs * (_MOST_NOISE * problem.draws.random() ** 2 * problem.noise(len(costs))).exp()
