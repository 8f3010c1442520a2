"""Farthest-point traversal (Gonzalez 1985), and maximal marginal relevance (Carbonell and Goldstein 1998).

After the first pick, which has the most merit, a point scores tradeoff·merit + (1 − tradeoff)·(its least distance to
a pick). Points with a merit of −inf are closed.
"""

import math
from typing import NamedTuple

from torchsubmod._kernels.compiling import inlined, kernel
from torchsubmod._kernels.rows import Array

SQUARES, MANHATTAN, JACCARD, NEGATED_COSINE, NEGATED_PRODUCT = range(5)
#: So many points share a box.
BOX = 256
#: Squares of numbers within this factor of 1 neither overflow nor vanish in float32.
SAFE = 1e15


class Picks(NamedTuple):
    """`(lanes, most)` each, and how many there are so far. A lane that has run out counts as full."""

    indices: Array
    scores: Array
    counts: Array


@inlined
def _distance(metric: int, first: Array, second: Array) -> float:
    total = union = first.dtype.type(0)
    if metric >= NEGATED_COSINE:
        for axis in range(len(first)):
            total -= first[axis] * second[axis]
    elif metric == SQUARES:
        for axis in range(len(first)):
            total += (first[axis] - second[axis]) * (first[axis] - second[axis])
    else:
        for axis in range(len(first)):
            total += abs(first[axis] - second[axis])
            union += first[axis] + second[axis]
    return 2.0 * total / (union + total) if metric == JACCARD and total else total


@kernel
def traverse_lazily(
    clouds: Array, homes: Array, metric: int, tradeoff: float, state: Array, picks: Picks, allowance: int, lanes: Array
) -> bool:
    """Scores only fall, so a point is compared with the newer picks only while it could still be the best.

    Each lane reads the cloud at its place in `homes`. `state` `(4, lanes, n)` has the merits, and room for bounds on
    the scores, how many picks those have seen, and the points' lengths. It ends with False if a length is not `SAFE`.
    """
    for lane in lanes:
        points, merits, bounds, seen, lengths = (
            clouds[homes[lane]],
            state[0, lane],
            state[1, lane],
            state[2, lane],
            state[3, lane],
        )
        indices, count, reads = picks.indices[lane], picks.counts[lane], 0
        for point in range(0 if count else len(points)):
            bounds[point], seen[point], lengths[point] = math.inf, 0, 1.0
            if metric == NEGATED_COSINE:
                lengths[point] = math.sqrt(-_distance(metric, points[point], points[point]))
                if not 1 / SAFE < lengths[point] < SAFE:
                    return False
        while count < len(indices) and reads < allowance:
            leader, best = -1, -math.inf
            for point in range(len(points)):
                score = bounds[point] if count and merits[point] > -math.inf else merits[point]
                while score > best and seen[point] < count:
                    pick = indices[int(seen[point])]
                    distance = _distance(metric, points[point], points[pick]) / (lengths[point] * lengths[pick])
                    score = bounds[point] = min(score, tradeoff * merits[point] + (1 - tradeoff) * distance)
                    seen[point], reads = seen[point] + 1, reads + 10 + points.shape[1] // 2
                if score > best:
                    leader, best = point, score
            indices[count], reads = leader, reads + len(points)
            picks.scores[lane, count] = 0.0 if leader < 0 else best if count else tradeoff * best
            merits[leader], count = -math.inf, count + 1 if leader >= 0 else len(indices)
        picks.counts[lane] = count
    return True


class Boxes(NamedTuple):
    """Points in three dimensions, in an order that keeps near ones together. All begins with the lanes.

    Attributes:
        points: `(3, boxes, BOX)`, whose numbers are `names` and whose squared distances to the picks are `nearest`.
        corners: `(2, 3, boxes)`, the least and the largest coordinates.
        tops: each box's largest in `nearest`, which the point at its place in `leaders` has.
    """

    points: Array
    names: Array
    nearest: Array
    corners: Array
    tops: Array
    leaders: Array


@kernel
def traverse_boxes(boxes: Boxes, last: Array, picks: Picks, allowance: int, lanes: Array) -> bool:
    """Euclidean distances alone. A box that is far from the `last` pick, `(lanes, 3)`, is skipped (Han et al. 2023)."""
    for lane in lanes:
        points, corners, tops, leaders = boxes.points[lane], boxes.corners[lane], boxes.tops[lane], boxes.leaders[lane]
        names, count, reads, winner = boxes.names[lane], picks.counts[lane], 0, 0
        zero = points.dtype.type(0)
        while count < picks.indices.shape[1] and reads < allowance:
            x, y, z = last[lane, 0], last[lane, 1], last[lane, 2]
            best, name = -math.inf, -1
            for box in range(len(tops)):
                a = max(corners[0, 0, box] - x, x - corners[1, 0, box], zero)
                b = max(corners[0, 1, box] - y, y - corners[1, 1, box], zero)
                c = max(corners[0, 2, box] - z, z - corners[1, 2, box], zero)
                if a * a + b * b + c * c <= tops[box]:
                    nearest, xs, ys, zs = boxes.nearest[lane, box], points[0, box], points[1, box], points[2, box]
                    for place in range(BOX):
                        a, b, c = xs[place] - x, ys[place] - y, zs[place] - z
                        square = a * a + b * b + c * c
                        nearest[place] = square if square < nearest[place] else nearest[place]
                    if nearest[leaders[box]] != tops[box] or count == 1:
                        # A box is in the order of its names, so ties go to the lowest.
                        tops[box] = -math.inf
                        for place in range(BOX):
                            if nearest[place] > tops[box]:
                                tops[box], leaders[box] = nearest[place], place
                    reads += 2 * BOX
                if tops[box] >= best and (tops[box] > best or names[box, leaders[box]] < name):
                    best, name, winner = tops[box], names[box, leaders[box]], box
            picks.indices[lane, count], picks.scores[lane, count], reads = name, max(best, 0.0), reads + 5 * len(tops)
            boxes.nearest[lane, winner, leaders[winner]] = -math.inf
            for axis in range(3):
                last[lane, axis] = points[axis, winner, leaders[winner]]
            count = count + 1 if name >= 0 else picks.indices.shape[1]
        picks.counts[lane] = count
    return True


@kernel
def two_nearest(points: Array, rows: Array, axes: Array, squares: Array, places: Array, work: Array) -> None:
    """For some `rows`, the two least squared distances to some members `(d, k)`, and the nearest one's place."""
    for number in range(len(rows)):
        point, least, second = points[rows[number]], math.inf, math.inf
        work[:] = 0
        for axis in range(len(point)):
            own, others = float(point[axis]), axes[axis]
            for member in range(len(work)):
                work[member] += (others[member] - own) * (others[member] - own)
        place = 0
        for member in range(len(work)):
            square = work[member]
            place, second, least = (
                member if square < least else place,
                min(second, max(square, least)),
                min(least, square),
            )
        squares[number, 0], squares[number, 1], places[number] = least, second, place
