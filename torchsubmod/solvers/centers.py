"""The set whose farthest client is nearest: the p-center problem."""

import math
import sys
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
from torchsubmod._core.inputs import HOST, ArrayLike
from torchsubmod._core.masks import mask_of
from torchsubmod._core.matrices import SparseMatrix, places_of_maxima
from torchsubmod._core.stopping import has_time_for
from torchsubmod._kernels.rows import Array
from torchsubmod.constraints.base import Constraint
from torchsubmod.constraints.linear import AtLeast
from torchsubmod.constraints.reduction import is_down_closed
from torchsubmod.errors import InfeasibleError, InputError
from torchsubmod.objectives.similarity.metrics import Metric
from torchsubmod.objectives.similarity.table import DistanceTable, Pairs, table_of
from torchsubmod.search.problem import Problem
from torchsubmod.search.relocation import may_enter, relocated, shortlists
from torchsubmod.solution import Cost, Solution
from torchsubmod.solvers.bisection import solve
from torchsubmod.solvers.bottleneck import MOST_COMPARED, Bottleneck, ones_at

# Among so many points, some that fits is near every client.
_MANY = 5000
# A core aims at so many pairs within reach.
_PAIRS = 2**20


@long_entry_point
def centers(
    X: ArrayLike,
    c: Constraint,
    metric: Metric = "euclidean",
    *,
    represent: ArrayLike | None = None,
    seed: Seed = 0,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> Solution:
    """Minimise the largest distance from a client to its nearest chosen point (k-center). See docs/worst.md.

    The solution's `cost` has that distance and a proved lower bound. The set is never worse than the farthest-point
    traversal, if that is feasible.

    Args:
        X: features `(n, d)`, dense or sparse, or with `metric="precomputed"` distances to the clients `(n, m)`.
        metric: as in `spread`.
        represent: the clients' features, if the clients are not the rows of X.
    """
    started, table = seconds_now(), table_of(X, metric, represent)
    if not table.m:
        raise InputError("There are no clients, and so there is no worst distance. Give at least one.")
    if (
        isinstance(c, Constraint)
        and not is_down_closed(c)
        and c.is_feasible(torch.zeros(c.n, dtype=torch.bool, device=HOST))
    ):
        c &= _Some(np.ones((1, c.n)), 1)
    found = solve(Centers, table, c, seed, time_limit, started, progress)
    cost = Cost(0 - found.value, 0 - found.upper_bound)
    proof = "No feasible set serves them all." if cost.lower_bound == math.inf else "A set that serves all may exist."
    notes = [f"Some client is out of every chosen element's reach. {proof}"] * (cost.value == math.inf)
    return replace(found, cost=cost, notes=(*found.notes, *notes))


class _Some(AtLeast):
    def __repr__(self) -> str:
        return "the need for a centre"


class Centers(Bottleneck):
    name, wanted = "centers", True

    def __init__(self, table: DistanceTable, problem: Problem) -> None:
        super().__init__(table, problem)
        self._everyone = torch.arange(table.m, device=HOST)
        # The clients that a proof looks at, the hardest first.
        self._witnesses = self._everyone[:0]
        # The last set that was valued, each client's distance to it, and the seat of its nearest member.
        self._valued = self._cells = self._everyone[:0]
        self._nearest = torch.full((table.m,), math.inf, dtype=torch.float64, device=HOST)

    @lazy
    def count(self) -> int:
        return self._extreme_size(1)

    @property
    def is_whole(self) -> bool:
        return super().is_whole and len(self.clients) == self.table.m

    @property
    def _serves_itself(self) -> bool:
        """For a square matrix that is a guess, on which no claim rests."""
        return space.others is None if (space := self.table.space) else self.table.n == self.table.m

    def check(self) -> None:
        if not (self.problem.start or self.problem.rows.addable(self.problem.rows.forced[None]).any()):
            raise InfeasibleError(f"c is {self.problem.c!r}, which allows no centre at all. Loosen it.")

    def _distances_to(self, members: Tensor) -> Tensor:
        if not torch.equal(members, self._valued):
            (self._nearest, self._cells), self._valued = self.table.nearest(members, self._everyone), members
        return self._nearest

    def value(self, members: Tensor) -> float:
        return 0 - float(self._distances_to(members).max()) if len(members) else -math.inf

    def traversals(self) -> Iterator[Tensor]:
        """The second serves the farthest client from the nearest element that fits."""
        space, rows, is_open = self.table.space, self.problem.rows, torch.ones_like(self._everyone, dtype=torch.bool)
        if self._serves_itself:
            yield from map(self._farthest_that_fit, self._allowances())
            if space and rows.usable.all() and (rows.counts_only or self.table.n > _MANY):
                return

        def nearest_to_farthest(nearest: Tensor, fits: Tensor) -> int:
            is_open[client := nearest.where(is_open, -1).argmax()] = False
            elements = fits.nonzero()[:, 0]
            return int(elements[torch.cat([*self.table.strips(elements, client[None])]).argmin().cpu()])

        for allowed in self._allowances():
            is_open.fill_(True)
            yield self._traverse(nearest_to_farthest, allowed)

    def first_bounds(self, picks: Tensor) -> Iterator[float]:
        """Each client needs a centre, and among more clients than there are centres, two must share one."""
        yield 0.0
        table, count, own = self.table, self.count, picks
        if not self._serves_itself:
            # Picks are far apart, and so are the clients that are nearest to them.
            own = torch.cat([strip.argmin(1) for strip in table.strips(picks, self._everyone)]).cpu().unique()
        if self._serves_itself and (clients := self._sample(count + 1, None)) is not None:
            own = clients
        clients = torch.cat(
            [own, self._nearest.index_fill(0, own, -1).topk(min(max(count + 1 - len(own), 1), table.m)).indices]
        ).unique()
        must_share = len(clients) > count
        if must_share and self._serves_itself and table.space:
            yield 0 - table.halved(float(table.nearest_others(clients).min()))
        least, shared = self._nearest.new_full(clients.shape, math.inf), math.inf if must_share else 0.0
        if not has_time_for(1e-9 * table.reads * len(self.usable) * len(clients)):
            return
        for strip in table.strips(self.usable, clients):
            least = least.minimum(strip.amin(0).cpu())
            shared = shared and min(shared, float(strip.topk(2, largest=False).values[:, 1].min()))
        yield 0 - max(shared, float(least.max()))

    def _places(self, members: Tensor) -> list[Tensor]:
        """Mostly those that are near it."""
        points = may_enter(self.problem, mask_of(members.tolist(), self.problem.rows.usable)).nonzero()[:, 0]
        if self._serves_itself:
            distances, cells = self._distances_to(members)[points], self._cells[points]
        else:
            distances, cells = self._near_their_clients(members, points)
        return shortlists(self.problem, points, cells, distances, len(members))

    def _near_their_clients(self, members: Tensor, points: Tensor) -> tuple[Tensor, Tensor]:
        """Only distances to clients are known, so each member's nearest client stands for it."""
        nearest = self._distances_to(members)
        homes = places_of_maxima(self._cells, -nearest, len(members)).clamp(0, len(nearest) - 1)
        found = [strip.min(1) for strip in self.table.strips(points, homes)]
        return torch.cat([own[0] for own in found]).cpu(), torch.cat([own[1] for own in found]).cpu()

    def relocated(self, members: Tensor, is_rough: bool) -> Tensor:
        """Each goes where the outer clients of its cell are nearest."""
        places, nearest = self._places(members), self._distances_to(members)
        keys = self.problem.uniform(len(nearest)).double() if is_rough else -nearest
        outer = shortlists(self.problem, self._everyone, self._cells, keys, len(members))

        def closeness(_: Tensor, seat: int, elements: Tensor) -> Tensor:
            distances = self.table.between(elements, outer[seat])
            return -distances.square().sum(1) if is_rough else -distances.amax(1)

        return relocated(self.problem, members, (own for own in enumerate(places) if len(outer[own[0]])), closeness)

    def choose_core(self, members: Tensor, size: int, value: float) -> None:
        nearest, reach = self._distances_to(members), min(0 - value, sys.float_info.max)
        # A set that fits a sample of the clients may miss others, so they are as many as can be afforded.
        most = min(_PAIRS * len(members) / 4, self.table.most_compared / self.table.reads) / min(size, len(self.usable))
        count = min(max(size, int(most)), len(nearest))
        worst = nearest.topk(count if count == len(nearest) else count // 2).indices

        others = self.problem.uniform(len(nearest)).topk(count // 2).indices
        candidates, clients = self._some(members, size), torch.cat([worst, others]).unique()
        # The clock may end this, and a bound would be wrong if the pairs were those of another core.
        self.pairs = self.table.pairs_within(candidates, clients, reach)
        self.candidates, self.clients, self._reach = candidates, clients, reach
        self.note_weights(np.ones(len(self.clients)))

    def clauses(self, threshold: float) -> Any:
        clients, candidates, distances = self.pairs
        is_near = distances < -threshold
        return ones_at(clients[is_near], candidates[is_near], len(self.clients), len(self.candidates))

    def _unserved(self, members: Tensor, threshold: float, most: int) -> Tensor:
        """The worst client, and random ones among the others that are too far."""
        nearest = self._distances_to(members)
        far = (nearest >= -threshold).nonzero()[:, 0]
        return torch.cat([nearest.argmax()[None], far[self.problem.uniform(len(far)).argsort()[:most]]]).unique()

    def widen_core(self, members: Tensor, threshold: float) -> None:
        new = self._unserved(members, threshold, len(self.candidates) // 2)
        clients, *rest = self.table.pairs_within(self.candidates, new, self._reach)
        self.pairs = Pairs(*map(np.concatenate, zip(self.pairs, (clients + len(self.clients), *rest), strict=True)))
        self.clients = torch.cat([self.clients, new])

    def tighten_rule(self, members: Tensor, threshold: float) -> None:
        self._witnesses = torch.cat([self._unserved(members, threshold, 2 * len(members) + 20), self._witnesses])

    def note_weights(self, weights: Array) -> None:
        """With noise, because the heaviest lie close together."""
        self._witnesses = self.clients[
            (torch.from_numpy(weights) * self.problem.uniform(len(weights))).argsort(descending=True)
        ]

    def rule(self, threshold: float, most_entries: float) -> Constraint | None:
        """Serving the witnesses is enough for a proof, and far quicker (Chen and Chen 2009)."""
        each = int((self.pairs.distances < -threshold).sum()) / len(self.clients) / len(self.candidates)
        most = min(most_entries / (each or 1), MOST_COMPARED / self.table.reads) / len(self.usable)
        if most < min(2 * self.count, len(self._witnesses)):
            return None
        clients = self._witnesses[: int(most)].unique()
        rows, columns, _ = self.table.pairs_within(self.usable, clients, math.nextafter(-threshold, -1))
        entries = (
            torch.from_numpy(rows).long(),
            self.usable[columns],
            torch.ones(len(rows), dtype=torch.float64, device=HOST),
        )
        return AtLeast(SparseMatrix(*entries, len(clients), self.table.n), 1)

    def at_most(self, threshold: float) -> float:
        if not (self.is_whole and -threshold <= self._reach):
            return threshold
        distances = self.pairs.distances
        return 0 - float(distances[distances >= -threshold].min(initial=self._reach))
