"""Schemes for flows on trees, and for other column-restricted systems."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchsubmod._core.chunks import map_rows
from torchsubmod._core.draws import Seed
from torchsubmod._core.masks import as_numbers, less
from torchsubmod._core.matrices import SparseMatrix, totals
from torchsubmod._core.numerics import running_sums
from torchsubmod.constraints.polytopes.base import TOLERANCE
from torchsubmod.constraints.schemes.base import Scheme

#: Theorem 4.20 rounds a point of bP as a point of 6b times the unit-demand polytopes.
GROUPING_LOSS = 6
_CLASS_RATIO = 3


class Lanes(NamedTuple):
    """Who waits for which resource: one entry for each use, and a limit for each lane."""

    lanes: Tensor
    elements: Tensor
    sizes: Tensor
    limits: Tensor


class Queueing(Scheme):
    """Keep an element if, in each of its lanes, it fits beside all sampled earlier ones, kept or not.

    Monotone, and for unit demands in a tree it is the event that Lemma 4.19 of Chekuri, Vondrák and Zenklusen
    bounds. Counting only the kept ones, as the paper does, is not monotone.
    """

    def __init__(
        self, x: Tensor, b: float, balance: Tensor, lanes: Lanes, ranks: Tensor, seed: Seed, sides: Tensor | None = None
    ) -> None:
        """Lower `ranks` `(n,)` go first. With `sides` `(n,)`, a coin drops all of side 0 or all of side 1."""
        super().__init__(x, b, balance, seed)
        sizes = lanes.sizes * self._support[lanes.elements]
        contended = (sizes > 0) & (totals(lanes.lanes, sizes, len(lanes.limits)) > lanes.limits)[lanes.lanes]
        lane, elements, sizes = lanes.lanes[contended], lanes.elements[contended], sizes[contended]
        order = (lane * len(x) + ranks[elements]).argsort()
        self._blocks = _equal_length_blocks(lane[order], elements[order], sizes[order], lanes.limits)
        self._sides = sides

    def resolve(self, sampled: Tensor, generator: torch.Generator) -> Tensor:
        kept = map_rows(self._survivors, sampled, max((block[0].numel() for block in self._blocks), default=0))
        if self._sides is None:
            return kept
        return kept & (torch.randint(2, (len(sampled), 1), generator=generator, device=kept.device) != self._sides)

    def _survivors(self, sampled: Tensor) -> Tensor:
        flags = sampled.contiguous().view(torch.uint8)
        refused = torch.zeros_like(flags)
        for elements, sizes, limits in self._blocks:
            waiting = elements.flatten().expand(len(flags), -1)
            loads = as_numbers(flags.gather(1, waiting), torch.float64).unflatten(1, sizes.shape).mul_(sizes)
            late = less(limits, running_sums(loads, 2)) & (sizes > 0)
            refused.scatter_reduce_(1, waiting, late.flatten(1).view(torch.uint8), "amax")
        return sampled & ~refused.view(torch.bool)


def _equal_length_blocks(lanes: Tensor, elements: Tensor, sizes: Tensor, limits: Tensor) -> list[tuple[Tensor, ...]]:
    """Each lane as its own padded row, so that its sum is not disturbed by the rounding errors of others."""
    uses = SparseMatrix(lanes, elements, sizes, len(limits), 0)
    return [
        (elements[entries], sizes[entries] * stored, limits[rows, None]) for rows, entries, stored in uses.padded_rows()
    ]


def demand_classes(demands: Tensor, narrowest: float) -> Tensor:
    """The class h of each demand: it lies in (narrowest / 3^(h+1), narrowest / 3^h]. Class 0 is large."""
    classes = (narrowest / demands).log().div(math.log(_CLASS_RATIO)).floor()
    # The logarithm may round across a boundary. Feasibility needs only the upper end of the interval.
    classes -= (demands * _CLASS_RATIO**classes > narrowest).double()
    return classes.nan_to_num(0, posinf=0).clamp(min=0).long()


def grouped_lanes(uses: SparseMatrix, classes: Tensor, x: Tensor, b: float) -> Lanes:
    """Theorem 4.20: each class has lanes of its own with unit demands, and room for ⌈its load in x / 6b⌉.

    The large class alone respects the true capacities, and so do all small classes together (Lemma 4.21).
    """
    keys, lanes = (classes[uses.columns] * uses.n + uses.rows).unique(return_inverse=True)
    loads = totals(lanes, x[uses.columns].double(), len(keys)) / (GROUPING_LOSS * b) if b else torch.zeros_like(keys)
    # x may lie outside bP by the tolerance, for which the lemma has no room.
    limits = (loads * (1 - 2 * TOLERANCE)).ceil().double()
    return Lanes(lanes, uses.columns, torch.ones_like(uses.values), limits)


def queue_loss(limits: Tensor, b: float) -> Tensor:
    """A bound on Pr[at least `limit` others are sampled] where their mean is b·limit: Markov's or Chernoff's."""
    return torch.pow(b * math.exp(1 - b), limits).clamp(max=b)
