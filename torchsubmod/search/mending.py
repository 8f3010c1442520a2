"""Flips that bring one set within rows of any signs, at little loss by some weights. On the host, and with no tests."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsubmod._core.inputs import HOST
from torchsubmod._core.stopping import checkpoint
from torchsubmod._kernels.greedy import Rule
from torchsubmod._kernels.queue import CLOSED
from torchsubmod._kernels.rows import Array
from torchsubmod.constraints.rows import Rows
from torchsubmod.objectives.protocols.compiled import Compiled, on_host
from torchsubmod.search.lazy import LazyGreedy, budgets_of

# Pairs of so many elements are listed. The sets that they lead to are checked for so many entries of the rows.
_MOST_PAIRED, _MOST_READS = 1000, 2**25
# A range is narrow if it is below this share of its row's largest entry.
_NARROW = 0.01


def mended(rows: Rows, losses: Tensor, mask: Tensor) -> Tensor:
    """Add what loses least for the share of the broken rows that it mends (Chvátal 1979). Some may stay broken."""
    return flipped(rows, Compiled(on_host(-losses)[None]), mask, rows.usable & ~mask, on_host(rows.units))


def pruned(rows: Rows, losses: Tensor, mask: Tensor) -> Tensor:
    """A feasible set without each element that the rows can spare, those with the largest `losses` > 0 first."""
    return flipped(rows, Compiled(on_host(-losses)[None]), mask, mask, np.empty(0))


def flipped(rows: Rows, f: Compiled, mask: Tensor, is_open: Tensor, needs: Array) -> Tensor:
    """After the best flips that break no row. With the rows' units as `needs`, only those that mend one."""
    f.move_to(on_host(mask)[None])
    rule = Rule(np.ones(f.chosen.shape), -math.inf, np.array([len(mask)]), needs)
    bounds = np.where(on_host(is_open), math.inf, CLOSED)[None]
    for _ in LazyGreedy(f, budgets_of(rows, mask[None]), rule, bounds).calls():
        pass
    return torch.from_numpy(f.chosen[0].copy())


class _Range(NamedTuple):
    """Of a row's load."""

    sizes: Array
    low: float
    high: float


def with_exact_sum(rows: Rows, weights: Tensor, mask: Tensor, candidates: Tensor) -> Tensor | None:
    """The heaviest feasible set that is found within four flips of `mask`, if some row has a narrow range.

    Single flips hardly ever hit such a range, and neither does rounding. So each pair of flips among the first
    `candidates` looks up the pair that makes up the rest (Horowitz and Sahni 1974).
    """
    if (narrow := _narrowest_range(rows)) is None:
        return None
    # The last flip changes nothing.
    elements, signs = on_host(candidates[:_MOST_PAIRED]), 1 - 2 * on_host(mask.double())
    sizes, gains = (np.r_[(own * signs)[elements], 0] for own in (narrow.sizes, on_host(weights)))
    pairs = np.r_[np.transpose(np.triu_indices(len(sizes), 1)), [[len(elements)] * 2]]
    pairs = pairs[np.argsort(sums := sizes[pairs].sum(1), kind="stable")]
    checkpoint()
    sums = np.sort(sums)
    rests = sums + narrow.sizes @ on_host(mask)
    partners = np.searchsorted(sums, narrow.low - rests).clip(max=len(sums) - 1)
    is_hit = (narrow.low - rests <= sums[partners]) & (sums[partners] <= narrow.high - rests)
    flips = np.sort(np.c_[pairs[is_hit], pairs[partners[is_hit]]])
    flips = flips[((np.diff(flips) > 0) | (flips[:, 1:] == len(elements))).all(1)]
    count = max(_MOST_READS // (len(rows.matrix.values) + 8 * len(mask)), 1)
    columns = torch.from_numpy(
        np.r_[elements, len(mask)][flips[np.argsort(-gains[flips].sum(1), kind="stable")[:count]]]
    )
    checkpoint()
    masks = mask ^ mask.new_zeros(len(columns), len(mask) + 1).scatter_(1, columns, True)[:, :-1]
    return next(iter(masks[(rows.room(masks) >= 0).all(1)][:1].clone()), None)


def _narrowest_range(rows: Rows) -> _Range | None:
    """Of the rows that are no counts, and whose negation is a row too."""
    matrix = rows.matrix
    prints = on_host(matrix.times(torch.arange(2, matrix.m + 2, dtype=torch.float64, device=HOST).log()[None])[0])
    order = np.argsort(prints, kind="stable")
    opposite = order[np.searchsorted(prints[order], -prints - 1e-12 * abs(prints)).clip(max=len(order) - 1)]
    is_range = np.isclose(prints, -prints[opposite], 1e-12, 0) & (prints != 0) & ~on_host(matrix.even_rows())
    limits, sizes = on_host(rows.limits), on_host(matrix.row_sizes())
    widths = np.where(is_range, limits + limits[opposite], math.inf) / np.where(is_range, sizes, 1)
    if not widths[row := int(widths.argmin())] < _NARROW:
        return None
    return _Range(on_host(matrix.dense_rows(torch.tensor([row], device=HOST))[0]), -limits[opposite[row]], limits[row])
