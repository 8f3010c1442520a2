"""Local search for a set that satisfies some clauses, with a weight on each that grows while it is broken.

For conflicts it is NuMVC (Cai, Su, Luo and Sattar 2013), and for covers row weighting (Gao, Yao, Weise and Li 2015).
"""

from typing import NamedTuple

import numpy as np

from torchsubmod._kernels.compiling import inlined, kernel
from torchsubmod._kernels.rows import Array, CompressedRows, row


class Formula(NamedTuple):
    """A clause holds if one of its elements is in the set, or with `wanted` False if one is out. Rows must hold too.

    Attributes:
        members: each clause's elements, and `clauses` are each element's.
        entries: each row's, and `uses` are each element's, in units of the row.
        costs: what a gain is divided by.
        is_plain: whether all elements are alike to the rows.
    """

    members: CompressedRows
    clauses: CompressedRows
    wanted: bool
    entries: CompressedRows
    uses: CompressedRows
    costs: Array
    is_plain: bool


class Walker(NamedTuple):
    """Attributes:
    scores: by how much each flip would lower the weight of the broken clauses.
    stamps: when each element last flipped, and last the present time. One with an infinite stamp never does.
    counts: for each clause, how many elements satisfy it. `sums` has the sum of their numbers.
    broken: a list of those clauses, as `_enter` keeps it, and `overrun` is that of the rows with no `room`.
    """

    chosen: Array
    scores: Array
    stamps: Array
    weights: Array
    counts: Array
    sums: Array
    broken: Array
    room: Array
    overrun: Array


@inlined
def _enter(listed: Array, item: int, is_in: bool) -> None:
    """`listed` `(2, items + 1)` has the entries with their number last, and then each item's place among them."""
    size = listed[0, -1] = listed[0, -1] + (1 if is_in else -1)
    place, moved = (size - 1, item) if is_in else (listed[1, item], listed[0, size])
    listed[0, place], listed[1, moved] = moved, place


@inlined
def _credit(formula: Formula, scores: Array, clause: int, amount: int) -> int:
    members = row(formula.members, 0, clause)[1]
    for member in members:
        scores[np.uint64(member)] += amount
    return len(members)


@inlined
def _flip(formula: Formula, walker: Walker, element: int) -> int:
    """Returns about how many numbers it read."""
    chosen, scores, stamps, weights, counts, sums, broken, room, overrun = walker
    chosen[element], stamps[element], stamps[-1] = not chosen[element], stamps[-1], stamps[-1] + 1
    step, before, clauses = (
        1 if chosen[element] == formula.wanted else -1,
        scores[element],
        row(formula.clauses, 0, element)[1],
    )
    reads = 4 * len(clauses)
    for clause in clauses:
        others, other = counts[clause] - (step < 0), sums[clause] - element * (step < 0)
        counts[clause], sums[clause] = counts[clause] + step, sums[clause] + step * element
        if others == 1:
            scores[other] += step * weights[clause]
        elif others == 0:
            _enter(broken, clause, step < 0)
            reads += 10 + _credit(formula, scores, clause, -step * weights[clause])
    scores[element], (sizes, numbers) = -before, row(formula.uses, 0, element)
    for entry in range(len(sizes)):
        old = room[numbers[entry]]
        new = room[numbers[entry]] = old - sizes[entry] if chosen[element] else old + sizes[entry]
        if (new < 0) != (old < 0):
            _enter(overrun, numbers[entry], new < 0)
    return reads + 4 * len(sizes)


@inlined
def _harm(formula: Formula, walker: Walker, element: int, spared: int) -> float:
    """By how much a flip raises the overruns of all rows but one."""
    (sizes, numbers), sign, total = row(formula.uses, 0, element), 1 - 2 * walker.chosen[element], 0.0
    for entry in range(len(sizes)):
        room = walker.room[numbers[entry]]
        total += (max(sign * sizes[entry] - room, 0.0) - max(-room, 0.0)) * (numbers[entry] != spared)
    return total


@kernel
def satisfy(formula: Formula, walker: Walker, seed: int, allowance: int) -> int:
    """Flip until all holds, or so many numbers are read. Returns how many were.

    A flip mends a random row that is overrun, and otherwise a random clause. Among equals, the oldest element goes.
    """
    chosen, scores, stamps, weights, _, _, broken, _, overrun = walker
    reads = 0
    while reads < allowance and broken[0, -1] + overrun[0, -1]:
        seed = (seed * 0x5DEECE66D + 11) & 0xFFFFFFFFFFFF
        is_row, is_careful = overrun[0, -1] > 0, not formula.is_plain and (seed >> 16) % 16 > 0
        listed, recent = overrun[0] if is_row else broken[0], stamps[-1] - 1 - (seed >> 20) % 4
        target = listed[(seed >> 22) % listed[-1]]
        sizes, elements = row(formula.entries if is_row else formula.members, 0, target)
        leader, least, best = -1, np.inf, 0.0
        for place in range(len(elements)):
            element = elements[place]
            if (is_row and chosen[element] != (sizes[place] > 0)) or stamps[element] >= recent:
                continue
            harm = _harm(formula, walker, element, target) if is_row and is_careful else 0.0
            rate = scores[element] / (abs(sizes[place]) if is_row else formula.costs[element])
            if harm < least - 1e-9 or (
                harm <= least + 1e-9 and (rate > best or (rate == best and stamps[element] < stamps[leader]))
            ):
                leader, least, best = element, harm, rate
        reads += 50 + len(elements) * (2 + 6 * is_careful)
        if leader < 0:
            stamps[-1] += 1
            continue
        reads += _flip(formula, walker, leader)
        # Clauses gain weight once all rows hold again.
        for clause in broken[0, : 0 if overrun[0, -1] else broken[0, -1]]:
            weights[clause] += 1
            reads += 5 + _credit(formula, scores, clause, 1)
    return reads
