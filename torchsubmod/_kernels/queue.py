"""Lazy greedy's priority queue. Gains only fall as a set grows, so an old score is a bound (Minoux 1978).

It is a tournament over blocks of elements, which are read in order. Ties go to the lowest index.
"""

import math
from typing import NamedTuple

import numpy as np

from torchsubmod._kernels.compiling import inlined, kernel
from torchsubmod._kernels.rows import Array

CLOSED = -math.inf
#: A queue's `winners` holds its number of picks, and then a binary tree whose leaves are the blocks.
PICKS, ROOT = 0, 1
#: The root of a tree that has yet to be played, and a node below which all is closed.
UNPLAYED, NOBODY = -2, -1
# Up to the first number of elements, all are one block.
_FEW, _BLOCK = 128, 16


class Queue(NamedTuple):
    """`bounds` `(lanes, n)` are on the scores, or `CLOSED`. One is exact if its stamp exceeds the number of picks."""

    bounds: Array
    stamps: Array
    winners: Array
    block: int

    @staticmethod
    def of(bounds: Array) -> "Queue":
        """It takes over `bounds`, which are float64, and none of which counts as exact."""
        lanes, n = bounds.shape
        block = max(n, 1) if n <= _FEW else _BLOCK
        winners = np.zeros((lanes, 2 << (max(n - 1, 0) // block).bit_length()), np.int64)
        winners[:, ROOT] = UNPLAYED
        return Queue(bounds, np.zeros((lanes, n), np.int64), winners, block)


@inlined
def replay(bounds: Array, winners: Array, block: int, element: int) -> int:
    """For one lane, after the bounds in an element's block have changed. Returns the leader."""
    leaves = len(winners) // 2
    first = last = leaves + element // block
    if winners[ROOT] == UNPLAYED:
        first, last = leaves, 2 * leaves - 1
    for node in range(first, last + 1):
        winner, best, place = NOBODY, CLOSED, (node - leaves) * block
        while place < len(bounds) and place < (node - leaves + 1) * block:
            if bounds[np.uint64(place)] > best:
                winner, best = place, bounds[np.uint64(place)]
            place += 1
        winners[node] = winner
    while first > ROOT:
        first, last = first // 2, last // 2
        for node in range(first, last + 1):
            left, right = winners[2 * node], winners[2 * node + 1]
            winners[node] = right if left < 0 or (right >= 0 and bounds[right] > bounds[left]) else left
    return winners[ROOT]


@kernel
def renew(queue: Queue, elements: Array, scores: Array, count: int, wanted: int) -> int:
    """For one lane whose scores only Python can find. It takes in the first `count` elements, with exact scores.

    In their place it lists the `wanted` leaders, or those before the first exact one, with their bounds. It closes
    and counts those.
    """
    bounds, stamps, winners = queue.bounds[0], queue.stamps[0], queue.winners[0]
    for place in range(count):
        bounds[elements[place]], stamps[elements[place]] = scores[place], winners[PICKS] + 1
        replay(bounds, winners, queue.block, elements[place])
    leader = 0
    for place in range(wanted + 1):
        leader = replay(bounds, winners, queue.block, leader)
        if leader == NOBODY or stamps[leader] > winners[PICKS] or place == wanted:
            break
        elements[place], scores[place], bounds[leader] = leader, bounds[leader], CLOSED
    return place
