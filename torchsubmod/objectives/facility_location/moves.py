"""Facility location for the search."""

import torch
from torch import Tensor

from torchsubmod._core.costs import work_of
from torchsubmod._core.matrices import Matrix
from torchsubmod.objectives.facility_location.kernels import best_similarities
from torchsubmod.objectives.facility_location.offers import entries_above, ranked_offers
from torchsubmod.objectives.facility_location.swaps import service_swaps
from torchsubmod.objectives.protocols.changing import Changes, Swaps, Windows, first_rows, outside
from torchsubmod.objectives.protocols.evaluating import Evaluable

# In a window, no client loses more than this many typical gains.
_DEEPEST = 1e3


class ServiceChanges(Changes):
    def __init__(self, f: Evaluable, similarity: Matrix, dtype: torch.dtype) -> None:
        self.f, self._similarity, self._dtype = f, similarity, dtype
        self.has_swaps = similarity.values.numel() > 0

    def singles(self) -> Tensor:
        return self._similarity.row_sums() if self._similarity.values.dtype == self._dtype else super().singles()

    def windows(self, masks: Tensor, elements: Tensor, factor: float) -> Windows:
        return ServiceWindows(self._similarity, masks, elements, factor)

    def swaps(self, mask: Tensor, usable: Tensor) -> Swaps:
        return service_swaps(self._similarity, mask, usable)

    def links(self, mask: Tensor) -> list[Matrix]:
        """The offers that could be among a client's best few."""
        return [entries_above(self._similarity, ranked_offers(self._similarity, mask)[2])]


class ServiceWindows(Windows):
    """A flip concerns only the clients for whom the element is first or second, so only their columns are read."""

    def __init__(self, similarity: Matrix, masks: Tensor, elements: Tensor, factor: float) -> None:
        served = best_similarities(similarity, outside(masks, elements))
        offers, clients = similarity.blocks(elements, served)
        floors = served.gather(1, clients)[:, None]
        if offers.numel():
            # An offset common to a client's offers would leave float32 no digits for their differences.
            floors = torch.maximum(floors, offers.amax(1, keepdim=True) - _DEEPEST / (factor or 1))
        offers = offers.sub_(floors).relu_().mul_(factor).float()
        count, width, self._clients = offers.shape
        self._rows, self._columns = offers.flatten(0, 1), offers.transpose(1, 2).reshape(-1, width)
        self._first_rows = first_rows(elements)
        members = float(masks.gather(1, elements).sum()) / count
        self.work = work_of(entries=self._clients * (8 + 12 * width / max(members, 2)))

    def gains(self, chosen: Tensor, flipped: Tensor | None) -> Tensor:
        count, walkers, width = chosen.shape
        if flipped is None:
            self._start(chosen[:, :1], walkers)
        else:
            self._update(chosen.view(-1, width), self._rows.index_select(0, (flipped + self._first_rows).flatten()))
        leads = self._best - self._second
        return self._surplus.scatter_add(1, self._owners, leads).view(count, walkers, width)

    def _start(self, chosen: Tensor, walkers: int) -> None:
        columns = self._columns.view(len(chosen), self._clients, chosen.shape[2])
        best, second, owners = _top_two(columns * chosen)
        state = best, second, owners, (columns - best).relu_().sum(1)
        self._best, self._second, self._owners, self._surplus = (
            part.flatten(1).repeat_interleave(walkers, 0) for part in state
        )
        self._walkers = walkers

    def _update(self, chosen: Tensor, offers: Tensor) -> None:
        tiny = torch.finfo(offers.dtype).tiny
        walkers, clients = torch.ge(offers, self._second.clamp(min=tiny), out=offers).nonzero().T
        places = clients.add(walkers, alpha=self._clients)
        columns = self._columns.index_select(0, clients.add(walkers // self._walkers, alpha=self._clients))
        before = self._best.view(-1, 1).index_select(0, places)
        best, second, owners = _top_two(chosen.index_select(0, walkers).mul_(columns))
        for state, update in (self._best, best), (self._second, second), (self._owners, owners):
            state.view(-1).scatter_(0, places, update[:, 0])
        self._surplus.index_add_(0, walkers, torch.minimum(columns, before).sub_(columns.clamp_(max=best)))


def _top_two(offers: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Along the last dimension: the best, the second best, and the place of the best. It writes to `offers`."""
    best, owners = offers.max(-1, keepdim=True)
    return best, offers.scatter_(-1, owners, 0).amax(-1, keepdim=True), owners
