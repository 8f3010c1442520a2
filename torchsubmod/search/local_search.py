"""How the moves share the time: exchanges, swaps, annealing and large neighbourhood search."""

import contextlib
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

from torch import Tensor

from torchsubmod._core.cache import lazy
from torchsubmod._core.memory import OutOfRoom
from torchsubmod._core.stopping import StoppingCriterion
from torchsubmod.objectives.inspection import has_kernels
from torchsubmod.search.elite_pool import ElitePool
from torchsubmod.search.exchanges import ExchangeDescent, is_too_large_to_exchange, ruin_and_recreate
from torchsubmod.search.large_neighbourhoods import LargeNeighbourhoodSearch
from torchsubmod.search.problem import Problem
from torchsubmod.search.single_changes import steepest_descent
from torchsubmod.search.starts import anneal_and_refill
from torchsubmod.search.swaps import SwapSearch

#: Large neighbourhood search is one move for each of these numbers of freed elements.
WIDTHS: tuple[int, ...] = 24, 64
_TURNS = 24
# With fewer sweeps, annealing is no better than a quench. Setting it up takes about so long, and more for the rows.
_FEWEST_SWEEPS, _ANNEALING_SET_UP, _SET_UP_PER_ENTRY = 50, 0.004, 1.5e-7
# The quick start takes this share of its stage, and ends early once so many shakes in a row have failed.
_QUICK_SHARE, _QUICK_FAILURES = 0.125, 6


@dataclass
class _Move:
    run: Callable[[StoppingCriterion], None]
    #: The moves get time in proportion to these.
    weight: float = 1.0
    used: float = 0.0
    applies: Callable[[StoppingCriterion], bool] = lambda _: True


class LocalSearch:
    """Its two searches are generators that pause after every move, so that the caller can report or end them."""

    def __init__(self, problem: Problem, pool: ElitePool) -> None:
        self._problem, self._pool, self.swaps = problem, pool, SwapSearch(problem, pool)
        self.exchanges = ExchangeDescent(problem, pool)
        # What the quick start's annealing reached, if that beat greedy.
        self._annealed = -math.inf

    def has_quick_start(self, stop: StoppingCriterion) -> bool:
        """Whether a move makes a good set of any other, about as fast as greedy would."""
        problem, rows = self._problem, self._problem.rows
        suits = rows.has_implications or (rows.counts_only and not (problem.is_monotone and problem.is_submodular))
        return self.swaps.applies or (suits and self.can_anneal(stop))

    def quick_start(self, stop: StoppingCriterion) -> Iterator[None]:
        """A short run of annealing, or swaps for as long as they succeed."""
        pool, before, failures = self._pool, self._pool.best, 0
        if not self.swaps.applies:
            # If there is time for one run only, it gets most.
            share = 2 * self._least_annealing(stop)
            reached = self._anneal(stop, share if share <= _QUICK_SHARE else 0.85)
            self._annealed = reached if reached > before else -math.inf
            return
        self.swaps.descend(stop)
        end = max(_QUICK_SHARE * stop.total, 0.1 if stop.is_timed else 0)
        while stop.used < end and not stop() and failures < _QUICK_FAILURES:
            yield
            before = pool.best
            self.swaps.shake(stop)
            failures = 0 if pool.best > before else failures + 1

    def descend(self, start: Tensor, stop: StoppingCriterion) -> None:
        """From a user's start if it is feasible, since filling it up may have spent the changes that are allowed."""
        problem = self._problem
        if self.swaps.applies:
            self.swaps.descend(stop)
        elif not problem.rows.is_free:
            steepest_descent(problem, self._pool, start if problem.c.is_feasible(start) else self._pool.incumbent, stop)

    def search(self, stop: StoppingCriterion) -> Iterator[None]:
        """Annealing gets most of the time if it found the best set, or keeps up in a trial. The rest is for turns."""
        pool, turn = self._pool, stop.left / _TURNS
        share = 0.9 if self._annealed >= pool.best else 0.0
        if not share and self.can_anneal(stop):
            start, trial = pool.best, max(0.05, self._least_annealing(stop))
            yield from self._take_turns(stop.part(0.05), turn)
            rival = pool.best
            share = 0.6 if self._anneal(stop, trial) >= rival - (rival - start) / 10 else 0.0
            yield
        if share:
            self._anneal(stop, share)
            yield
        yield from self._take_turns(stop, turn)

    def can_exchange(self, stop: StoppingCriterion) -> bool:
        """Swaps are a quicker way to the same end, and so is tabu search if f is modular."""
        return not (self.swaps.applies or self._problem.f.is_modular) and self.exchanges.is_worth_trying(stop)

    def can_ruin(self, stop: StoppingCriterion) -> bool:
        problem = self._problem
        return not (self.swaps.applies or problem.rows.is_free) and is_too_large_to_exchange(problem, self._pool, stop)

    def can_anneal(self, stop: StoppingCriterion) -> bool:
        f, rows = self._problem.f, self._problem.rows
        suits = has_kernels(f) and not self.swaps.applies
        suits = suits and ((f.has_closed_form and not f.is_modular) or rows.has_implications)
        return suits and self._least_annealing(stop) < 0.3

    def _least_annealing(self, stop: StoppingCriterion) -> float:
        """The share of what is left that a run needs."""
        if not (passes := self._problem.passes_in(stop)):
            return math.inf
        set_up = _ANNEALING_SET_UP + _SET_UP_PER_ENTRY * len(self._problem.rows.matrix.values)
        return _FEWEST_SWEEPS / passes + set_up / (stop.until_deadline or 1e-9)

    def _anneal(self, stop: StoppingCriterion, share: float) -> float:
        # A reversible copy of f may need more memory than all other moves.
        with stop.part(share, patience=2) as part, contextlib.suppress(OutOfRoom):
            return anneal_and_refill(self._problem, self._pool, part)
        return -math.inf

    @lazy
    def _moves(self) -> list[_Move]:
        shaking = [_Move(lambda stop: self.swaps.shake(stop, stop.left), weight=8)] if self.swaps.applies else []
        widths = sorted({min(width, int(self._problem.rows.usable.sum())) for width in WIDTHS})
        # Where a descent by swaps is long, the set is so large that a neighbourhood sees little of it.
        freeing = [_Move(partial(self._in_neighbourhoods, own), used=self.swaps.first_descent) for own in widths]
        ruining = _Move(partial(ruin_and_recreate, self._problem, self._pool), applies=self.can_ruin)
        return [_Move(self.exchanges.run, applies=self.can_exchange), ruining, *shaking, *freeing]

    @lazy
    def _neighbourhoods(self) -> LargeNeighbourhoodSearch:
        return LargeNeighbourhoodSearch(self._problem, self._pool)

    def _in_neighbourhoods(self, width: int, stop: StoppingCriterion) -> None:
        self._neighbourhoods.run(width, stop)

    def _take_turns(self, stop: StoppingCriterion, turn: float) -> Iterator[None]:
        """The move that has had least goes next. A turn that improves the best set counts for a quarter."""
        while left := stop.left:
            moves = [move for move in self._moves if move.applies(stop)]
            move, before = min(moves, key=lambda move: move.used / move.weight), self._pool.best
            move.run(part := stop.part(min(turn / left, 1)))
            move.used += part.used / (4 if self._pool.best > before else 1)
            yield
