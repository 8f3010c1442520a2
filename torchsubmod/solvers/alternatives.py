"""The best set, the best that differs from it, and so on."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from torchsubmod._core.clock import seconds_now
from torchsubmod._core.draws import Seed, fixed_seed
from torchsubmod._core.entry_points import long_entry_point
from torchsubmod._core.inputs import HOST, ArrayLike, as_count
from torchsubmod.constraints.base import Constraint
from torchsubmod.constraints.changes import Apart
from torchsubmod.constraints.linear import Fixed
from torchsubmod.constraints.reduction import is_down_closed
from torchsubmod.errors import InfeasibleError, InputError, SolverError
from torchsubmod.objectives.base import SetFunction
from torchsubmod.objectives.inspection import given_throughout, team_of
from torchsubmod.objectives.remembered import remembering
from torchsubmod.search.problem import Problem
from torchsubmod.solution import Solution
from torchsubmod.solvers.arguments import checked_start, checked_time_limit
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
        time_limit: seconds for all of them together. Without it, each takes about as long as `maximize`.
    """
    c, warm_start = checked_start(f, c, start, None)
    ranking = _Ranking(as_count("count", count, 1), as_count("min_difference", min_difference, 1))
    if ranking.count > MOST_ALTERNATIVES:
        raise InputError(f"count is {ranking.count:,}, but may be at most {MOST_ALTERNATIVES:,}.")
    if is_down_closed(c) and (given := given_throughout(f)).any():
        c &= Fixed(f.n, exclude=given)
    deadline = seconds_now() + (checked_time_limit(time_limit) or math.inf)
    f, seed, team, ending = remembering(f), fixed_seed(seed), team_of(f), ""
    while (before := ranking.next_run()) is not None:
        # One share is kept for the runs that must be repeated.
        seconds = (deadline - seconds_now()) / (ranking.count - len(before) + (len(before) < ranking.count - 1))
        if (seconds := team.from_first(seconds) if team else seconds) <= 0 and before:
            ending = _OUT_OF_TIME
            break
        limits = c & Apart(ranking.masks[before], ranking.least) if before else c
        problem = Problem(
            f, limits, seed, on_host=True, warm_start=ranking.start_after(before) if before else warm_start
        )
        call = Call(time_limit and max(seconds, 0), seconds_now(), progress)
        try:
            ranking.add(before, found := on_all_ranks(solve, problem, call))
            if found.status == "interrupted":
                raise KeyboardInterrupt
        except KeyboardInterrupt:
            if not ranking.found:
                raise
            ending = INTERRUPTED
            break
        except (InfeasibleError, SolverError) as error:
            if not before:
                raise
            ranking.add(before, None)
            ending = _UNDECIDED * isinstance(error, SolverError)
    *others, last = ranking.solutions()
    return [*others, replace(last, notes=(*last.notes, ending)) if ending and len(others) + 1 < ranking.count else last]


class _Ranking:
    """The sets that the runs have found, by their numbers. A later run may find a better set than an earlier one."""

    masks: Tensor

    def __init__(self, count: int, least: int) -> None:
        self.count, self.least = count, least
        self.found: list[Solution] = []
        # What each run found, by the sets from which it had to differ.
        self._runs: dict[frozenset[int], Solution | None] = {}

    def add(self, before: list[int], found: Solution | None) -> None:
        if found:
            self.masks = torch.stack([own.mask.cpu() for own in (*self.found, found)])
            self.found.append(found)
        self._runs[frozenset(before)] = found

    def _best_after(self, before: list[int]) -> Iterator[int]:
        """Each is the best that differs enough from `before`, and from those that came since."""
        is_open = torch.ones(len(self.found), dtype=torch.bool, device=HOST)
        for number in [*before, *sorted(range(len(self.found)), key=lambda own: -self.found[own].value)]:
            if is_open[number]:
                is_open &= (self.masks != self.masks[number]).sum(1) >= self.least
                if number not in before:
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
        proof = min(reversed(runs), key=lambda own: (own.status != "not_submodular", own.upper_bound))
        if proof is found:
            return found
        status = "completed" if proof.status == "optimal" and proof.value > found.value else proof.status
        cost = found.cost and replace(
            found.cost, lower_bound=min(proof.cost.lower_bound if proof.cost else 0, found.cost.value)
        )
        bound, guarantee = max(proof.upper_bound, found.value), proof.guarantee if found.value >= proof.value else None
        return replace(found, upper_bound=bound, guarantee=guarantee, status=status, cost=cost, history=())
