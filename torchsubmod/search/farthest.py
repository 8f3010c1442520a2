"""Picks that each lie farthest from those before, for a batch: in kernels on the host, and elsewhere in step."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchsubmod._core.stopping import checkpoint
from torchsubmod._core.threads import SLICE, in_threads
from torchsubmod._kernels.farthest import BOX, SQUARES, Boxes, Picks, traverse_boxes, traverse_lazily
from torchsubmod._kernels.rows import Array

# With fewer picks, sorting the points into boxes takes longer than it saves.
_FEWEST_FOR_BOXES = 16
# The bits of a coordinate, with room for two others between them (Morton 1966).
_INTERLEAVED = np.array([int(f"{number:b}", 8) for number in range(1024)], np.int32)


def traverse_in_kernel(
    clouds: Array, homes: Array, metric: int, merits: Array, tradeoff: float, steps: int
) -> tuple[Array, Array] | None:
    """For `merits` that broadcast to `(lanes, n)`. Places that stay empty hold −1 and 0. None if a length is unsafe."""
    (_, n, width), lanes = clouds.shape, len(homes)
    picks = Picks(np.empty((lanes, steps), np.int64), np.zeros((lanes, steps), clouds.dtype), np.zeros(lanes, np.int64))
    state, going = np.empty((4, lanes, n)), np.arange(lanes)
    picks.indices.fill(-1)
    state[0] = merits
    if metric == SQUARES and not tradeoff and width <= 3 and steps >= _FEWEST_FOR_BOXES:
        job = partial(traverse_boxes, *_in_boxes(clouds, homes, state[0], picks), picks, SLICE)
    else:
        job = partial(traverse_lazily, clouds, homes, metric, tradeoff, state, picks, SLICE)
    while all(in_threads(job, going, len(going) * n * (width + steps))):
        if not len(going := (picks.counts < steps).nonzero()[0]):
            return picks.indices, picks.scores
        checkpoint()
    return None


def _in_boxes(clouds: Array, homes: Array, merits: Array, picks: Picks) -> tuple[Boxes, Array]:
    """With the first pick made, whose place is returned too."""
    (lanes, n), count = merits.shape, -(-merits.shape[1] // BOX)
    axes, each = np.zeros((lanes, 3, n), clouds.dtype), np.arange(lanes)
    axes[:, : clouds.shape[2]] = clouds.take(homes, 0).transpose(0, 2, 1)
    shifted = axes - axes.min(2, keepdims=True)
    cells = (shifted * (1023 / shifted.max((1, 2), keepdims=True).clip(1e-30))).astype(np.intp)
    x, y, z = _INTERLEAVED.take(cells).transpose(1, 0, 2)
    # Copies of the last point fill the last box, and are closed.
    names = np.pad((x + 2 * y + 4 * z).argsort(), ((0, 0), (0, count * BOX - n)), "edge").reshape(lanes, count, BOX)
    names.sort()
    first = merits.argmax(1)
    is_open = merits > -math.inf
    picks.indices[:, 0], picks.counts[:] = np.where(is_open[each, first], first, -1), 1
    is_open[each, first] = False
    is_open = is_open.take(names + n * each[:, None, None]) & (np.diff(names, prepend=-1) > 0)
    points = np.stack([own.take(order, 1) for own, order in zip(axes, names, strict=True)])
    nearest = np.where(is_open, *np.array([math.inf, -math.inf], clouds.dtype))
    corners, tops = np.stack([points.min(3), points.max(3)], 1), np.full((lanes, count), math.inf, clouds.dtype)
    return Boxes(points, names, nearest, corners, tops, np.zeros((lanes, count), np.int64)), axes[each, :, first]


def traverse_in_step(
    distances_to: Callable[[Tensor], Tensor], merits: Tensor, tradeoff: float, steps: int
) -> tuple[Tensor, Tensor]:
    """The same in torch, for `merits` `(*problems, n)`. It takes the same operations whatever the data holds."""
    scores, leaders = merits, []
    bounds, own = torch.where(merits > -math.inf, math.inf, merits), tradeoff * merits.nan_to_num(0, 0, 0)
    for step in range(steps):
        leaders.append(scores.max(-1, keepdim=True))
        if step < steps - 1:
            pick = leaders[-1][1]
            distances = torch.add(own, distances_to(pick), alpha=1 - tradeoff) if tradeoff else distances_to(pick)
            scores = bounds = bounds.minimum(distances).scatter_(-1, pick, -math.inf)
    best, picks = (torch.cat([leader[part] for leader in leaders], -1) for part in (0, 1))
    is_empty = best == -math.inf
    best[..., 0] *= tradeoff
    return picks.masked_fill(is_empty, -1), best.masked_fill(is_empty, 0)
