"""The full solver: greedy, the paper's algorithm, a bound and a search."""

import math
from dataclasses import replace

from torchsubmod._core.clock import seconds_now
from torchsubmod._core.collectives import Group
from torchsubmod._core.draws import Seed, fixed_seed
from torchsubmod._core.entry_points import long_entry_point
from torchsubmod.bounds.in_costs import seconds_for_cost, with_cost, without_cost
from torchsubmod.constraints.base import Constraint
from torchsubmod.objectives.base import SetFunction
from torchsubmod.search.problem import Problem
from torchsubmod.solution import Solution
from torchsubmod.solvers import stages
from torchsubmod.solvers.arguments import checked_constraint, checked_time_limit
from torchsubmod.solvers.call import Call, on_all_ranks
from torchsubmod.solvers.run import Run
from torchsubmod.solvers.sketched import maximize_on_sketches

STAGES = (
    stages.MINIMUM_CUT,
    stages.MEND,
    stages.BUNDLES,
    stages.GREEDY,
    stages.FILL,
    stages.QUICK_START,
    stages.PREMISES,
    stages.FIRST_BOUND,
    stages.RELAX_AND_ROUND,
    stages.ENUMERATE,
    stages.SERVE_ALL,
    stages.DISTORTED_GREEDY,
    stages.EXCHANGE,
    stages.BOUND,
    stages.ROUND_AND_REFILL,
    stages.FOLLOW,
    stages.BRANCH_AND_BOUND,
    stages.SEARCH,
)


@long_entry_point
def maximize(
    f: SetFunction,
    c: Constraint | None = None,
    *,
    seed: Seed = 0,
    time_limit: float | None = None,
    progress: bool | None = None,
    group: Group | None = None,
) -> Solution:
    """The best set that a search from `greedy` and `relax_and_round` finds, with a proved bound on the optimum.

    It ends early once the bound proves the set optimal. Ctrl-C returns the best set so far.

    Args:
        c: the constraint. None allows every set.
        time_limit: seconds for the whole call. Without it, the work is fixed by the problem's size, and one seed
            gives one answer.
        progress: whether to show a bar. By default, long runs do on a terminal or in a notebook.
        group: a process group whose ranks each search, and trade their best sets. All pass the same arguments, and
            get the same result. The ranks of a `Sharded` f run one search together instead.
    """
    started, c, seed = seconds_now(), checked_constraint(f, c), fixed_seed(seed)
    return on_all_ranks(solve, f, c, seed, checked_time_limit(time_limit), started, progress, group)


def solve(problem: Problem, call: Call) -> Solution:
    with call.run("maximize", problem) as run:
        if problem.sketching:
            return maximize_on_sketches(run)
        run.pool.offer_start()
        run.go_through(STAGES)
        run.trade(is_last=True)
        found = _solution(run)
    if call.clock.is_shared:
        # The ranks must agree on whether there is a cost.
        return with_cost(problem, found)
    try:
        return with_cost(
            problem, found, seconds_for_cost(call.started, call.time_limit or math.inf, run.is_interrupted)
        )
    except KeyboardInterrupt:
        return without_cost(found, "interrupted")


def _solution(run: Run) -> Solution:
    mask, value, pipeline = run.pool.incumbent.clone(), run.pool.best, run.pipeline
    guarantee = max(filter(None, run.guarantees), default=None)
    claims = run.certifier.claims(mask, value, run.bound, guarantee, _status(run))
    is_refuted = run.certifier.refutation
    return Solution(
        indices=mask.nonzero()[:, 0],
        mask=mask,
        value=value,
        **vars(replace(claims, notes=(*claims.notes, *run.notes))),
        stages=tuple(run.stages),
        relaxation=pipeline.relaxation_in(run.problem.as_given.dtype) if pipeline else None,
        rounding=pipeline.rounding if pipeline else None,
        history=tuple(replace(moment, upper_bound=math.inf) if is_refuted else moment for moment in run.history),
    )


def _status(run: Run) -> str:
    """The proof may need a pass over the data, for which there may be no time."""
    try:
        with run.stop:
            if not run.is_interrupted and run.is_solved:
                return "optimal"
    except KeyboardInterrupt:
        run.is_interrupted = True
    return "interrupted" if run.is_interrupted else "completed"
