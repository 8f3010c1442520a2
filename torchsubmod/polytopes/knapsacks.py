"""The closed-form oracle for budgets that share no element: cardinality, partition and one knapsack."""

import torch
from torch import Tensor, nn

from torchsubmod._matrix import SparseMatrix, hold, totals


class DisjointKnapsacks(nn.Module):
    """Fills each budget with its elements by falling weight per cost, the last one in part."""

    costs: Tensor
    groups: Tensor
    starts: Tensor
    budgets: Tensor

    def __init__(self, rows: SparseMatrix, capacities: Tensor) -> None:
        """`rows` has at most one entry in each column."""
        super().__init__()
        # The elements that no row limits form one more group, at no cost.
        groups = rows.rows.new_full((rows.m,), rows.n).index_copy_(0, rows.columns, rows.rows)
        in_order = groups.sort().values
        hold(self, "costs", totals(rows.columns, rows.values, rows.m))
        hold(self, "groups", groups)
        hold(self, "starts", torch.searchsorted(in_order, in_order))
        hold(self, "budgets", torch.cat([capacities, capacities.new_zeros(1)])[in_order])
        self._is_one_group = bool(in_order[0] == in_order[-1])

    def forward(self, w: Tensor, upper: Tensor) -> Tensor:
        """The optimum over x ≤ upper for each of `w` `(rows, n)`. Ties go to the lowest index."""
        free = self.costs == 0
        costs = self.costs.masked_fill(free, 1)
        order = (w / costs).argsort(dim=1, descending=True, stable=True)
        if not self._is_one_group:
            order = order.gather(1, self.groups[order].argsort(dim=1, stable=True))
        wanted = upper * (w > 0)
        spending = (wanted * self.costs).gather(1, order)
        spent_before = torch.cat([w.new_zeros(len(w), 1), spending[:, :-1].cumsum(1)], 1)
        left = self.budgets - (spent_before - spent_before.index_select(1, self.starts))
        affordable = torch.empty_like(w).scatter_(1, order, left.clamp(min=0)) / costs
        return torch.where(free, wanted, torch.minimum(wanted, affordable))
