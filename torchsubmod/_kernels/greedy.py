"""Lazy greedy, which also descends by flips from any set, and double greedy."""

import math
from typing import NamedTuple

from torchsubmod._kernels.compiling import inlined, kernel
from torchsubmod._kernels.queue import CLOSED, NOBODY, PICKS, ROOT, UNPLAYED, Queue, replay
from torchsubmod._kernels.rows import Array, Budgets
from torchsubmod._kernels.terms import Objective, change, toggle


class Rule(NamedTuple):
    """What greedy goes by, and how far.

    Attributes:
        costs: `(lanes, n)`, or empty. They divide the gains, but not the losses, or the dearest would lose least.
        least: only a score above this is taken.
        most: `(lanes,)`, of the picks.
        needs: of each budget, or empty. If given, only what helps to meet lower limits is taken, by how much it does.
    """

    costs: Array
    least: float
    most: Array
    needs: Array


class Rises(NamedTuple):
    """Whose scores may rise as an element is flipped, so that their old ones are no bounds.

    Attributes:
        others: those of each element, from its place in `starts`. If it is empty, all may.
        is_open: `(lanes, n)`, what may yet be flipped. If it is empty, no score rises.
    """

    others: Array
    starts: Array
    is_open: Array


@inlined
def _reopen(rises: Rises, queue: Queue, lane: int, flipped: int) -> int:
    """Returns about how many elements that took."""
    bounds, winners, is_open = queue.bounds[lane], queue.winners[lane], rises.is_open[lane]
    is_open[flipped] = False
    if not len(rises.others):
        for element in range(len(bounds)):
            bounds[element] = math.inf if is_open[element] else CLOSED
        winners[ROOT] = UNPLAYED
        return len(bounds) // 16
    for element in rises.others[rises.starts[flipped] : rises.starts[flipped + 1]]:
        if is_open[element]:
            bounds[element] = math.inf
            replay(bounds, winners, queue.block, element)
    return rises.starts[flipped + 1] - rises.starts[flipped]


@kernel
def lazy_greedy(
    f: Objective,
    budgets: Budgets,
    rule: Rule,
    rises: Rises,
    queue: Queue,
    picks: Array,
    gains: Array,
    allowance: int,
    lanes: Array,
) -> int:
    """In each of the lanes, flip the open element of the best score that fits, again and again, and each only once.

    It writes `picks` and `gains` `(lanes, most)`, and returns how many gains it asked for. Once that reaches the
    `allowance` it stops, and the next call goes on from there.
    """
    (sizes, numbers, starts, firsts), asked = budgets.uses, 0
    for lane in lanes:
        bounds, stamps, winners, room = queue.bounds[lane], queue.stamps[lane], queue.winners[lane], budgets.room[lane]
        leader, best = 0, CLOSED
        while True:
            # Also after the last pick, since a later call may allow more.
            leader, count = replay(bounds, winners, queue.block, leader), winners[PICKS]
            if leader == NOBODY or count >= rule.most[lane]:
                break
            if asked >= allowance:
                return asked
            if stamps[leader] > count:
                sign = -1.0 if f.chosen[lane, leader] else 1.0
                for entry in range(starts[firsts[lane] + leader], starts[firsts[lane] + leader + 1]):
                    room[numbers[entry]] -= sign * sizes[entry]
                picks[lane, count], gains[lane, count] = leader, change(f, lane, leader)
                toggle(f, lane, leader)
                winners[PICKS], bounds[leader], best, asked = count + 1, CLOSED, CLOSED, asked + 2
                if rises.is_open.size:
                    asked += _reopen(rises, queue, lane, leader)
                continue

            # The leader first, and then whatever in its block could still beat the best score.
            start = leader - leader % queue.block
            for place in range(start - 1, start + queue.block):
                element = leader if place < start else place
                if place >= start and (place >= len(bounds) or bounds[place] <= best or stamps[place] > count):
                    continue
                sign, fits, relief = -1.0 if f.chosen[lane, element] else 1.0, True, 0.0
                for entry in range(starts[firsts[lane] + element], starts[firsts[lane] + element + 1]):
                    size, left = sign * sizes[entry], room[numbers[entry]]
                    fits &= size <= left or size <= 0
                    if len(rule.needs) and size < 0 and left < 0:
                        relief -= (size if size > left else left) / rule.needs[numbers[entry]]
                score = CLOSED
                if fits and (relief > 0 or not len(rule.needs)):
                    score = change(f, lane, element)
                    if rule.costs.size:
                        cost = rule.costs[lane, element] / (relief if relief > 0 else 1.0)
                        score = score / cost if score > 0 else score * cost if relief > 0 else score
                    # An overflow comes first, so that the caller sees it.
                    score = math.inf if score != score else score if score > rule.least else CLOSED
                bounds[element], stamps[element], best = score, count + 1, score if score > best else best
                asked += 1
    return asked


@kernel
def double_greedy(f: Objective, coins: Array, first: int, last: int) -> None:
    """Decide some elements in turn, between lane 0, which lacks them, and lane 1, which holds them."""
    for element in range(first, last):
        joining, leaving = change(f, 0, element), change(f, 1, element)
        toggle(f, 0 if joining > 0 and (leaving <= 0 or joining > coins[element] * (joining + leaving)) else 1, element)
