"""The protocol of a matroid's independence test."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import torch
from torch import Tensor, nn

from torchsubmod._core.chunks import spans
from torchsubmod._core.masks import count, members
from torchsubmod._core.stopping import checkpoint

#: Offers one element `(rows,)` to each row, inserts it where wanted `(rows,)`, and says where it would fit.
Step = Callable[[Tensor, Tensor], Tensor]


class Independence(nn.Module, ABC):
    """Greedy insertion in a matroid, for many rows at once.

    A `queue` `(rows, length)` lists elements in the order of insertion, perhaps repeatedly. `present`, of the same
    shape, marks those that are really offered.
    """

    #: Why the test may not define a matroid. Greedy may then stop short of the largest independent subset.
    doubt: str | None = None
    #: Whether only a user's word says that it does.
    is_promised = False
    #: Asking about one element takes about as long as reading so many numbers.
    reads = 500

    @abstractmethod
    def unspanned(self, queue: Tensor, present: Tensor) -> Tensor:
        """Whether each entry, present or not, lies outside the span of the present ones before it."""

    def insert(self, queue: Tensor, present: Tensor) -> Tensor:
        """The entries that greedy keeps. Absent ones are not asked about, which saves their steps."""
        longest = int(count(present, 1).max()) if present.numel() else 0
        slots = present.view(torch.uint8).argsort(dim=1, descending=True, stable=True)[:, :longest]
        offered = present.gather(1, slots)
        return torch.zeros_like(present).scatter_(1, slots, offered & self.unspanned(queue.gather(1, slots), offered))

    def fits_alone(self, n: int) -> Tensor:
        """Which of the n elements are no loops, on the host."""
        singletons = torch.arange(n, device="cpu")[:, None]
        return self.insert(singletons, torch.ones_like(singletons, dtype=torch.bool))[:, 0]

    def is_independent(self, masks: Tensor) -> Tensor:
        """`(rows,)` for sets `(rows, n)`."""
        queue, present = members(masks)
        return (self.insert(queue, present) == present).all(1)

    def could_join(self, masks: Tensor, elements: Tensor) -> Tensor:
        """Whether each of `elements` `(rows, count)` lies outside the span of its independent set `(rows, n)`."""
        queue, present = members(masks)
        asked = torch.cat([present, torch.zeros_like(elements, dtype=torch.bool)], 1)
        return self.unspanned(torch.cat([queue, elements], 1), asked)[:, queue.shape[1] :]

    def greedy(self, masks: Tensor, orders: Tensor, choices: Tensor) -> Tensor:
        """What is kept of each set `(rows, n)`, if row k is inserted in `orders[choices[k]]`, which lists all of it."""
        queue = orders.index_select(0, choices)
        return torch.zeros_like(masks).scatter_(1, queue, self.insert(queue, masks.gather(1, queue)))

    def heaviest(self, masks: Tensor, weights: Tensor) -> Tensor:
        """`greedy` by falling `weights` `(n,)`, with ties to the lowest index."""
        order = weights.argsort(descending=True, stable=True)
        return self.greedy(masks, order[None], order.new_zeros(len(masks)))

    def rank_bounds(self, masks: Tensor) -> Tensor:
        """No independent subset of each set `(rows, n)` is larger, even where there is `doubt`."""
        return masks.sum(1)

    def prefix_rank_bounds(self, orders: Tensor, masks: Tensor) -> Tensor:
        """`rank_bounds` of what each prefix of `orders` `(rows, n)` holds of `masks`, from the empty one to all n.

        A rank rises by at most one for each element, so bisection has to ask only near the places where it does.
        """
        n = orders.shape[1]
        length, times = 1 << max(n - 1, 0).bit_length(), orders.argsort(1)
        counts = torch.nn.functional.pad(masks.gather(1, orders).long(), (1, length - n)).cumsum(1)
        ranks = torch.zeros_like(counts)
        ranks[:, length] = self.rank_bounds(masks)
        while length := length // 2:
            before, middle, after = (slice(start, None, 2 * length) for start in (0, length, 2 * length))
            low, high = ranks[:, before][:, :-1], ranks[:, after]
            most = torch.minimum(high, low + counts[:, middle] - counts[:, before][:, :-1])
            least = torch.maximum(low, high - counts[:, after] + counts[:, middle])
            asked = (least < most).nonzero()
            for span in spans(len(asked), n, orders.device):
                rows, places = asked[span].T
                most[rows, places] = self.rank_bounds(masks[rows] & (times[rows] < (2 * places[:, None] + 1) * length))
            ranks[:, middle] = most
        return ranks[:, : n + 1]


class Stepwise(Independence):
    """A matroid that takes one element for every row at each step."""

    @abstractmethod
    def _state_size(self, length: int) -> int:
        """The working entries that one row needs."""

    @abstractmethod
    def _start(self, rows: int, length: int, device: torch.device) -> Step:
        """Begin with empty sets."""

    def unspanned(self, queue: Tensor, present: Tensor) -> Tensor:
        rows, length = queue.shape
        fits = torch.zeros(length, rows, dtype=torch.bool, device=queue.device)
        for span in spans(rows, self._state_size(length), queue.device):
            step = self._start(span.stop - span.start, length, queue.device)
            elements, wanted = queue[span].T.contiguous(), present[span].T
            for position in range(length):
                checkpoint()
                fits[position, span] = step(elements[position], wanted[position])
        return fits.T


class Minor(Independence):
    """A matroid after the independent set `chosen` is contracted, and all that is not `allowed` deleted."""

    chosen: Tensor
    allowed: Tensor

    def __init__(self, whole: Independence, chosen: Tensor, allowed: Tensor) -> None:
        super().__init__()
        self.whole, self.doubt = whole, whole.doubt
        self.register_buffer("chosen", chosen.nonzero()[:, 0])
        self.register_buffer("allowed", allowed)

    def unspanned(self, queue: Tensor, present: Tensor) -> Tensor:
        return self._after_chosen(self.whole.unspanned, queue, present)

    def insert(self, queue: Tensor, present: Tensor) -> Tensor:
        return self._after_chosen(self.whole.insert, queue, present)

    def _after_chosen(self, scan: Callable[[Tensor, Tensor], Tensor], queue: Tensor, present: Tensor) -> Tensor:
        allowed, head = self.allowed[queue], self.chosen.expand(len(queue), -1)
        present = torch.cat([torch.ones_like(head, dtype=torch.bool), present & allowed], 1)
        return scan(torch.cat([head, queue], 1), present)[:, len(self.chosen) :] & allowed
