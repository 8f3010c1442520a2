"""Running sums and products of floats, for which CUDA may have no deterministic kernel."""

from collections.abc import Callable

import torch
from torch import Tensor


def running_sums(values: Tensor, dim: int) -> Tensor:
    return _by_doubling(values, dim, torch.add) if _must_avoid_kernel(values) else values.cumsum(dim)


def running_products(values: Tensor, dim: int) -> Tensor:
    """The backward pass of `cumprod` takes running sums."""
    return _by_doubling(values, dim, torch.mul) if _must_avoid_kernel(values) else values.cumprod(dim)


def _must_avoid_kernel(values: Tensor) -> bool:
    return not values.is_cpu and torch.are_deterministic_algorithms_enabled()


def _by_doubling(values: Tensor, dim: int, combine: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
    length, reach = values.shape[dim], 1
    while reach < length:
        head, tail = values.split([reach, length - reach], dim)
        values, reach = torch.cat([head, combine(values.narrow(dim, 0, length - reach), tail)], dim), 2 * reach
    return values if length > 1 else values.clone()
