"""What the constraints of the form Ax ≤ b share: the tolerance, the feasibility test and the polytope."""

import torch
from torch import Tensor

from torchsubmod._cache import Portable
from torchsubmod._chunks import map_rows
from torchsubmod._inputs import ArrayLike, as_mask
from torchsubmod._masks import as_numbers
from torchsubmod._matrix import SparseMatrix
from torchsubmod.constraints.base import Constraint
from torchsubmod.polytopes.packing import PackingPolytope

#: A load may pass its capacity by this share of it, according to the precision in which the data came...
SLACK = {torch.float32: 2.0**-23, torch.float64: 2.0**-40}
#: ...and never by more than this, so that whole numbers never overrun.
MOST_SLACK = 0.25


class LinearConstraint(Constraint):
    """The sets S with A·1_S ≤ b, for A ≥ 0, decided in float64."""

    def __init__(self, rows: SparseMatrix, capacities: Tensor) -> None:
        slack = max(SLACK[rows.values.dtype], SLACK[capacities.dtype])
        capacities = _own_copy(capacities).double()
        limits = capacities + (slack * capacities).clamp(max=MOST_SLACK)
        values = _own_copy(rows.values).double()
        rows = SparseMatrix(rows.rows.cpu(), rows.columns.cpu(), values, rows.n, rows.m).where(values > 0)

        self.n = rows.m
        usable = values.new_ones(self.n, dtype=torch.bool)
        usable[rows.columns[rows.values > limits[rows.rows]]] = False
        rows = rows.where(usable[rows.columns])
        # A row with room for all of its elements limits nothing, and must not cost balance.
        rows = rows.where((rows.row_sums() > limits)[rows.rows])
        self._rows, self._limits, self._unusable = Portable(rows), Portable(limits), Portable(~usable)
        self.polytope = PackingPolytope(rows, capacities, usable.double())

    def is_feasible(self, mask: ArrayLike) -> Tensor:
        mask = as_mask("mask", mask, self.n)
        device = mask.device
        rows, limits, unusable = self._rows.on(device), self._limits.on(device), self._unusable.on(device)

        def fits(sets: Tensor) -> Tensor:
            loads = rows.times(as_numbers(sets, torch.float64))
            return (loads <= limits).all(1) & ~(sets & unusable).any(1)

        return map_rows(fits, mask, max(self.n, len(limits)))


def _own_copy(tensor: Tensor) -> Tensor:
    return tensor.detach().cpu().clone()
