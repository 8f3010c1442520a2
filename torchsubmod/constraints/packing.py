"""Budgets: one knapsack, or any system Ax ≤ b with A ≥ 0."""

from functools import cached_property

from torch import Tensor

from torchsubmod._core.draws import Seed
from torchsubmod._core.inputs import ArrayLike, as_number, as_vector
from torchsubmod._core.matrices import DenseMatrix, as_sparse, maxima, products
from torchsubmod._core.matrix_inputs import as_matrix
from torchsubmod.constraints.base import Constraint
from torchsubmod.constraints.budgets import PackingRows, as_capacities
from torchsubmod.constraints.protocols import Residuals
from torchsubmod.schemes.base import Scheme
from torchsubmod.schemes.knapsack import KnapsackPrefix, budget_balance
from torchsubmod.schemes.packing import PackingAlteration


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
    """The sets whose costs add up to at most the budget.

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
    """The sets S with A·1_S ≤ b.

    Args:
        A: `(m, n)`, dense or sparse, ≥ 0. Rows are resources, and columns are the candidates.
        b: `(m,)`, ≥ 0.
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
