"""A linear program in HiGHS, whose solves end on time and on Ctrl-C."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from torchsubmod._core.stopping import OutOfTime, seconds_left
from torchsubmod._core.waiting import check_time, interruptibly
from torchsubmod.errors import SolverError

# The solver sees costs of at most 1, so its default of 1e-7 would ignore the seventh digit.
TOLERANCES = {"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9}
# Presolve would run again for every cost, and takes longer than it saves.
HIGHS_OPTIONS: dict[str, Any] = {**TOLERANCES, "presolve": "off"}

# A model of this size needs no thread until its pivots, times its size, come to this many.
_SMALL_SIDE, _SMALL_SIZE, _QUICK_PIVOTING = 2**13, 2**16, 2**24
#: So many entries are handed over at a time.
SLICE = 2**20
_NO_LIMIT = 2**31 - 1


class Compressed(NamedTuple):
    """A matrix by rows or by columns, under SciPy's names."""

    indptr: np.ndarray
    indices: np.ndarray
    data: np.ndarray


class Model:
    """min costs·x within bounds on x and on Ax. It serves one thread at a time.

    Attributes:
        is_busy: whether a solve that nobody waits for any more is still under way. The model is then of no use.
    """

    def __init__(self, lower: np.ndarray, upper: np.ndarray, options: dict[str, Any]) -> None:
        import highspy

        check_time(1e-7 * len(upper))
        self._highs, self.is_busy = highspy.Highs(), False
        self._most_pivots = options.get("simplex_iteration_limit", _NO_LIMIT)
        for option, value in {"output_flag": False, **options}.items():
            self._highs.setOptionValue(option, value)
        _check(self._highs.addVars(len(upper), lower, upper))

    def add_rows(self, rows: Compressed, lower: np.ndarray, upper: np.ndarray) -> None:
        cuts = np.searchsorted(rows.indptr, np.arange(SLICE, rows.indptr[-1], SLICE)).tolist()
        for first, last in itertools.pairwise([0, *cuts, len(lower)]):
            start, end = int(rows.indptr[first]), int(rows.indptr[last])
            check_time(4e-8 * (end - start))
            entries = rows.indptr[first:last] - start, rows.indices[start:end], rows.data[start:end]
            _check(self._highs.addRows(last - first, lower[first:last], upper[first:last], end - start, *entries))

    def add_columns(self, columns: Compressed, costs: np.ndarray, upper: np.ndarray) -> None:
        entries = len(columns.data), columns.indptr[:-1], columns.indices, columns.data
        _check(self._highs.addCols(len(costs), costs, np.zeros_like(upper), upper, *entries))

    def set_costs(self, costs: np.ndarray) -> None:
        self._highs.changeColsCost(len(costs), np.arange(len(costs), dtype=np.int32), costs)

    def set_bounds(self, lower: np.ndarray, upper: np.ndarray) -> None:
        self._highs.changeColsBounds(len(lower), np.arange(len(lower), dtype=np.int32), lower, upper)

    def set_row_limits(self, row: int, lower: float, upper: float) -> None:
        self._highs.changeRowBounds(row, lower, upper)

    def forget(self) -> None:
        """Start the next solve from nothing."""
        self._highs.clearSolver()

    def solution(self) -> tuple[np.ndarray, np.ndarray]:
        """x, and by how much the minimum falls for each unit that a row's limit rises."""
        solution = self._highs.getSolution()
        return np.array(solution.col_value), -np.array(solution.row_dual)

    def solve(self) -> str:
        """The name of HiGHS's status."""
        highs = self._highs
        # HiGHS counts the time of all runs together.
        highs.setOptionValue("time_limit", highs.getRunTime() + seconds_left())
        side = max(highs.getNumCol(), highs.getNumRow())
        size = highs.getNumNz() + side + 1
        is_small = side <= _SMALL_SIDE and size <= _SMALL_SIZE
        if not is_small or (status := self._run(_QUICK_PIVOTING // size)) == "kIterationLimit":
            self.is_busy = True
            status = interruptibly(self._run_until)
        if status == "kTimeLimit":
            raise OutOfTime
        return status

    def _run(self, most_pivots: int) -> str:
        highs = self._highs
        highs.setOptionValue("simplex_iteration_limit", min(most_pivots, self._most_pivots))
        highs.run()
        return highs.getModelStatus().name

    def _run_until(self, should_stop: Callable[[], bool]) -> str:
        self._highs.cbSimplexInterrupt.subscribe(lambda event: event.interrupt(should_stop()))
        status = self._run(_NO_LIMIT)
        self._highs.cbSimplexInterrupt.clear()
        self.is_busy = False
        return status


def _check(status: Any) -> None:
    if status.name == "kError":
        raise SolverError("HiGHS refused the data of a linear program. Its numbers may be too large.")


def unit_costs(w: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, float]:
    """w with a largest magnitude of 1, for the solvers' absolute tolerances, and the scale by which it was divided."""
    w = w * (upper > 0)
    scale = float(np.abs(w).max()) or 1.0
    return w / scale, scale
