"""The fast path of the linear oracle for Ax ≤ b: a HiGHS model that is kept, and only gets new costs."""

from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsubmod._effort import STEP, OutOfTime, seconds_left, spend
from torchsubmod._matrix import SparseMatrix
from torchsubmod.errors import SolverError
from torchsubmod.polytopes.program import HIGHS_OPTIONS, unit_costs

# The work of a solve for each entry and column, and of a pivot for each row and column.
_SETUP_WORK, _PIVOT_WORK = 60, 5


class KeptProgram:
    """max w·x over Ax ≤ b and the box [0, upper]. If `warm`, each solve starts from the last, which decides ties."""

    def __init__(self, rows: SparseMatrix, capacities: Tensor, upper: Tensor, warm: bool) -> None:
        self._rows, self._capacities, self._upper, self._warm = rows, capacities, upper, warm

    def __reduce__(self) -> tuple[Any, ...]:
        # A HiGHS model can't be copied.
        return KeptProgram, (self._rows, self._capacities, self._upper, self._warm)

    @cached_property
    def _model(self) -> Any:
        import highspy

        model, rows = highspy.Highs(), self._rows
        for option, value in {"output_flag": False, **HIGHS_OPTIONS}.items():
            model.setOptionValue(option, value)
        starts, columns = rows.row_starts()[:-1].int().numpy(), rows.columns.int().numpy()
        no_floor, capacities = np.full(rows.n, -np.inf), self._capacities.numpy()
        statuses = (
            model.addVars(rows.m, np.zeros(rows.m), self._upper.numpy()),
            model.addRows(rows.n, no_floor, capacities, len(columns), starts, columns, rows.values.numpy()),
        )
        if highspy.HighsStatus.kError in statuses:
            raise SolverError("HiGHS refused the rows of the linear oracle.")
        return model

    def maximize_with_prices(self, w: Tensor) -> tuple[Tensor, Tensor]:
        """An optimum for each of `w` `(count, n)`, and the dual values of the rows."""
        points, prices = zip(*(self._solve(row) for row in w.cpu().numpy()), strict=True)
        return torch.from_numpy(np.stack(points)).to(w.device), torch.from_numpy(np.stack(prices)).to(w.device)

    def _solve(self, w: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        spend(50 * STEP + _SETUP_WORK * (len(self._rows.values) + 4 * len(w)))
        model, upper = self._model, self._upper.numpy()
        costs, scale = unit_costs(w, upper)
        model.changeColsCost(len(w), np.arange(len(w), dtype=np.int32), -costs)
        if not (self._warm and self._run()):
            model.clearSolver()
            if not self._run():
                raise SolverError(f"HiGHS ended the linear oracle with the status {model.getModelStatus().name}.")
        solution = model.getSolution()
        return np.clip(solution.col_value, 0, upper), np.maximum(-scale * np.array(solution.row_dual), 0)

    def _run(self) -> bool:
        """Whether the solver reached an optimum."""
        model = self._model
        # HiGHS counts the time of all runs together.
        model.setOptionValue("time_limit", model.getRunTime() + seconds_left())
        model.run()
        status = model.getModelStatus().name
        if status == "kTimeLimit":
            raise OutOfTime
        pivots = max(model.getInfoValue("simplex_iteration_count")[1], 0)
        spend(pivots * (STEP + _PIVOT_WORK * (self._rows.n + self._rows.m)))
        return status == "kOptimal"
