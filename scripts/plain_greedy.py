"""The obvious heuristic for a drawn problem: greedy on a heap. It shares no code with the library."""

import heapq
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from drawn_problems import Drawn


def plain_greedy(problem: Drawn, time_limit: float) -> np.ndarray:
    """The better of two passes, by gain and by gain per cost. A pass that runs out of time keeps what it has."""
    deadline, is_budget = (
        time.perf_counter() + time_limit,
        (problem.A.min(axis=1).toarray().ravel() >= 0) & (problem.b > 0),
    )
    shares = (is_budget / np.where(is_budget, problem.b, 1)) @ problem.A + 1e-12
    rates = [problem.prices] if problem.prices is not None else [shares, np.ones_like(shares)]
    return max((_Pass(problem, deadline).run(costs) for costs in rates), key=problem.score)


class _Pass:
    def __init__(self, problem: Drawn, deadline: float) -> None:
        self._problem, self._deadline, self._uses = problem, deadline, problem.A.T.tocsr()
        self._mask, self._room = np.zeros(problem.data.shape[0], bool), problem.b + 1e-12 * abs(problem.b)
        self._state, self._value = np.zeros(problem.data.shape[1]), 0.0

    def run(self, costs: np.ndarray) -> np.ndarray:
        """First what the lower limits need, and then what gains."""
        problem = self._problem

        def for_needs(element: int) -> float:
            rows, sizes = self._entries(self._uses, element)
            relief = float((np.minimum(-sizes, -self._room[rows]).clip(0) / (abs(problem.b[rows]) + 1e-9)).sum())
            gain = self._gain(element) if problem.prices is None else -costs[element]
            return -np.inf if not relief else gain * relief / costs[element] if gain > 0 else gain / relief

        def for_value(element: int) -> float:
            return gain / costs[element] if (gain := self._gain(element)) > 0 else -np.inf

        self._take(for_needs, lambda: bool((self._room >= 0).all()))
        self._take(for_value, lambda: problem.prices is not None and self._value >= problem.target * (1 - 1e-10))
        return self._mask

    def _take(self, score: Callable[[int], float], is_done: Callable[[], bool]) -> None:
        heap, goes_on = [(-np.inf, element) for element in np.flatnonzero(~self._mask).tolist()], not is_done()
        while heap and goes_on and time.perf_counter() < self._deadline:
            element = heapq.heappop(heap)[1]
            rows, sizes = self._entries(self._uses, element)
            if ((sizes > 0) & (sizes > self._room[rows])).any() or (own := score(element)) == -np.inf:
                continue
            if heap and -own > heap[0][0]:
                heapq.heappush(heap, (-own, element))
                continue
            self._room[rows] -= sizes
            self._add(element)
            goes_on = not is_done()

    @staticmethod
    def _entries(matrix: Any, row: int) -> tuple[np.ndarray, np.ndarray]:
        span = slice(matrix.indptr[row], matrix.indptr[row + 1])
        return matrix.indices[span], matrix.data[span]

    def _gain(self, element: int) -> float:
        (columns, values), kind = self._entries(self._problem.data, element), self._problem.kind
        if kind in ("coverage", "facility"):
            return float((values - self._state[columns]).clip(0).sum())
        if kind == "features":
            return float((np.sqrt(self._state[columns] + values) - np.sqrt(self._state[columns])).sum())
        return float(values.sum() - (2 * self._state[element] if kind == "cut" else 0))

    def _add(self, element: int) -> None:
        columns, values = self._entries(self._problem.data, element)
        self._value, self._mask[element] = self._value + self._gain(element), True
        combine = np.maximum if self._problem.kind in ("coverage", "facility") else np.add
        self._state[columns] = combine(self._state[columns], values)
