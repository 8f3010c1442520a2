"""Upper bounds on max w·x over Ax ≤ b and the box [0, upper], for A ≥ 0, that hold in spite of float64's rounding."""

import sys

import torch
from torch import Tensor

from torchsubmod._core.chunks import spans
from torchsubmod._core.matrices import SparseMatrix
from torchsubmod._core.numerics import EPSILON
from torchsubmod._core.waiting import check_time

_ROUNDOFF = 2.0**-53


def charges_at(prices: Tensor, rows: SparseMatrix) -> Tensor:
    """Aᵀy for each y of `prices` `(count, rows)`."""
    charges = prices.new_zeros(len(prices), rows.m)
    for span in spans(len(rows.values), len(prices), prices.device):
        charges.index_add_(1, rows.columns[span], prices.index_select(1, rows.rows[span]) * rows.values[span])
    return charges


def box_bound(w: Tensor, upper: Tensor) -> Tensor:
    """For each of `w` `(count, n)`, over the box alone."""
    return _dot_from_above(w.clamp(min=0), upper)


def bound_at_prices(
    w: Tensor, prices: Tensor, rows: SparseMatrix, capacities: Tensor, upper: Tensor, longest_column: int
) -> Tensor:
    """y·b + (w − Aᵀy)₊·upper. By weak duality it holds for any prices y ≥ 0, however inexact."""
    charges = charges_at(prices, rows) * (1 - (longest_column + 2) * _ROUNDOFF)
    check_time()
    bound = _dot_from_above(torch.cat([prices, (w - charges).clamp(min=0)], 1), torch.cat([capacities, upper]))
    return bound if bound.isfinite().all() else torch.fmin(bound, box_bound(w, upper))


def _dot_from_above(factors: Tensor, limits: Tensor) -> Tensor:
    """For numbers ≥ 0, where each factor may have been rounded once. Terms of 0 add no error."""
    check_time()
    terms = ((factors > 0) & (limits > 0)).sum(1, dtype=torch.float64)
    total = (factors * limits).sum(1)
    # The last part covers whatever has underflowed.
    return total + (total * ((terms + 4) * _ROUNDOFF) + terms * sys.float_info.min)


def largest_loads(rows: SparseMatrix, limits: Tensor) -> Tensor:
    """The most that the exact load of a set can be, if float64 sums it to at most its limit. Any signs will do."""
    sizes = limits.abs() + 2 * torch.minimum(*rows.signed_sums())
    # Loads of whole numbers are exact, and use a limit's fraction only if it reaches another whole number.
    is_exact = rows.whole_rows() & (sizes < 2**53)
    return torch.where(is_exact, limits.floor(), limits + EPSILON * rows.row_starts().diff().double() * sizes)
