"""Selecting from batches of rows, of which only a few are kept."""

import copy
import functools
import math
from collections.abc import Callable
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchsubmod._core.entry_points import long_entry_point
from torchsubmod._core.inputs import HOST, ArrayLike, as_floats
from torchsubmod._core.masks import mask_of
from torchsubmod._pickles import Data, Pickled
from torchsubmod.errors import InputError
from torchsubmod.objectives.base import SetFunction
from torchsubmod.objectives.concave.function import FeatureBased
from torchsubmod.objectives.coverage import Coverage
from torchsubmod.objectives.facility_location.function import FacilityLocation
from torchsubmod.objectives.inspection import check_objective
from torchsubmod.objectives.log_determinant.function import LogDeterminant
from torchsubmod.objectives.similarity.space import Space
from torchsubmod.solution import Solution
from torchsubmod.solvers.sieves import RATIO, Sieves

Builder = Callable[..., SetFunction]
# A batch is worked through in slices of so many rows, or of the second number where all their pairs are compared.
_SLICE, _PAIRED_SLICE = 2**14, 2**11
# The reservoir has so many clients for each row to select, and at least the second number.
_CLIENTS_EACH, _FEWEST_CLIENTS = 20, 4000
_RECALLED = 2**10
# Two values of one set that differ by more than this share are those of two functions.
_SAME = 1e-5
_SAMPLED = "The value is that on a sample of the clients, so nothing is proved about the whole stream."
_CHANGING = "The objective gave one set different values from batch to batch, so nothing is proved."
# The keys of a stream's data in a pickle. Each is a private attribute's name, too.
_KEPT = "draws", "rows", "positions", "clients", "keys", "homes", "options", "doubt"


class RowStream(Pickled, pickled_as="stream of rows"):
    """The rows that some sieve holds, and what makes the objective one function throughout.

    Attributes:
        seen: the number of rows so far.
    """

    def __init__(self, k: int, build: Builder, seed: int) -> None:
        self._sieves, self._build, self._draws = Sieves(k), build, np.random.default_rng(abs(seed))
        self._rows: Any = None
        self._positions: list[int] = []
        self._clients: Any = None
        self._keys, self._homes, self._options = np.empty(0), np.empty(0, dtype=int), dict[str, Any]()
        self._doubt: str | None = None
        self.seen = 0

    def _to_data(self) -> Data:
        sieves = {name.lstrip("_"): value for name, value in vars(self._sieves).items()}
        kept = {name: getattr(self, f"_{name}") for name in _KEPT}
        return {"objective": self._build, "seen": self.seen, **sieves, **kept}

    @classmethod
    def _from_data(cls, **data: Any) -> Self:
        stream = cls(data["k"], data["objective"], seed=0)
        stream.seen = data["seen"]
        vars(stream).update({f"_{name}": data[name] for name in _KEPT})
        stream._sieves = Sieves(**{name: data[name.lstrip("_")] for name in vars(stream._sieves)})
        return stream

    def copy(self) -> "RowStream":
        """One that can go on without changing this one. The rows are never written to."""
        twin = copy.copy(self)
        vars(twin).update(copy.deepcopy({"_sieves": self._sieves, "_draws": self._draws}))
        return twin

    @long_entry_point
    def take(self, X: ArrayLike) -> None:
        rows = _as_rows(X)
        if self._rows is not None:
            if (own := rows.shape[1]) != (known := self._rows.shape[1]):
                raise InputError(f"X has {own} features, but SubsetSelector is expecting {known} features as input.")
            rows = _like(rows, self._rows)
        step = _SLICE if self._origin()[0] in (FeatureBased, Coverage) else _PAIRED_SLICE
        self._prepare(rows)
        for start in range(0, rows.shape[0], step):
            self._absorb(rows[start : start + step], start)

    def _origin(self) -> tuple[object, dict[str, Any]]:
        """What a `partial` calls, with its keywords."""
        if isinstance(self._build, functools.partial):
            return self._build.func, self._build.keywords
        return self._build, {}

    def _prepare(self, rows: Any) -> None:
        """Fix the default gamma, and draw the clients: the rows with the least random keys are an even sample."""
        (origin, keywords), size = self._origin(), max(_CLIENTS_EACH * self._sieves.k, _FEWEST_CLIENTS)
        is_rbf = keywords.get("metric", "rbf" if origin == LogDeterminant.from_features else None) == "rbf"
        if is_rbf and keywords.get("gamma") is None and "gamma" not in self._options:
            self._options = {"gamma": Space(rows, None, "rbf", None).extent().gamma}
        if origin in (FacilityLocation.from_features, Coverage.from_features) and keywords.get("represent") is None:
            keys = self._draws.random(rows.shape[0])
            leaders = np.argsort(keys)[:size]
            keys, clients = np.r_[self._keys, keys[leaders]], _stacked(self._clients, _taken(rows, leaders))
            homes, leaders = np.r_[self._homes, self.seen + leaders], np.argsort(keys)[:size]
            self._homes = homes[leaders]
            self._keys, self._clients, self._doubt = keys[leaders], _taken(clients, leaders), _SAMPLED

    def _absorb(self, new: Any, start: int) -> None:
        if self._clients is not None and self._rows is not None:
            # Greedy may have dropped a region that matters again, so some earlier clients are candidates too.
            again = np.flatnonzero((self._homes < self.seen) & ~np.isin(self._homes, self._positions))[:_RECALLED]
            self._rows = _stacked(self._rows, _taken(self._clients, again))
            self._positions = [*self._positions, *self._homes[again].tolist()]
        rows, sieves = _stacked(self._rows, new), self._sieves
        try:
            f = self._build(rows, **self._options, **({} if self._clients is None else {"represent": self._clients}))
        except InputError as error:
            shift = start - len(self._positions)
            raise InputError(
                f"{error} (Add {shift} to a row's number there for its place in the batch.)" if shift else str(error)
            ) from None
        check_objective(f)
        if f.n != rows.shape[0]:
            raise InputError(f"objective built {f.n} elements from {rows.shape[0]} rows, but needs one for each.")
        if not self._doubt and sieves.best:
            value = float(
                f.detached(torch.float64)(mask_of(sieves.best, torch.zeros(f.n, dtype=torch.bool, device=f.device)))
            )
            self._doubt = None if math.isclose(value, sieves.value, rel_tol=_SAME) else _CHANGING
        kept, positions = (
            sieves.absorb(f, sifts=not self._doubt),
            [*self._positions, *range(self.seen, self.seen + new.shape[0])],
        )
        self._rows, self._positions = _taken(rows, np.array(kept, dtype=int)), [positions[place] for place in kept]
        self.seen += new.shape[0]

    @property
    def indices(self) -> np.ndarray:
        """The selected rows' positions in the stream."""
        return np.array([self._positions[place] for place in self._sieves.best], dtype=np.int64)

    @property
    def subset(self) -> Any:
        return _taken(self._rows, np.array(self._sieves.best, dtype=int))

    def solution(self) -> Solution:
        """Its mask is as long as the stream, so it is not kept."""
        indices, sieves, doubt = torch.from_numpy(self.indices), self._sieves, self._doubt
        return Solution(
            indices=indices,
            mask=torch.zeros(self.seen, dtype=torch.bool, device=HOST).index_fill_(0, indices, True),
            value=sieves.value,
            upper_bound=math.inf if doubt else sieves.upper_bound,
            guarantee=None if doubt else RATIO,
            status="completed",
            stages=(),
            notes=(doubt,) if doubt else (),
        )


def _as_rows(X: ArrayLike) -> Any:
    """A tensor, an array or a CSR matrix."""
    if hasattr(X, "tocsr"):
        rows = X.tocsr()
    elif isinstance(X, Tensor):
        rows = as_floats("X", X.detach())
    else:
        rows = X if type(X) in (np.ndarray, np.memmap) and X.dtype.kind == "f" else as_floats("X", X).numpy()
    if len(rows.shape) != 2 or 0 in rows.shape:
        raise InputError(f"X has shape {tuple(rows.shape)}, but a batch needs rows and columns. Reshape your data.")
    return rows


def _like(rows: Any, earlier: Any) -> Any:
    """In the container of the first batch."""
    if hasattr(earlier, "tocsr"):
        return type(earlier)(rows.cpu().numpy() if isinstance(rows, Tensor) else rows)
    rows = rows.toarray() if hasattr(rows, "tocsr") else rows
    if isinstance(earlier, Tensor):
        return as_floats("X", rows).to(earlier.device)
    return rows.cpu().numpy() if isinstance(rows, Tensor) else rows


def _stacked(first: Any, second: Any) -> Any:
    if first is None:
        return second
    if hasattr(first, "tocsr"):
        from scipy.sparse import vstack

        return vstack([first, second], "csr")
    return torch.cat([first, second]) if isinstance(first, Tensor) else np.concatenate([first, second])


def _taken(rows: Any, places: np.ndarray) -> Any:
    if isinstance(rows, Tensor):
        return rows.index_select(0, torch.from_numpy(places).to(rows.device))
    return rows[places] if hasattr(rows, "tocsr") else np.asarray(rows[places])
