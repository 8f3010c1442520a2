"""Two ways to give max w·x over Ax ≤ b and the box [0, upper] to HiGHS: whole, or some columns at a time."""

import numpy as np

from torchsubmod._core.costs import first_import, lp_pivot, lp_pricing, lp_start
from torchsubmod._core.effort import require_time, spend, work_left
from torchsubmod.errors import SolverError
from torchsubmod.polytopes.cvxpy_program import EmptyRegion
from torchsubmod.polytopes.highs import HIGHS_OPTIONS, SLICE, TOLERANCES, Compressed, Model
from torchsubmod.polytopes.waiting import check_time

# So many columns enter at a time, or fewer if they are long.
_BATCH, _LEAST_BATCH = 2**12, 2**6


class Whole:
    """All columns are in the model."""

    def __init__(self, rows: Compressed, capacities: np.ndarray, upper: np.ndarray) -> None:
        self.model = Model(np.zeros_like(upper), upper, HIGHS_OPTIONS)
        self.model.add_rows(rows, np.full(len(capacities), -np.inf), capacities)
        self._may_be_empty = bool((capacities < 0).any())
        self._entries, self._row_count = len(rows.data), len(capacities)

    def maximize(self, w: np.ndarray, warm: bool) -> tuple[np.ndarray, np.ndarray]:
        """An optimum and the rows' prices, for |w| ≤ 1. If `warm`, it starts from the last."""
        self.model.set_costs(-w)
        return _optimum(self.model, warm, self._entries, self._row_count, len(w), self._may_be_empty)


class Sifting:
    """The model holds only columns that have been profitable at some prices, and gets more until none is left.

    The dual simplex method starts with every profitable column at its upper bound. HiGHS then takes those of an
    overfull row back in one iteration, whose time grows with the square of their number. Here they are one batch.
    """

    def __init__(self, rows: Compressed, capacities: np.ndarray, upper: np.ndarray) -> None:
        check_time(first_import("scipy.sparse") + lp_pricing(len(rows.data)))
        from scipy.sparse import csr_array

        self._rows, self._capacities, self._upper = (
            csr_array(rows[::-1], (len(capacities), len(upper))),
            capacities,
            upper,
        )
        self._batch = int(np.clip(SLICE * len(upper) // len(rows.data), _LEAST_BATCH, _BATCH))
        self._sizes = np.maximum((1 / np.maximum(capacities, 1e-9)) @ self._rows, 1e-18)
        self._start_afresh()

    def _start_afresh(self) -> None:
        nothing, count = np.zeros(0), len(self._capacities)
        self.model, self._held, self._entries = Model(nothing, nothing, HIGHS_OPTIONS), nothing.astype(int), 0
        empty_rows = Compressed(np.zeros(count + 1, dtype=int), self._held, nothing)
        self.model.add_rows(empty_rows, np.full(count, -np.inf), self._capacities)

    def maximize(self, w: np.ndarray, warm: bool) -> tuple[np.ndarray, np.ndarray]:
        """As in `Whole`."""
        if not warm:
            self._start_afresh()
        x, prices = np.zeros_like(w), np.zeros_like(self._capacities)
        self.model.set_costs(-w[self._held])
        while True:
            if len(self._held):
                x[self._held], prices = _optimum(self.model, True, self._entries, len(prices), len(self._held))
            if not len(entering := self._most_profitable(w, prices)):
                return x, prices
            spend()
            columns = self._rows[:, entering].tocsc()
            self.model.add_columns(columns, -w[entering], self._upper[entering])
            self._held, self._entries = np.concatenate([self._held, entering]), self._entries + columns.nnz

    def _most_profitable(self, w: np.ndarray, prices: np.ndarray) -> np.ndarray:
        """Of the columns outside the model, by profit for the share of the capacities that they take."""
        work = lp_pricing(self._rows.nnz + len(w))
        require_time(work)
        spend(work)
        profits = w - prices @ self._rows
        profits[self._held] = 0
        found = np.flatnonzero(profits > TOLERANCES["dual_feasibility_tolerance"])
        if len(found) <= self._batch:
            return found
        return np.sort(found[np.argpartition(-profits[found] / self._sizes[found], self._batch)[: self._batch]])


def solver_for(rows: Compressed, capacities: np.ndarray, upper: np.ndarray) -> Whole | Sifting:
    has_long_row = np.diff(rows.indptr).max(initial=0) > 2 * _BATCH
    # Sifting starts from x = 0, which a negative limit rules out.
    return (Sifting if has_long_row and capacities.min() >= 0 else Whole)(rows, capacities, upper)


def _optimum(
    model: Model, warm: bool, entries: int, rows: int, columns: int, may_be_empty: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    spend(lp_start(entries, columns))
    for is_warm in (True, False) if warm else (False,):
        if not is_warm:
            model.forget()
        pivot_work = lp_pivot(rows, columns)
        status = model.solve(work_left() / pivot_work)
        spend(model.pivots * pivot_work)
        if status == "kOptimal":
            x, prices = model.solution()
            return x, np.maximum(prices, 0)
    if status == "kInfeasible" and may_be_empty:
        raise EmptyRegion
    raise SolverError(f"HiGHS ended the linear oracle with the status {status}.")
