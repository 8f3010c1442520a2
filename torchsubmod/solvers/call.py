"""One call of a solver that searches for as long as it may: its time limit, its progress bar, and its ranks."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from torchsubmod._core.clock import seconds_now
from torchsubmod._core.collectives import Group, Team, TeamClock
from torchsubmod._core.draws import Stream
from torchsubmod._core.inputs import HOST
from torchsubmod._core.progress import progress_bar
from torchsubmod._core.stopping import Clock, StoppingCriterion
from torchsubmod.objectives.inspection import check_same_objective, team_of
from torchsubmod.search.problem import Problem
from torchsubmod.solution import Solution
from torchsubmod.solvers.arguments import moved
from torchsubmod.solvers.run import Run

#: The first stages may together overrun a time limit by so many seconds.
GRACE = 0.3
_PROBES = 64


@dataclass(frozen=True)
class Call:
    time_limit: float | None
    started: float
    progress: bool | None
    clock: Clock = field(default_factory=Clock)
    rivals: Team | None = None

    @contextlib.contextmanager
    def run(self, label: str, problem: Problem) -> Iterator[Run]:
        """A new run. Under lower bounds even the first feasible set may take all the time, or this raises."""
        if self.time_limit is None:
            stop = StoppingCriterion(iterations=problem.default_iterations(), clock=self.clock)
        else:
            # A shared clock has run since the call began.
            spent = 0 if self.clock.is_shared else seconds_now() - self.started
            stop = StoppingCriterion(max(self.time_limit - spent, 0), grace=GRACE, clock=self.clock)
        with progress_bar(label, 100, self.progress) as bar:
            if not problem.is_down_closed:
                with stop:
                    _ = problem.start
            run = Run(problem, stop, bar, self.started)
            run.rivals = self.rivals
            yield run


def on_all_ranks(
    solve: Callable[[Problem, Call], Solution], problem: Problem, call: Call, group: Group | None = None
) -> Solution:
    """Alone, or so that all ranks of f or of the group get the first one's result."""
    f = problem.as_given
    shards = team_of(f)
    team = shards or (None if group is None else Team(group))
    if team is None:
        return moved(solve(problem, call), f.device)
    clock, rivals = TeamClock(team, lockstep=shards is not None), None if shards else team
    with clock.holding_interrupts():
        _check_same_problem(team, problem, call.time_limit)
        problem.seed += team.rank << 64 if rivals else 0
        call = replace(call, progress=call.progress if team.rank == 0 else False, clock=clock, rivals=rivals)
        return moved(team.from_first(moved(solve(problem, call), HOST)), f.device)


def _check_same_problem(team: Team, problem: Problem, time_limit: float | None) -> None:
    f, c = problem.as_given, problem.c
    rows, generator = c.for_searching(), Stream(0, "probes").on(HOST)
    budgets: tuple[Tensor, ...] = rows.matrix.rows, rows.matrix.columns, rows.matrix.values, rows.limits, rows.usable
    verdicts = None
    if rows.tests:
        # What can only be asked is compared on random sets of all sizes.
        densities = (c.n + 1.0) ** -torch.linspace(0, 1, _PROBES, device=HOST)[:, None]
        verdicts = c.is_feasible(torch.rand(_PROBES, c.n, generator=generator, device=HOST) < densities)
    team.check_same(n=f.n, seed=problem.seed, time_limit=time_limit, c=(budgets, verdicts), start=problem.warm_start)
    check_same_objective(team, f)
