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
    """A contention resolution scheme, which drops elements from random sets until they are feasible (Definition 1.2).

    Get one from `c.scheme(x)`. A subclass of your own defines `resolve`.

    Attributes:
        x: the point `(n,)` that is being rounded. The scheme works on x's device.
        b: the scale, such that x lies in bP.
        balance: `(n,)`, a proven lower bound on Pr[i is kept | i ∈ R(x)] for each element i. It is 0 where no theorem
            covers b.
        c: the least `balance` among the elements with x_i > 0.
        monotone: whether sampling more elements never raises an element's chance of being kept.

    Example:
        >>> c = ts.Cardinality(3, 1)
        >>> scheme = c.scheme([1 / 3] * 3)
        >>> bool(c.is_feasible(scheme(scheme.sample(1000))).all()), round(scheme.c, 3)
        (True, 0.704)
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
        """Return the kept part of each set in `sampled` `(rows, n)`. The sets hold only elements with x_i > 0.

        Take all randomness from `generator`, and don't write to `sampled`.
        """

    @entry_point
    def __call__(self, sampled: ArrayLike) -> Tensor:
        """A feasible subset of each set in `sampled` `(*batch, n)`."""
        sampled = as_mask("sampled", sampled, len(self.x)).to(self.x.device)
        if sampled.numel() == 0:
            return sampled.clone()
        generator = self._stream.on(self.x.device)
        # Schemes work mostly on bytes or on the members alone, so a row counts for half.
        return map_rows(lambda chunk: self.resolve(chunk & self._support, generator), sampled, len(self.x) // 2)

    def sample(self, count: int) -> Tensor:
        """`count` independent draws of R(x), as masks `(count, n)`."""
        generator = self._stream.on(self.x.device)
        counts = list(sizes(as_count("count", count), len(self.x), self.x.device)) or [0]
        return stacked([self._sampler.draw(size, generator) for size in counts])

    @cached_property
    def _sampler(self) -> Sampler:
        return Sampler(self.x)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(n={len(self.x)}, b={self.b:.4g}, c={self.c:.4g})"
