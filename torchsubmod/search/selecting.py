"""Greedy for a batch of problems in step. Off the host, it takes the same operations whatever the data holds."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchsubmod._core.batches import waits_are_free
from torchsubmod._core.inputs import HOST
from torchsubmod.constraints.batch_limits import Budget, Groups
from torchsubmod.objectives.protocols.growing import Growth
from torchsubmod.search.leading import next_pick


def pick_in_step(
    growth: Growth,
    is_open: Tensor,
    limits: Sequence[Budget | Groups],
    count: int,
    costs: Tensor | None,
    dtype: torch.dtype,
) -> tuple[Tensor, Tensor]:
    """Up to `count` ≥ 1 picks and their gains, `(*problems, picks)`. A problem that runs out gets −1 and 0.

    Args:
        is_open: `(*problems, n)`, like the limits and the costs. It is written to.
        costs: to divide the gains by.
        dtype: of the gains.
    """
    may_look = waits_are_free(is_open.device)
    if may_look and not limits and is_open.shape[:-1].numel() == 1 and (foreseen := growth.foresee(is_open, count)):
        listed = list(foreseen)
        picks = torch.tensor([element for element, _ in listed], dtype=torch.long, device=HOST)
        return picks, torch.tensor([gain for _, gain in listed], dtype=dtype, device=HOST)
    if not limits and (parts := growth.parts()):
        found = [pick_in_step(part, is_open[rows], limits, count, costs, dtype) for rows, part in parts]
        return torch.cat([picks for picks, _ in found]), torch.cat([gains for _, gains in found])
    leaders = []
    for step in range(count):
        for limit in limits:
            is_open &= limit.fits()
        leaders.append(leader := next_pick(growth, is_open, costs))
        if step == count - 1 or (may_look and limits and not is_open.any()):
            break
        is_open.scatter_(-1, leader.element, False)
        growth.add(leader.element)
        limits = [limit.after(leader.element) for limit in limits]
    elements, gains, scores = (torch.cat(parts, -1) for parts in zip(*leaders, strict=True))
    is_done = scores == -math.inf
    return elements.masked_fill(is_done, -1), gains.masked_fill(is_done, 0)
