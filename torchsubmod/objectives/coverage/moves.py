"""Coverage for greedy and the search."""

import torch
from torch import Tensor

from torchsubmod._core.batches import row_for_each
from torchsubmod._core.costs import work_of
from torchsubmod._core.masks import as_numbers
from torchsubmod._core.matrices import Matrix
from torchsubmod.objectives.coverage.kernels import logarithms_of, misses_of
from torchsubmod.objectives.protocols.changing import Changes, Windows, first_rows, outside
from torchsubmod.objectives.protocols.evaluating import Evaluable
from torchsubmod.objectives.protocols.growing import RowGrowth


class CoverageGrowth(RowGrowth):
    def __init__(self, incidence: Matrix, weights: Tensor, problems: torch.Size) -> None:
        super().__init__(incidence, problems)
        self._left = row_for_each(problems, weights)

    def _terms(self, values: Tensor, columns: Tensor | slice) -> Tensor:
        return values * self._left[columns]

    def add(self, element: int | Tensor) -> None:
        chances, columns = self._matrix.row(element)
        self._left[columns] *= 1 - chances


class CoverageChanges(Changes):
    def __init__(self, f: Evaluable, incidence: Matrix, weights: Tensor) -> None:
        self.f, self._incidence, self._weights = f, incidence, weights

    def singles(self) -> Tensor:
        return self._incidence.times(self._weights[None])[0]

    def windows(self, masks: Tensor, elements: Tensor, factor: float) -> Windows:
        incidence, dtype = self._incidence, self._weights.dtype
        fixed, logarithms = as_numbers(outside(masks, elements), dtype), logarithms_of(incidence)
        missed = logarithms.misses.times(fixed).exp() if logarithms else incidence.transposed().times(fixed) == 0
        left = missed * self._weights
        chances, concepts = incidence.blocks(elements, (left == 0).to(dtype))
        weighted = (chances * (factor * left.gather(1, concepts))[:, None]).float()
        return (_ChanceWindows if logarithms else _CountingWindows)(chances.float(), weighted)

    def links(self, mask: Tensor) -> list[Matrix]:
        return [self._incidence]


class _CountingWindows(Windows):
    _before: Tensor

    def __init__(self, covers: Tensor, weighted: Tensor) -> None:
        """Both are `(windows, width, concepts)`: zeros and ones, and the same times the concepts' weights."""
        self._covers, self._weighted = covers, weighted.transpose(1, 2).contiguous()
        self._first_rows = first_rows(covers)
        self.work = work_of(entries=2 * covers.shape[2], products=covers[0].numel())

    def gains(self, chosen: Tensor, flipped: Tensor | None) -> Tensor:
        if flipped is None:
            self._counts = chosen @ self._covers
            self._flags = chosen.new_empty(len(chosen), 2, *self._counts.shape[1:])
            self._zero_and_one = chosen.new_tensor([0, 1])[:, None, None]
        else:
            rows = self._covers.flatten(0, 1).index_select(0, (flipped + self._first_rows).flatten())
            self._counts.addcmul_(rows.view_as(self._counts), (chosen - self._before).gather(2, flipped))
        self._before = chosen.clone()
        torch.eq(self._counts[:, None], self._zero_and_one, out=self._flags)
        added, lost = (self._flags.flatten(1, 2) @ self._weighted).chunk(2, 1)
        return added.lerp(lost, chosen)


class _ChanceWindows(Windows):
    def __init__(self, chances: Tensor, weighted: Tensor) -> None:
        misses, self._logs = misses_of(chances)
        self._weighted = torch.cat([weighted, weighted / misses], 1).transpose(1, 2).contiguous()
        self.work = work_of(entries=3 * chances.shape[2], products=1.5 * chances[0].numel())

    def gains(self, chosen: Tensor, flipped: Tensor | None) -> Tensor:
        # The floor keeps the products clear of subnormal numbers, which are slow.
        added, lost = ((chosen @ self._logs).clamp_(min=-60).exp_() @ self._weighted).chunk(2, 2)
        return torch.where(chosen > 0, lost, added)
