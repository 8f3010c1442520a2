"""The forms of greedy that draw: from a sample of the candidates, or from the best few."""

import math

import torch
from torch import Tensor

from torchsubmod.search.greedy import Selection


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
