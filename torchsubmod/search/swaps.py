"""Where only the size is limited: descend by swaps, and keep what is better in shaken copies of the best set."""

import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from torchsubmod._core.cache import lazy
from torchsubmod._core.stopping import StoppingCriterion, checkpoint, uninterrupted
from torchsubmod._core.threads import SLICE, in_threads
from torchsubmod._kernels.rows import Array
from torchsubmod._kernels.swaps import Medians, Offers, swap_down
from torchsubmod.objectives.moves import has_swaps, swap_offers
from torchsubmod.objectives.protocols.compiled import on_host
from torchsubmod.search.annealing import walkers_for
from torchsubmod.search.elite_pool import ElitePool
from torchsubmod.search.problem import Problem

# An offer takes the kernel as long as reading so many numbers.
_OFFER_READS = 2.5
# A shake moves a share of the members in this range.
_SHAKEN = 0.02, 0.15
# A part of another set may have up to so many members more, if another part has as many fewer.
_MOST_GROWTH = 2


class SwapSearch:
    _offers: Offers
    _best: Medians

    def __init__(self, problem: Problem, pool: ElitePool) -> None:
        self._problem, self._pool = problem, pool
        #: What `descend` took, in seconds or iterations.
        self.first_descent = 0.0
        # The set for which the offers were listed, and the reads of the last descent.
        self._listed_at: Array | None = None
        self._reads = 0.0

    @lazy
    def applies(self) -> bool:
        return has_swaps(self._problem.f) and self._problem.rows.counts_only

    @lazy
    def _sizes(self) -> tuple[int, int]:
        """The least and the largest that a set may have."""
        rows = self._problem.host_rows
        matrix = rows.matrix.where(rows.usable[rows.matrix.columns])
        each = matrix.row_sums() / max(int(rows.usable.sum()), 1)
        counts = (rows.limits / each).clamp(-1, matrix.m)
        return math.ceil(max([1, *counts[each < 0].tolist()])), math.floor(min([matrix.m, *counts[each > 0].tolist()]))

    def _catch_up(self, stop: StoppingCriterion) -> bool:
        """With the pool's best set, which other moves may have changed. Returns whether it has members."""
        problem, mask = self._problem, self._pool.incumbent
        holds = on_host(mask)
        if not holds.any():
            return False
        if self._listed_at is None:
            checkpoint()
            offers = swap_offers(problem.f, mask, problem.rows.usable)
            self._offers, self._best, self._listed_at = offers, Medians.of(offers, holds), holds
        elif (holds != self._best.holds).any():
            self._best = Medians.of(self._offers, holds, self._best)
        try:
            self._settle([self._best], stop)
        finally:
            self._offer()
        return True

    def _settle(self, states: Sequence[Medians], stop: StoppingCriterion) -> None:
        """Descend from each to a local optimum, unless the deadline comes first."""

        sizes, allowance = self._sizes, int(SLICE / _OFFER_READS)

        def descend(lanes: Array) -> int:
            spared = np.zeros(len(states[0].losses))
            return sum(swap_down(self._offers, states[lane], *sizes, spared, allowance) for lane in lanes)

        while len(going := np.flatnonzero([not state.is_settled for state in states])):
            reads = _OFFER_READS * sum(in_threads(descend, going, self._reads))
            self._reads = reads if len(states) > 1 else self._reads
            stop.count(self._problem.iterations_for(reads))
            checkpoint()

    def _offer(self) -> None:
        pool, mask = self._pool, torch.from_numpy(self._best.holds.copy()).to(self._problem.device)
        if not torch.equal(mask, pool.incumbent):
            with uninterrupted():
                pool.offer(mask[None])

    def descend(self, stop: StoppingCriterion) -> None:
        """From the best set to a local optimum."""
        started = stop.used
        try:
            self._catch_up(stop)
        finally:
            self.first_descent = stop.used - started
        # The offers were listed for a far worse set.
        if self.first_descent < 0.3 * stop.left:
            self._listed_at = None
            self._catch_up(stop)

    def shake(self, stop: StoppingCriterion, budget: float = 0.0) -> None:
        """Move some members to random places, by what is to gain there, and descend. Again, until `budget` is spent."""
        self._try_starts(self._shaken, stop, budget)

    def follow(self, x: Tensor, stop: StoppingCriterion, budget: float) -> float:
        """Descend from sets that a fractional point favours, until `budget` is spent. Returns what that took."""
        started, masses = stop.used, on_host(x * self._problem.rows.usable)
        if stop.left > self.first_descent:
            self._try_starts(
                lambda: self._drawn(masses + 1e-6 * self._best.holds, len(self._best.members)), stop, budget
            )
        return stop.used - started

    def _drawn(self, masses: Array, count: int) -> Array:
        """So many elements without replacement, as a mask. At least that many have a mass."""
        keys = self._problem.draws.standard_exponential(len(masses)) / np.maximum(masses, 1e-300)
        mask = np.zeros(len(masses), np.bool_)
        mask[keys.argpartition(count - 1)[:count]] = True
        return mask

    def _shaken(self) -> Array:
        best, draws = self._best, self._problem.draws
        gains, size = (best.gains / (best.gains.max() or 1)) * ~best.holds, len(best.members)
        wanted = max(round(draws.uniform(*_SHAKEN) * size), int(draws.integers(1, 4)))
        count = min(wanted, size, int((gains > 1e-200).sum()))
        mask = best.holds | self._drawn(gains, count)
        # With opening costs, the size is to be found too.
        fewest, most = self._sizes if self._offers.scores.any() else (size, size)
        leaving = count if fewest == most else size + count - np.clip(size + draws.integers(-1, 2), fewest, most)
        mask[draws.permutation(best.members)[: max(leaving, 0)]] = False
        return mask

    def _try_starts(self, start: Callable[[], Array], stop: StoppingCriterion, budget: float) -> None:
        end = stop.used + budget
        if not self._catch_up(stop):
            return
        try:
            while not stop():
                states = [Medians.of(self._offers, start(), self._best) for _ in range(walkers_for(stop))]
                checkpoint()
                stop.count(1)
                try:
                    self._settle(states, stop)
                finally:
                    with uninterrupted():
                        for state in states:
                            self._take_better_parts(state)
                self._settle([self._best], stop)
                if stop.used >= end:
                    break
        finally:
            self._offer()

    def _take_better_parts(self, other: Medians) -> None:
        """Those of its independent parts that improve the best set and allow its size (Whitley, Hains, Howe 2009)."""
        best = self._best
        labels, gains = best.parts(other, self._offers.scores)
        growth = np.bincount(labels, other.holds.astype(float) - best.holds, len(labels))
        is_taken, uneven = (growth == 0) & (gains > 0), growth.nonzero()[0]
        uneven, (fewest, most), size = uneven[(-gains[uneven]).argsort()], self._sizes, len(best.members)
        for part in uneven[gains[uneven] > 0] if fewest < most and self._offers.scores.any() else ():
            if fewest <= size + growth[part] <= most:
                is_taken[part], size = True, size + growth[part]
        uneven = uneven[~is_taken[uneven]]
        for size in range(1, _MOST_GROWTH + 1):
            larger, smaller = (uneven[growth[uneven] == change] for change in (size, -size))
            larger, smaller = larger[: len(smaller)], smaller[: len(larger)]
            is_taken[larger] = is_taken[smaller] = gains[larger] + gains[smaller] > 0
        if is_taken.any():
            self._best = Medians.of(self._offers, np.where(is_taken[labels], other.holds, best.holds), best)
