"""Subset selection as a scikit-learn estimator."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np

from torchsubmod._inputs import ArrayLike, as_count
from torchsubmod.constraints.base import Constraint
from torchsubmod.constraints.quotas import Cardinality
from torchsubmod.errors import InputError
from torchsubmod.objectives.base import SetFunction, check_objective
from torchsubmod.objectives.facility_location import FacilityLocation
from torchsubmod.solve import greedy, maximize

try:
    from sklearn.base import BaseEstimator
    from sklearn.utils import _safe_indexing, indexable
    from sklearn.utils.validation import check_is_fitted
except ModuleNotFoundError as error:
    raise ModuleNotFoundError("SubsetSelector needs scikit-learn: pip install scikit-learn") from error

__all__ = ["SubsetSelector"]


class SubsetSelector(BaseEstimator):  # type: ignore[misc]
    """Selects rows. Unlike a transformer it changes their number, so `transform` takes only data with the same rows.

    Args:
        n_samples: how many rows to select. Fewer come if more would break the constraint or lower the value, and
            from "maximize" also if they would add nothing.
        objective: builds f from X, such as `FeatureBased` or `partial(FacilityLocation.from_features, neighbors=20)`.
            By default it is `FacilityLocation.from_features`.
        solver: "greedy", or "maximize" for a better set in more time.
        time_limit: for "maximize".
        random_state: the seed.

    Attributes:
        indices_: the selected rows, from "greedy" in the order picked.
        solution_: the solver's `Solution`.
    """

    def __init__(
        self,
        n_samples: int = 10,
        objective: Callable[[Any], SetFunction] | None = None,
        *,
        solver: str = "greedy",
        time_limit: float | None = None,
        random_state: int = 0,
    ) -> None:
        self.n_samples, self.objective, self.solver = n_samples, objective, solver
        self.time_limit, self.random_state = time_limit, random_state

    def fit(self, X: ArrayLike, y: ArrayLike | None = None, constraint: Constraint | None = None) -> Self:
        """Select rows of X that also meet `constraint`. y is ignored."""
        if self.solver not in ("greedy", "maximize"):
            raise InputError(f"solver is {self.solver!r}, but must be 'greedy' or 'maximize'.")
        if self.objective is not None and not callable(self.objective):
            raise InputError(f"objective is {self.objective!r}, but must build f from X, as ts.FeatureBased does.")
        count, f = as_count("n_samples", self.n_samples), (self.objective or FacilityLocation.from_features)(X)
        check_objective(f)
        c = Cardinality(f.n, count) if constraint is None else Cardinality(f.n, count) & constraint
        if self.solver == "greedy":
            self.solution_ = greedy(f, c, seed=self.random_state, fill=True)
        else:
            self.solution_ = maximize(f, c, seed=self.random_state, time_limit=self.time_limit)
        self.indices_ = self.solution_.indices.cpu().numpy()
        return self

    def transform(self, X: ArrayLike) -> ArrayLike:
        """The selected rows of X, or of its labels, in a container of the same kind."""
        check_is_fitted(self)
        if (rows := np.shape(X)[0]) != len(self.solution_.mask):
            raise InputError(f"X has {rows} rows, but the selection is among {len(self.solution_.mask)}. Fit it anew.")
        return _safe_indexing(*indexable(X), self.indices_)

    def fit_transform(
        self, X: ArrayLike, y: ArrayLike | None = None, constraint: Constraint | None = None
    ) -> ArrayLike:
        return self.fit(X, y, constraint).transform(X)
