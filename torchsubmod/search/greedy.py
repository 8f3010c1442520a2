"""Greedy under any constraint: by gain, by gain per cost, and from both ends."""

import math
from collections.abc import Callable, Iterable

import numpy as np
import torch
from torch import Tensor

from torchsubmod._core.batches import SINGLE
from torchsubmod._core.cache import lazy
from torchsubmod._core.masks import mask_of
from torchsubmod._core.stopping import checkpoint
from torchsubmod._core.threads import slices
from torchsubmod._kernels import greedy as kernels
from torchsubmod._kernels.rows import Budgets
from torchsubmod.constraints.rows import Rows
from torchsubmod.objectives.base import SetFunction
from torchsubmod.objectives.inspection import has_kernels, has_own_gains, is_slow_on_large_sets, is_submodular
from torchsubmod.objectives.moves import neighbourhood_gains, pass_size
from torchsubmod.objectives.protocols.compiled import Compiled, on_host
from torchsubmod.objectives.protocols.growing import CompiledGrowth, Growth
from torchsubmod.search.lazy import FIRST_BLOCK, LazyGreedy, Leaders, no_budgets, uses_of

# The first gains were summed in another order, and a tie must not be missed for that.
_ROOM_FOR_ROUNDING = 1 + 2.0**-16
# Refusing one element takes about as long as a pass over so many entries of the rows.
_ENTRIES_PER_REFUSAL = 10_000
# Asking for gains from Python takes as long as reading so many numbers, however few they are.
_READS_PER_QUESTION = 40_000
#: In a fractional point, less than this counts as nothing.
LEAST_MASS = 0.05

OnPick = Callable[[], object]


class Selection:
    """A feasible set that grows by one element at a time, within down-closed rows.

    Attributes:
        order: the picks so far, and `gains` has what each added. Both are complete whenever time may run out.
    """

    def __init__(self, f: SetFunction, rows: Rows, singles: Tensor, on_pick: OnPick = lambda: None) -> None:
        self.f, self.rows, self._singles, self._on_pick = f, rows, singles, on_pick
        self.order: list[int] = []
        self.gains: list[float] = []
        self._growth: Growth | None = None
        self._grown = 0
        self._marks, self._marked = torch.zeros(1, f.n, dtype=torch.bool, device=f.device), 0
        self._room, self._refusals = rows.limits.tolist() if rows.most is None else [rows.most], 0
        self._patience = 10 + (len(rows.matrix.values) + 60 * f.n * len(rows.tests)) // _ENTRIES_PER_REFUSAL

    def append(self, element: int, gain: float) -> None:
        """Record a pick that is known to fit, and whose room is already taken."""
        self.gains.append(gain)
        self.order.append(element)
        self._on_pick()

    def recount(self) -> None:
        """Take the room of all that was appended."""
        rows = self.rows
        self._room = rows.room(self._mask)[0].tolist() if rows.most is None else [rows.most - len(self.order)]

    @property
    def growth(self) -> Growth:
        """It is made, and catches up, when asked."""
        if self._growth is None:
            self._growth = self.f.for_growing()
        for element in self.order[self._grown :]:
            checkpoint()
            self._growth.add(element)
            self._grown += 1
        return self._growth

    @property
    def _mask(self) -> Tensor:
        """`(1, n)`. Most picks have no need of it, so it catches up when asked."""
        recent = self.order[self._marked :]
        if recent:
            self._marks.index_fill_(1, torch.tensor(recent, device=self._marks.device), True)
        self._marked += len(recent)
        return self._marks

    def chosen(self) -> Tensor:
        """The picks as a mask, `(n,)`."""
        return mask_of(self.order, self.rows.usable)

    @property
    def singles(self) -> Tensor:
        """The gains at the empty set, which bound all later ones, and 0 for what is chosen or never fits."""
        return self._singles * self.outside

    @property
    def outside(self) -> Tensor:
        """The usable elements that are not picked."""
        return self.rows.usable & ~self._mask[0]

    def try_adding(self, element: int, gain: float) -> bool:
        """Add a usable outsider, if it fits."""
        uses = self.rows.entries_of(element) if self.rows.most is None else [(1, 0)]
        fits = all(size <= self._room[budget] for size, budget in uses)
        if fits and self.rows.tests:
            fits = bool(self.rows.pass_tests(self._mask, torch.full((1, 1), element, device=self._mask.device)))
        if not fits:
            self._refusals += 1
            return False
        for size, budget in uses:
            self._room[budget] -= size
        self.append(element, gain)
        return True

    @property
    def is_cramped(self) -> bool:
        """Whether refusing elements one by one has by now cost more than one call of `addable`."""
        return self._refusals > self._patience

    @property
    def is_full(self) -> bool:
        """Whether it is known at no cost that nothing fits."""
        return self.rows.most is not None and len(self.order) >= self.rows.most

    def addable(self) -> Tensor:
        """The elements that fit, `(n,)`."""
        self._refusals = 0
        return self.rows.addable(self._mask)[0]

    def leaders(self, costs: Tensor | None = None) -> Leaders:
        """Of the outsiders that gain, by gain or by gain per cost."""

        def ask(elements: Tensor) -> tuple[Tensor, Tensor]:
            gains = self.growth.gains(elements)
            return gains, torch.where(gains > 0, gains if costs is None else gains / costs[elements], -math.inf)

        block = _READS_PER_QUESTION * self.f.n / max(pass_size(self.f), 1)
        return Leaders(ask, self._bounds(costs), int(min(max(block, 1), FIRST_BLOCK)), self.has_synergies)

    @lazy
    def has_synergies(self) -> bool:
        return not is_submodular(self.f)

    def _bounds(self, costs: Tensor | None) -> Tensor:
        if self.has_synergies:
            return torch.where(self.outside, math.inf, -math.inf).double()
        singles = self.singles.double() * _ROOM_FOR_ROUNDING
        return torch.where(singles > 0, singles if costs is None else singles / costs, -math.inf)

    def take_leader(self, leaders: Leaders, element: int, gain: float) -> bool:
        """`try_adding`, after which `leaders` knows of it."""
        leaders.close(element)
        if is_added := self.try_adding(element, gain):
            leaders.outdate()
        elif self.is_cramped:
            leaders.keep_only(self.addable())
        return is_added

    def pick_in_kernel(self, costs: Tensor | None) -> bool:
        """Whether a kernel could do all of `lazy_greedy`."""
        rows, n = self.rows, self.f.n
        if rows.tests or not rows.is_down_closed or not isinstance(growth := self.growth, CompiledGrowth):
            return False
        budgets = no_budgets(1, n) if rows.most is not None else Budgets(uses_of(rows, 1), np.array([self._room]))
        most = np.array([n if rows.most is None else int(self._room[0])])
        divisors = np.empty((0, 0)) if costs is None else on_host(costs.double())[None]
        rule, bounds = kernels.Rule(divisors, 0.0, most, np.empty(0)), on_host(self._bounds(costs))[None]
        greedy, before = LazyGreedy(growth.compiled, budgets, rule, bounds), self._grown
        for _ in greedy.calls():
            new, self._grown = slice(self._grown - before, greedy.counts[0]), before + int(greedy.counts[0])
            self._room = budgets.room[0].tolist() if rows.most is None else [rows.most - self._grown]
            for pick in zip(greedy.picks[0, new].tolist(), greedy.gains[0, new].tolist(), strict=True):
                self.append(*pick)
        return True


def lazy_greedy(selection: Selection, costs: Tensor | None = None) -> None:
    """Add the element of the highest gain, or gain per cost, while one gains and fits. Ties go to the lowest index."""
    if not selection.f.n or selection.pick_in_kernel(costs):
        return
    while True:
        leaders, before = selection.leaders(costs), len(selection.order)
        while not selection.is_full and (leader := leaders.best()):
            selection.take_leader(leaders, *leader)
        if len(selection.order) == before or not selection.rows.has_mixed_signs:
            return


def double_greedy(f: SetFunction, usable: Tensor, draws: "np.random.Generator") -> Tensor:
    """Decide each element in turn, between a set that grows from nothing and one that shrinks from everything.

    With no constraint and f ≥ 0, E[f] ≥ OPT / 2 (Buchbinder, Feldman, Naor and Schwartz 2012).
    """
    sets = torch.stack([torch.zeros_like(usable), usable])
    width = f.n if has_kernels(f) and not is_slow_on_large_sets(f) else 128 if has_own_gains(f) else 1
    for elements in usable.nonzero()[:, 0].split(width):
        block, coins, chosen = elements.expand(2, -1), draws.random(len(elements)), on_host(sets[:, elements])
        if compiled := f.for_kernels(sets.shape[:1]):
            both = compiled.neighbourhoods(on_host(sets), on_host(block)).move_to(chosen)
            for span in slices(len(elements), 2 * sum(both.reads)):
                kernels.double_greedy(both.form, coins, span.start, span.stop)
        else:
            both, gains = Compiled(np.zeros(chosen.shape)).move_to(chosen), neighbourhood_gains(f, sets, block)
            for slot in range(len(elements)):
                checkpoint()
                both.scores[:] = on_host(gains(torch.from_numpy(both.chosen.copy()).to(f.device)))
                kernels.double_greedy(both.form, coins, slot, slot + 1)
        sets[:, elements] = torch.from_numpy(both.chosen).to(f.device)
    return sets[0]


def pick_all(selection: Selection, elements: Tensor) -> None:
    """A whole feasible set, in this order, for a new selection. Its first few needn't be feasible."""
    listed = on_host(elements)
    if f := selection.f.for_kernels(SINGLE):
        f.flip(np.zeros_like(listed), listed, gains := np.empty(len(listed)))
    for place, element in enumerate(listed.tolist()):
        selection.append(element, float(gains[place] if f else selection.growth.gains(elements[place, None])))
    selection.recount()


def pick_in_order(selection: Selection, mask: Tensor, least_gain: float = -math.inf) -> None:
    """Go through some outsiders by index, and add each that fits and gains at least `least_gain`."""
    waiting = mask.nonzero()
    while len(waiting):
        checkpoint()
        element, waiting = waiting[0], waiting[1:]
        if (gain := float(selection.growth.gains(element))) >= least_gain:
            selection.try_adding(int(element), gain)
        if selection.is_cramped:
            waiting = waiting[selection.addable()[waiting[:, 0]]]


def pick_listed(selection: Selection, elements: Iterable[int]) -> list[int]:
    """Add each of some usable elements that fits, whatever it gains. Returns those that don't."""
    device, refused, picked = selection.f.device, [], set(selection.order)
    for element in (element for element in elements if element not in picked):
        checkpoint()
        if not selection.try_adding(element, float(selection.growth.gains(torch.tensor([element], device=device)))):
            refused.append(element)
    return refused


def pick_by_mass(selection: Selection, x: Tensor) -> None:
    """The outsiders that a fractional point uses, the largest first."""
    order, is_used = x.argsort(descending=True, stable=True), (x > LEAST_MASS) & selection.outside
    waiting = order[is_used[order]].tolist()
    # What is refused may fit once other picks have replaced the reserve that was in its way.
    while len(refused := pick_listed(selection, waiting)) < len(waiting):
        waiting = refused
