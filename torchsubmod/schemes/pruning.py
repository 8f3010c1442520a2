"""The pruning that lets a monotone scheme round a non-monotone function."""

import torch
from torch import Tensor

from torchsubmod._chunks import map_rows
from torchsubmod._inputs import ArrayLike, as_mask, check_type
from torchsubmod.objectives.base import SetFunction


@torch.no_grad()
def prune(f: SetFunction, mask: ArrayLike) -> Tensor:
    """Go through each set `(*batch, n)` by index, and keep an element only if it adds to those kept before.

    This is η_f of Chekuri, Vondrák and Zenklusen, Theorem 1.3. It never lowers the value.
    """
    check_type("f", f, SetFunction, "Wrap a plain function in Oracle(fn, n)")
    mask = as_mask("mask", mask, f.n).to(f.device)
    return map_rows(lambda sets: _pruned(f, sets), mask, f.n) if mask.numel() else mask.clone()


def _pruned(f: SetFunction, sets: Tensor) -> Tensor:
    # What adds to the whole set adds to any part of it, so only the other members are in doubt.
    doubtful = sets & (f.gains(sets) <= 0)
    positions = torch.arange(f.n, device=sets.device)
    kept = sets.clone()
    for _ in range(int(doubtful.sum(1).max())):
        first = doubtful.view(torch.uint8).argmax(1, keepdim=True)
        earlier, element = kept & (positions < first), doubtful & (positions == first)
        without, added = f(torch.stack([earlier, earlier | element]))
        kept &= ~(element & (added <= without)[:, None])
        doubtful &= ~element
    return kept
