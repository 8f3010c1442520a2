"""Bring a batch of feasible sets to where no single addition or removal helps."""

import torch
from torch import Tensor

from torchsubmod._core.costs import work_of
from torchsubmod._core.effort import affordable, spend
from torchsubmod._core.masks import as_numbers
from torchsubmod.search.problem import Problem
from torchsubmod.search.settings import REFILL


def refill_work(problem: Problem) -> float:
    """Of one step for one set."""
    return problem.workload.gains + 2 * problem.rules.work + work_of(entries=30 * problem.f.n)


def refill(problem: Problem, masks: Tensor, priorities: Tensor) -> Tensor:
    """Make the best changes by gain times `priorities` `(rows, n)` ≥ 0, until none helps. At 0, an element stays.

    A set makes several changes at once, more after each success and fewer after a failure.
    """
    f, masks = problem.f, masks.clone(memory_format=torch.contiguous_format)
    rows = torch.arange(len(masks), device=masks.device)
    sets, strides = masks, torch.ones(len(masks), device=masks.device)
    values, gains = f.value_and_gains(sets)
    # Rounding errors could otherwise undo and redo a change for ever.
    for _ in range(2 * f.n):
        spend(work_of(steps=80) + len(sets) * refill_work(problem))
        changes = gains * (as_numbers(problem.rules.addable(sets), gains.dtype) - as_numbers(sets, gains.dtype))
        scores, elements = (changes * priorities).topk(min(int(strides.max()), f.n))
        moving = (scores > 0) & (torch.arange(scores.shape[1], device=sets.device) < strides.floor()[:, None])
        leaving = sets.gather(1, elements)
        if scores.shape[1] > 1:
            moving = (moving & leaving) | problem.rules.within_room(sets, elements, moving & ~leaving)
        proposed = sets.scatter(1, elements, leaving ^ moving)
        new_values, new_gains = f.value_and_gains(proposed)
        is_single = moving.sum(1) == 1
        promised = (changes.gather(1, elements) * moving).sum(1)
        is_kept = new_values - values >= REFILL.kept_share * promised
        stands = (is_single | is_kept) & problem.c.is_feasible(proposed)
        sets, gains = torch.where(stands[:, None], proposed, sets), torch.where(stands[:, None], new_gains, gains)
        values = torch.where(stands, new_values, values)
        strides = torch.where(stands, (strides * REFILL.stride_growth).clamp(max=f.n), (moving.sum(1) / 2).clamp(min=1))
        masks[rows] = sets
        going = (moving[:, 0] & (stands | ~is_single)).nonzero()[:, 0]
        if not len(going) or not affordable(1):
            break
        if len(going) < len(sets):
            rows, sets, values, gains, strides, priorities = (
                part[going] for part in (rows, sets, values, gains, strides, priorities)
            )
    return masks
