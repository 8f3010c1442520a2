"""Limits of one element each, in a uniformly random order (Lee and Singla 2018)."""

import torch
from torch import Tensor

from torchsubmod._core.masks import less
from torchsubmod.constraints.schemes.matchings import race_balance
from torchsubmod.constraints.schemes.online.base import Policy
from torchsubmod.constraints.schemes.online.budgets import Budgets
from torchsubmod.constraints.schemes.online.streams import Arrival, Loads, Streams


class Fading(Policy):
    """An element that arrives at the time t in [0, 1] is marked with the chance e^(−t·x).

    Then no rival has come before it with the chance e^(−t·Σx), so its balance is (1 − e^−m) / m for the mass m of
    itself and its rivals.
    """

    def __init__(self, budgets: Budgets) -> None:
        self._budgets, self._rates = budgets, budgets.x * budgets.is_limited
        self.balance = race_balance(budgets.rows, budgets.x)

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

    def welcome(self, arrival: Arrival, wanted: Tensor) -> Tensor:
        step, coins = torch.rand(2, len(wanted), generator=self._generator, device=wanted.device, dtype=torch.float64)
        # The times are the order statistics of n uniform numbers, drawn one after another.
        self._time_left, self._to_come = self._time_left * step ** (1 / self._to_come), self._to_come - 1
        chances = ((self._time_left - 1) * arrival.of(self._rates)).exp()
        return super().welcome(arrival, wanted & less(coins, chances))
