"""Budgets: one knapsack, or any system Ax ≤ b with A ≥ 0."""

import copy
from dataclasses import replace
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from torchsubmod._core.cache import Portable
from torchsubmod._core.chunks import map_rows
from torchsubmod._core.draws import Seed
from torchsubmod._core.inputs import HOST, ArrayLike, as_mask, as_number, as_tensor, as_vector, require
from torchsubmod._core.masks import as_numbers, count
from torchsubmod._core.matrices import DenseMatrix, SparseMatrix, as_sparse, maxima, products
from torchsubmod._core.matrix_inputs import as_matrix
from torchsubmod._core.numerics import EPSILON
from torchsubmod.constraints.base import Constraint
from torchsubmod.constraints.polytopes.duality import largest_loads
from torchsubmod.constraints.polytopes.packing import CountPolytope, PackingPolytope
from torchsubmod.constraints.protocols import LinearRelaxation, Residuals
from torchsubmod.constraints.rows import Rows
from torchsubmod.constraints.schemes.base import Scheme
from torchsubmod.constraints.schemes.packing import KnapsackPrefix, PackingAlteration, budget_balance

#: A load may pass its capacity by this share of it, according to the precision in which the data came...
SLACK = {torch.float32: 2.0**-23, torch.float64: 2.0**-40}
#: ...and never by more than this, so that whole numbers never overrun.
MOST_SLACK = 0.25


class PackingRows(Constraint):
    """The sets S with A·1_S ≤ b, for A ≥ 0, decided in float64."""

    # If it is set, the one row counts all elements, and allows so many.
    _most: int | None = None

    def __init__(self, rows: SparseMatrix, capacities: Tensor) -> None:
        capacities = _own_copy(capacities)
        limits = with_slack(capacities, rows.values.dtype)
        values = _own_copy(rows.values).double()
        rows = SparseMatrix(rows.rows.cpu(), rows.columns.cpu(), values, rows.n, rows.m).where(values > 0)

        self.n = rows.m
        self._set_up(rows, capacities.double(), limits, offered=values.new_ones(self.n, dtype=torch.bool))

    def _set_up(self, rows: SparseMatrix, capacities: Tensor, limits: Tensor, offered: Tensor) -> None:
        """Subclasses derive what else they need in cached properties, so that `_residual` can start them afresh."""
        usable = offered.index_fill(0, rows.columns[rows.values > limits[rows.rows]], False)
        rows = rows.where(usable[rows.columns])
        # A row with room for all of its elements limits nothing, and must not cost balance.
        rows = rows.where((rows.row_sums() > limits)[rows.rows])
        self._rows, self._limits, self._unusable = Portable(rows), Portable(limits), Portable(~usable)
        self._capacities, self._offered, self._most = capacities, offered, None
        self.polytope = PackingPolytope(rows, capacities, usable.double())

    def _set_up_count(self, n: int, most: int) -> None:
        """What the constructor does for at most `most` of n elements, with 0 < most < n, in a quarter of its time."""
        self.n, self._most, self.polytope = n, most, (polytope := CountPolytope(n, most))
        rows, self._capacities = polytope.inequalities()
        self._rows, self._limits = Portable(rows), Portable(with_slack(self._capacities, torch.float64))
        self._offered = torch.ones(n, dtype=torch.bool, device=HOST)
        self._unusable = Portable(~self._offered)

    def _residual(self, chosen: Tensor, allowed: Tensor) -> Self:
        twin, rows = copy.copy(self), self._rows.host
        for name in list(vars(twin)):
            if isinstance(getattr(type(self), name, None), cached_property):
                delattr(twin, name)
        used = rows.times(chosen.double()[None])[0]
        capacities, limits = (self._capacities - used).clamp(min=0), self._limits.host - used
        twin._set_up(rows, capacities, limits, allowed & ~chosen & ~self._unusable.host)
        return twin

    def for_guessing(self) -> Residuals[Constraint]:
        return replace(super().for_guessing(), after=self._residual)

    def for_searching(self) -> Rows:
        return Rows(self._rows.host, self._limits.host, ~self._unusable.host, most=self._most)

    def for_bounding(self) -> LinearRelaxation:
        return self._relaxed_to(self.polytope, self._overrun)

    def _overrun(self) -> float:
        if self._most is not None:
            return 0.0
        rows, limits = self._rows.host, self._limits.host
        lengths, loads = rows.row_starts().diff(), largest_loads(rows, limits)
        overruns = (loads / self._capacities - 1)[(lengths > 0) & (loads > self._capacities)]
        return float(overruns.max()) + 2 * EPSILON if len(overruns) else 0.0

    def is_feasible(self, mask: ArrayLike) -> Tensor:
        mask = as_mask("mask", mask, self.n)
        if self._most is not None:
            return count(mask, -1) <= self._most
        device = mask.device
        rows, limits, unusable = self._rows.on(device), self._limits.on(device), self._unusable.on(device)

        def fits(sets: Tensor) -> Tensor:
            loads = rows.times(as_numbers(sets, torch.float64))
            return (loads <= limits).all(1) & ~(sets & unusable).any(1)

        return map_rows(fits, mask, max(self.n, len(limits)))


def slack_of(capacities: Tensor, sizes: torch.dtype) -> Tensor:
    """By how much a load may pass each capacity, in float64, given the dtype in which the sizes came."""
    return (max(SLACK[sizes], SLACK[capacities.dtype]) * capacities.double()).clamp(max=MOST_SLACK)


def with_slack(capacities: Tensor, sizes: torch.dtype) -> Tensor:
    """The largest loads that are allowed."""
    return capacities.double() + slack_of(capacities, sizes)


def _own_copy(tensor: Tensor) -> Tensor:
    return tensor.detach().cpu().clone()


def as_capacities(name: str, capacities: ArrayLike, count: int) -> Tensor:
    """`count` capacities ≥ 0, from a vector or from one number for all."""
    tensor = as_tensor(name, capacities)
    if not tensor.is_floating_point():
        rule = "whole numbers add up exactly only below 2**53. Use larger units, or pass a float"
        require(tensor.long() < 2**53, name, tensor, rule)
    return as_vector(name, tensor.expand(count) if tensor.dim() == 0 else tensor, count, low=0)


class _Budgets(PackingRows):
    @cached_property
    def _largest_shares(self) -> Tensor:
        return self._rows.host.row_maxima() / self._limits.host

    def for_guessing(self) -> Residuals[Constraint]:
        rows = self._rows.host
        shares = maxima(rows.columns, rows.values / self._limits.host[rows.rows], self.n)
        return Residuals(self._residual, shares, budget_count=len(rows.rows.unique()))

    def balance(self, b: float) -> Tensor:
        # Each row's rule is monotone, so an element's balances multiply (Lemma 1.6). That is at least the
        # union bounds of Lemmas 4.17 and 4.18, 1 − 2kb and 1 − k(2eb)^(W−1).
        rows, by_row = self._rows.host, budget_balance(self._largest_shares, as_number("b", b, high=1))
        return products(rows.columns, by_row[rows.rows], self.n)


class Knapsack(_Budgets, pickled_as="Knapsack"):
    """A budget on the total cost of the chosen elements.

    Args:
        costs: `(n,)`, ≥ 0.
        budget: ≥ 0.
    """

    def __init__(self, costs: ArrayLike, budget: float) -> None:
        costs = as_vector("costs", costs, low=0)
        self._budget = as_number("budget", budget)
        capacities = as_capacities("budget", budget, 1)
        super().__init__(as_sparse(DenseMatrix(costs[None])), capacities)
        self._keep_arguments(costs=costs, budget=capacities[0])

    def scheme(self, x: ArrayLike, b: float = 1.0, seed: Seed = 0) -> Scheme:
        x, b = self.admit(x, b)
        costs = self._rows.on(x.device).column_sums()
        return KnapsackPrefix(x, b, self.balance(b), costs, float(self._limits.host), seed)

    def __repr__(self) -> str:
        return f"Knapsack(n={self.n}, budget={self._budget:g})"


class Packing(_Budgets, pickled_as="Packing"):
    """Several budgets at once: A·1_S ≤ b.

    Args:
        A: `(m, n)`, dense or sparse, ≥ 0. Each row is a resource, and each column is an element.
        b: the capacities, `(m,)` or one number for all, ≥ 0.
    """

    def __init__(self, A: ArrayLike, b: ArrayLike) -> None:
        rows = as_sparse(as_matrix("A", A, "An element can only use a resource up. For any signs, use Linear"))
        b = as_capacities("b", b, rows.n)
        super().__init__(rows, b)
        self._keep_arguments(A=rows, b=b)

    def scheme(self, x: ArrayLike, b: float = 1.0, seed: Seed = 0) -> Scheme:
        x, b = self.admit(x, b)
        return PackingAlteration(x, b, self.balance(b), self._rows.on(x.device), self._limits.on(x.device), seed)

    def __repr__(self) -> str:
        return f"Packing(n={self.n}, rows={self._rows.host.n})"
