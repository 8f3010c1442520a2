"""The arithmetic of Σ_c w_c φ_c(Σ_{i∈S} a_ic), for φ_c that are concave and rise from φ_c(0) = 0."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchsubmod._core.chunks import spans
from torchsubmod._core.masks import as_numbers
from torchsubmod._core.matrices import Matrix, SparseMatrix

_DECADES = 12


class Curve(NamedTuple):
    """A φ. `at` may write to its argument."""

    at: Callable[[Tensor], Tensor]
    #: φ(sums + amounts) − φ(sums), without the subtraction in which a large sum drowns them. A user's curve has none.
    rise: Callable[[Tensor, Tensor], Tensor] | None = None
    #: By which the compiled code knows it. A user's curve has none.
    number: int = -1


@dataclass(frozen=True, eq=False)
class ConcaveSums:
    """The amounts a `(n, m)`, the weights w `(m,)` unless all are 1, and φ: a curve, or caps `(m,)` for min(·, cap).

    For a batch, the amounts have leading dimensions, and the weights and caps are `as_row`.
    """

    amounts: Matrix
    weights: Tensor | None
    shape: Curve | Tensor

    @property
    def caps(self) -> Tensor | None:
        return self.shape if isinstance(self.shape, Tensor) else None

    def sums(self, masks: Tensor) -> Tensor:
        """Each column's sum over each of the sets, `(rows, m)`."""
        return self.amounts.transposed().times(as_numbers(masks, self.amounts.values.dtype))

    def worth(self, sums: Tensor, columns: Tensor | slice = slice(None)) -> Tensor:
        """w_c φ_c of `sums`, to which it may write."""
        worth = self.shape.at(sums) if isinstance(self.shape, Curve) else sums.clamp_(max=self.shape[columns])
        return worth if self.weights is None else worth * self.weights[columns]

    def rise(self, sums: Tensor, amounts: Tensor, columns: Tensor | slice = slice(None)) -> Tensor:
        """What `amounts` add to the `worth` of `sums`."""
        if not isinstance(self.shape, Curve):
            rise = amounts.minimum((self.shape[columns] - sums).relu())
        elif self.shape.rise:
            rise = self.shape.rise(sums, amounts)
        else:
            rise = self.shape.at(sums + amounts) - self.shape.at(sums.clone())
        return rise if self.weights is None else rise * self.weights[columns]

    def for_each_element(self, terms: Callable[[Tensor, Tensor | slice], Tensor]) -> Tensor:
        """The sum of `terms` of an element's amounts and their columns, `(n,)`."""
        return self.amounts.row_totals(torch.arange(self.amounts.n, device=self.amounts.values.device), terms)

    def values_and_gains(self, masks: Tensor) -> tuple[Tensor, Tensor]:
        amounts, sums = self.amounts, self.sums(masks)
        worth, signs = self.worth(sums.clone()), 1 - 2 * as_numbers(masks, sums.dtype)
        changes = torch.zeros_like(signs, memory_format=torch.contiguous_format)
        if isinstance(amounts, SparseMatrix):
            for span in spans(len(amounts.values), len(masks), masks.device):
                rows, columns = amounts.rows[span], amounts.columns[span]
                after = sums.index_select(1, columns).addcmul_(signs.index_select(1, rows), amounts.values[span])
                terms = self.worth(after.clamp_(min=0), columns) - worth.index_select(1, columns)
                changes.scatter_add_(1, rows.expand_as(terms), terms)
        else:
            width = amounts.m * masks.shape[:-2].numel()
            for part in spans(amounts.n, width, masks.device):
                own = amounts.values[..., None, part, :]
                for sets in spans(masks.shape[-2], own.shape[-2] * width, masks.device):
                    after = torch.addcmul(sums[..., sets, None, :], signs[..., sets, part, None], own).clamp_(min=0)
                    after = self.worth(after.flatten(-3, -2)).view_as(after)
                    changes[..., sets, part] = (after - worth[..., sets, None, :]).sum(-1)
        return worth.sum(-1), changes * signs

    def points(self, count: int) -> Tensor:
        """Up to the largest sum, evenly on a logarithmic scale."""
        amounts = self.amounts.with_values(self.amounts.values.detach())
        if amounts.batch_shape:
            sums = amounts.values.sum(-2, dtype=torch.float64).flatten()
        else:
            everything = torch.arange(amounts.n, device=amounts.values.device)
            sums = amounts.column_totals(everything, torch.ones_like(everything).double(), lambda own, _: own)
        top = math.log10((float(sums.max()) if len(sums) else 0) or 1)
        return torch.logspace(top - _DECADES, top, count, dtype=torch.float64, device=sums.device)
