"""Schemes made of other schemes."""

import functools
from collections.abc import Sequence

import torch
from torch import Tensor

from torchsubmod._random import Sampler, Seed
from torchsubmod.schemes.base import Scheme


class Composition(Scheme):
    """Keep what every part keeps (Chekuri, Vondrák, Zenklusen, Lemma 1.6).

    The parts see the same sample and draw independently. If they are monotone, an element's balances multiply.
    If not, only its losses are known to add.
    """

    def __init__(self, parts: Sequence[Scheme], seed: Seed) -> None:
        self._parts = parts
        self.monotone = all(part.monotone for part in parts)
        balances = torch.stack([part.balance for part in parts])
        balance = balances.prod(0) if self.monotone else (1 - (1 - balances).sum(0)).clamp(min=0)
        super().__init__(parts[0].x, parts[0].b, balance, seed)

    def resolve(self, sampled: Tensor, generator: torch.Generator) -> Tensor:
        return functools.reduce(torch.bitwise_and, (part.resolve(sampled, generator) for part in self._parts))


class Thinning(Scheme):
    """Keep each sampled element with probability b, and hand the rest to a scheme for b·x (§4.1).

    This turns a (b, c)-balanced scheme into a (1, bc)-balanced one.
    """

    def __init__(self, x: Tensor, inner: Scheme, seed: Seed) -> None:
        super().__init__(x.where(inner.x > 0, 0), 1.0, inner.b * inner.balance, seed)
        self.monotone = inner.monotone
        self._inner, self._coins = inner, Sampler(torch.full_like(x, inner.b))

    def resolve(self, sampled: Tensor, generator: torch.Generator) -> Tensor:
        return self._inner.resolve(sampled & self._coins.draw(len(sampled), generator), generator)
