"""Bounding an objective from above, in spite of rounding."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchsubmod._core.matrices import SparseMatrix
from torchsubmod._core.numerics import rounding_of
from torchsubmod.objectives.protocols.evaluating import Evaluable
from torchsubmod.objectives.protocols.majorants import Blends, Majorants
from torchsubmod.objectives.protocols.programs import Program, Subcube

#: Beyond this n, the full set is spared where possible.
FULL_SET_LIMIT = 500
# The generic bound is anchored at a good set, and at what is left as it loses one of these parts after another.
_ANCHOR_PARTS = 4
_ANCHORS_KEPT = 2
# Majorants are too weak as cuts for a larger subcube.
_MOST_FREE = 64


class Budget(NamedTuple):
    """No set that matters uses more than `room`. The `costs` `(n,)` are ≥ 0, and in float64."""

    costs: Tensor
    room: float


class Expense(NamedTuple):
    """A set's cost, for an objective that stands for one. No set T costs less than offset − f(T) − error.

    Attributes:
        error: what rounding may have done to f's data.
        dearest: no finite cost is higher.
        unserved: how many clients make the cost infinite.
        stand_in: if f knows only some of the distances, this function takes its place in that inequality.
        opening: the part of the cost that is for opening sites, if they have a price.
    """

    cost: float
    offset: float
    error: float
    dearest: float
    unserved: int
    stand_in: "Bounding | None" = None
    opening: float | None = None


class Bounding:
    """Every claim rests on these answers. This version holds for any submodular f that keeps to its `roundoff`.

    Solvers ask `f.detached(torch.float64)`. For a user's class that is f itself, with its data as it is.
    """

    def __init__(self, f: Evaluable) -> None:
        self.f = f

    def majorants(self, mask: Tensor, tilt: Tensor) -> list[Majorants]:
        """One or more families in which to search for a bound. Both arguments `(n,)` are hints that may be ignored.

        `mask` is a good set, with any given elements in it. `tilt` is what the rest of the problem adds to each
        element's gain there: the other parts of a sum, less the prices of the budgets.
        """
        f, members = self.f, mask.cumsum(0)
        parts = [mask & (members % _ANCHOR_PARTS >= part) for part in range(_ANCHOR_PARTS + 1)]
        is_quick = f.n > FULL_SET_LIMIT and f.monotone
        everything = [] if is_quick or f._is_slow_on_large_sets else [torch.ones_like(mask)]
        constants, slopes = Anchors(self).majorants(parts + everything, is_quick)
        return [Blends(constants, slopes, float(constants.abs().max()))]

    def program(self, subcube: Subcube, sets: Tensor, most_entries: int) -> Program | None:
        """One that lies above f on the subcube, and meets it at `sets` `(count, n)`, of which the first is a good one.

        It is None if it would rest on more than about `most_entries` of f's numbers.
        """
        f, free = self.f, int(subcube.free.sum())
        if free > _MOST_FREE or free * len(sets) > most_entries:
            return None
        is_quick = f.n > FULL_SET_LIMIT and f.monotone
        return Program.below_all(*Anchors(self).majorants([*sets, subcube.inside], is_quick), subcube)

    def value_errors(self, masks: Tensor, values: Tensor, given: Tensor | None = None) -> Tensor:
        """How far rounding may have moved the `values` of `masks`, which are those of `f.given(given)` if it is set."""
        if given is None:
            return self.f.roundoff * values.abs()
        return self.f.roundoff * (values.abs() + 2 * self.f(given).abs()) * (masks & ~given).any(-1)

    def gains_and_errors(self, mask: Tensor) -> tuple[Tensor, Tensor]:
        """What each outsider adds to one set, and how far rounding may have moved that, `(n,)` each."""
        value, gains = (result[0].double() for result in self.f.value_and_gains(mask[None]))
        # A gain may be the difference of two values, and inherit their errors.
        return gains, self.f.roundoff * (value.abs() + gains.abs())

    def value_with_gains(self, mask: Tensor) -> tuple[Tensor, Tensor, Tensor] | None:
        """f of one set `(1,)` and then `gains_and_errors`, if computing them together saves work."""
        return None

    def least_gains(self, is_quick: bool) -> tuple[Tensor, Tensor]:
        """Like `gains_and_errors`, below each element's gain at every set. `is_quick` allows a looser answer."""
        if is_quick and self.f.monotone:
            return (torch.zeros(self.f.n, dtype=torch.float64, device=self.f.device),) * 2
        return self.gains_and_errors(torch.ones(self.f.n, dtype=torch.bool, device=self.f.device))

    def synergies(self) -> Tensor | float:
        """If f is not submodular: any outsiders together add at most their gains plus their entries here, `(n,)`."""
        return 0.0

    def within(self, budgets: Sequence[Budget]) -> "Bounding":
        """The same, where only the sets within these budgets need a bound. That is worth knowing for synergies."""
        return self

    def is_whole(self) -> bool:
        """Whether every value is known to be a whole number, so that a bound may be rounded down."""
        return False

    def expense(self, mask: Tensor) -> Expense | None:
        """The cost of one set, if f stands for a cost."""
        return None

    def opening_cost(self, mask: Tensor) -> float | None:
        """Of one set, if f has a part that is the negated cost of opening sites."""
        return None

    def caveat(self, mask: Tensor) -> str | None:
        """A warning, if the answer shows that f is unlikely to be what the user means."""
        return None

    def out_of_reach(self) -> list[int]:
        """The clients that count, and that no element covers."""
        return []

    def service_needs(self) -> SparseMatrix | None:
        """A such that a set's cost is finite just if A·1_S ≥ 1, if some elements can't serve some clients."""
        return None

    def saturation(self) -> tuple[SparseMatrix, Tensor] | None:
        """A and b such that a set is worth as much as everything just if A·1_S ≥ b, if f is of that kind."""
        return None


class Anchors:
    """An objective's gains at the few sets that bounds and claims rest on, each computed once."""

    def __init__(self, bounding: Bounding) -> None:
        self._bounding = bounding
        self._gains: list[tuple[Tensor, tuple[Tensor, Tensor]]] = []
        self._least: dict[bool, Tensor] = {}
        self._valued: tuple[Tensor, Tensor] | None = None

    def value(self, mask: Tensor) -> Tensor:
        """f of one set, `(1,)`. A mask must not be written to once it has been asked about."""
        if self._valued is None or self._valued[0] is not mask:
            self._valued = mask, self._bounding.f(mask[None]).double()
        return self._valued[1]

    def value_before_gains(self, mask: Tensor) -> Tensor:
        """The same for a set whose gains will be asked next."""
        if together := self._bounding.value_with_gains(mask):
            self._valued = mask, together[0]
            self._keep(mask, together[1:])
        return self.value(mask)

    def known_gains(self, mask: Tensor) -> tuple[Tensor, Tensor] | None:
        return next((found for known, found in self._gains if torch.equal(known, mask)), None)

    def gains(self, mask: Tensor) -> tuple[Tensor, Tensor]:
        """What each outsider adds, and how far rounding may have moved that."""
        if (found := self.known_gains(mask)) is None:
            self._keep(mask, found := self._bounding.gains_and_errors(mask))
        return found

    def _keep(self, mask: Tensor, gains: tuple[Tensor, Tensor]) -> None:
        self._gains = [*self._gains[-_ANCHORS_KEPT:], (mask.clone(), gains)]

    def least_gains(self, is_quick: bool) -> Tensor:
        """No element adds less to any set."""
        if is_quick not in self._least:
            self._least[is_quick] = torch.sub(*self._bounding.least_gains(is_quick))
        return self._least[is_quick]

    def majorant(self, mask: Tensor, is_quick: bool) -> tuple[Tensor, Tensor]:
        """The constant and the slopes of a modular function above f, anchored at a set S.

        If f is submodular, f(T) ≤ f(S) + Σ_{j∈T∖S} f(j | S) − Σ_{j∈S∖T} f(j | N − j). The last sum needs the gains
        at the full set, which can be costly. If `is_quick`, a monotone f may leave it out.
        """
        size = int(mask.count_nonzero())
        least = self.least_gains(is_quick) if size else torch.zeros_like(mask, dtype=torch.float64)
        most = least if size == len(mask) else torch.add(*self.gains(mask)) + self._bounding.synergies()
        value, lost = self.value(mask), least * mask
        ceiling = (value + self._bounding.value_errors(mask[None], value))[0]
        return ceiling - lost.sum() + rounding_of(len(mask)) * lost.abs().sum(), torch.where(mask, least, most)

    def majorants(self, masks: Iterable[Tensor], is_quick: bool = False) -> tuple[Tensor, Tensor]:
        """Several, stacked. They are computed one by one, because a batch may be padded to its largest set."""
        constants, slopes = zip(*(self.majorant(mask, is_quick) for mask in masks), strict=True)
        return torch.stack(constants), torch.stack(slopes)
