"""What each swap of a member for an outsider does to one feasible set."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from torchsubmod._core.chunks import in_turn, spans
from torchsubmod.constraints.rows import Rows
from torchsubmod.objectives.base import SetFunction
from torchsubmod.objectives.moves import gains_below


def swap_changes(f: SetFunction, rows: Rows, mask: Tensor) -> Iterator[tuple[int, Tensor]]:
    """Each member, and by how much f rises if it gives way to each element, `(n,)`. That is −inf where it may not."""
    members, gains_at = mask.nonzero(), gains_below(f, mask)
    for span in spans(len(members), len(mask) + len(rows.limits), mask.device):
        sets = mask.repeat(len(members[span]), 1).scatter_(1, members[span], False)
        for member, smaller, is_allowed in in_turn(zip(members[span], sets, rows.addable(sets) & ~mask, strict=True)):
            changes = torch.full(mask.shape, -math.inf, dtype=torch.float64, device=mask.device)
            if len(joining := is_allowed.nonzero()[:, 0]):
                gains = gains_at(smaller, torch.cat([member, joining])).double()
                changes[joining] = gains[1:] - gains[0]
            yield int(member), changes
