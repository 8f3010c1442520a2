"""The majorants of facility location, which reach the bound of its linear program."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchsubmod._core.costs import work_of
from torchsubmod._core.matrices import Matrix
from torchsubmod._core.roundoff import rounding_of
from torchsubmod.objectives.builtin import SumBounding, are_whole
from torchsubmod.objectives.facility_location.compact_model import service_program
from torchsubmod.objectives.facility_location.kernels import surplus
from torchsubmod.objectives.facility_location.offers import entries_above, ranked_offers
from torchsubmod.objectives.protocols.bounding import Expense
from torchsubmod.objectives.protocols.evaluating import Evaluable
from torchsubmod.objectives.protocols.majorants import Majorants
from torchsubmod.objectives.protocols.programs import Core, Program


class ServiceBounding(SumBounding):
    def __init__(
        self, f: Evaluable, offers: Matrix, expense: Callable[[Tensor], Expense | None], spreads: Tensor | None
    ) -> None:
        """`spreads` is as in `Levels`."""
        self.f, self._similarity, self._expense, self._spreads = f, offers, expense, spreads

    def value_with_gains(self, mask: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        value, gains = self.f.value_and_gains(mask[None])
        return value, gains[0], self.f.roundoff * gains[0]

    def expense(self, mask: Tensor) -> Expense | None:
        return self._expense(mask)

    def majorants(self, mask: Tensor, tilt: Tensor) -> list[Majorants]:
        return [Levels(self._similarity, mask, self._spreads)]

    def program(self, core: Core, sets: Tensor, most_entries: int) -> Program | None:
        return service_program(self._similarity, core, sets, most_entries)

    def is_whole(self) -> bool:
        return are_whole(self._similarity.values)


class Levels(Majorants):
    """f(T) ≤ Σ_c u_c + Σ_{j∈T} Σ_c max(s_jc − u_c, 0), for any levels u ≥ 0. The best u gives the LP's bound."""

    def __init__(self, similarity: Matrix, mask: Tensor, spreads: Tensor | None = None) -> None:
        """A client's offers above 0 lie within its `spreads` of each other, if those are known."""
        ranked = ranked_offers(similarity, mask)
        self.start, self._floors = (ranked[0] + ranked[1]) / 2, ranked[-1]
        if spreads is not None:
            # Halfway down to an offer of 0 would be far below every real one.
            self.start = self.start.maximum(ranked[0] - spreads)
        self._similarity, self.rounding = entries_above(similarity, self._floors), rounding_of(similarity.m)
        self.work = work_of(steps=40) + self._similarity.pass_work

    def unpadded(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        return theta.sum(), surplus(self._similarity, theta[None])[0]

    def derivative(self, theta: Tensor, x: Tensor) -> Tensor:
        support = x.nonzero()[:, 0]
        return 1 - self._similarity.column_totals(
            support, x[support], lambda values, columns: values.gt_(theta[columns])
        )

    def project(self, theta: Tensor) -> Tensor:
        return torch.maximum(theta, self._floors)
