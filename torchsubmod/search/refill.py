"""Bring a batch of sets within the upper limits to where no single addition or removal helps."""

import math

import torch
from torch import Tensor

from torchsubmod._core.costs import work_of
from torchsubmod._core.effort import affordable, spend
from torchsubmod._core.masks import as_numbers
from torchsubmod.search.problem import Problem
from torchsubmod.search.settings import REFILL

_LEAST_PRIORITY = 1e-20


def refill_work(problem: Problem) -> float:
    """Of one step for one set."""
    for_floors = 2 * problem.rules.floors.work if problem.rules.floors else 0
    return problem.workload.gains + 2 * problem.rules.work + for_floors + work_of(entries=30 * problem.f.n)


def refill(problem: Problem, masks: Tensor, priorities: Tensor) -> Tensor:
    """Make the best changes by gain times `priorities` `(rows, n)` ≥ 0, until none helps. At 0, an element stays.

    A set makes several changes at once, more after each success and fewer after a failure.
    """
    f, floors, masks = problem.f, problem.rules.floors, masks.clone(memory_format=torch.contiguous_format)
    rows = torch.arange(len(masks), device=masks.device)
    sets, strides = masks, torch.ones(len(masks), device=masks.device)
    values, gains = f.value_and_gains(sets)
    # Rounding errors could otherwise undo and redo a change for ever.
    for _ in range(2 * f.n):
        spend(work_of(steps=80) + len(sets) * refill_work(problem))
        spare = floors.can_spare(sets) if floors else sets
        changes = gains * (as_numbers(problem.rules.addable(sets), gains.dtype) - as_numbers(spare, gains.dtype))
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
        stands = (is_single | is_kept) & problem.upper.is_feasible(proposed)
        if floors:
            stands &= (floors.lacks(proposed) <= floors.lacks(sets).relu_()).all(1)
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


def meet_floors(problem: Problem, masks: Tensor, priorities: Tensor) -> Tensor:
    """Add what gains most, or loses least for its share of the needs, until they are met or nothing fits."""
    if not (floors := problem.rules.floors):
        return masks
    masks, rows = masks.clone(memory_format=torch.contiguous_format), torch.arange(len(masks), device=masks.device)
    while len(rows) and affordable(1):
        spend(work_of(steps=50) + len(rows) * refill_work(problem))
        sets = masks[rows]
        shares = floors.help(sets) * problem.rules.addable(sets)
        gains, weights = problem.f.gains(sets).double(), shares * priorities[rows].clamp(min=_LEAST_PRIORITY)
        scores, elements = torch.where(gains > 0, gains * weights, gains / weights).where(shares > 0, -math.inf).max(1)
        going = (scores > -math.inf).nonzero()[:, 0]
        rows = rows[going]
        masks[rows, elements[going]] = True
    return masks


def fill_up(problem: Problem, masks: Tensor, priorities: Tensor) -> Tensor:
    """`meet_floors`, and then `refill`."""
    return refill(problem, meet_floors(problem, masks, priorities), priorities)
