"""Schemes made of other schemes."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchsubmod._core.chunks import in_turn
from torchsubmod._core.draws import Sampler, Seed
from torchsubmod.constraints.schemes.base import Scheme


class Composition(Scheme):
    """Keep what every part keeps (Chekuri, Vondrák, Zenklusen, Lemma 1.6).

    The parts see the same sample and draw independently. If they are monotone, an element's balances multiply.
    If not, only its losses are known to add.
    """

    def __init__(self, x: Tensor, b: float, parts: Sequence[tuple[Tensor | slice, Scheme]], seed: Seed) -> None:
        """Each part comes with the elements that it works on."""
        self._parts = parts
        self.monotone = all(part.monotone for _, part in parts)
        balance = torch.ones_like(x, dtype=torch.float64)
        for elements, part in in_turn(parts):
            so_far = balance[elements]
            balance[elements] = so_far * part.balance if self.monotone else (so_far + part.balance - 1).clamp(min=0)
        super().__init__(x, b, balance, seed)

    def resolve(self, sampled: Tensor, generator: torch.Generator) -> Tensor:
        kept = sampled.clone()
        for elements, part in in_turn(self._parts):
            kept[:, elements] &= part.resolve(sampled[:, elements], generator)
        return kept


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


class Strict(Scheme):
    """Drop what a scheme keeps beyond its balance c, so that every element's is c (Theorem 4.1).

    A strict monotone scheme keeps c of F(x) for every non-negative submodular f at once, with no pruning.
    """

    def __init__(self, inner: Scheme, known: Tensor, c: float, seed: Seed) -> None:
        """`known` `(n,)` bounds the inner balances from below, so the result errs upwards."""
        super().__init__(inner.x, inner.b, c, seed)
        self.monotone = inner.monotone
        self._inner, self._coins = inner, Sampler(torch.where(known > c, c / known, 1))

    def resolve(self, sampled: Tensor, generator: torch.Generator) -> Tensor:
        return self._inner.resolve(sampled, generator) & self._coins.draw(len(sampled), generator)
