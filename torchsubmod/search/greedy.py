"""Greedy under any constraint: by gain, by gain per cost, and from both ends."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

import torch
from torch import Tensor

from torchsubmod._core.batches import numbers_in, waits_are_free
from torchsubmod._core.costs import work_of
from torchsubmod._core.effort import spend
from torchsubmod._core.masks import mask_of
from torchsubmod.constraints.rules import Rules
from torchsubmod.objectives.base import SetFunction
from torchsubmod.objectives.protocols.growing import Growth
from torchsubmod.search.leading import next_pick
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
        self.f, self.picks, self._rules, self._singles = f, picks, rules, singles
        self._growth, self._grown = f.for_growing(), 0
        self._marks, self._marked = torch.zeros(1, f.n, dtype=torch.bool, device=f.device), 0
        self._room, self._refusals = rules.limits.tolist() if rules.most is None else [rules.most], 0

    @property
    def growth(self) -> Growth:
        """It catches up when asked, which after foreseen picks is seldom."""
        for element in self.picks.order[self._grown :]:
            spend()
            self._growth.add(element)
            self._grown += 1
        return self._growth

    @property
    def _mask(self) -> Tensor:
        """`(1, n)`. Most picks have no need of it, so it catches up when asked."""
        recent = self.picks.order[self._marked :]
        if len(recent) == 1:
            # Sending a list to a device waits for it.
            self._marks[0, recent[0]].fill_(True)
        elif recent:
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
        uses = self._rules.uses_of(element) if self._rules.most is None else [(1, 0)]
        fits = all(size <= self._room[budget] for size, budget in uses)
        if fits and self._rules.tests:
            fits = bool(self._rules.pass_tests(self._mask, torch.full((1, 1), element, device=self._mask.device)))
        if not fits:
            self._refusals += 1
            return False
        for size, budget in uses:
            self._room[budget] -= size
        self.picks.append(element, gain)
        return True

    @property
    def is_cramped(self) -> bool:
        """Whether refusing elements one by one has by now cost more than one call of `addable`."""
        return self._refusals * _REFUSAL_WORK > self._rules.work + 10 * _REFUSAL_WORK

    @property
    def only_limit(self) -> int | None:
        """How many elements it may take, if nothing else limits them."""
        rules = self._rules
        return len(rules.usable) if rules.is_free else None if rules.floors else rules.most

    @property
    def is_full(self) -> bool:
        """Whether it is known at no cost that nothing fits."""
        return self._rules.most is not None and len(self.picks.order) >= self._rules.most

    @property
    def has_cheap_rules(self) -> bool:
        """Whether `addable` is exact, and may be asked for each pick."""
        rules = self._rules
        return not (rules.tests or rules.floors) and rules.work <= GREEDY.cheap_rules

    @property
    def looks_ahead(self) -> bool:
        """Whether to ask `addable` after each pick, because a refusal would cost a wait for the device."""
        rules = self._rules
        return self.only_limit is None and not (waits_are_free(rules.usable.device) or rules.tests or rules.floors)

    def addable(self) -> Tensor:
        """The elements that fit, `(n,)`."""
        self._refusals = 0
        return self._rules.addable(self._mask)[0]


def lazy_greedy(selection: Selection, costs: Tensor | None = None) -> None:
    """Add the element of the highest gain, or gain per cost, while one gains and fits. Ties go to the lowest index.

    Gains only fall as the set grows, so an old one is a bound (Minoux 1978), and only the leaders are asked again.
    """
    f, picks = selection.f, selection.picks
    if f.n and costs is None and _pick_as_foreseen(selection):
        return
    if f.n and selection.growth.keeps_up and selection.has_cheap_rules:
        _pick_among_all(selection, costs)
        return
    bounds = selection.singles.double() if costs is None else selection.singles / costs
    # So many gains take as long as the operations that ask for them.
    block = int(min(max(work_of(steps=10) * f.n / max(f.for_costing().gains, 1), 1), GREEDY.largest_block))
    block, size = block if waits_are_free(f.device) else GREEDY.device_block, GREEDY.shortlist
    while f.n and not selection.is_full:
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


def _pick_as_foreseen(selection: Selection) -> bool:
    """Whether the objective had a shortcut to all the picks."""
    if selection.picks.order or (most := selection.only_limit) is None or not waits_are_free(selection.f.device):
        return False
    if (foreseen := selection.growth.foresee(selection.singles > 0, most)) is None:
        return False
    for element, gain in foreseen:
        spend(work_of(steps=15))
        if not gain > 0:
            break
        selection.try_adding(element, gain)
    return True


def _pick_among_all(selection: Selection, costs: Tensor | None) -> None:
    is_open, looks_ahead = selection.singles > 0, selection.looks_ahead
    while not selection.is_full:
        spend(work_of(steps=15))
        leader = next_pick(selection.growth, is_open, costs)
        element, gain, score = numbers_in(*leader)
        if not score > 0:
            return
        is_open.scatter_(0, leader.element, False)
        if not selection.try_adding(int(element), gain) or looks_ahead:
            is_open &= selection.addable()


def _pick_from(
    selection: Selection, shortlist: Tensor, bounds: Tensor, costs: Tensor | None, cutoff: float, block: int
) -> None:
    """Pick while the best of the shortlist reaches `cutoff`, which all others are below. It updates `bounds`."""
    size, looks_ahead, is_on_host = block, selection.looks_ahead, waits_are_free(bounds.device)
    gains, asked = torch.empty_like(bounds), shortlist[:0]
    while not (selection.is_cramped or selection.is_full):
        if size <= max(GREEDY.largest_block, block):
            old, asked = bounds.topk(min(size, len(bounds)), sorted=False)
        elif is_on_host:
            # Ranking would cost more than asking all that could still beat the last block.
            asked = (bounds >= max(float(bounds[asked].max()), cutoff)).nonzero()[:, 0]
            old = bounds.index_select(0, asked)
        else:
            old, asked = bounds.clone(), torch.arange(len(bounds), device=bounds.device)
        found = selection.growth.gains(shortlist.index_select(0, asked)).to(gains.dtype)
        gains.fill_(math.nan).index_copy_(0, asked, found)
        # The old bound keeps what is chosen or refused at 0.
        bounds.index_copy_(0, asked, torch.minimum(found if costs is None else found / costs[asked], old))
        size *= 2
        while not selection.is_cramped:
            spend(work_of(steps=15))
            best, slot = bounds.max(0, keepdim=True)
            score, element, gain = numbers_in(best, shortlist.gather(0, slot), gains.gather(0, slot))
            if not score >= cutoff:
                return
            if math.isnan(gain):
                break
            bounds.index_fill_(0, slot, 0)
            if selection.try_adding(int(element), gain):
                if looks_ahead:
                    bounds *= selection.addable().index_select(0, shortlist)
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
