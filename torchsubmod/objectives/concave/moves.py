"""Concave functions of sums for greedy and the search."""

import torch
from torch import Tensor

from torchsubmod._core.batches import row_for_each
from torchsubmod._core.costs import work_of
from torchsubmod._core.matrices import Matrix, SparseMatrix
from torchsubmod.objectives.concave.kernels import ConcaveSums
from torchsubmod.objectives.protocols.changing import Changes, Windows, outside
from torchsubmod.objectives.protocols.evaluating import Evaluable
from torchsubmod.objectives.protocols.growing import RowGrowth


class ConcaveGrowth(RowGrowth):
    def __init__(self, form: ConcaveSums, problems: torch.Size) -> None:
        super().__init__(form.amounts, problems)
        self._form, self._sums = form, row_for_each(problems, form.amounts.values.new_zeros(form.amounts.m))

    def _terms(self, values: Tensor, columns: Tensor | slice) -> Tensor:
        return self._form.rise(self._sums[columns], values, columns)

    def add(self, element: int | Tensor) -> None:
        amounts, columns = self._matrix.row(element)
        self._sums[columns] += amounts


class ConcaveChanges(Changes):
    def __init__(self, f: Evaluable, form: ConcaveSums) -> None:
        self.f, self._form = f, form

    def singles(self) -> Tensor:
        return self._form.for_each_element(self._form.worth)

    def windows(self, masks: Tensor, elements: Tensor, factor: float) -> Windows:
        return _ConcaveWindows(self._form, masks, elements, factor)

    def links(self, mask: Tensor) -> list[Matrix]:
        return [self._form.amounts] if isinstance(self._form.amounts, SparseMatrix) else []


class _ConcaveWindows(Windows):
    def __init__(self, form: ConcaveSums, masks: Tensor, elements: Tensor, factor: float) -> None:
        self._worth, self._factor, sums = form.worth, factor, form.sums(outside(masks, elements))
        floors = torch.zeros_like(sums)
        if form.caps is not None:
            floors.masked_fill_(sums >= form.caps, torch.inf)
        self._amounts, columns = form.amounts.blocks(elements, floors)
        self._fixed, self._columns = sums.gather(1, columns)[:, None], columns[:, None, None]
        self.work = work_of(entries=2 * self._amounts[0].numel())

    def gains(self, chosen: Tensor, flipped: Tensor | None) -> Tensor:
        chosen = chosen.to(self._amounts.dtype)
        sums, signs = torch.baddbmm(self._fixed, chosen, self._amounts)[:, :, None], 1 - 2 * chosen
        after = torch.addcmul(sums, signs[..., None], self._amounts[:, None]).clamp_(min=0)
        changes = self._worth(after, self._columns).sub_(self._worth(sums, self._columns))
        return changes.sum(3).mul_(signs * self._factor).float()
