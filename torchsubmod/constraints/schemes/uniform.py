"""The optimal scheme for uniform and partition matroids."""

import torch
from torch import Tensor

from torchsubmod._core.chunks import map_rows
from torchsubmod._core.draws import Seed
from torchsubmod._core.matrices import SparseMatrix, totals
from torchsubmod.constraints.schemes.base import Scheme

_SHUFFLE_BITS = 31


class UniformPivot(Scheme):
    """In a group with more than k sampled elements, pick a pivot j uniformly. Drop it with probability p_j,
    or else keep it, and fill the remaining places uniformly from the others.

    With p = x this is Kashaev and Santiago's scheme, optimal at b = 1. For k = 1 it takes p = x / x(group),
    which is Feige and Vondrák's scheme, optimal at every b. Both are monotone.
    """

    def __init__(
        self, x: Tensor, b: float, balance: Tensor, membership: SparseMatrix, capacities: Tensor, seed: Seed
    ) -> None:
        """`membership` has a row for each group. An element of several must be kept in all, as in a matching."""
        super().__init__(x, b, balance, seed)
        # A seat is one element in one group.
        seats = membership.where(self._support[membership.columns])
        self._groups, self._elements, self._group_count = seats.rows, seats.columns, seats.n
        self._capacities, masses = capacities[seats.rows], x[seats.columns]
        self._drop_chances = masses / torch.where(
            self._capacities == 1, totals(seats.rows, masses, seats.n)[seats.rows], 1
        )

    def resolve(self, sampled: Tensor, generator: torch.Generator) -> Tensor:
        return map_rows(
            lambda chunk: self._survivors(chunk, generator), sampled, max(len(self._groups), self._group_count)
        )

    def _survivors(self, sampled: Tensor, generator: torch.Generator) -> Tensor:
        seats, samples = sampled.T.contiguous().index_select(0, self._elements).nonzero().T
        # A cell is one group in one sample. Only the crowded ones need any work.
        cells = samples.add(self._groups.index_select(0, seats), alpha=len(sampled))
        crowds = totals(cells, torch.ones_like(cells), len(sampled) * self._group_count)
        crowded = (crowds.index_select(0, cells) > self._capacities.index_select(0, seats)).nonzero()[:, 0]

        shuffle = torch.randint(2**_SHUFFLE_BITS, crowded.shape, generator=generator, device=sampled.device)
        keys, order = shuffle.add_(cells.index_select(0, crowded), alpha=2**_SHUFFLE_BITS).sort()
        queue = crowded.index_select(0, order)
        seats, samples = seats.index_select(0, queue), samples.index_select(0, queue)
        _, cell, lengths = (keys >> _SHUFFLE_BITS).unique_consecutive(return_inverse=True, return_counts=True)
        starts = lengths.cumsum(0) - lengths

        # The pivot heads its cell's queue, and dropping it moves all the others up one place.
        draws = torch.rand(len(starts), generator=generator, dtype=torch.float32, device=sampled.device)
        dropped = draws < self._drop_chances[seats[starts]]
        places = torch.arange(len(queue), device=sampled.device) - (starts + dropped).index_select(0, cell)
        evicted = ((places < 0) | (places >= self._capacities.index_select(0, seats))).nonzero()[:, 0]
        return sampled.index_put((samples[evicted], self._elements[seats[evicted]]), sampled.new_zeros(()))


def uniform_balance(sizes: Tensor, capacities: Tensor, b: float) -> Tensor:
    """`UniformPivot`'s balance in groups of `sizes` elements, for x ∈ bP. docs/paper.md has the proof."""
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
