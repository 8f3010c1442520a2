"""The sketch of a combination is the same combination of its parts' sketches."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchsubmod._core.collectives import Team
from torchsubmod._core.roundoff import rounding_of
from torchsubmod.objectives.base import SetFunction
from torchsubmod.objectives.combinations.mixture_moves import weighted_sum
from torchsubmod.objectives.combinations.sharded_moves import locally
from torchsubmod.objectives.protocols.sketching import Sketching

#: Builds the combination from the sketch of its part, or from a list of those.
Combine = Callable[[Any], SetFunction]


def sketching_of(part: SetFunction) -> Sketching:
    return part.for_sketching() or Sketching(part, part.for_bounding())


def _padded(total: Tensor, size: Tensor, count: int) -> Tensor:
    """A sum of so many terms, whose sizes add up to `size`, from above."""
    return total + rounding_of(count) * size


class JointSketching(Sketching):
    def __init__(self, parts: Sequence[Sketching], factors: Sequence[float], combine: Combine) -> None:
        self._parts, self._factors, self._combine = parts, factors, combine

    def pool_size(self, size: int) -> int:
        return min(part.pool_size(size) for part in self._parts)

    def promise(self, mask: Tensor, size: int, generator: torch.Generator) -> Tensor:
        return torch.stack([part.promise(mask, size, generator) for part in self._parts]).sum(0)

    def sketch(self, pool: Tensor, size: int, generator: torch.Generator) -> SetFunction:
        return self._combine([part.sketch(pool, size, generator) for part in self._parts])

    def ceiling(self, mask: Tensor) -> tuple[Tensor, Tensor]:
        constant, slopes = (
            _padded(weighted_sum(self._factors, own), weighted_sum(self._factors, map(abs, own)), len(own))
            for own in zip(*(part.ceiling(mask) for part in self._parts), strict=True)
        )
        return constant, slopes

    def value_seconds(self, size: int) -> float:
        return sum(part.value_seconds(size) for part in self._parts)


class LaterSketching(Sketching):
    """With the elements `given` in every set. `offset` is what that takes off the values, from below."""

    def __init__(self, base: Sketching, given: Tensor, offset: Callable[[], Tensor], combine: Combine) -> None:
        self._base, self._given, self._offset, self._combine = base, given, offset, combine
        self._count = int(given.sum())

    def pool_size(self, size: int) -> int:
        return self._base.pool_size(size + self._count)

    def promise(self, mask: Tensor, size: int, generator: torch.Generator) -> Tensor:
        return self._base.promise(mask | self._given, size + self._count, generator)

    def sketch(self, pool: Tensor, size: int, generator: torch.Generator) -> SetFunction:
        return self._combine(self._base.sketch(pool | self._given, size + self._count, generator))

    def ceiling(self, mask: Tensor) -> tuple[Tensor, Tensor]:
        constant, slopes = self._base.ceiling(mask | self._given)
        terms = torch.cat([constant[None], slopes[self._given], -self._offset()[None]])
        return _padded(terms.sum(), terms.abs().sum(), len(terms)), slopes.masked_fill(self._given, 0)

    def value_seconds(self, size: int) -> float:
        return self._base.value_seconds(size + self._count) + self._base.value_seconds(self._count)


class SharedSketching(Sketching):
    """Each rank sketches its own clients, on a pool that all have agreed on."""

    def __init__(self, team: Team, own: Sketching, combine: Combine) -> None:
        self._team, self._own, self._combine = team, own, combine

    def pool_size(self, size: int) -> int:
        return int(-self._team.most(-self._own.pool_size(size))[0])

    def promise(self, mask: Tensor, size: int, generator: torch.Generator) -> Tensor:
        return self._team.sum(locally(lambda: self._own.promise(mask, size, generator))) / self._team.size

    def sketch(self, pool: Tensor, size: int, generator: torch.Generator) -> SetFunction:
        return self._combine(locally(lambda: self._own.sketch(pool, size, generator)))

    def ceiling(self, mask: Tensor) -> tuple[Tensor, Tensor]:
        constant, slopes = locally(lambda: self._own.ceiling(mask))
        own = torch.cat([constant[None], slopes])
        total = _padded(self._team.sum(own), self._team.sum(own.abs()), self._team.size)
        return total[0], total[1:]

    def value_seconds(self, size: int) -> float:
        return self._team.most(locally(lambda: self._own.value_seconds(size)))[0]
