"""Quotas, matchings and budgets in any order (Feldman, Svensson and Zenklusen 2016)."""

import math

import torch
from torch import Tensor

from torchsubmod._core.draws import Sampler
from torchsubmod._core.masks import as_numbers
from torchsubmod._core.matrices import products, totals
from torchsubmod.constraints.schemes.matchings import first_of
from torchsubmod.constraints.schemes.online.base import Policy
from torchsubmod.constraints.schemes.online.budgets import Budgets
from torchsubmod.constraints.schemes.online.streams import Arrival, Loads, Streams

# Thinning a budget's load from b to t leaves (t / b)(1 − 2t) / (2 − 2t), which is largest here.
_BEST_LOAD = 1 - math.sqrt(0.5)
_THINNINGS = [2 ** (-step / 4) for step in range(1, 65)]


class MarkedGreedy(Policy):
    """Each element is marked at random, and a marked one is accepted if it fits.

    Under a quota the mark has the chance (1 − e^−x) / x at most, so that the marked active elements are fewer than
    a Poisson variable. A budget tosses a coin for each stream: it serves its items above half of it, or the others.
    """

    def __init__(self, budgets: Budgets, thinning: float) -> None:
        """It treats x as `thinning` times as large."""
        rows, x, counts = budgets.rows, budgets.x, budgets.entry_counts()
        own, shares, is_quota = x[rows.columns], rows.values / budgets.limits[rows.rows], counts > 0
        thinned = (_BEST_LOAD / totals(rows.rows, own * shares, rows.n)).clamp(max=1) * thinning
        marks = budgets.least_of((thinning * first_of(thinning * own)).where(is_quota, thinned[rows.rows]))

        loads, is_large = own * marks[rows.columns] * shares, shares > 0.5
        large, small = (totals(rows.rows, loads * side, rows.n) for side in (is_large, ~is_large))
        # With this chance for the large items, both kinds get (1 − 2b) / (2 − 2b).
        odds = ((1 - 2 * small) / (2 - 2 * large - 2 * small)).where(small > 0, 1).where(large > 0, 0)
        in_budget = torch.where(
            is_large, (odds * (1 - 2 * large))[rows.rows], ((1 - odds) * (1 - 2 * small))[rows.rows]
        )
        in_quota = torch.special.gammaincc(counts.clamp(min=1), thinning * (budgets.masses[rows.rows] - own).relu())
        self.balance = marks * products(rows.columns, in_quota.where(is_quota, in_budget), len(x))

        self._budgets, self._marks, self._coins = budgets, Sampler(marks), Sampler(odds)
        is_tossed = ~is_quota & ((odds > 0) & (odds < 1))[rows.rows]
        signs = rows.with_values(2 * is_large.float() - 1).where(is_tossed)
        self._signs, self._large_counts = signs.transposed(), totals(signs.columns, signs.values.relu(), len(x))

    def start(self, count: int, generator: torch.Generator) -> Streams:
        marked = self._marks.draw(count, generator)
        if len(self._signs.values):
            # The sum is highest where every coin serves the element's own side.
            sides = as_numbers(self._coins.draw(count, generator), torch.float32)
            marked &= self._signs.times(sides) == self._large_counts
        return _Marked(self._budgets, marked.T)


def best_marks(budgets: Budgets) -> MarkedGreedy:
    """Fewer marks leave more room. Thin for as long as that helps the worst-served element."""

    def least(policy: MarkedGreedy) -> float:
        return float(policy.balance[budgets.is_limited].min()) if budgets.width else 1.0

    best = MarkedGreedy(budgets, 1.0)
    for thinning in _THINNINGS:
        thinner = MarkedGreedy(budgets, thinning)
        # With thousands of limits on an element, its balance is 0 at first, for all that float64 can tell.
        if least(best) > 0 and least(thinner) <= least(best):
            break
        best = thinner
    return best


class _Marked(Loads):
    def __init__(self, budgets: Budgets, marked: Tensor) -> None:
        super().__init__(budgets, marked.shape[1])
        self._marked = marked

    def welcome(self, arrival: Arrival, wanted: Tensor) -> Tensor:
        return super().welcome(arrival, wanted & arrival.own(self._marked))
