"""Reduce values by the group that each belongs to."""

import torch
from torch import Tensor


def totals(groups: Tensor, values: Tensor, count: int) -> Tensor:
    """The sum of `values` in each of `count` groups."""
    return values.new_zeros(count).index_add(0, groups, values)


def products(groups: Tensor, values: Tensor, count: int) -> Tensor:
    """The product of `values` ≥ 0 in each of `count` groups."""
    return totals(groups, values.log(), count).exp()


def maxima(groups: Tensor, values: Tensor, count: int) -> Tensor:
    """The largest of `values` in each of `count` groups, and at least 0."""
    return values.new_zeros(count).scatter_reduce(0, groups, values, "amax")


def earlier_equals(keys: Tensor, counted: Tensor) -> Tensor:
    """For each of `keys` `(rows, length)`, how many before it in its row are equal to it and `counted`."""
    ordered, order = keys.contiguous().sort(dim=1, stable=True)
    flags = counted.gather(1, order).long()
    before = flags.cumsum(1) - flags
    return torch.empty_like(order).scatter_(1, order, before - before.gather(1, torch.searchsorted(ordered, ordered)))
