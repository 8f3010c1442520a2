"""The paper's algorithm under lower limits: solve among the sets that can be completed, and then complete the best."""

from collections.abc import Callable
from dataclasses import replace

from torchsubmod.constraints.base import Constraint
from torchsubmod.errors import InputError
from torchsubmod.objectives.base import SetFunction
from torchsubmod.objectives.combinations.given import Given
from torchsubmod.search.greedy import pick_in_order
from torchsubmod.search.greedy_passes import new_selection, pad
from torchsubmod.search.problem import Problem
from torchsubmod.solvers.pipeline import Attempt


def within_limits(problem: Problem, solve: Callable[[SetFunction, Constraint], Attempt]) -> Attempt:
    """For a monotone f, padding loses nothing, and so the guarantee carries over."""
    if (reduced := problem.completable) is None:
        raise InputError(
            f"relax_and_round has no rounding for {problem.c!r}: its rows neither just force some elements nor "
            "reduce to one matroid. Use maximize or greedy."
        )
    forced = reduced.forced.to(problem.device)
    found = solve(Given(problem.f, forced, relative=False) if reduced.forced.any() else problem.f, reduced.rest)
    if problem.is_down_closed:
        return found
    mask, relaxation = found.mask | forced, found.relaxation
    if reduced.needs_padding:
        pick_in_order(selection := new_selection(problem), mask)
        pad(problem, selection)
        mask = selection.chosen()
    is_lossless = problem.is_monotone or not reduced.needs_padding
    relaxation = relaxation and replace(relaxation, x=relaxation.x.masked_fill(forced, 1))
    guarantee = found.guarantee if is_lossless else None
    return replace(found, mask=mask, value=float(problem.f(mask)), relaxation=relaxation, guarantee=guarantee)
