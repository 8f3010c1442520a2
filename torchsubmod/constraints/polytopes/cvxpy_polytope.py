"""Regions written in cvxpy."""

from functools import cached_property, partial
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchsubmod._core.inputs import HOST, as_count
from torchsubmod._core.stopping import give_up
from torchsubmod._core.waiting import check_time
from torchsubmod._pickles import Data, Pickled
from torchsubmod.constraints.polytopes.base import TOLERANCE, Polytope
from torchsubmod.constraints.polytopes.cvxpy_program import Description, Program, standard_form, using_cvxpy
from torchsubmod.constraints.polytopes.duality import box_bound
from torchsubmod.constraints.polytopes.packing import PackingPolytope
from torchsubmod.constraints.polytopes.projection import ExplicitPolytope
from torchsubmod.errors import InputError, SolverError


class CvxpyPolytope(ExplicitPolytope, Pickled, pickled_as="CvxpyPolytope"):
    """A `Polytope` that you write in cvxpy: any convex part of the unit cube in n dimensions.

    HiGHS solves linear regions, and Clarabel solves the others.

    Args:
        constraints: a function from the cvxpy vector x to a list of convex constraints. They may use further variables.
        down_closed: whether lowering a coordinate never leaves the region. By default that is assumed if the origin is
            inside and every constraint is an upper limit on an increasing expression.

    Example:
        >>> region = ts.CvxpyPolytope(3, lambda x: [x.sum() <= 2, x[0] + x[1] <= 1])
        >>> region.contains([[1.0, 0.0, 1.0], [1.0, 1.0, 0.0]]).tolist()
        [True, False]
    """

    def __init__(self, n: int, constraints: Description, *, down_closed: bool | None = None) -> None:
        if not callable(constraints):
            raise InputError("constraints must be a function of x, such as lambda x: [cp.sum(x) <= 3].")
        self._set_up(torch.ones(as_count("n", n), dtype=torch.float64, device=HOST), constraints)
        if self.n:
            with using_cvxpy():
                increasing = _bounds_increasing_expressions(self)
            if down_closed is None:
                down_closed = increasing and bool(self.contains(torch.zeros_like(self.upper())))
        self.down_closed = down_closed is not False

    def _set_up(self, upper: Tensor, constraints: Description) -> None:
        Polytope.__init__(self, upper)
        self._constraints = constraints

    @classmethod
    def _derived(cls, upper: Tensor, constraints: Description, down_closed: bool) -> Self:
        region = cls.__new__(cls)
        region._set_up(upper, constraints)
        region.down_closed = down_closed
        return region

    def _to_data(self) -> Data:
        return {"upper": self.upper(), "constraints": self._constraints, "down_closed": self.down_closed}

    @classmethod
    def _from_data(cls, **data: Any) -> Self:
        return cls._derived(data["upper"].cpu(), data["constraints"], data["down_closed"])

    @cached_property
    def _program(self) -> Program:
        return Program(self.upper(), self.describe)

    def describe(self, x: Any) -> list[Any]:
        import cvxpy as cp

        try:
            constraints = self._constraints(x)
        except ValueError as error:
            raise InputError(f"constraints(x) failed for an x of length {self.n}: {error}") from error
        if not isinstance(constraints, list | tuple) or not all(isinstance(c, cp.Constraint) for c in constraints):
            raise InputError(f"constraints(x) returned {constraints!r}, but must return a list of constraints.")
        return list(constraints)

    def outer_regions(self) -> list[Polytope]:
        return [PackingPolytope.box(self.upper()), self]

    def _maximize(self, w: Tensor) -> Tensor:
        try:
            return self._program.maximize(w)
        except SolverError:
            give_up()
            raise

    def _bound(self, w: Tensor) -> Tensor:
        box = box_bound(w, self.upper(w.device))
        try:
            # This allows for far more than the solver's error, since Clarabel's answer is not checked.
            return torch.fmin(self._program.bound(w) + TOLERANCE * w.abs().sum(1), box)
        except SolverError:
            return box

    def _satisfies(self, x: Tensor) -> Tensor:
        return torch.tensor([self._holds_at(point) for point in x.cpu().numpy()], device=x.device)

    def _holds_at(self, point: np.ndarray) -> bool:
        with using_cvxpy() as cp:
            x = cp.Variable(self.n, value=point)
            constraints = self.describe(x)
            if all(_plainly_holds(constraint, x) for constraint in constraints):
                return True
            # Measured as a distance, the tolerance doesn't depend on the units of the constraints.
            nearby = standard_form(x, [*constraints, x >= point - TOLERANCE, x <= point + TOLERANCE])
        return nearby.minimize(np.zeros(self.n)) is not None

    def _scaled(self, b: float) -> Polytope:
        return self._derived(b * self.upper(), partial(_shrunk, self, b), self.down_closed)

    def _within(self, upper: Tensor) -> Polytope:
        return self._derived(upper, self._constraints, self.down_closed)

    def lifted(self, elements: Tensor, n: int) -> Polytope:
        return self._derived(
            self._lifted_upper(elements, n), partial(_on_part, self, elements.numpy()), self.down_closed
        )


def intersection(first: Polytope, second: Polytope) -> Polytope:
    upper, down_closed = (
        torch.minimum(first.upper(), second.upper()),
        first.down_closed and second.down_closed,
    )
    return CvxpyPolytope._derived(upper, partial(_both, first, second), down_closed)


def _both(first: Polytope, second: Polytope, x: Any) -> list[Any]:
    return first.describe(x) + second.describe(x)


def _on_part(region: Polytope, elements: np.ndarray, x: Any) -> list[Any]:
    return region.describe(x[elements])


def _shrunk(region: Polytope, b: float, x: Any) -> list[Any]:
    return region.describe(x / b) if b else []


def _plainly_holds(constraint: Any, x: Any) -> bool:
    check_time()
    return all(variable is x for variable in constraint.variables()) and bool(np.all(constraint.violation() <= 0))


def _bounds_increasing_expressions(region: Polytope) -> bool:
    """Whether each constraint reads g(x) ≤ 0 for an increasing g. It also refuses data that isn't finite."""
    import cvxpy as cp
    from scipy.sparse import issparse

    x = cp.Variable(region.n, nonneg=True)
    constraints = region.describe(x)
    for position, constraint in enumerate(constraints):
        for constant in constraint.constants():
            if not np.isfinite(constant.value.data if issparse(constant.value) else constant.value).all():
                raise InputError(f"constraints(x)[{position}] holds NaN or an infinity. Its data must be finite.")
    return all(
        isinstance(c, cp.constraints.Inequality) and (c.expr.is_nonpos() or _follows(c.expr, x, rising=True))
        for c in constraints
    )


def _follows(expression: Any, x: Any, rising: bool) -> bool:
    """Whether the expression provably never falls (or, if not `rising`, never rises) as x grows."""
    if expression.is_constant():
        return True
    if not expression.args:
        return rising and expression is x
    return all(
        argument.is_constant()
        or (expression.is_incr(i) and _follows(argument, x, rising))
        or (expression.is_decr(i) and _follows(argument, x, not rising))
        for i, argument in enumerate(expression.args)
    )
