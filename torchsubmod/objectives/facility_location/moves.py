"""Facility location for the searches and the bound."""

import torch
from torch import Tensor

from torchsubmod._core.chunks import spans
from torchsubmod._core.effort import STEP
from torchsubmod._core.masks import less
from torchsubmod._core.matrices import DenseMatrix, Matrix, SparseMatrix, maxima
from torchsubmod._core.roundoff import rounding_of
from torchsubmod.objectives.facility_location.kernels import best_similarities, surplus
from torchsubmod.objectives.protocols.changing import Growth, Windows, first_rows, outside
from torchsubmod.objectives.protocols.majorants import Majorants

# The best levels lie near a good set's best and second-best offers, so entries below this one are left out.
_FLOOR_RANK = 4
# Up to this share of a dense matrix is worth copying to a list.
_LISTED_SHARE = 0.2
# In a window, no client loses more than this many typical gains.
_DEEPEST = 1e3


class ServiceGrowth(Growth):
    def __init__(self, similarity: Matrix, dtype: torch.dtype) -> None:
        self._similarity, self._best, self._dtype = similarity, similarity.values.new_zeros(similarity.m), dtype

    def gains(self, elements: Tensor) -> Tensor:
        return self._similarity.row_totals(elements, self._leads)

    def _leads(self, values: Tensor, columns: Tensor | slice) -> Tensor:
        return (values if values.dtype == self._dtype else values.to(self._dtype)).sub_(self._best[columns]).relu_()

    def add(self, element: int) -> None:
        values, columns = self._similarity.row(element)
        if isinstance(columns, slice):
            self._best.clamp_(min=values)
        else:
            self._best.scatter_reduce_(0, columns, values, "amax")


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
        self.work = self._clients * (8 + 12 * width / max(members, 2))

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


class Levels(Majorants):
    """f(T) ≤ Σ_c u_c + Σ_{j∈T} Σ_c max(s_jc − u_c, 0), for any levels u ≥ 0. The best u gives the LP's bound."""

    def __init__(self, similarity: Matrix, mask: Tensor) -> None:
        ranked = _ranked_offers(similarity, mask)
        self.start, self._floors = (ranked[0] + ranked[1]) / 2, ranked[-1]
        self._similarity, self.rounding = _above(similarity, self._floors), rounding_of(similarity.m)
        self.work = 40 * STEP + self._similarity.values.numel() * self._similarity.entry_work

    def _at(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        return theta.sum(), surplus(self._similarity, theta[None])[0]

    def derivative(self, theta: Tensor, x: Tensor) -> Tensor:
        support = x.nonzero()[:, 0]
        return 1 - self._similarity.column_totals(
            support, x[support], lambda values, columns: values.gt_(theta[columns])
        )

    def project(self, theta: Tensor) -> Tensor:
        return torch.maximum(theta, self._floors)


def rivalry(similarity: Matrix, mask: Tensor) -> Matrix:
    """The offers that could be among a client's best few."""
    return _above(similarity, _ranked_offers(similarity, mask)[2])


def _ranked_offers(similarity: Matrix, mask: Tensor) -> Tensor:
    """Each client's best few offers from a set, `(_FLOOR_RANK, m)` in float64. Sparse ties count once."""
    members = mask.nonzero()[:, 0]
    ranked = torch.zeros(_FLOOR_RANK, similarity.m, dtype=torch.float64, device=mask.device)
    if isinstance(similarity, SparseMatrix):
        entries = similarity.entries_in(members)[1]
        clients, offers = similarity.columns[entries], similarity.values[entries]
        for rank in range(_FLOOR_RANK):
            ranked[rank] = maxima(clients, offers, similarity.m)
            offers = offers * (offers < ranked[rank, clients])
    else:
        depth = min(_FLOOR_RANK, len(members))
        for span in spans(similarity.m, len(members), mask.device):
            ranked[:depth, span] = similarity.values[:, span].index_select(0, members).topk(depth, 0).values
    return ranked


def _above(similarity: Matrix, floors: Tensor) -> Matrix:
    """A matrix with the same entries above their columns' floors."""
    floors = floors.to(similarity.values.dtype)
    if isinstance(similarity, SparseMatrix):
        return similarity.where(similarity.values > floors[similarity.columns])
    assert isinstance(similarity, DenseMatrix)
    places, room = [], _LISTED_SHARE * similarity.values.numel()
    for span in spans(similarity.n, similarity.m, floors.device):
        places.append(less(floors, similarity.values[span]).flatten().nonzero()[:, 0] + span.start * similarity.m)
        if (room := room - len(places[-1])) <= 0:
            return similarity
    if not places:
        return similarity
    rows, columns = (listed := torch.cat(places)) // similarity.m, listed % similarity.m
    return SparseMatrix(rows, columns, similarity.values[rows, columns], similarity.n, similarity.m)
