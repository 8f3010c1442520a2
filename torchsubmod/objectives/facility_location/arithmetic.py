"""Facility location's kernels. All gains follow from each client's best and second-best similarity.

For a batch of problems, the sets and the results have its dimensions in front.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchsubmod._core.batches import rows_at
from torchsubmod._core.chunks import as_rows, rows_per_chunk, spans, tiles
from torchsubmod._core.masks import less, members
from torchsubmod._core.matrices import DenseMatrix, Matrix, SparseMatrix, maxima, totals
from torchsubmod.objectives.protocols.growing import RowGrowth

# Finding the entries that matter costs about as much as this many sets do without it.
_PRUNE_FROM_SETS = 6
# An entry in a list costs about this many of a dense matrix.
_LIST_COST = 3


class _Offers(NamedTuple):
    """The stored entries in the rows of the chosen candidates, for several sets at once."""

    values: Tensor
    client: Tensor  # flat positions in (rows, m)
    candidate: Tensor  # flat positions in (rows, n)


def best_similarities(similarity: Matrix, masks: Tensor) -> Tensor:
    """max_{i∈S} s_ic for each set `(rows, n)` and client, `(rows, m)`. It is 0 for the empty set."""
    shape, masks = masks.shape[:-1], as_rows(masks)
    best = similarity.values.new_zeros(len(masks), similarity.m)
    if isinstance(similarity, SparseMatrix):
        for sets, offers in _sparse_offers(similarity, masks):
            best[sets] = maxima(offers.client, offers.values, best[sets].numel()).view_as(best[sets])
    else:
        for sets, clients, block in _dense_offers(similarity, *members(masks)):
            # For the backward pass `max` keeps its indices, where `amax` would keep the whole block.
            best[sets, clients] = block.max(1).values if block.requires_grad else block.amax(1)
    return best.view(*shape, similarity.m)


def best_rows(matrix: Matrix, rows: Tensor, sign: int, worst: float) -> tuple[Tensor, Tensor]:
    """In each column, the largest of sign·entry over some `rows` in float64, and the first row that has it.

    Where no stored entry is above `worst`, they are `worst` and −1.
    """
    best, owners = rows.new_full((matrix.m,), worst, dtype=torch.float64), rows.new_full((matrix.m,), -1)
    for span in spans(len(rows), matrix.values.numel() // max(matrix.n, 1) + 1, rows.device):
        if isinstance(matrix, SparseMatrix):
            places, entries = matrix.entries_in(rows[span])
            columns, values = matrix.columns[entries], sign * matrix.values[entries].double()
            tops = best.scatter_reduce(0, columns, values, "amax")
            givers = rows[span][places].where(values == tops[columns], matrix.n)
            givers = torch.full_like(owners, matrix.n).scatter_reduce_(0, columns, givers, "amin")
        else:
            tops, places = (sign * matrix.dense_rows(rows[span])).max(0)
            givers = rows[span][places]
        best, owners = best.maximum(tops), givers.where(tops > best, owners)
    return best, owners


def map_sets(servers: Callable[[Tensor], Tensor], masks: Tensor, clients: int) -> Tensor:
    """`servers` of the members of each of `masks`. The empty set serves nobody."""
    result = torch.full((masks.shape[:-1].numel(), clients), -1, device=masks.device)
    for place, mask in enumerate(as_rows(masks)):
        if len(members := mask.nonzero()[:, 0]):
            result[place] = servers(members)
    return result.view(*masks.shape[:-1], clients)


def best_and_losses(similarity: Matrix, masks: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """`best_similarities`, and f(S) − f(S − i) for each member, with 0 for the others, `(rows, n)`."""
    if masks.shape[:-1] == (1,) and isinstance(similarity, DenseMatrix) and not similarity.batch_shape:
        # Solvers mostly ask about one set, whose rows need no padding and no tiles.
        chosen = masks[0].nonzero()[:, 0]
        if 0 < chosen.shape[0] <= rows_per_chunk(similarity.m, masks.device):
            best, lead = _dense_leads(similarity.values.index_select(0, chosen).to(dtype)[None])
            return best, lead.new_zeros(masks.shape).index_copy_(1, chosen, lead)
    shape, masks = masks.shape[:-1], as_rows(masks)
    best = masks.new_zeros(len(masks), similarity.m, dtype=dtype)
    losses = masks.new_zeros(masks.shape, dtype=dtype)
    if isinstance(similarity, SparseMatrix):
        for sets, offers in _sparse_offers(similarity, masks):
            first, lead = _sparse_leads(offers._replace(values=offers.values.to(dtype)), best[sets].numel())
            best[sets] = first.view_as(best[sets])
            losses[sets] = totals(offers.candidate, lead, losses[sets].numel()).view_as(losses[sets])
    else:
        indices, filled = members(masks)
        for sets, clients, block in _dense_offers(similarity, indices, filled):
            best[sets, clients], lead = _dense_leads(block.to(dtype))
            losses[sets].scatter_add_(1, indices[sets], lead)
    return best.view(*shape, similarity.m), losses.view(*shape, similarity.n)


def _dense_offers(similarity: Matrix, indices: Tensor, filled: Tensor) -> Iterator[tuple[slice, slice, Tensor]]:
    """Tiles `(sets, members, clients)` of the chosen rows, padded with zeros."""
    (count, size), values = indices.shape, as_rows(similarity.values)
    if similarity.batch_shape and count:
        # The problems' matrices lie one below another, and so do their sets.
        problems = torch.arange(count, device=indices.device) // (count // similarity.batch_shape.numel())
        indices = indices.add(problems[:, None], alpha=similarity.n)
    for clients in spans(similarity.m if size else 0, size, indices.device):
        columns = values[:, clients]
        for sets in tiles(count, size * columns.shape[1], indices.device):
            block = columns.index_select(0, indices[sets].flatten()).unflatten(0, (-1, size))
            yield sets, clients, block.mul_(filled[sets, :, None].to(block.dtype))


def _dense_leads(block: Tensor) -> tuple[Tensor, Tensor]:
    """Each client's best offer, and each member's total lead over the second best."""
    best = block.amax(1, keepdim=True)
    is_best = torch.eq(block.detach(), best.detach(), out=torch.empty_like(block))
    second = torch.addcmul(block, block, is_best, value=-1).amax(1, keepdim=True)
    lead = (best - second) * (is_best.sum(1, keepdim=True) == 1)
    return best[:, 0], (is_best * lead).sum(2)


def _sparse_offers(similarity: SparseMatrix, masks: Tensor) -> Iterator[tuple[slice, _Offers]]:
    degrees = similarity.row_starts().diff()
    most = int((masks * degrees).sum(1).max()) if len(masks) else 0
    for sets in spans(len(masks), most, masks.device):
        owners, chosen = masks[sets].nonzero().T
        pair, entries = similarity.entries_in(chosen)
        client = (owners * similarity.m)[pair] + similarity.columns[entries]
        yield sets, _Offers(similarity.values[entries], client, (owners * similarity.n + chosen)[pair])


def _sparse_leads(offers: _Offers, clients: int) -> tuple[Tensor, Tensor]:
    """Each client's best offer, and each offer's lead over the second best."""
    best = maxima(offers.client, offers.values, clients)
    is_best = offers.values == best[offers.client]
    second = maxima(offers.client, offers.values * ~is_best, clients)
    lead = (best - second) * (totals(offers.client, is_best.int(), clients) == 1)
    return best, lead[offers.client] * is_best


def surplus(similarity: Matrix, levels: Tensor) -> Tensor:
    """Σ_c max(s_ic − level_c, 0) for each of `levels` `(rows, m)` and each candidate, `(rows, n)`."""
    # An entry at or below its client's lowest level adds nothing for any row, and most entries are.
    if isinstance(similarity, SparseMatrix):
        if len(levels) >= _PRUNE_FROM_SETS:
            similarity = similarity.where(similarity.values > levels.amin(0)[similarity.columns])
        return _sparse_surplus(similarity, levels)
    if levels.dim() == 2 and len(levels) >= _PRUNE_FROM_SETS:
        matters = less(levels.detach().amin(0).to(similarity.values.dtype), similarity.values.detach())
        if int(matters.count_nonzero()) * _LIST_COST < matters.numel():
            rows, columns = matters.nonzero().T.contiguous()
            listed = SparseMatrix(rows, columns, similarity.values[rows, columns], similarity.n, similarity.m)
            return _sparse_surplus(listed, levels)
    return _dense_surplus(similarity, levels)


def _leads(offers: Tensor, levels: Tensor) -> Tensor:
    """By how much each offer beats its client's level."""
    if offers.dtype != levels.dtype and offers.shape[:-2] == levels.shape[:-2]:
        # Subtracting at once would take a second copy.
        return offers.to(levels.dtype).sub_(levels).relu_()
    return (offers - levels).relu_()


def _dense_surplus(similarity: Matrix, levels: Tensor) -> Tensor:
    if levels.shape[:-1].numel() <= rows_per_chunk(similarity.n * similarity.m, levels.device) > 1:
        return _leads(similarity.values.unsqueeze(-3), levels.unsqueeze(-2)).sum(-1)
    result = levels.new_zeros(*levels.shape[:-1], similarity.n)
    for candidates in spans(similarity.n, similarity.m * similarity.batch_shape.numel(), levels.device):
        rows = similarity.values[..., None, candidates, :]
        for sets in spans(levels.shape[-2], rows.numel(), levels.device):
            result[..., sets, candidates] = _leads(rows, levels[..., sets, None, :]).sum(-1)
    return result


def _sparse_surplus(similarity: SparseMatrix, levels: Tensor) -> Tensor:
    # For one row, the kernels for vectors are several times faster.
    below = (-levels).T.contiguous().squeeze(1)
    result = levels.new_zeros(similarity.n, len(levels))
    values, sums = similarity.values.view(-1, *[1] * (below.dim() - 1)), result.squeeze(1)
    for span in spans(len(similarity.values), len(levels), levels.device):
        terms = below.index_select(0, similarity.columns[span]).add_(values[span])
        sums.index_add_(0, similarity.rows[span], terms.relu_())
    return result.T


class ServiceGrowth(RowGrowth):
    def __init__(self, similarity: DenseMatrix, dtype: torch.dtype, problems: torch.Size) -> None:
        super().__init__(similarity, problems)
        self._best = similarity.values.new_zeros(*problems, 1, similarity.m, dtype=dtype)

    def _terms(self, rows: Tensor) -> Tensor:
        return (rows - self._best).relu_()

    def add(self, elements: Tensor) -> None:
        self._best = torch.maximum(self._best, rows_at(self._matrix.values, elements))
