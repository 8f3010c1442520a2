"""Swaps for facility location. What each is worth follows from the clients' two best offers (Resende, Werneck 2007).

The first swap that helps is made at once, as in FasterPAM (Schubert and Rousseeuw 2021). Where the size may change,
either side of a swap may be nobody.
"""

from typing import NamedTuple

import numpy as np

from torchsubmod._core.threads import slices
from torchsubmod._kernels.compiling import kernel
from torchsubmod._kernels.rows import Array, CompressedRows, column, row

#: The places in `Medians.counters`.
CURSOR, IDLE, SWAPS, SIZE = range(4)
# A swap must gain this share of what the members are worth, or rounding could undo and redo it for ever.
_LEAST_GAIN = 1e-13


class Offers(NamedTuple):
    """Attributes:
    rows: dense, or only the offers above the `thresholds`, which each client is taken to get in any case.
    by_client: sparse rows, transposed.
    homes: for each candidate, the client that it offers most, or m if it has no offer or is not usable.
    scores: `(n + 1,)`, what each candidate is worth beside its offers, such as its negated opening cost.
    """

    rows: CompressedRows
    by_client: CompressedRows
    thresholds: Array
    homes: Array
    scores: Array

    @staticmethod
    def of(rows: CompressedRows, thresholds: Array, usable: Array) -> "Offers":
        n, m = len(usable), len(thresholds)
        homes = np.full(n, m)
        for span in slices(n, 5 + rows.length):
            _find_homes(rows, homes, span.start, span.stop)
        by_client = rows.transposed(n, m) if len(rows.columns) else rows
        return Offers(rows, by_client, thresholds, np.where(usable, homes, m), np.zeros(n + 1))


class Medians(NamedTuple):
    """A set, on its way to a local optimum. A candidate is tried again once the service at its home has changed.

    Attributes:
        seats: the members, and then room for more.
        best: each client's best offer, which its `owner` makes, and then the `second`. Nobody has the number n.
        losses: `(n + 1,)`, what each member would lose by leaving.
        gains: what each outsider added, when it was `tried`. That and `changed` `(m + 1,)` count in swaps.
        counters: the next candidate, how many in a row brought nothing, the swaps so far, and the set's size.
    """

    seats: Array
    holds: Array
    best: Array
    second: Array
    owner: Array
    losses: Array
    gains: Array
    tried: Array
    changed: Array
    counters: Array

    @staticmethod
    def of(offers: Offers, holds: Array, near: "Medians | None" = None) -> "Medians":
        """Where it serves the clients as a local optimum `near` it does, no candidate is tried at first."""
        n, m, members = len(holds), len(offers.thresholds), holds.nonzero()[0]
        best, second, owner = offers.thresholds.copy(), offers.thresholds.copy(), np.full(m, n)
        for span in slices(len(members), 10 + 2 * offers.rows.length):
            _serve(offers.rows, members[span], best, second, owner)
        changed = np.zeros(m + 1, np.int64)
        changed[:m] = (best != near.best) | (second != near.second) if near else 1
        losses = np.bincount(owner, best - second, n + 1) + offers.scores
        gains = near.gains.copy() if near else np.zeros(n)
        tried, counters = np.zeros(n, np.int64), np.array([0, 0, 1, len(members)])
        return Medians(
            np.resize(members, n), holds.copy(), best, second, owner, losses, gains, tried, changed, counters
        )

    @property
    def members(self) -> Array:
        return self.seats[: self.counters[SIZE]]

    @property
    def is_settled(self) -> bool:
        return bool(self.counters[IDLE] >= len(self.holds))

    def parts(self, other: "Medians", scores: Array) -> tuple[Array, Array]:
        """A label for each element, and what this set gains by following the other within each label.

        Following it within several labels gains at least their sum.
        """
        differs = np.append(self.holds != other.holds, False)
        is_lost, labels = differs[self.owner], np.arange(len(differs))
        is_link = is_lost & differs[other.owner]
        _join(self.owner[is_link], other.owner[is_link], labels)
        causes = labels[np.where(is_lost, self.owner, other.owner)]
        own = np.bincount(labels[:-1], scores[:-1] * (1.0 * other.holds - self.holds), len(labels))
        return labels[:-1], (own + np.bincount(causes, other.best - self.best, len(labels)))[:-1]


@kernel
def _find_homes(rows: CompressedRows, homes: Array, first: int, last: int) -> None:
    for element in range(first, last):
        (values, columns), best = row(rows, 0, element), 0.0
        for entry in range(len(values)):
            if values[entry] > best:
                homes[element], best = column(columns, entry), values[entry]


@kernel
def _serve(rows: CompressedRows, members: Array, best: Array, second: Array, owner: Array) -> None:
    for member in members:
        values, columns = row(rows, 0, member)
        for entry in range(len(values)):
            client, offer = column(columns, entry), values[entry]
            if offer > best[client]:
                best[client], second[client], owner[client] = offer, best[client], member
            elif offer > second[client]:
                second[client] = offer


@kernel
def _join(first: Array, second: Array, labels: Array) -> None:
    """Union-find: each label becomes the lowest one that some pairs connect it with."""
    for pair in range(len(first)):
        one, other = first[pair], second[pair]
        while labels[one] != labels[other]:
            one, other = (one, other) if labels[one] > labels[other] else (other, one)
            parent, labels[one] = labels[one], labels[other]
            one = parent
    for element in range(len(labels)):
        labels[element] = labels[labels[element]]


@kernel
def swap_down(offers: Offers, state: Medians, fewest: int, most: int, spared: Array, allowance: int) -> int:
    """Swap until the set is settled, or so many offers are read. Returns how many were. `spared` is n + 1 zeros."""
    seats, holds, best, second, owner, losses, gains, tried, changed, counters = state
    n, read, cheapest, least, enough, members = len(holds), 0, 0, np.nan, 0.0, seats[: counters[SIZE]]
    for member in members:
        enough += _LEAST_GAIN * (losses[member] - offers.scores[member] + abs(offers.scores[member]))
    while counters[IDLE] < n and read < allowance:
        joining = leaving = counters[CURSOR]
        counters[CURSOR], counters[IDLE], read = joining + 1 if joining + 1 < n else 0, counters[IDLE] + 1, read + 1
        if holds[leaving]:
            joining, gain, loss = n, 0.0, losses[leaving] if len(members) > fewest else 0.0
        elif changed[offers.homes[joining]] <= tried[joining]:
            continue
        else:
            if losses[cheapest] != least or not holds[cheapest]:
                least, read = np.inf, read + len(members) // 2
                for member in members:
                    if losses[member] < least:
                        cheapest, least = member, losses[member]

            # What the candidate adds, and how much of each member's loss it would spare.
            (values, columns), gain = row(offers.rows, 0, joining), offers.scores[joining]
            for entry in range(len(values)):
                client, offer = column(columns, entry), np.float64(values[entry])
                if offer > second[client]:
                    matched = offer if offer < best[client] else best[client]
                    gain += offer - matched
                    spared[np.uint64(owner[client])] += matched - second[client]
            gains[joining], tried[joining] = gain - offers.scores[joining], counters[SWAPS]
            read += 2 * len(values)
            leaving, loss = (n, 0.0) if len(members) < most and least >= 0 else (cheapest, least)
            is_short = len(values) < len(members)
            for place in range(len(values) if is_short else len(members)):
                member = owner[column(columns, place)] if is_short else members[place]
                if member < n and losses[member] - spared[member] < loss:
                    leaving, loss = member, losses[member] - spared[member]
                spared[member] = 0
        if not gain - loss > enough + _LEAST_GAIN * abs(gain):
            continue

        place = 0
        while place < len(members) and members[place] != leaving:
            place += 1
        seats[place], read = joining if joining < n else members[-1], read + place // 2
        counters[SIZE] += (joining < n) - (leaving < n)
        members = seats[: counters[SIZE]]
        for element in leaving, joining:
            if element < n:
                holds[element] = element == joining
        counters[IDLE], counters[SWAPS] = 0, counters[SWAPS] + 1
        for element in leaving, joining:
            if element == n:
                continue
            values, columns = row(offers.rows, 0, element)
            for entry in range(len(values)):
                client = column(columns, entry)
                if values[entry] < second[client] or (element == joining and changed[client] == counters[SWAPS]):
                    continue
                losses[owner[client]] -= best[client] - second[client]
                high, low, giver = best[client], second[client], owner[client]
                start, stop = 0, 1
                if element == leaving:
                    high = low = offers.thresholds[client]
                    giver, stop = n, len(members)
                    if len(columns):
                        start, stop = offers.by_client.starts[client], offers.by_client.starts[client + np.uint64(1)]
                for place in range(start, stop):
                    if element == joining:
                        member, offer = joining, values[entry]
                    elif len(columns):
                        member, offer = offers.by_client.columns[place], offers.by_client.values[place]
                    else:
                        member, offer = members[place], offers.rows.values[members[place] * len(values) + entry]
                    if holds[member] and offer > low:
                        high, low, giver = (offer, high, member) if offer > high else (high, offer, giver)
                best[client], second[client], owner[client], changed[client] = high, low, giver, counters[SWAPS]
                losses[giver] += high - low
                read += 4 + stop - start
        losses[leaving] = offers.scores[leaving]
    return read
