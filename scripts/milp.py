"""The rival: each benchmark problem as a mixed-integer program, solved by SciPy's HiGHS."""

import contextlib
import math
import multiprocessing
import time
from multiprocessing.pool import Pool
from typing import NamedTuple

import numpy as np
from instances import Problem
from scipy import sparse
from scipy.optimize import LinearConstraint, milp

# HiGHS looks at its clock rarely on large models. It may take this many times the limit before it is stopped.
OVERTIME = 3
Program = tuple[np.ndarray, sparse.csr_array, np.ndarray]


class Answer(NamedTuple):
    chosen: np.ndarray | None
    upper_bound: float
    seconds: float


class Worker(contextlib.AbstractContextManager["Worker"]):
    """A process for HiGHS, which is replaced if it has to be stopped."""

    _pool: Pool | None = None

    def solve(self, program: Program, n: int, time_limit: float, patience: float) -> Answer:
        """Starting the process is not counted. An answer that takes longer than `patience` is none."""
        if self._pool is None:
            context = multiprocessing.get_context("forkserver")
            # So that a new process need not import anything.
            context.set_forkserver_preload(["__main__", "instances", "scipy.optimize"])
            self._pool = context.Pool(1)
            self._pool.apply(_solve, (np.ones(1), sparse.csr_array((1, 1)), np.ones(1), 1, 1.0))
        try:
            return self._pool.apply_async(_solve, (*program, n, time_limit)).get(patience)
        except multiprocessing.TimeoutError:
            self.__exit__()
            return Answer(None, math.inf, math.inf)

    def __exit__(self, *_: object) -> None:
        if self._pool is not None:
            self._pool.terminate()
        self._pool = None


def solve(problem: Problem, time_limit: float) -> Answer:
    """Building the model is not counted."""
    with Worker() as worker:
        return worker.solve(model(problem), problem.data.shape[0], time_limit, OVERTIME * time_limit + 5)


def relaxation(problem: Problem) -> float:
    """The optimum of the same model without whole numbers."""
    profits, A, b = model(problem)
    return -milp(-profits, constraints=LinearConstraint(A, ub=b), bounds=(0, 1)).fun


def _solve(profits: np.ndarray, A: sparse.csr_array, b: np.ndarray, n: int, time_limit: float) -> Answer:
    started, options = time.perf_counter(), {"time_limit": time_limit, "mip_rel_gap": 1e-6}
    whole = np.arange(len(profits)) < n
    result = milp(-profits, constraints=LinearConstraint(A, ub=b), integrality=whole, bounds=(0, 1), options=options)
    if result.x is None:
        return Answer(None, math.inf, time.perf_counter() - started)
    return Answer(result.x[:n] > 0.5, -result.mip_dual_bound, time.perf_counter() - started)


def model(problem: Problem) -> Program:
    """max profits·z over A·z ≤ b in the unit cube. The first n variables are the elements."""
    if problem.kind == "modular":
        return problem.data.astype(float), problem.A, problem.b
    data, n = sparse.coo_array(problem.data), problem.data.shape[0]
    if problem.weights is not None:
        data = sparse.coo_array(data * problem.weights)
    profits, rows, limits = _cut(data) if problem.kind == "cut" else _levels(data)
    budgets = sparse.csr_array(problem.A, copy=True)
    budgets.resize(len(problem.b), n + len(profits))
    return np.r_[np.zeros(n), profits], sparse.vstack([budgets, rows], "csr"), np.r_[problem.b, limits]


def opening_model(opening: np.ndarray, distances: np.ndarray) -> Program:
    """The usual one: each client is served in full, and a site serves only if it is open."""
    n, m = distances.shape
    links = sparse.hstack([-sparse.kron(sparse.eye_array(n), np.ones((m, 1))), sparse.eye_array(n * m)])
    served = sparse.hstack([sparse.coo_array((m, n)), sparse.kron(np.ones((1, n)), sparse.eye_array(m))])
    rows = sparse.csr_array(sparse.vstack([links, served, -served]))
    return -np.r_[opening, distances.ravel()], rows, np.r_[np.zeros(n * m), np.ones(m), -np.ones(m)]


def _cut(graph: sparse.coo_array) -> tuple[np.ndarray, sparse.csr_array, np.ndarray]:
    """An edge counts if one end is in and one is out."""
    edges = sparse.triu(graph, 1)
    m, numbers = edges.nnz, np.arange(edges.nnz)
    ends = sparse.coo_array(
        (np.ones(2 * m), (np.r_[numbers, numbers], np.r_[edges.row, edges.col])), (m, graph.shape[0])
    )
    rows = sparse.block_array([[-ends, sparse.eye_array(m)], [ends, sparse.eye_array(m)]], format="csr")
    return edges.data, rows, np.repeat([0, 2], m)


def _levels(offers: sparse.coo_array) -> tuple[np.ndarray, sparse.csr_array, np.ndarray]:
    """One variable says that a client gets at least one of its distinct offers: the compact form for p-median."""
    (clients, values), level_of = np.unique([offers.col, -offers.data], axis=1, return_inverse=True)
    count, has_lower = len(clients), clients[1:] == clients[:-1]
    givers = sparse.coo_array((np.ones(offers.nnz), (level_of, offers.row)), (count, offers.shape[0]))
    chain = sparse.eye_array(count) - sparse.diags_array(has_lower.astype(float), offsets=-1)
    return np.r_[values[1:] * has_lower, 0] - values, sparse.hstack([-givers, chain], "csr"), np.zeros(count)
