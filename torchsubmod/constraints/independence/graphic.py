"""Forests, by Borůvka's algorithm on all rows at once."""

import torch
from torch import Tensor

from torchsubmod._core.chunks import spans, stacked
from torchsubmod._core.stopping import checkpoint
from torchsubmod.constraints.independence.base import Independence

_NEVER = 2**31 - 1


class Forests(Independence):
    """The rows' graphs lie side by side as one, and an edge's weight is the time at which it is offered.

    Greedy keeps the minimum spanning forest. An edge belongs to it if no earlier edge leaves the component at one
    of its ends. Merging along those edges halves the components, so there are few rounds, however long the queue.
    """

    ends: Tensor

    def __init__(self, ends: Tensor, vertices: int) -> None:
        """`ends` is `(2, n)`."""
        super().__init__()
        self.register_buffer("ends", ends.int().contiguous())
        self._vertices = vertices

    def unspanned(self, queue: Tensor, present: Tensor) -> Tensor:
        return self._scan(queue, torch.ones_like(present), present)

    def insert(self, queue: Tensor, present: Tensor) -> Tensor:
        return self._scan(queue, present, None)

    def fits_alone(self, n: int) -> Tensor:
        return self._is_proper()

    def _scan(self, queue: Tensor, asked: Tensor, present: Tensor | None) -> Tensor:
        fits = torch.zeros(queue.shape, dtype=torch.bool, device=queue.device)
        for span in spans(len(queue), max(queue.shape[1], self._vertices), queue.device):
            edges = queue[span].reshape(-1)
            places = (asked[span].reshape(-1) & self._is_proper().index_select(0, edges)).nonzero()[:, 0]
            ends = self._side_by_side(edges.index_select(0, places), places // queue.shape[1])
            real = None if present is None else present[span].reshape(-1)
            _mark_forest(fits[span].view(-1), places, ends, places.int(), len(fits[span]) * self._vertices, real)
        return fits

    def greedy(self, masks: Tensor, orders: Tensor, choices: Tensor) -> Tensor:
        # Looking up the time of each member costs less than putting whole rows in order.
        n, steps = masks.shape[1], torch.arange(orders.shape[1], dtype=torch.int32, device=masks.device)
        timetable = steps.new_zeros(len(orders), n).scatter_(1, orders, steps.expand_as(orders)).flatten()
        kept = []
        for span in spans(len(masks), max(n // 2, self._vertices), masks.device):
            offered = masks[span].T.contiguous().view(torch.uint8) & self._is_proper()[:, None].view(torch.uint8)
            edges, rows = offered.nonzero().T
            times = timetable.index_select(0, (choices[span] * n).index_select(0, rows).add_(edges))
            fits, count = torch.zeros_like(offered, dtype=torch.bool), offered.shape[1]
            places, ends = rows.add(edges, alpha=count), self._side_by_side(edges, rows)
            _mark_forest(fits.view(-1), places, ends, times, count * self._vertices, None)
            kept.append(fits.T)
        return stacked(kept) if kept else masks

    def _is_proper(self) -> Tensor:
        return self.ends[0] != self.ends[1]

    def _side_by_side(self, edges: Tensor, rows: Tensor) -> Tensor:
        return self.ends.gather(1, edges.expand(2, -1)).long().add_(rows, alpha=self._vertices)


def _mark_forest(
    fits: Tensor, places: Tensor, ends: Tensor, times: Tensor, components: int, present: Tensor | None
) -> None:
    """Set `fits` at the places of the edges that no earlier ones span. Only those `present` connect anything.

    Flags are the integers 0 and 1 here, because the CPU's kernels for bools are several times slower.
    """
    while len(places):
        checkpoint()
        absent = None if present is None else ~present.index_select(0, places)
        arrivals = times if absent is None else times.masked_fill(absent, _NEVER)
        first = times.new_full((2, components), _NEVER).scatter_reduce_(1, ends, arrivals.expand(2, -1), "amin")
        late = torch.sub(times, torch.minimum(*first).expand(2, -1).gather(1, ends)).clamp_(0, 1)
        waits = late[0] & late[1]
        fits.scatter_(0, places, (1 - waits).to(torch.uint8).view(torch.bool))

        # Each component points along its first edge. Where both ends agree on it, only the tail does.
        tails, heads = ends.int()
        swap = (heads - tails).mul_(late[0])
        idle = waits if absent is None else waits | absent
        children = (tails + swap).add_(idle, alpha=components).clamp_(max=components)
        labels = _merged_labels(children, heads.sub_(swap), components)

        ends, components = labels.expand(2, -1).gather(1, ends), int(labels[-1])
        live = (ends[0] - ends[1]).mul_(waits).nonzero()[:, 0]
        places, times = places.index_select(0, live), times.index_select(0, live)
        ends = ends.gather(1, live.expand(2, -1)).long()


def _merged_labels(children: Tensor, parents: Tensor, count: int) -> Tensor:
    """Give each of `count` nodes the number of its tree. Idle edges write to a spare node, which comes last."""
    nodes = torch.arange(count + 1, dtype=torch.int32, device=children.device)
    roots = nodes.scatter(0, children.long(), parents)
    roots[-1] = count
    numbers = torch.eq(roots, nodes, out=nodes).cumsum_(0).sub_(1)
    roots = roots.index_select(0, roots)
    while not torch.equal(higher := roots.index_select(0, roots), roots):
        roots = higher.index_select(0, higher)
    return numbers.index_select(0, roots)
