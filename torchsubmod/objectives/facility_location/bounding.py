"""The majorants of facility location, which reach the bound of its linear program."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchsubmod._core.costs import work_of
from torchsubmod._core.matrices import Matrix, SparseMatrix, totals
from torchsubmod._core.roundoff import rounding_of
from torchsubmod.objectives.builtin import SumBounding, are_whole
from torchsubmod.objectives.facility_location.compact_model import service_program
from torchsubmod.objectives.facility_location.kernels import surplus
from torchsubmod.objectives.facility_location.offers import entries_above, ranked_offers
from torchsubmod.objectives.protocols.bounding import Expense
from torchsubmod.objectives.protocols.evaluating import Evaluable
from torchsubmod.objectives.protocols.majorants import Majorants
from torchsubmod.objectives.protocols.programs import Core, Program

# So few clients are no case of a neighbour graph in place of a matrix that is too large.
_FEW_CLIENTS = 500


class ServiceBounding(SumBounding):
    def __init__(
        self,
        f: Evaluable,
        offers: Matrix,
        expense: Callable[[Tensor], Expense | None],
        spreads: Tensor | None,
        has_neighbours: bool,
    ) -> None:
        """`spreads` is as in `Levels`. `has_neighbours` if the offers are known to be each client's best few."""
        self.f, self._similarity, self._expense, self._spreads = f, offers, expense, spreads
        self._has_neighbours = has_neighbours

    def caveat(self, mask: Tensor) -> str | None:
        """A square matrix with equally many entries in each column is taken for a neighbour graph too."""
        graph = self._similarity
        if not isinstance(graph, SparseMatrix) or graph.m < _FEW_CLIENTS or not mask.any():
            return None
        reached = len(graph.columns[graph.entries_in(mask.nonzero()[:, 0])[1]].unique())
        if 2 * reached >= graph.m or not (self._has_neighbours or _is_regular(graph)):
            return None
        return (
            f"In this neighbour graph, the {int(mask.sum()):,} chosen elements reach only {reached / graph.m:.1%} "
            "of the clients, and the others had no say. Build f by from_features(X, dense=False) without neighbors, "
            "or with several times n / k of them."
        )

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


def _is_regular(graph: SparseMatrix) -> bool:
    if graph.n != graph.m or len(graph.values) % graph.m or len(graph.values) == graph.m:
        return False
    return bool((totals(graph.columns, torch.ones_like(graph.columns), graph.m) == len(graph.values) // graph.m).all())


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
        # Finding the few rows that count would wait for a device, which reads all of them sooner.
        if not x.is_cpu and isinstance(offers := self._similarity, SparseMatrix):
            return 1 - totals(offers.columns, offers.by_row(x) * (offers.values > offers.by_column(theta)), offers.m)
        support = x.nonzero()[:, 0] if x.is_cpu else torch.arange(len(x), device=x.device)
        return 1 - self._similarity.column_totals(
            support, x[support], lambda values, columns: values.gt_(theta[columns])
        )

    def project(self, theta: Tensor) -> Tensor:
        return torch.maximum(theta, self._floors)
