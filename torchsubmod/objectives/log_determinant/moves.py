"""The log-determinant for the search, by updates of rank one."""

import torch
from torch import Tensor

from torchsubmod._core.costs import work_of
from torchsubmod._core.masks import members
from torchsubmod.objectives.log_determinant.kernels import LEAST_PIVOT, factorise, shadows, submatrices
from torchsubmod.objectives.protocols.changing import Changes, Windows, outside
from torchsubmod.objectives.protocols.evaluating import Evaluable


class SweptChanges(Changes):
    def __init__(self, f: Evaluable, kernel: Tensor, regularizer: float) -> None:
        self.f, self._kernel, self._regularizer = f, kernel, regularizer

    def windows(self, masks: Tensor, elements: Tensor, factor: float) -> Windows:
        return SweptWindows(self._kernel, self._regularizer, masks, elements, factor)


class SweptWindows(Windows):
    """Each walker sweeps its window's Schur complement on its members, and one flip is a rank-one update.

    The diagonal then holds the pivot of each outsider, and minus one over the pivot of each member.
    """

    def __init__(self, kernel: Tensor, regularizer: float, masks: Tensor, elements: Tensor, factor: float) -> None:
        indices, filled = members(outside(masks, elements))
        factors = factorise(submatrices(kernel, regularizer, indices, filled))
        cast = shadows(factors, kernel[indices[:, :, None], elements[:, None]], filled)
        own = submatrices(kernel, regularizer, elements, torch.ones_like(elements, dtype=torch.bool))
        self._swept, self._factor = (own - cast.mT @ cast)[:, None], factor
        self._chosen = torch.zeros_like(elements, dtype=torch.float32)[:, None]
        self.work = work_of(entries=0.7 * elements.shape[1] ** 2)

    def gains(self, chosen: Tensor, flipped: Tensor | None) -> Tensor:
        if flipped is None:
            for slots in members(chosen[:, 0] > 0)[0].T:
                self._sweep(chosen[:, :1], slots[:, None, None])
            self._swept, self._chosen = self._swept.repeat(1, chosen.shape[1], 1, 1), chosen.clone()
        else:
            self._sweep(chosen, flipped)
        logs = self._swept.diagonal(dim1=2, dim2=3).abs().clamp_(min=LEAST_PIVOT).log_()
        return (logs * self._factor).float() * (1 - 2 * chosen)

    def _sweep(self, chosen: Tensor, slots: Tensor) -> None:
        """Where the slot has not changed, the update is 0."""
        signs = (chosen - self._chosen).gather(2, slots)
        self._chosen.scatter_add_(2, slots, signs)
        rows = self._swept.gather(2, slots[..., None].expand(-1, -1, 1, chosen.shape[2]))[:, :, 0]
        pivots, moved = rows.gather(2, slots), signs.abs().double()
        # With the pivot's own entry shifted by one, a single outer product also updates its row and column.
        rows.scatter_add_(2, slots, -signs.double())
        self._swept.addcmul_(rows[..., None], (rows * (moved / pivots))[:, :, None], value=-1)
        self._swept.flatten(2).scatter_add_(2, slots * (chosen.shape[2] + 1), -2 * signs.double())
