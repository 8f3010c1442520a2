"""Dense and sparse matrices in one form, so that each loop over a row is written and compiled once."""

from typing import NamedTuple, TypeAlias

import numpy as np

from torchsubmod._core.threads import slices
from torchsubmod._kernels.compiling import inlined, kernel

Array: TypeAlias = np.ndarray

#: The columns of a dense matrix.
IN_ORDER = np.empty(0, np.int64)


class CompressedRows(NamedTuple):
    """A matrix for each lane, one below another in compressed rows. Lanes may share one.

    Attributes:
        starts: where each row's entries begin, and where the last one's end.
        firsts: the number of each lane's first row.
    """

    values: Array
    columns: Array
    starts: Array
    firsts: Array

    @property
    def length(self) -> float:
        """Of an average row."""
        return len(self.values) / max(len(self.starts) - 1, 1)

    @property
    def reads(self) -> float:
        """In a pass over such a row, about. Dense rows count less, since they vectorise."""
        return 15 + self.length * (1.5 if len(self.columns) else 0.4)

    def above(self, elements: Array, thresholds: Array) -> "CompressedRows":
        """The rows `elements` `(lanes, count)`, with only the entries above `thresholds` `(lanes, width)`."""
        lanes, count = elements.shape
        numbers, thresholds = (
            (elements + self.firsts[:, None]).ravel(),
            np.ascontiguousarray(thresholds, self.values.dtype),
        )
        ends, values, columns = np.zeros(len(numbers) + 1, np.int64), [self.values[:0]], [IN_ORDER]
        for span in slices(len(numbers), 10 + 2 * self.length):
            most = (self.starts[numbers[span] + 1] - self.starts[numbers[span]]).sum()
            kept = CompressedRows(np.empty(most, self.values.dtype), np.empty(most, np.int64), ends, IN_ORDER)
            size = _keep_above(self, numbers, count, thresholds, kept, span.start, span.stop)
            values.append(kept.values[:size].copy())
            columns.append(kept.columns[:size].copy())
        return CompressedRows(np.concatenate(values), np.concatenate(columns), ends, np.arange(lanes) * count)

    def transposed(self, count: int, width: int) -> "CompressedRows":
        """Of sparse matrices with `count` rows and `width` columns, by a counting sort."""
        starts = np.zeros((len(self.starts) - 1) // count * width + 2, np.int64)
        result = CompressedRows(
            np.empty_like(self.values), np.empty_like(self.columns), starts, self.firsts // count * width
        )
        for is_counting in True, False:
            for span in slices(len(self.starts) - 1, 5 + 5 * self.length):
                _transpose(self, count, width, result, is_counting, span.start, span.stop)
            if is_counting:
                starts.cumsum(out=starts)
        return result._replace(starts=starts[:-1])


class Budgets(NamedTuple):
    """Counts, groups and rows. A lower limit is a budget with its signs turned.

    Attributes:
        uses: what each element takes of each budget, sparse and in float64.
        room: `(lanes, budgets)`, what the lanes' sets leave.
    """

    uses: CompressedRows
    room: Array


@inlined
def row(rows: CompressedRows, lane: int, element: int) -> tuple[Array, Array]:
    """Its values, and what `column` needs."""
    number = rows.firsts[lane] + element
    start, stop = rows.starts[number], rows.starts[number + 1]
    return rows.values[start:stop], rows.columns[start:stop]


@inlined
def column(columns: Array, entry: int) -> np.uint64:
    """The compiler moves this choice out of the loop. An unsigned index needs no test for counting from the end."""
    return np.uint64(columns[entry] if len(columns) else entry)


@kernel
def _keep_above(
    rows: CompressedRows, numbers: Array, count: int, thresholds: Array, kept: CompressedRows, first: int, last: int
) -> int:
    size = 0
    for place in range(first, last):
        start, stop, own = rows.starts[numbers[place]], rows.starts[numbers[place] + 1], thresholds[place // count]
        values, columns = rows.values[start:stop], rows.columns[start:stop]
        for entry in range(len(values)):
            if values[entry] > own[column(columns, entry)]:
                kept.values[size], kept.columns[size] = values[entry], column(columns, entry)
                size += 1
        kept.starts[place + 1] = kept.starts[first] + size
    return size


@kernel
def _transpose(
    rows: CompressedRows, count: int, width: int, result: CompressedRows, is_counting: bool, first: int, last: int
) -> None:
    """Each start moves up by one place as its row fills."""
    for number in range(first, last):
        shift, own = number // count * width + 1 + is_counting, number % count
        for entry in range(rows.starts[number], rows.starts[number + 1]):
            place = result.starts[shift + rows.columns[entry]]
            result.starts[shift + rows.columns[entry]] = place + 1
            if not is_counting:
                result.values[place], result.columns[place] = rows.values[entry], own
