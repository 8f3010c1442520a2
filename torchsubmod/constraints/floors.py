"""Lower limits as the solvers see them: rows of amounts, each of which a set must bring up to a need."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchsubmod._core.cache import lazy
from torchsubmod._core.chunks import spans
from torchsubmod._core.costs import work_of
from torchsubmod._core.masks import as_numbers
from torchsubmod._core.matrices import SparseMatrix, stack_rows
from torchsubmod._core.roundoff import rounding_of


@dataclass(frozen=True, eq=False)
class Floors:
    """A set meets them if its loads `rows`·1_S reach `needs`, which are > 0. Errors quote the rows' `names`."""

    rows: SparseMatrix
    needs: Tensor
    names: Sequence[str]

    @staticmethod
    def of(rows: SparseMatrix, needs: Tensor, names: Sequence[str]) -> "Floors":
        """Without the rows that need nothing."""
        is_kept = needs > 0
        rows, numbers = rows.where(is_kept[rows.rows] & (rows.values > 0)), is_kept.cumsum(0) - 1
        kept = SparseMatrix(numbers[rows.rows], rows.columns, rows.values, int(is_kept.sum()), rows.m)
        return Floors(kept, needs[is_kept], list(itertools.compress(names, is_kept.tolist())))

    @staticmethod
    def joined(parts: Sequence["Floors"]) -> "Floors":
        names = [name for part in parts for name in part.names]
        return Floors(stack_rows([part.rows for part in parts]), torch.cat([part.needs for part in parts]), names)

    def __len__(self) -> int:
        return self.rows.n

    def to(self, device: torch.device) -> "Floors":
        return replace(self, rows=self.rows.copy_on(device), needs=self.needs.to(device))

    @lazy
    def work(self) -> float:
        """Of one question about one set."""
        return work_of(entries=3 * len(self.rows.values) + self.rows.m)

    @lazy
    def uses(self) -> SparseMatrix:
        """`rows`, with a row for each element."""
        return self.rows.transposed()

    def lacks(self, masks: Tensor) -> Tensor:
        """Each need less the load of each of the sets `(rows, n)`. It is negative where there is some to spare."""
        return self.needs - self.rows.times(as_numbers(masks, torch.float64))

    def can_spare(self, masks: Tensor) -> Tensor:
        """Which members could leave without taking a load below its need, or further below."""
        return masks & (self._by_element(masks, lambda lacks, amounts: lacks.gt_(-amounts)) == 0)

    def completed_by(self, masks: Tensor) -> Tensor:
        """Which elements would make up all that each set lacks."""
        made_up = self._by_element(masks, lambda lacks, amounts: ((lacks > 0) & (lacks <= amounts)).double())
        return made_up == (self.lacks(masks) > 0).sum(1, keepdim=True)

    def forced(self, usable: Tensor) -> Tensor:
        """The elements without which some need can't be met."""
        # A total that is not exact must not make an element look indispensable.
        spare = -self.lacks(usable[None])[0] * (1 + rounding_of(self.rows.m)) + rounding_of(self.rows.m) * self.needs
        is_vital = (self.rows.values > spare[self.rows.rows]) & usable[self.rows.columns]
        return torch.zeros_like(usable).index_fill_(0, self.rows.columns[is_vital], True)

    def _by_element(self, masks: Tensor, terms: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
        """For each element, the sum over its entries of a term of their rows' lacks and their amounts."""
        lacks, rows = self.lacks(masks).T.contiguous(), self.rows
        sums = lacks.new_zeros(rows.m, len(masks))
        for span in spans(len(rows.values), len(masks), masks.device):
            found = terms(lacks.index_select(0, rows.rows[span]), rows.values[span, None])
            sums.index_add_(0, rows.columns[span], found)
        return sums.T
