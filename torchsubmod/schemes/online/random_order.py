"""Limits of one element each, in a uniformly random order (Lee and Singla 2018)."""

import torch
from torch import Tensor

from torchsubmod._core.matrices import totals
from torchsubmod.schemes.online.base import Policy, Streams, coins
from torchsubmod.schemes.online.loads import Budgets, Loads


class Fading(Policy):
    """An element that arrives at the time t in [0, 1] is marked with the chance e^(−t·x).

    Then no rival has come before it with the chance e^(−t·Σx), so its balance is (1 − e^−m) / m for the mass m of
    itself and its rivals.
    """

    def __init__(self, budgets: Budgets) -> None:
        rows, x, self._budgets = budgets.rows, budgets.x, budgets
        masses = x + totals(rows.columns, budgets.masses[rows.rows] - x[rows.columns], len(x))
        self._rates = x.where(masses > x, 0)
        self.balance = (-(-masses).expm1() / masses).where(masses > x, 1)

    @staticmethod
    def suits(budgets: Budgets) -> bool:
        return bool((budgets.entry_counts() == 1).all())

    def start(self, count: int, generator: torch.Generator) -> Streams:
        return _Timed(self._budgets, self._rates, count, generator)


class _Timed(Loads):
    def __init__(self, budgets: Budgets, rates: Tensor, count: int, generator: torch.Generator) -> None:
        super().__init__(budgets, count)
        self._rates, self._generator = rates, generator
        self._time_left, self._to_come = rates.new_ones(count), len(rates)

    def welcome(self, elements: Tensor) -> Tensor:
        # The times are the order statistics of n uniform numbers, drawn one after another.
        draws = torch.rand(len(elements), generator=self._generator, device=elements.device, dtype=torch.float64)
        self._time_left, self._to_come = self._time_left * draws ** (1 / self._to_come), self._to_come - 1
        chances = ((self._time_left - 1) * self._rates.index_select(0, elements)).exp()
        return super().welcome(elements) & coins(chances, self._generator)
