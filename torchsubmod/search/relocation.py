"""Move each member in turn to the best of a few places near it, within the constraint. On the host."""

from collections.abc import Callable, Iterable

import torch
from torch import Tensor

from torchsubmod._core.inputs import HOST
from torchsubmod._core.matrices import totals
from torchsubmod._core.stopping import checkpoint
from torchsubmod.search.problem import Problem

# A shortlist has at most so many points of a cell.
_SHORTLIST = 128


def shortlists(problem: Problem, points: Tensor, cells: Tensor, keys: Tensor, count: int) -> list[Tensor]:
    """For each cell, its points of the lowest keys, and ever fewer of the others."""
    # One sort does for both, since these fractions keep the keys' order.
    fractions = (keys / (keys.abs().nan_to_num(posinf=0).mean() + 1e-300)).atan() / 4
    order = torch.from_numpy((cells + fractions).numpy().argsort())
    steps = (torch.arange(_SHORTLIST, device=HOST) + problem.uniform(_SHORTLIST)) / _SHORTLIST
    lists = points[order].split(cells.bincount(minlength=count).tolist())
    return [
        own
        if len(own) <= _SHORTLIST
        else own[((len(own) / 32 + 1) ** steps * 32 - 32).long().clamp(max=len(own) - 1).unique()]
        for own in lists
    ]


def may_enter(problem: Problem, mask: Tensor) -> Tensor:
    """The usable elements that break no rule of mixed signs by joining, such as a prerequisite."""
    rows = problem.rows
    is_break = (rows.matrix.values > rows.room(mask[None])[0][rows.matrix.rows]) & ~rows.is_packing[rows.matrix.rows]
    return rows.usable.index_fill(0, rows.matrix.columns[is_break], False)


def relocated(
    problem: Problem,
    members: Tensor,
    places: Iterable[tuple[int, Tensor]],
    merits_of: Callable[[Tensor, int, Tensor], Tensor],
) -> Tensor:
    """`places` are for the members at some seats. `merits_of` gets the members, a seat and some elements for it."""
    rows, uses, members = problem.rows, problem.rows.by_element, members.clone()
    mask = torch.zeros_like(rows.usable).index_fill_(0, members, True)
    room = rows.room(mask[None])[0]
    for seat, others in places:
        checkpoint()
        if rows.forced[own := members[seat : seat + 1].clone()]:
            continue
        others, spare = others[~mask[others]], room
        if not rows.counts_only:
            spare = room + uses.dense_rows(own)[0]
            owners, entries = uses.entries_in(others)
            left = spare[uses.columns[entries]]
            changes = (left < uses.values[entries]).long() - (left < 0).long()
            others = others[totals(owners, changes, len(others)) + (spare < 0).sum() == 0]
        others = torch.cat([own, others])
        if len(others) == 1 or (best := others[merits_of(members, seat, others).argmax().cpu()][None]) == own:
            continue
        mask[own], mask[best] = False, True
        if rows.tests and not problem.c.is_feasible(mask):
            mask[own], mask[best] = True, False
        else:
            members[seat], room = best, room if rows.counts_only else spare - uses.dense_rows(best)[0]
    return members
