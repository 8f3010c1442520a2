"""`greedy` and `maximize` for an objective that keeps only its features: rounds of solving on sketches."""

import math
from collections.abc import Callable
from itertools import count
from typing import Any

import torch
from torch import Tensor

from torchsubmod._core.clock import seconds_now
from torchsubmod._core.costs import SECOND
from torchsubmod._core.draws import Stream
from torchsubmod._core.effort import Effort, unhurried
from torchsubmod._core.matrices import maxima
from torchsubmod.bounds.claims import Referee
from torchsubmod.bounds.in_costs import with_cost
from torchsubmod.bounds.modular import bound_over
from torchsubmod.constraints.rows import Rows
from torchsubmod.errors import SolverError
from torchsubmod.objectives.base import SetFunction
from torchsubmod.objectives.protocols.sketching import Sketching
from torchsubmod.search.greedy import Selection
from torchsubmod.search.greedy_passes import Greedy, best_pass
from torchsubmod.search.population import Population
from torchsubmod.search.problem import Problem
from torchsubmod.search.settings import SKETCHES
from torchsubmod.search.starts import filled_at_random
from torchsubmod.search.swapping import SwapSearch
from torchsubmod.solution import Moment, Solution, Stage

_SKETCHED = (
    "f keeps only its features, so the set was chosen on sketches of it. Its bound is loose, and it has no guarantee."
)
_RAN_OUT = "The time limit ended before greedy did on the first sketch, so more time may give a far better set."


def lazily(problem: Problem) -> Selection:
    (run := Greedy(problem)).lazy()
    return best_pass(problem, run.passes)


class Rounds:
    """A set that every round may replace. Only at the end is it valued on all the data."""

    def __init__(self, problem: Problem, sketching: Sketching, started: float, bar: Any) -> None:
        self._problem, self._sketching, self._started, self._bar = problem, sketching, started, bar
        self._generator = Stream(problem.seed, "sketches").on(problem.device)
        self._chances = _chances(problem.rows)
        self._size = max(round(float(self._chances.sum())), 1)
        if problem.rows.tests or not len(problem.rows.packing.matrix.values):
            self._size = min(self._size, SKETCHES.unlimited_size)
        self._order: Tensor = torch.tensor(problem.start, dtype=torch.long, device=problem.device)
        self._earlier: list[Tensor] = []
        self._stages: list[tuple[str, float]] = []
        self._promise: Tensor | None = None
        self._has_set, self._is_interrupted = False, False

    def _mask(self, order: Tensor) -> Tensor:
        return torch.zeros_like(self._problem.rows.usable).index_fill_(0, order, True)

    def _sketched(self) -> Problem:
        problem, sketching, mask = self._problem, self._sketching, self._mask(self._order)
        self._promise = sketching.promise(mask & self._has_set, self._size, self._generator) * self._chances
        leaders = self._promise.topk(sketching.pool_size(self._size), sorted=False).indices
        # Lower limits need the first feasible set as their reserve.
        start = torch.tensor(problem.start, dtype=torch.long, device=problem.device)
        pool = self._mask(torch.cat([leaders, self._order, start])) & problem.rows.usable
        sketch = sketching.sketch(pool, self._size, self._generator)
        assert isinstance(sketch, SetFunction)
        return problem.sketched(sketch, pool)

    def start(self, choose: Callable[[Problem], Selection] = lazily) -> None:
        """The rounds of `greedy`: its picks, and a descent from them on a sketch that is made around them."""
        self._round("greedy on a sketch", lambda sketch: self._pick(sketch, choose))
        endless = Effort(math.inf, by_clock=False)
        self._round("refining on a sketch", lambda sketch: self._improve(sketch, endless, 0, choose))

    def _pick(self, sketch: Problem, choose: Callable[[Problem], Selection]) -> None:
        order = torch.tensor(choose(sketch).order, dtype=torch.long, device=sketch.device)
        values = sketch.precise(torch.stack([self._mask(order), self._mask(self._order)]))
        if (not self._has_set or values[0] >= values[1]) and sketch.c.is_feasible(self._mask(order)):
            self._order, self._has_set = order, True

    def _improve(self, sketch: Problem, effort: Effort, shaking: float, choose: Callable[[Problem], Selection]) -> None:
        """By swaps where they apply. Otherwise, or if there is room, by greedy anew."""
        population = Population(sketch, 1)
        swaps, has_set = SwapSearch(sketch, population), self._has_set
        if not (swaps.applies and has_set) or sketch.rows.addable(self._mask(self._order)[None]).any():
            self._pick(sketch, choose)
        if not (swaps.applies and has_set):
            return
        population.offer((before := self._mask(self._order))[None])
        try:
            swaps.descend(effort)
            end = effort.now() + shaking * swaps.first_descent
            while effort.now() < end and effort.left:
                swaps.shake(effort)
        finally:
            if (after := population.masks[0]).sum() == len(self._order):
                self._order = torch.cat([self._order[after[self._order]], (after & ~before).nonzero()[:, 0]])

    def _round(self, name: str, work: Callable[[Problem], None]) -> None:
        started = seconds_now()
        self._bar.set_description(name, refresh=False)
        if self._problem.rows.usable.any():
            work(self._sketched())
        self._size = max(len(self._order), 1)
        self._stages.append((name, seconds_now() - started))
        self._bar.update()

    def search(self, effort: Effort) -> None:
        """Without a time limit, it starts with the rounds of `greedy`, and ends no worse."""
        try:
            if not effort.by_clock:
                self.start()
                self._earlier.append(self._order)
            budget = (
                effort.left - SKETCHES.judged * self._sketching.value_seconds(self._size) * SECOND * effort.by_clock
            )
            with effort.share(budget):
                for number in count() if effort.by_clock else range(SKETCHES.further_rounds):
                    self._round(
                        "search on a sketch", lambda sketch: self._improve(sketch, effort, SKETCHES.shaking, lazily)
                    )
                    if not effort.left or number >= SKETCHES.most_rounds:
                        break
        except KeyboardInterrupt:
            self._is_interrupted = True
        if not self._has_set and self._problem.is_down_closed and not self._problem.rows.tests:
            self._problem.notes += [_RAN_OUT] * (not self._is_interrupted)
            self._order = filled_at_random(self._problem, [], self._promise).nonzero()[:, 0]

    def solution(self, has_history: bool = False) -> Solution:
        problem, started = self._problem, seconds_now()
        self._bar.set_description("valuing on all the data", refresh=False)
        with unhurried():
            # The last is valued last, since f may remember it for the cost.
            orders = [*(own for own in self._earlier if not self._is_interrupted), self._order]
            value, order = max(
                ((float(problem.precise(self._mask(own))), own) for own in orders), key=lambda own: own[0]
            )
            if not problem.c.is_feasible(mask := self._mask(order)):
                raise SolverError(f"{problem.c!r} does not allow the set of {len(order)} elements that was found.")
            hull = problem.relaxation
            bound = bound_over(hull.region.outer_regions()[0], *self._sketching.ceiling(mask), hull.overrun())
            problem.notes.append(_SKETCHED)
            status = "interrupted" if self._is_interrupted else "completed"
            claims = Referee(problem).claims(mask, value, max(bound, value), None, status)
            stages = [*(Stage(name, math.nan, seconds) for name, seconds in self._stages)]
            found = Solution(
                indices=order.sort().values if has_history else order,
                mask=mask,
                value=value,
                **vars(claims),
                stages=(*stages, Stage("value", value, seconds_now() - started)),
                history=(Moment(seconds_now() - self._started, value, claims.upper_bound),) * has_history,
            )
            return with_cost(problem, found)


def _chances(rows: Rows) -> Tensor:
    """How likely each element is to be chosen, if each row's limit is shared evenly among its elements."""
    matrix = rows.matrix.where(rows.usable[rows.matrix.columns])
    shares, n = (rows.limits / matrix.row_starts().diff())[matrix.rows] / matrix.values, len(rows.usable)
    allowed = 1 / maxima(matrix.columns, (1 / shares).where(rows.is_packing[matrix.rows], 0), n).clamp(min=1)
    needed = maxima(matrix.columns, shares * (matrix.values < 0), n).clamp(max=1)
    return (allowed.maximum(needed) * rows.usable).float()
