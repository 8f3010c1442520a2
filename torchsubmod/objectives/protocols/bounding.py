"""Bounding an objective from above, in spite of rounding."""

from collections.abc import Iterable

import torch
from torch import Tensor

from torchsubmod._core.roundoff import rounding_of
from torchsubmod.objectives.protocols.evaluating import Evaluable
from torchsubmod.objectives.protocols.majorants import Blends, Majorants

#: Beyond this n, the full set is spared where possible.
FULL_SET_LIMIT = 500
# The generic bound is anchored at a good set, and at what is left as it loses one of these parts after another.
_ANCHOR_PARTS = 4
_ANCHORS_KEPT = 2


class Bounding:
    """Solvers ask this of `f.detached(torch.float64)`. Every claim rests on the answers, so they must be true.

    This version holds for any submodular f whose values are within its `roundoff`.
    """

    def __init__(self, f: Evaluable) -> None:
        self.f = f

    def majorants(self, mask: Tensor, tilt: Tensor) -> list[Majorants]:
        """One or more families in which to search for a bound. As a hint, `mask` is a good set for f + tilt·x."""
        f, members = self.f, mask.cumsum(0)
        parts = [mask & (members % _ANCHOR_PARTS >= part) for part in range(_ANCHOR_PARTS + 1)]
        is_quick = f.n > FULL_SET_LIMIT and f.monotone
        everything = [] if is_quick or f.for_costing().is_slow_on_large_sets else [torch.ones_like(mask)]
        constants, slopes = Anchors(self).majorants(parts + everything, is_quick)
        return [Blends(constants, slopes, float(constants.abs().max()))]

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

    def least_gains(self, is_quick: bool) -> tuple[Tensor, Tensor]:
        """Like `gains_and_errors`, below each element's gain at every set. `is_quick` allows a looser answer."""
        if is_quick and self.f.monotone:
            return (torch.zeros(self.f.n, dtype=torch.float64, device=self.f.device),) * 2
        return self.gains_and_errors(torch.ones(self.f.n, dtype=torch.bool, device=self.f.device))

    def is_whole(self) -> bool:
        """Whether every value is known to be a whole number, so that a bound may be rounded down."""
        return False


class Anchors:
    """An objective's gains at the few sets that bounds and claims rest on, each computed once."""

    def __init__(self, bounding: Bounding) -> None:
        self._bounding = bounding
        self._gains: list[tuple[Tensor, tuple[Tensor, Tensor]]] = []
        self._least: dict[bool, Tensor] = {}

    def known_gains(self, mask: Tensor) -> tuple[Tensor, Tensor] | None:
        return next((found for known, found in self._gains if torch.equal(known, mask)), None)

    def gains(self, mask: Tensor) -> tuple[Tensor, Tensor]:
        """What each outsider adds, and how far rounding may have moved that."""
        if (found := self.known_gains(mask)) is None:
            found = self._bounding.gains_and_errors(mask)
            self._gains = [*self._gains[-_ANCHORS_KEPT:], (mask.clone(), found)]
        return found

    def least_gains(self, is_quick: bool) -> Tensor:
        """No element adds less to any set."""
        if is_quick not in self._least:
            self._least[is_quick] = torch.sub(*self._bounding.least_gains(is_quick))
        return self._least[is_quick]

    def majorant(self, mask: Tensor, is_quick: bool) -> tuple[Tensor, Tensor]:
        """The constant and the slopes of a modular function above a submodular f, anchored at a set S.

        For all T, f(T) ≤ f(S) + Σ_{j∈T∖S} f(j | S) − Σ_{j∈S∖T} f(j | N − j). The last sum needs the gains at the full
        set, which can be costly. If `is_quick`, a monotone f may leave it out.
        """
        least = self.least_gains(is_quick) if mask.any() else torch.zeros_like(mask, dtype=torch.float64)
        most = least if mask.all() else torch.add(*self.gains(mask))
        value, lost = self._bounding.f(mask[None]).double(), least * mask
        ceiling = (value + self._bounding.value_errors(mask[None], value))[0]
        return ceiling - lost.sum() + rounding_of(len(mask)) * lost.abs().sum(), torch.where(mask, least, most)

    def majorants(self, masks: Iterable[Tensor], is_quick: bool = False) -> tuple[Tensor, Tensor]:
        """Several, stacked. They are computed one by one, because a batch may be padded to its largest set."""
        constants, slopes = zip(*(self.majorant(mask, is_quick) for mask in masks), strict=True)
        return torch.stack(constants), torch.stack(slopes)
