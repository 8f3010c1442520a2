"""The general linear oracle, written in cvxpy. This is where tensors cross to the host."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsubmod._core.costs import cvxpy_solve
from torchsubmod._core.effort import spend
from torchsubmod.errors import InputError, SolverError
from torchsubmod.polytopes.highs import TOLERANCES, Compressed, Model, unit_costs
from torchsubmod.polytopes.standard_form import StandardForm, standard_form, using_cvxpy

Description = Callable[[Any], list[Any]]


class EmptyRegion(InputError):
    def __init__(
        self, message: str = "The region is empty: no point of the unit cube meets all of its constraints."
    ) -> None:
        super().__init__(message)


class _Translation(NamedTuple):
    form: StandardForm
    #: The user's parameters, each with the value that it had.
    settings: list[tuple[Any, np.ndarray]]

    def is_current(self) -> bool:
        return all(np.array_equal(_value_of(parameter), value) for parameter, value in self.settings)


def _value_of(parameter: Any) -> np.ndarray:
    value = parameter.value
    return value.toarray() if hasattr(value, "toarray") else np.array(value)


class Program:
    """max w·x over the box [0, upper] and `describe(x)`. It is built on first use, and then only w changes."""

    def __init__(self, upper: Tensor, describe: Description) -> None:
        self._upper, self._describe = upper, describe
        self._translation: _Translation | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Program, (self._upper, self._describe)

    def _form(self) -> StandardForm:
        if self._translation is None or not self._translation.is_current():
            upper = self._upper.numpy()
            with using_cvxpy() as cp:
                x = cp.Variable(len(upper), bounds=[np.zeros_like(upper), upper])
                constraints = self._describe(x)
                form = standard_form(x, constraints)
                settings = [(each, _value_of(each)) for c in constraints for each in c.parameters()]
            self._translation = _Translation(form, settings)
        return self._translation.form

    def maximize(self, w: Tensor) -> Tensor:
        """An optimum for each of `w` `(rows, n)`."""
        points = np.stack([self._solve(row) for row in w.cpu().numpy()])
        return torch.from_numpy(points).to(w.device)

    def _solve(self, w: np.ndarray) -> np.ndarray:
        spend(cvxpy_solve(len(w)))
        upper = self._upper.numpy()
        x = self._form().minimize(-unit_costs(w, upper)[0])
        if x is None:
            raise EmptyRegion
        return np.clip(x, 0, upper)


class LinearSolution(NamedTuple):
    x: np.ndarray
    duals: np.ndarray


def solve_lp(cost: np.ndarray, A: Any, b: np.ndarray, equal: bool = False) -> LinearSolution | None:
    """min cost·x over x ≥ 0 with Ax ≤ b, or Ax = b, or None if there is no such x. It is solved once, without cvxpy."""
    model = Model(np.zeros(len(cost)), np.full(len(cost), np.inf), TOLERANCES)
    model.add_rows(_by_rows(A), b if equal else np.full(len(b), -np.inf), b)
    model.set_costs(cost)
    status = model.solve()
    spend()
    if status == "kInfeasible":
        return None
    if status != "kOptimal":
        raise SolverError(f"HiGHS ended a linear program with the status {status}.")
    x, duals = model.solution()
    return LinearSolution(np.maximum(x, 0), duals if equal else np.maximum(duals, 0))


def _by_rows(A: Any) -> Compressed:
    if not isinstance(A, np.ndarray):
        return A.tocsr()
    rows, columns = A.nonzero()
    return Compressed(np.searchsorted(rows, np.arange(len(A) + 1)), columns, A[rows, columns])
