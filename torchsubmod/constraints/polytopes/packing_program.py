"""The fast path of the linear oracle for Ax ≤ b: a HiGHS model that is kept, and only gets new costs."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsubmod._core.matrices import SparseMatrix
from torchsubmod._core.stopping import OutOfTime, checkpoint, require_time
from torchsubmod._core.waiting import importing
from torchsubmod.constraints.polytopes.cvxpy_program import EmptyRegion
from torchsubmod.constraints.polytopes.highs import HIGHS_OPTIONS, SLICE, TOLERANCES, Compressed, Model, unit_costs
from torchsubmod.errors import SolverError

# So many columns enter at a time, or fewer if they are long.
_BATCH, _LEAST_BATCH = 2**12, 2**6


class Whole:
    """All columns are in the model."""

    def __init__(self, rows: Compressed, capacities: np.ndarray, upper: np.ndarray) -> None:
        self.model = Model(np.zeros_like(upper), upper, HIGHS_OPTIONS)
        self.model.add_rows(rows, np.full(len(capacities), -np.inf), capacities)
        self._may_be_empty = bool((capacities < 0).any())

    def maximize(self, w: np.ndarray, warm: bool) -> tuple[np.ndarray, np.ndarray]:
        """An optimum and the rows' prices, for |w| ≤ 1. If `warm`, it starts from the last."""
        self.model.set_costs(-w)
        return _optimum(self.model, warm, self._may_be_empty)


class Sifting:
    """The model holds only columns that have been profitable at some prices, and gets more until none is left.

    The dual simplex method starts with every profitable column at its upper bound. HiGHS then takes those of an
    overfull row back in one iteration, whose time grows with the square of their number. Here they are one batch.
    """

    def __init__(self, rows: Compressed, capacities: np.ndarray, upper: np.ndarray) -> None:
        importing("scipy.sparse", 0.1)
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
        self.model, self._held = Model(nothing, nothing, HIGHS_OPTIONS), nothing.astype(int)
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
                x[self._held], prices = _optimum(self.model, True)
            if not len(entering := self._most_profitable(w, prices)):
                return x, prices
            checkpoint()
            columns = self._rows[:, entering].tocsc()
            self.model.add_columns(columns, -w[entering], self._upper[entering])
            self._held = np.concatenate([self._held, entering])

    def _most_profitable(self, w: np.ndarray, prices: np.ndarray) -> np.ndarray:
        """Of the columns outside the model, by profit for the share of the capacities that they take."""
        require_time(8e-9 * (self._rows.nnz + len(w)))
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


def _optimum(model: Model, warm: bool, may_be_empty: bool = False) -> tuple[np.ndarray, np.ndarray]:
    checkpoint()
    for is_warm in (True, False) if warm else (False,):
        if not is_warm:
            model.forget()
        status = model.solve()
        if status == "kOptimal":
            x, prices = model.solution()
            return x, np.maximum(prices, 0)
    if status == "kInfeasible" and may_be_empty:
        raise EmptyRegion
    raise SolverError(f"HiGHS ended the linear oracle with the status {status}.")


class KeptProgram:
    """max w·x over Ax ≤ b and the box [0, upper]. If `warm`, each solve starts from the last, which decides ties.

    A thread takes a solver away while it uses it. Another thread then builds its own, so none ever waits.
    """

    def __init__(self, rows: SparseMatrix, capacities: Tensor, upper: Tensor, warm: bool) -> None:
        self._rows, self._capacities, self._upper, self._warm = rows, capacities, upper, warm
        self._idle: list[Whole | Sifting] = []

    def __reduce__(self) -> tuple[Any, ...]:
        # A HiGHS model can't be copied.
        return KeptProgram, (self._rows, self._capacities, self._upper, self._warm)

    def maximize_with_prices(self, w: Tensor) -> tuple[Tensor, Tensor]:
        """An optimum for each of `w` `(count, n)`, and the dual values of the rows."""
        points, prices = zip(*(self._solve(row) for row in w.cpu().numpy()), strict=True)
        return torch.from_numpy(np.stack(points)).to(w.device), torch.from_numpy(np.stack(prices)).to(w.device)

    def _solve(self, w: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        solver, upper = self._take_solver(), self._upper.numpy()
        costs, scale = unit_costs(w, upper)
        try:
            x, prices = solver.maximize(costs, self._warm)
        except OutOfTime:
            # The next stage may go on from here. After Ctrl-C or an error, the solver's state is not known.
            if not solver.model.is_busy:
                self._idle.append(solver)
            raise
        self._idle.append(solver)
        with np.errstate(over="ignore"):
            return np.clip(x, 0, upper), scale * prices

    def _take_solver(self) -> Whole | Sifting:
        try:
            return self._idle.pop()
        except IndexError:
            rows = Compressed(self._rows.row_starts().numpy(), self._rows.columns.numpy(), self._rows.values.numpy())
        return solver_for(rows, self._capacities.numpy(), self._upper.numpy())
