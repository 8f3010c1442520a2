"""`cover` for any monotone f: greedy, and then the stages of `maximize` within ever smaller budgets."""

import contextlib
import math
from typing import NamedTuple

from torch import Tensor

from torchsubmod._core.clock import seconds_now
from torchsubmod._core.costs import work_of
from torchsubmod._core.effort import spend, unhurried
from torchsubmod._core.progress import progress_bar
from torchsubmod.bounds.claims import OPTIMAL_GAP, Referee
from torchsubmod.bounds.least_cost import least_cost
from torchsubmod.constraints.packing import Knapsack
from torchsubmod.errors import InfeasibleError, SolverError
from torchsubmod.search.greedy import lazy_greedy
from torchsubmod.search.greedy_passes import new_selection
from torchsubmod.search.problem import positive
from torchsubmod.search.settings import COVER, STAGES
from torchsubmod.solution import Stage
from torchsubmod.solvers.cover_attempt import BudgetAttempt
from torchsubmod.solvers.cover_goal import Goal
from torchsubmod.solvers.stages import find_start
from torchsubmod.solvers.timing import Timing

# The sum of greedy's gains is within this share of the value.
_ROUGH = 1e-4


class Covered(NamedTuple):
    mask: Tensor
    lower_bound: float
    stages: list[Stage]
    is_interrupted: bool


class _Reached(Exception):
    """Ends a pass of greedy."""


class Covering:
    """One run. Whenever it is interrupted, the best set and the lower bound are valid."""

    def __init__(self, goal: Goal, referee: Referee, timing: Timing) -> None:
        self._goal, self._problem, self._referee, self._timing = goal, goal.problem, referee, timing
        self._effort = timing.effort_for(goal.problem)
        self._total, self._is_whole = self._effort.left, goal.is_whole
        self._best: Tensor | None = None
        self._cost, self._lower_bound, self._is_interrupted = math.inf, 0.0, False
        self._stages: list[Stage] = []

    def result(self) -> Covered:
        with progress_bar("cover", 100, self._timing.progress) as self._bar:
            find_start(self._problem, self._effort)
            try:
                with self._effort.share(math.inf):
                    for stage in self._greedy, self._bound, self._search:
                        started = seconds_now()
                        try:
                            stage()
                        finally:
                            reached = self._lower_bound if stage == self._bound else self._cost
                            self._stages.append(Stage(stage.__name__[1:], reached, seconds_now() - started))
            except KeyboardInterrupt:
                if self._best is None:
                    raise
                self._is_interrupted = True
        if self._best is not None:
            return Covered(self._best, self._lower_bound, self._stages, self._is_interrupted)
        within = f"within {self._problem.c!r} reaches the target {self._goal.target:,.10g}"
        if math.isinf(self._lower_bound) and not self._referee.refutation:
            raise InfeasibleError(f"No set {within}. Lower the target, or loosen the constraint.")
        raise SolverError(
            f"No set that was found {within}, but the search ended before it could rule one out. Lower the target, "
            "loosen the constraint, or raise time_limit if it is set."
        )

    @property
    def _is_done(self) -> bool:
        return self._lower_bound >= self._cost * (1 - OPTIMAL_GAP) or not self._effort.left

    def _offer(self, mask: Tensor) -> bool:
        """Whether the set reaches the target. The first that does is pruned whatever the time."""
        goal = self._goal
        with unhurried() if self._best is None else contextlib.nullcontext():
            if not (goal.is_reached(mask) and self._problem.c.is_feasible(mask)):
                return False
            if (cost := goal.cost_of(mask := goal.pruned(mask))) < self._cost:
                self._best, self._cost = mask, cost
        return True

    def _prove(self, lower_bound: float) -> None:
        self._lower_bound = max(self._lower_bound, self._goal.lower_bound(lower_bound))

    def _prove_by(self, constant: Tensor, slopes: Tensor) -> None:
        self._prove(least_cost(self._problem.relaxation, self._goal.prices, constant, slopes, self._goal.target))

    def _greedy(self) -> None:
        """By gain per price until the target is reached (Wolsey 1982)."""
        problem, goal = self._problem, self._goal
        estimate = problem.value_of_nothing

        def on_pick() -> None:
            nonlocal estimate
            estimate += selection.gains[-1]
            # The gains may be rough, so near the target the value decides.
            if estimate >= goal.target - _ROUGH * abs(goal.target) and goal.is_reached(selection.chosen()):
                raise _Reached

        with self._effort.free_of_charge():
            with unhurried():
                selection = new_selection(problem, on_pick)
            if not self._offer(selection.chosen()):
                with self._effort.share(STAGES.greedy_share * self._total), contextlib.suppress(_Reached):
                    lazy_greedy(selection, positive(goal.prices))
                # Time may have run out, or gains that are too small for the working precision may still be needed.
                with unhurried():
                    if not self._offer(selection.chosen()):
                        self._offer(goal.extended(selection.chosen()))
            if not problem.is_proved:
                self._referee.test_premises(selection.chosen(), STAGES.premise_tests[0])
            for anchor in selection.chosen() & False, selection.chosen():
                self._prove_by(*problem.anchors.majorant(anchor, is_quick=True))

    def _bound(self) -> None:
        """A majorant proves most if it was fitted to a budget near the lower bound."""
        enough = min(self._cost, float(self._goal.prices.sum()))
        for _ in range(COVER.bound_rounds):
            if self._is_done or enough <= self._lower_bound:
                return
            budget = self._lower_bound + COVER.bound_step * (enough - self._lower_bound)
            self._try(budget, COVER.bound_share * self._total, is_for_bound=True)
            enough = enough if self._lower_bound > budget else budget

    def _search(self) -> None:
        share = COVER.first_step
        if self._best is None and not self._is_done:
            self._try(math.inf, self._effort.left)
        while self._best is not None and not self._is_done:
            least = 1.0 if self._is_whole else OPTIMAL_GAP / 2 * self._cost
            saving, before = max(share * (self._cost - self._lower_bound), least), (self._cost, self._lower_bound)
            work = self._effort.left * (1 if saving == least else COVER.search_share)
            self._try(self._cost - saving, work)
            if self._cost == before[0] and self._lower_bound <= self._cost - saving:
                if saving == least:
                    return
                share /= COVER.retreat

    def _try(self, budget: float, work: float, is_for_bound: bool = False) -> None:
        """Look for a set that reaches the target within a budget, and learn from the bound either way."""
        goal, problem = self._goal, self._problem
        if math.isfinite(budget):
            budget = float(math.floor(budget)) if self._is_whole else budget
            problem = problem.under(problem.c & Knapsack(goal.prices, budget))
        # What the budget rules out costs more than it, and with whole prices by at least 1.
        beyond = budget + self._is_whole
        with self._effort.share(work):
            spend(work_of(steps=1000))
            try:
                attempt = BudgetAttempt(problem, self._effort, self._bar, self._timing.started)
            except InfeasibleError:
                return self._prove(beyond)
            except SolverError:
                return None
            attempt.aim(
                goal.target,
                self._referee,
                None if self._best is None else goal.trimmed(self._best, budget),
                is_for_bound,
            )
            attempt.run()
            self._learn(attempt, beyond)
        return None

    def _learn(self, attempt: BudgetAttempt, beyond: float) -> None:
        with unhurried():
            self._offer(attempt.population.masks[0])
            if attempt.bound < self._goal.target:
                self._prove(beyond)
            if majorant := attempt.majorant:
                self._prove_by(*majorant)
        if attempt.is_interrupted:
            raise KeyboardInterrupt
