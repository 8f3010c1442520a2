"""x"""

import torch
from torch import Tensor

from torchsubmod.objectives.base import SetFunction
from torchsubmod.objectives.protocols.majorants import anchored_majorant

_ANCHORS_KEPT = 2


class Anchors:
    """A float64 objective's gains at the few sets that bounds and claims rest on, each computed once."""

    def __init__(self, f: SetFunction) -> None:
        self.f = f
        self._gains: list[tuple[Tensor, tuple[Tensor, Tensor]]] = []
        self._least: dict[bool, Tensor] = {}

    def known_gains(self, mask: Tensor) -> tuple[Tensor, Tensor] | None:
        return next((found for known, found in self._gains if torch.equal(known, mask)), None)

    def gains(self, mask: Tensor) -> tuple[Tensor, Tensor]:
        """What each outsider adds, and how far rounding may have moved that."""
        if (found := self.known_gains(mask)) is None:
            found = self.f._gains_and_errors(mask)
            self._gains = [*self._gains[-_ANCHORS_KEPT:], (mask.clone(), found)]
        return found

    def least_gains(self, is_quick: bool) -> Tensor:
        """No element adds less to any set."""
        if is_quick not in self._least:
            self._least[is_quick] = torch.sub(*self.f._least_gains(is_quick))
        return self._least[is_quick]

    def majorant(self, mask: Tensor, is_quick: bool) -> tuple[Tensor, Tensor]:
        """As `anchored_majorants` gives it."""
        least = self.least_gains(is_quick) if mask.any() else torch.zeros_like(mask, dtype=torch.float64)
        return anchored_majorant(self.f, mask, least if mask.all() else torch.add(*self.gains(mask)), least)
