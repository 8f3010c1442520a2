"""Share the effort among the moves, by what each has lately achieved."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass

from torchsubmod._core.costs import work_of
from torchsubmod._core.effort import Effort, spend
from torchsubmod._core.memory import OutOfRoom
from torchsubmod.search.population import Population
from torchsubmod.search.problem import Problem
from torchsubmod.search.settings import TURNS
from torchsubmod.search.starts import anneal_and_refill, annealing_work
from torchsubmod.search.windows import WindowSearch


@dataclass
class _Move:
    width: int
    owed: float = 0.0
    gained: float = 0.0
    spent: float = 1.0


class Improvement:
    def __init__(self, problem: Problem, population: Population, effort: Effort) -> None:
        self._problem, self._population, self._effort = problem, population, effort
        self._windows, usable = WindowSearch(problem, population), int(problem.rules.usable.sum())
        widths = sorted({min(width, usable) for width in TURNS.widths})
        self._moves = [_Move(width) for width in widths]

    def turns(self) -> Iterator[None]:
        """Work until the present share is spent, and pause after every move."""
        effort, population, total = self._effort, self._population, self._effort.left
        f, start = self._problem.f, population.best
        yield from self._take_turns(TURNS.trial_after * total, total)
        least_share, most_share = TURNS.trial_share
        trial = max(least_share * total, annealing_work(self._problem))
        if f.has_closed_form and not f.is_modular and trial < most_share * total:
            rival = population.best
            reached = self._anneal(trial)
            yield
            if reached >= rival - TURNS.trial_lag * (rival - start):
                for share in TURNS.annealing_shares:
                    self._anneal(share * total)
                    yield
        yield from self._take_turns(effort.left, total)

    def _anneal(self, budget: float) -> float:
        # The exact extension may need more memory than all other moves.
        with self._effort.share(budget, patience=2), contextlib.suppress(OutOfRoom):
            return anneal_and_refill(self._problem, self._population, self._effort)
        return -float("inf")

    def _take_turns(self, budget: float, total: float) -> Iterator[None]:
        effort, population = self._effort, self._population
        end, (fewest, most) = effort.left - budget, TURNS.count
        while effort.left > max(end, 0):
            move = max(self._moves, key=lambda move: move.owed)
            before, started = population.best, effort.now()
            with effort.share(max(min(TURNS.usual_work, total / fewest), total / most), patience=4):
                spend(work_of(steps=100))
                self._windows.run(move.width, effort)
            self._settle(move, population.best - before, effort.now() - started)
            yield

    def _settle(self, move: _Move, gained: float, spent: float) -> None:
        move.gained, move.spent = TURNS.fading * move.gained + gained, TURNS.fading * move.spent + spent
        rates = [other.gained / other.spent for other in self._moves]
        claims = [1 + TURNS.merit * rate / (sum(rates) or 1) for rate in rates]
        for other, claim in zip(self._moves, claims, strict=True):
            other.owed += spent * claim / sum(claims)
        move.owed -= spent
