"""What all parts of the search share."""

from collections.abc import Iterator
from functools import cached_property

import torch
from torch import Tensor

from torchsubmod._inputs import check_range
from torchsubmod._random import Stream
from torchsubmod.bounds import quick_bounds
from torchsubmod.constraints.base import Constraint
from torchsubmod.objectives.base import SetFunction

_NOISE_POOL = 2**16


class Problem:
    """An objective and a constraint in the forms that the search needs, with its random numbers.

    Attributes:
        f: the objective in its working precision.
        precise: the objective in float64, which decides what is kept.
    """

    def __init__(self, f: SetFunction, c: Constraint, seed: int) -> None:
        self.f, self.c, self.seed, self.device = f.detached(f.dtype), c, seed, f.device
        self.rules = c._rules().to(f.device)
        self.generator = Stream(seed, "search").on(f.device)
        self.dice = Stream(seed, "choices").dice()
        self._pool = torch.empty(0, dtype=torch.float32, device=f.device)

    @cached_property
    def precise(self) -> SetFunction:
        return self.f.detached(torch.float64)

    @cached_property
    def is_monotone(self) -> bool:
        return self.precise.monotone

    @cached_property
    def singles(self) -> Tensor:
        """The gains at the empty set."""
        gains = self.f._singles()
        check_range("f.gains", gains)
        return gains

    @cached_property
    def costs(self) -> Tensor:
        """Each element's use of the budgets, for gains per cost. What is free comes first."""
        return positive(self.rules.costs)

    def quick_bounds(self, mask: Tensor) -> Iterator[float]:
        return quick_bounds(self.precise, self.c, mask, self.singles if self.is_monotone else None)

    def uniform(self, *shape: int) -> Tensor:
        return torch.rand(shape, generator=self.generator, device=self.device, dtype=torch.float32)

    def noise(self, *shape: int) -> Tensor:
        """Standard normal numbers that must not be written to. Drawing is slow, so they are a slice of a pool."""
        count = torch.Size(shape).numel()
        if len(self._pool) < count + _NOISE_POOL:
            size = 2 * (count + _NOISE_POOL)
            self._pool = torch.randn(size, generator=self.generator, device=self.device, dtype=torch.float32)
        start = self.dice.randrange(len(self._pool) - count)
        return self._pool[start : start + count].view(shape)


def positive(costs: Tensor) -> Tensor:
    """Costs ≥ 0 that can be divided by. The largest is 1."""
    return (costs / costs.max()).nan_to_num(1).clamp(min=2.0**-60) if len(costs) else costs
