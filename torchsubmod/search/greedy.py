"""Greedy under any constraint: by gain, by gain per cost, and from both ends."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

import torch
from torch import Tensor

from torchsubmod._core.costs import work_of
from torchsubmod._core.effort import spend
from torchsubmod._core.masks import mask_of
from torchsubmod.constraints.rules import Rules
from torchsubmod.objectives.base import SetFunction
from torchsubmod.search.settings import GREEDY, REFILL

_REFUSAL_WORK = work_of(steps=8)


@dataclass
class Picks:
    """The elements in the order picked, and what each added. It is complete at every moment, in case time runs out."""

    on_pick: Callable[[], object]
    order: list[int] = field(default_factory=list)
    gains: list[float] = field(default_factory=list)

    def append(self, element: int, gain: float) -> None:
        self.gains.append(gain)
        self.order.append(element)
        self.on_pick()


class Selection:
    """A feasible set that grows by one element at a time."""

    def __init__(self, f: SetFunction, rules: Rules, singles: Tensor, picks: Picks) -> None:
        self.f, self.picks, self.growth, self._rules = f, picks, f.for_growing(), rules
        self._singles = singles
        self._marks, self._marked = torch.zeros(1, f.n, dtype=torch.bool, device=f.device), 0
        self._room, self._refusals = rules.limits.tolist(), 0

    @property
    def _mask(self) -> Tensor:
        """`(1, n)`. Most picks have no need of it, so it catches up when asked."""
        if recent := self.picks.order[self._marked :]:
            self._marks.index_fill_(1, torch.tensor(recent, device=self._marks.device), True)
            self._marked += len(recent)
        return self._marks

    def chosen(self) -> Tensor:
        """The picks as a mask, `(n,)`."""
        return mask_of(self.picks.order, self._rules.usable)

    @property
    def singles(self) -> Tensor:
        """The gains at the empty set, which bound all later ones, and 0 for what is chosen or never fits."""
        return self._singles * self.outside

    @property
    def outside(self) -> Tensor:
        """The usable elements that are not picked."""
        return self._rules.usable & ~self._mask[0]

    def try_adding(self, element: int, gain: float) -> bool:
        """Add a usable outsider, if it fits."""
        uses = self._rules.uses_of(element)
        fits = all(size <= self._room[budget] for size, budget in uses)
        if fits and self._rules.tests:
            fits = bool(self._rules.pass_tests(self._mask, torch.full((1, 1), element, device=self._mask.device)))
        if not fits:
            self._refusals += 1
            return False
        for size, budget in uses:
            self._room[budget] -= size
        self.growth.add(element)
        self.picks.append(element, gain)
        return True

    @property
    def is_cramped(self) -> bool:
        """Whether refusing elements one by one has by now cost more than one call of `addable`."""
        return self._refusals * _REFUSAL_WORK > self._rules.work + 10 * _REFUSAL_WORK

    def addable(self) -> Tensor:
        """The elements that fit, `(n,)`."""
        self._refusals = 0
        return self._rules.addable(self._mask)[0]


def lazy_greedy(selection: Selection, costs: Tensor | None = None) -> None:
    """Add the element of the highest gain, or gain per cost, while one gains and fits. Ties go to the lowest index.

    Gains only fall as the set grows, so an old one is a bound (Minoux 1978), and only the leaders are asked again.
    """
    f, picks = selection.f, selection.picks
    bounds = selection.singles.double() if costs is None else selection.singles / costs
    # So many gains take as long as the operations that ask for them.
    block = int(min(max(work_of(steps=10) * f.n / max(f.for_costing().gains, 1), 1), GREEDY.largest_block))
    size = GREEDY.shortlist
    while f.n:
        cutoff = max(float(bounds.topk(min(size, f.n), sorted=False).values.min()), math.ulp(0))
        shortlist = (bounds >= cutoff).nonzero()[:, 0]
        if not len(shortlist):
            return
        before, local = len(picks.order), bounds[shortlist]
        _pick_from(selection, shortlist, local, None if costs is None else costs[shortlist], cutoff, block)
        bounds[shortlist] = local
        if selection.is_cramped:
            bounds *= selection.addable()
        else:
            size = GREEDY.shortlist if len(picks.order) > before else 4 * size


def _pick_from(
    selection: Selection, shortlist: Tensor, bounds: Tensor, costs: Tensor | None, cutoff: float, block: int
) -> None:
    """Pick while the best of the shortlist reaches `cutoff`, which all others are below. It updates `bounds`."""
    size, asked = block, shortlist[:0]
    while not selection.is_cramped:
        if size <= GREEDY.largest_block:
            old, asked = bounds.topk(min(size, len(bounds)), sorted=False)
        else:
            # Ranking would cost more than asking all that could still beat the last block.
            asked = (bounds >= max(float(bounds[asked].max()), cutoff)).nonzero()[:, 0]
            old = bounds.index_select(0, asked)
        gains = selection.growth.gains(shortlist.index_select(0, asked))
        # The old bound keeps what is chosen or refused at 0.
        bounds.index_copy_(0, asked, torch.minimum(gains if costs is None else gains / costs[asked], old))
        size *= 2
        while not selection.is_cramped:
            spend(work_of(steps=15))
            best, slot = bounds.max(0)
            if not best.item() >= cutoff:
                return
            if not (places := (asked == slot).nonzero().tolist()):
                break
            bounds.index_fill_(0, slot, 0)
            if selection.try_adding(int(shortlist[slot]), float(gains[places[0][0]])):
                size = block
                break


def double_greedy(f: SetFunction, usable: Tensor, unit: float, generator: torch.Generator) -> Tensor:
    """Decide each element in turn, between a set that grows from nothing and one that shrinks from everything.

    With no constraint and f ≥ 0, E[f] ≥ OPT / 2 (Buchbinder, Feldman, Naor and Schwartz 2012). `unit` is a large gain.
    """
    sets = torch.stack([torch.zeros_like(usable), usable])
    undecided, width = usable.nonzero()[:, 0], GREEDY.double_window if f.for_costing().has_own_gains else 1
    for start in range(0, len(undecided), width):
        elements = undecided[start : start + width]
        windows = f.for_changing().windows(sets, elements.expand(2, -1), 1 / unit)
        chosen = sets[:, None, elements].float()
        slots = torch.arange(len(elements), device=f.device).view(-1, 1, 1, 1).expand(-1, 2, 1, 1)
        coins = torch.rand(len(elements), generator=generator, device=f.device, dtype=torch.float64).tolist()
        for slot, coin in enumerate(coins):
            spend(work_of(steps=8) + 2 * windows.work)
            first, last = windows.gains(chosen, slots[slot - 1] if slot else None)[:, 0, slot].tolist()
            chosen[:, 0, slot] = first > coin * (max(first, 0) + max(-last, 0))
        sets[:, elements] = chosen[:, 0] > 0
    return sets[0]


def pick_in_order(selection: Selection, mask: Tensor, least_gain: float = -math.inf) -> None:
    """Go through some outsiders by index, and add each that fits and gains at least `least_gain`."""
    waiting = mask.nonzero()
    while len(waiting):
        spend(work_of(steps=8))
        element, waiting = waiting[0], waiting[1:]
        if (gain := float(selection.growth.gains(element))) >= least_gain:
            selection.try_adding(int(element), gain)
        if selection.is_cramped:
            waiting = waiting[selection.addable()[waiting[:, 0]]]


def pick_listed(selection: Selection, elements: Iterable[int]) -> list[int]:
    """Add each of some usable outsiders that fits, whatever it gains. Returns the others."""
    device, refused = selection.f.device, []
    for element in elements:
        spend(work_of(steps=8))
        if not selection.try_adding(element, float(selection.growth.gains(torch.tensor([element], device=device)))):
            refused.append(element)
    return refused


def pick_by_mass(selection: Selection, x: Tensor) -> None:
    """The outsiders that a fractional point uses, the largest first."""
    order, is_used = x.argsort(descending=True, stable=True), (x > REFILL.least_mass) & selection.outside
    waiting = order[is_used[order]].tolist()
    # What is refused may fit once other picks have replaced the reserve that was in its way.
    while len(refused := pick_listed(selection, waiting)) < len(waiting):
        waiting = refused
