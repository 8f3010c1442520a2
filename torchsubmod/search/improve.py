"""Share the effort among the moves, by what each has lately achieved."""

import contextlib
import math
from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass
from functools import partial

from torchsubmod._core.cache import lazy
from torchsubmod._core.costs import work_of
from torchsubmod._core.effort import Effort, spend
from torchsubmod._core.memory import OutOfRoom
from torchsubmod.objectives.inspection import has_kernels
from torchsubmod.search.population import Population
from torchsubmod.search.problem import Problem
from torchsubmod.search.settings import TURNS
from torchsubmod.search.starts import anneal_and_refill, annealing_work
from torchsubmod.search.swapping import SwapSearch
from torchsubmod.search.windows import WindowSearch


@dataclass
class _Move:
    #: It works for the present share of the effort.
    run: Callable[[], None]
    #: Its parts of the effort, whatever it achieves.
    parts: float = 1.0
    owed: float = 0.0
    gained: float = 0.0
    spent: float = 1.0


class Improvement:
    """The moves of one run."""

    def __init__(self, problem: Problem, population: Population, effort: Effort) -> None:
        self._problem, self._population, self._effort, self._total = problem, population, effort, effort.left
        self.swaps = SwapSearch(problem, population)
        # What the quick start's annealing reached, if that beat greedy.
        self._annealed = -math.inf

    @lazy
    def _moves(self) -> list[_Move]:
        widths = sorted({min(width, int(self._problem.rows.usable.sum())) for width in TURNS.widths})
        shaking = [_Move(self._shake, TURNS.shaking_parts)] if self.swaps.applies else []
        return shaking + [_Move(partial(self._in_windows, width)) for width in widths]

    @lazy
    def _windows(self) -> WindowSearch:
        return WindowSearch(self._problem, self._population)

    def _in_windows(self, width: int) -> None:
        self._windows.run(width, self._effort)

    def _shake(self) -> None:
        self.swaps.shake(self._effort, self._effort.left)

    def _can_anneal(self, total: float) -> bool:
        f = self._problem.f
        if self.swaps.applies or f.is_modular or not (f.has_closed_form and has_kernels(f)):
            return False
        return annealing_work(self._problem) < TURNS.trial_share[1] * total

    @lazy
    def has_quick_start(self) -> bool:
        """Whether a move makes a good set of any other, about as fast as greedy would."""
        problem = self._problem
        anneals = problem.rows.counts_only and not problem.is_monotone and self._can_anneal(self._total)
        return anneals or self.swaps.applies

    def quick_start(self) -> Iterator[None]:
        """A short run of annealing, or swaps for as long as they succeed. It pauses after every move."""
        effort, population = self._effort, self._population
        if not self.swaps.applies:
            before, budget = population.best, TURNS.first_annealing * annealing_work(self._problem)
            is_only_run = budget > TURNS.quick_share * self._total
            reached = self._anneal(TURNS.only_annealing * effort.left if is_only_run else budget)
            self._annealed = reached if reached > before else -math.inf
            return
        end = effort.now() + max(TURNS.quick_share * self._total, TURNS.least_quick_work)
        failures = 0
        self.swaps.descend(effort)
        while effort.now() < end and effort.left and failures < TURNS.quick_failures:
            yield
            before = population.best
            self.swaps.shake(effort)
            failures = 0 if population.best > before else failures + 1

    def turns(self) -> Iterator[None]:
        """Work until the present share is spent, and pause after every move."""
        effort, total = self._effort, self._effort.left
        if self.swaps.applies and self.swaps.first_descent > _turn(total):
            yield from self._shake_while_it_pays()
        has_annealed_best = self._annealed >= self._population.best
        if has_annealed_best or (self._can_anneal(total) and (yield from self._try_annealing(total))):
            early, main = TURNS.annealing_shares
            if early * effort.left > TURNS.early_annealing * annealing_work(self._problem):
                self._anneal(early * effort.left)
                yield
            self._anneal((main if has_annealed_best else TURNS.shared_annealing) * effort.left)
            yield
        yield from self._take_turns(effort.left, total)

    def _shake_while_it_pays(self) -> Iterator[None]:
        """A turn would end a long descent before it gains, and windows would see too little of so large a set."""
        before = -math.inf
        while self._effort.left and self._population.best > before:
            before = self._population.best
            self.swaps.shake(self._effort)
            yield

    def _try_annealing(self, total: float) -> Generator[None, None, bool]:
        """Whether a short run keeps up with the other moves."""
        population, start = self._population, self._population.best
        yield from self._take_turns(TURNS.trial_after * total, total)
        rival, reached = population.best, self._anneal(max(TURNS.trial_share[0] * total, annealing_work(self._problem)))
        yield
        return reached >= rival - TURNS.trial_lag * (rival - start)

    def _anneal(self, budget: float) -> float:
        # The exact extension may need more memory than all other moves.
        with self._effort.share(budget, patience=2), contextlib.suppress(OutOfRoom):
            return anneal_and_refill(self._problem, self._population, self._effort)
        return -math.inf

    def _take_turns(self, budget: float, total: float) -> Iterator[None]:
        effort, population = self._effort, self._population
        end = effort.left - budget
        while effort.left > max(end, 0):
            move = max(self._moves, key=lambda move: move.owed)
            before, started = population.best, effort.now()
            with effort.share(_turn(total), patience=4):
                spend(work_of(steps=100))
                move.run()
            self._settle(move, population.best - before, effort.now() - started)
            yield

    def _settle(self, move: _Move, gained: float, spent: float) -> None:
        move.gained, move.spent = TURNS.fading * move.gained + gained, TURNS.fading * move.spent + spent
        rates = [other.gained / other.spent for other in self._moves]
        claims = [
            own.parts + TURNS.merit * rate / (sum(rates) or 1) for own, rate in zip(self._moves, rates, strict=True)
        ]
        for other, claim in zip(self._moves, claims, strict=True):
            other.owed += spent * claim / sum(claims)
        move.owed -= spent


def _turn(total: float) -> float:
    fewest, most = TURNS.count
    return max(min(TURNS.usual_work, total / fewest), total / most)
