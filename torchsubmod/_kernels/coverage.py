"""Coverage. Members that are sure to cover a concept are counted, since a chance of 0 can't be divided out again."""

from typing import NamedTuple

import numpy as np

from torchsubmod._kernels.rows import Array, CompressedRows, column, row

_OPEN, _DOUBTFUL, _SURE = 0, 1, 2


class Concepts(NamedTuple):
    """`state` `(lanes, 3, m)` is what is left of each weight, that but for the sure members, and their count."""

    chances: CompressedRows
    state: Array

    @staticmethod
    def of(chances: CompressedRows, weights: Array) -> "Concepts":
        return Concepts(chances, np.stack([weights, weights, np.zeros_like(weights)], 1))

    @property
    def reads(self) -> tuple[float, float]:
        return self.chances.reads, 4 * self.chances.reads

    def gain(self, lane: int, element: int, is_member: bool) -> float:
        values, columns = row(self.chances, lane, element)
        state, total = self.state[lane], 0.0
        if not is_member:
            for entry in range(len(values)):
                total += values[entry] * state[_OPEN, column(columns, entry)]
            return total
        for entry in range(len(values)):
            concept, chance = column(columns, entry), np.float64(values[entry])
            if chance < 1:
                total += chance / (1 - chance) * state[_OPEN, concept]
            else:
                total += state[_DOUBTFUL, concept] * (state[_SURE, concept] == 1)
        return total

    def flip(self, lane: int, element: int, holds: Array) -> None:
        values, columns = row(self.chances, lane, element)
        state, joins = self.state[lane], holds[element] > 0
        for entry in range(len(values)):
            concept, miss = column(columns, entry), 1 - np.float64(values[entry])
            if miss > 0:
                state[_DOUBTFUL, concept] *= miss if joins else 1 / miss
            else:
                state[_SURE, concept] += 1 if joins else -1
            state[_OPEN, concept] = state[_DOUBTFUL, concept] * (state[_SURE, concept] == 0)

    def restricted(self, elements: Array) -> "Concepts":
        return Concepts(self.chances.above(elements, self.state[:, _OPEN] == 0), self.state)
