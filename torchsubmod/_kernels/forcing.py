"""Flips that force others: a newcomer evicts what conflicts with it, and brings in what it needs.

A *literal* says that element i is out, as 2i, or in, as 2i + 1.
"""

from typing import NamedTuple

import numpy as np

from torchsubmod._kernels.compiling import inlined, kernel
from torchsubmod._kernels.rows import Array, Budgets
from torchsubmod._kernels.terms import Objective, change, toggle


class Chains(NamedTuple):
    """Attributes:
    implied: the literals that each literal forces, from its place in `starts`. It may be empty.
    blocks: `(lanes, 2n)`, how many of those don't hold.
    flips: `(lanes, longest)`, the last chain, and `marks` `(lanes, n)` are all False between two.
    """

    implied: Array
    starts: Array
    blocks: Array
    flips: Array
    marks: Array

    @staticmethod
    def of(implied: Array, starts: Array, masks: Array, longest: int) -> "Chains":
        lanes, n = masks.shape
        blocks = np.zeros((lanes, 2 * n), np.int32)
        for lane in range(lanes if len(implied) else 0):
            is_false = np.stack([masks[lane], ~masks[lane]], 1).ravel()
            blocks[lane] = np.diff(np.r_[0, is_false[implied].cumsum()][starts])
        return Chains(implied, starts, blocks, np.zeros((lanes, longest), np.int64), np.zeros((lanes, n), np.bool_))


@inlined
def chain_from(chains: Chains, chosen: Array, usable: Array, lane: int, element: int, longest: int) -> int:
    """List an element and all that must flip with it. Returns how many, or 0 if they can't or are too many."""
    flips, marks, size, done = chains.flips[lane], chains.marks[lane], 1, 0
    flips[0], marks[element] = element, True
    while done < size:
        literal = 2 * flips[done] + 1 - chosen[flips[done]]
        left = chains.blocks[lane, literal]
        for entry in range(chains.starts[literal], chains.starts[literal + 1] if left or size > 1 else 0):
            other, wanted = chains.implied[entry] >> 1, chains.implied[entry] & 1
            if chosen[other] ^ marks[other] != wanted:
                if marks[other] or size == longest or not usable[other]:
                    done = len(flips) + 1
                    break
                flips[size], marks[other], size = other, True, size + 1
        done += 1
    for place in range(size):
        marks[flips[place]] = False
    return size if done == size else 0


@inlined
def settle(chains: Chains, chosen: Array, lane: int, element: int) -> None:
    """Renew the `blocks` after a flip."""
    for side in range(2):
        literal, step = 2 * element + side, 1 if side == chosen[element] else -1
        for entry in range(chains.starts[literal], chains.starts[literal + 1]):
            chains.blocks[lane, chains.implied[entry] ^ 1] += step


@inlined
def flip_within(f: Objective, budgets: Budgets, lane: int, element: int) -> int:
    """Returns how many more budgets are overrun than before."""
    (sizes, numbers, starts, _), sign, broken = budgets.uses, 1 - 2 * f.chosen[lane, element], 0
    for entry in range(starts[element] if len(sizes) else 0, starts[element + 1] if len(sizes) else 0):
        old = budgets.room[lane, numbers[entry]]
        new = budgets.room[lane, numbers[entry]] = old - sign * sizes[entry]
        broken += (new < 0) - (old < 0)
    toggle(f, lane, element)
    return broken


@kernel
def add_bundles(
    f: Objective,
    budgets: Budgets,
    chains: Chains,
    usable: Array,
    costs: Array,
    rates: Array,
    lengths: Array,
    least: float,
    wanted: float,
    elements: Array,
) -> float:
    """In lane 0, add each of some elements with all that it needs, if they fit and gain at least so much per cost.

    `rates` are what each was last found to gain, with a chain of such `lengths`. A longer chain can only gain less.
    It ends once it has gained what is `wanted`, and returns how much of that is left.
    """
    chosen, flips, (sizes, numbers, starts, _) = f.chosen[0], chains.flips[0], budgets.uses
    for element in elements:
        if wanted <= 0:
            break
        fits = usable[element] > chosen[element]
        for entry in range(starts[element], starts[element + 1]):
            fits &= sizes[entry] <= budgets.room[0, numbers[entry]]
        size = chain_from(chains, chosen, usable, 0, element, len(flips)) if fits else 0
        if size == lengths[element] and rates[element] < least:
            continue
        gain, cost, broken = 0.0, 0.0, 0
        for place in range(size):
            gain, cost = gain + change(f, 0, flips[place]), cost + costs[flips[place]]
            broken += flip_within(f, budgets, 0, flips[place]) + len(chosen) * (not chosen[flips[place]])
        rates[element], lengths[element] = gain / cost if size and broken <= 0 else 0.0, size
        for place in range(size):
            if rates[element] >= least:
                settle(chains, chosen, 0, flips[place])
            else:
                flip_within(f, budgets, 0, flips[place])
        wanted, rates[element] = wanted - gain * chosen[element] * (size > 0), rates[element] * (not chosen[element])
    return wanted
