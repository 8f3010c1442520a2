"""Bounds on facility location: majorants that reach the bound of its linear program, and that program itself."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchsubmod._core.matrices import Matrix, SparseMatrix, as_sparse, totals
from torchsubmod._core.numerics import rounding_of
from torchsubmod.objectives.builtin import SumBounding, are_whole
from torchsubmod.objectives.facility_location.arithmetic import best_similarities, surplus
from torchsubmod.objectives.facility_location.offers import entries_above, ranked_offers
from torchsubmod.objectives.protocols.bounding import Expense
from torchsubmod.objectives.protocols.evaluating import Evaluable
from torchsubmod.objectives.protocols.majorants import Majorants
from torchsubmod.objectives.protocols.programs import Program, Subcube

# So few clients are no case of a neighbour graph in place of a matrix that is too large.
_FEW_CLIENTS = 500


def service_program(similarity: Matrix, subcube: Subcube, sets: Tensor, most_entries: int) -> Program | None:
    """The arguments are those of `Bounding.program`. Each client gets for free what good sets are sure to offer it."""
    thresholds = ranked_offers(similarity, sets[0])[2].minimum(best_similarities(similarity, sets).amin(0))
    thresholds = thresholds.maximum(best_similarities(similarity, subcube.inside[None])[0])
    offers = entries_above(similarity, thresholds, subcube.free)
    if offers.values.numel() > 20 * most_entries:
        return None
    offers = as_sparse(offers)
    offers = offers.where(subcube.free[offers.rows] & (offers.values > thresholds[offers.columns]))
    return _of_levels(offers, thresholds) if len(offers.values) <= most_entries else None


def _of_levels(offers: SparseMatrix, thresholds: Tensor) -> Program:
    """A client reaches a level if it reaches the next higher one, or if a member offers just that."""
    order = offers.values.argsort(descending=True, stable=True)
    order = order[offers.columns[order].argsort(stable=True)]
    givers, clients, values = offers.rows[order], offers.columns[order], offers.values[order].double()
    is_new = torch.ones_like(clients, dtype=torch.bool)
    is_new[1:] = (clients.diff() != 0) | (values.diff() != 0)
    level_of, clients, values = is_new.cumsum(0) - 1, clients[is_new], values[is_new]
    levels, higher = torch.arange(len(values), device=values.device), (clients.diff() == 0).nonzero()[:, 0]
    steps = values - thresholds[clients].index_copy(0, higher, values[higher + 1])
    rows, columns = torch.cat([levels, higher + 1, level_of]), torch.cat([levels + offers.n, higher + offers.n, givers])
    signs = values.new_full((len(rows),), -1).index_fill_(0, levels, 1)
    matrix = SparseMatrix.from_entries(rows, columns, signs, len(levels), offers.n + len(levels))
    constant = float(thresholds.sum()) * (1 + rounding_of(offers.m))
    return Program(constant, torch.cat([steps.new_zeros(offers.n), steps]), matrix, torch.zeros_like(steps))


class ServiceBounding(SumBounding):
    def __init__(
        self,
        f: Evaluable,
        offers: Matrix,
        expense: Callable[[Tensor], Expense | None],
        spreads: Tensor | None,
        has_neighbours: bool,
        must_serve_all: bool,
    ) -> None:
        """`spreads` is as in `Levels`. `has_neighbours` if the offers are known to be each client's best few."""
        self.f, self._similarity, self._expense, self._spreads = f, offers, expense, spreads
        self._has_neighbours, self._must_serve_all = has_neighbours, must_serve_all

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

    def out_of_reach(self) -> list[int]:
        return (self._similarity.column_sums() == 0).nonzero()[:, 0].tolist() if self._must_serve_all else []

    def service_needs(self) -> SparseMatrix | None:
        if not self._must_serve_all or self._similarity.values.count_nonzero() == self.f.n * self._similarity.m:
            return None
        offers = as_sparse(self._similarity)
        offers = offers.where(offers.values > 0).transposed()
        return offers.with_values(torch.ones_like(offers.values)).take_rows(offers.row_starts().diff() > 0)

    def majorants(self, mask: Tensor, tilt: Tensor) -> list[Majorants]:
        return [Levels(self._similarity, mask, self._spreads)]

    def program(self, subcube: Subcube, sets: Tensor, most_entries: int) -> Program | None:
        return service_program(self._similarity, subcube, sets, most_entries)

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
        self.start, self._thresholds = (ranked[0] + ranked[1]) / 2, ranked[-1]
        if spreads is not None:
            # Halfway down to an offer of 0 would be far below every real one.
            self.start = self.start.maximum(ranked[0] - spreads)
        self._similarity, self.rounding = entries_above(similarity, self._thresholds), rounding_of(similarity.m)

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
        return torch.maximum(theta, self._thresholds)
