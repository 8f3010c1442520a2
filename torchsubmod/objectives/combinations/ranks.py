"""A sharded objective's answers to the solvers. Each rank computes its own part, and all get the sum."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchsubmod._core.collectives import Team
from torchsubmod._core.inputs import HOST
from torchsubmod._core.numerics import EPSILON, rounding_of
from torchsubmod._core.stopping import checkpoint, uninterrupted
from torchsubmod.objectives.base import SetFunction
from torchsubmod.objectives.protocols.bounding import Bounding
from torchsubmod.objectives.protocols.evaluating import Evaluable
from torchsubmod.objectives.protocols.growing import Growth
from torchsubmod.objectives.protocols.majorants import Majorants
from torchsubmod.objectives.protocols.sketching import Sketching
from torchsubmod.objectives.redefined import values_beyond

Result = TypeVar("Result")


def locally(compute: Callable[[], Result]) -> Result:
    """Ranks do different amounts of work here, so none of it may be cut short."""
    with uninterrupted():
        return compute()


@dataclass(frozen=True)
class Ranks:
    team: Team

    def sum(self, name: str, argument: Tensor, compute: Callable[[], Tensor]) -> Tensor:
        """Of what each rank computes for an `argument`, which must be the same on all."""
        checkpoint()
        self.team.check_same(**{name: argument})
        return self.team.sum(locally(compute))

    def all(self, test: Callable[[], bool]) -> bool:
        return not self.team.most(not locally(test))[0]


class SharedGrowth(Growth):
    def __init__(self, ranks: Ranks, own: Growth) -> None:
        self._ranks, self._own = ranks, own

    def gains(self, elements: Tensor) -> Tensor:
        return self._ranks.sum("The constraint or the seed", elements, lambda: self._own.gains(elements).double())

    def add(self, element: int) -> None:
        locally(lambda: self._own.add(element))


class SharedBounding(Bounding):
    def __init__(self, f: Evaluable, ranks: Ranks, part: SetFunction) -> None:
        self.f, self._ranks, self._part, self._own = f, ranks, part, locally(part.for_bounding)

    def majorants(self, mask: Tensor, tilt: Tensor) -> list[Majorants]:
        # To each part, the others look like a further tilt.
        tilt = tilt + self.f.gains(mask) - locally(lambda: self._part.gains(mask))
        return [_SharedMajorants(self._ranks.team, locally(lambda: self._own.majorants(mask, tilt))[-1])]

    def value_errors(self, masks: Tensor, values: Tensor, given: Tensor | None = None) -> Tensor:
        def own() -> tuple[Tensor, Tensor]:
            terms = self._part(masks) if given is None else values_beyond(self._part, masks, given)
            return terms, self._own.value_errors(masks, terms, given)

        return self._summed(masks, own)[1]

    def gains_and_errors(self, mask: Tensor) -> tuple[Tensor, Tensor]:
        return self._summed(mask, lambda: self._own.gains_and_errors(mask))

    def least_gains(self, is_quick: bool) -> tuple[Tensor, Tensor]:
        return self._summed(torch.empty(0, device=HOST), lambda: self._own.least_gains(is_quick))

    def is_whole(self) -> bool:
        return self._ranks.all(self._own.is_whole)

    def _summed(self, argument: Tensor, compute: Callable[[], tuple[Tensor, Tensor]]) -> tuple[Tensor, Tensor]:
        """Terms with their errors, to which the sum adds its own."""

        def padded() -> Tensor:
            terms, errors = compute()
            return torch.stack([terms, errors + self._ranks.team.size * EPSILON * terms.abs()])

        total = self._ranks.sum("mask", argument, padded)
        return total[0], total[1]


class _SharedMajorants(Majorants):
    """Each rank holds the part of θ that belongs to its own clients."""

    def __init__(self, team: Team, own: Majorants) -> None:
        self._team, self._own, self.start = team, own, own.start

    def unpadded(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        constant, slopes = locally(lambda: self._own.at(theta))
        terms = torch.cat([constant[None], slopes])
        total = self._team.sum(terms.add_(terms.abs(), alpha=self._team.size * EPSILON))
        return total[0], total[1:]

    def derivative(self, theta: Tensor, x: Tensor) -> Tensor:
        return locally(lambda: self._own.derivative(theta, x))

    def project(self, theta: Tensor) -> Tensor:
        return self._own.project(theta)

    def squared_length(self, step: Tensor) -> Tensor:
        return self._team.sum(self._own.squared_length(step))


class SharedSketching(Sketching):
    """Each rank sketches its own clients, on a pool that all have agreed on."""

    def __init__(self, team: Team, own: Sketching, combine: Callable[[Any], SetFunction]) -> None:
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
        total = self._team.sum(own + rounding_of(self._team.size) * own.abs())
        return total[0], total[1:]

    def value_seconds(self, size: int) -> float:
        return self._team.most(locally(lambda: self._own.value_seconds(size)))[0]
