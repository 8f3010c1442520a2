"""Fast elementary operations on bool tensors. torch's CPU kernels vectorise bytes, but not bools."""

import torch
from torch import Tensor

_BYTE_SUM_LIMIT = 255


def as_numbers(mask: Tensor, dtype: torch.dtype) -> Tensor:
    """Zeros and ones."""
    return mask.view(torch.uint8).to(dtype)


def less(left: Tensor, right: Tensor) -> Tensor:
    """`left < right` for two tensors of one dtype. Only a result in that dtype takes the fast kernel."""
    result = left.new_empty(torch.broadcast_tensors(left, right)[0].shape)
    return torch.lt(left, right, out=result).to(torch.uint8).view(torch.bool)


def count_by_element(masks: Tensor) -> Tensor:
    """How many of the sets `(rows, n)` hold each element, `(n,)`."""
    flags, blocks = masks.view(torch.uint8), len(masks) // _BYTE_SUM_LIMIT
    whole = flags[: blocks * _BYTE_SUM_LIMIT].unflatten(0, (blocks, _BYTE_SUM_LIMIT))
    return whole.sum(1, dtype=torch.uint8).sum(0) + flags[blocks * _BYTE_SUM_LIMIT :].sum(0, dtype=torch.uint8)


def members(masks: Tensor) -> tuple[Tensor, Tensor]:
    """The sets `(rows, n)` as index lists `(rows, largest size)`, and which slots are members, not padding."""
    flags = masks.view(torch.uint8)
    largest = int(flags.sum(1, dtype=torch.int32).max()) if flags.numel() else 0
    filled, indices = flags.topk(largest, sorted=False)
    return indices, filled.view(torch.bool)
