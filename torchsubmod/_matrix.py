"""Dense and sparse matrices behind one interface, stored as plain buffers."""

import itertools
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor, nn

from torchsubmod._cache import derived, for_autograd
from torchsubmod._chunks import in_turn, row_chunks, rows_per_chunk, spans, stacked
from torchsubmod._effort import spend
from torchsubmod._masks import as_numbers, members
from torchsubmod._memory import check_memory

# From this share of non-zero entries, a dense product beats a sparse one.
_DENSE_FROM = 0.25
_TILE = 1024
_FIELDS = "rows", "columns", "values"
SPARSER = "Pass a sparse matrix with fewer entries, or fewer candidates"
# Some of CUDA's sparse products are reported to return zeros for very many vectors.
_MOST_VECTORS = 2**16 - 1

#: Maps a copy of some stored entries, and what picks their columns from a vector `(m,)`, to a term for each entry.
Terms = Callable[[Tensor, Tensor | slice], Tensor]


def hold(module: nn.Module, name: str, tensor: Tensor | None) -> None:
    """Register a tensor so that a parameter stays one, and any other keeps its graph."""
    if isinstance(tensor, nn.Parameter):
        module.register_parameter(name, tensor)
    else:
        module.register_buffer(name, tensor)


class Matrix(nn.Module, ABC):
    """An (n, m) matrix. `values` holds the stored entries, and all others are 0."""

    values: Tensor
    #: The work of an elementwise pass, for each stored entry.
    entry_work = 1

    def __init__(self, values: Tensor, n: int, m: int) -> None:
        super().__init__()
        hold(self, "values", values)
        self.n, self.m = n, m

    @abstractmethod
    def times(self, vectors: Tensor) -> Tensor:
        """The product with each of `vectors` `(rows, m)`, as `(rows, n)`."""

    @abstractmethod
    def sums_over(self, rows: Tensor, masks: Tensor) -> Tensor:
        """For each k, the sum of row `rows[k]` over the columns that `masks[k]` marks."""

    @abstractmethod
    def row(self, row: int) -> tuple[Tensor, Tensor | slice]:
        """A row's stored entries, and what picks their columns."""

    @abstractmethod
    def row_totals(self, rows: Tensor, terms: Terms) -> Tensor:
        """The sum of the terms in each of `rows` `(count,)`. The term of a 0 must be 0."""

    @abstractmethod
    def column_totals(self, rows: Tensor, factors: Tensor, terms: Terms) -> Tensor:
        """The sum of the terms in each column, `(m,)`, over `rows` with these `factors`."""

    @abstractmethod
    def blocks(self, rows: Tensor, floors: Tensor) -> tuple[Tensor, Tensor]:
        """For each group of `rows` `(count, width)`, the columns with an entry above the group's `floors` `(count, m)`.

        Returns their entries `(count, width, most)` and their numbers `(count, most)`. Other entries may read as 0.
        """

    @abstractmethod
    def submatrices(self, indices: Tensor) -> Tensor:
        """The rows and columns `indices` `(count, width)` of a square matrix, `(count, width, width)`."""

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

    @property
    def product_work(self) -> float:
        """The work of `times` for each vector of a batch."""
        return min(self.values.numel() / 4, self.n * self.m / 30) + self.n + self.m

    @abstractmethod
    def transposed(self) -> "Matrix": ...

    @abstractmethod
    def with_values(self, values: Tensor) -> "Matrix":
        """The same pattern with other stored entries."""

    @abstractmethod
    def degrees(self) -> tuple[Tensor, Tensor, Tensor]:
        """In float64, the row sums and column sums without the diagonal, which could drown them, and the diagonal."""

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
    def sparse(self) -> "SparseMatrix": ...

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

    def sparse(self) -> "SparseMatrix":
        if self.n <= rows_per_chunk(self.m, device := self.values.device):
            rows, columns = self.values.nonzero().T.contiguous()
            return SparseMatrix(rows, columns, self.values[rows, columns], self.n, self.m)
        ends = [0, *itertools.accumulate(int(chunk.count_nonzero()) for chunk in row_chunks(self.values))]
        check_memory(ends[-1] * (16 + self.values.element_size()), device, "Listing the matrix's entries", SPARSER)
        places, values = torch.empty(2, ends[-1], dtype=torch.long, device=device), self.values.new_empty(ends[-1])
        for span, start, end in zip(spans(self.n, self.m, device), ends, ends[1:], strict=False):
            rows, columns = self.values[span].nonzero().T
            places[0, start:end], places[1, start:end] = rows + span.start, columns
            values[start:end] = self.values[span][rows, columns]
        return SparseMatrix(places[0], places[1], values, self.n, self.m)


class SparseMatrix(Matrix):
    """Distinct entries in row-major order. A sparse tensor as a buffer would break `deepcopy`."""

    rows: Tensor
    columns: Tensor
    entry_work = 5

    def __init__(self, rows: Tensor, columns: Tensor, values: Tensor, n: int, m: int) -> None:
        super().__init__(values, n, m)
        hold(self, "rows", rows)
        hold(self, "columns", columns)

    @staticmethod
    def no_rows(m: int, device: torch.device) -> "SparseMatrix":
        nothing = torch.empty(0, dtype=torch.float64, device=device)
        return SparseMatrix(nothing.long(), nothing.long(), nothing, 0, m)

    @staticmethod
    def from_entries(rows: Tensor, columns: Tensor, values: Tensor, n: int, m: int) -> "SparseMatrix":
        """From entries in any order. Repeated ones add up."""
        keys = columns.add(rows, alpha=m)
        if (keys[:-1] < keys[1:]).all():
            return SparseMatrix(rows.clone(), columns.clone(), values.clone(), n, m)
        keys, place = keys.unique(return_inverse=True)
        return SparseMatrix(keys // m, keys % m, totals(place, values, len(keys)), n, m)

    def times(self, vectors: Tensor) -> Tensor:
        if len(vectors) > _MOST_VECTORS:
            return stacked([self.times(part) for part in vectors.split(_MOST_VECTORS)])
        spend()
        by_column = vectors.T.contiguous()
        if not (self.values.requires_grad and torch.is_grad_enabled()):
            if vectors.requires_grad and (self.values.is_inference() or self.columns.is_inference()):
                rows, columns, values = map(for_autograd, (self.rows, self.columns, self.values))
                return (SparseMatrix(rows, columns, values, self.n, self.m)._operator() @ by_column).T
            return (self._operator() @ by_column).T
        # The backward pass of a sparse product would hold all n × m gradients.
        result = vectors.new_zeros(self.n, len(vectors))
        for span in spans(len(self.values), len(vectors), vectors.device):
            terms = self.values[span, None] * by_column.index_select(0, self.columns[span])
            result = result.index_add(0, self.rows[span], terms)
        return result.T

    @derived
    def _operator(self) -> Tensor:
        values = self.values.detach()
        if len(values) >= _DENSE_FROM * self.n * self.m:
            return values.new_zeros(self.n, self.m).index_put_((self.rows, self.columns), values)
        return _compressed(self.row_starts(), self.columns, values, (self.n, self.m))

    @derived
    def row_starts(self) -> Tensor:
        """Where each row's entries begin, and where the last one's end, `(n + 1,)`."""
        return torch.searchsorted(self.rows, torch.arange(self.n + 1, device=self.rows.device))

    def entries_in(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """The stored entries of these rows, one row after another: their places in `rows` and in `values`."""
        starts = self.row_starts()
        ends = starts[rows + 1]
        lengths = ends - starts[rows]
        owners = torch.repeat_interleave(lengths)
        return owners, (ends - lengths.cumsum(0))[owners] + torch.arange(len(owners), device=owners.device)

    def padded_rows(self) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """The non-empty rows in blocks: their numbers, their entries `(count, length)`, and which are not padding."""
        starts = self.row_starts()
        lengths = starts.diff()
        # Rows within a factor of two in length share a block, so padding at most doubles the work.
        classes = torch.frexp(lengths.float()).exponent
        for size_class in classes[lengths > 0].unique().tolist():
            group = (classes == size_class).nonzero()[:, 0]
            slots = torch.arange(int(lengths[group].max()), device=starts.device)
            for span in spans(len(group), len(slots), starts.device):
                stored = slots < lengths[group[span], None]
                yield group[span], starts[group[span], None] + slots * stored, stored

    def sums_over(self, rows: Tensor, masks: Tensor) -> Tensor:
        owners, entries = self.entries_in(rows)
        return totals(owners, self.values[entries] * masks[owners, self.columns[entries]], len(rows))

    def row(self, row: int) -> tuple[Tensor, Tensor | slice]:
        start, end = self.row_starts()[row : row + 2].tolist()
        return self.values[start:end], self.columns[start:end]

    def _terms_in(self, rows: Tensor, terms: Terms) -> Iterator[tuple[slice, Tensor, Tensor, Tensor]]:
        """For chunks of `rows`: each entry's place in the chunk, its column, and its term."""
        for span in spans(max(len(rows), 1), len(self.values) // max(self.n, 1), rows.device):
            owners, entries = self.entries_in(rows[span])
            columns = self.columns.index_select(0, entries)
            yield span, owners, columns, terms(self.values.index_select(0, entries), columns)

    def row_totals(self, rows: Tensor, terms: Terms) -> Tensor:
        chunks = self._terms_in(rows, terms)
        return stacked([totals(owners, values, len(rows[span])) for span, owners, _, values in chunks])

    def column_totals(self, rows: Tensor, factors: Tensor, terms: Terms) -> Tensor:
        result = factors.new_zeros(self.m)
        for span, owners, columns, values in self._terms_in(rows, terms):
            result.index_add_(0, columns, factors[span].index_select(0, owners) * values)
        return result

    def blocks(self, rows: Tensor, floors: Tensor) -> tuple[Tensor, Tensor]:
        count, width = rows.shape
        owners, entries = self.entries_in(rows.flatten())
        values, keys = self.values[entries], self.columns[entries].add_(owners // width, alpha=self.m)
        above = (values > floors.flatten()[keys]).nonzero()[:, 0]
        keys, key_of = keys[above].unique(return_inverse=True)
        groups = keys // self.m
        slots = torch.arange(len(keys), device=keys.device) - torch.searchsorted(groups, groups)
        most = int(slots.max()) + 1 if len(slots) else 0
        blocks = values.new_zeros(count * width, most).index_put_((owners[above], slots[key_of]), values[above])
        return blocks.view(count, width, most), keys.new_zeros(count, most).index_put_((groups, slots), keys % self.m)

    def submatrices(self, indices: Tensor) -> Tensor:
        count, width = indices.shape
        places = torch.arange(width, device=indices.device).expand(count, -1)
        slot_of = indices.new_full((count, self.m), -1).scatter_(1, indices, places)
        owners, entries = self.entries_in(indices.flatten())
        slots = slot_of[owners // width, self.columns[entries]]
        inside = (slots >= 0).nonzero()[:, 0]
        result = self.values.new_zeros(count * width, width)
        return result.index_put_((owners[inside], slots[inside]), self.values[entries[inside]]).view(
            count, width, width
        )

    def dense_rows(self, rows: Tensor) -> Tensor:
        owners, entries = self.entries_in(rows)
        return self.values.new_zeros(len(rows), self.m).index_put_(
            (owners, self.columns[entries]), self.values[entries]
        )

    @derived
    def transposed(self) -> "SparseMatrix":
        if len(self.values) <= rows_per_chunk(1, self.values.device):
            columns, order = self.columns.sort(stable=True)
            return SparseMatrix(columns, self.rows[order], self.values[order], self.m, self.n)
        check_memory(len(self.values) * 24, self.values.device, "Transposing the matrix", SPARSER)
        # A counting sort, so that a time limit can end it between two chunks.
        counts = self.columns.new_zeros(self.m)
        for chunk in row_chunks(self.columns):
            counts.index_add_(0, chunk, torch.ones_like(chunk))
        cursors = counts.cumsum(0) - counts
        rows, columns, values = (torch.empty_like(part) for part in (self.rows, self.columns, self.values))
        for part in rows, columns, values:
            # Touching fresh memory in order is far quicker than at random.
            for chunk in row_chunks(part):
                chunk.zero_()
        for span in spans(len(values), 4, values.device):
            keys, order = self.columns[span].sort(stable=True)
            distinct, runs, lengths = keys.unique_consecutive(return_inverse=True, return_counts=True)
            places = (cursors[distinct] - lengths.cumsum(0) + lengths)[runs] + torch.arange(
                len(keys), device=keys.device
            )
            cursors[distinct] += lengths
            rows[places], columns[places], values[places] = keys, self.rows[span][order], self.values[span][order]
        return SparseMatrix(rows, columns, values, self.m, self.n)

    def with_values(self, values: Tensor) -> "SparseMatrix":
        return SparseMatrix(self.rows, self.columns, values, self.n, self.m)

    def lifted(self, columns: Tensor, m: int) -> "SparseMatrix":
        """A matrix of m columns, of which `columns` are these."""
        return SparseMatrix.from_entries(self.rows, columns[self.columns], self.values, self.n, m)

    def position(self, entry: int) -> tuple[int, int]:
        return int(self.rows[entry]), int(self.columns[entry])

    def where(self, keep: Tensor) -> "SparseMatrix":
        """Only the stored entries that `keep` marks."""
        kept = keep.nonzero()[:, 0]
        rows, columns, values = (part.index_select(0, kept) for part in in_turn((self.rows, self.columns, self.values)))
        return SparseMatrix(rows, columns, values, self.n, self.m)

    def degrees(self) -> tuple[Tensor, Tensor, Tensor]:
        out, into, loops = (self.values.new_zeros(self.n, dtype=torch.float64) for _ in range(3))
        for span in spans(len(self.values), 1, self.values.device):
            rows, columns, values = self.rows[span], self.columns[span], self.values[span].double()
            arcs = values * (rows != columns)
            out.index_add_(0, rows, arcs)
            into.index_add_(0, columns, arcs)
            loops.index_add_(0, rows, values - arcs)
        return out, into, loops

    def both_ways(self) -> Matrix:
        forth = self.where(self.rows != self.columns)
        back = forth.transposed()
        if torch.equal(forth.rows, back.rows) and torch.equal(forth.columns, back.columns):
            return forth.with_values(forth.values + back.values)
        parts, starts = [], torch.stack([forth.row_starts(), back.row_starts()])
        for span in spans(self.n, 8 * len(forth.values) // self.n, self.values.device):
            own, other = (slice(*ends) for ends in starts[:, [span.start, span.stop]].tolist())
            entries = (torch.cat([getattr(forth, name)[own], getattr(back, name)[other]]) for name in _FIELDS)
            parts.append(SparseMatrix.from_entries(next(entries), next(entries), next(entries), self.n, self.m))
        rows, columns, values = (torch.cat([getattr(part, name) for part in parts]) for name in in_turn(_FIELDS))
        return SparseMatrix(rows, columns, values, self.n, self.m)

    def sparse(self) -> "SparseMatrix":
        return self

    def row_sums(self) -> Tensor:
        return totals(self.rows, self.values, self.n)

    def column_sums(self) -> Tensor:
        return totals(self.columns, self.values, self.m)

    def by_row(self, vector: Tensor) -> Tensor:
        return vector.index_select(0, self.rows)

    def by_column(self, vector: Tensor) -> Tensor:
        return vector.index_select(0, self.columns)

    def row_maxima(self) -> Tensor:
        """Each row's largest entry, and at least 0."""
        return maxima(self.rows, self.values, self.n)


def _compressed(starts: Tensor, columns: Tensor, values: Tensor, shape: tuple[int, int]) -> Tensor:
    return torch.sparse_csr_tensor(starts, columns, values, shape, device=values.device, check_invariants=False)


# torch warns once that this layout is in beta. Changing the filters later would not be safe among threads.
with warnings.catch_warnings(action="ignore"):
    _nothing = torch.zeros(1, dtype=torch.long, device="cpu")
    _compressed(_nothing, _nothing[:0], _nothing[:0], (0, 0))


def stack_rows(matrices: Sequence[SparseMatrix]) -> SparseMatrix:
    """One matrix below another."""
    starts = [0, *itertools.accumulate(matrix.n for matrix in matrices)]
    rows = torch.cat([matrix.rows + start for matrix, start in zip(matrices, starts, strict=False)])
    columns, values = (torch.cat([getattr(matrix, name) for matrix in matrices]) for name in ("columns", "values"))
    return SparseMatrix(rows, columns, values, starts[-1], matrices[0].m)


def totals(groups: Tensor, values: Tensor, count: int) -> Tensor:
    """The sum of `values` in each of `count` groups."""
    return values.new_zeros(count).index_add(0, groups, values)


def products(groups: Tensor, values: Tensor, count: int) -> Tensor:
    """The product of `values` ≥ 0 in each of `count` groups."""
    return totals(groups, values.log(), count).exp()


def maxima(groups: Tensor, values: Tensor, count: int) -> Tensor:
    """The largest of `values` in each of `count` groups, and at least 0."""
    return values.new_zeros(count).scatter_reduce(0, groups, values, "amax")
