"""The searches that walk by flips: tabu search and simulated annealing.

Drawing would take longer than a step, so their random numbers are slices of a pool.
"""

import math
from typing import NamedTuple

import numpy as np

from torchsubmod._kernels.compiling import inlined, kernel
from torchsubmod._kernels.forcing import Chains, chain_from, flip_within, settle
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


#: An annealing walker. Its `value` and its `record` count from where it began, and so many budgets are `broken`.
ANNEALER = np.dtype(
    [("value", np.float64), ("record", np.float64), *((name, np.int64) for name in ("broken", "logged", "seed"))]
)


class Records(NamedTuple):
    """The walkers' `best` sets within the budgets. Their `logs` have the flips since, which spares copying the sets."""

    walkers: Array
    best: Array
    logs: Array


@inlined
def _penalty_of(f: Objective, budgets: Budgets, penalty: Penalty, lane: int, element: int) -> float:
    """By how much a flip raises it."""
    (sizes, numbers, starts, _), sign, total = budgets.uses, 1 - 2 * f.chosen[lane, element], 0.0
    for entry in range(starts[element], starts[element + 1]):
        old = penalty.margins[lane, numbers[entry]] - budgets.room[lane, numbers[entry]]
        new = old + sign * sizes[entry]
        total += penalty.stiffness[numbers[entry]] * (new * new * (new > 0) - old * old * (old > 0))
    return total


@inlined
def _log(records: Records, chosen: Array, lane: int, flips: Array) -> None:
    walker, best, log = records.walkers[lane], records.best[lane], records.logs[lane]
    for element in flips:
        log[walker.logged % len(log)] = element
        walker.logged += 1
    if not walker.broken and walker.value > walker.record:
        for place in range(walker.logged if walker.logged < len(log) else len(log)):
            element = log[place] if walker.logged < len(log) else place
            best[element] = chosen[element]
        walker.record, walker.logged = walker.value, 0


@kernel
def anneal(
    f: Objective,
    budgets: Budgets,
    penalty: Penalty,
    chains: Chains,
    records: Records,
    usable: Array,
    temperatures: Array,
    waits: Array,
    lanes: Array,
) -> int:
    """A Metropolis sweep over the elements at each temperature. `waits` are standard exponential. Counts the flips."""
    has_budgets, has_chains, count = len(budgets.uses.values) > 0, len(chains.implied) > 0, 0
    for lane in lanes:
        walker, chosen, flips = records.walkers[lane], f.chosen[lane], chains.flips[lane]
        for temperature in temperatures:
            walker.seed = _next_seed(walker.seed)
            own = waits[(walker.seed >> 16) % (len(waits) - len(usable)) :]
            # Long chains rarely pay, so a sweep allows twice the length with a quarter of the chance.
            longest = min(int(2 * math.exp(own[len(usable)] / 2)), len(flips))
            for element in range(len(usable)):
                size, gain, cost, broken = 1, 0.0, 0.0, 0
                blocks = chains.blocks[lane, 2 * element + 1 - chosen[element]] if has_chains else 0
                if blocks:
                    size = chain_from(chains, chosen, usable, lane, element, longest) if blocks < longest else 0
                    if not size:
                        continue
                    for other in flips[1:size]:
                        gain, cost = gain + change(f, lane, other), cost + _penalty_of(f, budgets, penalty, lane, other)
                        broken += flip_within(f, budgets, lane, other)
                    count += size - 1
                gain += change(f, lane, element)
                if has_budgets:
                    cost += _penalty_of(f, budgets, penalty, lane, element)
                if gain - cost > -temperature * own[element] and usable[element]:
                    broken, count = broken + flip_within(f, budgets, lane, element), count + 1
                    if has_budgets or has_chains:
                        flips[0], walker.value, walker.broken = element, walker.value + gain, walker.broken + broken
                        for place in range(size if has_chains else 0):
                            settle(chains, chosen, lane, flips[place])
                        _log(records, chosen, lane, flips[:size])
                else:
                    for place in range(1, size):
                        flip_within(f, budgets, lane, flips[place])
            for budget in range(budgets.room.shape[1]):
                margin = penalty.margins[lane, budget] - penalty.rate * budgets.room[lane, budget]
                penalty.margins[lane, budget] = margin if margin > 0 else 0.0
    return count
