"""The searches that walk by flips: tabu search and simulated annealing.

Drawing would take longer than a step, so their random numbers are slices of a pool.
"""

import math
from typing import NamedTuple

import numpy as np

from torchsubmod._kernels.compiling import inlined, kernel
from torchsubmod._kernels.rows import Array, Budgets
from torchsubmod._kernels.terms import Objective, change, toggle

#: A tabu walker. Its `value` and its `record` count from where it began, and `overrun` is that of all budgets.
WALKER = np.dtype(
    [(name, np.float64) for name in ("heat", "tenure", "price", "value", "record", "overrun")] + [("seed", np.int64)]
)
# Sums of sizes drift, and the results are judged anyway.
_WITHIN = 1e-7
# It outweighs every gain.
_BIG = 1e9


@inlined
def _next_seed(seed: int) -> int:
    """A linear congruential generator of 48 bits."""
    return (seed * 0x5DEECE66D + 11) & 0xFFFFFFFFFFFF


class Tabu(NamedTuple):
    """Walkers, each with its own few elements and the budgets that those can overrun. The rest is `(lanes, width)`.

    Attributes:
        sizes: `(lanes, budgets, width)`, and `room` `(lanes, budgets)` is what the walkers leave.
        signs: 1 for an outsider and −1 for a member.
        overruns: that of all budgets after each flip.
        barred: the step from which each may flip again. If it is infinite, not even a record allows that.
        best: the sets of the records.
    """

    walkers: Array
    sizes: Array
    room: Array
    signs: Array
    overruns: Array
    barred: Array
    best: Array


@kernel
def tabu_search(
    f: Objective, state: Tabu, unit: float, price_step: float, noise: Array, first: int, last: int, lanes: Array
) -> None:
    """Take the steps from `first` to `last`. Gains count in units of a typical one, and `noise` is standard normal.

    A walker may overrun the budgets, at a price that rises while it does. So it crosses their boundary back and forth,
    which swaps one element for another, or for several.
    """
    width = f.chosen.shape[1]
    for lane in lanes:
        walker, signs, overruns, barred = (
            state.walkers[lane],
            state.signs[lane],
            state.overruns[lane],
            state.barred[lane],
        )
        for step in range(first, last):
            walker.seed = _next_seed(walker.seed)
            shakes = noise[(walker.seed >> 16) % (len(noise) - width) :]
            slot, best, gain, to_beat = -1, -math.inf, 0.0, walker.record - walker.value + 1e-5
            for other in range(width):
                own = change(f, lane, other) / unit
                score = own - walker.price * overruns[other] + walker.heat * shakes[other]
                # A flip that sets a record is taken, even if it is barred.
                if own > to_beat and overruns[other] < _WITHIN and barred[other] < math.inf:
                    score += _BIG
                else:
                    score -= _BIG if step < barred[other] < math.inf else math.inf if step < barred[other] else 0.0
                if score > best:
                    slot, best, gain = other, score, own
            if slot < 0:
                break

            toggle(f, lane, slot)
            before, walker.overrun = walker.overrun, overruns[slot]
            for budget in range(state.room.shape[1]):
                sizes, old = state.sizes[lane, budget], state.room[lane, budget]
                if sizes[slot] != 0:
                    new = state.room[lane, budget] = old - signs[slot] * sizes[slot]
                    for other in range(width):
                        size = signs[other] * sizes[other]
                        overruns[other] += (size - new if size > new else 0.0) - (size - old if size > old else 0.0)
            signs[slot], overruns[slot] = -signs[slot], before
            barred[slot] = step + 2 + walker.tenure * abs(shakes[width])
            walker.value += gain
            if walker.overrun > _WITHIN:
                walker.price *= 1 + price_step * (walker.price < 1e3)
                continue
            walker.price *= 1 - price_step * (walker.price > 1e-4)
            # Equal values count, so that the search can cross a plateau.
            if walker.value >= walker.record - 1e-6:
                walker.record = walker.value
                for other in range(width):
                    state.best[lane, other] = signs[other] < 0


class Penalty(NamedTuple):
    """An augmented Lagrangian: each budget costs its `stiffness` times the square of what its room lacks of a margin.

    The `margins` `(lanes, budgets)` are its prices, and follow the overruns at a `rate`.
    """

    stiffness: Array
    margins: Array
    rate: float


@kernel
def anneal(
    f: Objective,
    budgets: Budgets,
    penalty: Penalty,
    usable: Array,
    temperatures: Array,
    waits: Array,
    seeds: Array,
    lanes: Array,
) -> int:
    """A Metropolis sweep over the elements at each temperature. `waits` are standard exponential. Counts the flips."""
    (sizes, numbers, starts, _), flips = budgets.uses, 0
    for lane in lanes:
        room, margins = budgets.room[lane], penalty.margins[lane]
        for temperature in temperatures:
            seeds[lane] = _next_seed(seeds[lane])
            own = waits[(seeds[lane] >> 16) % (len(waits) - len(usable)) :]
            for element in range(len(usable)):
                gain = change(f, lane, element)
                if len(sizes):
                    sign = 1 - 2 * f.chosen[lane, element]
                    for entry in range(starts[element], starts[element + 1]):
                        old = margins[numbers[entry]] - room[numbers[entry]]
                        new = old + sign * sizes[entry]
                        gain -= penalty.stiffness[numbers[entry]] * (new * new * (new > 0) - old * old * (old > 0))
                if gain > -temperature * own[element] and usable[element]:
                    for entry in range(starts[element] if len(sizes) else 0, starts[element + 1] if len(sizes) else 0):
                        room[numbers[entry]] -= (1 - 2 * f.chosen[lane, element]) * sizes[entry]
                    toggle(f, lane, element)
                    flips += 1
            for budget in range(len(room)):
                margin = margins[budget] - penalty.rate * room[budget]
                margins[budget] = margin if margin > 0 else 0.0
    return flips
