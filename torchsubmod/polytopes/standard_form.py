"""cvxpy's constraints as plain matrices. Unlike a cvxpy problem, these can be shared, and their solves interrupted."""

import contextlib
import threading
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from torchsubmod._core.costs import conic_start, cvxpy_translation, first_import
from torchsubmod._core.effort import spend
from torchsubmod.errors import InputError, SolverError
from torchsubmod.polytopes.highs import HIGHS_OPTIONS, Model
from torchsubmod.polytopes.waiting import check_time, holding, interruptibly

# cvxpy numbers its objects with a global counter, and has global modes.
_CVXPY_LOCK = threading.RLock()
# A row whose entries all lie beyond this factor from 1 is brought near 1.
_FAR = 2.0**10


@contextlib.contextmanager
def using_cvxpy() -> Iterator[Any]:
    """The module, for one thread at a time."""
    with holding(_CVXPY_LOCK):
        check_time(first_import("cvxpy"))
        import cvxpy

        yield cvxpy


class StandardForm:
    """b − Az lies in a product of cones, and x is some of the coordinates of z."""

    def __init__(self, data: dict[str, Any], statuses: dict[str, str], solver: str) -> None:
        """`data` is cvxpy's for the costs 1, ..., n, which show where x lies."""
        places = np.flatnonzero(data["c"])
        self._places, self._length = places[data["c"][places].argsort()], len(data["c"])
        self._A, self._b, self._cones = data["A"], data["b"], data["dims"]
        self._lower, self._upper = data.get("lower_bounds"), data.get("upper_bounds")
        self._statuses, self._solver = statuses, solver
        if solver == "HIGHS":
            self._A, self._b = _in_moderate_units(self._A.tocsr(), self._b)

    def minimize(self, costs: np.ndarray) -> np.ndarray | None:
        """An optimal x, or None if there is no feasible one. Nothing is kept, so no earlier solve decides a tie."""
        padded = np.zeros(self._length)
        padded[self._places] = costs
        ending, z = self._by_highs(padded) if self._solver == "HIGHS" else self._by_clarabel(padded)
        spend()
        status = self._statuses.get(ending, ending)
        if status not in ("optimal", "infeasible"):
            raise SolverError(f"{self._solver} ended the linear oracle with the status {status!r}.")
        return z[self._places] if status == "optimal" else None

    def _by_highs(self, costs: np.ndarray) -> tuple[str, np.ndarray]:
        b, lower, upper = self._b, self._lower, self._upper
        free = np.full(len(costs), np.inf)
        model = Model(-free if lower is None else lower, free if upper is None else upper, HIGHS_OPTIONS)
        model.add_rows(self._A, np.where(np.arange(len(b)) < self._cones.zero, b, -np.inf), b)
        model.set_costs(costs)
        return model.solve(), model.solution()[0]

    def _by_clarabel(self, costs: np.ndarray) -> tuple[str, np.ndarray]:
        import clarabel  # type: ignore[import-untyped]
        from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import dims_to_solver_cones
        from scipy.sparse import csc_array

        A, cones = self._A, dims_to_solver_cones(self._cones)
        # The set-up holds the interpreter's lock.
        check_time(conic_start(A.nnz, sum(A.shape)))
        settings = clarabel.DefaultSettings()
        settings.verbose = False

        def solve(should_stop: Callable[[], bool]) -> Any:
            no_squares = csc_array((len(costs), len(costs)))
            solver = clarabel.DefaultSolver(no_squares, costs, A, self._b, cones, settings)
            solver.set_termination_callback(lambda _: should_stop())
            return solver.solve()

        solution = interruptibly(solve)
        return str(solution.status), np.array(solution.x)


def standard_form(x: Any, constraints: list[Any]) -> StandardForm:
    """For the present values of any parameters. The caller is `using_cvxpy`."""
    import cvxpy as cp

    check_time(_translation_work([x, *constraints]) + cvxpy_translation(data=x.size))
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


def _translation_work(nodes: list[Any]) -> float:
    import cvxpy as cp

    work = 0.0
    while nodes:
        check_time()
        node = nodes.pop()
        nodes += node.args
        # The size of a sparse array counts only what it stores.
        sizes = {"data": node.value.size} if isinstance(node, cp.Constant) else {"entries": node.size}
        work += cvxpy_translation(nodes=1, **sizes)
    return work


def _in_moderate_units(rows: Any, limits: np.ndarray) -> tuple[Any, np.ndarray]:
    """HiGHS drops tiny entries, and refuses huge ones."""
    rows.eliminate_zeros()
    lengths, shifts = np.diff(rows.indptr), np.zeros(len(limits), dtype=int)
    sizes, starts = np.abs(rows.data), rows.indptr[:-1][lengths > 0]
    least, most = np.minimum.reduceat(sizes, starts), np.maximum.reduceat(sizes, starts)
    shifts[lengths > 0] = -np.frexp(np.where(most < 1 / _FAR, most, np.where(least > _FAR, least, 0)))[1]
    rows.data = np.ldexp(rows.data, shifts.repeat(lengths))
    with np.errstate(over="ignore"):
        return rows, np.ldexp(limits, shifts)
