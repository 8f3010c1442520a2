"""The pruning that lets a monotone scheme round a non-monotone function."""

import torch
from torch import Tensor

from torchsubmod._core.chunks import map_rows
from torchsubmod._core.entry_points import entry_point
from torchsubmod._core.inputs import ArrayLike, as_mask
from torchsubmod._core.masks import less, members, narrowest_integer
from torchsubmod._core.stopping import checkpoint
from torchsubmod.objectives.base import SetFunction
from torchsubmod.objectives.inspection import check_objective, check_submodular, working_dtype
from torchsubmod.objectives.moves import gain_from_adding


@entry_point
@torch.no_grad()
def prune(f: SetFunction, mask: ArrayLike) -> Tensor:
    """Go through each set in `mask` `(*batch, n)` by index, and keep an element only if it adds to those kept so far.

    Pruning never lowers the value. A non-monotone f needs it after a scheme, for the guarantee of Theorem 1.3.
    """
    check_objective(f)
    check_submodular(f, "prune")
    f, mask = f.detached(working_dtype(f)), as_mask("mask", mask, f.n).to(f.device)
    return map_rows(lambda sets: _pruned(f, sets), mask, f.n) if mask.numel() else mask.clone()


def _pruned(f: SetFunction, sets: Tensor) -> Tensor:
    # What adds to the whole set adds to any part of it, so only the other members are in doubt.
    indices, filled = members(sets & (f.gains(sets) <= 0))
    doubtful, order = indices.sort(1)
    positions = torch.arange(f.n, dtype=narrowest_integer(f.n), device=sets.device)
    kept = sets.clone(memory_format=torch.contiguous_format)
    for element, in_doubt in zip(doubtful.T, filled.gather(1, order).T, strict=True):
        checkpoint()
        column = element[:, None]
        useless = gain_from_adding(f, less(positions, column.to(positions.dtype)) & kept, element) <= 0
        kept.scatter_(1, column, kept.gather(1, column) & ~(useless & in_doubt)[:, None])
    return kept
