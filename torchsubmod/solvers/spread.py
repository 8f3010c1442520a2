"""The set whose two closest points are farthest apart: max-min diversity, or p-dispersion."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsubmod._core.cache import lazy
from torchsubmod._core.clock import seconds_now
from torchsubmod._core.draws import Seed
from torchsubmod._core.entry_points import long_entry_point
from torchsubmod._core.inputs import ArrayLike
from torchsubmod._core.masks import mask_of
from torchsubmod._core.stopping import checkpoint
from torchsubmod.constraints.base import Constraint
from torchsubmod.constraints.linear import Exactly
from torchsubmod.constraints.pairs import Conflicts
from torchsubmod.constraints.quotas import Cardinality
from torchsubmod.errors import InputError
from torchsubmod.objectives.similarity.metrics import Metric
from torchsubmod.objectives.similarity.table import table_of
from torchsubmod.search.feasibility import is_possible
from torchsubmod.search.relocation import may_enter, relocated, shortlists
from torchsubmod.solution import Solution
from torchsubmod.solvers.bisection import solve
from torchsubmod.solvers.bottleneck import MOST_COMPARED, Bottleneck, ones_at

# Pairs are listed up to this multiple of a threshold, so that they serve the next ones too.
_AHEAD = 1.05
# So many of the points that are farthest from a set are offered to each member.
_HOLES = 128
# So many points are coloured, in so many rounds for each width, until that is known to within this share.
_MOST_COLOURED, _ROUNDS, _CLOSE_ENOUGH = 2500, 4, 0.005


@long_entry_point
def spread(
    X: ArrayLike,
    c: Constraint,
    metric: Metric = "euclidean",
    *,
    seed: Seed = 0,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> Solution:
    """Maximise the smallest distance between two chosen points (max-min dispersion). See docs/worst.md.

    The solution's `value` is that distance, and its `upper_bound` is proved. The set is never worse than the
    farthest-point traversal, if that is feasible. The traversal always finishes, even after `time_limit`.

    Args:
        X: features `(n, d)`, dense or sparse, or with `metric="precomputed"` distances `(n, n)`.
        c: it must require at least two elements. A plain `Cardinality(n, k)` is read as `Exactly(n, k)`.
        metric: as in `similarity`. The distance is 1 − cos for "cosine", and 1 minus the similarity for "rbf" and for a
            function. A function that gives 0 for a point and itself, or less than for other pairs, is taken to be the
            distance.
    """
    started, table = seconds_now(), table_of(X, metric)
    if table.n != table.m:
        raise InputError(f"X has {table.n} rows and {table.m} columns, but spread takes a square matrix of distances.")
    if type(c) is Cardinality:
        c = Exactly(c.n, round(float(c.polytope.linear_bound(np.ones(c.n)))))
    found = solve(Spread, table, c, seed, time_limit, started, progress)
    rows = c.for_searching()
    if torch.equal(found.mask.cpu(), rows.forced) and rows.packing.addable(rows.forced[None]).any():
        note = "c asks for no points but those that it includes, and more could only lose. For k, use Exactly."
        return replace(found, notes=(*found.notes, note))
    return found


class Spread(Bottleneck):
    name, wanted = "spread", False

    @lazy
    def count(self) -> int:
        return max(self._extreme_size(-1), 2)

    def check(self) -> None:
        c = self.problem.c
        if len(self.problem.start) < 2 or (self._extreme_size(-1) < 2 and is_possible(c & Cardinality(c.n, 1))):
            raise InputError(
                f"c is {c!r}, which allows a set of fewer than two points, and those have no distance. "
                f"Say how many you want, with c & Exactly({c.n}, k) and k >= 2."
            )

    def value(self, members: Tensor) -> float:
        return float(self.table.nearest_others(members).min()) if len(members) > 1 else math.inf

    def traversals(self) -> Iterator[Tensor]:
        return map(self._farthest_that_fit, self._allowances())

    def _may_join(self, mask: Tensor) -> Tensor:
        """Only what a lower limit needs, since each further point can only lower the least distance."""
        rows = self.problem.rows
        is_help = (rows.room(mask[None])[0] < 0)[rows.matrix.rows] & (rows.matrix.values < 0)
        return torch.zeros_like(mask).index_fill_(0, rows.matrix.columns[is_help], True)

    def first_bounds(self, picks: Tensor) -> Iterator[float]:
        """If the points fall into fewer cells than a set has members, two of those share a cell."""
        table, usable = self.table, self.usable
        yield self.value(self.problem.rows.forced.nonzero()[:, 0])
        yield table.most_apart(usable, self.count)
        homes = self._sample(self.count - 1, self.problem.rows.usable)
        nearest, cells = table.nearest(picks[: self.count - 1] if homes is None else homes, usable)
        yield table.across(float(nearest.max()))
        if len(usable) <= _MOST_COLOURED:
            yield from self._by_colouring(self.value(picks))
        elif not table.space or table.reads * int(cells.bincount().square().sum()) <= MOST_COMPARED:
            groups = usable[cells.argsort()].split(cells.bincount().tolist())
            yield max(float(strip.max()) for group in groups for strip in self.table.within(group, 0))

    def _by_colouring(self, low: float) -> Iterator[float]:
        """Bisect for the least width of such cells."""
        distances = torch.cat([*self.table.within(self.usable, 0)]).cpu().numpy()
        distances = np.maximum(distances, distances.T)
        high = float(distances[distances < math.inf].max())
        while high - low > _CLOSE_ENOUGH * high > 0 and low < math.inf:
            middle = (low + high) / 2
            if _fewest_cliques(distances <= middle) < self.count:
                yield (high := float(distances[distances <= middle].max()))
            else:
                low = middle

    def _places(self, members: Tensor) -> list[Tensor]:
        """Those in its cell that are farthest from all other members, and those that are farthest from all."""
        points = may_enter(self.problem, mask_of(members.tolist(), self.problem.rows.usable)).nonzero()[:, 0]
        distances, cells = self.table.two_nearest(members, points)
        holes = points[distances[:, 0].topk(min(_HOLES, len(points))).indices]
        lists = shortlists(self.problem, points, cells, -distances[:, 1], len(members))
        return [torch.cat([own, holes]) for own in lists]

    def relocated(self, members: Tensor, is_rough: bool) -> Tensor:
        def apart(members: Tensor, seat: int, places: Tensor) -> Tensor:
            return self.table.nearest(members[members != members[seat]], places)[0]

        places = self._places(members)
        turns = ((seat, places[seat]) for seat in self.table.nearest_others(members).argsort().tolist())
        return relocated(self.problem, members, turns, apart)

    def choose_core(self, members: Tensor, size: int, value: float) -> None:
        self.candidates = self.clients = self._some(members, size)
        self._reach = -math.inf

    def clauses(self, threshold: float) -> Any:
        pairs = self._too_close(threshold)
        return ones_at(np.arange(len(pairs), dtype=np.int32).repeat(2), pairs.ravel(), len(pairs), len(self.candidates))

    def _too_close(self, threshold: float) -> np.ndarray:
        from scipy.sparse import triu

        if threshold > self._reach:
            self.pairs, self._reach = (
                self.table.pairs_within(self.candidates, self.clients, _AHEAD * threshold),
                _AHEAD * threshold,
            )
        (first, second, distances), count = self.pairs, len(self.candidates)
        graph = ones_at(first[is_close := distances <= threshold], second[is_close], count, count)
        # A user's distances may differ by direction, and the shorter one counts.
        graph = triu(graph + graph.T, 1)
        return np.column_stack([graph.row, graph.col])

    def rule(self, threshold: float, most_entries: float) -> Constraint | None:
        """Among the core alone it would let a set of other points through, and prove nothing."""
        if not self.is_whole or 2 * len(pairs := self._too_close(threshold)) > most_entries:
            return None
        return Conflicts(self.table.n, self.candidates.numpy()[pairs])

    def at_most(self, threshold: float) -> float:
        distances = self.pairs.distances
        return float(distances[distances <= threshold].max(initial=0))


def _fewest_cliques(is_close: np.ndarray) -> int:
    """That greedy finds to hold all points. Taking them again in reverse never needs more (Culberson 1992)."""
    order = is_close.sum(1).argsort(kind="stable")
    for _ in range(_ROUNDS):
        checkpoint()
        cliques, may_join = np.empty(len(order), np.int64), np.ones_like(is_close)
        for point in order.tolist():
            cliques[point] = first = may_join[point].argmax()
            may_join[:, first] &= is_close[point]
        order = (-cliques).argsort(kind="stable")
    return int(cliques.max()) + 1
