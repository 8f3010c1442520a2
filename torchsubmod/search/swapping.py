"""Where only the size is limited: descend by many swaps at a time, and keep what is better in a shaken copy."""

import torch
from torch import Tensor

from torchsubmod._core.cache import lazy
from torchsubmod._core.costs import work_of
from torchsubmod._core.effort import Effort, spend, unhurried
from torchsubmod._core.matrices import totals
from torchsubmod.objectives.protocols.changing import Swaps
from torchsubmod.search.population import Population
from torchsubmod.search.problem import Problem
from torchsubmod.search.settings import SWAPS


class SwapSearch:
    def __init__(self, problem: Problem, population: Population) -> None:
        self._problem, self._population = problem, population
        self._swaps: Swaps | None = None
        #: The effort that `descend` took.
        self.first_descent = 0.0

    @lazy
    def applies(self) -> bool:
        return self._problem.f.for_changing().has_swaps and self._problem.rules.counts_only

    def _present_swaps(self) -> Swaps:
        if self._swaps is None:
            problem = self._problem
            spend(4 * problem.workload.gains)
            self._swaps = problem.f.for_changing().swaps(self._population.masks[0], problem.rules.usable)
        return self._swaps

    def descend(self, effort: Effort) -> None:
        """From the best set to a local optimum."""
        started = effort.now()
        try:
            self._descend(self._population.masks[0], effort)
        finally:
            self.first_descent = effort.now() - started
        # The swaps were made for a far worse set.
        if self.first_descent < SWAPS.renewal_share * effort.left:
            self._swaps = None
            self._descend(self._population.masks[0], effort)

    def _descend(self, mask: Tensor, effort: Effort) -> None:
        if not mask.any():
            return
        swaps, best = self._present_swaps(), self._population.masks[0]
        try:
            for _ in range(SWAPS.most_tables):
                leaving, joining = swaps.helpful(mask)
                if not len(leaving):
                    break
                mask = mask.index_fill(0, leaving, False).index_fill_(0, joining, True)
                if not effort.left:
                    break
        finally:
            with unhurried():
                self._population.offer(torch.stack([mask, _better_parts(swaps, best, mask)]))

    def shake(self, effort: Effort) -> None:
        """Move some members of the best set to random places, by what is to gain there, and descend."""
        problem, mask = self._problem, self._population.masks[0]
        gains, members = self._present_swaps().gains(mask), mask.nonzero()[:, 0]
        spend(work_of(steps=100) + 2 * problem.workload.value)
        share = problem.dice.uniform(*SWAPS.shaken_share)
        count = min(max(round(share * len(members)), problem.dice.randint(1, 3)), len(members), int((gains > 0).sum()))
        joining = (gains / -problem.uniform(len(gains)).log()).topk(count).indices
        leaving = members[problem.uniform(len(members)).topk(count).indices]
        self._descend(mask.index_fill(0, leaving, False).index_fill_(0, joining, True), effort)

    def follow(self, x: Tensor, effort: Effort, budget: float) -> float:
        """Descend from sets that a fractional point favours, until `budget` is spent. Returns what that took."""
        problem, mask, started = self._problem, self._population.masks[0], effort.now()
        while effort.left > self.first_descent:
            spend(work_of(steps=100) + 2 * problem.workload.value)
            keys = (x.float() / -problem.uniform(len(x)).log()).add_(mask, alpha=1e-6).where(problem.rules.usable, -1)
            self._descend(torch.zeros_like(mask).index_fill_(0, keys.topk(int(mask.sum())).indices, True), effort)
            if effort.now() - started >= budget:
                break
        return effort.now() - started


def _better_parts(swaps: Swaps, mask: Tensor, other: Tensor) -> Tensor:
    """`mask`, with the independent parts of `other` that improve it and keep its size (Whitley, Hains, Howe 2009)."""
    labels, gains = swaps.parts(mask, other)
    growth = totals(labels, other.long() - mask.long(), len(mask))
    is_taken = (growth == 0) & (gains > 0)
    for size in range(1, SWAPS.most_growth + 1):
        larger, smaller = ((growth == change).nonzero()[:, 0] for change in (size, -size))
        count = min(len(larger), len(smaller))
        larger, smaller = (own[gains[own].topk(count).indices] for own in (larger, smaller))
        pays = gains[larger] + gains[smaller] > 0
        is_taken.index_fill_(0, torch.cat([larger[pays], smaller[pays]]), True)
    return torch.where(is_taken[labels], other, mask)
