"""The few offers that matter to each client near a good set."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchsubmod._core.batches import SINGLE
from torchsubmod._core.chunks import spans
from torchsubmod._core.masks import less
from torchsubmod._core.matrices import DenseMatrix, Matrix, SparseMatrix, maxima
from torchsubmod._kernels.swaps import Offers
from torchsubmod.objectives.facility_location.arithmetic import surplus
from torchsubmod.objectives.protocols.compiled import on_host, rows_of

# The best levels lie near a good set's best and second-best offers, so entries below this one are left out.
_FLOOR_RANK = 4
# Up to this share of a dense matrix is worth copying to a list, and up to the second of a sparse one.
_LISTED_SHARE, _SHORTENED_SHARE = 0.2, 0.9
_SAMPLED_ROWS = 127


def ranked_offers(similarity: Matrix, mask: Tensor) -> Tensor:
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


def gains_by_interchange(similarity: Matrix, mask: Tensor) -> Callable[[Tensor, Tensor], Tensor]:
    """`_gains_below` for a dense matrix. A member's leaving changes only what its own clients add (Whitaker 1983)."""
    best, second = ranked_offers(similarity, mask)[:2]
    gains = surplus(similarity, best[None])[0]

    def below(smaller: Tensor, elements: Tensor) -> Tensor:
        clients, own = (similarity.values[mask & ~smaller] == best).any(0).nonzero()[:, 0], gains.clone()
        for part in (clients[span] for span in spans(len(clients), similarity.n, mask.device)):
            own += (similarity.values[:, part].double().minimum(best[part]) - second[part]).relu_().sum(1)
        return own[elements]

    return below


def listed_offers(similarity: Matrix, mask: Tensor, usable: Tensor) -> Offers:
    """For the swaps. If few offers beat their client's few best at `mask`, they see only those."""
    rows, thresholds = rows_of(similarity, SINGLE), ranked_offers(similarity, mask)[-1]
    if thresholds.any() if isinstance(similarity, SparseMatrix) else _is_worth_listing(similarity, thresholds):
        rows = rows.above(np.arange(similarity.n)[None], on_host(thresholds)[None])
    else:
        thresholds.zero_()
    return Offers.of(rows, on_host(thresholds), on_host(usable))


def _is_worth_listing(similarity: Matrix, thresholds: Tensor) -> bool:
    """Whether few entries of a dense matrix lie above their columns' thresholds, as far as some of its rows tell."""
    sample = similarity.values[:: similarity.n // _SAMPLED_ROWS + 1]
    return int(less(thresholds.to(sample.dtype), sample).count_nonzero()) < _LISTED_SHARE * sample.numel()


def entries_above(similarity: Matrix, thresholds: Tensor, among: Tensor | None = None) -> Matrix:
    """The entries above their columns' thresholds. The others, and rows outside `among`, may be gone."""
    thresholds = thresholds.to(similarity.values.dtype)
    if isinstance(similarity, SparseMatrix):
        is_above = similarity.values > thresholds[similarity.columns]
        is_above = is_above if among is None else is_above & among[similarity.rows]
        return similarity if is_above.count_nonzero() > _SHORTENED_SHARE * len(is_above) else similarity.where(is_above)
    assert isinstance(similarity, DenseMatrix)
    places, room = [], _LISTED_SHARE * similarity.values.numel()
    for span in spans(similarity.n, similarity.m, thresholds.device):
        is_above = less(thresholds, similarity.values[span])
        is_above = is_above if among is None else is_above & among[span, None]
        places.append(is_above.flatten().nonzero()[:, 0] + span.start * similarity.m)
        if (room := room - len(places[-1])) <= 0:
            return similarity
    if not places:
        return similarity
    rows, columns = (listed := torch.cat(places)) // similarity.m, listed % similarity.m
    return SparseMatrix(rows, columns, similarity.values[rows, columns], similarity.n, similarity.m)
