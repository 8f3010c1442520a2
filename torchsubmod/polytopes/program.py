"""The general linear oracle, a cvxpy problem. This is where tensors cross to the host."""

import warnings
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsubmod._effort import seconds_left, spend
from torchsubmod.errors import InputError, SolverError

Description = Callable[[Any], list[Any]]

# The solver sees costs of at most 1, so its default of 1e-7 would ignore the seventh digit.
_HIGHS_TOLERANCES = {"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9}
# Presolve would run again for every cost, and takes longer than it saves.
HIGHS_OPTIONS = {**_HIGHS_TOLERANCES, "presolve": "off"}
_INFEASIBLE = 2  # linprog's status
_SOLVE_WORK, _COLUMN_WORK = 3e6, 1e4


class EmptyRegion(InputError):
    def __init__(
        self, message: str = "The region is empty: no point of the unit cube meets all of its constraints."
    ) -> None:
        super().__init__(message)


class _Model(NamedTuple):
    problem: Any
    x: Any
    cost: Any
    options: dict[str, Any]


class Program:
    """max w·x over the box [0, upper] and `describe(x)`. It is built on first use, and then only w changes."""

    def __init__(self, upper: Tensor, describe: Description) -> None:
        self._upper, self._describe = upper, describe

    def __reduce__(self) -> tuple[Any, ...]:
        # A solved problem can't be copied.
        return Program, (self._upper, self._describe)

    @cached_property
    def _model(self) -> _Model:
        import cvxpy as cp

        upper = self._upper.numpy()
        x, cost = cp.Variable(len(upper), bounds=[np.zeros_like(upper), upper]), cp.Parameter(len(upper))
        problem = cp.Problem(cp.Maximize(cost @ x), self._describe(x))
        return _Model(problem, x, cost, _solver_options(problem))

    def maximize(self, w: Tensor) -> Tensor:
        """An optimum for each of `w` `(rows, n)`."""
        points = np.stack([self._solve(row) for row in w.cpu().numpy()])
        return torch.from_numpy(points).to(w.device)

    def _solve(self, w: np.ndarray) -> np.ndarray:
        spend(_SOLVE_WORK + _COLUMN_WORK * len(w))
        upper = self._upper.numpy()
        self._model.cost.value = unit_costs(w, upper)[0]
        if not _solved(self._model.problem, self._model.options):
            raise EmptyRegion
        return np.clip(self._model.x.value, 0, upper)


def unit_costs(w: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, float]:
    """w with a largest magnitude of 1, for the solvers' absolute tolerances, and the scale by which it was divided."""
    w = w * (upper > 0)
    scale = float(np.abs(w).max()) or 1.0
    return w / scale, scale


def solve(problem: Any) -> bool:
    """Solve a cvxpy problem once, and say whether it is feasible."""
    return _solved(problem, _solver_options(problem))


class LinearSolution(NamedTuple):
    x: np.ndarray
    duals: np.ndarray


def solve_lp(cost: np.ndarray, A: Any, b: np.ndarray, equal: bool = False) -> LinearSolution | None:
    """min cost·x over x ≥ 0 with Ax ≤ b, or Ax = b, or None if there is no such x. It is solved once, without cvxpy."""
    from scipy.optimize import linprog

    rows = {"A_eq": A, "b_eq": b} if equal else {"A_ub": A, "b_ub": b}
    result = linprog(cost, **rows, method="highs", options={**_HIGHS_TOLERANCES, "time_limit": seconds_left()})
    spend()
    if result.status == _INFEASIBLE:
        return None
    if not result.success:
        raise SolverError(f"HiGHS failed on a linear program: {result.message}")
    duals = -result.eqlin.marginals if equal else np.maximum(-result.ineqlin.marginals, 0)
    return LinearSolution(np.maximum(result.x, 0), duals)


def _solver_options(problem: Any) -> dict[str, Any]:
    if not problem.is_dcp() or problem.is_mixed_integer():
        raise InputError("The region must be convex: keep to cvxpy's DCP rules, and use no integer variables.")
    return {"solver": "HIGHS", **HIGHS_OPTIONS} if problem.is_lp() else {"solver": "CLARABEL"}


def _solved(problem: Any, options: dict[str, Any]) -> bool:
    """True at an optimum and False if there is no feasible point. Any other end is an error."""
    import cvxpy as cp

    try:
        with warnings.catch_warnings():
            # The status tells the same, and is checked.
            warnings.filterwarnings("ignore", "Solution may be inaccurate")
            # A warm start would let earlier solves decide ties.
            problem.solve(warm_start=False, time_limit=seconds_left(), **options)
    except cp.SolverError as error:
        spend()
        raise SolverError(f"{options['solver']} failed on the linear oracle: {error}") from error
    spend()
    if problem.status not in (cp.OPTIMAL, cp.INFEASIBLE):
        raise SolverError(f"{options['solver']} ended the linear oracle with the status {problem.status!r}.")
    return problem.status == cp.OPTIMAL
