"""Greedy for one dense similarity on the host. Its steps are so short that NumPy takes a third of torch's time."""

import math
from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor

from torchsubmod._core.chunks import row_chunks, rows_per_chunk
from torchsubmod._core.inputs import HOST
from torchsubmod.objectives.facility_location.kernels import leads, losses_by

#: If a pick moves more than this share of the clients, all gains are computed anew.
MOST_MOVED = 0.4
#: A row is summed in pairs, to within this many roundings.
ROW_ROUNDINGS = 64


def greedy_on_host(
    similarity: Tensor, by_client: Callable[[], Tensor] | None, is_open: np.ndarray, count: int
) -> Iterator[tuple[int, float]]:
    """As `ServiceGrowth` would pick. Given the transposed similarity, it reads only the clients that a pick moves."""
    rows, best = similarity.numpy(), similarity.new_zeros(similarity.shape[1])
    levels, doubt = best.numpy(), ROW_ROUNDINGS * torch.finfo(similarity.dtype).eps
    closed = np.where(is_open, 0, -math.inf).astype(rows.dtype)
    ceilings, are_exact = similarity.sum(1).numpy() + closed, True
    for left in reversed(range(min(count, int(is_open.sum())))):
        pick = int(ceilings.argmax())
        if not are_exact:
            ceilings[pick] = np.maximum(rows[pick] - levels, 0).sum()
            if len(rivals := (ceilings >= ceilings[pick] * (1 - doubt)).nonzero()[0]) > 1:
                ceilings[rivals] = _gains(similarity.index_select(0, torch.from_numpy(rivals)), best)
                pick = int(ceilings.argmax())
        yield pick, float(ceilings[pick])
        if not left:
            return
        ceilings[pick] = closed[pick] = -math.inf
        moved = (rows[pick] > levels).nonzero()[0]
        before, levels[moved] = levels[moved], rows[pick, moved]
        if by_client is None or len(moved) > MOST_MOVED * len(levels):
            ceilings, are_exact = _gains(similarity, best) + closed, True
        else:
            columns = by_client().index_select(0, torch.from_numpy(moved))
            losses = losses_by(columns, torch.from_numpy(before[:, None]), torch.from_numpy(levels[moved, None])).sum(0)
            # The allowances keep the ceilings above the gains as they are computed, so that no tie is missed.
            ceilings, are_exact = ceilings * (1 + doubt) - losses.numpy() * (1 - doubt), False


def _gains(rows: Tensor, best: Tensor) -> np.ndarray:
    if len(rows) <= rows_per_chunk(len(best), HOST):
        return leads(rows, best).sum(1).numpy()
    return np.concatenate([_gains(chunk, best) for chunk in row_chunks(rows)])
