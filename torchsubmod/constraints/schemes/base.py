"""The protocol of a contention resolution scheme."""

from abc import ABC, abstractmethod
from functools import cached_property

import torch
from torch import Tensor

from torchsubmod._core.chunks import map_rows, sizes, stacked
from torchsubmod._core.draws import Sampler, Seed, Stream
from torchsubmod._core.entry_points import entry_point
from torchsubmod._core.inputs import ArrayLike, as_count, as_mask, as_tensor


class Scheme(ABC):
    """Drops elements from sampled sets until they are feasible (Chekuri, Vondrák, Zenklusen, Definition 1.2).

    A subclass defines `resolve`.

    Attributes:
        x: the point `(n,)` that is being rounded. The scheme works on its device.
        b: x lies in bP.
        balance: `(n,)`, a proven lower bound on Pr[i is kept | i ∈ R(x)] for each element.
        c: the least `balance` in the support of x.
        monotone: whether sampling more elements never raises an element's chance of being kept.
    """

    monotone: bool = True

    def __init__(self, x: Tensor, b: float, balance: Tensor | float, seed: Seed = 0) -> None:
        self.x, self.b = x, b
        self.balance = as_tensor("balance", balance).double().to(x.device).expand(x.shape)
        self._support = x > 0
        self.c = float(self.balance.where(self._support, 1).min()) if len(x) else 1.0
        self._stream = Stream(seed, "scheme")

    @abstractmethod
    def resolve(self, sampled: Tensor, generator: torch.Generator) -> Tensor:
        """The kept part of each of `sampled` `(rows, n)`, which are subsets of the support of x.

        All randomness comes from `generator`, and `sampled` is not written to.
        """

    @entry_point
    def __call__(self, sampled: ArrayLike) -> Tensor:
        """A feasible subset of each of `sampled` `(*batch, n)`."""
        sampled = as_mask("sampled", sampled, len(self.x)).to(self.x.device)
        if sampled.numel() == 0:
            return sampled.clone()
        generator = self._stream.on(self.x.device)
        # Schemes work mostly on bytes or on the members alone, so a row counts for half.
        return map_rows(lambda chunk: self.resolve(chunk & self._support, generator), sampled, len(self.x) // 2)

    def sample(self, count: int) -> Tensor:
        """Independent draws of R(x), `(count, n)`."""
        generator = self._stream.on(self.x.device)
        counts = list(sizes(as_count("count", count), len(self.x), self.x.device)) or [0]
        return stacked([self._sampler.draw(size, generator) for size in counts])

    @cached_property
    def _sampler(self) -> Sampler:
        return Sampler(self.x)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(n={len(self.x)}, b={self.b:.4g}, c={self.c:.4g})"
