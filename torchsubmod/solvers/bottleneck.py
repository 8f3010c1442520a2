"""What `spread` and `centers` share. To beat a threshold, a set must be free of conflicts, or be a cover.

A set's value is its least distance, or its negated radius. Where the points are too many, a search sees a *core* of
them. Indices and masks are on the host.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsubmod._core.inputs import HOST
from torchsubmod._core.matrices import DenseMatrix
from torchsubmod._core.stopping import give_up
from torchsubmod._kernels.rows import Array
from torchsubmod.constraints.base import Constraint
from torchsubmod.objectives.similarity.table import DistanceTable, Pairs
from torchsubmod.search.problem import Problem
from torchsubmod.solvers.select_apart import select_farthest

#: A proof compares at most so many pairs.
MOST_COMPARED = 2**27


class Bottleneck(ABC):
    """Attributes:
    wanted: whether a clause asks for one of its elements, or for one to be out.
    candidates: the core's, and `clients` are too.
    """

    name: str
    wanted: bool

    def __init__(self, table: DistanceTable, problem: Problem) -> None:
        self.table, self.problem, self.usable = table, problem, problem.rows.usable.nonzero()[:, 0]
        self.candidates = self.clients = self.usable[:0]
        self._reach = -math.inf
        self.pairs = Pairs(np.empty(0, np.int32), np.empty(0, np.int32), np.empty(0))

    @property
    @abstractmethod
    def count(self) -> int:
        """The size of a feasible set that is best for the question: the least, or the largest. It may be optimistic."""

    @abstractmethod
    def check(self) -> None:
        """Refuse a constraint under which the question makes no sense."""

    @abstractmethod
    def value(self, members: Tensor) -> float: ...

    @abstractmethod
    def traversals(self) -> Iterator[Tensor]:
        """Farthest-point sets within the packing rows and tests, in the order picked."""

    @abstractmethod
    def first_bounds(self, picks: Tensor) -> Iterator[float]:
        """From a traversal."""

    @abstractmethod
    def choose_core(self, members: Tensor, size: int, value: float) -> None:
        """It holds a set of that value, and about so many other points."""

    @abstractmethod
    def clauses(self, threshold: float) -> Any:
        """What it takes to beat a threshold within the core, as a SciPy matrix with a column for each candidate."""

    @abstractmethod
    def rule(self, threshold: float, most_entries: float) -> Constraint | None:
        """One that every set meets if it beats the threshold, unless that would be too large."""

    @abstractmethod
    def at_most(self, threshold: float) -> float:
        """The most that a set can be worth, once the `rule` for a threshold has proved impossible."""

    def widen_core(self, members: Tensor, threshold: float) -> None:
        """After a set that satisfied the clauses, and still doesn't beat the threshold."""
        give_up()

    def tighten_rule(self, members: Tensor, threshold: float) -> None:
        """The same after one that met the rule."""
        give_up()

    def note_weights(self, weights: Array) -> None:  # noqa: B027
        """Those that the clauses have after a search that failed."""

    @property
    def is_whole(self) -> bool:
        """Whether the core has all points."""
        return len(self.candidates) == len(self.usable)

    def _extreme_size(self, sign: int) -> int:
        """At least the largest size of a feasible set, or for a sign of −1 at most the least."""
        relaxed, ones = self.problem.relaxation, torch.ones(self.table.n, dtype=torch.float64, device=HOST)
        most = min(float(region.linear_bound(sign * ones)) for region in relaxed.region.outer_regions())
        return sign * math.floor(most * (1 + relaxed.overrun() * (sign > 0)) + 1e-6)

    def _some(self, members: Tensor, size: int, promise: Callable[[], Tensor]) -> Tensor:
        """A set, the usable elements that `promise` most, and as many random ones, of which most cost little."""
        if size >= len(self.usable):
            return self.usable
        noise = self.problem.uniform(len(self.usable))
        cheap = noise * (self.problem.costs[self.usable] + 0.01)
        best = (promise() + noise * 1e-3).topk(size // 2).indices, cheap.topk(size // 2, largest=False).indices
        return torch.cat([members, self.usable[torch.cat(best)]]).unique()

    def _may_join(self, mask: Tensor) -> Tensor:
        return ~mask

    def _traverse(self, choose: Callable[[Tensor, Tensor], int]) -> Tensor:
        """`choose` gets each client's distance to the set, and the elements with which it can still be completed."""
        rows, completable = self.problem.rows, self.problem.completable
        mask, rest = rows.forced.clone(), completable.rest.for_searching() if completable else rows.packing
        # Where the set is feasible from the start, it can stay so.
        rest = rows if not completable and bool((rows.room(mask[None]) >= 0).all()) else rest
        picks, clients = mask.nonzero()[:, 0].tolist(), torch.arange(self.table.m, device=HOST)
        nearest, seen = torch.full(clients.shape, math.inf, dtype=torch.float64, device=HOST), 0
        while True:
            fits = rest.addable((mask & ~rows.forced if completable else mask)[None])[0]
            if not (fits := fits & rows.usable & ~mask & self._may_join(mask)).any():
                return clients.new_tensor(picks)
            if new := picks[seen:]:
                nearest, seen = nearest.minimum(self.table.nearest(clients.new_tensor(new), clients)[0]), len(picks)
            picks.append(choose(nearest, fits))
            mask[picks[-1]] = True

    def _farthest_that_fit(self) -> Tensor:
        rows, space = self.problem.rows, self.table.space
        if space and isinstance(space.candidates, DenseMatrix) and rows.counts_only and not rows.forced.any():
            picks = select_farthest(
                space.candidates.values, self.count, space.metric, allowed=rows.usable
            ).indices.cpu()
            return picks[picks >= 0]
        return self._traverse(lambda nearest, fits: int(nearest.where(fits, -1).argmax()))


def ones_at(rows: Array, columns: Array, height: int, width: int) -> Any:
    """`rows` are in order."""
    from scipy.sparse import csr_array

    starts = np.searchsorted(rows, np.arange(height + 1, dtype=rows.dtype)).astype(np.int32)
    return csr_array((np.ones(len(rows), np.int8), columns, starts), (height, width))
