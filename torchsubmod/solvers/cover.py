"""The cheapest set that reaches a target."""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchsubmod._core.clock import seconds_now
from torchsubmod._core.draws import Seed, fixed_seed
from torchsubmod._core.entry_points import long_entry_point
from torchsubmod._core.inputs import HOST, ArrayLike, as_number, as_vector
from torchsubmod._core.matrices import DenseMatrix, as_sparse
from torchsubmod.bounds.certificate import OPTIMAL_GAP, Certifier
from torchsubmod.constraints.base import Constraint
from torchsubmod.constraints.linear import Target
from torchsubmod.errors import InfeasibleError, InputError, SolverError
from torchsubmod.objectives.base import SetFunction
from torchsubmod.objectives.inspection import check_stored, team_of, values_of
from torchsubmod.objectives.modular import Modular
from torchsubmod.objectives.moves import singles_of
from torchsubmod.search.feasibility import Guide
from torchsubmod.search.mending import pruned
from torchsubmod.search.problem import Problem
from torchsubmod.solution import Cost, Solution, Stage
from torchsubmod.solvers.arguments import checked_start, checked_time_limit
from torchsubmod.solvers.call import Call, on_all_ranks
from torchsubmod.solvers.covering import Goal, stages_of
from torchsubmod.solvers.maximize import solve as maximize_within

# A value may miss the target by this share of it, which is what summing in another order can do.
_SLACK = 2.0**-40
_NAMED = 10


class Covered(NamedTuple):
    mask: Tensor
    lower_bound: float
    stages: list[Stage]
    is_interrupted: bool


@long_entry_point
def cover(
    f: SetFunction,
    target: float | None = None,
    *,
    costs: ArrayLike | None = None,
    c: Constraint | None = None,
    start: Solution | ArrayLike | None = None,
    max_changes: int | None = None,
    seed: Seed = 0,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> Solution:
    """The least cost with f(S) ≥ target that a search finds, for a monotone f, with a proved lower bound on it.

    Both are in the solution's `cost`. No element can leave the set without missing the target or a lower limit.
    The solution's `stages` hold costs, its `upper_bound` is the value of all elements, and it has no `guarantee` and no
    `history`.

    Some targets are linear constraints, which go to `maximize`: covering everything with a 0/1 `Coverage`, filling
    every cap of a `SaturatedCoverage` or a capped `FeatureBased`, and any target of a modular f. Every column with a
    weight above 0 is then covered, and a note names those that no element reaches. For other targets it starts with
    greedy, and then runs the stages of `maximize` within ever smaller budgets.

    Args:
        target: by default, the value of all elements together. The value may miss it by 2⁻⁴⁰ of it.
        costs: `(n,)`, ≥ 0. By default each element costs 1.
        c: a further constraint.
        start: as in `maximize`. If it misses the target, greedy goes on from it.
        max_changes: as in `maximize`.
        time_limit: as in `maximize`. Reading f and removing spare elements can't be cut short, so a large problem can
            overrun a very short limit.

    Raises:
        InfeasibleError: if it is proved that no set within c reaches the target.
        SolverError: if none was found, and none was ruled out.
    """
    started, (c, warm_start) = seconds_now(), checked_start(f, c, start, max_changes)
    check_stored(f, "cover")
    prices = torch.ones(f.n, device=HOST) if costs is None else as_vector("costs", costs, f.n, low=0).detach()
    target = None if target is None else as_number("target", target, low=-math.inf)
    solve = partial(_cover, prices=prices.double(), target=target)
    problem = Problem(f, c, fixed_seed(seed), on_host=True, warm_start=warm_start)
    return on_all_ranks(solve, problem, Call(checked_time_limit(time_limit), started, progress))


def _cover(problem: Problem, call: Call, prices: Tensor, target: float | None) -> Solution:
    prices = prices.to(problem.device)
    if not problem.is_monotone:
        raise InputError(
            "cover needs a monotone f, and this one is not known to be. Pass its penalties as costs, or declare a "
            "function of your own monotone."
        )
    if shards := team_of(problem.as_given):
        shards.check_same(target=target, costs=prices)
    everything, certifier = torch.ones_like(prices, dtype=torch.bool), Certifier(problem)
    most = float(values_of(problem.precise, everything))
    ceiling, target = most + certifier.error(everything, most), most if target is None else target
    goal = Goal(problem, prices, target - _SLACK * abs(target))
    if goal.target > most:
        raise InfeasibleError(f"target is {target:,.10g}, but all elements together are worth {most:,.10g}. Lower it.")
    if target >= most and (needs := problem.bounding.saturation()):
        found = _as_lower_limits(goal, Target(*needs, target), call)
    elif problem.f.is_modular and problem.is_built_in and target > 0 == problem.value_of_nothing:
        row = as_sparse(DenseMatrix(singles_of(problem.precise)[None]))
        found = _as_lower_limits(goal, Target(row, prices.new_full((1,), target), target), call)
    else:
        problem.guide = Guide(lambda: -prices.cpu(), is_exact=True)
        found = _by_budgets(goal, certifier, call)
    paid = goal.cost_of(found.mask)
    cost = Cost(paid, 0.0 if certifier.refutation else min(found.lower_bound, paid), opening=paid)
    status = "optimal" if cost.gap <= OPTIMAL_GAP else "interrupted" if found.is_interrupted else "completed"
    value = float(problem.precise(found.mask))
    claims = certifier.claims(found.mask, value, ceiling, None, status)
    return Solution(
        indices=found.mask.nonzero()[:, 0],
        mask=found.mask,
        value=value,
        **vars(replace(claims, notes=(*claims.notes, *_left_out(problem.bounding.out_of_reach())))),
        stages=tuple(found.stages),
        cost=cost,
    )


def _left_out(columns: list[int]) -> list[str]:
    named = ", ".join(f"column {column} of f" for column in columns[:_NAMED])
    more = f" and {len(columns) - _NAMED:,} more" * (len(columns) > _NAMED)
    return [f"No element reaches {named}{more}, so no set does."] * bool(columns)


def _by_budgets(goal: Goal, certifier: Certifier, call: Call) -> Covered:
    with call.run("cover", goal.problem) as run:
        run.certifier, run.is_whole, run.bound = certifier, goal.is_whole, 0.0
        run.describe = lambda value, bound: f"a cost of {0 - value:,.8g}, and at least {0 - bound:,.8g}"
        run.go_through(stages_of(goal))
    if len(run.pool.masks):
        return Covered(run.pool.incumbent, 0 - run.bound, run.stages, run.is_interrupted)
    if run.is_interrupted:
        raise KeyboardInterrupt
    within = f"within {goal.problem.c!r} reaches the target {goal.target:,.10g}"
    if run.bound == -math.inf and not certifier.refutation:
        raise InfeasibleError(f"No set {within}. Lower the target, or loosen the constraint.")
    raise SolverError(
        f"No set that was found {within}, but the search ended before it could rule one out. Lower the target, "
        "loosen the constraint, or raise time_limit if it is set."
    )


def _as_lower_limits(goal: Goal, needs: Constraint, call: Call) -> Covered:
    """Where the target is a set of linear needs, this is `maximize` for the negated costs."""
    problem = goal.problem
    linear = Problem(Modular(-goal.prices), needs & problem.c, problem.seed, warm_start=problem.warm_start)
    found = maximize_within(linear, call)
    stages = [replace(stage, value=0 - stage.value) for stage in found.stages]
    lower_bound = goal.lower_bound(max(0.0, -found.upper_bound))
    # This does at once what would take a check of all rows for each spare element.
    mask = pruned(linear.host_rows, goal.prices.cpu() + math.ulp(0), found.mask.cpu()).to(problem.device)
    mask = mask if linear.c.is_feasible(mask) else found.mask
    return Covered(goal.pruned(mask, needs.is_feasible), lower_bound, stages, found.status == "interrupted")
