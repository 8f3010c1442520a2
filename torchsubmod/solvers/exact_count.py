"""For `SubsetSelector`: exactly so many elements, or as many as the constraint allows."""

import math
import warnings
from dataclasses import replace

import torch

from torchsubmod._core.clock import seconds_now
from torchsubmod._core.entry_points import long_entry_point
from torchsubmod._core.inputs import HOST
from torchsubmod._core.stopping import StoppingCriterion
from torchsubmod.constraints.base import Constraint
from torchsubmod.constraints.linear import Exactly, Fixed
from torchsubmod.constraints.quotas import Cardinality
from torchsubmod.constraints.reduction import is_down_closed
from torchsubmod.errors import InfeasibleError, SolverError
from torchsubmod.objectives.base import SetFunction
from torchsubmod.objectives.inspection import given_throughout
from torchsubmod.objectives.modular import Modular
from torchsubmod.search.feasibility import first_set
from torchsubmod.solution import Solution
from torchsubmod.solvers.greedy import greedy
from torchsubmod.solvers.maximize import maximize

# Of the half second by which a time limit may be passed, so that no limit is too short for a small problem's count.
_LEAST_SECONDS = 0.1


@long_entry_point
def solve_for_count(
    f: SetFunction, count: int, c: Constraint | None, seed: int, searches: bool, time_limit: float | None
) -> Solution:
    """By `maximize` if it `searches`, and else by `greedy`. What f was given is taken only if it must be."""
    deadline, count = seconds_now() + (time_limit if searches and time_limit else math.inf), min(count, f.n)

    def seconds_left() -> float:
        return max(deadline - seconds_now(), _LEAST_SECONDS)

    def solve(limits: Constraint, share: float = 1.0) -> Solution:
        if not searches:
            return greedy(f, limits, seed=seed)
        return maximize(f, limits, seed=seed, time_limit=time_limit and share * seconds_left())

    if c and not is_down_closed(c):
        return solve(_largest(f, count, c, len(first_set(c & Cardinality(f.n, count))), seconds_left() / 2))
    # Sets of at most that size give the bound, and mostly the answer too.
    share = 1.0 if c is None and f.monotone else 0.5
    at_most = solve(c & Cardinality(f.n, count) if c else Cardinality(f.n, count), share)
    is_full = len(at_most.indices) == count
    if is_full and not (share < 1 and deadline < math.inf and at_most.status == "completed"):
        return at_most
    if at_most.status == "interrupted":
        deadline, time_limit = 0, _LEAST_SECONDS
    exact = solve(_largest(f, count, c, len(at_most.indices), seconds_left() / 2))
    if len(at_most.indices) >= len(exact.indices) and at_most.value >= exact.value:
        return at_most
    return _with_claims_of(at_most, exact)


def largest_size(n: int, count: int, c: Constraint | None, time_limit: float | None) -> Constraint:
    """c, with the largest size that it allows up to `count`."""
    if c is None:
        return Exactly(n, min(count, n))
    nothing = Modular(torch.zeros(n, device=HOST))
    return _largest(nothing, min(count, n), c, len(first_set(c & Cardinality(n, count))), time_limit or math.inf)


def _largest(f: SetFunction, count: int, c: Constraint | None, reached: int, seconds: float) -> Constraint:
    """c, with the largest size that it allows up to `count`, of which `reached` is known to be possible."""

    def sized(size: int) -> Constraint:
        return c & Exactly(f.n, size) if c else Exactly(f.n, size)

    def is_possible(limits: Constraint) -> bool | None:
        with StoppingCriterion(seconds / 2):
            try:
                first_set(limits)
            except (InfeasibleError, SolverError) as error:
                return False if isinstance(error, InfeasibleError) else None
            return True
        return None

    most, trial, is_decided = count, count, True
    while reached < most:
        verdict = is_possible(sized(trial))
        reached, most, is_decided = (trial, most, is_decided) if verdict else (reached, trial - 1, verdict is False)
        trial = (reached + most + 1) // 2
    if not is_decided:
        warnings.warn(
            f"No set of {count} rows was found that meets the constraint, but the search ended before it could rule "
            "one out. Ask for fewer rows, loosen the constraint, or raise time_limit if it is set.",
            stacklevel=2,
        )
    if (given := given_throughout(f)).any():
        for only_new in Fixed(f.n, exclude=given), Fixed(f.n, include=~given):
            if is_possible(limits := sized(reached) & only_new):
                return limits
    return sized(reached)


def _with_claims_of(at_most: Solution, exact: Solution) -> Solution:
    """The set of the full size, held against the bound on all sets of at most that size."""
    is_no_worse = exact.value >= at_most.value - 1e-12 * abs(at_most.value)
    statuses = {at_most.status, exact.status} & {"interrupted", "not_submodular"}
    upper_bound = max(at_most.upper_bound, exact.value if exact.upper_bound < math.inf else math.inf)
    return replace(
        exact,
        upper_bound=upper_bound,
        guarantee=at_most.guarantee if is_no_worse else None,
        status=max(statuses, default="optimal" if is_no_worse and at_most.status == "optimal" else "completed"),
        stages=at_most.stages + exact.stages,
        history=tuple(replace(moment, upper_bound=upper_bound) for moment in exact.history),
        notes=tuple(dict.fromkeys(at_most.notes + exact.notes)),
    )
