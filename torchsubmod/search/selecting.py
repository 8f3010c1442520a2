"""Greedy for a batch of problems: in a kernel on the host, and elsewhere in step, in torch."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsubmod._kernels.greedy import Rule
from torchsubmod._kernels.queue import CLOSED
from torchsubmod._kernels.rows import Budgets, CompressedRows
from torchsubmod.constraints.batch_limits import Budget, Groups
from torchsubmod.objectives.protocols.compiled import Compiled, per_lane
from torchsubmod.objectives.protocols.growing import BatchGrowth
from torchsubmod.search.lazy import LazyGreedy, no_budgets


class Request(NamedTuple):
    """For up to `steps` ≥ 1 picks in each of the problems. The tensors broadcast to `(*problems, n)`.

    Attributes:
        counts: `(*batch, 1)`, each problem's own k. What is picked beyond it doesn't matter.
        divisors: of the gains.
    """

    problems: torch.Size
    n: int
    steps: int
    counts: Tensor | None
    allowed: Tensor | None
    budget: Budget | None
    groups: Groups | None
    divisors: Tensor | None


def pick_in_kernel(f: Compiled, request: Request, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """The picks and their gains, `(*problems, picks)`. A problem that runs out gets −1 and 0."""
    problems, shape = request.problems, f.chosen.shape
    bounds, most = np.full(shape, math.inf), np.full(shape[0], request.steps)
    if request.allowed is not None:
        bounds[per_lane(request.allowed, problems) == 0] = CLOSED
    if request.counts is not None:
        most = per_lane(request.counts, problems)[:, 0].clip(0, request.steps).astype(np.int64)
    costs = np.empty((0, 0)) if request.divisors is None else per_lane(request.divisors, problems)
    greedy = LazyGreedy(f, _budgets(request), Rule(costs, -math.inf, most, np.empty(0)), bounds)
    f.reserve(width := greedy.picks.shape[1])
    for _ in greedy.calls():
        pass
    picks, gains = (torch.from_numpy(own.reshape(*problems, width)) for own in (greedy.picks, greedy.gains))
    return picks, gains.to(dtype)


def _budgets(request: Request) -> Budgets:
    """Each element uses the budget, which comes first, and its group, which is numbered by its rank."""
    problems, lanes, n = request.problems, request.problems.numel(), request.n
    if not (request.budget or request.groups):
        return no_budgets(lanes, n)
    sizes, numbers, room = np.zeros((lanes, n, 2)), np.zeros((lanes, n, 2), np.int64), np.zeros((lanes, n + 1))
    if budget := request.budget:
        sizes[..., 0], room[:, :1] = per_lane(budget.costs, problems), per_lane(budget.room, problems)
    if groups := request.groups:
        ranks = torch.searchsorted(groups.groups.sort().values.contiguous(), groups.groups.contiguous())
        sizes[..., 1], numbers[..., 1] = 1, per_lane(ranks + 1, problems)
        np.put_along_axis(room, numbers[..., 1], per_lane(groups.room, problems), 1)
    return Budgets(
        CompressedRows(sizes.ravel(), numbers.ravel(), 2 * np.arange(lanes * n + 1), n * np.arange(lanes)), room
    )


def pick_in_step(growth: BatchGrowth, request: Request, device: torch.device) -> tuple[Tensor, Tensor]:
    """The same in torch. It takes the same operations whatever the data holds."""
    is_open = torch.ones(*request.problems, request.n, dtype=torch.bool, device=device)
    if request.allowed is not None:
        is_open &= request.allowed
    budget = request.budget and Budget(request.budget.costs.expand_as(is_open), request.budget.room)
    groups = request.groups and Groups(request.groups.groups.expand_as(is_open), request.groups.room)
    limits, leaders = [limit for limit in (budget, groups) if limit is not None], []
    for step in range(request.steps):
        for limit in limits:
            is_open &= limit.fits()
        scores = gains = growth.gains()
        if request.divisors is not None:
            # A loss isn't divided, or the dearest element would seem to lose least.
            scores = torch.where(gains > 0, gains / request.divisors, gains)
        score, element = torch.where(is_open, scores, -math.inf).max(-1, keepdim=True)
        leaders.append((element, score if scores is gains else gains.gather(-1, element), score))
        if step < request.steps - 1:
            is_open.scatter_(-1, element, False)
            growth.add(element)
            limits = [limit.after(element) for limit in limits]
    elements, gains, scores = (torch.cat(parts, -1) for parts in zip(*leaders, strict=True))
    is_done = scores == -math.inf
    return elements.masked_fill(is_done, -1), gains.masked_fill(is_done, 0)
