"""`greedy` and `maximize` for an objective that keeps only its features: rounds of solving on sketches."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torchsubmod._core.draws import Stream
from torchsubmod._core.matrices import maxima, totals
from torchsubmod._core.stopping import StoppingCriterion
from torchsubmod.bounds.in_costs import with_cost
from torchsubmod.bounds.modular import bound_over
from torchsubmod.bounds.subgradient import Subgradient
from torchsubmod.constraints.rows import Rows
from torchsubmod.errors import SolverError
from torchsubmod.objectives.base import SetFunction
from torchsubmod.objectives.inspection import has_kernels
from torchsubmod.search.elite_pool import ElitePool
from torchsubmod.search.greedy import Selection
from torchsubmod.search.greedy_passes import Greedy, best_pass
from torchsubmod.search.local_search import LocalSearch
from torchsubmod.search.problem import FEWEST_ITERATIONS, Problem
from torchsubmod.search.repairing import offer_repairs
from torchsubmod.search.starts import filled_at_random
from torchsubmod.search.swaps import SwapSearch
from torchsubmod.solution import Solution
from torchsubmod.solvers.run import Run, StageSpec, always
from torchsubmod.solvers.select import select

# `maximize` takes so many rounds after the two of `greedy`, and with a time limit at most so many in all.
_FURTHER_ROUNDS, _MOST_ROUNDS = 2, 100
# If no row tells the size of the set, the first round reckons with at most this one.
_UNLIMITED_SIZE = 1000
# Each sketch ranks so many times as many members as the one before, and the last at most so many.
_RANK_FACTOR, _MOST_RANKED = 3, 1000
_SEARCH_FACTOR = 3
_SKETCHED = (
    "f keeps only its features, so the set was chosen on sketches of it, and has no guarantee. Its bound is loose, "
    "unless a time limit lets maximize compare all pairs of points."
)
_RAN_OUT = "The time limit ended before greedy did on the first sketch, so more time may give a far better set."


def greedy_on_sketches(run: Run, choose: Callable[[Problem], Selection]) -> Solution:
    sketches = _Sketches(run.problem, choose)
    run.go_through([*sketches.first_rounds(), sketches.ranking()])
    if run.is_interrupted:
        raise KeyboardInterrupt
    return replace(sketches.solution(run), history=())


def maximize_on_sketches(run: Run) -> Solution:
    """Without a time limit, it starts with the rounds of `greedy`, and ends no worse."""
    sketches, whole = _Sketches(run.problem, _lazily), run.stop
    search = sketches.round("search on a sketch", partial(sketches.improve, shaking=0.5))
    warm = [] if run.problem.warm_start is None else [sketches.round("repair on a sketch", sketches.repair)]
    if whole.is_timed:
        # Valuing the set on all the data must fit into the limit too.
        run.stop = whole.part(1, grace=-sketches.value_seconds() * (1 + len(warm)))
        again = replace(search, when=lambda run: not run.stop())
        bound = StageSpec("bound", sketches.bound, 0.9, when=again.when, reports=lambda run: run.bound)
        run.go_through([*warm, search, again, again, bound, *[again] * _MOST_ROUNDS])
    else:
        run.stop = StoppingCriterion(clock=whole.clock)
        run.go_through([*warm, *sketches.first_rounds(), *[search] * _FURTHER_ROUNDS])
    found = sketches.solution(run)
    return replace(found, indices=found.indices.sort().values)


def _lazily(problem: Problem) -> Selection:
    (greedy := Greedy(problem)).lazy()
    return best_pass(problem, greedy.passes)


class _Sketches:
    """A set that every round may replace. Only at the end is it valued on all the data, and joins the run's pool."""

    def __init__(self, problem: Problem, choose: Callable[[Problem], Selection]) -> None:
        assert problem.sketching
        self._problem, self._sketching, self._choose = problem, problem.sketching, choose
        self._generator = Stream(problem.seed, "sketches").on(problem.device)
        self._chances = _chances(problem.rows)
        self._size = max(round(float(self._chances.sum())), 1)
        if problem.rows.tests or not len(problem.rows.packing.matrix.values):
            self._size = min(self._size, _UNLIMITED_SIZE)
        self._order: Tensor = torch.tensor(problem.start, dtype=torch.long, device=problem.device)
        # Greedy's answer and the repaired start, which later rounds must not make worse.
        self._greedy: Tensor | None = None
        self._warm: Tensor | None = None
        self._promise: Tensor | None = None
        self._has_set = False
        if problem.warm_start is not None and problem.c.is_feasible(warm := problem.warm_start & problem.rows.usable):
            self._order = self._warm = warm.nonzero()[:, 0]
            self._has_set = bool(warm.any())

    def value_seconds(self) -> float:
        return self._sketching.value_seconds(self._size)

    def round(self, name: str, work: Callable[[Problem, StoppingCriterion], None]) -> StageSpec:
        """A stage that does its `work` on a new sketch."""

        def on_sketch(run: Run, stop: StoppingCriterion) -> None:
            if self._problem.rows.usable.any():
                work(self._sketched(), stop)
            self._size = max(len(self._order), 1)

        return StageSpec(name, on_sketch, when=always, reports=lambda _: math.nan, is_optional=False)

    def repair(self, sketch: Problem, stop: StoppingCriterion) -> None:
        assert self._problem.warm_start is not None
        offer_repairs(sketch, pool := ElitePool(sketch, 1), self._problem.warm_start, stop)
        if len(pool.masks):
            self._order, self._has_set = pool.incumbent.nonzero()[:, 0], True
            self._warm = self._order

    def first_rounds(self) -> list[StageSpec]:
        """Greedy's picks, and a descent from them on a sketch that is made around them."""

        def refine(sketch: Problem, stop: StoppingCriterion) -> None:
            self.improve(sketch, stop, shaking=0)
            self._greedy = self._order

        pick = self.round("greedy on a sketch", lambda sketch, _: self._pick(sketch))
        return [pick, self.round("refining on a sketch", refine)]

    def ranking(self) -> StageSpec:
        return StageSpec(
            "ranking", self._rank, when=lambda _: not self._sketching.ranks_well, reports=lambda _: math.nan
        )

    def _rank(self, run: Run, stop: StoppingCriterion) -> None:
        """Put greedy's choice among the members first: ever more of them, each time on a sketch for so many."""
        members, ranked = self._mask(self._order), self._order[:0]
        sizes = (len(self._order) // _RANK_FACTOR**step for step in range(12, 0, -1))
        for size in (size for size in sizes if 1 < size <= _MOST_RANKED):
            sketch = self._sketching.sketch(members, size, self._generator)
            assert isinstance(sketch, SetFunction)
            picks = select(sketch.given(ranked.tolist()), size - len(ranked), allowed=members).indices
            ranked = torch.cat([ranked, picks])
        self._order = torch.cat([ranked, self._order[~self._mask(ranked)[self._order]]])
        self._greedy = None

    def bound(self, run: Run, stop: StoppingCriterion) -> None:
        """Subgradient steps on a stored function above f, if there is time to make one."""
        mask, relaxation = self._mask(self._order), self._problem.relaxation
        if not (len(self._order) and (above := self._sketching.envelope(mask, self._generator, stop.left / 2))):
            return
        constant, g = above
        assert isinstance(g, SetFunction)
        value, family = float(g(mask)), g.for_bounding().majorants(mask, mask.double() * 0)[0]
        method = Subgradient(family, relaxation.region.remembering(), relaxation.overrun(), 0.5, mask.device)
        try:
            method.run(value, value, stop.part(0.4))
        finally:
            run.prove(math.nextafter(constant + method.bound, math.inf))

    def _mask(self, order: Tensor) -> Tensor:
        return torch.zeros_like(self._problem.rows.usable).index_fill_(0, order, True)

    def _sketched(self) -> Problem:
        problem, sketching, mask = self._problem, self._sketching, self._mask(self._order)
        self._promise = sketching.promise(mask & self._has_set, self._size, self._generator) * self._chances
        leaders = self._promise.topk(sketching.pool_size(self._size), sorted=False).indices
        # Lower limits need the first feasible set as their reserve.
        start = torch.tensor(problem.start, dtype=torch.long, device=problem.device)
        pool = self._mask(torch.cat([leaders, self._order, start]))
        pool = (pool if problem.warm_start is None else pool | problem.warm_start) & problem.rows.usable
        sketch = sketching.sketch(pool, self._size, self._generator)
        assert isinstance(sketch, SetFunction)
        return problem.sketched(sketch, pool)

    def _pick(self, sketch: Problem) -> None:
        order = torch.tensor(self._choose(sketch).order, dtype=torch.long, device=sketch.device)
        values = sketch.precise(torch.stack([self._mask(order), self._mask(self._order)]))
        if (not self._has_set or values[0] >= values[1]) and sketch.c.is_feasible(self._mask(order)):
            self._order, self._has_set = order, True

    def improve(self, sketch: Problem, stop: StoppingCriterion, shaking: float) -> None:
        """By swaps where they apply, with `shaking` times as long for shakes. If there is room, by greedy.

        Elsewhere by greedy, and if it may shake, by the search.
        """
        pool = ElitePool(sketch, 1)
        swaps, has_set = SwapSearch(sketch, pool), self._has_set
        if not (swaps.applies and has_set) or sketch.rows.addable(self._mask(self._order)[None]).any():
            self._pick(sketch)
        if not (has_set and (swaps.applies or (shaking and has_kernels(sketch.f)))):
            return None
        pool.offer((before := self._mask(self._order))[None])
        try:
            if not swaps.applies:
                return _search(sketch, pool, stop, stop.used)
            swaps.descend(stop)
            if shaking:
                swaps.shake(stop, shaking * swaps.first_descent)
        finally:
            if (after := pool.incumbent).sum() == len(self._order) or not swaps.applies:
                self._order = torch.cat([self._order[after[self._order]], (after & ~before).nonzero()[:, 0]])

    def _value(self, run: Run, stop: StoppingCriterion) -> None:
        problem = self._problem
        if not self._has_set and problem.is_down_closed and not problem.rows.tests:
            run.notes += [_RAN_OUT] * (not run.is_interrupted)
            self._order = filled_at_random(problem, [], self._promise).nonzero()[:, 0]
        # The last is valued last, since f may remember it for the cost.
        earlier = [own for own in (self._warm, self._greedy) if own is not None and own is not self._order]
        earlier = [] if run.is_interrupted else earlier
        valued = [(problem.precise(self._mask(order)).double(), order) for order in (*earlier, self._order)]
        value, self._order = max(valued, key=lambda own: float(own[0]))
        if not problem.c.is_feasible(mask := self._mask(self._order)):
            raise SolverError(f"{problem.c!r} does not allow the set of {len(self._order)} elements that was found.")
        region, overrun = problem.relaxation.region.outer_regions()[0], problem.relaxation.overrun()
        run.prove(max(bound_over(region, *self._sketching.ceiling(mask), overrun), float(value)))
        run.pool.offer(mask[None], value[None])

    def solution(self, run: Run) -> Solution:
        """Its last stage runs whatever the time, since there is no answer without it."""
        run.stop = StoppingCriterion()
        run.go_through([StageSpec("value", self._value, when=always, is_optional=False)])
        if not len(run.pool.masks):
            raise KeyboardInterrupt
        mask, value, status = run.pool.incumbent, run.pool.best, "interrupted" if run.is_interrupted else "completed"
        claims = run.certifier.claims(mask, value, run.bound, None, status)
        claims = replace(claims, notes=(*claims.notes, *run.notes, _SKETCHED))
        stages, history = tuple(run.stages), tuple(run.history)
        found = Solution(indices=self._order, mask=mask, value=value, **vars(claims), stages=stages, history=history)
        return with_cost(run.problem, found)


def _search(sketch: Problem, pool: ElitePool, stop: StoppingCriterion, spent: float) -> None:
    """For a few times what the round has taken so far. Longer, it would fit the set to this one sketch."""
    part = (
        stop.within(max(_SEARCH_FACTOR * spent, stop.left / 8))
        if stop.is_timed
        else StoppingCriterion(iterations=FEWEST_ITERATIONS)
    )
    for _ in LocalSearch(sketch, pool).search(part):
        pass


def _chances(rows: Rows) -> Tensor:
    """How likely each element is to be chosen, if each row's limit is shared among its elements."""
    matrix = rows.matrix.where(rows.usable[rows.matrix.columns])
    n, lengths = len(rows.usable), matrix.row_starts().diff()
    shares = (rows.limits / lengths)[matrix.rows] / matrix.values
    needed = maxima(matrix.columns, shares * (matrix.values < 0), n).clamp(max=1)
    # Where many elements are alike, a budget goes mostly to the cheapest.
    leaning = shares.clamp(1e-30, 1) ** 2
    shares = shares * (leaning * (lengths / totals(matrix.rows, leaning, matrix.n))[matrix.rows]).clamp(min=0.1)
    allowed = 1 / maxima(matrix.columns, (1 / shares).where(rows.is_packing[matrix.rows], 0), n).clamp(min=1)
    return (allowed.maximum(needed) * rows.usable).float()
