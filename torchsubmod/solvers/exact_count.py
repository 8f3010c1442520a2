"""From the solvers' "at most k elements" to "exactly k", or as many as the constraint allows."""

import contextlib
import dataclasses
import math
import warnings
from collections.abc import Callable
from functools import cached_property, partial

import torch
from torch import Tensor

from torchsubmod._core.clock import seconds_now
from torchsubmod._core.costs import SECOND
from torchsubmod._core.effort import Effort, spend
from torchsubmod._core.entry_points import long_entry_point
from torchsubmod._core.inputs import HOST
from torchsubmod._core.masks import mask_of
from torchsubmod.bounds.claims import Referee
from torchsubmod.bounds.in_costs import seconds_for_cost, with_cost
from torchsubmod.constraints.base import Constraint
from torchsubmod.constraints.lower_limits import AtLeast, Exactly
from torchsubmod.constraints.quotas import Cardinality
from torchsubmod.errors import InfeasibleError, SolverError
from torchsubmod.objectives.base import SetFunction
from torchsubmod.objectives.inspection import given_throughout
from torchsubmod.objectives.modular import Modular
from torchsubmod.search.first_fit import first_fits
from torchsubmod.search.first_set import first_set
from torchsubmod.search.greedy import Picks, Selection, pick_listed
from torchsubmod.search.large_set import LargeSet
from torchsubmod.search.lazy import Leaders
from torchsubmod.search.problem import Problem
from torchsubmod.solution import Moment, Solution, Stage
from torchsubmod.solvers.greedy import greedy
from torchsubmod.solvers.maximize import maximize

# When, as shares of a time limit, these end: a trial search, the search for a large set, and all asking for gains.
_TRIAL_SHARE, _COUNTING_SHARE, _FILLING_SHARE = 0.25, 0.75, 1.05
# Of the half second by which a limit may be passed, so that no limit is too short for the count of a small problem.
_COUNTING_SECONDS = 0.25


class ExactCount:
    """The solvers, for sets of `count` elements. Those that f was `given` are taken only if no others can be."""

    def __init__(self, f: SetFunction, count: int, constraint: Constraint | None, seed: int) -> None:
        self._f, self._count, self._seed = f, min(count, f.n), seed
        self._c = Cardinality(f.n, count) if constraint is None else Cardinality(f.n, count) & constraint
        self._constraint, self._new = constraint, ~given_throughout(f)
        self._has_floors = bool((limits := self._c.for_lower_limits()) and limits.floors)
        self._started, self._time_limit = seconds_now(), math.inf

    @long_entry_point
    def greedy(self) -> Solution:
        if self._has_floors:
            return self._with_floors(partial(greedy, self._f, seed=self._seed))
        found = greedy(self._f, self._c, seed=self._seed)
        if self._is_complete(found.indices.tolist()):
            return found
        if self._problem.sketching:
            return self._with_floors(partial(greedy, self._f, seed=self._seed))
        started, picks = seconds_now(), self._completed(found)
        gains = torch.tensor(picks.gains, dtype=torch.float64, device=self._f.device)
        return dataclasses.replace(self._restated(found, picks.order, started), gains=gains)

    @long_entry_point
    def maximize(self, time_limit: float | None) -> Solution:
        self._time_limit = time_limit or math.inf
        if self._has_floors:
            return self._with_floors(partial(maximize, self._f, seed=self._seed, time_limit=time_limit))
        if time_limit and not self._f.for_sketching() and (self._constraint or not self._f.monotone):
            found = self._timed_search(time_limit)
        else:
            found = maximize(self._f, self._c, seed=self._seed, time_limit=time_limit)
        if self._is_complete(found.indices.tolist()):
            return found
        if self._problem.sketching:
            left = time_limit and max(self._left(), _COUNTING_SECONDS)
            return self._with_floors(partial(maximize, self._f, seed=self._seed, time_limit=left))
        started, order = seconds_now(), self._completed(found).order
        loss = found.value - self._value(order)
        if loss > 1e-9 * abs(found.value) and found.status != "interrupted" and (left := self._left()) > 0:
            # With this reward for each element, no smaller set beats the one in hand.
            rewarded = self._f + Modular(self._new.to(self._f.dtype) * (2 * loss))
            again = maximize(rewarded, self._c, seed=self._seed, time_limit=time_limit and left)
            order = max(order, self._completed(again).order, key=self._merit)
            found = dataclasses.replace(found, status=again.status) if again.status == "interrupted" else found
        result = self._restated(found, sorted(order), started)
        moment = Moment(seconds_now() - self._started, result.value, result.upper_bound)
        return dataclasses.replace(result, history=(*found.history, moment))

    def _with_floors(self, solve: Callable[[Constraint], Solution]) -> Solution:
        """Filling up could break a lower limit, so the count becomes one too: the largest that is not disproved."""
        first_set(self._c)
        least, most = 0, self._count
        while least < most:
            trial = most if most == self._count else (least + most + 1) // 2
            try:
                first_set(AtLeast(torch.ones(1, self._f.n, device=HOST), trial) & self._c)
                least = trial
            except InfeasibleError:
                most = trial - 1
        size = Exactly(self._f.n, most)
        return solve(size & self._constraint if self._constraint else size)

    def _timed_search(self, time_limit: float) -> Solution:
        """A short trial shows whether the best sets are full. If they aren't, the rest of the time is for filling."""
        trial = maximize(self._f, self._c, seed=self._seed, time_limit=_TRIAL_SHARE * time_limit)
        is_over = trial.status != "completed" or (left := self._left()) <= 0
        if is_over or not self._is_complete(trial.indices.tolist()):
            return trial
        found = maximize(self._f, self._c, seed=self._seed, time_limit=left)
        if self._is_complete(found.indices.tolist()) and found.value >= trial.value:
            return found
        if found.status in ("interrupted", "not_submodular"):
            return self._restated(found, trial.indices.tolist(), seconds_now())
        return trial

    @cached_property
    def _problem(self) -> Problem:
        return Problem(self._f, self._c, self._seed, offers_given=True)

    def _left(self, share: float = 1.0) -> float:
        return self._started + share * self._time_limit - seconds_now()

    def _until(self, share: float, least_seconds: float = 0) -> contextlib.AbstractContextManager[None]:
        """Ends a block once this share of the time limit has passed."""
        budget = max(self._left(share), least_seconds) * SECOND
        return contextlib.nullcontext() if math.isinf(budget) else Effort(budget, by_clock=True).share(budget)

    def _value(self, order: list[int]) -> float:
        return float(self._problem.precise(mask_of(order, self._new)))

    def _sizes(self, order: list[int]) -> tuple[int, int]:
        return len(order), int((mask_of(order, self._new) & self._new).sum())

    def _merit(self, order: list[int]) -> tuple[int, int, float]:
        return *self._sizes(order), self._value(order)

    def _is_complete(self, order: list[int]) -> bool:
        return self._sizes(order) == (self._count, min(self._count, int(self._new.sum())))

    def _completed(self, found: Solution) -> Picks:
        """The set with further elements or, if it blocks them, a new one that keeps room for a large set."""
        picks = self._grown(found.indices[self._new[found.indices]].tolist(), [])
        if self._is_complete(picks.order) or self._sizes(self._large_set) <= self._sizes(picks.order):
            return picks
        return max(picks, self._grown([], self._large_set), key=lambda own: self._merit(own.order))

    def _grown(self, start: list[int], reserved: list[int]) -> Picks:
        """Greedy from `start`, even at a loss. Each pick takes the place of one of `reserved`, while there are any."""
        problem, picks = self._problem, Picks(lambda: None)
        with self._until(_FILLING_SHARE):
            spend()
            selection = Selection(problem.f, problem.rules, problem.singles, picks)
            pick_listed(selection, start)
            bounds = problem.singles.to(torch.float64, copy=True)

            def ask(elements: Tensor) -> tuple[Tensor, Tensor]:
                bounds[elements] = gains = selection.growth.gains(elements).double()
                return gains, gains

            while len(picks.order) < self._count:
                spend(problem.rules.work)
                taken = mask_of(picks.order + reserved[1:], self._new)
                fitting = problem.rules.addable(taken[None])[0] & (bounds > -math.inf)
                candidates = fitting & self._new if (fitting & self._new).any() else fitting
                # What fits may grow as the reserve shrinks, so each pick has its own queue.
                if not (leader := Leaders(ask, bounds.where(candidates, -math.inf), 1).best()):
                    break
                if selection.try_adding(*leader):
                    reserved = reserved[1:]
                bounds[leader[0]] = -math.inf
            return picks
        # Out of time: whatever fits.
        others = (~self._new).argsort(stable=True).tolist()
        return Picks(lambda: None, first_fits(self._c, [*picks.order, *start, *reserved, *others], self._count))

    @cached_property
    def _large_set(self) -> list[int]:
        """A feasible set that is as near to the count as any, its most costly element first."""
        search, new, is_settled = LargeSet(self._constraint or self._c, self._count), self._new.cpu(), False
        # This one quick pass is made whatever the time.
        search.offer(search.cheapest_first(new) + search.cheapest_first(~new))
        with self._until(_COUNTING_SHARE, _COUNTING_SECONDS):
            is_settled = search.settle(new, self._problem.singles.cpu())
        if not is_settled and len(search.best) < self._count:
            warnings.warn(
                f"No set of {self._count} rows was found that meets the constraint, but the search ended before it "
                "could rule one out. Ask for fewer rows, loosen the constraint, or raise time_limit if it is set.",
                stacklevel=2,
            )
        costs = search.costs.tolist()
        return sorted(search.best, key=lambda element: -costs[element])

    def _restated(self, found: Solution, order: list[int], started: float) -> Solution:
        """What is true of another set. The bound holds for all sets of at most `count`, so it carries over."""
        mask, value = mask_of(order, self._new), self._value(order)
        if not self._c.is_feasible(mask):
            raise SolverError(f"Filling up built a set that {self._c!r} does not allow.")
        ending = found.status if found.status in ("interrupted", "not_submodular") else "completed"
        guarantee = found.guarantee if value >= found.value - 1e-12 * abs(found.value) else None
        claims = Referee(self._problem).judge(mask, value, found.upper_bound, guarantee, ending)
        if found.status == "optimal" and value >= found.value and claims.status == "completed":
            claims = dataclasses.replace(claims, status="optimal")
        restated = dataclasses.replace(
            found,
            indices=torch.tensor(order, dtype=torch.long, device=mask.device),
            mask=mask,
            value=value,
            **vars(dataclasses.replace(claims, notes=tuple(dict.fromkeys(found.notes + claims.notes)))),
            stages=(*found.stages, Stage("fill", value, seconds_now() - started)),
        )
        return with_cost(self._problem, restated, seconds_for_cost(self._started, self._time_limit))
