"""A matrix that stores every entry."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchsubmod._core.batches import as_row, rows_at
from torchsubmod._core.cache import for_autograd
from torchsubmod._core.chunks import allocated, rows_per_chunk, spans
from torchsubmod._core.masks import as_numbers
from torchsubmod._core.matrices.base import SPARSER, Matrix, Terms
from torchsubmod._core.memory import check_memory

_TILE = 1024
# A pass over all rows holds few working tensors, and an accelerator wants few kernels.
_LARGER_CHUNKS = 4


class DenseMatrix(Matrix, pickled_as="dense matrix"):
    _pickled_attributes = ("values",)

    def __init__(self, values: Tensor) -> None:
        super().__init__(values, *values.shape[-2:])

    def times(self, vectors: Tensor) -> Tensor:
        return vectors @ (for_autograd(self.values) if vectors.requires_grad else self.values).mT

    def sums_over(self, rows: Tensor, masks: Tensor) -> Tensor:
        return (self.values.index_select(0, rows) * as_numbers(masks, self.values.dtype)).sum(1)

    def row_totals(self, rows: Tensor, terms: Terms) -> Tensor:
        count, width = rows.shape[-1], self.m * rows.shape[:-1].numel()
        if count <= rows_per_chunk(width, rows.device):
            return terms(rows_at(self.values, rows), slice(None)).sum(-1)
        return torch.cat([self.row_totals(rows[..., span], terms) for span in spans(count, width, rows.device)], -1)

    def all_row_totals(self, terms: Callable[[Tensor], Tensor], problems: int) -> Tensor:
        """Like `row_totals` for every row, with terms for so many problems. Those must not write to the entries."""
        values = self.values
        width = problems * self.m // (1 if values.is_cpu else _LARGER_CHUNKS)
        if self.n <= rows_per_chunk(width, values.device):
            return terms(values).sum(-1)
        chunks = (values[..., span, :] for span in spans(self.n, width, values.device))
        return torch.cat([terms(chunk).sum(-1) for chunk in chunks], -1)

    def column_totals(self, rows: Tensor, factors: Tensor, terms: Terms) -> Tensor:
        result = factors.new_zeros(self.m)
        for span in spans(len(rows), self.m, rows.device):
            result += factors[span] @ terms(self.values.index_select(0, rows[span]).to(factors.dtype), slice(None))
        return result

    def dense_rows(self, rows: Tensor) -> Tensor:
        return self.values.index_select(0, rows)

    def transposed(self) -> Matrix:
        return DenseMatrix(self.values.mT)

    def with_values(self, values: Tensor) -> Matrix:
        return DenseMatrix(values)

    def by_row(self, vector: Tensor) -> Tensor:
        return vector[..., None]

    def by_column(self, vector: Tensor) -> Tensor:
        return as_row(vector)

    def row_sums(self) -> Tensor:
        return self.values.sum(-1)

    def column_sums(self) -> Tensor:
        return self.values.sum(-2)

    def degrees(self, dtype: torch.dtype = torch.float64) -> tuple[Tensor, Tensor, Tensor]:
        out, into = (self.values.new_zeros(self.values.shape[:-1], dtype=dtype) for _ in range(2))
        for span in spans(self.n, self.m * self.batch_shape.numel(), self.values.device):
            rows = self.values[..., span, :].to(dtype, copy=True)
            rows.diagonal(span.start, -2, -1).zero_()
            out[..., span], into = rows.sum(-1), into + rows.sum(-2)
        return out, into, self.values.diagonal(0, -2, -1).to(dtype)

    def both_ways(self) -> Matrix:
        values = self.values
        check_memory(
            values.numel() * values.element_size(), values.device, "The cut's matrix, added to its transpose,", SPARSER
        )
        total = allocated(values.shape, values.dtype, values.device)
        # In tiles, because reading a whole matrix across its rows misses the cache at every entry.
        for rows in spans(self.n, self.m, total.device):
            for start in range(0, self.m, _TILE):
                columns = slice(start, start + _TILE)
                total[..., rows, columns] = values[..., rows, columns] + values[..., columns, rows].mT
        total.diagonal(0, -2, -1).zero_()
        return DenseMatrix(total)
