"""Seeds, and batched draws of the random set R(x). The global generators are never used."""

import hashlib
from numbers import Integral
from typing import Any, Self, TypeAlias

import numpy as np
import torch
from torch import Tensor

from torchsubmod._core.masks import less
from torchsubmod._pickles import Data, Pickled
from torchsubmod.errors import InputError

Seed: TypeAlias = int | torch.Generator

_BYTE_VALUES = 256
# Above this density a byte for every entry is cheaper than placing each member on its own.
_DENSE_FROM = 0.1


def fixed_seed(seed: Seed) -> int:
    """The seed as an int. A generator advances by one draw."""
    if isinstance(seed, torch.Generator):
        return int(torch.randint(2**62, (1,), generator=seed, device=seed.device))
    if not isinstance(seed, Integral):
        raise InputError(f"seed is {seed!r}, but must be an int or a torch.Generator.")
    return int(seed)


class Stream(Pickled, pickled_as="random stream"):
    """A generator for each device. Streams for different purposes are independent, even with one seed."""

    def __init__(self, seed: Seed, purpose: str) -> None:
        digest = hashlib.blake2b(f"{purpose}:{fixed_seed(seed)}".encode(), digest_size=7).digest()
        self._seed = int.from_bytes(digest)
        self._generators: dict[torch.device, torch.Generator] = {}

    def _to_data(self) -> Data:
        return {"seed": self._seed, "generators": self._generators}

    @classmethod
    def _from_data(cls, **data: Any) -> Self:
        stream = cls.__new__(cls)
        stream._seed, stream._generators = data["seed"], data["generators"]
        return stream

    def on(self, device: torch.device) -> torch.Generator:
        if device not in self._generators:
            # Two threads that each kept their own would draw the same numbers.
            self._generators.setdefault(device, torch.Generator(device=device).manual_seed(self._seed))
        return self._generators[device]

    def for_arrays(self) -> "np.random.Generator":
        return np.random.default_rng(self._seed)


class Sampler:
    """Draws R(x), which holds each element i independently with probability x_i.

    It draws the rarer of "in" and "out", of probability p, as the union of two independent parts. A random
    byte gives floor(256 p) / 256, or nothing if x is sparse. For the remainder r, the element lands in
    Poisson(−count · log(1 − r)) uniformly random samples, which is exactly Bernoulli(r) in each.
    """

    def __init__(self, x: Tensor) -> None:
        x = x.detach().double()
        self._inverted = (x > 0.5).view(torch.uint8)
        rarer = torch.minimum(x, 1 - x)
        self._dense = float(rarer.sum()) > _DENSE_FROM * len(x)
        threshold = (rarer * _BYTE_VALUES).floor() * self._dense
        coarse = threshold / _BYTE_VALUES
        self._threshold = threshold.to(torch.uint8)
        self._rate = -torch.log1p(-(rarer - coarse) / (1 - coarse))

    def draw(self, count: int, generator: torch.Generator) -> Tensor:
        """`count` independent samples `(count, n)`, stored element by element, as sparse products like them."""
        n, device = len(self._rate), self._rate.device
        if self._dense:
            words = torch.empty(-(-n * count // 8), dtype=torch.int64, device=device)
            random_bytes = words.random_(-(2**63), None, generator=generator).view(torch.uint8)
            masks = less(random_bytes[: n * count].view(n, count), self._threshold[:, None])
        else:
            masks = torch.zeros(n, count, dtype=torch.bool, device=device)
        elements = torch.repeat_interleave(torch.poisson(self._rate * count, generator).long())
        samples = torch.randint(max(count, 1), elements.shape, generator=generator, device=device)
        masks.view(-1).index_fill_(0, samples.add_(elements, alpha=count), True)
        masks.view(torch.uint8).bitwise_xor_(self._inverted[:, None])
        return masks.T


def draw_coupled(points: Tensor, count: int, generator: torch.Generator) -> Tensor:
    """R(x) for each of `points` `(rows, n)` from common random numbers, `(count, rows, n)`."""
    uniforms = torch.rand(count, 1, points.shape[1], generator=generator, device=points.device, dtype=torch.float32)
    return less(uniforms, points.detach().float())
