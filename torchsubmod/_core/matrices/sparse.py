"""A matrix that lists its entries."""

import itertools
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from torchsubmod._core.attributes import hold
from torchsubmod._core.cache import derived, for_autograd
from torchsubmod._core.chunks import in_turn, row_chunks, rows_per_chunk, spans, stacked
from torchsubmod._core.matrices.base import SPARSER, Matrix, Terms, maxima, totals
from torchsubmod._core.memory import check_memory
from torchsubmod._core.stopping import checkpoint

# From this share of non-zero entries, a dense product beats a sparse one.
_DENSE_FROM = 0.25
# Some of CUDA's sparse products are reported to return zeros for very many vectors.
_MOST_VECTORS = 2**16 - 1
_FIELDS = "rows", "columns", "values"


class SparseMatrix(Matrix, pickled_as="sparse matrix"):
    """Distinct entries in row-major order. A sparse tensor as a buffer would break `deepcopy`."""

    rows: Tensor
    columns: Tensor
    _pickled_attributes = "rows", "columns", "values", "n", "m"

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
        checkpoint()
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
            dense = values.new_empty(self.n, self.m)
            for chunk in row_chunks(dense):
                chunk.zero_()
            for span in spans(len(values), 1, values.device):
                dense.index_put_((self.rows[span], self.columns[span]), values[span])
            return dense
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
        shifts = (ends - lengths.cumsum(0)).index_select(0, owners)
        return owners, shifts.add_(torch.arange(len(owners), device=owners.device))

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

    def copy_on(self, device: torch.device) -> "SparseMatrix":
        """Unlike `to`, this leaves the matrix itself where it is."""
        return SparseMatrix(self.rows.to(device), self.columns.to(device), self.values.to(device), self.n, self.m)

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

    def take_rows(self, keep: Tensor) -> "SparseMatrix":
        """Only the rows that `keep` `(n,)` marks, numbered anew."""
        kept = self.where(keep[self.rows])
        return SparseMatrix((keep.cumsum(0) - 1)[kept.rows], kept.columns, kept.values, int(keep.sum()), self.m)

    def degrees(self, dtype: torch.dtype = torch.float64) -> tuple[Tensor, Tensor, Tensor]:
        out, into, loops = (self.values.new_zeros(self.n, dtype=dtype) for _ in range(3))
        for span in spans(len(self.values), 1, self.values.device):
            rows, columns, values = self.rows[span], self.columns[span], self.values[span].to(dtype)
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

    def row_sums(self) -> Tensor:
        return totals(self.rows, self.values, self.n)

    def column_sums(self) -> Tensor:
        return totals(self.columns, self.values, self.m)

    def by_row(self, vector: Tensor) -> Tensor:
        return vector.index_select(0, self.rows)

    def by_column(self, vector: Tensor) -> Tensor:
        return vector.index_select(0, self.columns)

    def whole_rows(self) -> Tensor:
        """Which rows hold only whole numbers."""
        return totals(self.rows, self.values.frac().abs_(), self.n) == 0

    def even_rows(self) -> Tensor:
        """Which rows store no two different entries."""
        return totals(self.rows, (self.values - self.values[self.row_starts()[self.rows]]).abs_(), self.n) == 0

    def signed_sums(self) -> tuple[Tensor, Tensor]:
        """The sum of each row's positive entries, and the size of the sum of its negative ones."""
        return totals(self.rows, self.values.relu(), self.n), totals(self.rows, self.values.neg().relu_(), self.n)

    def row_sizes(self) -> Tensor:
        """The largest size of an entry in each row."""
        return maxima(self.rows, self.values.abs(), self.n)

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
    columns, values = (torch.cat([getattr(matrix, name) for matrix in matrices]) for name in _FIELDS[1:])
    return SparseMatrix(rows, columns, values, starts[-1], matrices[0].m)


def as_sparse(matrix: Matrix) -> SparseMatrix:
    """A list of the entries of a dense matrix that are not 0, or a sparse one as it is."""
    if isinstance(matrix, SparseMatrix):
        return matrix
    if matrix.n <= rows_per_chunk(matrix.m, device := matrix.values.device):
        rows, columns = matrix.values.nonzero().T.contiguous()
        return SparseMatrix(rows, columns, matrix.values[rows, columns], matrix.n, matrix.m)
    ends = [0, *itertools.accumulate(int(chunk.count_nonzero()) for chunk in row_chunks(matrix.values))]
    check_memory(ends[-1] * (16 + matrix.values.element_size()), device, "Listing the matrix's entries", SPARSER)
    places, values = torch.empty(2, ends[-1], dtype=torch.long, device=device), matrix.values.new_empty(ends[-1])
    for span, start, end in zip(spans(matrix.n, matrix.m, device), ends, ends[1:], strict=False):
        rows, columns = matrix.values[span].nonzero().T
        places[0, start:end], places[1, start:end] = rows + span.start, columns
        values[start:end] = matrix.values[span][rows, columns]
    return SparseMatrix(places[0], places[1], values, matrix.n, matrix.m)


def as_dense(matrix: Matrix) -> Tensor:
    is_sparse = isinstance(matrix, SparseMatrix)
    return matrix.dense_rows(torch.arange(matrix.n, device=matrix.values.device)) if is_sparse else matrix.values


def as_scipy(matrix: SparseMatrix) -> Any:
    """For one on the host."""
    from scipy.sparse import csr_array

    return csr_array((matrix.values.numpy(), (matrix.rows.numpy(), matrix.columns.numpy())), (matrix.n, matrix.m))


def listed_rows(matrix: SparseMatrix) -> Callable[[int], list[tuple[float, int]]]:
    """What gives a row's entries with their columns, with no wait for the device."""
    starts, values, columns = (part.cpu().numpy() for part in (matrix.row_starts(), matrix.values, matrix.columns))

    def entries_of(row: int) -> list[tuple[float, int]]:
        entries = slice(starts[row], starts[row + 1])
        return list(zip(values[entries].tolist(), columns[entries].tolist(), strict=True))

    return entries_of
