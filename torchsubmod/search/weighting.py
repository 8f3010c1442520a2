"""The search for a set that satisfies some clauses within some rows, by clause weighting. On the host."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsubmod._core.matrices import as_scipy
from torchsubmod._core.stopping import StoppingCriterion, checkpoint
from torchsubmod._core.threads import SLICE, in_threads
from torchsubmod._kernels.clauses import Formula, Walker, satisfy
from torchsubmod._kernels.rows import Array, CompressedRows
from torchsubmod.constraints.rows import Rows
from torchsubmod.search.problem import Problem, positive

_FIRST_READS = 3 * 10**5


class Weighting:
    """Walkers that flip only some `elements`, among which all of a first set are. It knows nothing of tests.

    Attributes:
        weights: each clause's. Those of a cover are high where a client is hard to serve.
        entries: the clauses' lengths, added up.
        reads: how many numbers each walker has read.
    """

    def __init__(self, problem: Problem, rows: Rows, elements: Tensor, clauses: Any, wanted: bool) -> None:
        """`clauses` is a SciPy matrix of ones, with a column for each of the elements."""
        self._problem, self._rows, self._elements, self._clauses = problem, rows, elements, clauses.tocsr()
        # Powers of two round nothing.
        self._scales = 0.5 ** np.frexp(rows.matrix.row_sizes().numpy())[1]
        entries = as_scipy(rows.matrix)[:, elements.numpy()].multiply(self._scales[:, None]).tocsr()
        costs = positive(rows.costs[elements]).numpy() if wanted else np.ones(len(elements))
        self._formula = Formula(*_both_ways(self._clauses), wanted, *_both_ways(entries), costs, rows.counts_only)
        self._walkers: list[Walker] = []
        self.entries, self.reads = clauses.nnz, 0.0

    @property
    def weights(self) -> Array:
        return self._walkers[0].weights

    def begin(self, mask: Tensor, count: int, wishes: Array | float = 0.0) -> None:
        """`wishes` say what each of the elements is worth in the set, in about units of 1."""
        clauses, chosen = self._clauses, mask[self._elements].numpy()
        weights = np.ones(clauses.shape[0], np.int64)
        holds = (chosen == self._formula.wanted).astype(np.int64)
        counts, sums = (np.int32(clauses @ own) for own in (holds, holds * np.arange(len(chosen))))
        scores = np.where(holds, -(clauses.T @ (weights * (counts == 1))), clauses.T @ (weights * (counts == 0)))
        scores = scores + np.where(chosen, -1e6, 1e6) * wishes
        stamps = np.r_[np.where(self._rows.forced[self._elements], np.inf, -9), 0]
        room = self._rows.room(mask[None])[0].numpy() * self._scales
        first = chosen, np.int64(scores), stamps, weights, counts, sums, _listed(counts == 0), room, _listed(room < 0)
        self._walkers = [Walker(*(np.array(part) for part in first)) for _ in range(count)]

    def run(self, reads: float, stop: StoppingCriterion) -> Tensor | None:
        """A set that meets all, if one is found before each walker has read so many more numbers."""
        lanes, allowance = np.arange(len(self._walkers)), _FIRST_READS
        while reads > 0 and not stop():
            checkpoint()
            seeds = self._problem.draws.integers(2**48, size=len(lanes)).tolist()

            def walk(own: Array, seeds: list[int] = seeds, allowance: int = allowance) -> int:
                return sum(satisfy(self._formula, self._walkers[lane], seeds[lane], allowance) for lane in own)

            stop.count(self._problem.iterations_for(sum(in_threads(walk, lanes, len(lanes) * allowance))))
            self.reads, reads, allowance = self.reads + allowance, reads - allowance, min(2 * allowance, SLICE)
            for walker in self._walkers:
                if not walker.broken[0, -1] + walker.overrun[0, -1]:
                    return torch.zeros_like(self._rows.usable).index_copy_(
                        0, self._elements, torch.tensor(walker.chosen)
                    )
        return None


def _both_ways(matrix: Any) -> tuple[CompressedRows, CompressedRows]:
    return _compressed(matrix), _compressed(matrix.T.tocsr())


def _compressed(matrix: Any) -> CompressedRows:
    """With one type for all. Only the rows' values are read."""
    values = matrix.data if matrix.dtype == np.float64 else np.empty(0)
    return CompressedRows(
        values, matrix.indices.astype(np.int32), matrix.indptr.astype(np.int64), np.zeros(1, np.int64)
    )


def _listed(is_in: Array) -> Array:
    listed, items = np.zeros((2, len(is_in) + 1), np.int32), is_in.nonzero()[0]
    listed[0, : len(items)], listed[1, items], listed[0, -1] = items, np.arange(len(items)), len(items)
    return listed
