"""The run loop. `maximize`, `cover` and the solvers for large data are each a list of stages that it goes through."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import torch

from torchsubmod._core.cache import lazy
from torchsubmod._core.clock import seconds_now
from torchsubmod._core.collectives import Team
from torchsubmod._core.memory import OutOfRoom, shortage_in
from torchsubmod._core.stopping import StoppingCriterion, uninterrupted
from torchsubmod.bounds.certificate import Certifier, rounded_down
from torchsubmod.bounds.subgradient import Subgradient
from torchsubmod.objectives.inspection import team_of
from torchsubmod.search.elite_pool import ElitePool
from torchsubmod.search.greedy import Selection
from torchsubmod.search.local_search import LocalSearch
from torchsubmod.search.problem import Problem
from torchsubmod.solution import Moment, Stage
from torchsubmod.solvers.pipeline import Attempt


@dataclass
class StageSpec:
    """One stage of a run. Whenever its `work` is interrupted, the state of the run is valid.

    Attributes:
        share: of the time or the iterations that are left.
        grace: seconds that it gets beyond those, even past the time limit, because it is what makes an answer useful.
        patience: how many times its share may pass before the clock interrupts it.
        when: whether it runs. By default it does unless the run is done.
        reports: the number that `Solution.stages` shows for it.
        is_optional: whether the run goes on without it if memory runs out.
    """

    name: str
    work: Callable[["Run", StoppingCriterion], object]
    share: float = 1.0
    grace: float = 0.0
    when: Callable[["Run"], object] = lambda run: not run.is_done
    reports: Callable[["Run"], float] = lambda run: run.pool.best
    is_optional: bool = True
    patience: float = 1.0


def always(_: "Run") -> bool:
    return True


class Run:
    """What has been found and proved so far.

    Attributes:
        pool: the best sets, of which the first is the incumbent.
        bound: no feasible set is worth more.
        notes: for the user, on what had to be left out.
        target: if it is set, the run only asks whether some set is worth so much.
        describe: the value and the bound, for the progress bar.
        rivals: ranks that make runs of their own, and trade their incumbents with this one.
    """

    def __init__(self, problem: Problem, stop: StoppingCriterion, bar: Any, started: float) -> None:
        self.problem, self.stop, self.bar, self.started = problem, stop, bar, started
        self.pool: ElitePool = ElitePool(problem)
        self.bound, self.certifier = math.inf, Certifier(problem)
        self.history: list[Moment] = []
        self.stages: list[Stage] = []
        self.notes: list[str] = []
        self.target: float | None = None
        self.rivals: Team | None = None
        self.describe: Callable[[float, float], str] = "{:,.8g} of at most {:,.8g}".format
        self.is_interrupted = self.is_ended_by_rival = False

        # What stages leave for later ones.
        #: Whether all values are whole numbers, so that a bound is rounded down.
        self.is_whole = False
        #: After enumeration, a bound on all sets but the incumbent, whose own rounding error needn't count against it.
        self.runner_up = math.inf
        #: Greedy's passes, for as long as they are not in the pool.
        self.passes: list[Selection] = []
        #: Its last picks, if it began and ran out of time.
        self.unfinished: list[int] | None = None
        self.guarantees: list[float | None] = []
        self.pipeline: Attempt | None = None
        #: The one with the lowest bound.
        self.subgradient: Subgradient | None = None

    def go_through(self, stages: Iterable[StageSpec]) -> None:
        """Ctrl-C ends this, and sets `is_interrupted`."""
        try:
            with self.stop:
                for stage in stages:
                    if stage.when(self):
                        self._go_through(stage)
        except KeyboardInterrupt:
            self.is_interrupted = True
            self.offer_passes()
            self.report()

    def _go_through(self, stage: StageSpec) -> None:
        started = seconds_now()
        self.bar.set_description(stage.name, refresh=False)
        try:
            with self.stop.part(stage.share, stage.grace, stage.patience) as stop:
                stage.work(self, stop)
            self.offer_passes()
        except (OutOfRoom, MemoryError, RuntimeError) as error:
            # Ranks in lockstep must all do the same.
            if not ((shortage := shortage_in(error)) and stage.is_optional) or team_of(self.problem.as_given):
                raise
            self.notes.append(f"The stage {stage.name!r} was cut short. {shortage}")
        finally:
            self.report()
            self.stages.append(Stage(stage.name, stage.reports(self), seconds_now() - started))

    @lazy
    def local_search(self) -> LocalSearch:
        return LocalSearch(self.problem, self.pool)

    def prove(self, bound: float) -> None:
        if not self.certifier.refutation:
            self.bound = min(self.bound, rounded_down(bound) if self.is_whole else bound)

    def offer_passes(self) -> None:
        """A pass stays listed until it is in the pool, so that Ctrl-C loses nothing even here."""
        with uninterrupted():
            while self.passes:
                if self.passes[0].order:
                    self.pool.offer(self.passes[0].chosen()[None])
                del self.passes[0]

    @property
    def is_solved(self) -> bool:
        """Whether the incumbent is optimal, or the question of the `target` is answered."""
        if self.target is not None:
            return not self.pool.best < self.target <= self.bound
        return self.certifier.is_optimal(self.pool.incumbent, self.pool.best, min(self.bound, self.runner_up))

    @property
    def is_done(self) -> bool:
        return self.is_ended_by_rival or self.is_solved or self.runner_up < math.inf or self.stop()

    def enough(self) -> float:
        """A bound at or below this ends the run."""
        if self.target is not None:
            return math.nextafter(self.target, -math.inf)
        return self.pool.best + 0.999 if self.is_whole else self.certifier.enough(self.pool.incumbent, self.pool.best)

    def report(self) -> None:
        """To the history and the progress bar."""
        if (best := self.pool.best) == -math.inf:
            return
        if not self.history or (best, self.bound) != (self.history[-1].value, self.history[-1].upper_bound):
            self.history.append(Moment(seconds_now() - self.started, best, self.bound))
        self.bar.set_postfix_str(self.describe(best, self.bound), refresh=False)
        self.bar.update(max(int(100 * self.stop.progress) - self.bar.n, 0))

    def trade(self, is_last: bool) -> None:
        """All rivals trade equally often, because the first that is done ends the run for all."""
        if (team := self.rivals) and not self.is_ended_by_rival:
            with uninterrupted():
                self.pool.offer(team.gather(self.pool.incumbent.to(torch.uint8)).bool())
                negated_bound, *flags = team.most(-self.bound, is_last, self.is_interrupted)
            self.bound, (self.is_ended_by_rival, self.is_interrupted) = -negated_bound, map(bool, flags)
            self.report()
