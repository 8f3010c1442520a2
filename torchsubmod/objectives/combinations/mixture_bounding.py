"""Bounds on a sum of objectives, from those on its parts."""

from collections.abc import Iterable, Sequence

import torch
from torch import Tensor

from torchsubmod._core.costs import work_of
from torchsubmod._core.roundoff import EPSILON
from torchsubmod.objectives.base import SetFunction
from torchsubmod.objectives.combinations.mixture_moves import weighted_sum
from torchsubmod.objectives.protocols.bounding import Bounding
from torchsubmod.objectives.protocols.evaluating import Evaluable
from torchsubmod.objectives.protocols.majorants import Majorants
from torchsubmod.objectives.protocols.programs import Core, Program
from torchsubmod.objectives.redefined import values_beyond


class JointBounding(Bounding):
    def __init__(self, f: Evaluable, parts: Sequence[SetFunction], factors: Sequence[float]) -> None:
        self.f, self._parts, self._factors = f, parts, factors
        self._boundings = [part.for_bounding() for part in parts]

    def majorants(self, mask: Tensor, tilt: Tensor) -> list[Majorants]:
        # To each part, the others look like a further tilt.
        gains = [part.gains(mask).double() for part in self._parts]
        total = tilt + weighted_sum(self._factors, gains)
        choices = [
            bounding.majorants(mask, total / (a or 1) - own) or Bounding(bounding.f).majorants(mask, tilt)
            for a, bounding, own in zip(self._factors, self._boundings, gains, strict=True)
        ]
        count = max(map(len, choices))
        return [Sums([families[k % len(families)] for families in choices], self._factors) for k in range(count)]

    def program(self, core: Core, sets: Tensor, most_entries: int) -> Program | None:
        parts = [bounding.program(core, sets, most_entries) for bounding in self._boundings]
        return None if None in parts else Program.summed(list(filter(None, parts)), self._factors, self.f.n)

    def value_errors(self, masks: Tensor, values: Tensor, given: Tensor | None = None) -> Tensor:
        own = [part(masks) if given is None else values_beyond(part, masks, given) for part in self._parts]
        pairs = zip(self._boundings, own, strict=True)
        return self._summed((terms, bounding.value_errors(masks, terms, given)) for bounding, terms in pairs)[1]

    def gains_and_errors(self, mask: Tensor) -> tuple[Tensor, Tensor]:
        return self._summed(bounding.gains_and_errors(mask) for bounding in self._boundings)

    def least_gains(self, is_quick: bool) -> tuple[Tensor, Tensor]:
        # One part's least gains may be what makes up for another's losses.
        is_quick = is_quick and all(part.monotone for part in self._parts)
        return self._summed(bounding.least_gains(is_quick) for bounding in self._boundings)

    def caveat(self, mask: Tensor) -> str | None:
        return next(filter(None, (bounding.caveat(mask) for bounding in self._boundings)), None)

    def is_whole(self) -> bool:
        return all(a.is_integer() and own.is_whole() for a, own in zip(self._factors, self._boundings, strict=True))

    def _summed(self, pairs: Iterable[tuple[Tensor, Tensor]]) -> tuple[Tensor, Tensor]:
        """Terms with their errors, to which the sum adds its own."""
        terms, errors = zip(*((term.double(), error) for term, error in pairs), strict=True)
        total, error, size = (weighted_sum(self._factors, own) for own in (terms, errors, map(torch.abs, terms)))
        return total, error + len(terms) * EPSILON * size


class Sums(Majorants):
    """For Σ a_k f_k, one majorant of each part."""

    def __init__(self, parts: Sequence[Majorants], factors: Sequence[float]) -> None:
        self._parts, self._factors = parts, factors
        # θ keeps the units of the sum.
        self._units = [factor or 1.0 for factor in factors]
        self.start = torch.cat([unit * part.start for part, unit in zip(parts, self._units, strict=True)])
        self.work = sum(part.work + work_of(steps=8) for part in parts)

    def _split(self, theta: Tensor) -> list[tuple[Majorants, Tensor]]:
        pieces = theta.split([len(part.start) for part in self._parts])
        return [
            (part, part.project(piece / unit))
            for part, piece, unit in zip(self._parts, pieces, self._units, strict=True)
        ]

    def unpadded(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        constants, slopes = zip(*(part.at(piece) for part, piece in self._split(theta)), strict=True)
        factors, terms = (
            theta.new_tensor(self._factors),
            torch.column_stack([torch.stack(constants), torch.stack(slopes)]),
        )
        total = factors @ terms.add_(terms.abs(), alpha=len(factors) * EPSILON)
        return total[0], total[1:]

    def derivative(self, theta: Tensor, x: Tensor) -> Tensor:
        return torch.cat([part.derivative(piece, x) for part, piece in self._split(theta)])

    def project(self, theta: Tensor) -> Tensor:
        return torch.cat([unit * piece for (_, piece), unit in zip(self._split(theta), self._units, strict=True)])

    def squared_length(self, step: Tensor) -> Tensor:
        pieces = step.split([len(part.start) for part in self._parts])
        return torch.stack([part.squared_length(piece) for part, piece in zip(self._parts, pieces, strict=True)]).sum()
