"""Cuts for the search, and for `select` in torch."""

import torch
from torch import Tensor

from torchsubmod._core.batches import as_row, row_for_each, rows_at
from torchsubmod._core.matrices import Matrix
from torchsubmod.objectives.graph_cut.kernels import Quadratic
from torchsubmod.objectives.protocols.changing import Changes
from torchsubmod.objectives.protocols.evaluating import Evaluable
from torchsubmod.objectives.protocols.selecting import BatchGrowth


class CutGrowth(BatchGrowth):
    def __init__(self, cut: Quadratic, problems: torch.Size) -> None:
        alone, self._neighbours = cut.alone_and_pairs()
        self._gains, self._tradeoff = row_for_each(problems, as_row(alone)), cut.tradeoff

    def gains(self) -> Tensor:
        return self._gains.squeeze(-2)

    def add(self, elements: Tensor) -> None:
        self._gains -= self._tradeoff * rows_at(self._neighbours.values, elements)


class CutChanges(Changes):
    def __init__(self, f: Evaluable, cut: Quadratic) -> None:
        self.f, self._cut = f, cut

    def singles(self) -> Tensor:
        return self._cut.alone()

    def gain_from_adding(self, masks: Tensor, elements: Tensor) -> Tensor:
        return self._cut.alone()[elements] - self._cut.tradeoff * self._cut.pairs.sums_over(elements, masks)

    def links(self, mask: Tensor) -> list[Matrix]:
        return [self._cut.pairs]
