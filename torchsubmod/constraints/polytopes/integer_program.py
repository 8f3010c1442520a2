"""HiGHS's branch and bound, with a bound that allows for its tolerances. It can be read whenever the solve is ended."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from torchsubmod._core.numerics import rounding_of
from torchsubmod._core.stopping import seconds_left
from torchsubmod._core.waiting import check_time, interruptibly

# HiGHS's tolerances are absolute. It gets gains of up to this size, and rows whose largest entry is about 1.
_LARGEST_GAIN = 2.0**14
# It may prune a node that is better by the first amount, and overlook the second in each variable's gain.
_PRUNED, _OVERLOOKED = 1e-6, 1e-7
# It could take a smaller entry for a rounding error.
_LEAST_ENTRY = 1e-5
# A set that breaks a row by less than its tolerance can make it lose a whole branch. On this grid, no set does.
_GRID, _FEASIBILITY = 2.0**-16, 1e-7


class IntegerProgram:
    """max gains·z over rows·z ≤ limits in the unit cube, where the first `whole` variables are 0 or 1.

    Attributes:
        value: of the best point so far.
        found: the whole variables of each point that was the best so far. They may break the rows slightly.
        tolerance: what the bound adds to HiGHS's own.
        nodes: how many it has visited, and `looks` how often it has asked whether to go on: after each dive or round.
        is_infeasible: whether it is proved that there is no point.
    """

    def __init__(self, gains: np.ndarray, rows: Any, limits: np.ndarray, whole: int) -> None:
        """`rows` is a SciPy matrix."""
        self._unit = float(_power_above(np.abs(gains).max())) / _LARGEST_GAIN
        self._gains, self._whole, (self._rows, self._limits) = gains / self._unit, whole, _tamed(rows, limits, whole)
        self.tolerance = self._unit * (_PRUNED + _OVERLOOKED * len(gains)) + rounding_of(len(gains)) * abs(gains).sum()
        self.found: list[np.ndarray] = []
        self.value, self.entries, self.looks, self.is_solved = -math.inf, rows.nnz, 0, False
        self._ceiling, self._gap, self.nodes, self.is_infeasible = math.inf, 0.0, 0, False

    @property
    def bound(self) -> float:
        return max(self._ceiling, self.value + self._gap) + self.tolerance

    def solve(self, start: np.ndarray | None, gap: float, goes_on: Callable[[], bool]) -> None:
        """Until nothing can be better by `gap`, or while `goes_on`. `start` has a feasible point's whole variables."""
        import highspy

        check_time(6e-8 * (self.entries + 4 * len(self._gains)))
        self._gap, highs, count = max(gap - 2 * self.tolerance, 0), highspy.Highs(), len(self._gains)
        options = {"mip_rel_gap": 0.0, "mip_abs_gap": self._gap / self._unit, "time_limit": seconds_left()}
        for option, value in {"output_flag": False, "mip_feasibility_tolerance": _FEASIBILITY, **options}.items():
            highs.setOptionValue(option, value)
        rows, columns = self._rows, np.arange(count, dtype=np.int32)
        highs.addVars(count, np.zeros(count), np.ones(count))
        highs.changeColsCost(count, columns, -self._gains)
        highs.changeColsIntegrality(self._whole, columns[: self._whole], np.ones(self._whole, np.uint8))
        lower = np.full(rows.shape[0], -math.inf)
        highs.addRows(len(lower), lower, self._limits, rows.nnz, rows.indptr[:-1], rows.indices, rows.data)
        if start is not None:
            highs.setSolution(self._whole, columns[: self._whole], start.astype(float))
        try:
            interruptibly(lambda should_stop: self._run(highs, lambda: should_stop() or not goes_on()))
        finally:
            # If it still runs, this also reaches the steps that read its clock but never call back, such as presolve.
            highs.setOptionValue("time_limit", 0.0)

    def _run(self, highs: Any, should_stop: Callable[[], bool]) -> None:
        def look(event: Any) -> None:
            self.looks, self.nodes = self.looks + 1, event.data_out.mip_node_count
            self._note(event.data_out.mip_primal_bound, event.data_out.mip_dual_bound)
            event.interrupt(should_stop())

        def keep(event: Any) -> None:
            self.found.append(np.array(event.data_out.mip_solution[: self._whole]) > 0.5)

        highs.cbMipInterrupt.subscribe(look)
        highs.cbMipImprovingSolution.subscribe(keep)
        highs.run()
        info, status = highs.getInfo(), highs.getModelStatus().name
        if status in ("kOptimal", "kInterrupt", "kTimeLimit"):
            if highs.getSolution().value_valid:
                self.found.append(np.array(highs.getSolution().col_value[: self._whole]) > 0.5)
                self._note(info.objective_function_value, info.mip_dual_bound)
            self.is_solved = status == "kOptimal"
        else:
            # If there was a start, HiGHS has failed, and nothing that it said counts.
            self._ceiling, self.is_infeasible = math.inf, status == "kInfeasible"

    def _note(self, primal: float, dual: float) -> None:
        # The value comes first, so that another thread never reads a bound without it.
        self.value = max(self.value, -primal * self._unit)
        self._ceiling = -dual * self._unit


def _power_above(sizes: np.ndarray) -> np.ndarray:
    return np.ldexp(1.0, np.clip(np.frexp(sizes)[1], -1000, 1000))


def _on_grid(numbers: np.ndarray) -> np.ndarray:
    return np.floor(numbers.clip(-1e100, 1e100) / _GRID) * _GRID


def _tamed(rows: Any, limits: np.ndarray, whole: int) -> tuple[Any, np.ndarray]:
    """Scaled without rounding, and loosened so that no entry or overrun is tiny. Rows that can't bind are left out."""
    rows = rows.tocsr(copy=True)
    lengths = np.diff(rows.indptr)
    owners, largest = np.repeat(np.arange(len(limits)), lengths), np.zeros(len(limits))
    np.maximum.at(largest, owners, np.abs(rows.data))
    scales = _power_above(largest) / 2
    rows.data, limits = rows.data / scales[owners], limits / scales
    is_discrete = np.bincount(owners, rows.indices >= whole, len(limits)) == 0
    rows.data = np.where(is_discrete[owners], _on_grid(rows.data), rows.data)
    limits = np.where(is_discrete, _on_grid(limits), limits)
    is_tiny = np.abs(rows.data) < _LEAST_ENTRY
    limits = limits - np.bincount(owners, np.minimum(rows.data, 0) * is_tiny, len(limits))
    rows.data[is_tiny] = 0
    rows.eliminate_zeros()
    may_bind = rows.maximum(0).sum(1) > limits
    return rows[may_bind], limits[may_bind]
