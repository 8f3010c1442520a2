"""A matrix that stores every entry."""

import torch
from torch import Tensor

from torchsubmod._core.cache import for_autograd
from torchsubmod._core.chunks import rows_per_chunk, spans
from torchsubmod._core.costs import work_of
from torchsubmod._core.masks import as_numbers, members
from torchsubmod._core.matrices.base import SPARSER, Matrix, Terms
from torchsubmod._core.memory import check_memory

_TILE = 1024


class DenseMatrix(Matrix):
    def __init__(self, values: Tensor) -> None:
        super().__init__(values, *values.shape)

    def times(self, vectors: Tensor) -> Tensor:
        return vectors @ (for_autograd(self.values) if vectors.requires_grad else self.values).T

    def sums_over(self, rows: Tensor, masks: Tensor) -> Tensor:
        return (self.values.index_select(0, rows) * as_numbers(masks, self.values.dtype)).sum(1)

    def row(self, row: int) -> tuple[Tensor, Tensor | slice]:
        return self.values[row], slice(None)

    def row_totals(self, rows: Tensor, terms: Terms) -> Tensor:
        if len(rows) <= rows_per_chunk(self.m, rows.device):
            return terms(self.values.index_select(0, rows), slice(None)).sum(1)
        return torch.cat([self.row_totals(rows[span], terms) for span in spans(len(rows), self.m, rows.device)])

    def column_totals(self, rows: Tensor, factors: Tensor, terms: Terms) -> Tensor:
        result = factors.new_zeros(self.m)
        for span in spans(len(rows), self.m, rows.device):
            result += factors[span] @ terms(self.values.index_select(0, rows[span]).to(factors.dtype), slice(None))
        return result

    def blocks(self, rows: Tensor, floors: Tensor) -> tuple[Tensor, Tensor]:
        whole = self.values.index_select(0, rows.flatten()).view(*rows.shape, self.m)
        columns, real = members(whole.amax(1) > floors)
        return whole.gather(2, columns[:, None].expand(-1, rows.shape[1], -1)).mul_(real[:, None]), columns

    def submatrices(self, indices: Tensor) -> Tensor:
        return self.values[indices[:, :, None], indices[:, None]]

    def dense_rows(self, rows: Tensor) -> Tensor:
        return self.values.index_select(0, rows)

    def transposed(self) -> Matrix:
        return DenseMatrix(self.values.T)

    def with_values(self, values: Tensor) -> Matrix:
        return DenseMatrix(values)

    def by_row(self, vector: Tensor) -> Tensor:
        return vector[:, None]

    def by_column(self, vector: Tensor) -> Tensor:
        return vector

    @property
    def pass_work(self) -> float:
        return work_of(entries=self.values.numel())

    def row_sums(self) -> Tensor:
        return self.values.sum(1)

    def column_sums(self) -> Tensor:
        return self.values.sum(0)

    def degrees(self) -> tuple[Tensor, Tensor, Tensor]:
        out, into = (self.values.new_zeros(self.n, dtype=torch.float64) for _ in range(2))
        for span in spans(self.n, self.m, self.values.device):
            rows = self.values[span].to(torch.float64, copy=True)
            rows.diagonal(span.start).zero_()
            out[span], into = rows.sum(1), into + rows.sum(0)
        return out, into, self.values.diagonal().double()

    def both_ways(self) -> Matrix:
        check_memory(self.values.nbytes, self.values.device, "The cut's matrix, added to its transpose,", SPARSER)
        total = torch.empty_like(self.values, memory_format=torch.contiguous_format)
        # In tiles, because reading a whole matrix across its rows misses the cache at every entry.
        for rows in spans(self.n, self.m, total.device):
            for start in range(0, self.m, _TILE):
                columns = slice(start, start + _TILE)
                total[rows, columns] = self.values[rows, columns] + self.values[columns, rows].T
        total.diagonal().zero_()
        return DenseMatrix(total)
