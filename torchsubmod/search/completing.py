"""Greedy under lower limits. It keeps a reserve of elements that would complete its picks, and trades them away."""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator

import torch
from torch import Tensor

from torchsubmod._core.chunks import in_turn, spans
from torchsubmod._core.costs import work_of
from torchsubmod._core.effort import spend
from torchsubmod._core.masks import mask_of
from torchsubmod._core.matrices import listed_rows
from torchsubmod.constraints.floors import Floors
from torchsubmod.constraints.rules import Rules
from torchsubmod.objectives.base import SetFunction
from torchsubmod.search.greedy import Picks, Selection, pick_in_order
from torchsubmod.search.lazy import Leaders

#: What an element takes of the budgets, and what it gives to the floors. Elements of one kind are interchangeable.
Kind = tuple[tuple[tuple[float, int], ...], tuple[tuple[float, int], ...], int]


class CompletingSelection(Selection):
    """Picks that are feasible together with the reserve, of which no element is spare.

    An element may join if that stays so, perhaps in exchange for one of the reserve. Where the sets that can be
    completed form a matroid, this allows exactly those.
    """

    def __init__(self, f: SetFunction, rules: Rules, singles: Tensor, picks: Picks, feasible: list[int]) -> None:
        super().__init__(f, rules, singles, picks)
        assert rules.floors
        self._floors, self._amounts_of = rules.floors, listed_rows(rules.floors.uses)
        self._spare = (-rules.floors.needs).tolist()
        self._reserve: dict[int, Kind] = {}
        # For each floor, the reserve's elements that give to it, by kind, the most costly first.
        self._givers: defaultdict[int, dict[Kind, dict[int, None]]] = defaultdict(dict)
        costs = rules.costs[torch.tensor(feasible, dtype=torch.long, device=f.device)].tolist()
        for _, element in in_turn(sorted(zip(costs, feasible, strict=True), reverse=True)):
            self._reserve[element] = kind = self._kind_of(element)
            self._count(kind, 1)
            for _, floor in kind[1]:
                self._givers[floor].setdefault(kind, {})[element] = None
        for element, kind in list(self._reserve.items()):
            if self._can_lose(kind):
                self._release(element)

    @property
    def is_complete(self) -> bool:
        return not self._reserve

    def chosen(self) -> Tensor:
        """The picks with the reserve, and so a feasible set at any moment."""
        return mask_of([*self.picks.order, *self._reserve], self._rules.usable)

    def try_adding(self, element: int, gain: float, must_replace: bool = False) -> bool:
        """With `must_replace`, only if that makes the reserve smaller."""
        spend(work_of(steps=5))
        self._count(kind := self._kind_of(element), 1)
        is_allowed, leaving = (
            (True, element) if element in self._reserve else self._exchange(element, kind, must_replace)
        )
        if not is_allowed:
            self._count(kind, -1)
            self._refusals += 1
            return False
        while leaving is not None:
            self._release(leaving)
            leaving = next(self._replaceable(kind, []), None)
        # Last, because whoever is told of the pick may look at `chosen`.
        self.picks.append(element, gain)
        return True

    @property
    def is_cramped(self) -> bool:
        each = self._rules.work + 2 * self._floors.work + work_of(steps=20)
        return self._refusals > 10 and self._refusals * work_of(steps=10) > (len({*self._reserve.values()}) + 1) * each

    def addable(self, must_replace: bool = False) -> Tensor:
        self._refusals, whole = 0, self.chosen()
        result = mask_of(list(self._reserve), whole)
        if not must_replace:
            result |= self._rules.addable(whole[None])[0]
        one_of_each = list({kind: element for element, kind in self._reserve.items()}.values())
        for span in spans(len(one_of_each), len(whole), whole.device):
            sets = _without_each(whole, one_of_each[span])
            spend(len(sets) * (self._rules.work + 2 * self._floors.work))
            result |= (self._rules.addable(sets) & self._floors.completed_by(sets)).any(0)
        return result

    def _kind_of(self, element: int) -> Kind:
        # A test may tell any two elements apart.
        return tuple(self._rules.uses_of(element)), tuple(self._amounts_of(element)), element * bool(self._rules.tests)

    def _count(self, kind: Kind, sign: int) -> None:
        for size, budget in kind[0]:
            self._room[budget] -= sign * size
        for amount, floor in kind[1]:
            self._spare[floor] += sign * amount

    def _can_lose(self, kind: Kind) -> bool:
        return all(amount <= self._spare[floor] for amount, floor in kind[1])

    def _release(self, element: int) -> None:
        self._count(kind := self._reserve.pop(element), -1)
        for _, floor in kind[1]:
            del self._givers[floor][kind][element]
            if not self._givers[floor][kind]:
                del self._givers[floor][kind]

    def _replaceable(self, kind: Kind, overrun: list[int]) -> Iterator[int]:
        """The elements of the reserve that a newcomer of this kind makes spare, and whose leaving ends the overruns."""
        for givers in sorted((self._givers[floor] for _, floor in kind[1] if self._spare[floor] > 0), key=len):
            for other, elements in givers.items():
                if self._can_lose(other):
                    sizes = {budget: size for size, budget in other[0]}
                    if all(self._room[budget] + sizes.get(budget, 0) >= 0 for budget in overrun):
                        yield next(iter(elements))

    def _exchange(self, element: int, kind: Kind, must_replace: bool) -> tuple[bool, int | None]:
        """Whether an outsider that is already counted may stay, and which element must then leave the reserve."""
        overrun = [budget for _, budget in kind[0] if self._room[budget] < 0]
        options = itertools.chain(self._replaceable(kind, overrun), [] if overrun or must_replace else [None])
        if self._rules.tests and (listed := list(dict.fromkeys(options))):
            # The element itself is outside, so taking it out stands for no exchange.
            sets = _without_each(self.chosen(), [element if option is None else option for option in listed])
            passes = self._rules.pass_tests(sets, torch.full((len(sets), 1), element, device=sets.device))
            options = itertools.chain(itertools.compress(listed, passes[:, 0].tolist()))
        return next(((True, option) for option in options), (False, None))


def _without_each(mask: Tensor, elements: list[int]) -> Tensor:
    return mask.expand(len(elements), -1).scatter(1, torch.tensor(elements, device=mask.device)[:, None], False)


def complete(selection: CompletingSelection, floors: Floors, singles: Tensor, in_matroid: bool) -> None:
    """Add what loses least until the floors are met. `singles` bound the gains.

    In a matroid, every pick must bring the end nearer. Elsewhere, a loss counts for each share of a need that it meets.
    """
    bounds, lacks = singles.double(), floors.lacks(mask_of(selection.picks.order, selection.outside)[None])[0]

    def rates_of(elements: Tensor, gains: Tensor) -> Tensor:
        shares = floors.uses.row_totals(
            elements, lambda own, rows: own.minimum(lacks[rows].relu()) / floors.needs[rows]
        )
        return (gains if in_matroid else torch.where(gains < 0, gains / shares, gains)).where(shares > 0, -math.inf)

    def ask(elements: Tensor) -> tuple[Tensor, Tensor]:
        gains = selection.growth.gains(elements).double()
        return gains, rates_of(elements, gains.minimum(bounds[elements]))

    if selection.is_complete:
        return
    everything = torch.arange(len(bounds), device=bounds.device)
    leaders = Leaders(ask, rates_of(everything, bounds).where(selection.outside, -math.inf))
    while not selection.is_complete and (leader := leaders.best()):
        leaders.close(leader[0])
        if selection.try_adding(*leader, in_matroid):
            lacks -= floors.uses.dense_rows(everything[leader[0]][None])[0]
            leaders.outdate()
        elif selection.is_cramped:
            leaders.keep_only(selection.addable(in_matroid))
    if not selection.is_complete:
        # Only rounding can leave a reserve that gives nothing.
        pick_in_order(selection, selection.chosen() & selection.outside)
