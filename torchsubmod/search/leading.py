"""Greedy's next pick, for one problem or for all of a batch."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchsubmod.objectives.protocols.growing import Growth
from torchsubmod.search.settings import GREEDY


class Leader(NamedTuple):
    """Each is `(*problems, 1)`. Where no element is open, the score is −inf and the rest means nothing."""

    element: Tensor
    gain: Tensor
    score: Tensor


def next_pick(growth: Growth, is_open: Tensor, costs: Tensor | None = None) -> Leader:
    """The open element of the highest gain, or gain per cost. Ties go to the lowest index."""
    if (ceilings := growth.ceilings()) is not None:
        ceilings, count = _scores(ceilings, is_open, costs), 1
        while 2 * count <= ceilings.shape[-1]:
            asked = (
                ceilings.max(-1, keepdim=True).indices
                if count == 1
                else ceilings.topk(count, sorted=False).indices.sort().values
            )
            own_costs = None if costs is None else costs.gather(-1, asked)
            place, gain, score = _best(growth.gains(asked), is_open.gather(-1, asked), own_costs)
            # What is closed rivals nothing, even in a problem that is done.
            rivals = int((ceilings >= score.clamp(min=torch.finfo(score.dtype).min)).sum(-1).max())
            if rivals <= count:
                return Leader(asked.gather(-1, place), gain, score)
            count = min(rivals, GREEDY.block_growth * count)
    return _best(growth.all_gains(), is_open, costs)


def _best(gains: Tensor, is_open: Tensor, costs: Tensor | None) -> Leader:
    score, place = _scores(gains, is_open, costs).max(-1, keepdim=True)
    return Leader(place, score if costs is None else gains.gather(-1, place), score)


def _scores(gains: Tensor, is_open: Tensor, costs: Tensor | None) -> Tensor:
    # A loss isn't divided, or the dearest element would seem to lose least.
    return torch.where(is_open, gains if costs is None else torch.where(gains > 0, gains / costs, gains), -math.inf)
