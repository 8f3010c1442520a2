"""The forms of greedy beside the lazy one: stochastic, random, simultaneous, distorted, and with one more element."""

import itertools
import math
import operator
from collections.abc import Sequence

import torch
from torch import Tensor

from torchsubmod._core.chunks import in_turn
from torchsubmod._core.stopping import checkpoint
from torchsubmod.search.greedy import Selection
from torchsubmod.search.lazy import FIRST_BLOCK
from torchsubmod.search.problem import Problem


def stochastic_greedy(
    selection: Selection, costs: Tensor, size: int, epsilon: float, generator: torch.Generator
) -> None:
    """Take the best of (n / size)·log(1 / ε) random candidates at each step (Mirzasoleiman and others, 2015).

    `size` is the most elements that a feasible set has. A candidate leaves once it doesn't gain or doesn't fit.
    """
    is_open, pool, seen = selection.singles > 0, costs.new_empty(0, dtype=torch.long), math.inf
    draws = math.ceil(len(costs) / max(size, 1) * -math.log(epsilon))
    while True:
        if selection.is_cramped:
            is_open &= selection.addable()
            seen = math.inf
        # Sweeping out the closed candidates costs about as much as drawing all of them.
        if seen >= len(pool):
            pool, seen = is_open.nonzero()[:, 0], 0
            if not len(pool):
                return
        sample, seen = pool, seen + draws
        if draws < len(pool):
            sample = pool[torch.randint(len(pool), (draws,), generator=generator, device=pool.device)].unique()
        sample = sample[is_open[sample]]
        gains = selection.growth.gains(sample)
        is_open[sample] = gains > 0
        scores = gains / costs[sample]
        while len(sample) and not selection.is_cramped and scores[slot := int(scores.argmax())] > 0:
            scores[slot], is_open[sample[slot]] = 0, False
            if selection.try_adding(int(sample[slot]), float(gains[slot])):
                break


def random_greedy(selection: Selection, size: int, generator: torch.Generator) -> None:
    """For `size` rounds, add one of the `size` best at random, or nothing in place of one that doesn't gain.

    Under a cardinality constraint, E[f] ≥ OPT / e for any f ≥ 0 (Buchbinder, Feldman, Naor and Schwartz 2014).
    """
    bounds = selection.singles.double().clamp(min=0)
    for rank in torch.randint(max(size, 1), (size,), generator=generator, device=bounds.device).tolist():
        is_stale = bounds > 0
        while (element := _of_rank(selection, bounds, is_stale, rank)) is not None:
            gain, bounds[element] = float(bounds[element]), 0
            if selection.try_adding(element, gain):
                break
            if selection.is_cramped:
                bounds *= selection.addable()


def _of_rank(selection: Selection, bounds: Tensor, is_stale: Tensor, rank: int) -> int | None:
    """The element with `rank` higher gains above it, if it gains. Stale `bounds` are renewed as far as needed."""
    count = rank + 1
    while (level := bounds.topk(rank + 1, sorted=False).values.min()) > 0:
        leaders = (bounds >= level).nonzero()[:, 0]
        if not is_stale[leaders].any():
            return int(leaders[bounds[leaders].argsort(descending=True, stable=True)[rank]])
        count = min(2 * count, len(bounds))
        leading, asked = (bounds * is_stale).topk(count, sorted=False)
        asked = asked[leading > 0]
        bounds[asked], is_stale[asked] = selection.growth.gains(asked).double().clamp(min=0), False
    return None


def simultaneous_greedy(selections: Sequence[Selection]) -> None:
    """Grow disjoint sets, always by the pair of an element and a set that gains most, while one gains and fits.

    Under p matroids, the best of p + 1 sets has p / (p + 1)² of the optimum of an f ≥ 0 (Feldman, Harshaw and
    Karbasi 2023).
    """
    queues = [selection.leaders() for selection in selections]
    while offers := [(leader, number) for number, queue in enumerate(queues) if (leader := queue.best())]:
        (element, gain), number = max(offers, key=lambda offer: offer[0][1])
        if selections[number].take_leader(queues[number], element, gain):
            for queue in queues:
                queue.close(element)


def distorted_greedy(selection: Selection, costs: Tensor, size: int) -> None:
    """For f = g − costs with a monotone g: step i takes the best (1 − 1/k)^(k−i−1)·g(e | S) − cost, if above 0.

    Among the sets O of at most k = `size` elements, f(S) ≥ (1 − 1/e)·g(O) − costs(O) (Harshaw, Feldman, Ward and
    Karbasi 2019). Plain greedy can spend all on an element that is barely worth its cost.
    """
    bounds = (selection.singles + costs).where(selection.singles > 0, 0)
    is_stale, block, step = bounds > 0, FIRST_BLOCK, 0
    while step < size and not selection.is_full:
        checkpoint()
        scores = (1 - 1 / size) ** (size - step - 1) * bounds - costs
        score, element = scores.max(0)
        if not score > 0:
            step = max(step + 1, _first_paying_step(bounds, costs, size))
        elif is_stale[element]:
            leading, asked = scores.where(is_stale, 0).topk(min(block, len(scores)), sorted=False)
            asked, block = asked[leading > 0], 2 * block
            bounds[asked], is_stale[asked] = selection.growth.gains(asked) + costs[asked], False
        else:
            gain, bounds[element] = float(bounds[element] - costs[element]), 0
            if selection.try_adding(int(element), gain):
                is_stale, block, step = bounds > 0, FIRST_BLOCK, step + 1
            elif selection.is_cramped:
                bounds *= selection.addable()


def _first_paying_step(bounds: Tensor, costs: Tensor, size: int) -> int:
    """No earlier step weighs any gain above its cost."""
    weight = float((costs / bounds).where(bounds > 0, 1).min())
    if weight >= 1 or size == 1:
        return size
    return math.floor(size - 1 - math.log(weight) / math.log1p(-1 / size)) if weight else 0


def best_augmentation(problem: Problem, picks: Selection, kept: int, to_beat: float) -> list[tuple[int, float]]:
    """The best prefix of the picks with one more element, as pairs with their gains, or none below `to_beat`.

    This lifts greedy under one knapsack to a ratio of 1/2 (Yaroslavtsev, Zhou and Avdiukhin 2020).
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
