"""Coverage for the search, and for `select` in torch."""

import torch
from torch import Tensor

from torchsubmod._core.batches import row_for_each, rows_at
from torchsubmod._core.matrices import DenseMatrix, Matrix
from torchsubmod.objectives.protocols.changing import Changes
from torchsubmod.objectives.protocols.evaluating import Evaluable
from torchsubmod.objectives.protocols.selecting import RowGrowth


class CoverageGrowth(RowGrowth):
    def __init__(self, incidence: DenseMatrix, weights: Tensor, problems: torch.Size) -> None:
        super().__init__(incidence, problems)
        self._left = row_for_each(problems, weights)

    def _terms(self, rows: Tensor) -> Tensor:
        return rows * self._left

    def add(self, elements: Tensor) -> None:
        self._left *= 1 - rows_at(self._matrix.values, elements)


class CoverageChanges(Changes):
    def __init__(self, f: Evaluable, incidence: Matrix, weights: Tensor) -> None:
        self.f, self._incidence, self._weights = f, incidence, weights

    def singles(self) -> Tensor:
        return self._incidence.times(self._weights[None])[0]

    def links(self, mask: Tensor) -> list[Matrix]:
        return [self._incidence]
