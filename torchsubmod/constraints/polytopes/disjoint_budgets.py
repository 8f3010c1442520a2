"""The closed-form oracle for budgets that share no element: cardinality, partition and one knapsack."""

import torch
from torch import Tensor, nn

from torchsubmod._core.attributes import hold
from torchsubmod._core.chunks import rows_per_chunk
from torchsubmod._core.masks import members
from torchsubmod._core.matrices import SparseMatrix
from torchsubmod._core.numerics import running_sums
from torchsubmod._core.waiting import check_time

# One budget sorts only its leading candidates if that spares this many others, and they are at most this share.
_SPARED, _LEADING_SHARE = 1000, 1 / 8
# A long sort is cut at the quantiles of a sample, which has this many keys for each piece.
_SAMPLED = 64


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
        in_order = torch.cat([rows.rows, groups.new_full((rows.m - len(rows.rows),), rows.n)])
        check_time()
        hold(self, "costs", rows.column_sums())
        hold(self, "upper", upper)
        hold(self, "groups", groups)
        check_time()
        hold(self, "starts", rows.row_starts()[in_order])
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
        check_time()
        order = self._order(w / costs)
        check_time()
        spending, count = (wanted * self.costs).gather(1, order), order.shape[1]
        check_time()
        spent_before = torch.cat([w.new_zeros(len(w), 1), running_sums(spending[:, :-1], 1)], 1)
        left = self.budgets[:count] - (spent_before - spent_before.index_select(1, self.starts[:count]))
        check_time()
        affordable = torch.zeros_like(w).scatter_(1, order, left.clamp(min=0)) / costs
        check_time()
        return torch.where(free, wanted, torch.minimum(wanted, affordable))

    def _order(self, rates: Tensor) -> Tensor:
        if self._leading:
            level = rates.topk(self._leading, sorted=False).values.amin(1, keepdim=True)
            check_time()
            leaders = members(rates >= level)[0]
            leaders = leaders.gather(1, ranking(leaders, descending=False))
            return leaders.gather(1, ranking(rates.gather(1, leaders), descending=True))
        order = ranking(rates, descending=True)
        if self._is_one_group:
            return order
        check_time()
        return order.gather(1, ranking(self.groups[order], descending=False))


def ranking(keys: Tensor, descending: bool) -> Tensor:
    """The stable `argsort` of each row. A long row is sorted in pieces, between which a time limit may end the work."""
    length = keys.shape[1]
    count = 4 * length // rows_per_chunk(1, keys.device)
    if count < 2 or length < count * _SAMPLED:
        return keys.argsort(dim=1, descending=descending, stable=True)
    return torch.stack([_rising_order(-row if descending else row, count) for row in keys])


def _rising_order(keys: Tensor, count: int) -> Tensor:
    # The places are scattered, so that no period in the keys can bias the sample.
    places = torch.arange(count * _SAMPLED, device=keys.device).square() * 1_000_003 % len(keys)
    pieces, is_left = [], torch.ones_like(keys, dtype=torch.bool)
    for pivot in keys[places].sort().values[_SAMPLED::_SAMPLED].unique():
        check_time()
        below = (is_left & (keys < pivot)).nonzero()[:, 0]
        # However many keys tie with a pivot, they need no sorting.
        pieces += [below[keys[below].argsort(stable=True)], (keys == pivot).nonzero()[:, 0]]
        is_left = keys > pivot
    check_time()
    above = is_left.nonzero()[:, 0]
    return torch.cat([*pieces, above[keys[above].argsort(stable=True)]])
