"""Quotas on nested sets."""

import torch
from torch import Tensor

from torchsubmod._core.matrices import SparseMatrix
from torchsubmod.constraints.independence.base import Step, Stepwise


def nesting(sets: SparseMatrix) -> Tensor:
    """The sets (rows) that hold each element (column), largest first, `(n, depth)`. Padding is the number of sets."""
    by_size = sets.row_starts().diff().argsort(descending=True, stable=True)
    order = (sets.columns * sets.n + by_size.argsort()[sets.rows]).argsort()
    elements = sets.columns[order]
    depths = torch.arange(len(order), device=order.device) - torch.searchsorted(elements, elements)
    paths = order.new_full((sets.m, int(depths.max()) + 1 if len(order) else 0), sets.n)
    return paths.index_put_((elements, depths), sets.rows[order])


class NestedQuotas(Stepwise):
    """An element fits if every set on its path has room."""

    paths: Tensor
    capacities: Tensor
    usable: Tensor

    def __init__(self, paths: Tensor, capacities: Tensor, usable: Tensor) -> None:
        super().__init__()
        self.register_buffer("paths", paths)
        # The padding is one more set, with room for everything.
        self.register_buffer("capacities", torch.cat([capacities, capacities.new_full((1,), paths.numel() + 1)]))
        self.register_buffer("usable", usable)

    def _state_size(self, length: int) -> int:
        return len(self.capacities) + len(self.usable) // 8

    def _start(self, rows: int, length: int, device: torch.device) -> Step:
        room, unused = self.capacities.repeat(rows, 1), self.usable.repeat(rows, 1)

        def step(elements: Tensor, wanted: Tensor) -> Tensor:
            sets, column = self.paths.index_select(0, elements), elements[:, None]
            fresh = unused.gather(1, column)
            fits = fresh & (room.gather(1, sets) > 0).all(1, keepdim=True)
            taken = fits & wanted[:, None]
            unused.scatter_(1, column, fresh & ~taken)
            room.scatter_add_(1, sets, taken.long().neg().expand_as(sets))
            return fits[:, 0]

        return step
