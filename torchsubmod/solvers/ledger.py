"""What a run of `maximize` has found and proved, and how its stages are timed, reported and ended."""

import contextlib
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any

import torch

from torchsubmod._core.clock import seconds_now
from torchsubmod._core.collectives import Team
from torchsubmod._core.effort import Effort, unhurried
from torchsubmod._core.memory import OutOfRoom, shortage_in
from torchsubmod.bounds.claims import Referee
from torchsubmod.objectives.inspection import team_of
from torchsubmod.search.greedy import Selection
from torchsubmod.search.population import Population
from torchsubmod.search.problem import Problem
from torchsubmod.search.settings import STAGES
from torchsubmod.solution import Moment, Stage


class Ledger(ABC):
    """Whenever it is interrupted, the population and the bound are valid."""

    def __init__(self, problem: Problem, effort: Effort, bar: Any, started: float, rivals: Team | None = None) -> None:
        """The ranks of `rivals` each search with a population of their own, and trade their best sets."""
        self._rivals, self._is_over, self.is_interrupted = rivals, False, False
        self._problem, self._effort, self._bar, self._started = problem, effort, bar, started
        self._total = effort.left
        self.population, self.bound = Population(problem, STAGES.population), math.inf
        self.stages: list[Stage] = []
        self.history: list[Moment] = []
        self._unjudged: list[Selection] = []
        self.referee, self.is_optimal = Referee(problem), False
        # What rounding hides of the best set needn't count against it, so enumeration bounds the others apart.
        self._others = math.inf
        self._is_whole = False

    def run(self) -> None:
        self._patiently(self._run_stages)
        if not self._is_over:
            self._trade(is_done=True)
        if not self.is_interrupted:
            self._patiently(self._is_proved)

    def _patiently(self, work: Callable[[], object]) -> None:
        try:
            with self._effort.share(math.inf):
                work()
        except KeyboardInterrupt:
            self.is_interrupted = True
            self._judge_picks()
            self._report()

    def _trade(self, is_done: bool) -> None:
        """All ranks trade equally often, because the first that is done ends the run for all."""
        if team := self._rivals:
            with unhurried():
                self.population.offer(team.gather(self.population.masks[0].to(torch.uint8)).bool())
                negated_bound, *flags = team.most(-self.bound, is_done, self.is_interrupted)
            self.bound, (self._is_over, self.is_interrupted) = -negated_bound, map(bool, flags)
            self._report()

    @abstractmethod
    def _run_stages(self) -> None: ...

    def _is_proved(self) -> bool:
        population, bound = self.population, min(self.bound, self._others)
        self.is_optimal = self.referee.is_optimal(population.masks[0], population.best, bound)
        return self.is_optimal

    def _enough(self) -> float:
        """A bound at or below this ends the run."""
        best = self.population.best
        return best + 0.999 if self._is_whole else self.referee.enough(self.population.masks[0], best)

    def _is_done(self) -> bool:
        return self._is_proved() or self._others < math.inf or not self._effort.left

    @contextlib.contextmanager
    def _stage(self, name: str, budget: float, is_bound: bool = False) -> Iterator[None]:
        started = seconds_now()
        self._bar.set_description(name, refresh=False)
        try:
            with self._effort.share(budget):
                yield
        except (OutOfRoom, MemoryError, RuntimeError) as error:
            # Without greedy there is no answer, and ranks in step must all do the same.
            if not (shortage := shortage_in(error)) or not self.stages or team_of(self._problem.as_given):
                raise
            self._problem.notes.append(f"The stage {name!r} was cut short. {shortage}")
        finally:
            self._report()
            self.stages.append(Stage(name, self.bound if is_bound else self.population.best, seconds_now() - started))

    def _report(self) -> None:
        best, seconds = self.population.best, seconds_now() - self._started
        if not self.history or (best, self.bound) != (self.history[-1].value, self.history[-1].upper_bound):
            self.history.append(Moment(seconds, best, self.bound))
        self._bar.set_postfix_str(f"{best:,.8g} of at most {self.bound:,.8g}", refresh=False)
        self._bar.update(max(self._effort.percent - self._bar.n, 0))

    def _prove(self, bound: float) -> None:
        if not self.referee.refutation:
            self.bound = min(self.bound, self.referee.rounded(bound) if self._is_whole else bound)

    def _judge_picks(self) -> None:
        """A pass stays listed until it is judged, so that Ctrl-C loses nothing even here."""
        with unhurried():
            while self._unjudged:
                if (selection := self._unjudged[0]).order:
                    self.population.offer(selection.chosen()[None])
                del self._unjudged[0]
