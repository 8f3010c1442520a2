"""Restate a solution as a cost, where the objective stands for one."""

import math
from dataclasses import replace

from torchsubmod._core.clock import seconds_now
from torchsubmod._core.stopping import StoppingCriterion
from torchsubmod.bounds.certificate import OPTIMAL_GAP
from torchsubmod.bounds.modular import bound_over
from torchsubmod.errors import InfeasibleError
from torchsubmod.objectives.protocols.bounding import Anchors, Expense
from torchsubmod.search.problem import Problem
from torchsubmod.solution import Cost, Solution

# A cost is not called optimal if rounding in the objective's data may hide more than this share of it.
_MOST_ROUNDING = 1e-4
# A limit may be passed by a tenth and half a second, of which the last step of the cost needs a part.
_LIMIT_FACTOR, _SPARE_SECONDS, _LEAST_SECONDS = 1.1, 0.3, 0.1


def seconds_for_cost(started: float, time_limit: float, is_interrupted: bool = False) -> float:
    """What a call that began at `started` can still spare, of the time by which it may pass its limit or a Ctrl-C."""
    left = started + _LIMIT_FACTOR * time_limit - seconds_now()
    return _SPARE_SECONDS if is_interrupted else max(left + _SPARE_SECONDS, _LEAST_SECONDS)


def with_cost(problem: Problem, found: Solution, seconds: float = math.inf) -> Solution:
    """With its `cost`, by which "optimal" is then judged, if that takes no longer than `seconds`.

    Any other solution is returned as it is.
    """
    if not problem.has_read_data:
        return replace(found, cost=None)
    bounding = problem.bounding
    if seconds == math.inf:
        return _restated(problem, found, bounding.expense(found.mask))
    with StoppingCriterion(seconds):
        return _restated(problem, found, bounding.expense(found.mask))
    return without_cost(found, "completed" if found.status == "optimal" else found.status)


def without_cost(found: Solution, status: str) -> Solution:
    """For a call that ends before its cost is known."""
    late = "There was no time left to compute the cost from the features. Allow more time."
    return replace(found, cost=None, status=status, notes=(*found.notes, late))


def _restated(problem: Problem, found: Solution, expense: Expense | None) -> Solution:
    if expense is None:
        return replace(found, cost=None)
    notes, bound, is_empty = [], found.upper_bound, not len(found.indices)
    has_no_choice = is_empty and bound == 0 and not problem.rows.usable.any()
    if is_empty and bound == 0 and expense.unserved and not has_no_choice and expense.offset <= expense.dearest:
        flat = "Every distance is as long as the longest, so nothing gains, and there is no cost. Use Exactly."
        return replace(found, cost=None, notes=tuple(dict.fromkeys([*found.notes, flat])))
    if expense.stand_in:
        majorant = Anchors(expense.stand_in).majorant(found.mask, is_quick=True)
        bound = bound_over(problem.relaxation.region.outer_regions()[0], *majorant, problem.relaxation.overrun())
    elif not expense.unserved and abs(expense.offset - found.value - expense.cost) > 2 * expense.error:
        changed = "f's similarity no longer matches the distances that it was built from, so there is no cost."
        return replace(found, cost=None, notes=tuple(dict.fromkeys([*found.notes, changed])))
    least = expense.offset - bound - expense.error
    is_hopeless = expense.unserved and (has_no_choice or least > expense.dearest)
    if is_hopeless and expense.opening is not None:
        raise InfeasibleError(_why_unserved(problem))
    lower_bound = math.inf if is_hopeless else min(max(least, 0.0), expense.cost)
    cost = Cost(expense.cost, lower_bound, expense.opening or 0.0)
    is_blurred = expense.error > _MOST_ROUNDING * cost.value
    is_optimal = cost.gap <= OPTIMAL_GAP + (0 if is_blurred or not cost.value else 2 * expense.error / cost.value)
    if expense.unserved and is_empty and not is_hopeless:
        notes.append("Nothing was chosen, so the clients are not served.")
        is_optimal = is_optimal and found.status == "optimal"
    elif expense.unserved:
        proof = "No feasible set serves them all." if math.isinf(lower_bound) else "A set that serves all may exist."
        notes.append(f"No chosen element can serve {expense.unserved:,} of the clients. {proof}")
        is_optimal = is_optimal and found.status == "optimal"
    elif is_blurred and not is_optimal and not expense.stand_in:
        notes.append(
            "The longest distance is so far above the usual ones that rounding blurs them, and the lower bound with "
            "them. Drop the outliers, give distances that can't be used as inf, and keep the data in float64."
        )
    status = found.status
    if status in ("optimal", "completed", "no_gain"):
        status = "optimal" if is_optimal else "completed" if status == "optimal" else status
    # The shift that makes serving all come first would meet any ratio.
    guarantee = found.guarantee if expense.opening is None else None
    return replace(
        found, cost=cost, guarantee=guarantee, status=status, notes=(*dict.fromkeys([*found.notes, *notes]),)
    )


def _why_unserved(problem: Problem) -> str:
    if columns := problem.bounding.out_of_reach():
        return f"No element can serve column {columns[0]} of f. Give it a finite distance, or drop it."
    if (needs := problem.bounding.service_needs()) is None:
        return f"Only the empty set meets {problem.c!r}, and that serves no client. Loosen a limit."
    for column in (needs.times(problem.rows.usable[None].to(needs.values.dtype))[0] == 0).nonzero()[:1, 0].tolist():
        return f"Every element that can serve column {column} of f is ruled out by {problem.c!r}. Allow one."
    return f"No set that meets {problem.c!r} serves every client. Loosen a limit, or allow more of the distances."
