"""The full solver: greedy, the paper's algorithm, a bound and a search, within one effort."""

import math
from dataclasses import replace

from torchsubmod._core.clock import seconds_now
from torchsubmod._core.collectives import Group
from torchsubmod._core.draws import Seed, fixed_seed
from torchsubmod._core.effort import Effort
from torchsubmod._core.entry_points import long_entry_point
from torchsubmod._core.progress import progress_bar
from torchsubmod.bounds.in_costs import seconds_for_cost, with_cost, without_cost
from torchsubmod.constraints.base import Constraint
from torchsubmod.objectives.base import SetFunction
from torchsubmod.objectives.protocols.sketching import Sketching
from torchsubmod.search.problem import Problem
from torchsubmod.solution import Solution
from torchsubmod.solvers.arguments import checked_constraint, checked_time_limit
from torchsubmod.solvers.sketched import Rounds
from torchsubmod.solvers.stages import Stages, find_start
from torchsubmod.solvers.timing import Timing, run_timed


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
    return run_timed(search, f, c, seed, checked_time_limit(time_limit), started, progress, group)


def search(problem: Problem, timing: Timing) -> Solution:
    if sketching := problem.sketching:
        return _on_sketches(problem, sketching, timing)
    effort = timing.effort_for(problem)
    with progress_bar("maximize", 100, timing.progress) as bar:
        find_start(problem, effort)
        stages = Stages(problem, effort, bar, timing.started, timing.rivals)
        stages.run()
    status = "optimal" if stages.is_optimal else "interrupted" if stages.is_interrupted else "completed"
    mask, value = stages.population.masks[0].clone(), stages.population.best
    claims = stages.referee.claims(
        mask, value, stages.bound, max(filter(None, stages.guarantees), default=None), status
    )
    found = Solution(
        indices=mask.nonzero()[:, 0],
        mask=mask,
        value=value,
        **vars(claims),
        stages=tuple(stages.stages),
        relaxation=stages.pipeline.relaxation_in(problem.as_given.dtype) if stages.pipeline else None,
        rounding=stages.pipeline.rounding if stages.pipeline else None,
        history=tuple(
            replace(moment, upper_bound=math.inf) if stages.referee.refutation else moment for moment in stages.history
        ),
    )
    if timing.clock.is_shared:
        # The ranks must agree on whether there is a cost.
        return with_cost(problem, found)
    seconds = seconds_for_cost(timing.started, timing.time_limit or math.inf, stages.is_interrupted)
    try:
        return with_cost(problem, found, seconds)
    except KeyboardInterrupt:
        return without_cost(found, "interrupted")


def _on_sketches(problem: Problem, sketching: Sketching, timing: Timing) -> Solution:
    effort = timing.effort_for(problem) if timing.time_limit else Effort(math.inf, by_clock=False, clock=timing.clock)
    with progress_bar("maximize", None, timing.progress) as bar:
        find_start(problem, effort)
        rounds = Rounds(problem, sketching, timing.started, bar)
        rounds.search(effort)
        return rounds.solution(has_history=True)
