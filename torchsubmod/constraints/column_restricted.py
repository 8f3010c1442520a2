"""Packing in which an element takes the same amount of every resource that it uses."""

from functools import cached_property

import torch
from torch import Tensor

from torchsubmod._core.draws import Seed
from torchsubmod._core.inputs import HOST, ArrayLike, as_number, as_vector, require
from torchsubmod._core.matrices import SparseMatrix, as_sparse, products
from torchsubmod._core.matrix_inputs import as_matrix
from torchsubmod.constraints.base import Constraint
from torchsubmod.constraints.budgets import PackingRows, as_capacities, with_slack
from torchsubmod.constraints.protocols import RoundingAids
from torchsubmod.schemes.base import Scheme
from torchsubmod.schemes.queueing import GROUPING_LOSS, Lanes, Queueing, demand_classes, grouped_lanes, queue_loss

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
    """The sets S with Σ_{j∈S} A_ij · d_j ≤ b_i in every row.

    A guarantee needs unit demands, or no bottleneck: no demand may exceed the least capacity.

    Args:
        A: `(m, n)` of zeros and ones, dense or sparse.
        demands: `(n,)`, ≥ 0.
        b: `(m,)`, ≥ 0, or one number for all rows.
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
