"""Fast elementary operations on bool tensors. torch's CPU kernels vectorise bytes, but not bools."""

import torch
from torch import Tensor


def as_numbers(mask: Tensor, dtype: torch.dtype) -> Tensor:
    """Zeros and ones."""
    return mask.view(torch.uint8).to(dtype)


def less(left: Tensor, right: Tensor) -> Tensor:
    """`left < right` for two tensors of one dtype. Only a result in that dtype takes the fast kernel."""
    return torch.lt(left, right, out=left.new_empty(0)).to(torch.uint8).view(torch.bool)


def narrowest_integer(largest: int) -> torch.dtype:
    """The cheapest signed type that holds `largest`."""
    return next(dtype for dtype in (torch.int16, torch.int32, torch.int64) if largest <= torch.iinfo(dtype).max)


def count(masks: Tensor, dim: int) -> Tensor:
    """How many entries are set along a dimension."""
    return masks.view(torch.uint8).sum(dim, dtype=narrowest_integer(masks.shape[dim]))


def members(masks: Tensor) -> tuple[Tensor, Tensor]:
    """The sets `(rows, n)` as index lists `(rows, largest size)`, and which slots are members, not padding."""
    if len(masks) == 1:
        indices = masks.nonzero()[None, :, 1]
        return indices, torch.ones_like(indices, dtype=torch.bool)
    largest = int(count(masks, 1).max()) if masks.numel() else 0
    filled, indices = masks.view(torch.uint8).topk(largest, sorted=False)
    return indices, filled.view(torch.bool)


def all_masks(n: int, device: torch.device) -> Tensor:
    """Every subset, `(2**n, n)`. Set number s holds element i if bit i of s is set."""
    return numbered_masks(slice(0, 2**n), n, device)


def numbered_masks(numbers: slice, n: int, device: torch.device) -> Tensor:
    """Some rows of `all_masks`."""
    return (
        torch.arange(numbers.start, numbers.stop, device=device)[:, None] >> torch.arange(n, device=device) & 1
    ).bool()


def all_subsets(x: Tensor) -> tuple[Tensor, Tensor]:
    """`all_masks`, and the chance that R(x) is each of them."""
    masks = all_masks(len(x), x.device)
    return masks, torch.where(masks, x, 1 - x).prod(1)


def mask_of(elements: list[int], like: Tensor) -> Tensor:
    """The set of some elements, with the length and the device of another."""
    return torch.zeros_like(like).index_fill_(0, torch.tensor(elements, dtype=torch.long, device=like.device), True)
