"""The scheme for one knapsack, and the balance that any budget allows."""

import torch
from torch import Tensor

from torchsubmod._masks import as_numbers, less
from torchsubmod._random import Seed
from torchsubmod.schemes.base import Scheme


class KnapsackPrefix(Scheme):
    """Keep the sampled items, largest first, up to the first one that overflows, and all that cost nothing.

    Monotone (Chekuri, Vondrák, Zenklusen, Lemma 4.15). Skipping that item and going on would keep more, but
    is not monotone.
    """

    def __init__(self, x: Tensor, b: float, balance: Tensor, costs: Tensor, limit: float, seed: Seed) -> None:
        super().__init__(x, b, balance, seed)
        contending = (costs * (x > 0)).nonzero()[:, 0]
        self._costs, order = costs[contending].sort(descending=True, stable=True)
        self._queue, self._limit = contending[order], limit
        places = torch.arange(len(order), dtype=torch.int32, device=x.device)
        self._places = torch.full_like(x, -1, dtype=torch.int32).index_copy_(0, self._queue, places)

    def resolve(self, sampled: Tensor, generator: torch.Generator) -> Tensor:
        queued = sampled.view(torch.uint8).gather(1, self._queue.expand(len(sampled), -1))
        loads = as_numbers(queued, torch.float64).mul_(self._costs).cumsum_(1)
        limits = loads.new_full((len(sampled), 1), self._limit)
        return sampled & less(self._places, torch.searchsorted(loads, limits, right=True, out_int32=True))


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
