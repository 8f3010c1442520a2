"""Facility location for the search, and for `select` in torch."""

import torch
from torch import Tensor

from torchsubmod._core.batches import SINGLE, rows_at
from torchsubmod._core.matrices import DenseMatrix, Matrix, SparseMatrix
from torchsubmod._kernels.swaps import Offers
from torchsubmod.objectives.facility_location.offers import entries_above, is_worth_listing, ranked_offers
from torchsubmod.objectives.protocols.changing import Changes
from torchsubmod.objectives.protocols.compiled import on_host, rows_of
from torchsubmod.objectives.protocols.evaluating import Evaluable
from torchsubmod.objectives.protocols.selecting import RowGrowth


class ServiceGrowth(RowGrowth):
    def __init__(self, similarity: DenseMatrix, dtype: torch.dtype, problems: torch.Size) -> None:
        super().__init__(similarity, problems)
        self._best = similarity.values.new_zeros(*problems, 1, similarity.m, dtype=dtype)

    def _terms(self, rows: Tensor) -> Tensor:
        return (rows - self._best).relu_()

    def add(self, elements: Tensor) -> None:
        self._best = torch.maximum(self._best, rows_at(self._matrix.values, elements))


class ServiceChanges(Changes):
    def __init__(self, f: Evaluable, similarity: Matrix, dtype: torch.dtype) -> None:
        self.f, self._similarity, self._dtype = f, similarity, dtype
        self.has_swaps = similarity.values.numel() > 0

    def singles(self) -> Tensor:
        return self._similarity.row_sums() if self._similarity.values.dtype == self._dtype else super().singles()

    def offers(self, mask: Tensor, usable: Tensor) -> Offers:
        """If few offers beat their client's few best at `mask`, the swaps see only those."""
        similarity, rows = self._similarity, rows_of(self._similarity, SINGLE)
        floors = ranked_offers(similarity, mask)[-1]
        if floors.any() if isinstance(similarity, SparseMatrix) else is_worth_listing(similarity, floors):
            rows = rows.above(on_host(torch.arange(similarity.n, device="cpu"))[None], on_host(floors)[None])
        else:
            floors.zero_()
        return Offers.of(rows, on_host(floors), on_host(usable))

    def links(self, mask: Tensor) -> list[Matrix]:
        """The offers that could be among a client's best few."""
        return [entries_above(self._similarity, ranked_offers(self._similarity, mask)[2])]
