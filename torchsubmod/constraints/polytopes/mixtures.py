"""The two linear programs of a lottery: the fairest point within some rows, and a point as a mixture of sets."""

from typing import Any

import numpy as np

from torchsubmod._core.stopping import checkpoint
from torchsubmod.constraints.polytopes.highs import HIGHS_OPTIONS, Compressed, Model
from torchsubmod.errors import SolverError

#: A marginal may be off by so much, as that of a float32 point has to be.
TOLERANCE = 9e-7
# Such an error costs this share of a larger one, so that it is used only if it must be.
_SLIGHT = 1e-3
_ZERO = 1e-9
# New columns leave the last basis feasible.
_PRIMAL = {"simplex_strategy": 4}


def _solved(model: Model) -> tuple[np.ndarray, np.ndarray]:
    checkpoint()
    if model.solve() != "kOptimal":
        model.forget()
        if (status := model.solve()) != "kOptimal":
            raise SolverError(f"HiGHS failed on a lottery's linear program ({status}). Simplify the constraint.")
    return model.solution()


def leximin(rows: Any, limits: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """The x in [0, upper] with rows·x ≤ limits whose least entry is largest, and then the next least, and so on.

    Each round raises a level t ≤ x_i for the open entries. One with a positive dual can't rise further.
    """
    from scipy import sparse

    n, is_open, lower = len(upper), upper > 0, np.zeros(len(upper) + 1)
    model = Model(lower, np.r_[upper, 1], HIGHS_OPTIONS)
    matrix = sparse.csr_array(sparse.bmat([[-sparse.eye(n), np.ones((n, 1))], [rows, None]]))
    model.add_rows(
        Compressed(matrix.indptr, matrix.indices, matrix.data),
        np.full(matrix.shape[0], -np.inf),
        np.r_[np.zeros(n), limits],
    )
    model.set_costs(np.r_[np.zeros(n), -1])
    is_stuck = ~is_open
    while is_open.any():
        model.set_bounds(lower, np.r_[upper, 1])
        for row in np.flatnonzero(is_stuck).tolist():
            model.set_row_limits(row, -np.inf, np.inf)
        point, duals = _solved(model)
        is_stuck = is_open & ((duals[:n] > _ZERO) | (point[n] >= 1 - _ZERO))
        lower[:n][is_stuck], is_open = min(point[n], *point[:n][is_stuck]), is_open & ~is_stuck
    return lower[:n].clip(0, 1)


class Mixture:
    """The probabilities for some sets that come nearest to some marginals, by the sum of the errors.

    Attributes:
        sets: `(count, n)`, with their `probabilities`.
        error: the sum of the errors beyond the tolerance.
        weights: with `to_beat`, the duals. A set would lower the error only if it weighs more.
    """

    def __init__(self, n: int) -> None:
        from scipy import sparse

        self._model, self._n, self._seen = Model(np.zeros(0), np.zeros(0), HIGHS_OPTIONS | _PRIMAL), n, set[bytes]()
        nothing = sparse.csr_array((n + 1, 1))
        self._model.add_rows(Compressed(nothing.indptr, nothing.indices, nothing.data), *np.ones((2, n + 1)))
        errors = Compressed(np.arange(4 * n + 1), np.tile(np.arange(n), 4), np.repeat([1.0, -1, 1, -1], n))
        self._model.add_columns(errors, np.repeat([1, _SLIGHT], 2 * n), np.repeat([np.inf, TOLERANCE], 2 * n))
        self.sets, self.probabilities = np.empty((0, n), bool), np.empty(0)
        self.error, self.weights, self.to_beat = np.inf, np.zeros(n), -np.inf

    def add(self, sets: np.ndarray) -> int:
        """Returns how many are new."""
        from scipy import sparse

        new = {key: own for own in sets if (key := np.packbits(own).tobytes()) not in self._seen}
        if new:
            self._seen, sets = self._seen | new.keys(), np.stack([*new.values()])
            columns, self.sets = sparse.csr_array(np.c_[sets, np.ones(len(new))]), np.r_[self.sets, sets]
            self._model.add_columns(
                Compressed(columns.indptr, columns.indices, columns.data), np.zeros(len(new)), np.full(len(new), np.inf)
            )
        return len(new)

    def fit(self, x: np.ndarray) -> None:
        for row, chance in enumerate(x.tolist()):
            self._model.set_row_limits(row, chance, chance)
        point, duals = _solved(self._model)
        self.probabilities, self.error = point[4 * self._n :], float(point[: 2 * self._n].sum())
        self.weights, self.to_beat = -duals[:-1], float(duals[-1])
