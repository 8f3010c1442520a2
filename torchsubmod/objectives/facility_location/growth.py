"""Facility location for `greedy` and `select`."""

from collections.abc import Iterator

import torch
from torch import Tensor, nn

from torchsubmod._core.batches import waits_are_free
from torchsubmod._core.cache import lazy
from torchsubmod._core.chunks import as_rows, spans
from torchsubmod._core.matrices import DenseMatrix, Matrix
from torchsubmod.objectives.facility_location.kernels import leads, leads_on_host, losses_by
from torchsubmod.objectives.facility_location.on_host import (
    MOST_MOVED,
    ROW_ROUNDINGS,
    Scoring,
    greedy_by_moves,
    greedy_by_passes,
)
from torchsubmod.objectives.protocols.growing import FEW_ELEMENTS, Growth, Rest, RowGrowth

# The similarity is copied client by client only up to this many bytes.
_LARGEST_COPY = 2**27
# Up to so many entries in a problem, or in all of them, a pass costs less than choosing what to compute...
_SHORT_PROBLEM, _FEW_ENTRIES = 2**15, 2**20
# ...as long as a copy of the batch has no more than these.
_LONGEST_BATCH = 2**25


class ServiceGrowth(RowGrowth):
    """The t-th pick moves about one client in t, and only their columns lower the other gains."""

    def __init__(
        self, similarity: Matrix, dtype: torch.dtype, problems: torch.Size, is_symmetric: bool = False
    ) -> None:
        super().__init__(similarity, problems)
        self._is_symmetric = is_symmetric
        values = similarity.values
        self._best = values.new_zeros((*problems, 1, similarity.m) if problems else similarity.m, dtype=dtype)
        self._is_empty = True
        is_dense = isinstance(similarity, DenseMatrix)
        self._follows = (
            self._is_lazy and is_dense and (is_symmetric or values.numel() * values.element_size() <= _LARGEST_COPY)
        )
        self.keeps_up |= self._follows and similarity.n <= FEW_ELEMENTS
        # The levels for which `_old` was last lowered.
        self._counted = self._best

    def _terms(self, values: Tensor, columns: Tensor | slice) -> Tensor:
        return leads(values, self._best if isinstance(columns, slice) else self._best[columns])

    def add(self, element: int | Tensor) -> None:
        values, columns = self._matrix.row(element)
        if isinstance(columns, slice):
            self._best = torch.maximum(self._best, values)
        else:
            self._best.scatter_reduce_(0, columns, values.to(self._best.dtype), "amax")
        self._is_empty = False

    def all_gains(self) -> Tensor:
        self._counted, values = self._best, self._matrix.values
        if self._is_empty and values.dtype == self._best.dtype:
            gains = self._matrix.row_sums()
            return self._remembered(gains.expand(*self._best.shape[:-2], self._matrix.n))
        return super().all_gains()

    def ceilings(self) -> Tensor | None:
        if self._old is None or not self._follows:
            return self._old
        moved = (self._best > self._counted).view(-1).nonzero()[:, 0]
        if len(moved) > MOST_MOVED * self._best.numel():
            return None
        eps = torch.finfo(self._matrix.values.dtype).eps
        # The allowances keep the ceilings above the gains as they are computed, so that no tie is missed.
        self._old.mul_(1 + ROW_ROUNDINGS * eps).sub_(
            self._losses(moved).view_as(self._old), alpha=1 - (min(len(moved), self._matrix.m) + 8) * eps
        )
        self._counted = self._best
        return self._old

    def _losses(self, moved: Tensor) -> Tensor:
        """What the gains have lost by the rise of some clients, which are numbered through all problems."""
        columns, numbers = self._by_client
        before, after = (levels.view(-1, 1).index_select(0, moved) for levels in (self._counted, self._best))
        offers = columns.index_select(0, numbers.index_select(0, moved)).to(before.dtype)
        losses = losses_by(offers, before, after)
        if self._problems == 1:
            return losses.sum(0)
        starts = torch.searchsorted(moved, torch.arange(0, len(numbers), self._matrix.m, device=moved.device))
        # The quickest way to sum runs of rows.
        return nn.functional.embedding_bag(torch.arange(len(moved), device=moved.device), losses, starts, mode="sum")

    def foresee(self, is_open: Tensor, count: int, rest: Rest | None = None) -> Iterator[tuple[int, float]] | None:
        values = self._matrix.values
        if not self.keeps_up or values.dtype != self._best.dtype:
            return None
        rows = as_rows(values.detach())
        scoring = Scoring(is_open, rows.dtype, rest)
        if self._follows:
            return greedy_by_moves(rows, lambda: self._by_client[0], scoring, count)
        return greedy_by_passes(rows, scoring, count)

    @lazy
    def _by_client(self) -> tuple[Tensor, Tensor]:
        """The similarity's columns as rows, and which of them belongs to each client of each problem."""
        matrix = self._matrix
        columns = as_rows(matrix.values.detach() if self._is_symmetric else _transposed_copy(matrix.values))
        numbers = torch.arange(len(columns), device=columns.device).view(*matrix.batch_shape, 1, matrix.m)
        return columns, numbers.expand(*self._best.shape[:-2], 1, matrix.m).flatten()


def _transposed_copy(values: Tensor) -> Tensor:
    """In chunks, between which a time limit may end the work."""
    copy = values.new_empty(values.mT.shape)
    for span in spans(values.shape[-2], values[..., :1, :].numel(), values.device):
        copy[..., span] = values[..., span, :].mT
    return copy


class LeadGrowth(Growth):
    """For many short problems on the host. It keeps each entry's lead, and lowers all of them in one pass."""

    def __init__(self, similarity: Tensor, problems: torch.Size) -> None:
        n, m = similarity.shape[-2:]
        self._leads = similarity.expand(*problems, n, m)
        # It is set once the leads are a copy that may be written to.
        self._rows: Tensor | None = None
        self._firsts = torch.arange(0, problems.numel() * n, n, device=similarity.device).view(*problems, 1)

    def gains(self, elements: Tensor) -> Tensor:
        return self.all_gains().gather(-1, elements)

    def all_gains(self) -> Tensor:
        return self._leads.sum(-1)

    def add(self, element: int | Tensor) -> None:
        if self._rows is None:
            self._leads = leads_on_host(self._leads, self._picked(as_rows(self._leads), element)).contiguous()
            self._rows = as_rows(self._leads)
        else:
            # `leads` in place, and as one operation.
            torch._add_relu_(self._leads, self._picked(self._rows, element), alpha=-1)

    def _picked(self, rows: Tensor, element: int | Tensor) -> Tensor:
        return torch.embedding(rows, self._firsts + element)

    def parts(self) -> list[tuple[slice, Growth]]:
        """Each stays in the cache for all its picks."""
        whole = self._leads
        slices = list(spans(len(whole), whole[0].numel(), whole.device))
        return [(rows, LeadGrowth(whole[rows], whole[rows].shape[:-2])) for rows in slices if len(slices) > 1]


def growth_of_each(similarity: Matrix, dtype: torch.dtype, problems: torch.Size, is_symmetric: bool) -> Growth:
    """For a dense similarity."""
    values, size = similarity.values, similarity.n * similarity.m
    is_short = size * problems.numel() <= (_LONGEST_BATCH if size <= _SHORT_PROBLEM else _FEW_ENTRIES)
    if is_short and problems.numel() > 1 and values.dtype == dtype and waits_are_free(values.device):
        return LeadGrowth(values, problems)
    return ServiceGrowth(similarity, dtype, problems, is_symmetric)
