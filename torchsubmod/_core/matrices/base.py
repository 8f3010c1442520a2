"""What dense and sparse matrices both can do. They are stored as plain buffers."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import torch
from torch import Tensor, nn

from torchsubmod._core.attributes import hold, set_plain
from torchsubmod._core.chunks import row_chunks, spans
from torchsubmod._core.memory import check_memory
from torchsubmod._pickles import Pickled

SPARSER = "Pass a sparse matrix with fewer entries, or fewer candidates"

#: Maps some stored entries, and what picks their columns from a vector `(m,)`, to a term for each entry.
Terms = Callable[[Tensor, Tensor | slice], Tensor]


def totals(groups: Tensor, values: Tensor, count: int) -> Tensor:
    """The sum of `values` in each of `count` groups."""
    return values.new_zeros(count).index_add(0, groups, values)


def products(groups: Tensor, values: Tensor, count: int) -> Tensor:
    """The product of `values` ≥ 0 in each of `count` groups."""
    return totals(groups, values.log(), count).exp()


def maxima(groups: Tensor, values: Tensor, count: int) -> Tensor:
    """The largest of `values` in each of `count` groups, and at least 0."""
    return values.new_zeros(count).scatter_reduce(0, groups, values, "amax")


def places_of_maxima(groups: Tensor, values: Tensor, count: int) -> Tensor:
    """Where each group's largest value first stands, if that is above 0. For other groups it is `len(values)`."""
    places = ((values >= maxima(groups, values, count).index_select(0, groups)) & (values > 0)).nonzero()[:, 0]
    return places.new_full((count,), len(values)).scatter_reduce_(0, groups.index_select(0, places), places, "amin")


def components(first: Tensor, second: Tensor, count: int) -> Tensor:
    """For each of `count` vertices, the lowest one that the edges from `first` to `second` connect it with."""
    labels = torch.arange(count, device=first.device)
    while len(first):
        labels.scatter_reduce_(0, first.maximum(second), first.minimum(second), "amin")
        while not torch.equal(labels, higher := labels.index_select(0, labels)):
            labels = higher
        first, second = labels.index_select(0, first), labels.index_select(0, second)
        first, second = first[first != second], second[first != second]
    return labels


def earlier_equals(keys: Tensor, counted: Tensor) -> Tensor:
    """For each of `keys` `(rows, length)`, how many before it in its row are equal to it and `counted`."""
    ordered, order = keys.contiguous().sort(dim=1, stable=True)
    flags = counted.gather(1, order).long()
    before = flags.cumsum(1) - flags
    return torch.empty_like(order).scatter_(1, order, before - before.gather(1, torch.searchsorted(ordered, ordered)))


def equal_pairs(keys: Tensor) -> Tensor:
    """As many disjoint pairs `(count, 2)` as there can be, of positions that hold the same key."""
    ordered, order = keys.sort(stable=True)
    lengths = ordered.unique_consecutive(return_counts=True)[1]
    starts = (lengths.cumsum(0) - lengths).repeat_interleave(lengths, output_size=len(keys))
    seconds = ((torch.arange(len(keys), device=keys.device) - starts) & 1).nonzero()[:, 0]
    return torch.stack([order[seconds - 1], order[seconds]], 1)


class Matrix(nn.Module, Pickled, ABC):
    """An (n, m) matrix. `values` holds the stored entries, and all others are 0.

    A dense one may be a batch of matrices. Its vectors and indices then have leading dimensions too.
    """

    values: Tensor
    n: int
    m: int

    def __init__(self, values: Tensor, n: int, m: int) -> None:
        super().__init__()
        hold(self, "values", values)
        set_plain(self, n=n, m=m)

    @property
    def batch_shape(self) -> torch.Size:
        return self.values.shape[:-2]

    @abstractmethod
    def times(self, vectors: Tensor) -> Tensor:
        """The product with each of `vectors` `(rows, m)`, as `(rows, n)`."""

    @abstractmethod
    def sums_over(self, rows: Tensor, masks: Tensor) -> Tensor:
        """For each k, the sum of row `rows[k]` over the columns that `masks[k]` marks."""

    @abstractmethod
    def row_totals(self, rows: Tensor, terms: Terms) -> Tensor:
        """The sum of the terms in each of `rows` `(count,)`, which get a copy. The term of a 0 must be 0."""

    @abstractmethod
    def column_totals(self, rows: Tensor, factors: Tensor, terms: Terms) -> Tensor:
        """The sum of the terms in each column, `(m,)`, over `rows` with these `factors`."""

    def dense_part(self, indices: Tensor) -> Tensor:
        """One large submatrix, in chunks."""
        size, device = len(indices), indices.device
        check_memory(size**2 * self.values.element_size(), device, f"A dense matrix of {size:,} rows", SPARSER)
        result = self.values.new_empty(size, size)
        for span in spans(size, self.m, device):
            result[span] = self.dense_rows(indices[span]).index_select(1, indices)
        return result

    @abstractmethod
    def dense_rows(self, rows: Tensor) -> Tensor: ...

    @abstractmethod
    def transposed(self) -> "Matrix": ...

    @abstractmethod
    def with_values(self, values: Tensor) -> "Matrix":
        """The same pattern with other stored entries."""

    @abstractmethod
    def degrees(self, dtype: torch.dtype = torch.float64) -> tuple[Tensor, Tensor, Tensor]:
        """The row sums and column sums without the diagonal, which could drown them, and the diagonal."""

    def mapped(self, function: Callable[[Tensor], Tensor], dtype: torch.dtype | None = None) -> "Matrix":
        """The same pattern with a function of each stored entry, computed in chunks."""
        dtype = dtype or self.values.dtype
        check_memory(self.values.numel() * dtype.itemsize, self.values.device, "A working copy of the matrix", SPARSER)
        result = torch.empty_like(self.values, dtype=dtype, memory_format=torch.contiguous_format)
        for source, target in zip(row_chunks(self.values), row_chunks(result), strict=True):
            target.copy_(function(source))
        return self.with_values(result)

    def scaled(self, factor: float) -> "Matrix":
        return self if factor == 1 else self.mapped(lambda values: factor * values)

    @abstractmethod
    def both_ways(self) -> "Matrix":
        """M + Mᵀ without its diagonal."""

    @abstractmethod
    def by_row(self, vector: Tensor) -> Tensor:
        """A vector `(n,)` in a shape that lines up with `values`."""

    @abstractmethod
    def by_column(self, vector: Tensor) -> Tensor:
        """A vector `(m,)` in a shape that lines up with `values`."""

    @abstractmethod
    def row_sums(self) -> Tensor: ...

    @abstractmethod
    def column_sums(self) -> Tensor: ...

    def extra_repr(self) -> str:
        return f"{self.n}, {self.m}"
