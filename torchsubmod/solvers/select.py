"""Plain greedy for many problems at once, with no bound and no wait for the host."""

import functools
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchsubmod._core.batches import runs_on_host
from torchsubmod._core.entry_points import traceable_entry_point
from torchsubmod._core.inputs import ArrayLike, check_device, require
from torchsubmod._core.memory import check_memory
from torchsubmod.constraints.batch_limits import LimitReader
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
from torchsubmod.search.selecting import Request, pick_in_kernel, pick_in_step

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
    grouping, problems = reader.groups(groups, capacities), reader.problems()
    check_memory(_BYTES_PER_PICK * problems.numel() * width, device, "A result of length k", "Pass a smaller k")
    with torch.no_grad():
        if validate:
            check_data_for_selecting(f)
        if any(term.given is not None for term in terms_of(f)):
            is_allowed = ~given_throughout(f) if is_allowed is None else is_allowed & ~given_throughout(f)
        divisors = spending.costs.clamp(min=_LEAST_COST) if spending and per_cost else None
        limits = counts, is_allowed, spending, grouping, divisors
        indices, gains = _picks(f, Request(problems or torch.Size([1]), f.n, min(width, f.n), *limits), device)
        if (missing := width - indices.shape[-1]) > 0:
            indices, gains = nn.functional.pad(indices, (0, missing), value=-1), nn.functional.pad(gains, (0, missing))
        indices, gains = indices.view(*problems, width), gains.view(*problems, width)
        if counts is not None:
            is_beyond = torch.arange(width, device=device) >= counts
            indices, gains = indices.masked_fill(is_beyond, -1), gains.masked_fill(is_beyond, 0)
    if validate:
        require(gains.isfinite(), "gains", gains, "must be finite. Scale f's data down, or give it in float64")
    return Selected(indices, gains)


def _picks(f: SetFunction, request: Request, device: torch.device) -> tuple[Tensor, Tensor]:
    if (dtype := f.dtype).itemsize < 4:
        # Constructors widen half precision, but `.half()` on a model narrows it again.
        f, dtype = f.detached(torch.float32), torch.float32
    if runs_on_host(device) and request.counts is not None and request.counts.numel():
        request = request._replace(steps=min(request.steps, int(request.counts.max())))
    if not (request.steps > 0 and request.problems.numel()):
        nothing = torch.empty(*request.problems, 0, dtype=dtype, device=device)
        return nothing.long(), nothing
    if runs_on_host(device) and (compiled := f.for_kernels(request.problems)):
        return pick_in_kernel(compiled, request, dtype)
    indices, gains = pick_in_step(growth_for_selecting(f, request.problems), request, device)
    return indices, gains.to(dtype)
