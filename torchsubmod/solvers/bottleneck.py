"""What `spread` and `centers` share. To beat a threshold, a set must be free of conflicts, or be a cover.

A set's value is its least distance, or its negated radius. Where the points are too many, a search sees a *core* of
them. Indices and masks are on the host.
"""

import math
from abc import ABC, abstractmethod
from bisect import bisect_left
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsubmod._core.inputs import HOST
from torchsubmod._core.masks import mask_of
from torchsubmod._core.matrices import DenseMatrix
from torchsubmod._core.stopping import give_up
from torchsubmod._kernels.rows import Array
from torchsubmod.constraints.base import Constraint
from torchsubmod.objectives.similarity.table import DistanceTable, Pairs
from torchsubmod.search.problem import Problem
from torchsubmod.search.relocation import may_enter
from torchsubmod.solvers.select_apart import select_farthest

#: A proof compares at most so many pairs.
MOST_COMPARED = 2**27
# The cheap elements are so many for each member, and at least one in so many.
_CHEAP_EACH, _CHEAP_OF = 4, 20
_MOST_FOR_AN_LP = 5000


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
    def _places(self, members: Tensor) -> list[Tensor]:
        """For each member, some elements that may be better in its place."""

    @abstractmethod
    def relocated(self, members: Tensor, is_rough: bool) -> Tensor:
        """After each has had a turn to move. It takes about one pass over the data.

        If it `is_rough`, a centre goes by the bulk of its cell, as in k-means.
        """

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
        first, *others = relaxed.region.outer_regions()
        regions = [first, *(own for own in others if own.has_closed_form or len(ones) <= _MOST_FOR_AN_LP)]
        most = min(float(region.linear_bound(sign * ones)) for region in regions)
        return sign * math.floor(most * (1 + relaxed.overrun() * (sign > 0)) + 1e-6)

    def _some(self, members: Tensor, size: int) -> Tensor:
        """A set, the best places for its members, and random elements of which most cost little."""
        if size >= len(self.usable):
            return self.usable
        cheap = self.problem.uniform(len(self.usable)) * (self.problem.costs[self.usable] + 0.01)
        best = (own[:: len(own) * 2 * len(members) // size + 1] for own in self._places(members))
        return torch.cat([members, *best, self.usable[cheap.topk(size // 2, largest=False).indices]]).unique()

    def _may_join(self, mask: Tensor) -> Tensor:
        return ~mask

    def _traverse(self, choose: Callable[[Tensor, Tensor], int], allowed: Tensor, first: Sequence[int] = ()) -> Tensor:
        """`choose` gets each client's distance to the set, and the elements with which it can still be completed."""
        rows, completable = self.problem.rows, self.problem.completable
        rest = completable.rest.for_searching() if completable else rows.packing
        picks, clients = [*rows.forced.nonzero()[:, 0].tolist(), *first], torch.arange(self.table.m, device=HOST)
        mask = mask_of(picks, rows.usable)
        nearest, seen = torch.full(clients.shape, math.inf, dtype=torch.float64, device=HOST), 0
        while True:
            fits = rest.addable((mask & ~rows.forced if completable else mask)[None])[0]
            fits &= allowed & ~mask & self._may_join(mask)
            if not (fits := fits & may_enter(self.problem, mask) if rows.has_mixed_signs else fits).any():
                return clients.new_tensor(picks)
            if new := picks[seen:]:
                nearest, seen = nearest.minimum(self.table.nearest(clients.new_tensor(new), clients)[0]), len(picks)
            picks.append(choose(nearest, fits))
            mask[picks[-1]] = True

    def _sample(self, count: int, allowed: Tensor | None, start: int | None = None) -> Tensor | None:
        """The plain traversal of dense features, which a kernel makes."""
        if not ((space := self.table.space) and isinstance(space.candidates, DenseMatrix)):
            return None
        picks = select_farthest(
            space.candidates.values, count, space.metric, allowed=allowed, start=start
        ).indices.cpu()
        return picks[picks >= 0]

    def _farthest_that_fit(self, allowed: Tensor) -> Tensor:
        """Where it can, it begins with as much of the plain traversal as fits."""
        rows, first = self.problem.rows, []
        is_plain = rows.is_down_closed or rows.counts_only or not (rows.has_mixed_signs or self.problem.completable)
        if is_plain and not rows.forced.any() and (picks := self._sample(self.count, allowed)) is not None:
            if rows.counts_only:
                return picks
            first, is_feasible = picks.tolist(), self.problem.down_closed.is_feasible
            sizes = range(1, len(first) + 1)
            first = first[: bisect_left(sizes, True, key=lambda size: not is_feasible(mask_of(first[:size], allowed)))]
        return self._traverse(lambda nearest, fits: int(nearest.where(fits, -1).argmax()), allowed, first)

    def restart(self) -> Tensor | None:
        """The plain traversal from a random element, if that is feasible."""
        rows, start = self.problem.rows, int(self.usable[self.problem.draws.integers(len(self.usable))])
        return self._sample(self.count, rows.usable, start) if rows.counts_only and not rows.forced.any() else None

    def _allowances(self) -> Iterator[Tensor]:
        """All usable elements, and where a budget may hold far more of them, the cheap ones."""
        rows, costs = self.problem.rows, self.problem.rows.costs[self.usable]
        yield rows.usable
        enough = max(_CHEAP_EACH * self.count, len(costs) // _CHEAP_OF)
        if enough < len(costs) and not rows.packing.matrix.even_rows().all():
            yield rows.usable & (rows.costs <= costs.kthvalue(enough).values)


def ones_at(rows: Array, columns: Array, height: int, width: int) -> Any:
    """`rows` are in order."""
    from scipy.sparse import csr_array

    starts = np.searchsorted(rows, np.arange(height + 1, dtype=rows.dtype)).astype(np.int32)
    return csr_array((np.ones(len(rows), np.int8), columns, starts), (height, width))
