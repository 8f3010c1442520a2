"""The optimal scheme for uniform and partition matroids."""

import torch
from torch import Tensor

from torchsubmod._matrix import totals
from torchsubmod._random import Seed
from torchsubmod.schemes.base import Scheme

_SHUFFLE_BITS = 31


class UniformPivot(Scheme):
    """In a group with more than k sampled elements, pick a pivot j uniformly. Drop it with probability p_j,
    or else keep it, and fill the remaining places uniformly from the others.

    With p = x this is Kashaev and Santiago's scheme, optimal at b = 1. For k = 1 it takes p = x / x(group),
    which is Feige and Vondrák's scheme, optimal at every b. Both are monotone.
    """

    def __init__(self, x: Tensor, b: float, balance: Tensor, groups: Tensor, capacities: Tensor, seed: Seed) -> None:
        """`groups` `(n,)` numbers each element's group, and `capacities` has one entry for each group."""
        super().__init__(x, b, balance, seed)
        self._groups, self._capacities = groups, capacities
        shares = x / totals(groups, x, len(capacities))[groups]
        self._drop_chances = torch.where(capacities[groups] == 1, shares, x)

    def resolve(self, sampled: Tensor, generator: torch.Generator) -> Tensor:
        elements, samples = sampled.T.nonzero().T
        groups = self._groups[elements]
        # A cell is one group in one sample. Only the crowded ones need any work.
        cells = samples * len(self._capacities) + groups
        crowds = totals(cells, torch.ones_like(cells), len(sampled) * len(self._capacities))
        crowded = (crowds[cells] > self._capacities[groups]).nonzero()[:, 0]

        shuffle = torch.randint(2**_SHUFFLE_BITS, crowded.shape, generator=generator, device=sampled.device)
        queue = crowded[shuffle.add_(cells[crowded], alpha=2**_SHUFFLE_BITS).argsort()]
        _, cell, lengths = cells[queue].unique_consecutive(return_inverse=True, return_counts=True)
        starts = lengths.cumsum(0) - lengths

        # The pivot heads its cell's queue, and dropping it moves all the others up one place.
        coins = torch.rand(len(starts), generator=generator, device=sampled.device)
        dropped = coins < self._drop_chances[elements[queue[starts]]]
        places = torch.arange(len(queue), device=sampled.device) - (starts + dropped)[cell]
        kept = (places >= 0) & (places < self._capacities[groups[queue]])
        return sampled.index_put((samples[queue], elements[queue]), kept)


def uniform_balance(sizes: Tensor, capacities: Tensor, b: float) -> Tensor:
    """`UniformPivot`'s balance in groups of `sizes` elements, for x ∈ bP. docs/guarantees.md has the proofs."""
    n, k = sizes.double(), capacities.double()
    if b == 0:
        return torch.ones_like(n)
    rank_one = -(n * torch.log1p(-b / n)).expm1() / b
    general = 1 - torch.minimum(_worst_loss(n, k), _poisson_loss(k, b))
    return torch.where((k >= n) | (k == 0), 1, torch.where(k == 1, rank_one, general))


def _worst_loss(n: Tensor, k: Tensor) -> Tensor:
    """C(n, k) (1 − k/n)^(n+1−k) (k/n)^k, which holds on all of P."""
    log_ways = (n + 1).lgamma() - (k + 1).lgamma() - (n - k + 1).lgamma()
    return (log_ways + (n + 1 - k) * torch.log1p(-k / n) + k * (k / n).log()).exp()


def _poisson_loss(k: Tensor, b: float) -> Tensor:
    """The largest (1 + t) E[(N − k + 1)₊] / (k + 1) over t = x_i in [0, b], for N ~ Poisson(bk − t)."""
    mean = b * k
    slope = torch.special.gammainc(k - 1, mean)  # Pr[N ≥ k − 1], the excess's derivative in the mean
    excess = (mean * slope - (k - 1) * torch.special.gammainc(k, mean)).clamp(min=0)
    # The excess is log-concave in the mean, so it falls with t at least at this rate.
    rate = slope / excess
    t = (1 / rate - 1).clamp(0, b)
    return torch.where(excess > 0, (1 + t) * (-t * rate).exp() * excess / (k + 1), 0)
