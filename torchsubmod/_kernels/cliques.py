"""Cover the edges of a graph by cliques, greedily (Kellerman 1973)."""

from typing import NamedTuple

import numpy as np

from torchsubmod._core.stopping import checkpoint
from torchsubmod._core.threads import SLICE
from torchsubmod._kernels.compiling import kernel
from torchsubmod._kernels.rows import Array

_DONE, _CLIQUES, _SEATS, _STAMP = range(4)


class _Cover(NamedTuple):
    """Attributes:
    is_covered: for each edge, at both of its ends.
    spare: how many more cliques each vertex may join without covering an edge, and stay within its degree.
    places: where each vertex stands among the neighbours of the one whose turn it is.
    cliques: with `members`, the result.
    """

    is_covered: Array
    spare: Array
    places: Array
    stamps: Array
    candidates: Array
    cliques: Array
    members: Array
    counters: Array


def clique_cover(starts: Array, neighbours: Array) -> tuple[Array, Array]:
    """Pairs of a clique's number and a member. No vertex is in more cliques than it has edges."""
    n, size = len(starts) - 1, len(neighbours)
    spare, stamps, candidates = np.zeros((3, n), np.int64)
    cliques, members = np.empty((2, size), np.int64)
    counters = np.zeros(4, np.int64)
    cover = _Cover(np.zeros(size, np.bool_), spare, np.full(n, -1), stamps, candidates, cliques, members, counters)
    # With the hubs first, an edge takes only as long as its smaller end has neighbours.
    order = np.argsort(-np.diff(starts), kind="stable")
    while counters[_DONE] < n:
        checkpoint()
        _cover_some(starts, neighbours, order, cover, SLICE)
    return cliques[: counters[_SEATS]], members[: counters[_SEATS]]


@kernel
def _cover_some(starts: Array, neighbours: Array, order: Array, cover: _Cover, allowance: int) -> None:
    is_covered, spare, places, stamps, candidates, cliques, members, counters = cover
    while counters[_DONE] < len(order) and allowance > 0:
        hub = order[counters[_DONE]]
        low, high = starts[hub], starts[hub + 1]
        for edge in range(low, high):
            places[neighbours[edge]] = edge
        for edge in range(low, high):
            if is_covered[edge]:
                continue
            first, joining, count = counters[_SEATS], neighbours[edge], 0
            members[first], size, reach = hub, 1, 16 + 4 * (starts[joining + 1] - starts[joining])
            for other in neighbours[starts[joining] : starts[joining + 1]]:
                candidates[count] = other
                count += low <= places[other] < high
            while joining >= 0:
                members[first + size], size, counters[_STAMP] = joining, size + 1, counters[_STAMP] + 1
                for other in neighbours[starts[joining] : starts[joining + 1]]:
                    stamps[other] = counters[_STAMP]
                allowance -= 3 * (starts[joining + 1] - starts[joining])
                # Next comes one whose edge to the hub is open, or else one that makes the clique larger.
                joining, kept, is_open = -1, 0, False
                for other in candidates[:count]:
                    if stamps[other] == counters[_STAMP]:
                        candidates[kept], kept = other, kept + 1
                        if not is_open and not is_covered[places[other]]:
                            joining, is_open = other, True
                        elif joining < 0 and spare[other] > 0 and starts[other + 1] - starts[other] <= reach:
                            joining = other
                count = kept

            counters[_STAMP] += 1
            for seat in range(first, first + size):
                stamps[members[seat]], cliques[seat] = counters[_STAMP], counters[_CLIQUES]
                spare[members[seat]] -= 1
            for member in members[first + 1 : first + size]:
                spare[hub] += not is_covered[places[member]]
                is_covered[places[member]] = True
                for own in range(starts[member], starts[member + 1]):
                    if stamps[neighbours[own]] == counters[_STAMP] and not is_covered[own]:
                        is_covered[own] = True
                        spare[member] += 1
            counters[_CLIQUES], counters[_SEATS] = counters[_CLIQUES] + 1, first + size
        counters[_DONE], allowance = counters[_DONE] + 1, allowance - 10
