"""The arguments that all solvers take, and where their results go."""

from dataclasses import replace

import torch
from torch import Tensor

from torchsubmod._core.inputs import HOST, ArrayLike, as_count, as_number, as_one_set, check_same_ground_set, check_type
from torchsubmod._core.stopping import StoppingCriterion
from torchsubmod.constraints.base import Constraint
from torchsubmod.constraints.changes import Near
from torchsubmod.constraints.linear import Fixed
from torchsubmod.constraints.quotas import Cardinality
from torchsubmod.constraints.reduction import is_down_closed
from torchsubmod.errors import InputError
from torchsubmod.objectives.base import SetFunction
from torchsubmod.objectives.inspection import check_objective, given_throughout, terms_of
from torchsubmod.search.feasibility import is_impossible
from torchsubmod.solution import Solution

_PROOF_SECONDS = 0.2


def checked_constraint(f: SetFunction, c: Constraint | None) -> Constraint:
    check_objective(f)
    c = Cardinality(f.n, f.n) if c is None else c
    check_type("c", c, Constraint, "For at most k elements, pass Cardinality(n, k)")
    check_same_ground_set("The objective and the constraint", f.n, c.n)
    return c if is_down_closed(c) or all(term.given is None for term in terms_of(f)) else _without_given(f, c)


class _NewElements(Fixed):
    def __repr__(self) -> str:
        return "the rule that what f was given is not chosen again"


def _without_given(f: SetFunction, c: Constraint) -> Constraint:
    """A lower limit would else be met by elements that add nothing. They stay only if it is shown to need them."""
    if not (given := given_throughout(f).cpu() & ~c.for_searching().forced).any():
        return c
    narrowed = c & _NewElements(f.n, exclude=given)
    with StoppingCriterion(_PROOF_SECONDS):
        if is_impossible(narrowed):
            return c
    return narrowed


def as_set(name: str, data: Solution | ArrayLike, n: int) -> Tensor:
    """A mask on the host, from a solution, indices or a mask."""
    if isinstance(data, Solution) and len(data.mask) != n:
        raise InputError(
            f"{name} is a solution among {len(data.mask):,} elements, but f has {n:,}. Pass the indices that its "
            "members have now."
        )
    members = as_one_set(name, data.mask if isinstance(data, Solution) else data, n).cpu()
    return torch.zeros(n, dtype=torch.bool, device=HOST).index_fill_(0, members, True)


def checked_start(
    f: SetFunction, c: Constraint | None, start: Solution | ArrayLike | None, max_changes: int | None
) -> tuple[Constraint, Tensor | None]:
    """The constraint with the limit on changes, and the start as a mask on the host."""
    c = checked_constraint(f, c)
    mask = None if start is None else as_set("start", start, f.n)
    if max_changes is None:
        return c, mask
    if mask is None:
        raise InputError("max_changes counts the changes to start, which is None. Pass the present set as start.")
    return checked_constraint(f, c & Near(mask, as_count("max_changes", max_changes))), mask


def checked_time_limit(time_limit: float | None) -> float | None:
    if time_limit is not None and as_number("time_limit", time_limit) == 0:
        raise InputError("time_limit is 0, but must be positive. For no limit, pass None.")
    return None if time_limit is None else as_number("time_limit", time_limit)


def moved(found: Solution, device: torch.device) -> Solution:
    relaxation = found.relaxation and replace(found.relaxation, x=found.relaxation.x.to(device))
    indices, mask, gains = found.indices.to(device), found.mask.to(device), found.gains
    gains, rounding = gains if gains is None else gains.to(device), found.rounding and found.rounding.to(device)
    return replace(found, indices=indices, mask=mask, gains=gains, relaxation=relaxation, rounding=rounding)
