"""Rounding in one matroid that loses nothing: each marginal is x_i, and E[f] ≥ F(x) for every submodular f."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from torchsubmod._core.chunks import sizes
from torchsubmod._core.masks import count
from torchsubmod._core.matrices import equal_pairs, totals
from torchsubmod._core.stopping import checkpoint
from torchsubmod.constraints.independence.base import Independence

#: The default number of roundings, and the least that a costly rounding takes instead.
SAMPLES, FEWEST_SAMPLES = 1024, 8
# What the default may spend on swaps, in elements offered to the matroid.
_MOST_SWAP_ENTRIES = 2**27


class DependentRounding(ABC):
    def __init__(self, x: Tensor) -> None:
        self._n, self._support = len(x), x.nonzero()[:, 0]
        self._width = len(x)
        self.affordable_samples = SAMPLES

    @abstractmethod
    def _draw_support(self, rows: int, generator: torch.Generator) -> Tensor: ...

    def draw(self, samples: int, generator: torch.Generator) -> Tensor:
        """Independent roundings, `(samples, n)`."""
        masks = torch.zeros(samples, self._n, dtype=torch.bool, device=self._support.device)
        if samples and len(self._support):
            chunks = [self._draw_support(rows, generator) for rows in sizes(samples, self._width, masks.device)]
            masks.index_copy_(1, self._support, torch.cat(chunks))
        return masks


def _coins(chances: Tensor, rows: int, generator: torch.Generator) -> Tensor:
    return torch.rand(rows, len(chances), generator=generator, device=chances.device, dtype=torch.float32) < chances


class SwapRounding(DependentRounding):
    """Merge a mixture of bases in pairs, one random exchange at a time (Chekuri, Vondrák, Zenklusen 2010).

    Where the mixture exceeds x, the result is thinned, which keeps both properties.
    """

    def __init__(self, matroid: Independence, x: Tensor, bases: Tensor, shares: Tensor) -> None:
        """`bases` `(count, support size)` are masks over the support of x."""
        super().__init__(x)
        self._matroid, self._shares = matroid, shares
        self._bases = bases.nonzero()[:, 1].view(len(bases), -1)
        self._keep = x[self._support] / (shares @ bases.double())
        self._width = len(bases) * len(self._support)
        entries = len(bases) * self._bases.shape[1] ** 2
        self.affordable_samples = min(max(_MOST_SWAP_ENTRIES // max(1, entries), FEWEST_SAMPLES), SAMPLES)

    def _draw_support(self, rows: int, generator: torch.Generator) -> Tensor:
        bases, shares = self._bases.expand(rows, -1, -1), self._shares
        while len(shares) > 1:
            paired = len(shares) // 2 * 2
            firsts, seconds = bases[:, 0:paired:2], bases[:, 1:paired:2]
            sums = shares[0:paired:2] + shares[1:paired:2]
            odds = (shares[0:paired:2] / sums).repeat(rows)
            merged = self._merge(firsts.flatten(0, 1), seconds.flatten(0, 1).clone(), odds, generator)
            bases, shares = (
                torch.cat([merged.view(firsts.shape), bases[:, paired:]], 1),
                torch.cat([sums, shares[paired:]]),
            )
        return self._as_masks(bases[:, 0]) & _coins(self._keep, rows, generator)

    def _as_masks(self, bases: Tensor) -> Tensor:
        return torch.zeros(len(bases), len(self._support), dtype=torch.bool, device=bases.device).scatter_(
            1, bases, True
        )

    def _merge(self, first: Tensor, second: Tensor, odds: Tensor, generator: torch.Generator) -> Tensor:
        """Exchange until two bases `(rows, rank)` agree. `first` has its way with the probabilities `odds`."""
        differs = ~self._as_masks(second).gather(1, first)
        first = first.gather(1, differs.view(torch.uint8).argsort(dim=1, descending=True, stable=True))
        differences = count(differs, 1)
        for slot in range(int(differences.max())):
            rows = (differences > slot).nonzero()[:, 0]
            partners = self._partners(self._support[first[rows]], self._support[second[rows]], slot)
            winners = torch.where(_coins(odds[rows], 1, generator)[0], first[rows, slot], second[rows, partners])
            first[rows, slot] = second[rows, partners] = winners
        return first

    def _partners(self, first: Tensor, second: Tensor, slot: int) -> Tensor:
        """The slot of an element of `second` that can trade places with `first`'s, leaving two bases."""
        rank = first.shape[1]
        present = torch.arange(2 * rank, device=first.device).expand(len(first), -1)
        replaces = self._matroid.unspanned(torch.cat([first, second], 1), (present < rank) & (present != slot))[
            :, rank:
        ]
        # The element closes one circuit with `second`. With the replacements last, greedy refuses one of them.
        order = replaces.view(torch.uint8).argsort(dim=1, stable=True)
        queue = torch.cat([first[:, slot, None], second.gather(1, order)], 1)
        kept = self._matroid.insert(queue, torch.ones_like(queue, dtype=torch.bool))
        return order.gather(1, kept[:, 1:].view(torch.uint8).argmin(1, keepdim=True))[:, 0]


class RepairedRounding(DependentRounding):
    """For a test that may be no matroid: greedy keeps what it can of swap rounding's sets, or failing that of R(x)."""

    def __init__(self, matroid: Independence, x: Tensor, swaps: SwapRounding | None) -> None:
        super().__init__(x)
        self._matroid, self._x, self._swaps = matroid, x, swaps
        self.affordable_samples = swaps.affordable_samples if swaps else SAMPLES

    def _draw_support(self, rows: int, generator: torch.Generator) -> Tensor:
        sets = self._swaps.draw(rows, generator) if self._swaps else _coins(self._x, rows, generator)
        return self._matroid.heaviest(sets, self._x)[:, self._support]


class PipageRounding(DependentRounding):
    """The exchanges for nested quotas, which need no bases: inside the smallest set first, two fractional elements
    trade mass until one is whole. The masses are the same in every sample, and only their holders are random.
    """

    def __init__(self, x: Tensor, paths: Tensor, capacities: Tensor) -> None:
        """`paths` `(n, depth)` lists each element's sets from the largest, padded with the number of sets."""
        super().__init__(x)
        paths, padding = paths[self._support], len(capacities)
        masses = _within_quotas(x[self._support].double(), paths, capacities)
        slots = torch.arange(len(masses), device=x.device)
        self._rounds: list[tuple[Tensor, Tensor, Tensor, Tensor]] = []
        for sets in paths.T.flip(0):
            while len(pairs := _pairs(sets[slots], padding)):
                checkpoint()
                left, right = slots[pairs].T
                total = masses[left] + masses[right]
                fills = total >= 1
                # The chance that the left holder is the one to stay fractional.
                stays = torch.where(fills, (1 - masses[left]) / (2 - total), masses[left] / total).nan_to_num(0.5)
                self._rounds.append((left, right, fills, stays))
                masses[left] = total - fills.double()
                slots = slots[torch.ones_like(slots, dtype=torch.bool).index_fill_(0, pairs[:, 1], False)]
        self._last_slots, self._last_masses = slots, masses[slots]

    def _draw_support(self, rows: int, generator: torch.Generator) -> Tensor:
        holders = torch.arange(len(self._support), device=self._support.device).repeat(rows, 1)
        chosen = torch.zeros_like(holders, dtype=torch.bool)
        for left, right, fills, stays in self._rounds:
            one, other, one_stays = holders[:, left], holders[:, right], _coins(stays, rows, generator)
            chosen.scatter_(1, torch.where(one_stays, other, one), fills.expand(rows, -1))
            holders[:, left] = torch.where(one_stays, one, other)
        return chosen.scatter_(1, holders[:, self._last_slots], _coins(self._last_masses, rows, generator))


def _within_quotas(x: Tensor, paths: Tensor, capacities: Tensor) -> Tensor:
    """Shrink x just enough that no rounding error can lift a set's mass above its capacity."""
    loads = totals(paths.flatten(), x.repeat_interleave(paths.shape[1]), len(capacities) + 1)[:-1]
    overload = torch.where(loads > 0, loads / capacities, 0)
    return x / (torch.cat([overload, x.new_ones(1)]).max() + 1e-9)


def _pairs(sets: Tensor, padding: int) -> Tensor:
    """Disjoint pairs `(count, 2)` of positions that hold the same set."""
    pairs = equal_pairs(sets)
    return pairs[sets[pairs[:, 0]] != padding]
