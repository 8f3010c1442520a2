"""Cut batches into chunks that fit a memory budget. Between two chunks, a time limit may end the work."""

import math
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from torchsubmod._core.stopping import checkpoint

Item = TypeVar("Item")

# Entries in one working tensor. A CPU wants them in its cache, an accelerator wants few large kernels.
CPU_BUDGET = 2**20
ACCELERATOR_BUDGET = 2**24
_NUMPY_TYPES = {torch.float32: np.float32, torch.float64: np.float64}

# glibc gives freed memory back to the system until it has once freed a block this large. Each chunk would then
# fault its pages in anew, which can double a loop's time. The block is never touched, so it costs nothing.
torch.empty(30 * 2**20, dtype=torch.uint8, device="cpu")


def rows_per_chunk(width: int, device: torch.device) -> int:
    """How many rows of `width` entries go in a chunk. At least one does. A compiler fuses, and needs no chunks."""
    if torch.compiler.is_compiling():
        return sys.maxsize
    budget = CPU_BUDGET if device.type == "cpu" else ACCELERATOR_BUDGET
    return max(1, budget // max(1, width))


def spans(total: int, width: int, device: torch.device) -> Iterator[slice]:
    """Slices that cover `total` rows of `width` entries."""
    step = rows_per_chunk(width, device)
    for start in range(0, total, step):
        checkpoint()
        yield slice(start, min(start + step, total))


def tiles(total: int, width: int, device: torch.device) -> Iterator[slice]:
    """`spans` for work that makes several passes. On a CPU, its copies then stay in the cores' own caches."""
    return spans(total, 4 * width if device.type == "cpu" else width, device)


def sizes(total: int, width: int, device: torch.device) -> Iterator[int]:
    """The lengths of `spans`."""
    return (span.stop - span.start for span in spans(total, width, device))


def in_turn(items: Iterable[Item]) -> Iterator[Item]:
    """The items, as so many chunks."""
    for item in items:
        checkpoint()
        yield item


def row_chunks(tensor: Tensor) -> Iterator[Tensor]:
    """Views of a tensor's `spans`."""
    return (tensor[span] for span in spans(len(tensor), tensor[:1].numel(), tensor.device))


def allocated(shape: Sequence[int], dtype: torch.dtype, device: torch.device) -> Tensor:
    """Like `torch.empty`. NumPy asks for huge pages, which makes the first write several times quicker."""
    if device.type == "cpu" and dtype in _NUMPY_TYPES and math.prod(shape) > rows_per_chunk(1, device):
        return torch.from_numpy(np.empty(shape, _NUMPY_TYPES[dtype]))
    return torch.empty(shape, dtype=dtype, device=device)


def converted(tensor: Tensor, dtype: torch.dtype, device: torch.device | None = None) -> Tensor:
    """A copy without a graph, made in chunks."""
    if tensor.dim() == 0:
        return tensor.detach().to(device or tensor.device, dtype, copy=True)
    result = allocated(tensor.shape, dtype, device or tensor.device)
    for span in spans(len(tensor), tensor[:1].numel(), tensor.device):
        result[span].copy_(tensor.detach()[span])
    return result


def as_rows(batch: Tensor) -> Tensor:
    """Flatten `(*batch, n)` to `(rows, n)`, also where n is 0."""
    return batch if batch.dim() == 2 else batch.reshape(math.prod(batch.shape[:-1]), batch.shape[-1])


def map_rows(function: Callable[[Tensor], Tensor], batch: Tensor, width: int) -> Tensor:
    """Apply a function of `(rows, n)` to `(*batch, n)`, in chunks. A row needs `width` working entries."""
    return _joined([function(chunk) for chunk in _chunks(batch, width)], batch)


def map_rows_to_pair(
    function: Callable[[Tensor], tuple[Tensor, Tensor]], batch: Tensor, width: int
) -> tuple[Tensor, Tensor]:
    """`map_rows` for a function with two results."""
    firsts, seconds = zip(*(function(chunk) for chunk in _chunks(batch, width)), strict=True)
    return _joined(list(firsts), batch), _joined(list(seconds), batch)


def _chunks(batch: Tensor, width: int) -> Iterator[Tensor]:
    rows, step = as_rows(batch), rows_per_chunk(width, batch.device)
    for chunk in rows.split(step) if rows.shape[0] > step else [rows]:
        checkpoint()
        yield chunk


def stacked(chunks: list[Tensor]) -> Tensor:
    """`torch.cat`, but chunks that are stored column by column stay so. Transposing costs ten times a copy."""
    if len(chunks) == 1:
        return chunks[0]
    by_column = chunks[0].dim() == 2 and chunks[0].stride(0) == 1
    return torch.cat([chunk.T for chunk in chunks], 1).T if by_column else torch.cat(chunks)


def _joined(results: list[Tensor], batch: Tensor) -> Tensor:
    rows = stacked(results)
    return rows.reshape(batch.shape[:-1] + rows.shape[1:])
