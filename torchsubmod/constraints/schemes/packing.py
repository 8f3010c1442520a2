"""The schemes for one knapsack and for sparse packing systems, and the balance that any budget allows."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsubmod._core.chunks import map_rows
from torchsubmod._core.draws import Seed
from torchsubmod._core.masks import all_masks, as_numbers, less, narrowest_integer
from torchsubmod._core.matrices import SparseMatrix
from torchsubmod._core.numerics import running_sums
from torchsubmod.constraints.schemes.base import Scheme

_BYTE = 8


class KnapsackPrefix(Scheme):
    """Keep the sampled items, largest first, up to the first one that overflows, and all that cost nothing.

    Monotone (Chekuri, Vondrák, Zenklusen, Lemma 4.15). Skipping that item and going on would keep more, but
    is not monotone.
    """

    def __init__(self, x: Tensor, b: float, balance: Tensor, costs: Tensor, limit: float, seed: Seed) -> None:
        super().__init__(x, b, balance, seed)
        contending = (costs * self._support).nonzero()[:, 0]
        costs, order = costs[contending].sort(descending=True, stable=True)
        padding = 0, _BYTE - len(order) % _BYTE
        self._queue, self._limit = pad(contending[order], padding), limit
        places = torch.arange(len(order), dtype=narrowest_integer(len(self._queue)), device=x.device)
        self._places = places.new_full(x.shape, -1).index_copy_(0, contending[order], places)

        # Eight items of a sample pack into a byte, and a table gives their load: an eighth of the additions.
        self._bit_values = (2 ** torch.arange(_BYTE, device=x.device)).to(torch.uint8)
        self._unpacked = all_masks(_BYTE, x.device).double()
        self._costs = pad(costs, padding).view(-1, _BYTE)
        self._byte_loads = self._costs @ self._unpacked.T

    def resolve(self, sampled: Tensor, generator: torch.Generator) -> Tensor:
        by_item = sampled.T.contiguous().view(torch.uint8)
        queued = by_item.index_select(0, self._queue).unflatten(0, (-1, _BYTE))
        packed = queued.mul_(self._bit_values[:, None]).sum(1, dtype=torch.uint8)
        loads = self._byte_loads.gather(1, packed.long())
        before = loads.new_zeros(len(sampled), len(loads))
        before[:, 1:] = loads[:-1].T
        before = running_sums(before, 1)

        # Only the byte in which a sample overflows is unpacked again.
        byte = self._fitting(before) - 1
        sizes = self._unpacked[packed.T.gather(1, byte)[:, 0].long()] * self._costs[byte[:, 0]]
        first_dropped = byte * _BYTE + self._fitting(running_sums(sizes, 1) + before.gather(1, byte))
        in_time = less(self._places[:, None], first_dropped[:, 0].to(self._places.dtype))
        return in_time.view(torch.uint8).bitwise_and_(by_item).view(torch.bool).T

    def _fitting(self, loads: Tensor) -> Tensor:
        """How many of each row's rising loads are within the limit, `(rows, 1)`."""
        return torch.searchsorted(loads, loads.new_full((len(loads), 1), self._limit), right=True)


def budget_balance(largest: Tensor, b: float) -> Tensor:
    """A lower bound on the chance that an item survives a budget of 1, where no item exceeds `largest`.

    The item is safe if the others take at most 1/2, or at most 1 − δ for δ = `largest`, and their mean is at
    most b. Markov's inequality gives 1 − 2b, the first bound of Lemma 4.15. Chernoff's gives
    1 − (e^(1−δ−b) (b / (1 − δ))^(1−δ))^(1/δ), from which the lemma weakens its second bound,
    1 − (2eb)^((1−δ)/δ), and its third, 1 − exp(−ε²(1 − ε) / (12δ)) for ε = 1 − b.
    """
    room = 1 - largest
    overflow = ((room - b + room * (b / room).log()) / largest).exp()
    return torch.where(room > b, 1 - overflow, 0).clamp(min=max(0, 1 - 2 * b))


class PackingAlteration(Scheme):
    """In each row, a lone big element evicts the small ones. Otherwise an overflow evicts everyone.

    An element is big in a row if it takes over half of it. Monotone (Chekuri, Vondrák, Zenklusen,
    Lemma 4.17). At a width of 2 or more nothing is big, and this is the scheme of Lemma 4.18.
    """

    def __init__(self, x: Tensor, b: float, balance: Tensor, rows: SparseMatrix, limits: Tensor, seed: Seed) -> None:
        super().__init__(x, b, balance, seed)
        self._rows, self._limits = rows.where(self._support[rows.columns]), limits
        is_big = self._rows.values > limits[self._rows.rows] / 2
        pattern = self._rows.with_values(torch.ones_like(self._rows.values, dtype=torch.float32))
        self._big, self._small = pattern.where(is_big), pattern.where(~is_big)

    def resolve(self, sampled: Tensor, generator: torch.Generator) -> Tensor:
        return map_rows(self._survivors, sampled, max(self._rows.n, self._rows.m))

    def _survivors(self, sampled: Tensor) -> Tensor:
        overflows = less(self._limits, self._rows.times(as_numbers(sampled, torch.float64)))
        closed_to_small = as_numbers(overflows, torch.float32)
        if len(self._big.values) == 0:
            return sampled & (self._small.transposed().times(closed_to_small) == 0)
        bigs = self._big.times(as_numbers(sampled, torch.float32))
        evictions = self._small.transposed().times(closed_to_small + bigs)
        return sampled & (evictions + self._big.transposed().times((bigs - 1).relu_()) == 0)
