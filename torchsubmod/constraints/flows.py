"""Packing in which an element takes the same amount of every resource that it uses, as a route through a tree does."""

from collections.abc import Hashable, Iterable, Sequence
from functools import cached_property

import torch
from torch import Tensor

from torchsubmod._core.draws import Seed
from torchsubmod._core.inputs import HOST, ArrayLike, as_number, as_vector, require
from torchsubmod._core.matrices import SparseMatrix, as_sparse, products
from torchsubmod._core.matrix_inputs import as_matrix
from torchsubmod._core.trees import numbered_tree, route
from torchsubmod.constraints.base import Constraint
from torchsubmod.constraints.packing import PackingRows, as_capacities, with_slack
from torchsubmod.constraints.protocols import RoundingAids
from torchsubmod.constraints.schemes.base import Scheme
from torchsubmod.constraints.schemes.queueing import (
    GROUPING_LOSS,
    Lanes,
    Queueing,
    demand_classes,
    grouped_lanes,
    queue_loss,
)

_LARGE, _SMALL, _FREE = 0, 1, 2


class Demands(PackingRows):
    """Unit demands queue for their resources. Others are grouped into classes of unit demands (Theorem 4.20)."""

    def __init__(self, uses: SparseMatrix, demands: Tensor, capacities: Tensor, ranks: Tensor) -> None:
        """`uses` marks the elements (columns) of each resource. Elements with lower `ranks` are served first."""
        demands = demands.detach().cpu()
        self._demands, self._ranks, self._is_unit = demands.double().clone(), ranks, bool((demands == 1).all())
        pattern = SparseMatrix(uses.rows.cpu(), uses.columns.cpu(), demands[uses.columns.cpu()], uses.n, uses.m)
        super().__init__(pattern, with_slack(capacities, capacities.dtype).floor() if self._is_unit else capacities)

    def _unit_balance(self, b: float) -> Tensor:
        """Each element's balance with unit demands and these capacities."""
        rows = self._rows.host
        return self._product(rows.columns, queue_loss(self._capacities[rows.rows], b))

    def _class_balance(self, b: float) -> Tensor:
        """Each element's balance with unit demands, whatever the capacities."""
        rows = self._rows.host
        return self._product(rows.columns, torch.full_like(rows.values, b))

    def _product(self, elements: Tensor, losses: Tensor) -> Tensor:
        # Surviving in a lane is a decreasing event, so the chances multiply (the FKG inequality).
        return products(elements, 1 - losses, self.n)

    @cached_property
    def _has_bottleneck(self) -> bool:
        demands, limits = self._demands[self._offered], self._limits.host
        return bool(len(demands) and len(limits) and demands.max() > limits.min())

    @cached_property
    def _classes(self) -> Tensor:
        limits = self._limits.host[self._rows.host.rows]
        return demand_classes(self._demands, float(limits.min()) if len(limits) else 1.0)

    @cached_property
    def _sides(self) -> Tensor:
        contending = self._rows.host.columns
        return torch.full_like(self._classes, _FREE).index_copy_(
            0, contending, self._classes[contending].clamp(max=_SMALL)
        )

    def _is_grouped(self, b: float) -> bool:
        return not self._is_unit and not self._has_bottleneck and GROUPING_LOSS * b < 1

    def _has_both_sides(self, among: Tensor) -> bool:
        return {_LARGE, _SMALL} <= set(self._sides[among].unique().tolist())

    def balance(self, b: float) -> Tensor:
        return self._balance(as_number("b", b, high=1), self._offered)

    def _balance(self, b: float, among: Tensor) -> Tensor:
        if self._is_unit:
            return self._unit_balance(b)
        if self._has_bottleneck:
            return torch.zeros(self.n, dtype=torch.float64, device=HOST)
        balance = self._class_balance(min(GROUPING_LOSS * b, 1))
        return balance.where(self._sides == _FREE, balance / 2) if self._has_both_sides(among) else balance

    def scheme(self, x: ArrayLike, b: float = 1.0, seed: Seed = 0) -> Scheme:
        x, b = self.admit(x, b)
        support, rows, sides = (x > 0).cpu(), self._rows.on(x.device), None
        # Where the theorem proves nothing, queueing with the true demands keeps far more than grouping would.
        lanes = Lanes(rows.rows, rows.columns, rows.values, self._limits.on(x.device))
        if self._is_grouped(b):
            lanes = grouped_lanes(rows, self._classes.to(x.device), x, b)
            sides = self._sides.to(x.device) if self._has_both_sides(support) else None
        return Queueing(x, b, self._balance(b, support), lanes, self._ranks.to(x.device), seed, sides)

    def for_rounding(self) -> RoundingAids[Constraint]:
        if self._is_redefined or not (self._is_grouped(0) and self._has_both_sides(self._offered)):
            return RoundingAids()
        nothing = torch.zeros_like(self._offered)
        return RoundingAids(splits=[self._residual(nothing, self._sides != side) for side in (_SMALL, _LARGE)])

    def __repr__(self) -> str:
        return f"{type(self).__name__}(n={self.n}, resources={self._rows.host.n})"


class ColumnRestricted(Demands, pickled_as="ColumnRestricted"):
    """Each element has one demand, which it puts on every resource that it uses: Σ_{j∈S} A_ij · d_j ≤ b_i.

    Rounding has a guarantee only if all demands are 1, or no demand exceeds the smallest capacity.

    Args:
        A: `(m, n)` of zeros and ones, dense or sparse. A_ij says whether element j uses resource i.
        demands: d, `(n,)`, ≥ 0.
        b: the capacities, `(m,)` or one number for all, ≥ 0.
    """

    def __init__(self, A: ArrayLike, demands: ArrayLike, b: ArrayLike) -> None:
        uses = as_sparse(as_matrix("A", A, "Mark a use with 1"))
        valid, rule = (uses.values == 0) | (uses.values == 1), "entries must be 0 or 1. For other sizes, use Packing"
        require(valid, "A", uses.values, rule, uses.position)
        demands = as_vector("demands", demands, uses.m, low=0)
        # The smallest go first, so that they are not stuck behind one that fills a resource.
        ranks = demands.cpu().argsort(stable=True).argsort()
        b = as_capacities("b", b, uses.n)
        super().__init__(uses.where(uses.values == 1), demands, b, ranks)
        self._keep_arguments(A=uses, demands=demands, b=b)


class TreeFlow(Demands, pickled_as="TreeFlow"):
    """Pairs of vertices whose demands, each sent along its path in a tree, overload no edge.

    The paths may have 50 million edges in all. Rounding has a guarantee only if all demands are 1, or no demand exceeds
    the smallest capacity.

    Args:
        edges: the tree, as pairs of vertices. Vertices may be any hashable values.
        capacities: one for each edge, or one number for all.
        pairs: the n elements, as pairs of vertices.
        demands: `(n,)`, ≥ 0. By default each is 1.

    Example:
        >>> edges = [("a", "hub"), ("b", "hub"), ("c", "hub")]
        >>> network = ts.TreeFlow(edges, 1, pairs=[("a", "b"), ("b", "c"), ("c", "hub")])
        >>> network.is_feasible([[1, 0, 1], [1, 1, 0]]).tolist()
        [True, False]
    """

    def __init__(
        self,
        edges: Iterable[Sequence[Hashable]],
        capacities: ArrayLike,
        pairs: Iterable[Sequence[Hashable]],
        demands: ArrayLike | None = None,
    ) -> None:
        ends, terminals = numbered_tree(edges, pairs)
        self._routes = routes = route(ends, terminals)
        n, ones = len(routes.top_depths), torch.ones_like(routes.edges, dtype=torch.float64)
        demands = ones.new_ones(n) if demands is None else as_vector("demands", demands, n, low=0)
        uses = SparseMatrix.from_entries(routes.edges, routes.arms // 2, ones, routes.edge_count, n)
        ranks = routes.top_depths.argsort(stable=True).argsort()
        capacities = as_capacities("capacities", capacities, routes.edge_count)
        super().__init__(uses, demands, capacities, ranks)
        self._keep_arguments(edges=ends, capacities=capacities, pairs=terminals, demands=demands)

    @cached_property
    def _binding(self) -> tuple[Tensor, Tensor]:
        """The arm and the edge of each use that can be refused, from the top of each arm down."""
        arms, edges = self._routes.arms, self._routes.edges
        binds = (self._rows.host.row_starts().diff() > 0)[edges] & ~self._unusable.host[arms // 2]
        return arms[binds], edges[binds]

    @cached_property
    def _narrowings(self) -> tuple[Tensor, Tensor]:
        """The pair and the capacity wherever an arm gets narrower than ever before.

        Earlier pairs enter an arm from its top, so their load falls along it, and only these edges can refuse.
        """
        arms, edges = self._binding
        widths = self._capacities.unique(return_inverse=True)[1]
        # Each arm lies wholly below the one before, so that one running minimum serves them all.
        least = (widths[edges] - arms * len(widths)).cummin(0).values
        narrower = least.diff(prepend=least[:1] + 1) < 0
        return arms[narrower] // 2, self._capacities[edges[narrower]]

    def _unit_balance(self, b: float) -> Tensor:
        # At least Lemma 4.19's 1 − 2eb / (1 − eb), which sums looser losses over every capacity.
        pairs, capacities = self._narrowings
        return self._product(pairs, queue_loss(capacities, b))

    @cached_property
    def _arm_lengths(self) -> Tensor:
        return self._binding[0].bincount(minlength=2 * self.n).view(self.n, 2)

    def _class_balance(self, b: float) -> Tensor:
        # The narrowings of an arm have distinct capacities, at worst 1, 2, 3, ...
        longest = int(self._arm_lengths.max()) if self.n else 0
        survivals = (1 - queue_loss(torch.arange(1, longest + 1, dtype=torch.float64, device=HOST), b)).cumprod(0)
        return torch.cat([survivals.new_ones(1), survivals])[self._arm_lengths].prod(1)
