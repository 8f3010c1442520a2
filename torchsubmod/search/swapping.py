"""Where only the size is limited: descend by swaps, and keep what is better in shaken copies of the best set."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from torchsubmod._core.cache import lazy
from torchsubmod._core.costs import work_of
from torchsubmod._core.effort import Effort, spend, unhurried
from torchsubmod._core.threads import SLICE, in_threads
from torchsubmod._kernels.rows import Array
from torchsubmod._kernels.swaps import Medians, Offers, swap_down
from torchsubmod.objectives.protocols.compiled import on_host
from torchsubmod.search.annealing import walkers_for
from torchsubmod.search.population import Population
from torchsubmod.search.problem import Problem
from torchsubmod.search.settings import SWAPS

# Of an offer that the kernel reads.
_READ_WORK = 2.5


class SwapSearch:
    _offers: Offers
    _best: Medians

    def __init__(self, problem: Problem, population: Population) -> None:
        self._problem, self._population = problem, population
        #: The effort that `descend` took.
        self.first_descent = 0.0
        # The set for which the offers were listed, and the work of the last descent.
        self._listed_at: Array | None = None
        self._work = 0.0

    @lazy
    def applies(self) -> bool:
        return self._problem.f.for_changing().has_swaps and self._problem.rows.counts_only

    def _catch_up(self, effort: Effort) -> bool:
        """With the population's best set, which other moves may have changed. Returns whether it has members."""
        problem, mask = self._problem, self._population.masks[0]
        holds = on_host(mask)
        if not holds.any():
            return False
        if self._listed_at is None:
            spend(problem.workload.value + work_of(steps=100))
            offers = problem.f.for_changing().offers(mask, problem.rows.usable)
            self._offers, self._best, self._listed_at = offers, Medians.of(offers, holds), holds
        elif (holds != self._best.holds).any():
            self._best = Medians.of(self._offers, holds, self._best)
        try:
            self._settle([self._best], effort)
        finally:
            self._offer()
        return True

    def _settle(self, states: Sequence[Medians], effort: Effort) -> None:
        """Descend from each to a local optimum, unless the deadline comes first."""

        def descend(lanes: Array) -> int:
            spared = np.zeros(len(states[0].losses))
            return sum(swap_down(self._offers, states[lane], spared, int(SLICE / _READ_WORK)) for lane in lanes)

        while len(going := np.flatnonzero([not state.is_settled for state in states])):
            work = _READ_WORK * sum(in_threads(descend, going, self._work))
            self._work = work if len(states) > 1 else self._work
            spend(work_of(steps=5) + work)
            if not effort.until_deadline:
                break

    def _offer(self) -> None:
        population, mask = self._population, torch.from_numpy(self._best.holds.copy()).to(self._problem.device)
        if not torch.equal(mask, population.masks[0]):
            with unhurried():
                population.offer(mask[None])

    def descend(self, effort: Effort) -> None:
        """From the best set to a local optimum."""
        started = effort.now()
        try:
            self._catch_up(effort)
        finally:
            self.first_descent = effort.now() - started
        # The offers were listed for a far worse set.
        if self.first_descent < SWAPS.renewal_share * effort.left:
            self._listed_at = None
            self._catch_up(effort)

    def shake(self, effort: Effort, budget: float = 0.0) -> None:
        """Move some members to random places, by what is to gain there, and descend. Again, until `budget` is spent."""
        self._try_starts(self._shaken, effort, budget)

    def follow(self, x: Tensor, effort: Effort, budget: float) -> float:
        """Descend from sets that a fractional point favours, until `budget` is spent. Returns what that took."""
        started, masses = effort.now(), on_host(x * self._problem.rows.usable)
        if effort.left > self.first_descent:
            self._try_starts(
                lambda: self._drawn(masses + 1e-6 * self._best.holds, len(self._best.members)), effort, budget
            )
        return effort.now() - started

    def _drawn(self, masses: Array, count: int) -> Array:
        """So many elements without replacement, as a mask. At least that many have a mass."""
        keys = self._problem.draws.standard_exponential(len(masses)) / np.maximum(masses, 1e-300)
        mask = np.zeros(len(masses), np.bool_)
        mask[keys.argpartition(count - 1)[:count]] = True
        return mask

    def _shaken(self) -> Array:
        best, draws = self._best, self._problem.draws
        gains, size = (best.gains / (best.gains.max() or 1)) * ~best.holds, len(best.members)
        wanted = max(round(draws.uniform(*SWAPS.shaken_share) * size), int(draws.integers(1, 4)))
        count = min(wanted, size, int((gains > 1e-200).sum()))
        mask = best.holds | self._drawn(gains, count)
        mask[draws.permutation(best.members)[:count]] = False
        return mask

    def _try_starts(self, start: Callable[[], Array], effort: Effort, budget: float) -> None:
        end = effort.now() + budget
        if not self._catch_up(effort):
            return
        try:
            while effort.left:
                states = [Medians.of(self._offers, start(), self._best) for _ in range(walkers_for(effort))]
                spend(len(states) * work_of(steps=30, lookups=4 * (len(self._best.holds) + len(self._best.best))))
                try:
                    self._settle(states, effort)
                finally:
                    with unhurried():
                        for state in states:
                            self._take_better_parts(state)
                self._settle([self._best], effort)
                if effort.now() >= end:
                    break
        finally:
            self._offer()

    def _take_better_parts(self, other: Medians) -> None:
        """Those of its independent parts that improve the best set and keep its size (Whitley, Hains, Howe 2009)."""
        best = self._best
        labels, gains = best.parts(other)
        growth = np.bincount(labels, other.holds.astype(float) - best.holds, len(labels))
        is_taken, uneven = (growth == 0) & (gains > 0), growth.nonzero()[0]
        uneven = uneven[(-gains[uneven]).argsort()]
        for size in range(1, SWAPS.most_growth + 1):
            larger, smaller = (uneven[growth[uneven] == change] for change in (size, -size))
            larger, smaller = larger[: len(smaller)], smaller[: len(larger)]
            is_taken[larger] = is_taken[smaller] = gains[larger] + gains[smaller] > 0
        if is_taken.any():
            self._best = Medians.of(self._offers, np.where(is_taken[labels], other.holds, best.holds), best)
