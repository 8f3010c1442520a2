"""Notice that a tensor was written to. torch's own counter misses `.data`, NumPy's views and inference mode."""

import functools

import torch
from torch import Tensor

from torchsubmod._core.chunks import spans

_WORDS = 2048


Fingerprint = tuple[int, ...]


def fingerprint(tensor: Tensor) -> Fingerprint:
    """A 32-bit hash for every 8 kB, the same on all devices. Two tensors agree by chance about once in 2³⁰."""
    rows = torch.atleast_1d(tensor.detach())
    chunks = (rows[span] for span in spans(len(rows), rows[:1].numel(), torch.device("cpu")))
    hashes = [part for chunk in chunks if chunk.numel() for part in _hashes(chunk)]
    return tuple(torch.cat(hashes).tolist()) if hashes else ()


def _hashes(chunk: Tensor) -> list[Tensor]:
    # A single entry counts as contiguous whatever its stride, which `view` then refuses.
    flat = chunk.contiguous().as_strided((chunk.numel(),), (1,))
    words = flat.view(torch.int32) if flat.element_size() >= 4 else flat.view(torch.uint8).int()
    # Round numbers end in zeros, which would leave a product few bits to differ in.
    words, factors = (words >> 15).add_(words), _factors(words.device)
    whole = len(words) // _WORDS * _WORDS
    blocks = words[:whole].view(-1, _WORDS), words[None, whole:]
    return [block.mul_(factors[: block.shape[1]]).sum(1, dtype=torch.int32) for block in blocks if block.numel()]


@functools.cache
def _factors(device: torch.device) -> Tensor:
    """Odd, so that no change is multiplied away."""
    generator = torch.Generator().manual_seed(0)
    return (torch.randint(2**31, (_WORDS,), generator=generator, dtype=torch.int32, device="cpu") | 1).to(device)
