"""A sharded objective for greedy and the search. Each rank computes its own part, and all get the sum."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

from torch import Tensor

from torchsubmod._core.collectives import Team
from torchsubmod._core.costs import work_of
from torchsubmod._core.effort import spend, unhurried
from torchsubmod.objectives.protocols.changing import Changes, Windows
from torchsubmod.objectives.protocols.evaluating import Evaluable
from torchsubmod.objectives.protocols.growing import Growth

Result = TypeVar("Result")


def locally(compute: Callable[[], Result]) -> Result:
    """Ranks do different amounts of work here, so none of it may be counted or cut short."""
    with unhurried():
        return compute()


@dataclass(frozen=True)
class Ranks:
    """A team, and the work that all of its ranks count for one answer."""

    team: Team
    work: float

    def sum(self, name: str, argument: Tensor, compute: Callable[[], Tensor]) -> Tensor:
        """Of what each rank computes for an `argument`, which must be the same on all."""
        spend(work_of(exchanges=1) + self.work)
        self.team.check_same(**{name: argument})
        return self.team.sum(locally(compute))

    def all(self, test: Callable[[], bool]) -> bool:
        return not self.team.most(not locally(test))[0]


class SharedGrowth(Growth):
    def __init__(self, ranks: Ranks, own: Growth) -> None:
        self._ranks, self._own = ranks, own

    def gains(self, elements: Tensor) -> Tensor:
        return self._ranks.sum("The constraint or the seed", elements, lambda: self._own.gains(elements).double())

    def add(self, element: int) -> None:
        locally(lambda: self._own.add(element))


class SharedChanges(Changes):
    def __init__(self, f: Evaluable, team: Team, own: Changes) -> None:
        self.f, self._team, self._own = f, team, own

    def _uncompiled_windows(self, masks: Tensor, elements: Tensor) -> Windows:
        self._team.check_same(**{"A window of the search": (masks, elements)})
        return _SharedWindows(self._team, locally(lambda: self._own.windows(masks, elements)))


class _SharedWindows(Windows):
    def __init__(self, team: Team, own: Windows) -> None:
        self._team, self._own, (self.work,) = team, own, team.most(own.work)

    def gains(self, chosen: Tensor) -> Tensor:
        spend(work_of(exchanges=1))
        return self._team.sum(locally(lambda: self._own.gains(chosen)).double())
