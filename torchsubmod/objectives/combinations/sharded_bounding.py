"""Bounds on a sharded objective, from those on each rank's part."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchsubmod._core.collectives import Team
from torchsubmod._core.costs import work_of
from torchsubmod._core.inputs import HOST
from torchsubmod._core.roundoff import EPSILON
from torchsubmod.objectives.base import SetFunction
from torchsubmod.objectives.combinations.sharded_moves import Ranks, locally
from torchsubmod.objectives.protocols.bounding import Bounding
from torchsubmod.objectives.protocols.evaluating import Evaluable
from torchsubmod.objectives.protocols.majorants import Majorants
from torchsubmod.objectives.redefined import values_beyond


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
        self.work = team.most(own.work)[0] + work_of(exchanges=5)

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
