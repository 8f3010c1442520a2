"""The full solver: greedy, the paper's algorithm, a bound and a search, within one effort."""

import math
import time
from dataclasses import replace

from torchsubmod._core.collectives import Group, Team, TeamClock
from torchsubmod._core.costs import SECOND
from torchsubmod._core.draws import Seed, fixed_seed
from torchsubmod._core.effort import Clock, Effort
from torchsubmod._core.entry_points import long_entry_point
from torchsubmod._core.inputs import as_number
from torchsubmod._core.progress import progress_bar
from torchsubmod.constraints.base import Constraint
from torchsubmod.errors import InputError
from torchsubmod.objectives.base import SetFunction
from torchsubmod.objectives.inspection import team_of
from torchsubmod.search.problem import Problem
from torchsubmod.search.settings import STAGES
from torchsubmod.solution import Solution
from torchsubmod.solvers.arguments import checked_constraint
from torchsubmod.solvers.ranks import check_same_problem, same_solution
from torchsubmod.solvers.stages import Stages, default_work, find_start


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
    started, c, seed = time.perf_counter(), checked_constraint(f, c), fixed_seed(seed)
    time_limit = None if time_limit is None else as_number("time_limit", time_limit)
    if time_limit == 0:
        raise InputError("time_limit is 0, but must be positive. For no limit, pass None.")
    shards = team_of(f)
    team = shards or (None if group is None else Team(group))
    if team is None:
        return _search(Problem(f, c, seed), time_limit, started, progress, Clock(), None)
    clock, rivals = TeamClock(team, lockstep=shards is not None), None if shards else team
    with clock.holding_interrupts():
        check_same_problem(team, f, c, seed, time_limit)
        problem = Problem(f, c, seed + (team.rank << 64 if rivals else 0))
        return same_solution(
            team, _search(problem, time_limit, started, progress if team.rank == 0 else False, clock, rivals)
        )


def _search(
    problem: Problem, time_limit: float | None, started: float, progress: bool | None, clock: Clock, rivals: Team | None
) -> Solution:
    if time_limit is None:
        effort = Effort(default_work(problem), by_clock=False, clock=clock)
    else:
        # A shared clock has run since the call began.
        spent = 0 if clock.is_shared else time.perf_counter() - started
        effort = Effort(max(time_limit - spent, 0) * SECOND, by_clock=True, grace=STAGES.grace, clock=clock)
    with progress_bar("maximize", 100, progress) as bar:
        find_start(problem, effort)
        run = Stages(problem, effort, bar, started, rivals)
        run.run()
    status = "optimal" if run.is_optimal else "interrupted" if run.is_interrupted else "completed"
    mask, value = run.population.masks[0].clone(), run.population.best
    claims = run.referee.claims(mask, value, run.bound, max(filter(None, run.guarantees), default=None), status)
    return Solution(
        indices=mask.nonzero()[:, 0],
        mask=mask,
        value=value,
        **vars(claims),
        stages=tuple(run.stages),
        relaxation=run.pipeline.relaxation_in(problem.as_given.dtype) if run.pipeline else None,
        rounding=run.pipeline.rounding if run.pipeline else None,
        history=tuple(
            replace(moment, upper_bound=math.inf) if run.referee.refutation else moment for moment in run.history
        ),
    )
