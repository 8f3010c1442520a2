"""Greedy for one log-determinant on the host, where most of the time would go to reading the features for each pick.

One product gives the rows of several leaders at once, most of which will be picked soon. What remains for each pick is
so short that NumPy takes a third of torch's time.
"""

import math

import numpy as np
import torch

from torchsubmod._core.inputs import HOST
from torchsubmod._core.memory import check_memory
from torchsubmod.objectives.log_determinant.sources import Kernel, noise_after, unexplained

# A product with so many rows takes about five times as long as with one.
_ROWS_AT_ONCE = 16
# The first try is among so many leaders for each pick.
_LEADERS_PER_PICK = 2


def greedy_on_host(
    kernel: Kernel, pivots: np.ndarray, roundings: np.ndarray, least: float, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Up to `count` picks and their pivots, by the rules of `CholeskyGrowth`. A pivot of −inf marks what is closed."""
    count = min(count, int(np.count_nonzero(pivots > -math.inf)))
    expected = np.empty(0, np.int64)
    if 0 < 2 * (most := _LEADERS_PER_PICK * count) <= len(pivots):
        # Where the qualities differ enough, no other element ever matters.
        cutoff = max(float(np.partition(pivots, -most - 1)[-most - 1]), least)
        leaders = (pivots > cutoff).nonzero()[0]
        if len(leaders) >= count:
            part = kernel.part(torch.from_numpy(leaders))
            places, found = _Factor(part, pivots[leaders], roundings[leaders], count).grow(least, cutoff, expected)
            if len(expected := leaders[places]) == count:
                return expected, found
    return _Factor(kernel, pivots, roundings, count).grow(least, -math.inf, expected)


class _Factor:
    def __init__(self, kernel: Kernel, pivots: np.ndarray, roundings: np.ndarray, count: int) -> None:
        check_memory(count * pivots.nbytes, HOST, f"Growing a set to {count:,} elements", "Allow fewer elements")
        self._kernel, self._pivots, self._roundings = kernel, pivots, roundings
        self._rows = np.zeros((count, len(pivots)), pivots.dtype)
        # Rows of the Schur complement, each with the number of picks that it already allows for.
        self._ready: dict[int, tuple[np.ndarray, int]] = {}

    def grow(self, least: float, cutoff: float, expected: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Pick while the best pivot is above `cutoff`. The `expected` elements get their rows first."""
        pivots, roundings, rows, count = self._pivots, self._roundings, self._rows, len(self._rows)
        picks, found = np.empty(count, np.int64), np.empty(count, pivots.dtype)
        for size in range(count):
            noise = noise_after(size)
            if not pivots[pick := int(pivots.argmax())] > max(noise * roundings[pick], least):
                # All that gain the least there is must be tied.
                pivots[(pivots <= np.maximum(noise * roundings, least)) & (pivots > -math.inf)] = least
                pick = int(pivots.argmax())
            if (pivot := pivots[pick]) <= cutoff:
                return picks[:size], found[:size]
            picks[size], found[size], pivots[pick] = pick, pivot, -math.inf
            if size < count - 1 and pivot > max(noise * roundings[pick], least):
                if pick not in self._ready:
                    self._prepare([pick] if size else [pick, *expected], size)
                row, since = self._ready.pop(pick)
                row = np.divide(row - rows[since:size, pick] @ rows[since:size], math.sqrt(pivot), out=rows[size])
                pivots -= row * row
        return picks, found

    def _prepare(self, needed: list[int], size: int) -> None:
        """The rows of some elements, and of the leaders that have none yet."""
        standing = self._pivots.copy()
        standing[list(self._ready)], standing[needed] = -math.inf, math.inf
        count = min(_ROWS_AT_ONCE * (len(needed) // _ROWS_AT_ONCE + 1), len(standing))
        elements = standing.argpartition(-count)[-count:]
        rows = unexplained(self._kernel, torch.from_numpy(self._rows[:size]), torch.from_numpy(elements))
        self._ready |= {
            element: (row, size)
            for element, row in zip(elements.tolist(), rows.numpy().reshape(count, -1), strict=True)
        }
