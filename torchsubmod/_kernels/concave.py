"""Concave functions of sums. Each rise has a formula in which a large sum doesn't drown a small amount."""

import math
from typing import NamedTuple

import numpy as np

from torchsubmod._kernels.rows import Array, CompressedRows, column, row

#: The curves: a square root, log(1 + t), and min(t, cap).
ROOT, LOGARITHM, CAP = 0, 1, 2
_SUMS, _WEIGHTS, _CAPS = 0, 1, 2
_TINY = 1e-300


class Sums(NamedTuple):
    """`state` `(lanes, 3, m)` is each column's sum, its weight and its cap, which may be infinite."""

    amounts: CompressedRows
    state: Array
    curve: int

    @staticmethod
    def of(amounts: CompressedRows, weights: Array, caps: Array, curve: int) -> "Sums":
        return Sums(amounts, np.stack([np.zeros_like(weights), weights, caps], 1), curve)

    @property
    def reads(self) -> tuple[float, float]:
        return self.amounts.reads + self.amounts.length * (2, 12, 0.5)[self.curve], self.amounts.reads

    def gain(self, lane: int, element: int, is_member: bool) -> float:
        values, columns = row(self.amounts, lane, element)
        state, share, total = self.state[lane], 1.0 if is_member else 0.0, 0.0
        # The logarithm has its own loop, since it would keep the others from vectorising.
        for entry in range(len(values) if self.curve == LOGARITHM else 0):
            own, amount = column(columns, entry), np.float64(values[entry])
            total += state[_WEIGHTS, own] * math.log1p(amount / (1 + abs(state[_SUMS, own] - share * amount)))
        for entry in range(len(values) if self.curve != LOGARITHM else 0):
            own, amount = column(columns, entry), np.float64(values[entry])
            others = abs(state[_SUMS, own] - share * amount)
            room = state[_CAPS, own] - others
            rise = amount if amount < room else room if room > 0 else 0.0
            if self.curve == ROOT:
                rise = amount / (math.sqrt(others + amount) + math.sqrt(others) + _TINY)
            total += state[_WEIGHTS, own] * rise
        return total

    def flip(self, lane: int, element: int, holds: Array) -> None:
        values, columns = row(self.amounts, lane, element)
        sums, sign = self.state[lane, _SUMS], 1.0 if holds[element] else -1.0
        for entry in range(len(values)):
            sums[column(columns, entry)] += sign * values[entry]

    def restricted(self, elements: Array) -> "Sums":
        thresholds = np.where(self.state[:, _SUMS] < self.state[:, _CAPS], 0, np.inf)
        return self._replace(amounts=self.amounts.above(elements, thresholds))
