"""The closed-form oracle for budgets that share no element: cardinality, partition and one knapsack."""

import torch
from torch import Tensor, nn

from torchsubmod._masks import members
from torchsubmod._matrix import SparseMatrix, hold

# One budget sorts only its leading candidates if that spares this many others, and they are at most this share.
_SPARED, _LEADING_SHARE = 1000, 1 / 8


class DisjointKnapsacks(nn.Module):
    """Fills each budget with its elements by falling weight per cost, the last one in part."""

    costs: Tensor
    upper: Tensor
    groups: Tensor
    starts: Tensor
    budgets: Tensor

    def __init__(self, rows: SparseMatrix, capacities: Tensor, upper: Tensor) -> None:
        """`rows` has at most one entry in each column, and x ≤ `upper`."""
        super().__init__()
        # The elements that no row limits form one more group, at no cost.
        groups = rows.rows.new_full((rows.m,), rows.n).index_copy_(0, rows.columns, rows.rows)
        in_order = groups.sort().values
        hold(self, "costs", rows.column_sums())
        hold(self, "upper", upper)
        hold(self, "groups", groups)
        hold(self, "starts", torch.searchsorted(in_order, in_order))
        hold(self, "budgets", torch.cat([capacities, capacities.new_zeros(1)])[in_order])
        self._is_one_group, self._leading = bool(in_order[0] == in_order[-1]), 0
        if self._is_one_group and (least := float((self.costs * upper).min())) > 0:
            # So many of any elements use the budget up.
            count = float(self.budgets[0]) / least + 1
            self._leading = int(count) if count < min(_LEADING_SHARE * rows.m, rows.m - _SPARED) else 0

    def forward(self, w: Tensor) -> Tensor:
        """The optimum for each of `w` `(rows, n)`. Ties go to the lowest index."""
        free, wanted = self.costs == 0, self.upper * (w > 0)
        costs = self.costs.masked_fill(free, 1)
        order = self._order(w / costs)
        spending, count = (wanted * self.costs).gather(1, order), order.shape[1]
        spent_before = torch.cat([w.new_zeros(len(w), 1), spending[:, :-1].cumsum(1)], 1)
        left = self.budgets[:count] - (spent_before - spent_before.index_select(1, self.starts[:count]))
        affordable = torch.zeros_like(w).scatter_(1, order, left.clamp(min=0)) / costs
        return torch.where(free, wanted, torch.minimum(wanted, affordable))

    def _order(self, rates: Tensor) -> Tensor:
        if self._leading:
            level = rates.topk(self._leading, sorted=False).values.amin(1, keepdim=True)
            leaders = members(rates >= level)[0].sort().values
            return leaders.gather(1, rates.gather(1, leaders).argsort(dim=1, descending=True, stable=True))
        order = rates.argsort(dim=1, descending=True, stable=True)
        return order if self._is_one_group else order.gather(1, self.groups[order].argsort(dim=1, stable=True))
