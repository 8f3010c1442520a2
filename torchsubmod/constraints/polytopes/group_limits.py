"""The closed-form oracle for counts that are limited from both sides: in disjoint groups, and in all."""

import math

import torch
from torch import Tensor, nn

from torchsubmod._core.inputs import HOST
from torchsubmod._core.matrices import SparseMatrix, earlier_equals, maxima, totals
from torchsubmod._core.waiting import check_time
from torchsubmod.constraints.polytopes.disjoint_budgets import ranking

# A count that misses a whole number by no more than rounding could is taken to reach it.
_DOUBT = 1e-9


class GroupLimits(nn.Module):
    """Beside what is `forced`, a set takes from `lows` to `highs` of each group, and from `least` to `most` in all.

    The last group but one holds the free elements of no other. The last holds those that are forced or closed.
    """

    forced: Tensor
    groups: Tensor
    lows: Tensor
    highs: Tensor

    def __init__(self, forced: Tensor, groups: Tensor, lows: Tensor, highs: Tensor, least: int, most: int) -> None:
        super().__init__()
        highs = torch.minimum(highs, groups.bincount(minlength=len(highs)))
        for name, tensor in {"forced": forced, "groups": groups, "lows": lows, "highs": highs}.items():
            self.register_buffer(name, tensor)
        self._own = int(lows.sum())
        self.least, self.most = max(least, self._own), min(most, int(highs.sum()))
        self.is_empty = self.least > self.most or bool((lows > highs).any())
        self.has_no_groups = len(lows) == 2

    @property
    def is_free(self) -> Tensor:
        return self.groups < len(self.lows) - 1

    def forward(self, w: Tensor) -> Tensor:
        """The optimum for each of `w` `(rows, n)`. Ties go to the lowest index."""
        order, is_own, _, is_added = self._ranked(w)
        return (torch.zeros_like(is_own).scatter_(1, order, is_own | is_added) | self.forced).to(w.dtype)

    def charges(self, w: Tensor) -> Tensor:
        """The duals of the total and of each element's group, added up, for one w `(n,)`."""
        order, is_own, is_open, is_added = (part[0] for part in self._ranked(w[None]))
        ranked, groups = w[order], self.groups[order]
        lowest, highest = ranked.where(is_open & ~is_added, -math.inf).max(), ranked.where(is_added, math.inf).min()
        level = torch.zeros_like(lowest).clamp(lowest, highest).expand(len(self.lows))
        level = level.scatter_reduce(0, groups, ranked.where(~is_own & ~is_open, -math.inf), "amax")
        level = level.scatter_reduce(0, groups, ranked.where(is_own, math.inf), "amin")
        return torch.where(self.is_free, level[self.groups], (w - w.abs().max()) * self.forced)

    def _ranked(self, w: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The order by weight, and in it: what a group must take, what it may take beyond, and what of that is best."""
        order = ranking(w, descending=True)
        check_time()
        groups = self.groups[order]
        is_free = groups < len(self.lows) - 1
        places = is_free.cumsum(1) - 1 if self.has_no_groups else earlier_equals(groups, is_free)
        check_time()
        is_own = is_free & (places < self.lows[groups])
        is_open = is_free & ~is_own & (places < self.highs[groups])
        count = (is_open & (w.gather(1, order) > 0)).sum(1, keepdim=True)
        count = count.clamp(self.least - self._own, self.most - self._own)
        return order, is_own, is_open, is_open & (is_open.cumsum(1) <= count)


def group_limits(rows: SparseMatrix, limits: Tensor, usable: Tensor, forced: Tensor) -> tuple[GroupLimits, bool]:
    """The limits of that form among some rows Ax ≤ b, on the host, and whether those are all that can bind.

    It is about sets, and so rounds each limit to a whole count. Every feasible set must hold the `forced` elements.
    """
    is_free, left = usable & ~forced, limits - rows.times(forced.double()[None])[0]
    rows = rows.where(is_free[rows.columns])
    largest = rows.signed_sums()[0]
    binds, is_lower = largest > left, largest == 0
    check_time()
    lengths, is_count = rows.row_starts().diff(), binds & rows.even_rows()
    is_total = is_count & (lengths == int(is_free.sum()))
    # A row that has no elements left, and still binds, can't be met.
    counts = (left / rows.row_sizes().where(lengths > 0, 1)).clamp(-rows.m - 1, rows.m + 1).add(_DOUBT).floor().long()
    counts = torch.where(is_lower, (-counts).clamp(min=1), counts.clamp(min=-1))
    is_group, leaders = _disjoint(rows.where((is_count & ~is_total)[rows.rows]), is_count & ~is_total)
    check_time()
    distinct, numbers = leaders[is_group].unique(return_inverse=True)
    group_of_row = torch.full_like(leaders, len(distinct)).masked_scatter_(is_group, numbers)
    groups = torch.where(is_free, len(distinct), len(distinct) + 1)
    groups = groups.scatter_reduce(0, rows.columns, group_of_row[rows.rows], "amin")
    lows = maxima(group_of_row, counts * (is_group & is_lower), len(distinct) + 2)
    highs = torch.full_like(lows, rows.m).scatter_reduce(
        0, group_of_row, counts.where(is_group & ~is_lower, rows.m), "amin"
    )
    highs[-1] = 0
    least, most = (
        max(counts[is_total & is_lower].tolist(), default=0),
        min(counts[is_total & ~is_lower].tolist(), default=rows.m),
    )
    return GroupLimits(forced, groups, lows, highs, least, most), bool((is_total | is_group | ~binds).all())


def _disjoint(rows: SparseMatrix, among: Tensor) -> tuple[Tensor, Tensor]:
    """Rows that are pairwise equal or disjoint, and for each the first one that equals it."""
    numbers, lengths = torch.arange(rows.n, device=HOST), rows.row_starts().diff()
    firsts = numbers.new_full((rows.m,), rows.n).scatter_reduce(0, rows.columns, rows.rows, "amin")[rows.columns]
    leaders = numbers.scatter_reduce(0, rows.rows, firsts, "amin")
    is_uniform = totals(rows.rows, firsts - leaders[rows.rows], rows.n) == 0
    return among & is_uniform & (lengths == lengths[leaders]), leaders
