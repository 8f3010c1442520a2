"""Move excess along arcs to where some lacks, by pushing and relabelling (Goldberg and Tarjan 1988)."""

from typing import NamedTuple

import numpy as np

from torchsubmod._kernels.compiling import kernel
from torchsubmod._kernels.rows import Array


class Network(NamedTuple):
    """Each node's arcs begin at its place in `starts`. An arc's mate goes the other way, with the negated flow.

    Attributes:
        labels: at most the number of arcs from each node to one that lacks. It is n if there is no way.
        queue: room for n nodes.
    """

    starts: Array
    heads: Array
    mates: Array
    capacities: Array
    flows: Array
    excess: Array
    labels: Array
    queue: Array

    @staticmethod
    def of(n: int, ends: Array, capacities: Array) -> "Network":
        """From pairs of nodes and their capacities in each direction, `(2, pairs)` each."""
        tails, order = ends.ravel(), ends.ravel().argsort()
        places, starts = np.empty_like(order), np.r_[0, np.bincount(tails, minlength=n).cumsum()]
        places[order] = np.arange(len(order))
        arcs = ends[::-1].ravel()[order], np.roll(places, ends.shape[1])[order], capacities.ravel()[order]
        return Network(starts, *arcs, np.zeros(len(order)), np.zeros(n), np.empty(n, np.int64), np.empty(n, np.int64))


@kernel
def push(network: Network) -> bool:
    """Label all nodes anew, and then work for about as long as that took. Returns whether no excess could move."""
    starts, heads, mates, capacities, flows, excess, labels, queue = network
    n, size, first = len(excess), 0, 0
    for node in range(n):
        labels[node], queue[size], size = 0 if excess[node] < 0 else n, node, size + (excess[node] < 0)
    while first < size:
        node, first = queue[first], first + 1
        for arc in range(starts[node], starts[node + 1]):
            if labels[heads[arc]] == n and -flows[arc] < capacities[mates[arc]]:
                labels[heads[arc]], queue[size], size = labels[node] + 1, heads[arc], size + 1

    # The farthest go first. The queue is a ring that is read downwards.
    count, work = 0, 2 * len(heads) + n
    for place in range(size):
        queue[count], count = queue[place], count + (excess[queue[place]] > 0)
    first, is_done = count - 1, count == 0
    while count and work > 0:
        node, first, count = queue[first], (first - 1) % n, count - 1
        while excess[node] > 0 and labels[node] < n and work > 0:
            lowest, work = n - 1, work - 4 - (starts[node + 1] - starts[node])
            for arc in range(starts[node], starts[node + 1]):
                head, room = heads[arc], capacities[arc] - flows[arc]
                if room > 0 and labels[head] < labels[node] and excess[node] > 0:
                    amount, was_idle = min(room, excess[node]), excess[head] <= 0
                    flows[arc] = capacities[arc] if amount == room else flows[arc] + amount
                    flows[mates[arc]], excess[node] = -flows[arc], excess[node] - amount
                    excess[head] += amount
                    if was_idle and excess[head] > 0:
                        queue[(first - count) % n], count = head, count + 1
                elif room > 0:
                    lowest = min(lowest, labels[head])
            if excess[node] > 0:
                labels[node] = lowest + 1
    return is_done
