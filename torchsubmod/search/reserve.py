"""Greedy where the empty set or a subset may be infeasible. It keeps a reserve that would complete its picks."""

import itertools
import math
from collections import Counter, OrderedDict, defaultdict
from collections.abc import Iterable, Iterator

import torch
from torch import Tensor

from torchsubmod._core.chunks import in_turn, spans
from torchsubmod._core.masks import mask_of
from torchsubmod._core.stopping import checkpoint
from torchsubmod.constraints.rows import Rows
from torchsubmod.objectives.base import SetFunction
from torchsubmod.search.greedy import OnPick, Selection, pick_in_order
from torchsubmod.search.lazy import Leaders

#: An element's entries with their rows, and its index if a test could tell it from others with the same entries.
Kind = tuple[tuple[tuple[float, int], ...], int]
# Unless it must be exact, a pick is held against so many kinds of the reserve in each row, which take turns.
_MOST_TRIED = 12


class ReservedSelection(Selection):
    """Picks that are feasible together with the reserve, which sheds what they make spare.

    An element may join if that stays so, perhaps in exchange for one of the reserve. Where the sets that can be
    completed form a matroid, this allows exactly those, provided that it `is_exact`.
    """

    def __init__(
        self, f: SetFunction, rows: Rows, singles: Tensor, on_pick: OnPick, feasible: list[int], is_exact: bool
    ) -> None:
        super().__init__(f, rows, singles, on_pick)
        self._most_tried, self._kinds = f.n if is_exact else _MOST_TRIED, Counter[Kind]()
        self._reserve: dict[int, Kind] = {}
        # For each row, the elements of the reserve that have a negative entry in it, by kind, the most costly first.
        self._helpers: defaultdict[int, OrderedDict[Kind, dict[int, None]]] = defaultdict(OrderedDict)
        costs = rows.costs[torch.tensor(feasible, dtype=torch.long, device=f.device)].tolist()
        for _, element in in_turn(sorted(zip(costs, feasible, strict=True), reverse=True)):
            self._reserve[element] = kind = self._kind_of(element)
            self._count(kind, 1)
            self._kinds[kind] += 1
            for row in _rows_of(kind, -1):
                self._helpers[row].setdefault(kind, {})[element] = None
        self.release_spare()

    def release_spare(self) -> None:
        for element, kind in list(self._reserve.items()):
            if element in self._reserve and self._can_lose(kind):
                self._release(element, [])

    @property
    def is_complete(self) -> bool:
        return not self._reserve

    def chosen(self) -> Tensor:
        """The picks with the reserve, and so a feasible set at any moment."""
        return mask_of([*self.order, *self._reserve], self.rows.usable)

    def try_adding(self, element: int, gain: float, must_replace: bool = False) -> bool:
        """With `must_replace`, only if that makes the reserve smaller."""
        checkpoint()
        self._count(kind := self._kind_of(element), 1)
        is_allowed, leaving = (
            (True, element) if element in self._reserve else self._exchange(element, kind, must_replace)
        )
        if not is_allowed:
            self._count(kind, -1)
            self._refusals += 1
            return False
        self._release(leaving, None if leaving == element else _rows_of(kind, -1))
        # Last, because whoever is told of the pick may look at `chosen`.
        self.append(element, gain)
        return True

    @property
    def is_cramped(self) -> bool:
        return super().is_cramped and self._refusals > self._patience * (len(self._kinds) + 1)

    def addable(self, must_replace: bool = False) -> Tensor:
        self._refusals, whole = 0, self.chosen()
        result = mask_of(list(self._reserve), whole)
        if not must_replace:
            result |= self.rows.addable(whole[None])[0]
        one_of_each = list({kind: element for element, kind in self._reserve.items()}.values())
        for span in spans(len(one_of_each), len(whole), whole.device):
            result |= self.rows.addable(_without_each(whole, one_of_each[span])).any(0)
        return result

    def _kind_of(self, element: int) -> Kind:
        return tuple(self.rows.entries_of(element)), element * bool(self.rows.tests)

    def _count(self, kind: Kind, sign: int) -> None:
        for size, row in kind[0]:
            self._room[row] -= sign * size

    def _can_lose(self, kind: Kind) -> bool:
        return all(self._room[row] + size >= 0 for size, row in kind[0] if size < 0)

    def _release(self, element: int | None, eased: list[int] | None) -> None:
        """Take an element out of the reserve, and after it whatever is spare in the rows that were `eased`.

        None says that it has become a pick, which changes no load.
        """
        while element is not None:
            self._count(kind := self._reserve.pop(element), -1)
            self._kinds[kind] -= 1
            if not self._kinds[kind]:
                del self._kinds[kind]
            for row in _rows_of(kind, -1):
                del self._helpers[row][kind][element]
                if not self._helpers[row][kind]:
                    del self._helpers[row][kind]
            if eased is None:
                return
            eased = [*dict.fromkeys([*eased, *(row for row in _rows_of(kind, 1) if row in self._helpers)])]
            element = next(self._spare(eased, []), None)

    def _spare(self, eased: Iterable[int], broken: list[int]) -> Iterator[int]:
        """The elements of the reserve that some `eased` rows no longer need, and whose leaving mends the `broken`."""
        for helpers in sorted((self._helpers[row] for row in eased if self._room[row] > 0), key=len):
            takes_turns = len(helpers) > self._most_tried
            for kind, elements in list(itertools.islice(helpers.items(), self._most_tried)):
                if takes_turns:
                    helpers.move_to_end(kind)
                if self._can_lose(kind):
                    sizes = {row: size for size, row in kind[0]}
                    if all(self._room[row] + sizes.get(row, 0) >= 0 for row in broken):
                        yield next(iter(elements))

    def _exchange(self, element: int, kind: Kind, must_replace: bool) -> tuple[bool, int | None]:
        """Whether an outsider that is already counted may stay, and which element must then leave the reserve."""
        broken = [row for row in _rows_of(kind, 1) if self._room[row] < 0]
        options = itertools.chain(self._spare(_rows_of(kind, -1), broken), [] if broken or must_replace else [None])
        if self.rows.tests and (listed := list(dict.fromkeys(options))):
            # The element itself is outside, so taking it out stands for no exchange.
            sets = _without_each(self.chosen(), [element if option is None else option for option in listed])
            passes = self.rows.pass_tests(sets, torch.full((len(sets), 1), element, device=sets.device))
            options = itertools.chain(itertools.compress(listed, passes[:, 0].tolist()))
        return next(((True, option) for option in options), (False, None))


def _rows_of(kind: Kind, sign: int) -> list[int]:
    return [row for size, row in kind[0] if sign * size > 0]


def _without_each(mask: Tensor, elements: list[int]) -> Tensor:
    return mask.expand(len(elements), -1).scatter(1, torch.tensor(elements, device=mask.device)[:, None], False)


def complete(selection: ReservedSelection, singles: Tensor, in_matroid: bool) -> None:
    """Add what loses least until the picks are feasible by themselves. `singles` bound the gains.

    In a matroid, every pick must bring the end nearer. Elsewhere, a loss counts for each share of a row that it mends.
    """
    rows, bounds = selection.rows, singles.double() + (math.inf if selection.has_synergies else 0)
    excess = -rows.room(mask_of(selection.order, rows.usable)[None])[0]

    def rates_of(elements: Tensor, gains: Tensor) -> Tensor:
        shares = rows.by_element.row_totals(
            elements, lambda sizes, numbers: (-sizes).minimum(excess[numbers]).relu() / rows.units[numbers]
        )
        return (gains if in_matroid else torch.where(gains < 0, gains / shares, gains)).where(shares > 0, -math.inf)

    def ask(elements: Tensor) -> tuple[Tensor, Tensor]:
        gains = selection.growth.gains(elements).double()
        return gains, rates_of(elements, gains.minimum(bounds[elements]))

    if selection.is_complete:
        return
    everything = torch.arange(len(bounds), device=bounds.device)
    rates = rates_of(everything, bounds).where(selection.outside, -math.inf)
    leaders = Leaders(ask, rates, may_rise=selection.has_synergies)
    while not selection.is_complete and (leader := leaders.best()):
        leaders.close(leader[0])
        if selection.try_adding(*leader, in_matroid):
            excess += rows.by_element.dense_rows(everything[leader[0]][None])[0]
            leaders.outdate()
        elif selection.is_cramped:
            leaders.keep_only(selection.addable(in_matroid))
    selection.release_spare()
    # Under mixed signs, some of the reserve may only make up for the rest of it.
    pick_in_order(selection, selection.chosen() & selection.outside)
