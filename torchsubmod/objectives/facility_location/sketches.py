"""Sketches of facility location: a pool of candidates, a weighted sample of the clients, and each one's best offers.

The pool holds the candidates nearest to the means of the present set's cells, and some that lie where service is
poor. Clients are sampled by their sensitivity (Feldman and Langberg 2011).
"""

import math
import time
from collections.abc import Callable

import torch
from torch import Tensor

from torchsubmod._core.matrices import DenseMatrix, Matrix, SparseMatrix, totals
from torchsubmod._core.numerics import rounding_of
from torchsubmod._core.stopping import uninterrupted
from torchsubmod.objectives.facility_location.near_pairs import near_pairs, pass_seconds
from torchsubmod.objectives.protocols.evaluating import Evaluable
from torchsubmod.objectives.protocols.sketching import Sketching, by_lot, by_rank
from torchsubmod.objectives.similarity.locality import Locality
from torchsubmod.objectives.similarity.serving import best_worths
from torchsubmod.objectives.similarity.space import Space

# A sketch has so many entries for each client, and a number in this range in all.
_ENTRIES_EACH, _ENTRIES = 16, (2**20, 2**24)
# A client lists so many candidates that about this many of them end up chosen.
_CHOSEN_IN_LIST = 4
# The pool has at least so many candidates for each member, and at least the second number in all.
_FEWEST_EACH, _LEAST_POOL = 4, 256
# It has up to so many for each, as long as the sample can have the second number of clients for each.
_AMPLE_EACH, _CLIENTS_EACH = 20, 500
# A sample of this share of the clients would add much noise and save little.
_NEARLY_ALL = 0.7
# This share of the pool is drawn where service is poor.
_DRAWN = 0.25
# The first cells come from so many batches of such draws (Bahmani and others 2012).
_BATCHES = 4
# Where a typical distance is below this share of the longest, float32's products are too rough.
_ROUGH = 1e-4
# A value is timed on at most so many pairs, and on at most one client in so many.
_TIMED_PAIRS, _TIMED_STRIDE = 2**26, 16


class ServiceSketching(Sketching):
    # A client lists only candidates near it, so the sketch for a large set doesn't know what serves many at once.
    ranks_well = False

    def __init__(self, space: Space, weights: Tensor, build: Callable[[Matrix], Evaluable]) -> None:
        """`weights` are in float64. `build` makes facility location on a similarity."""
        self._space, self._weights, self._build = space, weights, build
        self._n, self._m, self._device = space.candidates.n, space.clients.n, weights.device
        self._entries = min(max(_ENTRIES_EACH * self._m, _ENTRIES[0]), _ENTRIES[1])
        self._everyone = torch.arange(self._m, device=self._device)

    def pool_size(self, size: int) -> int:
        with_all_clients = size * self._entries // (_CHOSEN_IN_LIST * self._m)
        ample = min(_AMPLE_EACH * size, self._entries // (_CHOSEN_IN_LIST * _CLIENTS_EACH))
        return min(max(_FEWEST_EACH * size, _LEAST_POOL, ample, with_all_clients), self._n)

    def promise(self, mask: Tensor, size: int, generator: torch.Generator) -> Tensor:
        if not hasattr(self, "_locality"):
            self._locality = Locality(self._space, generator)
        members = self._members = self._survey(mask.nonzero()[:, 0], size, generator)
        drawn = self._drawn(int(_DRAWN * self.pool_size(size)) + 1, generator)
        places = torch.arange(1, len(drawn) + 1, device=self._device, dtype=torch.float32)
        promise = (1 - _DRAWN) * self._by_cell(members, generator)
        if callable(self._space.metric):
            # Under a similarity that is no distance, the best candidates may lie anywhere.
            promise += by_rank(self._sampled_gains(generator), generator)
        return promise.index_add_(0, drawn, _DRAWN / places)

    def _sampled_gains(self, generator: torch.Generator) -> Tensor:
        space, (clients, weights) = self._space, self._sample(_CLIENTS_EACH, generator)
        points, gains = space.take(space.clients, clients, space.dtype), weights.new_zeros(self._n)
        for rows, candidates in space.pieces(space.candidates, space.dtype):
            for span, scores in space.scores(candidates, points):
                gains[rows] += weights[span] @ (scores - self._worths[clients[span], None]).relu()
        return gains

    def _survey(self, members: Tensor, size: int, generator: torch.Generator) -> Tensor:
        """Find each client's cell, and what it lacks. Too few members are first made up to about `size`."""
        self._cells, self._worths, self._lacks = self._everyone, self._weights - math.inf, self._weights
        self._meet(members)
        for _ in range(_BATCHES if 2 * len(members) < size else 0):
            self._meet(batch := self._drawn(math.ceil(size / _BATCHES), generator).unique())
            members = torch.cat([members, batch]).unique()
        typical = float(-self._worths[:: self._m // 999 + 1].sort().values[-(min(self._m, 999) // 2 + 1)])
        if self._space.metric != "rbf" and 0 <= typical < _ROUGH * self._space.top:
            self._locality.dtype = torch.float64
        return members

    def _meet(self, members: Tensor) -> None:
        if len(members):
            worths, cells = (
                own[:, 0] for own in self._locality.nearest(self._space.clients, self._everyone, members, 1)
            )
            self._cells, self._worths = cells.where(worths > self._worths, self._cells), self._worths.maximum(worths)
            self._lacks = self._weights * (self._worths.max() - self._worths)

    def _drawn(self, count: int, generator: torch.Generator) -> Tensor:
        """The candidates nearest to some clients, which are drawn by what they lack."""
        clients = by_lot(self._lacks, generator).topk(min(count, self._m)).indices
        if self._space.others is None:
            return clients
        everything = torch.arange(self._n, device=self._device)
        return self._locality.nearest(self._space.clients, clients, everything, 1)[1][:, 0]

    def _by_cell(self, members: Tensor, generator: torch.Generator) -> Tensor:
        """Each cell's share of the pool, over each candidate's place by its distance to the cell's mean.

        The nearest of every cell come before all others, as they make a fair set by themselves.
        """
        space, cells, worths = self._space, self._cells, self._worths
        if space.others is not None:
            everything = torch.arange(self._n, device=self._device)
            worths, cells = (own[:, 0] for own in self._locality.nearest(space.candidates, everything, members, 1))
        cells, own_cells = torch.searchsorted(members, cells), torch.searchsorted(members, self._cells)
        is_dense = isinstance(space.candidates, DenseMatrix) and isinstance(space.clients, DenseMatrix)
        # The means of sparse points would be dense, so the members stand in for them.
        order = (self._distances_to_means(own_cells, cells, len(members)) if is_dense else -worths).argsort(stable=True)
        cells, by_cell = cells[order].sort(stable=True)
        places = torch.arange(1, self._n + 1, device=self._device) - torch.searchsorted(cells, cells)
        lacks = totals(own_cells, self._lacks, len(members))
        shares = (lacks / (float(lacks.sum()) or 1.0) + 1 / len(members)) / 2
        return torch.empty_like(places, dtype=torch.float32).index_copy_(
            0, order[by_cell], (shares[cells] / places + (places == 1)).float()
        )

    def _distances_to_means(self, clients_cells: Tensor, cells: Tensor, count: int) -> Tensor:
        space, weights = self._space, self._weights
        means = weights.new_zeros(count, space.clients.m)
        for span, part in space.pieces(space.clients):
            means.index_add_(0, clients_cells[span], part.values * weights[span, None])
        means /= totals(clients_cells, weights, count).clamp(min=1e-300)[:, None]
        pieces = space.pieces(space.candidates)
        return torch.cat([(means.index_select(0, cells[span]) - part.values).norm(dim=1) for span, part in pieces])

    def sketch(self, pool: Tensor, size: int, generator: torch.Generator) -> Evaluable:
        space, targets = self._space, pool.nonzero()[:, 0]
        length = min(math.ceil(_CHOSEN_IN_LIST * len(targets) / size), len(targets))
        # A small set is judged well enough by a sample that does not grow with the data.
        entries = min(self._entries, max(_CLIENTS_EACH * size * length, _ENTRIES[0]))
        clients, weights = self._sample(max(entries // length, 1), generator)
        worths, givers = self._locality.nearest(space.clients, clients, targets, length)
        worths -= -space.top if length == len(targets) else self._thresholds(clients, worths)
        values = worths.relu_().mul_(weights[:, None]).flatten()
        rows, order = givers.flatten().int().sort(stable=True)
        del worths, givers
        values = values.index_select(0, order)
        return self._build(SparseMatrix(rows.long(), order.floor_divide_(length), values, self._n, len(clients)))

    def _thresholds(self, clients: Tensor, worths: Tensor) -> Tensor:
        """How each client is served if none of its list is chosen. The offers are measured from that."""
        least, most = worths.aminmax(dim=1, keepdim=True)
        # A list of copies tells nothing of what lies beyond it, and one within a tight cluster too little.
        thresholds = (least - (most - least) / 2).masked_fill_(least == most, -math.inf)
        others = self._locality.nearest(self._space.clients, clients, self._members, min(2, len(self._members)))[0]
        beyond = others.masked_fill(others >= least, -math.inf).amax(1, keepdim=True).to(thresholds.dtype)
        return thresholds.where(beyond.isinf(), thresholds.minimum(beyond)).clamp_(min=-self._space.top)

    def _sample(self, count: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """About so many clients, with weights that stand for all."""
        weights, lacks = self._weights, self._lacks
        if count >= _NEARLY_ALL * self._m:
            return self._everyone, weights
        in_cell = weights / totals(self._cells, weights, self._n).clamp(min=1e-300)[self._cells]
        shares = sum(own / (float(own.sum()) or 1.0) for own in (lacks, lacks, in_cell, weights)) / 4
        chances = torch.as_tensor(count * shares).clamp(max=1)
        draws = torch.rand(self._m, generator=generator, device=self._device, dtype=torch.float64)
        clients = (draws < chances).index_fill_(0, chances.argmax(), True).nonzero()[:, 0]
        return clients, weights[clients] / chances[clients].clamp(min=1e-300)

    def ceiling(self, mask: Tensor) -> tuple[Tensor, Tensor]:
        """Every client served from no distance. A tighter bound has to compare all pairs."""
        top = math.inf if callable(self._space.metric) else self._space.top * (1 + rounding_of(self._m))
        return top * self._weights.sum(), self._weights.new_zeros(self._n)

    def envelope(self, mask: Tensor, generator: torch.Generator, seconds: float) -> tuple[float, Evaluable] | None:
        space, weights = self._space, self._weights
        is_dense = isinstance(space.candidates, DenseMatrix) and isinstance(space.clients, DenseMatrix)
        if callable(space.metric) or not is_dense or pass_seconds(space) > seconds:
            return None
        free, offers = near_pairs(space, weights, mask.nonzero()[:, 0], generator, seconds)
        padding = rounding_of(self._m) * space.top * float(weights.sum())
        return float((free + space.top).relu() @ weights) + padding, self._build(offers)

    def value_seconds(self, size: int) -> float:
        """From an even sample of the clients, less what does not grow with their number."""
        members = torch.arange(0, self._n, max(self._n // size, 1), device=self._device)
        clients = self._everyone[:: max(self._m * len(members) // _TIMED_PAIRS + 1, _TIMED_STRIDE)]

        def seconds_for(some: Tensor) -> float:
            started = time.perf_counter()
            float(best_worths(self._space, members, some).sum())
            return time.perf_counter() - started

        with uninterrupted():
            whole, fixed = (min(seconds_for(own) for _ in range(2)) for own in (clients, clients[:1]))
        return max(whole - fixed, 0) * self._m / len(clients) + fixed
