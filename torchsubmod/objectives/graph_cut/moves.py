"""Cuts for greedy and the search."""

import torch
from torch import Tensor

from torchsubmod._core.batches import as_row, row_for_each
from torchsubmod._core.costs import work_of
from torchsubmod._core.matrices import Matrix
from torchsubmod.objectives.graph_cut.kernels import Quadratic
from torchsubmod.objectives.protocols.changing import Changes, Windows, outside
from torchsubmod.objectives.protocols.evaluating import Evaluable
from torchsubmod.objectives.protocols.growing import FEW_ELEMENTS, Growth


class CutGrowth(Growth):
    def __init__(self, cut: Quadratic, problems: torch.Size) -> None:
        alone, self._neighbours = cut.alone_and_pairs()
        self._gains, self._tradeoff = row_for_each(problems, as_row(alone)), cut.tradeoff
        self.keeps_up = self._neighbours.n <= FEW_ELEMENTS

    def gains(self, elements: Tensor) -> Tensor:
        return self.all_gains().gather(-1, elements)

    def all_gains(self) -> Tensor:
        return self._gains if self._gains.dim() == 1 else self._gains.squeeze(-2)

    def add(self, element: int | Tensor) -> None:
        weights, others = self._neighbours.row(element)
        self._gains[others] -= self._tradeoff * weights


class CutChanges(Changes):
    def __init__(self, f: Evaluable, cut: Quadratic) -> None:
        self.f, self._cut = f, cut

    def gain_from_adding(self, masks: Tensor, elements: Tensor) -> Tensor:
        return self._cut.alone()[elements] - self._cut.tradeoff * self._cut.pairs.sums_over(elements, masks)

    def gradient(self, points: Tensor) -> Tensor:
        return self._cut.gradient(points)

    def windows(self, masks: Tensor, elements: Tensor, factor: float) -> Windows:
        alone = self.f.gains(outside(masks, elements)).gather(1, elements)
        overlaps = self._cut.pairs.submatrices(elements)
        return _CutWindows((factor * alone).float()[:, None], (factor * self._cut.tradeoff * overlaps).float())

    def links(self, mask: Tensor) -> list[Matrix]:
        return [self._cut.pairs]


class _CutWindows(Windows):
    def __init__(self, alone: Tensor, overlaps: Tensor) -> None:
        self._alone, self._overlaps = alone, overlaps
        self.work = work_of(products=overlaps.shape[1] ** 2)

    def gains(self, chosen: Tensor, flipped: Tensor | None) -> Tensor:
        return torch.baddbmm(self._alone, chosen, self._overlaps, alpha=-1)
