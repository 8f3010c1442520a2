"""Quotas, matchings and budgets in any order (Feldman, Svensson and Zenklusen 2016)."""

import math

import torch
from torch import Tensor

from torchsubmod._core.matrices import products, totals
from torchsubmod.schemes.online.base import Policy, Streams, coins
from torchsubmod.schemes.online.loads import Budgets, Loads

# Thinning a budget's load from b to t leaves (t / b)(1 − 2t) / (2 − 2t), which is largest here.
_BEST_LOAD = 1 - math.sqrt(0.5)


class MarkedGreedy(Policy):
    """Each element is marked at random, and a marked one is accepted if it fits.

    Under a quota the mark has the chance (1 − e^−x) / x at most, so that the marked active elements are fewer than
    a Poisson variable. A budget tosses a coin for each stream: it serves its items above half of it, or the others.
    """

    def __init__(self, budgets: Budgets) -> None:
        rows, x, counts = budgets.rows, budgets.x, budgets.entry_counts()
        own, shares, is_quota = x[rows.columns], rows.values / budgets.limits[rows.rows], counts > 0
        thinned = (_BEST_LOAD / totals(rows.rows, own * shares, rows.n)).clamp(max=1)
        self._budgets, self._marks = (
            budgets,
            budgets.least_of((-(-own).expm1() / own).where(is_quota, thinned[rows.rows])),
        )

        loads, is_large = own * self._marks[rows.columns] * shares, shares > 0.5
        large, small = (totals(rows.rows, loads * side, rows.n) for side in (is_large, ~is_large))
        # With this chance for the large items, both kinds get (1 − 2b) / (2 − 2b).
        odds = ((1 - 2 * small) / (2 - 2 * large - 2 * small)).where(small > 0, 1).where(large > 0, 0)
        in_budget = torch.where(
            is_large, (odds * (1 - 2 * large))[rows.rows], ((1 - odds) * (1 - 2 * small))[rows.rows]
        )
        in_quota = torch.special.gammaincc(counts.clamp(min=1), (budgets.masses[rows.rows] - own).relu())
        self.balance = self._marks * products(rows.columns, in_quota.where(is_quota, in_budget), len(x))

        self._odds = torch.cat([odds.where(budgets.counts == 0, 0), odds.new_zeros(1)])
        halves = torch.cat([(budgets.limits / 2).where(budgets.counts == 0, math.inf), odds.new_ones(1)])
        self._is_large = budgets.sizes > halves[budgets.places]

    def start(self, count: int, generator: torch.Generator) -> Streams:
        serves_large = coins(self._odds.expand(count, -1), generator)
        return _Marked(self._budgets, self._marks, self._is_large, serves_large, generator)


class _Marked(Loads):
    def __init__(
        self, budgets: Budgets, marks: Tensor, is_large: Tensor, serves_large: Tensor, generator: torch.Generator
    ) -> None:
        super().__init__(budgets, len(serves_large))
        self._marks, self._is_large, self._serves_large, self._generator = marks, is_large, serves_large, generator

    def welcome(self, elements: Tensor) -> Tensor:
        sides = self._serves_large.gather(1, self._budgets.places.index_select(0, elements))
        is_served = (sides == self._is_large.index_select(0, elements)).all(1)
        return super().welcome(elements) & is_served & coins(self._marks.index_select(0, elements), self._generator)
