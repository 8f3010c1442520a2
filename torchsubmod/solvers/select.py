"""Plain greedy for many problems at once, with no bound and no wait for the host."""

import functools
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchsubmod._core.batches import waits_are_free
from torchsubmod._core.entry_points import traceable_entry_point
from torchsubmod._core.inputs import ArrayLike, check_device, require
from torchsubmod._core.memory import check_memory
from torchsubmod.constraints.batch_limits import Budget, Groups, LimitReader
from torchsubmod.errors import InputError
from torchsubmod.objectives.base import SetFunction
from torchsubmod.objectives.inspection import (
    check_data_for_selecting,
    check_objective,
    given_throughout,
    terms_of,
    validates,
)
from torchsubmod.objectives.redefined import growth_for_selecting
from torchsubmod.search.selecting import pick_in_step

# What costs nothing comes first, and among itself by gain.
_LEAST_COST = 2.0**-60
_BYTES_PER_PICK = 32


class Selected(NamedTuple):
    """The picks in their order and what each added, `(*problems, k)`. Places that stay empty hold −1 and 0."""

    indices: Tensor
    gains: Tensor


@functools.partial(traceable_entry_point, is_long=True)
def select(
    f: SetFunction,
    k: int | ArrayLike,
    *,
    allowed: ArrayLike | None = None,
    costs: ArrayLike | None = None,
    budget: float | ArrayLike | None = None,
    groups: ArrayLike | None = None,
    capacities: int | ArrayLike | None = None,
    per_cost: bool = False,
    max_k: int | None = None,
) -> Selected:
    """For each problem, k times, add the element that gains most among those that fit, even at a loss.

    Ties go to the lowest index. The batch shapes of f and of the other arguments broadcast to that of the problems. If
    f was built with validate=False, nothing is read in order to check it, and the call can be compiled as one graph.

    Args:
        k: one whole number, or `(*batch,)`.
        allowed: a mask `(*batch, n)` of the elements that may be picked.
        costs: `(*batch, n)`, ≥ 0. Those of the picks add up to at most `budget`, which is a number or `(*batch,)`.
        groups: `(*batch, n)`, numbered from 0, with −1 for none. Each gives at most its entry in `capacities`, which
            is one whole number or `(*batch, groups)`.
        per_cost: go by gain per cost, while an element gains.
        max_k: the length of the result. By default that is the largest k, but n for a tensor that may not be read.
    """
    check_objective(f, may_be_batch=True)
    check_device("f", device := f.device)
    if per_cost and costs is None:
        raise InputError("per_cost is True, but costs is None. Pass costs and a budget, which may be inf.")
    validate = validates(f)
    reader = LimitReader(f.n, f.batch_shape, device, validate)
    width, counts = reader.counts(k, max_k)
    is_allowed, spending = reader.allowed(allowed), reader.budget(costs, budget)
    grouping, problems, steps = reader.groups(groups, capacities), reader.problems(), width
    check_memory(_BYTES_PER_PICK * problems.numel() * width, device, "A result of length k", "Pass a smaller k")
    if counts is not None and counts.numel() and waits_are_free(device):
        steps = min(width, int(counts.max()))
    with torch.no_grad():
        if validate:
            check_data_for_selecting(f)
        is_open = torch.ones(*problems or (1,), f.n, dtype=torch.bool, device=device)
        if is_allowed is not None:
            is_open &= is_allowed
        indices, gains = _picks(f, is_open, steps, spending, grouping, per_cost)
        if (missing := width - indices.shape[-1]) > 0:
            indices, gains = nn.functional.pad(indices, (0, missing), value=-1), nn.functional.pad(gains, (0, missing))
        indices, gains = indices.view(*problems, width), gains.view(*problems, width)
        if counts is not None:
            is_beyond = torch.arange(width, device=device) >= counts
            indices, gains = indices.masked_fill(is_beyond, -1), gains.masked_fill(is_beyond, 0)
    if validate:
        require(gains.isfinite(), "gains", gains, "must be finite. Scale f's data down, or give it in float64")
    return Selected(indices, gains)


def _picks(
    f: SetFunction,
    is_open: Tensor,
    count: int,
    budget: Budget | None,
    groups: Groups | None,
    per_cost: bool,
) -> tuple[Tensor, Tensor]:
    if (dtype := f.dtype).itemsize < 4:
        # Constructors widen half precision, but `.half()` on a model narrows it again.
        f, dtype = f.detached(torch.float32), torch.float32
    if any(term.given is not None for term in terms_of(f)):
        is_open &= ~given_throughout(f)
    problems = is_open.shape[:-1]
    if not (count > 0 and is_open.numel()):
        return is_open.new_empty(*problems, 0, dtype=torch.long), is_open.new_empty(*problems, 0, dtype=dtype)
    budget = budget and Budget(budget.costs.expand_as(is_open), budget.room)
    groups = groups and Groups(groups.groups.expand_as(is_open), groups.room)
    limits = [limit for limit in (budget, groups) if limit is not None]
    divisors = budget.costs.clamp(min=_LEAST_COST) if budget and per_cost else None
    return pick_in_step(growth_for_selecting(f, problems), is_open, limits, min(count, f.n), divisors, dtype)
