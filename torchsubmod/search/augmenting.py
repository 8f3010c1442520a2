"""The step that lifts greedy under one knapsack to a ratio of 1/2 (Yaroslavtsev, Zhou and Avdiukhin 2020)."""

import itertools
import operator

import torch
from torch import Tensor

from torchsubmod._core.chunks import in_turn
from torchsubmod.search.greedy import Selection
from torchsubmod.search.problem import Problem


def best_augmentation(problem: Problem, picks: Selection, kept: int, to_beat: float) -> list[tuple[int, float]]:
    """The best prefix of the picks with one more element, as pairs with their gains, or none below `to_beat`.

    f is monotone, so each element does best after the longest prefix beside which it fits, and is asked only there.

    Args:
        kept: how many picks every prefix must hold.
        to_beat: a sum of gains.
    """
    rows, order = problem.rows.packing, torch.tensor(picks.order, dtype=torch.long, device=problem.device)
    sizes = rows.matrix.column_sums()
    # Rounded just as `Selection` rounds them.
    rooms = itertools.accumulate(sizes[order].tolist(), operator.sub, initial=float(rows.limits[rows.matrix.rows[0]]))
    lengths = torch.searchsorted(-sizes.new_tensor(list(rooms)), -sizes, right=True) - 1
    sums = [0.0, *itertools.accumulate(picks.gains)]
    ceilings = sizes.new_tensor(sums)[lengths] + problem.singles
    hopeful = (rows.usable & (lengths >= kept) & (ceilings > to_beat)).index_fill_(0, order, False).nonzero()[:, 0]

    growth, grown = problem.f.for_growing(), 0
    best: tuple[int, int, float] | None = None
    for length, elements in in_turn(_by_length(hopeful, lengths[hopeful])):
        if not len(elements := elements[ceilings[elements] > to_beat]):
            continue
        for element in in_turn(picks.order[grown:length]):
            growth.add(element)
        grown, (gain, place) = length, growth.gains(elements).max(0)
        if sums[length] + float(gain) > to_beat:
            to_beat, best = sums[length] + float(gain), (length, int(elements[place]), float(gain))
    return [*zip(picks.order[: best[0]], picks.gains, strict=False), best[1:]] if best else []


def _by_length(elements: Tensor, lengths: Tensor) -> list[tuple[int, Tensor]]:
    lengths, order = lengths.sort(stable=True)
    distinct, counts = lengths.unique_consecutive(return_counts=True)
    return list(zip(distinct.tolist(), elements[order].split(counts.tolist()), strict=False))
