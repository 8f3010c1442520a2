"""Cuts and quadratics. All gains are kept, and a flip changes those of its neighbours."""

from typing import NamedTuple

import numpy as np

from torchsubmod._kernels.rows import Array, CompressedRows, column, row


class Neighbours(NamedTuple):
    """`pairs` is symmetric, with no diagonal. `gains` is `(lanes, n)`."""

    pairs: CompressedRows
    tradeoff: float
    gains: Array
    #: 0 or 1, since numba misreads a bool behind a pointer.
    has_synergies: int

    @property
    def reads(self) -> tuple[float, float]:
        return 2, self.pairs.reads

    def gain(self, lane: int, element: int, is_member: bool) -> float:
        return self.gains[lane, element]

    def flip(self, lane: int, element: int, holds: Array) -> None:
        values, columns = row(self.pairs, lane, element)
        gains, factor = self.gains[lane], -self.tradeoff if holds[element] else self.tradeoff
        for entry in range(len(values)):
            gains[column(columns, entry)] += factor * values[entry]

    def reversible(self, n: int) -> "Neighbours":
        return self

    def restricted(self, elements: Array) -> "Neighbours":
        (lanes, width), slots = elements.shape, np.full(self.gains.shape, -1)
        np.put_along_axis(slots, elements, np.arange(width), 1)
        may_be_negative = self.has_synergies or self.tradeoff < 0
        pairs = self.pairs.above(elements, np.where(slots < 0, np.inf, -np.inf if may_be_negative else 0))
        owners = np.arange(lanes).repeat(np.diff(pairs.starts[::width]))
        pairs = pairs._replace(columns=slots[owners, pairs.columns])
        return self._replace(pairs=pairs, gains=np.take_along_axis(self.gains, elements, 1))
