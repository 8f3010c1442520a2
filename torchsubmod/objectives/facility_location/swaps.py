"""Swaps for facility location. What each is worth follows from the clients' two best offers (Resende, Werneck 2007)."""

from abc import abstractmethod
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchsubmod._core.chunks import tiles
from torchsubmod._core.costs import work_of
from torchsubmod._core.effort import spend
from torchsubmod._core.matrices import Matrix, SparseMatrix, components, maxima, places_of_maxima, totals
from torchsubmod.objectives.facility_location.offers import entries_above, ranked_offers
from torchsubmod.objectives.protocols.changing import Swaps

# A swap must gain this many roundings of its terms, or it could be undone and redone for ever.
_ROUNDINGS = 64


class _Service(NamedTuple):
    """Each client's two best offers and who makes them, and how far they lie apart, `(m,)`. Nobody has the number n."""

    best: Tensor
    owner: Tensor
    second: Tensor
    runner_up: Tensor
    lead: Tensor


def service_swaps(similarity: Matrix, mask: Tensor, usable: Tensor) -> Swaps:
    """If few offers beat their client's few best at `mask`, the swaps see only those, and take the rest as given."""
    floors = ranked_offers(similarity, mask)[-1].to(similarity.values.dtype)
    is_whole = isinstance(similarity, SparseMatrix) and not floors.any()
    offers = similarity if is_whole else entries_above(similarity, floors, usable)
    if isinstance(offers, SparseMatrix):
        return _ListedSwaps(offers, floors, mask, usable)
    return _DenseSwaps(similarity, mask, usable)


class _ServiceSwaps(Swaps):
    def __init__(self, offers: Matrix, mask: Tensor, usable: Tensor) -> None:
        self._offers, self._n, self._usable, self._mask = offers, offers.n, usable, mask
        # A candidate is tried against the member that serves its home, the client that it offers most.
        self._homes = torch.zeros_like(usable, dtype=torch.long)
        for rows in self._in_chunks(usable.nonzero()[:, 0]):
            self._homes[rows] = self._homes_of(rows)
        self._gains, self._profits = offers.values.new_zeros(2, offers.n)
        self._service, self._is_stale = self._served_by(mask), usable.clone()

    def _in_chunks(self, rows: Tensor) -> Iterator[Tensor]:
        return (rows[span] for span in tiles(len(rows), self._offers.values.numel() // self._n, rows.device))

    @abstractmethod
    def _homes_of(self, rows: Tensor) -> Tensor: ...

    @abstractmethod
    def _offers_of(self, rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """For each entry: its row's place in `rows`, its client and its value."""

    @abstractmethod
    def _additions(self, joining: Tensor, leaving: Tensor) -> tuple[Tensor, Tensor]:
        """What each joining element adds once its leaver has gone, and what it adds beside it."""

    def _served_by(self, mask: Tensor) -> _Service:
        members = mask.nonzero()[:, 0]
        places, clients, values = self._offers_of(members)
        givers = torch.cat([members.index_select(0, places), members.new_full((1,), self._n)])
        padded = torch.cat([values, values.new_zeros(1)])
        ranked: list[Tensor] = []
        for _ in range(2):
            leaders = places_of_maxima(clients, padded[:-1], self._offers.m)
            ranked += padded.index_select(0, leaders), givers.index_select(0, leaders)
            padded.index_fill_(0, leaders, 0)
        best, owner, second, runner_up = ranked
        return _Service(best, owner, second, runner_up, best - second)

    def _move_to(self, mask: Tensor) -> None:
        """Note whose gains that may change much: the candidates at home with a member whose clients are affected."""
        before, self._service, self._mask = self._service, self._served_by(mask), mask
        moved = ((before.best != self._service.best) | (before.second != self._service.second)).nonzero()[:, 0]
        is_touched = mask.new_zeros(self._n + 1).index_fill_(0, self._service.owner.index_select(0, moved), True)
        self._is_stale |= is_touched.index_select(0, self._partners()) & self._usable

    def _partners(self) -> Tensor:
        return self._service.owner.index_select(0, self._homes)

    def _worth(self, joining: Tensor, leaving: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """For each entry of the joining elements: its place, its client, and its lead without and with the leaver."""
        service, (places, clients, values) = self._service, self._offers_of(joining)
        is_orphan = service.owner.index_select(0, clients) == leaving.index_select(0, places)
        leads = values.sub_(service.best.index_select(0, clients))
        falls = service.lead.index_select(0, clients).mul_(is_orphan)
        return places, clients, falls.add_(leads).relu_(), leads.relu_()

    def gains(self, mask: Tensor) -> Tensor:
        if mask is not self._mask:
            self._move_to(mask)
        partners = self._partners()
        for rows in self._in_chunks((self._is_stale & ~mask).nonzero()[:, 0]):
            self._profits[rows], self._gains[rows] = self._additions(rows, partners.index_select(0, rows))
        self._is_stale = mask.clone()
        return self._gains.masked_fill(mask, 0)

    def helpful(self, mask: Tensor) -> tuple[Tensor, Tensor]:
        gains, service, n = self.gains(mask), self._service, self._n
        spend(work_of(steps=150, lookups=10 * (n + self._offers.m)))
        members, partners = mask.nonzero()[:, 0], self._partners()
        losses = totals(service.owner, service.lead, n + 1)
        # Each member against its best neighbour.
        profits = (self._profits - losses.index_select(0, partners)).masked_fill_(mask | (partners == n), 0)
        near = places_of_maxima(partners, profits, n + 1)
        near = near[near < n]
        # The members that are missed least, against the best of each neighbourhood and of those that have none.
        far = places_of_maxima(partners.where(partners < n, torch.arange(n, device=mask.device)), gains, n)
        far = far[far < n]
        count = min(len(far), len(members))
        highest, lowest = gains[far].topk(count), losses[members].topk(count, largest=False)
        pays = highest.values > lowest.values
        joining = torch.cat([near, far[highest.indices[pays]]])
        return self._compatible(joining, torch.cat([partners[near], members[lowest.indices[pays]]]), losses)

    def _compatible(self, joining: Tensor, leaving: Tensor, losses: Tensor) -> tuple[Tensor, Tensor]:
        """The swaps that beat all others with which they compete for a client or a member. Their gains add up."""
        service, (places, clients, leads, _) = self._service, self._worth(joining, leaving)
        gained, lost = totals(places, leads, len(joining)), losses[leaving]
        profits = gained - lost * (1 + _ROUNDINGS * torch.finfo(lost.dtype).eps)
        self._is_stale[joining] = True
        ranks = (profits.argsort(stable=True).argsort() + 1) * (profits > 0)
        claims = ranks.index_select(0, places) * (leads > 0)
        beaten_at = maxima(clients, claims, self._offers.m).index_select(0, clients) * (leads > 0)
        # If both of a client's members left, it would lose more than either swap has counted.
        removals = maxima(leaving, ranks, self._n + 1)
        rivals = removals.scatter_reduce(0, service.owner, removals.index_select(0, service.runner_up), "amax")
        rivals.scatter_reduce_(0, service.runner_up, removals.index_select(0, service.owner), "amax")
        stands = (ranks > 0) & (ranks >= maxima(places, beaten_at, len(joining))) & (ranks >= rivals[leaving])
        return leaving[stands], joining[stands]

    def parts(self, mask: Tensor, other: Tensor) -> tuple[Tensor, Tensor]:
        before, after = self._served_by(mask), self._service if other is self._mask else self._served_by(other)
        differs = torch.cat([mask != other, mask.new_zeros(1)])
        is_lost, is_new = differs.index_select(0, before.owner), differs.index_select(0, after.owner)
        labels = components(before.owner[is_lost & is_new], after.owner[is_lost & is_new], self._n + 1)
        causes = labels.index_select(0, before.owner.where(is_lost, after.owner))
        return labels[:-1], totals(causes, (after.best - before.best).double(), self._n + 1)[:-1]


class _ListedSwaps(_ServiceSwaps):
    def __init__(self, offers: SparseMatrix, floors: Tensor, mask: Tensor, usable: Tensor) -> None:
        self._list = offers.with_values((offers.values - floors[offers.columns]).relu_()) if floors.any() else offers
        self._floors = floors
        super().__init__(self._list, mask, usable)

    def _homes_of(self, rows: Tensor) -> Tensor:
        places, clients, values = self._offers_of(rows)
        leaders = places_of_maxima(places, values.add_(self._floors.index_select(0, clients)), len(rows))
        return torch.cat([clients, rows.new_zeros(1)])[leaders]

    def _offers_of(self, rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        places, entries = self._list.entries_in(rows)
        spend(work_of(steps=20, lookups=2 * len(entries)))
        return places, self._list.columns.index_select(0, entries), self._list.values.index_select(0, entries)

    def _additions(self, joining: Tensor, leaving: Tensor) -> tuple[Tensor, Tensor]:
        places, _, in_its_place, beside_it = self._worth(joining, leaving)
        return totals(places, in_its_place, len(joining)), totals(places, beside_it, len(joining))


class _DenseSwaps(_ServiceSwaps):
    """For a small set, near which most offers matter."""

    def _rows(self, rows: Tensor) -> Tensor:
        spend(work_of(steps=20, entries=2 * len(rows) * self._offers.m))
        return self._offers.values.index_select(0, rows)

    def _homes_of(self, rows: Tensor) -> Tensor:
        return self._rows(rows).argmax(1)

    def _offers_of(self, rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        values = self._rows(rows)
        spend(work_of(lookups=values.numel()))
        places, clients = (torch.arange(size, device=rows.device) for size in values.shape)
        return places.repeat_interleave(len(clients)), clients.repeat(len(places)), values.view(-1)

    def _additions(self, joining: Tensor, leaving: Tensor) -> tuple[Tensor, Tensor]:
        service, (leavers, leaver_of) = self._service, leaving.unique(return_inverse=True)
        leads, falls = self._rows(joining).sub_(service.best), service.lead * (service.owner == leavers[:, None])
        return falls.index_select(0, leaver_of).add_(leads).relu_().sum(1), leads.relu_().sum(1)
