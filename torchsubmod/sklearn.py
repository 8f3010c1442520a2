"""Subset selection as a scikit-learn estimator and an imbalanced-learn sampler."""

import sys
from collections.abc import Callable
from numbers import Integral
from typing import Any, ClassVar, Self

import numpy as np
import torch

from torchsubmod._core.draws import fixed_seed
from torchsubmod._core.inputs import ArrayLike, as_count, as_number, check_type
from torchsubmod._core.memory import OutOfRoom
from torchsubmod.constraints.base import Constraint
from torchsubmod.errors import InputError
from torchsubmod.objectives.base import SetFunction
from torchsubmod.objectives.facility_location.function import FacilityLocation
from torchsubmod.objectives.inspection import check_objective
from torchsubmod.solution import Solution
from torchsubmod.solvers.centers import centers
from torchsubmod.solvers.exact_count import largest_size, solve_for_count
from torchsubmod.solvers.spread import spread
from torchsubmod.solvers.streaming import RowStream

try:
    from sklearn.base import BaseEstimator
    from sklearn.utils import _safe_indexing, check_array, indexable
    from sklearn.utils.validation import check_is_fitted
except ModuleNotFoundError as error:
    raise ModuleNotFoundError("SubsetSelector needs scikit-learn: pip install scikit-learn") from error

__all__ = ["SubsetSelector"]

RandomState = int | np.random.RandomState | np.random.Generator | torch.Generator | None


class _NotNumbersError(InputError, TypeError):
    """scikit-learn expects a TypeError for entries that are no numbers."""


class _HiddenFromSamplerPipelines:
    """A method that imbalanced-learn's pipeline doesn't find when it sorts its steps into samplers and transformers.

    It refuses a step with both `transform` and `fit_resample`, and prefers `fit_transform`, which leaves y whole. It
    asks by `hasattr` on the very object on which users call those methods, so only the caller tells the two apart.
    """

    def __init__(self, method: Callable[..., Any]) -> None:
        self._method = method

    def __get__(self, instance: object, owner: type | None = None) -> Callable[..., Any]:
        caller = sys._getframe(1)
        # The pipeline's own `fit_transform` may still end in a selector.
        if caller.f_globals.get("__name__") == "imblearn.pipeline" and "transform" not in caller.f_code.co_name:
            raise AttributeError(f"In an imbalanced-learn pipeline, a sampler has no {self._method.__name__}.")
        return self._method.__get__(instance, owner)


class SubsetSelector(BaseEstimator):  # type: ignore[misc]
    """A scikit-learn estimator that selects rows of X. See docs/sklearn.md.

    Args:
        n_samples: how many rows to select, even if fewer would be worth more. If X or the constraint doesn't allow that
            many, as many as possible are selected.
        objective: a function that builds f from X, such as `FeatureBased` or
            `partial(FacilityLocation.from_features, metric="rbf")`. The default is `FacilityLocation.from_features`. It
            may also be "spread" or "centers", or a `partial` of those functions, and `solver` is then ignored.
        solver: "greedy", or "maximize" for a better set in more time.
        time_limit: in seconds, for "maximize", "spread" and "centers".
        random_state: a seed, a NumPy or torch generator to draw one from, or None for a new seed in each fit.

    Attributes:
        indices_: the selected rows' indices. With "greedy" they are in the order picked.
        solution_: the `Solution` of those rows. Its bound holds for all feasible sets of at most `n_samples` rows.
        subset_: after `partial_fit`, the selected rows themselves.
        n_samples_seen_: after `partial_fit`, the number of rows in all batches so far.
        n_features_in_: the number of columns, if X has any.
        feature_names_in_: the columns' names, if all are strings.
    """

    # Metadata routing is the only way by which imbalanced-learn's pipeline hands a sampler further arguments.
    __metadata_request__fit_resample: ClassVar = {"constraint": True}

    def __init__(
        self,
        n_samples: int = 10,
        objective: Any = None,
        *,
        solver: str = "greedy",
        time_limit: float | None = None,
        random_state: RandomState = 0,
    ) -> None:
        self.n_samples, self.objective, self.solver = n_samples, objective, solver
        self.time_limit, self.random_state = time_limit, random_state

    def fit(self, X: ArrayLike, y: ArrayLike | None = None, constraint: Constraint | None = None) -> Self:
        """Select rows of X that also meet `constraint`. y is ignored."""
        self._check_parameters()
        if constraint is not None:
            check_type("constraint", constraint, Constraint, "For a number of rows, set n_samples")
        time_limit = None if self.time_limit is None else as_number("time_limit", self.time_limit)
        count, seed = as_count("n_samples", self.n_samples), _as_seed(self.random_state)
        if solve := _worst_distance(self.objective):
            as_count("n_samples", count, low=1 + (getattr(solve, "func", solve) is spread))
            limits = largest_size(_shape(X)[0] if _shape(X) else 0, count, constraint, time_limit)
            self.solution_ = solve(X, limits, seed=seed, time_limit=time_limit)
        else:
            f = (self.objective or _default_objective)(X)
            check_objective(f)
            self.solution_ = solve_for_count(f, count, constraint, seed, self.solver == "maximize", time_limit)
        self.indices_ = self.solution_.indices.cpu().numpy()
        self._record_columns(X)
        for stale in "_stream", "subset_", "n_samples_seen_":
            self.__dict__.pop(stale, None)
        return self

    def _check_parameters(self) -> None:
        if self.solver not in ("greedy", "maximize"):
            raise InputError(f"solver is {self.solver!r}, but must be 'greedy' or 'maximize'.")
        if not (self.objective is None or callable(self.objective) or _worst_distance(self.objective)):
            raise InputError(
                f"objective is {self.objective!r}, but must build f from X, as ts.FeatureBased does, or be 'spread' or "
                "'centers'."
            )

    def partial_fit(self, X: ArrayLike, y: ArrayLike | None = None) -> Self:
        """Add the batch X to a stream, and select among all rows so far while storing only a few. y is ignored.

        The first call, and the first after a `fit`, begins a new stream and fixes its parameters. See docs/large.md.
        """
        self._check_parameters()
        if _worst_distance(self.objective):
            raise InputError("partial_fit can't keep track of a worst distance. Call fit with all rows.")
        count, build = as_count("n_samples", self.n_samples), self.objective or FacilityLocation.from_features
        stream = self.__dict__.get("_stream") or RowStream(count, build, _as_seed(self.random_state))
        names, known = list(getattr(X, "columns", ())), list(getattr(self, "feature_names_in_", ()))
        if stream.seen and names and known and names != known:
            raise InputError(f"X has the columns {names}, but the stream began with {known}. Put them in that order.")
        try:
            # A bad batch or Ctrl-C leaves the stream as it was.
            (after := stream.copy()).take(X)
        except InputError as error:
            if self.objective is None:
                _check_table(X, f"{error} ")
            raise
        if not stream.seen:
            self._record_columns(X)
        self.__dict__.pop("solution_", None)
        self._stream, self.indices_, self.subset_, self.n_samples_seen_ = after, after.indices, after.subset, after.seen
        return self

    def __getattr__(self, name: str) -> Any:
        if name == "solution_" and "_stream" in self.__dict__:
            return self._stream.solution()
        raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    def _record_columns(self, X: ArrayLike) -> None:
        for stale in "n_features_in_", "feature_names_in_":
            self.__dict__.pop(stale, None)
        if len(shape := _shape(X)) > 1:
            self.n_features_in_ = shape[1]
        if (names := list(getattr(X, "columns", ()))) and all(isinstance(name, str) for name in names):
            self.feature_names_in_ = np.array(names, dtype=object)

    @property
    def sample_indices_(self) -> np.ndarray:
        """`indices_`, under imbalanced-learn's name."""
        check_is_fitted(self)
        return self.indices_

    def fit_resample(
        self, X: ArrayLike, y: ArrayLike | None = None, constraint: Constraint | None = None
    ) -> tuple[ArrayLike, ArrayLike | None]:
        """Fit under `constraint`, and return the selected rows of X and of y, each in its own kind of container."""
        if y is not None and _shape(y)[:1] != _shape(X)[:1]:
            raise InputError(f"y has shape {_shape(y)} and X has {_shape(X)}, but each row needs one label.")
        self.fit(X, y, constraint)
        return self._selected(X), None if y is None else self._selected(y)

    @_HiddenFromSamplerPipelines
    def transform(self, X: ArrayLike) -> ArrayLike:
        """The selected rows of X, in the same kind of container. X must have the same rows as the fitted data."""
        check_is_fitted(self)
        return self._selected(X)

    @_HiddenFromSamplerPipelines
    def fit_transform(
        self, X: ArrayLike, y: ArrayLike | None = None, constraint: Constraint | None = None
    ) -> ArrayLike:
        """Fit under `constraint`, and return the selected rows of X. y is ignored."""
        return self.fit(X, y, constraint).transform(X)

    def _selected(self, data: ArrayLike) -> ArrayLike:
        shape, n = _shape(data) or (0,), len(self.solution_.mask)
        if shape[0] != n:
            remedy = "Fit it anew" if shape[1:] else "Reshape your data to one entry for each row, or fit it anew"
            raise InputError(f"X has {shape[0]} rows, but the selection is among {n}. {remedy}.")
        if isinstance(data, torch.Tensor):
            return data.index_select(0, self.solution_.indices.to(data.device))
        return _safe_indexing(*indexable(data), self.indices_)

    def __sklearn_tags__(self) -> Any:
        # Neither this call nor the class exists before scikit-learn 1.6.
        from sklearn.utils import TransformerTags

        tags = super().__sklearn_tags__()
        tags.estimator_type, tags.input_tags.sparse = "sampler", True
        tags.transformer_tags = TransformerTags(preserves_dtype=["float64", "float32"])
        tags.non_deterministic = self.time_limit is not None and bool(
            self.solver == "maximize" or _worst_distance(self.objective)
        )
        return tags


def _worst_distance(objective: object) -> Callable[..., Solution] | None:
    if isinstance(objective, str):
        return {"spread": spread, "centers": centers}.get(objective)
    return objective if callable(objective) and getattr(objective, "func", objective) in (spread, centers) else None


def _default_objective(X: ArrayLike) -> SetFunction:
    """Only here is X known to be a table of numbers: another objective may read texts, images or missing values."""
    try:
        f = FacilityLocation.from_features(X)
    except OutOfRoom:
        raise
    except InputError as error:
        _check_table(X, f"{error} ")
        raise
    if 0 in _shape(X):
        _check_table(X, "X is empty. ")
    return f


def _check_table(X: ArrayLike, preface: str) -> None:
    """Add scikit-learn's words for what is wrong, which its users and its checks look for."""
    try:
        if not isinstance(X, torch.Tensor):
            check_array(X, accept_sparse="csr", input_name="X")
    except (TypeError, ValueError) as error:
        raise (_NotNumbersError if isinstance(error, TypeError) else InputError)(f"{preface}{error}") from None


def _shape(data: ArrayLike) -> tuple[int, ...]:
    """Of a list, only the first row is measured."""
    if isinstance(data, list | tuple):
        return (len(data), *(_shape(data[0]) if data else ()))
    return tuple(data.shape if hasattr(data, "shape") else np.asarray(data).shape)


def _as_seed(state: RandomState) -> int:
    if state is None or isinstance(state, np.random.RandomState | np.random.Generator):
        # None takes fresh entropy, since the global generators are never touched.
        return int.from_bytes((state or np.random.default_rng()).bytes(7))
    if not isinstance(state, Integral | torch.Generator):
        raise InputError(f"random_state is {state!r}, but must be an int, a NumPy or torch generator, or None.")
    return fixed_seed(state)
