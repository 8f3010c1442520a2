"""The general linear oracle, written in cvxpy. This is where tensors cross to the host."""

import contextlib
import threading
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsubmod._core.chunks import in_turn
from torchsubmod._core.stopping import checkpoint
from torchsubmod._core.waiting import check_time, holding, importing, interruptibly
from torchsubmod.constraints.polytopes.highs import HIGHS_OPTIONS, TOLERANCES, Compressed, Model, unit_costs
from torchsubmod.errors import InputError, SolverError

# cvxpy numbers its objects with a global counter, and has global modes.
_CVXPY_LOCK = threading.RLock()
# A row whose entries all lie beyond this factor from 1 is brought near 1.
_FAR = 2.0**10
# A smaller price is noise. A variable without bounds must have its charges cancel to this share.
_LEAST_PRICE, _CANCELLED = 1e-14, 1e-9
Description = Callable[[Any], list[Any]]


@contextlib.contextmanager
def using_cvxpy() -> Iterator[Any]:
    """The module, for one thread at a time."""
    with holding(_CVXPY_LOCK):
        importing("cvxpy", 0.4)
        import cvxpy

        yield cvxpy


class StandardForm:
    """b − Az lies in a product of cones, and x is some of the coordinates of z.

    Unlike a cvxpy problem, these matrices can be shared, and their solves interrupted.
    """

    def __init__(self, data: dict[str, Any], statuses: dict[str, str], solver: str) -> None:
        """`data` is cvxpy's for the costs 1, ..., n, which show where x lies."""
        places = np.flatnonzero(data["c"])
        self._places, self._length = places[data["c"][places].argsort()], len(data["c"])
        self._A, self._b, self._cones = data["A"], data["b"], data["dims"]
        self._lower, self._upper = data.get("lower_bounds"), data.get("upper_bounds")
        self._statuses, self._solver = statuses, solver
        if solver == "HIGHS":
            self._A = self._A.tocsr()
            self._units = _column_units(self._A, self._places)
            self._rows, self._limits, self._row_units = _in_moderate_units(
                self._A.multiply(self._units).tocsr(), self._b
            )
            free = np.full(self._length, np.inf)
            self._lower, self._upper = (
                -free if self._lower is None else self._lower,
                free if self._upper is None else self._upper,
            )

    def minimize(self, costs: np.ndarray) -> np.ndarray | None:
        """An optimal x, or None if there is no feasible one. Nothing is kept, so no earlier solve decides a tie."""
        found = self._solved(self._padded(costs))
        return None if found is None else found[0][self._places]

    def least(self, costs: np.ndarray) -> float:
        """A lower bound on the costs. HiGHS's is checked against the user's own numbers, and −inf if it fails."""
        if (found := self._solved(padded := self._padded(costs))) is None:
            raise EmptyRegion
        z, prices = found
        if self._solver != "HIGHS":
            return float(padded @ z)
        # By weak duality, c·z ≥ (c + Aᵀy)·z − y·b, for any prices that are ≥ 0 on the inequalities.
        rest = padded + prices @ self._A
        ends = np.where(rest > 0, self._lower, self._upper)
        is_cancelled = np.abs(rest) <= _CANCELLED * (np.abs(prices) @ abs(self._A))
        return float(rest @ np.where(np.isinf(ends) & is_cancelled, z, ends) - prices @ self._b)

    def _padded(self, costs: np.ndarray) -> np.ndarray:
        return np.bincount(self._places, costs, self._length)

    def _solved(self, costs: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """An optimal z with the rows' prices."""
        ending, z, prices = self._by_highs(costs) if self._solver == "HIGHS" else self._by_clarabel(costs)
        checkpoint()
        status = self._statuses.get(ending, ending)
        if status not in ("optimal", "infeasible"):
            raise SolverError(f"{self._solver} ended the linear oracle with the status {status!r}.")
        return (z, prices) if status == "optimal" else None

    def _by_highs(self, costs: np.ndarray) -> tuple[str, np.ndarray, np.ndarray]:
        is_equation = np.arange(len(self._b)) < self._cones.zero
        model = Model(self._lower / self._units, self._upper / self._units, HIGHS_OPTIONS)
        model.add_rows(self._rows, np.where(is_equation, self._limits, -np.inf), self._limits)
        model.set_costs(costs)
        ending, (z, prices) = model.solve(), model.solution()
        is_clear = np.where(is_equation, np.abs(prices), prices) > _LEAST_PRICE
        return ending, z * self._units, prices * is_clear * self._row_units

    def _by_clarabel(self, costs: np.ndarray) -> tuple[str, np.ndarray, np.ndarray]:
        import clarabel  # type: ignore[import-untyped]
        from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import dims_to_solver_cones
        from scipy.sparse import csc_array

        A, cones = self._A, dims_to_solver_cones(self._cones)
        # The set-up holds the interpreter's lock. At worst, its ordering looks at every pair of rows.
        check_time(5e-7 * A.nnz + 2e-11 * sum(A.shape) ** 2)
        settings = clarabel.DefaultSettings()
        settings.verbose = False

        def solve(should_stop: Callable[[], bool]) -> Any:
            no_squares = csc_array((len(costs), len(costs)))
            solver = clarabel.DefaultSolver(no_squares, costs, A, self._b, cones, settings)
            solver.set_termination_callback(lambda _: should_stop())
            return solver.solve()

        solution = interruptibly(solve)
        return str(solution.status), np.array(solution.x), np.array(solution.z)


def standard_form(x: Any, constraints: list[Any]) -> StandardForm:
    """For the present values of any parameters. The caller is `using_cvxpy`."""
    import cvxpy as cp

    check_time(_translation_seconds([x, *constraints]) + 5e-7 * x.size)
    problem = cp.Problem(cp.Minimize(np.arange(1.0, x.size + 1) @ x), constraints)
    if not problem.is_dcp() or problem.is_mixed_integer():
        raise InputError("The region must be convex: keep to cvxpy's DCP rules, and use no integer variables.")
    solver = "HIGHS" if problem.is_lp() else "CLARABEL"
    try:
        # The default back end is one long compiled call, which Ctrl-C can't end.
        data, chain, _ = problem.get_problem_data(solver, ignore_dpp=True, canon_backend="SCIPY")
    except cp.SolverError as error:
        raise SolverError(f"{solver} failed on the linear oracle: {error}") from error
    return StandardForm(data, chain.solver.STATUS_MAP, solver)


def _translation_seconds(nodes: list[Any]) -> float:
    import cvxpy as cp

    seconds = 0.0
    while nodes:
        check_time()
        node = nodes.pop()
        nodes += node.args
        # The size of a sparse array counts only what it stores.
        seconds += 2e-4 + (5e-7 * node.value.size if isinstance(node, cp.Constant) else 1e-8 * node.size)
    return seconds


def _column_units(rows: Any, fixed: np.ndarray) -> np.ndarray:
    """Powers of two that, with one for each row, bring the entries nearest to 1 (Curtis and Reid 1972)."""
    from scipy.sparse import coo_array
    from scipy.sparse.linalg import lsqr

    rows.eliminate_zeros()
    entries, (m, n) = rows.tocoo(), rows.shape
    sizes, numbers = np.log2(np.abs(entries.data)), np.arange(rows.nnz)
    if len(fixed) == n or not (np.abs(sizes) > np.log2(_FAR)).any():
        return np.ones(n)
    weights = np.r_[np.ones(rows.nnz), ~np.isin(entries.col, fixed)]
    sums = coo_array((weights, (np.r_[numbers, numbers], np.r_[entries.row, m + entries.col])), (rows.nnz, m + n))
    return np.exp2(lsqr(sums, -sizes, iter_lim=200)[0][m:].round().clip(-300, 300))


def _in_moderate_units(rows: Any, limits: np.ndarray) -> tuple[Any, np.ndarray, np.ndarray]:
    """With each row's factor. HiGHS drops tiny entries, and refuses huge ones."""
    rows.eliminate_zeros()
    lengths, shifts = np.diff(rows.indptr), np.zeros(len(limits), dtype=int)
    sizes, starts = np.abs(rows.data), rows.indptr[:-1][lengths > 0]
    least, most = np.minimum.reduceat(sizes, starts), np.maximum.reduceat(sizes, starts)
    shifts[lengths > 0] = -np.frexp(np.where(most < 1 / _FAR, most, np.where(least > _FAR, least, 0)))[1]
    rows.data = np.ldexp(rows.data, shifts.repeat(lengths))
    with np.errstate(over="ignore"):
        return rows, np.ldexp(limits, shifts), np.ldexp(1.0, shifts)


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

    def bound(self, w: Tensor) -> Tensor:
        """On the same maxima, but for the solver's and float64's errors."""
        scaled = (unit_costs(row, self._upper.numpy()) for row in in_turn(w.cpu().numpy()))
        return w.new_tensor([-scale * self._form().least(-costs) for costs, scale in scaled])

    def _solve(self, w: np.ndarray) -> np.ndarray:
        checkpoint()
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
    checkpoint()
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
