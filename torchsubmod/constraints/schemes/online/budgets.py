"""Linear limits as the online policies see them."""

import torch
from torch import Tensor

from torchsubmod._core.cache import lazy
from torchsubmod._core.masks import narrowest_integer
from torchsubmod._core.matrices import SparseMatrix, maxima, totals
from torchsubmod._core.memory import check_memory
from torchsubmod._core.numerics import EPSILON

# A limit on fractions becomes so many units. float64 holds all whole numbers up to twice that.
_UNITS = 2.0**52


class Budgets:
    """The rows that the support of x can overrun, in whole units, so that the order of arrival rounds nothing.

    Attributes:
        rows: their entries on the support. Each row keeps its number.
        counts: for a row whose sizes are all equal, how many elements it allows, and for any other 0.
        masses: each row's sum of x.
        places: `(n, width)`, each element's rows, padded with one that is empty. `sizes` are its entries there.
            An element outside the support has a size in the padding, and so never fits.
        room: what each row has at first, and the padding. Like `sizes`, it is of the narrowest integer type.
    """

    def __init__(self, rows: SparseMatrix, limits: Tensor, x: Tensor) -> None:
        rows = rows.where(x[rows.columns] > 0)
        rows, limits = _in_whole_units(rows, limits)
        self.rows = rows = rows.where((rows.row_sums() > limits)[rows.rows])
        self.x, self.limits, largest = x, limits, rows.row_maxima()
        is_even = (totals(rows.rows, (rows.values != largest[rows.rows]).long(), rows.n) == 0) & (largest > 0)
        self.counts = (limits // largest).where(is_even, 0)
        self.masses = totals(rows.rows, x[rows.columns], rows.n)

        room = torch.cat([self.counts.where(is_even, limits.floor() * (largest > 0)), limits.new_zeros(1)])
        self.room = room.to(narrowest_integer(int(room.max()) + 1))
        uses = rows.with_values(rows.values.where(~is_even[rows.rows], 1)).transposed()
        slots = torch.arange(len(uses.rows), device=x.device) - uses.row_starts()[uses.rows]
        self.width = int(slots.max()) + 1 if len(slots) else 0
        shape = len(x), max(self.width, 1)
        check_memory(16 * len(x) * self.width, x.device, "Each element's list of limits", "Use fewer limits")
        self.places = slots.new_full(shape, rows.n).index_put_((uses.rows, slots), uses.columns)
        self.sizes = self.room.new_zeros(shape).index_put_((uses.rows, slots), uses.values.to(self.room.dtype))
        self.is_limited = self.sizes[:, 0] > 0
        self.sizes[:, 0] += x <= 0
        self._uses = uses

    @lazy
    def listed(self) -> list[list[tuple[int, int]]]:
        """Each element's `places` and `sizes` on the host, with no more padding than it takes to have one."""
        uses, starts = self._uses, self._uses.row_starts().tolist()
        pairs = list(zip(uses.columns.tolist(), uses.values.long().tolist(), strict=True))
        spans = zip(starts, starts[1:], (self.x <= 0).long().tolist(), strict=False)
        return [pairs[start:stop] or [(self.rows.n, is_absent)] for start, stop, is_absent in spans]

    def entry_counts(self) -> Tensor:
        return self.counts[self.rows.rows]

    def least_of(self, shares: Tensor) -> Tensor:
        """For each element, the least of some numbers in [0, 1] that belong to the entries."""
        return 1 - maxima(self.rows.columns, 1 - shares, len(self.x))


def _in_whole_units(rows: SparseMatrix, limits: Tensor) -> tuple[SparseMatrix, Tensor]:
    """Fractions are rounded up, and by as much again as `is_feasible` may err when it adds them in its own order."""
    is_whole = rows.whole_rows() & (limits <= _UNITS)
    margins = 1 + EPSILON * (rows.row_starts().diff() + 2).double()
    units = (rows.values / limits[rows.rows] * (_UNITS * margins)[rows.rows]).ceil().clamp(1, _UNITS)
    return rows.with_values(rows.values.where(is_whole[rows.rows], units)), limits.where(is_whole, _UNITS)
