"""The fast path of the linear oracle for Ax ≤ b: a HiGHS model that is kept, and only gets new costs."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsubmod._core.effort import OutOfTime
from torchsubmod._core.matrices import SparseMatrix
from torchsubmod.polytopes.highs import Compressed, unit_costs
from torchsubmod.polytopes.packing_solvers import Sifting, Whole, solver_for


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
            # The next share may go on from here. After Ctrl-C or an error, the solver's state is not known.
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
