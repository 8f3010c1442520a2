"""Linear limits as the online policies see them, and what each stream has used of them."""

import torch
from torch import Tensor

from torchsubmod._core.matrices import SparseMatrix, maxima, totals
from torchsubmod._core.memory import check_memory
from torchsubmod.schemes.online.base import Streams


class Budgets:
    """The rows that the support of x can overrun.

    Attributes:
        rows: their entries on the support, with the same numbers as before.
        counts: for a row whose sizes are all equal, how many elements it allows, and for any other 0.
        masses: each row's sum of x.
        places: `(n, width)`, each element's rows, padded with one that has no limit. `sizes` are its entries there.
    """

    def __init__(self, rows: SparseMatrix, limits: Tensor, x: Tensor) -> None:
        rows = rows.where(x[rows.columns] > 0)
        self.rows = rows = rows.where((rows.row_sums() > limits)[rows.rows])
        self.x, self.limits, largest = x, limits, rows.row_maxima()
        is_even = (totals(rows.rows, (rows.values != largest[rows.rows]).long(), rows.n) == 0) & (largest > 0)
        self.counts = (limits / largest).floor().where(is_even, 0)
        self.masses = totals(rows.rows, x[rows.columns], rows.n)
        uses = rows.transposed()
        slots = torch.arange(len(uses.rows), device=x.device) - uses.row_starts()[uses.rows]
        self.width = int(slots.max()) + 1 if len(slots) else 0
        check_memory(16 * len(x) * self.width, x.device, "Each element's list of limits", "Use fewer limits")
        self.places = slots.new_full((len(x), self.width), rows.n).index_put_((uses.rows, slots), uses.columns)
        self.sizes = x.new_zeros(len(x), self.width).index_put_((uses.rows, slots), uses.values)

    def entry_counts(self) -> Tensor:
        return self.counts[self.rows.rows]

    def least_of(self, shares: Tensor) -> Tensor:
        """For each element, the least of some numbers in [0, 1] that belong to the entries."""
        return 1 - maxima(self.rows.columns, 1 - shares, len(self.x))


class Loads(Streams):
    """It welcomes whatever fits."""

    def __init__(self, budgets: Budgets, count: int) -> None:
        self._budgets, limits = budgets, budgets.limits
        check_memory(8 * count * len(limits), limits.device, f"The loads of {count:,} streams", "Start fewer at a time")
        self._room = torch.cat([limits, limits.new_ones(1)]).repeat(count, 1)

    def room_for(self, elements: Tensor) -> tuple[Tensor, Tensor]:
        """What is left in each of the elements' rows, and whether they fit there."""
        room = self._room.gather(1, self._budgets.places.index_select(0, elements))
        return room, (self._budgets.sizes.index_select(0, elements) <= room).all(1)

    def welcome(self, elements: Tensor) -> Tensor:
        return self.room_for(elements)[1]

    def take(self, elements: Tensor, accepted: Tensor) -> None:
        sizes = self._budgets.sizes.index_select(0, elements) * accepted[:, None]
        self._room.scatter_add_(1, self._budgets.places.index_select(0, elements), -sizes)
