"""The log-determinant. An element's gain is the logarithm of its pivot."""

import math
from typing import NamedTuple

import numpy as np

from torchsubmod._core.threads import slices
from torchsubmod._kernels.compiling import inlined, kernel
from torchsubmod._kernels.rows import Array, CompressedRows, row

#: What the rows of `Cholesky.points` are: those of the kernel, or features as `FeatureKernel` prepares them.
STORED, DOT, COSINE, RBF = 0, 1, 2, 3
PIVOT, ROUNDING, QUALITY, SQUARE = 0, 1, 2, 3
_LEAST = 1e-300


@inlined
def noise_after(size: int) -> int:
    """A pivot within this many roundings of its diagonal entry means that so many members explain the element."""
    return 32 + 4 * size


class Cholesky(NamedTuple):
    """An element's row of the factor catches up with the picks only when it is asked (Hemmi and others 2022).

    Attributes:
        gammas: `(lanes,)`, for `RBF`.
        least: no pivot counts as less.
        numbers: `(lanes, n, 4)`: each element's pivot, the rounding of its diagonal entry, its quality, its square.
        factor: `(lanes, n, room)`, of which each row is `known` so far.
        picks: `(lanes, room + 1)`, with their count in the last place.
    """

    points: CompressedRows
    metric: int
    gammas: Array
    least: float
    numbers: Array
    factor: Array
    known: Array
    picks: Array

    @staticmethod
    def of(points: CompressedRows, metric: int, gammas: Array, least: float, numbers: Array) -> "Cholesky":
        lanes, n, _ = numbers.shape
        known, picks = np.zeros((lanes, n), np.int64), np.zeros((lanes, 1), np.int64)
        return Cholesky(points, metric, gammas, least, numbers, np.empty((lanes, n, 0)), known, picks)

    def with_room(self, room: int) -> "Cholesky":
        """For so many picks in all."""
        factor, picks = np.empty((*self.known.shape, room)), np.zeros((len(self.picks), room + 1), np.int64)
        size = self.factor.shape[2]
        for span in slices(factor.shape[1] if size else 0, 1 + len(factor) * size):
            factor[:, span, :size] = self.factor[:, span]
        picks[:, :size], picks[:, -1] = self.picks[:, :-1], self.picks[:, -1]
        return self._replace(factor=factor, picks=picks)

    @property
    def reads(self) -> tuple[float, float]:
        room = self.factor.shape[2]
        behind = (1 + room / 4) * (40 + room / 4 + (self.metric != STORED) * self.points.reads)
        return behind, behind

    def gain(self, lane: int, element: int, is_member: bool) -> float:
        return math.log(_caught_up(self, lane, element))

    def flip(self, lane: int, element: int, holds: Array) -> None:
        _caught_up(self, lane, element)
        size, pivot = self.picks[lane, -1], self.numbers[lane, element, PIVOT]
        # The diagonal holds what later rows are multiplied by. A pick that the others explain changes nothing.
        self.factor[lane, element, size] = 1 / math.sqrt(pivot) if pivot > 0 else 0.0
        self.picks[lane, size], self.picks[lane, -1], self.known[lane, element] = element, size + 1, 1 << 62

    def reversible(self, n: int) -> "Swept":
        return self.restricted(np.tile(np.arange(n), (len(self.picks), 1)))

    def restricted(self, elements: Array) -> "Swept":
        lanes, width = elements.shape
        matrix = np.empty((lanes, width, width))
        for span in slices(elements.size, self.reads[0] * (4 + width / (1 + self.factor.shape[2] / 4))):
            _schur_rows(self, elements, matrix, span.start, span.stop)
        return Swept(matrix)


@inlined
def _unexplained(f: Cholesky, lane: int, first: int, second: int, size: int) -> float:
    """The kernel's entry for two elements, less what the first so many picks explain."""
    values = row(f.points, lane, first)[0]
    if f.metric == STORED:
        entry = values[second] + 0.0
    else:
        others, product = row(f.points, lane, second)[0], values.dtype.type(0)
        for place in range(len(values)):
            product += values[place] * others[place]
        entry = product + 0.5 * (f.metric == COSINE)
        if f.metric == RBF:
            entry = 2 * entry - f.numbers[lane, first, SQUARE] - f.numbers[lane, second, SQUARE]
            entry = math.exp(f.gammas[lane] * entry) if entry < 0 else 1.0
        entry *= f.numbers[lane, first, QUALITY] * f.numbers[lane, second, QUALITY]
    own, other, explained = f.factor[lane, first], f.factor[lane, second], 0.0
    for place in range(size):
        explained += own[place] * other[place]
    return entry - explained


@inlined
def _caught_up(f: Cholesky, lane: int, element: int) -> float:
    """The element's pivot."""
    pivot = f.numbers[lane, element, PIVOT]
    for size in range(f.known[lane, element], f.picks[lane, -1]):
        pick = f.picks[lane, size]
        entry = f.factor[lane, element, size] = _unexplained(f, lane, pick, element, size) * f.factor[lane, pick, size]
        pivot -= entry * entry
        pivot = 0.0 if pivot <= noise_after(size + 1) * f.numbers[lane, element, ROUNDING] else pivot
        f.numbers[lane, element, PIVOT], f.known[lane, element] = pivot, size + 1
    return f.least if pivot < f.least else pivot


@kernel
def _schur_rows(f: Cholesky, elements: Array, matrix: Array, first: int, last: int) -> None:
    for place in range(first, last):
        lane, slot = divmod(place, elements.shape[1])
        matrix[lane, slot, slot] = _caught_up(f, lane, elements[lane, slot])
        for other in range(slot):
            entry = _unexplained(f, lane, elements[lane, slot], elements[lane, other], f.picks[lane, -1])
            matrix[lane, slot, other] = matrix[lane, other, slot] = entry


class Swept(NamedTuple):
    """A Schur complement `(lanes, n, n)` that is swept on the members, so that a flip is an update of rank one.

    The diagonal holds the pivot of each outsider, and minus one over the pivot of each member.
    """

    matrix: Array

    @property
    def reads(self) -> tuple[float, float]:
        return 15, 0.4 * self.matrix.shape[1] ** 2

    def gain(self, lane: int, element: int, is_member: bool) -> float:
        logarithm = math.log(abs(self.matrix[lane, element, element]) + _LEAST)
        return -logarithm if is_member else logarithm

    def flip(self, lane: int, element: int, holds: Array) -> None:
        matrix, own = self.matrix[lane], self.matrix[lane, element]
        pivot, sign = own[element], 1.0 if holds[element] else -1.0
        for other in range(len(own)):
            if other != element:
                target, share = matrix[other], own[other] / pivot
                for place in range(len(own)):
                    target[place] -= share * own[place]
        for other in range(len(own)):
            own[other] = matrix[other, element] = sign * own[other] / pivot
        own[element] = -1 / pivot

    def reversible(self, n: int) -> "Swept":
        return self

    def restricted(self, elements: Array) -> "Swept":
        return Swept(self.matrix[np.arange(len(elements))[:, None, None], elements[:, :, None], elements[:, None]])
