"""Two forms of greedy for an f that can fall: on several sets at once, and with gains that count less at first."""

import math
from collections.abc import Sequence

from torch import Tensor

from torchsubmod._core.costs import work_of
from torchsubmod._core.effort import spend
from torchsubmod.search.greedy import Selection
from torchsubmod.search.settings import GREEDY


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
    is_stale, block, step = bounds > 0, GREEDY.largest_block, 0
    while step < size and not selection.is_full:
        spend(work_of(steps=20, entries=6 * len(bounds)))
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
                is_stale, block, step = bounds > 0, GREEDY.largest_block, step + 1
            elif selection.is_cramped:
                bounds *= selection.addable()


def _first_paying_step(bounds: Tensor, costs: Tensor, size: int) -> int:
    """No earlier step weighs any gain above its cost."""
    weight = float((costs / bounds).where(bounds > 0, 1).min())
    if weight >= 1 or size == 1:
        return size
    return math.floor(size - 1 - math.log(weight) / math.log1p(-1 / size)) if weight else 0
