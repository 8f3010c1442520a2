"""The best set, the best that differs from it, and so on."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchsubmod._core.clock import seconds_now
from torchsubmod._core.draws import Seed, fixed_seed
from torchsubmod._core.entry_points import long_entry_point
from torchsubmod._core.inputs import ArrayLike, as_count
from torchsubmod._core.stopping import StoppingCriterion, checkpoint
from torchsubmod.bounds.in_costs import with_cost
from torchsubmod.constraints.base import Constraint
from torchsubmod.constraints.changes import Apart
from torchsubmod.constraints.linear import Fixed
from torchsubmod.constraints.reduction import is_down_closed
from torchsubmod.errors import InfeasibleError, InputError, SolverError
from torchsubmod.objectives.base import SetFunction
from torchsubmod.objectives.inspection import given_throughout, team_of
from torchsubmod.objectives.remembered import remembering
from torchsubmod.search.elite_pool import ElitePool
from torchsubmod.search.problem import Problem
from torchsubmod.search.single_changes import best_neighbours, distant_sets
from torchsubmod.solution import Solution
from torchsubmod.solvers.arguments import checked_start, checked_time_limit, moved
from torchsubmod.solvers.call import Call, on_all_ranks
from torchsubmod.solvers.maximize import solve

#: Each alternative adds a row to the problems after it, so the work grows with the square of their number.
MOST_ALTERNATIVES = 1000
#: Why the list may be short, although further sets exist.
ENDINGS = INTERRUPTED, _OUT_OF_TIME, _UNDECIDED = (
    "Ctrl-C ended the search for more alternatives.",
    "The time limit ended the search for more alternatives.",
    "No further alternative was found, but none was ruled out.",
)
# Beyond so many runs for each alternative, none is repeated because a later run has changed the order.
_RUNS_EACH = 3
# Of the time that is left: for the first run, for sets near its answer, and at least for any later run.
_FIRST_SHARE, _QUICK_SHARE, _LEAST_SHARE, _LEAST_SECONDS = 0.5, 0.3, 0.2, 0.005


@long_entry_point
def alternatives(
    f: SetFunction,
    c: Constraint | None,
    count: int,
    *,
    min_difference: int = 1,
    start: Solution | ArrayLike | None = None,
    seed: Seed = 0,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> list[Solution]:
    """Up to `count` solutions, best first. Each is the best set found that differs enough from all before it.

    The bound and the status of each refer to the sets that differ so from those before it. The list is shorter if there
    are no more such sets. If a time limit or Ctrl-C is the reason, the last solution has a note that says so.

    Args:
        c: the constraint. None allows every set.
        count: at most 1,000. The best set counts as the first.
        min_difference: the fewest elements that are in one of two sets and not in the other. A swap is two.
        start: as in `maximize`, for the first set.
        time_limit: seconds for all of them together. Half goes to the first. A later one for which no time is left
            is a set near the first, with the bound of an earlier one. Without a limit, each takes about as long as
            `maximize`.
    """
    c, warm_start = checked_start(f, c, start, None)
    count, least = as_count("count", count, 1), as_count("min_difference", min_difference, 1)
    if count > MOST_ALTERNATIVES:
        raise InputError(f"count is {count:,}, but may be at most {MOST_ALTERNATIVES:,}.")
    if is_down_closed(c) and (given := given_throughout(f)).any():
        c &= Fixed(f.n, exclude=given)
    ranking, whole = _Ranking(count if f.n else 1, least), StoppingCriterion(checked_time_limit(time_limit) or math.inf)
    f, seed, team, ending = remembering(f), fixed_seed(seed), team_of(f), ""
    try:
        while (before := ranking.next_run()) is not None:
            seconds = whole.left * max(1 / (count - len(before) + 0.5), _LEAST_SHARE if before else _FIRST_SHARE)
            seconds = whole.left if len(before) == count - 1 else seconds
            if (seconds := team.from_first(seconds) if team else seconds) < _LEAST_SECONDS and before:
                ending = _OUT_OF_TIME
                break
            limits = c & Apart(ranking.masks[before], least) if before else c
            problem = Problem(f, limits, seed, True, ranking.start_after(before) if before else warm_start)
            try:
                found = on_all_ranks(solve, problem, Call(time_limit and seconds, seconds_now(), progress))
            except (InfeasibleError, SolverError) as error:
                if not before:
                    raise
                found, ending = None, _UNDECIDED * isinstance(error, SolverError)
            ranking.add(before, found)
            if found and found.status == "interrupted":
                raise KeyboardInterrupt
            if (
                found
                and not before
                and whole.is_timed
                and count > 1
                and problem.has_read_data
                and not (team or problem.sketching)
            ):
                _fill_quickly(ranking, problem, found.mask.to(problem.device), whole)
    except KeyboardInterrupt:
        if not ranking.found:
            raise
        ending = INTERRUPTED
    *others, last = ranking.solutions()
    is_short = len(others) + 1 < ranking.count or ending == INTERRUPTED
    return [*others, replace(last, notes=(*last.notes, ending)) if ending and is_short else last]


def _fill_quickly(ranking: "_Ranking", problem: Problem, best: Tensor, whole: StoppingCriterion) -> None:
    """With sets near the best one, since there may be no time for a run at each place."""

    def offer(masks: Tensor) -> None:
        for mask, value in zip(masks, ElitePool(problem).judge(masks).tolist(), strict=True):
            checkpoint()
            if value > -math.inf and not (problem.has_opening_costs and _leaves_clients_out(problem, mask)):
                claims: dict[str, Any] = {
                    "upper_bound": math.inf,
                    "guarantee": None,
                    "status": "completed",
                    "stages": (),
                }
                found = Solution(indices=mask.nonzero()[:, 0], mask=mask.clone(), value=value, **claims)
                ranking.offer(moved(with_cost(problem, found), problem.as_given.device))

    stop = whole.part(_QUICK_SHARE)
    with whole:
        if ranking.least <= 2:
            offer(best_neighbours(problem, best, ranking.count, stop))
        for _ in range(ranking.count * (ranking.least > 2)):
            if stop() or ranking.is_full:
                break
            offer(distant_sets(problem, best, ranking.least, stop))


def _leaves_clients_out(problem: Problem, mask: Tensor) -> bool:
    return bool((expense := problem.bounding.expense(mask)) and expense.unserved)


class _Ranking:
    """The sets that have been found, by their numbers. A later run may find a better set than an earlier one."""

    masks: Tensor

    def __init__(self, count: int, least: int) -> None:
        self.count, self.least = count, least
        self.found: list[Solution] = []
        # For each set, those that are too near it, itself among them.
        self._near: list[set[int]] = []
        # What each run found, by the sets from which it had to differ.
        self._runs: dict[frozenset[int], Solution | None] = {}

    def add(self, before: list[int], found: Solution | None) -> None:
        if found:
            self.offer(found)
        self._runs[frozenset(before)] = found

    def offer(self, found: Solution) -> None:
        mask = found.mask.cpu()
        masks = torch.cat([self.masks, mask[None]]) if self.found else mask[None]
        near = ((masks != mask).count_nonzero(1) < min(self.least, len(mask) + 1)).nonzero()[:, 0].tolist()
        self.masks, self._near = masks, [*self._near[: len(self.found)], {*near}]
        for other in near:
            self._near[other].add(len(self.found))
        self.found.append(found)

    @property
    def is_full(self) -> bool:
        return len(self._order()) == self.count

    def _best_after(self, before: list[int]) -> Iterator[int]:
        """Each is the best that differs enough from `before`, and from those that came since."""
        closed = {other for number in before for other in self._near[number]}
        for number in sorted(range(len(self.found)), key=lambda own: -self.found[own].value):
            if number not in closed:
                closed |= self._near[number]
                yield number

    def _order(self) -> list[int]:
        return list(itertools.islice(self._best_after([]), self.count))

    def next_run(self) -> list[int] | None:
        """The sets before the first place that has had no run of its own."""
        order = self._order()
        first = len(order) if len(self._runs) >= _RUNS_EACH * self.count else 0
        places = range(first, min(len(order) + 1, self.count))
        return next((order[:place] for place in places if frozenset(order[:place]) not in self._runs), None)

    def start_after(self, before: list[int]) -> Tensor:
        """A set that is known to fit, or else the best one, to be repaired."""
        return self.masks[next(self._best_after(before), before[0])]

    def solutions(self) -> list[Solution]:
        order = self._order()
        return [self._with_claims(self.found[number], frozenset(order[:place])) for place, number in enumerate(order)]

    def _with_claims(self, found: Solution, before: frozenset[int]) -> Solution:
        """The claims of a run hold for any place whose sets it was allowed to return."""
        runs = [own for others, own in self._runs.items() if own and others <= before]
        proofs = [own for own in runs if own.status == "optimal" and own.value <= found.value]
        refuted = [own for own in runs if own.status == "not_submodular"]
        proof = min(reversed(refuted or proofs or runs), key=lambda own: own.upper_bound)
        if proof is found:
            return found
        status = "completed" if proof.status == "optimal" and proof.value > found.value else proof.status
        cost = found.cost and replace(
            found.cost, lower_bound=min(proof.cost.lower_bound if proof.cost else 0, found.cost.value)
        )
        bound, guarantee = max(proof.upper_bound, found.value), proof.guarantee if found.value >= proof.value else None
        return replace(found, upper_bound=bound, guarantee=guarantee, status=status, cost=cost, history=())
