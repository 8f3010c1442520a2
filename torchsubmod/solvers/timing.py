"""The clock and the ranks of a solver that searches for as long as it may."""

from collections.abc import Callable
from dataclasses import dataclass

from torchsubmod._core.clock import seconds_now
from torchsubmod._core.collectives import Group, Team, TeamClock
from torchsubmod._core.costs import SECOND
from torchsubmod._core.effort import Clock, Effort
from torchsubmod._core.inputs import HOST
from torchsubmod.constraints.base import Constraint
from torchsubmod.objectives.base import SetFunction
from torchsubmod.objectives.inspection import team_of
from torchsubmod.search.problem import Problem
from torchsubmod.search.settings import STAGES
from torchsubmod.solution import Solution
from torchsubmod.solvers.arguments import moved
from torchsubmod.solvers.ranks import check_same_problem
from torchsubmod.solvers.stages import default_work


@dataclass(frozen=True)
class Timing:
    """One call on this rank. Its `rivals` are ranks that search on their own."""

    time_limit: float | None
    started: float
    progress: bool | None
    clock: Clock
    rivals: Team | None = None

    def effort_for(self, problem: Problem) -> Effort:
        if self.time_limit is None:
            return Effort(default_work(problem), by_clock=False, clock=self.clock)
        # A shared clock has run since the call began.
        spent = 0 if self.clock.is_shared else seconds_now() - self.started
        return Effort(max(self.time_limit - spent, 0) * SECOND, by_clock=True, grace=STAGES.grace, clock=self.clock)


def run_timed(
    solve: Callable[[Problem, Timing], Solution],
    f: SetFunction,
    c: Constraint,
    seed: int,
    time_limit: float | None,
    started: float,
    progress: bool | None,
    group: Group | None = None,
) -> Solution:
    """Alone, or so that all ranks of f or of the group get the same result."""
    shards = team_of(f)
    team = shards or (None if group is None else Team(group))
    if team is None:
        found = solve(Problem(f, c, seed, on_host=True), Timing(time_limit, started, progress, Clock()))
        return moved(found, f.device)
    clock, rivals = TeamClock(team, lockstep=shards is not None), None if shards else team
    with clock.holding_interrupts():
        check_same_problem(team, f, c, seed, time_limit)
        problem = Problem(f, c, seed + (team.rank << 64 if rivals else 0), on_host=True)
        timing = Timing(time_limit, started, progress if team.rank == 0 else False, clock, rivals)
        # All get the first rank's.
        return moved(team.from_first(moved(solve(problem, timing), HOST)), f.device)
