"""Share the effort among the moves, by what each has lately achieved."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

from torch import Tensor

from torchsubmod._core.effort import SECOND, STEP, Effort, spend
from torchsubmod._core.memory import OutOfRoom
from torchsubmod.search.population import Population
from torchsubmod.search.problem import Problem
from torchsubmod.search.starts import anneal_and_refill, annealing_work, drop_and_refill
from torchsubmod.search.windows import WindowSearch

_WIDTHS = (24, 64, 192)
_LONGEST_TURN = 0.25 * SECOND
# How much of a move's record outlasts a turn, and what all records together count beside the moves' floors.
_FADING, _MERIT = 0.8, 4
# Annealing's trial, as a share of the effort, and the runs that follow if it holds its own.
_TRIAL, _LONGEST_TRIAL, _TRIAL_AFTER, _RUNS = 0.05, 0.3, 0.05, (0.25, 0.5)


@dataclass
class _Move:
    make: Callable[[Effort], None]
    #: The least part of the effort, relative to the other moves.
    floor: float
    owed: float = 0.0
    gained: float = 0.0
    spent: float = 1.0


class Improvement:
    def __init__(self, problem: Problem, population: Population, slopes: Tensor, effort: Effort) -> None:
        self._problem, self._population, self._effort = problem, population, effort
        windows, usable = WindowSearch(problem, population, slopes), int(problem.rules.usable.sum())
        widths = sorted({min(width, usable) for width in _WIDTHS})
        self._moves = [_Move(partial(windows.run, width), 1.0) for width in widths]
        self._moves.append(_Move(partial(drop_and_refill, problem, population), 0.3))

    def turns(self) -> Iterator[None]:
        """Work until the present share is spent, and pause after every move."""
        effort, population, total = self._effort, self._population, self._effort.left
        f, start = self._problem.f, population.best
        yield from self._take_turns(_TRIAL_AFTER * total, total)
        trial = max(_TRIAL * total, annealing_work(self._problem))
        if f.has_closed_form and not f.is_modular and trial < _LONGEST_TRIAL * total:
            rival = population.best
            reached = self._anneal(trial)
            yield
            if reached >= rival - (rival - start) / 10:
                for share in _RUNS:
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
        end = effort.left - budget
        while effort.left > max(end, 0):
            move = max(self._moves, key=lambda move: move.owed)
            before, started = population.best, effort.now()
            with effort.share(max(min(_LONGEST_TURN, total / 8), total / 40), patience=4):
                spend(100 * STEP)
                move.make(effort)
            self._settle(move, population.best - before, effort.now() - started)
            yield

    def _settle(self, move: _Move, gained: float, spent: float) -> None:
        move.gained, move.spent = _FADING * move.gained + gained, _FADING * move.spent + spent
        rates = [other.gained / other.spent for other in self._moves]
        claims = [
            other.floor + _MERIT * rate / (sum(rates) or 1) for other, rate in zip(self._moves, rates, strict=True)
        ]
        for other, claim in zip(self._moves, claims, strict=True):
            other.owed += spent * claim / sum(claims)
        move.owed -= spent
