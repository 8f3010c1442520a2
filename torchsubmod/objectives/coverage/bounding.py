"""Certain coverage is bounded as facility location is, and probabilistic coverage as a concave function of sums."""

import torch
from torch import Tensor

from torchsubmod._core.matrices import Matrix, SparseMatrix, as_sparse
from torchsubmod.objectives.builtin import SumBounding, are_whole
from torchsubmod.objectives.concave.tangents import Tangents
from torchsubmod.objectives.coverage.kernels import logarithms_of
from torchsubmod.objectives.facility_location.bounding import Levels
from torchsubmod.objectives.facility_location.compact_model import service_program
from torchsubmod.objectives.protocols.evaluating import Evaluable
from torchsubmod.objectives.protocols.majorants import Majorants
from torchsubmod.objectives.protocols.programs import Core, Program

# exp(−this) is below all rounding error.
_CERTAIN = 50.0
_TANGENTS = 1024


class CoverageBounding(SumBounding):
    def __init__(self, f: Evaluable, incidence: Matrix, weights: Tensor) -> None:
        self.f, self._incidence, self._weights = f, incidence, weights

    def majorants(self, mask: Tensor, tilt: Tensor) -> list[Majorants]:
        p, weights = as_sparse(self._incidence), self._weights
        if not logarithms_of(self._incidence):
            return [Levels(self._offers(p), mask)]
        # A concept is covered with probability 1 − exp(−Σ a), for a = −log(1 − p).
        amounts = p.with_values(-torch.log1p(-p.values).clamp(min=-_CERTAIN))
        points = torch.logspace(-9, 1.5, _TANGENTS, dtype=torch.float64, device=mask.device)
        sums = amounts.transposed().times(mask.double()[None])[0].clamp(max=2)
        return [Tangents(amounts, weights, lambda t: -(-t).expm1(), points, (-points).exp(), sums, self.f.roundoff)]

    def _offers(self, incidence: SparseMatrix) -> SparseMatrix:
        return incidence.with_values(incidence.values * self._weights[incidence.columns])

    def program(self, core: Core, sets: Tensor, most_entries: int) -> Program | None:
        if logarithms_of(self._incidence):
            return super().program(core, sets, most_entries)
        return service_program(self._offers(as_sparse(self._incidence)), core, sets, most_entries)

    def is_whole(self) -> bool:
        return are_whole(self._incidence.values, self._weights)

    def saturation(self) -> tuple[SparseMatrix, Tensor] | None:
        if logarithms_of(self._incidence):
            return None
        covers = as_sparse(self._incidence).transposed()
        return covers, ((self._weights > 0) & (covers.row_sums() > 0)).double()
