"""Bounds on a log-determinant, and how far rounding moves it."""

import math
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from torchsubmod._core.cholesky import last_pivots, solve_lower
from torchsubmod._core.chunks import map_rows, spans
from torchsubmod._core.masks import members
from torchsubmod._core.numerics import rounding_of
from torchsubmod._core.stopping import has_time_for
from torchsubmod.objectives.log_determinant.arithmetic import LEAST_PIVOT, crossings, factorise, shadows, submatrices
from torchsubmod.objectives.log_determinant.definiteness import Findings
from torchsubmod.objectives.log_determinant.envelopes import Climb, Concave, Factorised, Linx, lowest_tangents
from torchsubmod.objectives.protocols.bounding import Bounding
from torchsubmod.objectives.protocols.evaluating import Evaluable
from torchsubmod.objectives.protocols.majorants import Blends, Majorants

# With time for fewer tangents than this, a relaxation is not worth starting.
_FEWEST_TANGENTS = 20
# The linx bound keeps several matrices of this many rows.
_LARGEST_LINX = 2000
# A point of the factorised bound spreads over so many elements for each member, and so many more.
_SPREAD, _LEAST_SPREAD = 3, 100
# Its rows have at most so many entries.
_MOST_ENTRIES = 2**24


class PivotBounding(Bounding):
    def __init__(self, f: Evaluable, kernel: Tensor, regularizer: float, findings: Callable[[], Findings]) -> None:
        self.f, self._kernel, self._regularizer, self._findings = f, kernel, regularizer, findings
        self._diagonal = kernel.diagonal().double() + regularizer

    def majorants(self, mask: Tensor, tilt: Tensor) -> list[Majorants]:
        anchored = super().majorants(mask, tilt)
        if not (mask.any() and not mask.all() and tilt.isfinite().all()):
            return anchored
        climbs = [Climb(function, start, tilt) for function, start in self._relaxations(mask)]
        if not (tangents := lowest_tangents(climbs)):
            return anchored
        constants, slopes = (torch.stack(own) for own in list(zip(*tangents, strict=True))[1:])
        return [Blends(constants, slopes), *anchored]

    def _relaxations(self, mask: Tensor) -> Iterator[tuple[Concave, Tensor]]:
        """Those that there is time for, each with a first point."""
        n, size, corner = len(mask), int(mask.sum()), mask.double()
        support, lift = min(_SPREAD * size + _LEAST_SPREAD, n), self._findings().lift
        seconds = _FEWEST_TANGENTS * Factorised.seconds_at(n, size, support)
        if math.isfinite(lift) and n * support <= _MOST_ENTRIES and has_time_for(seconds):
            # The factorisation that found the lift was exact for a matrix this close.
            shift = lift + rounding_of(n) * float((self._diagonal.abs() + lift).sum())
            yield Factorised(self._kernel, shift, max(self._regularizer - lift, 0), size, support), corner
        if n <= _LARGEST_LINX and has_time_for(_FEWEST_TANGENTS * Linx.seconds_at(n)):
            gains, everything = self.f.gains(mask), members(torch.ones_like(mask)[None])
            matrix = submatrices(self._kernel, self._regularizer, *everything)[0]
            yield Linx(matrix, float(gains[mask].min() + gains[~mask].max()) / 2), (corner + size / n) / 2

    def value_errors(self, masks: Tensor, values: Tensor, given: Tensor | None = None) -> Tensor:
        if given is not None:
            errors = self.value_errors(masks | given, values) + self.value_errors(given, values)
            return errors * (masks & ~given).any(-1)
        return map_rows(self._errors_of, masks, int(masks.sum(-1).max()) ** 2 if masks.numel() else 1)

    def _factors(self, indices: Tensor, filled: Tensor) -> Tensor:
        return factorise(submatrices(self._kernel, self._regularizer, indices, filled))

    def _errors_of(self, masks: Tensor) -> Tensor:
        """Factorising moves each entry by a share of its diagonals, which counts the more, the less its pivot keeps."""
        indices, filled = members(masks)
        pivots, diagonal = last_pivots(self._factors(indices, filled)), self._diagonal[indices]
        terms = diagonal / pivots + diagonal.log().abs() + pivots.log().abs()
        return rounding_of(indices.shape[1]) * terms.where(filled, 0).sum(1)

    def gains_and_errors(self, mask: Tensor) -> tuple[Tensor, Tensor]:
        (indices, filled), diagonal = members(mask[None]), self._diagonal
        factors, everything = self._factors(indices, filled), torch.arange(len(mask), device=mask.device)
        pivots, inherited = diagonal.clone(), torch.zeros_like(diagonal)
        for span in spans(len(mask), indices.numel(), mask.device):
            cast = shadows(factors, crossings(self._kernel, indices, everything[None, span]), filled)[0]
            pivots[span] -= cast.square().sum(0)
            # An outsider inherits the errors of the members that explain it.
            inherited[span] = diagonal[indices[0]] @ solve_lower(factors[0], cast, transposed=True).square()
        pivots.clamp_(min=LEAST_PIVOT)
        gains = pivots.log()
        is_rounded = (self._kernel.diagonal() != 0) | (inherited > 0)
        highest = (pivots + rounding_of(indices.numel()) * (diagonal + inherited) * is_rounded).log()
        return gains, highest - gains + rounding_of(0) * highest.abs()

    def least_gains(self, is_quick: bool) -> tuple[Tensor, Tensor]:
        least = self._findings().least_gains.to(self._kernel.device)
        return least, rounding_of(0) * least.abs()
