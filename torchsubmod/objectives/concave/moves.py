"""Concave functions of sums for the search, and in torch for `select` and for a user's own curve."""

import torch
from torch import Tensor

from torchsubmod._core.batches import row_for_each, rows_at
from torchsubmod._core.matrices import DenseMatrix, Matrix, SparseMatrix
from torchsubmod.objectives.concave.kernels import ConcaveSums
from torchsubmod.objectives.protocols.changing import Changes
from torchsubmod.objectives.protocols.evaluating import Evaluable
from torchsubmod.objectives.protocols.growing import Growth
from torchsubmod.objectives.protocols.selecting import RowGrowth


class ConcaveGrowth(RowGrowth):
    def __init__(self, form: ConcaveSums, amounts: DenseMatrix, problems: torch.Size) -> None:
        super().__init__(amounts, problems)
        self._form, self._sums = form, row_for_each(problems, amounts.values.new_zeros(amounts.m))

    def _terms(self, rows: Tensor) -> Tensor:
        return self._form.rise(self._sums, rows)

    def add(self, elements: Tensor) -> None:
        self._sums += rows_at(self._matrix.values, elements)


class CurveGrowth(Growth):
    def __init__(self, form: ConcaveSums) -> None:
        self._form, self._sums = form, form.amounts.values.new_zeros(form.amounts.m)

    def gains(self, elements: Tensor) -> Tensor:
        form, sums = self._form, self._sums
        return form.amounts.row_totals(elements, lambda own, columns: form.rise(sums[columns], own, columns))

    def add(self, element: int) -> None:
        self._sums += self._form.amounts.dense_rows(torch.full((1,), element, device=self._sums.device))[0]


class ConcaveChanges(Changes):
    def __init__(self, f: Evaluable, form: ConcaveSums) -> None:
        self.f, self._form = f, form

    def singles(self) -> Tensor:
        return self._form.for_each_element(self._form.worth)

    def links(self, mask: Tensor) -> list[Matrix]:
        return [self._form.amounts] if isinstance(self._form.amounts, SparseMatrix) else []
