"""Greedy for one dense similarity on the host. Its steps are so short that NumPy takes a third of torch's time."""

import math
from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor

from torchsubmod._core.chunks import row_chunks
from torchsubmod.objectives.facility_location.kernels import leads_on_host, losses_by
from torchsubmod.objectives.protocols.growing import Rest

#: If a pick moves more than this share of the clients, all gains are computed anew.
MOST_MOVED = 0.4
#: A row is summed in pairs, to within this many roundings.
ROW_ROUNDINGS = 64


class Scoring:
    """Turns gains into what greedy compares. `offsets` has the rest of a sum, and −inf for what is closed."""

    def __init__(self, is_open: Tensor, dtype: torch.dtype, rest: Rest | None) -> None:
        flags = is_open.numpy().ravel()
        self.open_count, self._factor = int(np.count_nonzero(flags)), rest.factor if rest else 1
        self.offsets = np.array([-math.inf, 0], np.float32 if dtype == torch.float32 else np.float64).take(flags)
        if rest:
            self.offsets = self.offsets + rest.scores.numpy().ravel()

    def __call__(self, gains: np.ndarray, elements: int | slice = slice(None)) -> np.ndarray:
        return (gains if self._factor == 1 else self._factor * gains) + self.offsets[elements]


def greedy_by_passes(similarity: Tensor, scoring: Scoring, count: int) -> Iterator[tuple[int, float]]:
    """For a similarity so small that a pass over it is the quickest way to the next pick."""
    rows, best, sums = similarity.numpy(), similarity.new_zeros(similarity.shape[1]), similarity.sum(1)
    levels, gains = best.numpy(), sums.numpy()
    for step in range(min(count, scoring.open_count)):
        if step:
            torch.sum(leads_on_host(similarity, best), 1, out=sums)
        scores = scoring(gains)
        yield (pick := int(scores.argmax())), scores.item(pick)
        scoring.offsets[pick] = -math.inf
        np.maximum(levels, rows[pick], out=levels)


def greedy_by_moves(
    similarity: Tensor, by_client: Callable[[], Tensor], scoring: Scoring, count: int
) -> Iterator[tuple[int, float]]:
    """As `ServiceGrowth` would pick. Of the transposed similarity, it reads only the clients that a pick moves."""
    rows, best = similarity.numpy(), similarity.new_zeros(similarity.shape[1])
    levels, doubt = best.numpy(), ROW_ROUNDINGS * torch.finfo(similarity.dtype).eps
    ceilings, are_exact = similarity.sum(1).numpy(), True
    for left in reversed(range(min(count, scoring.open_count))):
        pick = int((scores := scoring(ceilings)).argmax())
        if not are_exact:
            ceilings[pick] = gain = np.maximum(rows[pick] - levels, 0).sum()
            if len(rivals := (scores >= scoring(gain * (1 - doubt), pick)).nonzero()[0]) > 1:
                ceilings[rivals] = _gains(similarity.index_select(0, torch.from_numpy(rivals)), best)
                pick = int(scoring(ceilings).argmax())
        yield pick, float(scoring(ceilings[pick], pick))
        if not left:
            return
        scoring.offsets[pick] = -math.inf
        moved = (rows[pick] > levels).nonzero()[0]
        before, levels[moved] = levels[moved], rows[pick, moved]
        if len(moved) > MOST_MOVED * len(levels):
            ceilings, are_exact = _gains(similarity, best), True
        else:
            columns = by_client().index_select(0, torch.from_numpy(moved))
            losses = losses_by(columns, torch.from_numpy(before[:, None]), torch.from_numpy(levels[moved, None])).sum(0)
            # The allowances keep the ceilings above the gains as they are computed, so that no tie is missed.
            ceilings, are_exact = ceilings * (1 + doubt) - losses.numpy() * (1 - doubt), False


def _gains(rows: Tensor, best: Tensor) -> np.ndarray:
    return np.concatenate([leads_on_host(chunk, best).sum(1).numpy() for chunk in row_chunks(rows)])
