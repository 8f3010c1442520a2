"""The stages of `cover` for any monotone f: greedy, and then runs of `maximize` within ever smaller budgets.

The run maximises the negated cost. Its pool holds sets that reach the target, and its bound is a negated lower bound.
"""

import bisect
import contextlib
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from torchsubmod._core.cache import lazy
from torchsubmod._core.masks import mask_of
from torchsubmod._core.numerics import running_sums
from torchsubmod._core.progress import HiddenBar
from torchsubmod._core.stopping import StoppingCriterion, checkpoint, uninterrupted
from torchsubmod.bounds.certificate import OPTIMAL_GAP
from torchsubmod.bounds.least_cost import least_cost
from torchsubmod.constraints.packing import Knapsack
from torchsubmod.errors import InfeasibleError, SolverError
from torchsubmod.objectives.builtin import are_whole
from torchsubmod.objectives.inspection import has_kernels, has_own_gains, values_of
from torchsubmod.search.bundles import has_prerequisites, with_prerequisites
from torchsubmod.search.exchanges import ruined, shaken
from torchsubmod.search.greedy import OnPick, Selection, lazy_greedy, pick_listed
from torchsubmod.search.greedy_passes import new_selection
from torchsubmod.search.mending import mended
from torchsubmod.search.problem import Problem, positive
from torchsubmod.search.refill import fill_up, grown
from torchsubmod.search.repairing import repaired
from torchsubmod.solvers import stages
from torchsubmod.solvers.call import GRACE
from torchsubmod.solvers.run import Run, StageSpec, always

# The sum of greedy's gains is within this share of the value.
_ROUGH = 1e-4
_BOUND_ROUNDS = 4
# A smaller set is better served by the search within budgets.
_FEWEST_RUINED = 20

_FOR_A_BOUND = stages.GREEDY, stages.ENUMERATE, replace(stages.BOUND, share=1)
_FROM_THE_BOUND = stages.BOUND, stages.ROUND_AND_REFILL, stages.FOLLOW
_FOR_A_SET = stages.MEND, stages.BUNDLES, stages.GREEDY, stages.ENUMERATE, *_FROM_THE_BOUND, stages.SEARCH


@dataclass(frozen=True, eq=False)
class Goal:
    """To reach `target` within the problem's constraint, at `prices` `(n,)` in float64."""

    problem: Problem
    prices: Tensor
    target: float

    def cost_of(self, mask: Tensor) -> float:
        return float((self.prices * mask).sum())

    def is_reached(self, mask: Tensor) -> bool:
        return float(values_of(self.problem.precise, mask)) >= self.target

    def lower_bound(self, proved: float) -> float:
        """With whole prices, every cost is whole."""
        return float(math.ceil(proved)) if math.isfinite(proved) and self.is_whole else proved

    @lazy
    def is_whole(self) -> bool:
        return are_whole(self.prices)

    def pruned(self, mask: Tensor, reaches: Callable[[Tensor], object] | None = None) -> Tensor:
        """Without each element that it can spare, the dearest first."""
        problem, given = self.problem, mask
        waiting = self._maybe_spare(mask, self.prices.argsort(descending=True, stable=True))
        step = 1
        while len(waiting):
            checkpoint()
            trial = mask.index_fill(0, waiting[:step], False)
            if (reaches or self.is_reached)(trial) and (problem.is_down_closed or problem.c.is_feasible(trial)):
                mask, waiting, step = trial, waiting[step:], 2 * step
            elif step > 1:
                step //= 2
            elif len(waiting := waiting[1:]) > (4 if has_own_gains(problem.f) else problem.f.n):
                waiting = self._maybe_spare(mask, waiting)
        # Only under mixed signs or with synergies can one element's leaving make another spare.
        is_final = problem.is_submodular and not problem.rows.has_mixed_signs
        return mask if is_final or torch.equal(mask, given) else self.pruned(mask, reaches)

    def _maybe_spare(self, mask: Tensor, elements: Tensor) -> Tensor:
        f, rows = self.problem.precise, self.problem.rows
        value, losses = f.value_and_gains(mask)
        is_spare = mask & (losses <= value - self.target + 4 * f.roundoff * value.abs())
        is_spare = is_spare if rows.is_down_closed else is_spare & rows.hold_after_flip(mask[None], -1)[0]
        return elements[is_spare[elements]]

    def extended(self, mask: Tensor) -> Tensor:
        """With as few further elements as reach the target, by their first gain per price, and whatever the limits."""
        problem = self.problem
        order = (problem.singles / positive(self.prices)).argsort(descending=True, stable=True)
        order = order[(problem.rows.usable & ~mask)[order]]
        count = bisect.bisect(
            range(len(order)), False, key=lambda count: self.is_reached(mask.index_fill(0, order[:count], True))
        )
        return mask.index_fill(0, order[:count], True)

    def trimmed(self, mask: Tensor, budget: float) -> Tensor:
        """Within a budget, by dropping what loses least for its price."""
        members = mask.nonzero()[:, 0]
        members = members[
            (self.problem.f.gains(mask)[members] / self.prices[members]).nan_to_num(math.inf).argsort(descending=True)
        ]
        return torch.zeros_like(mask).index_fill_(0, members[running_sums(self.prices[members], 0) <= budget], True)


# Where greedy has found no set at all, trying every one is worth its time for longer.
_TRY_ALL = replace(stages.ENUMERATE, when=lambda run: run.problem.c.n <= 20 and not run.is_solved)
_FOR_A_FIRST_SET = stages.MEND, stages.BUNDLES, stages.GREEDY, *_FROM_THE_BOUND, _TRY_ALL, stages.SEARCH


def stages_of(goal: Goal) -> list[StageSpec]:
    def cost(run: Run) -> float:
        return 0 - run.pool.best

    def can_recreate(run: Run) -> bool:
        suits = len(run.pool.masks) and has_kernels(goal.problem.f) and not goal.problem.rows.tests
        return bool(suits and run.pool.incumbent.sum() >= _FEWEST_RUINED) and not _is_done(run, run.stop)

    return [
        StageSpec("greedy", partial(_greedy, goal), 1, GRACE, always, cost, is_optional=False),
        replace(stages.PREMISES, when=lambda run: len(run.pool.masks) and stages.PREMISES.when(run), reports=cost),
        StageSpec("ruin and recreate", partial(_recreate, goal), 0.3, 0, can_recreate, cost, patience=2),
        StageSpec("bound", partial(_bound, goal), 0.25, 0, always, lambda run: 0 - run.bound),
        StageSpec("search", partial(_search, goal), 1, 0, always, cost),
    ]


class _Reached(Exception):
    """Ends a pass of greedy."""


def _greedy(goal: Goal, run: Run, stop: StoppingCriterion) -> None:
    """Under lower limits it runs twice: on from the first feasible set, and with that set only in reserve."""
    problem = goal.problem

    def on_top(on_pick: OnPick) -> Selection:
        return Selection(problem.f, problem.rows.packing, problem.singles, on_pick)

    if problem.warm_start is not None and not _offer(goal, run, problem.warm_start):
        with stop.part(0.5) as part:
            kept = repaired(problem, problem.warm_start).nonzero()[:, 0].tolist()
            _grow(goal, run, on_top, kept, part)
    if has_prerequisites(problem):
        start = mask_of(problem.start, problem.rows.usable)
        lacking = goal.target + _ROUGH * abs(goal.target) - float(values_of(problem.precise, start))
        with stop.part(0.7, patience=1.4) as part:
            _offer(goal, run, with_prerequisites(problem, start, positive(goal.prices), part, lacking))
    if not problem.is_down_closed:
        _grow(goal, run, on_top, problem.start, stop.part(0.6))
    mask = _grow(goal, run, partial(new_selection, problem), [], stop.part(0.1 if len(run.pool.masks) else 0.75))
    if not len(run.pool.masks):
        # Time may have run out, or gains that are too small for the working precision may still be needed.
        with uninterrupted():
            if not _offer(goal, run, goal.extended(mask)) and problem.rows.has_mixed_signs:
                _offer(goal, run, problem.rows.usable)
    if not problem.is_built_in:
        run.certifier.test_premises(mask, stages.PREMISE_TESTS[0])
    with stop.part(0.1, GRACE / 3):
        for is_quick, anchor in itertools.product((True, False), (mask & False, mask)):
            _prove_by(goal, run, *problem.anchors.majorant(anchor, is_quick=True), is_quick)


def _grow(
    goal: Goal, run: Run, begin: Callable[[OnPick], Selection], start: list[int], stop: StoppingCriterion
) -> Tensor:
    """From `start`, by gain per price until the target is reached (Wolsey 1982). The set is offered and returned."""
    estimate, nearly = goal.problem.value_of_nothing, goal.target - _ROUGH * abs(goal.target)

    def on_pick() -> None:
        nonlocal estimate
        estimate += selection.gains[-1]
        # The gains may be rough, so near the target the value decides.
        if estimate >= nearly and len(selection.order) >= len(start) and goal.is_reached(selection.chosen()):
            raise _Reached

    with uninterrupted():
        selection = begin(on_pick)
    if not _offer(goal, run, mask := selection.chosen() | mask_of(start, goal.prices > 0)):
        with stop, contextlib.suppress(_Reached):
            pick_listed(selection, start)
            lazy_greedy(selection, positive(goal.prices))
        with uninterrupted():
            _offer(goal, run, mask := selection.chosen())
    return mask


def _recreate(goal: Goal, run: Run, stop: StoppingCriterion) -> None:
    """Some members leave. Then the lower limits are met again, and greedy goes on to the target."""
    problem, prices, failures = goal.problem, positive(goal.prices), 0
    while not stop() and failures < run.pool.incumbent.sum():
        stop.count(6)
        before = run.pool.best
        mask, costs = ruined(problem, run.pool.incumbent, prices), shaken(problem, prices)
        if not problem.is_down_closed:
            mask = mended(problem.host_rows, costs.cpu(), mask.cpu()).to(mask.device)
        lacking, room = goal.target - float(problem.precise(mask)), 2 * int((run.pool.incumbent & ~mask).sum()) + 1
        _offer(goal, run, grown(problem, mask, costs, lacking, room))
        failures = 0 if run.pool.best > before else failures + 1


def _bound(goal: Goal, run: Run, stop: StoppingCriterion) -> None:
    """A majorant proves most if it was fitted to a budget near the lower bound."""
    enough = min(-run.pool.best, float(goal.prices.sum()))
    for rounds_left in range(_BOUND_ROUNDS, 0, -1):
        if _is_done(run, stop) or enough <= -run.bound:
            return
        budget = -run.bound + 0.3 * (enough + run.bound)
        _try_budget(goal, run, budget, _FOR_A_BOUND, stop.part(1 / rounds_left))
        enough = enough if -run.bound > budget else budget


def _search(goal: Goal, run: Run, stop: StoppingCriterion) -> None:
    """Try to save a quarter of the gap, and after each failure a quarter as much."""
    if not len(run.pool.masks) and not _is_done(run, stop):
        _try_budget(goal, run, math.inf, _FOR_A_FIRST_SET, stop.part())
    share = 0.25
    while len(run.pool.masks) and not _is_done(run, stop):
        cost = -run.pool.best
        least = 1.0 if goal.is_whole else OPTIMAL_GAP / 2 * cost
        saving = max(share * (cost + run.bound), least)
        _try_budget(goal, run, cost - saving, _FOR_A_SET, stop.part(1 if saving == least else 0.25))
        if -run.pool.best == cost and -run.bound <= cost - saving:
            if saving == least:
                return
            share /= 4


def _is_done(run: Run, stop: StoppingCriterion) -> bool:
    return run.bound <= run.pool.best * (1 - OPTIMAL_GAP) or stop()


def _try_budget(goal: Goal, run: Run, budget: float, steps: tuple[StageSpec, ...], stop: StoppingCriterion) -> None:
    """Look for a set that reaches the target within a budget, and learn from the bound either way."""
    problem = goal.problem
    if math.isfinite(budget):
        budget = float(math.floor(budget)) if goal.is_whole else budget
        problem = problem.under(problem.c & Knapsack(goal.prices, budget))
    # What the budget rules out costs more than it, and with whole prices by at least 1.
    beyond = budget + goal.is_whole
    attempt = Run(problem, stop, HiddenBar("attempt"), run.started)
    attempt.certifier, attempt.target = run.certifier, goal.target
    with stop:
        checkpoint()
        stop.count(5)
        try:
            attempt.pool.offer_start()
        except InfeasibleError:
            return run.prove(-beyond)
        except SolverError:
            return None
        if len(run.pool.masks):
            start = goal.trimmed(run.pool.incumbent, budget)[None]
            attempt.pool.offer(fill_up(problem, start, torch.ones_like(start, dtype=torch.float32), stop.part()))
        attempt.go_through(steps)
        with uninterrupted():
            _offer(goal, run, attempt.pool.incumbent)
            if attempt.bound < goal.target:
                run.prove(-beyond)
            if method := attempt.subgradient:
                # The full bound takes dozens of LPs, which can't begin once the time limit has passed.
                _prove_by(goal, run, method.constant, method.slopes, is_quick=run.stop.is_timed and run.stop())
    run.report()
    if attempt.is_interrupted:
        raise KeyboardInterrupt
    return None


def _offer(goal: Goal, run: Run, mask: Tensor) -> bool:
    """Whether the set reaches the target. The first that does is pruned whatever the time."""
    with contextlib.nullcontext() if len(run.pool.masks) else uninterrupted():
        if not (goal.is_reached(mask) and goal.problem.c.is_feasible(mask)):
            return False
        mask = goal.pruned(mask)
        run.pool.offer(mask[None], goal.prices.new_full((1,), -goal.cost_of(mask)))
    return True


def _prove_by(goal: Goal, run: Run, constant: Tensor, slopes: Tensor, is_quick: bool = False) -> None:
    run.prove(-least_cost(goal.problem.relaxation, goal.prices, constant, slopes, goal.target, is_quick))
