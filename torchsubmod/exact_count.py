"""From the solvers' "at most k elements" to "exactly k", or as many as the constraint allows."""

import contextlib
import dataclasses
import math
import time
import warnings
from collections.abc import Iterable
from functools import cached_property

import numpy as np
import torch
from scipy.optimize import LinearConstraint, milp
from scipy.sparse import csr_array
from torch import Tensor

from torchsubmod._chunks import spans
from torchsubmod._effort import SECOND, STEP, Effort, seconds_left, spend
from torchsubmod._inputs import HOST
from torchsubmod.certificate import certify
from torchsubmod.constraints.base import Constraint, Intersection
from torchsubmod.constraints.quotas import Cardinality
from torchsubmod.constraints.rules import Rules
from torchsubmod.errors import SolverError
from torchsubmod.objectives.base import SetFunction
from torchsubmod.objectives.combinations import Given, Mixture
from torchsubmod.objectives.modular import Modular
from torchsubmod.search.greedy import Picks, Selection
from torchsubmod.search.problem import Problem
from torchsubmod.solution import Moment, Solution, Stage
from torchsubmod.solve import greedy, maximize

# The largest feasible set is NP-hard to find. Limits on work, unlike those on time, keep one result for one seed.
_MOST_NODES, _MOST_PROGRAMS = 2_000, 300
# When, as shares of a time limit, these end: a trial search, the search for a large set, and all asking for gains.
_TRIAL_SHARE, _COUNTING_SHARE, _FILLING_SHARE = 0.25, 0.75, 1.05
# Of the half second by which a limit may be passed, so that no limit is too short for the count of a small problem.
_COUNTING_SECONDS = 0.25


class ExactCount:
    """The solvers, for sets of `count` elements. Those that f was `given` are taken only if no others can be."""

    def __init__(self, f: SetFunction, count: int, constraint: Constraint | None, seed: int) -> None:
        self._f, self._count, self._seed = f, min(count, f.n), seed
        self._c = Cardinality(f.n, count) if constraint is None else Cardinality(f.n, count) & constraint
        self._constraint, self._new = constraint, ~_given(f)
        self._started, self._time_limit = time.perf_counter(), math.inf

    @torch.no_grad()
    def greedy(self) -> Solution:
        found = greedy(self._f, self._c, seed=self._seed)
        if self._is_complete(found.indices.tolist()):
            return found
        started, picks = time.perf_counter(), self._completed(found)
        gains = torch.tensor(picks.gains, dtype=torch.float64, device=self._f.device)
        return dataclasses.replace(self._restated(found, picks.order, started), gains=gains)

    @torch.no_grad()
    def maximize(self, time_limit: float | None) -> Solution:
        self._time_limit = time_limit or math.inf
        if time_limit and (self._constraint or not self._f.monotone):
            found = self._timed_search(time_limit)
        else:
            found = maximize(self._f, self._c, seed=self._seed, time_limit=time_limit)
        if self._is_complete(found.indices.tolist()):
            return found
        started, order = time.perf_counter(), self._completed(found).order
        loss = found.value - self._value(order)
        if loss > 1e-9 * abs(found.value) and found.status != "interrupted" and (left := self._left()) > 0:
            # With this reward for each element, no smaller set beats the one in hand.
            rewarded = self._f + Modular(self._new.to(self._f.dtype) * (2 * loss))
            again = maximize(rewarded, self._c, seed=self._seed, time_limit=time_limit and left)
            order = max(order, self._completed(again).order, key=self._merit)
            found = dataclasses.replace(found, status=again.status) if again.status == "interrupted" else found
        result = self._restated(found, sorted(order), started)
        moment = Moment(time.perf_counter() - self._started, result.value, result.upper_bound)
        return dataclasses.replace(result, history=(*found.history, moment))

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
            return self._restated(found, trial.indices.tolist(), time.perf_counter())
        return trial

    @cached_property
    def _problem(self) -> Problem:
        return Problem(self._f, self._c, self._seed)

    def _left(self, share: float = 1.0) -> float:
        return self._started + share * self._time_limit - time.perf_counter()

    def _until(self, share: float, least_seconds: float = 0) -> contextlib.AbstractContextManager[None]:
        """Ends a block once this share of the time limit has passed."""
        budget = max(self._left(share), least_seconds) * SECOND
        return contextlib.nullcontext() if math.isinf(budget) else Effort(budget, by_clock=True).share(budget)

    def _value(self, order: list[int]) -> float:
        return float(self._problem.precise(_as_mask(order, self._new)))

    def _sizes(self, order: list[int]) -> tuple[int, int]:
        return len(order), int((_as_mask(order, self._new) & self._new).sum())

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
            for element in start:
                spend(10 * STEP)
                gain = selection.growth.gains(torch.tensor([element], device=problem.device))
                selection.try_adding(element, float(gain))
            bounds = problem.singles.to(torch.float64, copy=True)
            while len(picks.order) < self._count:
                spend(problem.rules.work)
                taken = _as_mask(picks.order + reserved[1:], self._new)
                fitting = problem.rules.addable(taken[None])[0] & (bounds > -math.inf)
                candidates = (fitting & self._new if (fitting & self._new).any() else fitting).nonzero()[:, 0]
                if not len(candidates):
                    break
                best = _best_of(selection, candidates, bounds)
                if selection.try_adding(best, float(bounds[best])):
                    reserved = reserved[1:]
                bounds[best] = -math.inf
            return picks
        # Out of time: whatever fits.
        others = (~self._new).argsort(stable=True).tolist()
        return Picks(lambda: None, _first_fits(self._c, [*picks.order, *start, *reserved, *others], self._count))

    @cached_property
    def _large_set(self) -> list[int]:
        """A feasible set that is as near to the count as any, its most costly element first."""
        search, new, is_settled = _LargeSet(self._constraint or self._c, self._count), self._new.cpu(), False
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
        mask, value = _as_mask(order, self._new), self._value(order)
        if not self._c.is_feasible(mask):
            raise SolverError(f"Filling up built a set that {self._c!r} does not allow.")
        ending = found.status if found.status in ("interrupted", "not_submodular") else "completed"
        upper_bound, status = certify(self._problem.precise, value, found.upper_bound, ending, depth=7)
        is_no_worse = value >= found.value - 1e-12 * abs(found.value) and status != "not_submodular"
        return dataclasses.replace(
            found,
            indices=torch.tensor(order, dtype=torch.long, device=mask.device),
            mask=mask,
            value=value,
            upper_bound=upper_bound,
            guarantee=found.guarantee if is_no_worse else None,
            status=status,
            stages=(*found.stages, Stage("fill", value, time.perf_counter() - started)),
        )


class _LargeSet:
    """The search for a feasible set of `count` elements, or else the largest. It works on the host."""

    def __init__(self, c: Constraint, count: int) -> None:
        self._c, self._rules, self._count = c, c._rules(), count
        self.costs, self._nodes_left = self._rules.costs, _MOST_NODES
        self.best: list[int] = []

    def cheapest_first(self, allowed: Tensor) -> list[int]:
        order = self.costs.argsort(stable=True)
        return order[allowed[order]].tolist()

    def offer(self, order: list[int]) -> list[int]:
        """Those of some elements that fit. They become `best` unless it is larger."""
        fitting = _first_fits(self._c, order, self._count)
        self.best = max(fitting, self.best, key=len)
        return fitting

    def settle(self, new: Tensor, appeal: Tensor) -> bool:
        """Whether `best` is now known to be large enough, or the largest. It has only `new` elements if it can."""
        is_settled, own = self._among(new, appeal)
        if new.all() or len(own) == self._count:
            return is_settled
        is_settled, _ = self._among(torch.ones_like(new), appeal.where(new, -math.inf))
        self.offer(own + self.cheapest_first(~new))
        return is_settled

    def _among(self, allowed: Tensor, appeal: Tensor) -> tuple[bool, list[int]]:
        allowed = allowed & self._rules.usable
        cheapest = self.cheapest_first(allowed)
        own = self.offer(cheapest)
        is_one_budget = len(self._rules.limits) == 1 and not self._rules.tests
        if is_one_budget or self._c._matroid_count() in (0, 1) or len(own) == min(self._count, len(cheapest)):
            return True, own
        parts = self._c.parts if isinstance(self._c, Intersection) else []
        if self._rules.tests and [part._matroid_count() for part in parts] == [1, 1]:
            while len(own) < self._count and len(larger := self.offer(_augmented(parts, own, allowed))) > len(own):
                own = larger
            return True, own
        return self._by_programs(allowed, appeal, own)

    def _by_programs(self, allowed: Tensor, appeal: Tensor, own: list[int]) -> tuple[bool, list[int]]:
        cheapest = self.cheapest_first(allowed)
        # Appeal only breaks ties between sets of one size.
        n, ranks = len(allowed), appeal.argsort(stable=True).argsort().double()
        weights = allowed * (1 + ranks / (2 * n * n))
        # For a bipartite matching or two partitions, the LP's vertex holds a largest set.
        order = (self._rules.region.maximize_linear(weights) + weights - 1).argsort(descending=True, stable=True)
        own = max(self.offer(order[allowed[order]].tolist()), own, key=len)
        regions = self._rules.region, *self._c.polytope.outer_regions()
        most = min(self._count, *(int(float(region.linear_bound(allowed)) * (1 + 1e-6)) for region in regions))
        circuits: list[list[int]] = []
        while len(own) < most and len(circuits) < _MOST_PROGRAMS and self._nodes_left > 0:
            proposed, is_exact = self._integer_program(allowed, most, circuits)
            most = len(proposed) if is_exact else most
            fitting = self.offer(proposed + cheapest)
            own = max(own, fitting, key=len)
            if not (refused := set(proposed) - set(fitting)):
                break
            # The program knows nothing of the tests, and its tolerance is wider than that of the budgets.
            circuits.append(self._circuit([element for element in fitting if element in proposed], min(refused)))
        return len(own) >= most, own

    def _integer_program(self, allowed: Tensor, most: int, circuits: list[list[int]]) -> tuple[list[int], bool]:
        """A set of at most `most` that is within the budgets and holds no circuit, and whether none is larger."""
        spend()
        rows, n = self._rules.rows, len(allowed)
        shares = (rows.values / self._rules.limits[rows.rows]).numpy()
        groups = [list(range(n)), *circuits]
        starts = np.cumsum([0, *map(len, groups)])
        members = csr_array((np.ones(starts[-1]), np.concatenate(groups), starts), (len(groups), n))
        constraints = [
            LinearConstraint(csr_array((shares, (rows.rows.numpy(), rows.columns.numpy())), (rows.n, n)), ub=1),
            LinearConstraint(members, ub=[most, *(len(circuit) - 1 for circuit in circuits)]),
        ]
        # Presolve doesn't look at the clock.
        options = {"node_limit": self._nodes_left, "time_limit": seconds_left(), "mip_rel_gap": 0, "presolve": False}
        bounds = 0, allowed.double().numpy()
        result = milp(-np.ones(n), integrality=1, bounds=bounds, constraints=constraints, options=options)
        self._nodes_left -= result.get("mip_node_count") or 0
        return [] if result.x is None else np.flatnonzero(result.x > 0.5).tolist(), result.status == 0

    def _circuit(self, fitting: list[int], refused: int) -> list[int]:
        """A least infeasible subset of some elements that fit, and one that then doesn't."""
        mask = _as_mask([*fitting, refused], self._rules.usable)
        for element in fitting:
            spend()
            mask[element] = False
            mask[element] = bool(self._c.is_feasible(mask))
        return mask.nonzero()[:, 0].tolist()


def _augmented(matroids: list[Constraint], members: list[int], allowed: Tensor) -> list[int]:
    """A common independent set of two matroids with one more element, or [] if none exists (Edmonds 1970)."""
    mask = _as_mask(members, allowed)
    first, second = (_exchanges(matroid._rules(), mask) & allowed & ~mask for matroid in matroids)
    members, outsiders = mask.nonzero()[:, 0].tolist(), first[-1].nonzero()[:, 0].tolist()
    # Breadth first, from what the first matroid would take to what the second would: only a shortest path is valid.
    paths = {outsider: [outsider] for outsider in outsiders}
    unseen_members, unseen_outsiders = torch.ones(len(members), dtype=torch.bool, device=HOST), ~first[-1]
    for outsider in outsiders:
        spend(10 * STEP)
        if second[-1, outsider]:
            return sorted(set(members).symmetric_difference(paths[outsider]))
        for row in (second[:-1, outsider] & unseen_members).nonzero()[:, 0].tolist():
            reached = (first[row] & unseen_outsiders).nonzero()[:, 0].tolist()
            unseen_members[row], unseen_outsiders = False, unseen_outsiders & ~first[row]
            paths |= {other: [*paths[outsider], members[row], other] for other in reached}
            outsiders.extend(reached)
    return []


def _exchanges(rules: Rules, mask: Tensor) -> Tensor:
    """What could join a set without each of its members in turn, and in the last row what could join all of it."""
    members = mask.nonzero()
    sets = torch.cat([mask.expand(len(members), -1).scatter(1, members, False), mask[None]])
    return torch.cat([rules.addable(sets[span]) for span in spans(len(sets), len(mask), HOST)])


def _best_of(selection: Selection, candidates: Tensor, bounds: Tensor) -> int:
    """The candidate that gains most. Old gains are `bounds`, so only those that could win are asked and updated."""
    leader = candidates[bounds[candidates].argmax()][None]
    bounds[leader] = selection.growth.gains(leader).double()
    if (bounds[candidates] > bounds[leader]).any():
        rivals = candidates[bounds[candidates] >= bounds[leader]]
        bounds[rivals] = selection.growth.gains(rivals).double()
        return int(rivals[bounds[rivals].argmax()])
    return int(leader)


def _first_fits(c: Constraint, order: Iterable[int], count: int) -> list[int]:
    """Up to `count` elements, each of which fits beside those before it."""
    nothing, rules = torch.zeros(c.n, dtype=torch.float64, device=HOST), c._rules()
    selection, is_open = Selection(Modular(nothing), rules, nothing, Picks(lambda: None)), rules.usable.tolist()
    for element in dict.fromkeys(order):
        if len(selection.picks.order) == count:
            break
        if is_open[element] and not selection.try_adding(element, 0) and selection.is_cramped:
            is_open = selection.addable().tolist()
    return selection.picks.order


def _as_mask(elements: list[int], like: Tensor) -> Tensor:
    return torch.zeros_like(like).index_fill_(0, torch.tensor(elements, dtype=torch.long, device=like.device), True)


def _given(f: SetFunction) -> Tensor:
    """The elements that every part of f already holds."""
    if isinstance(f, Given):
        return f.chosen | _given(f.base)
    if isinstance(f, Mixture):
        return torch.stack([_given(part) for part in f.parts]).all(0)
    return torch.zeros(f.n, dtype=torch.bool, device=f.device)
