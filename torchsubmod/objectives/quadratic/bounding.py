"""Bounds on a quadratic form. What its synergies can add depends on how many elements fit into a set."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchsubmod._core.cache import lazy
from torchsubmod._core.masks import as_numbers
from torchsubmod._core.matrices import Matrix, SparseMatrix, as_sparse, stack_rows
from torchsubmod._core.numerics import rounding_of
from torchsubmod._core.stopping import part_of_the_time
from torchsubmod.objectives.protocols.bounding import Bounding, Budget
from torchsubmod.objectives.protocols.evaluating import Evaluable
from torchsubmod.objectives.protocols.majorants import Majorants
from torchsubmod.objectives.protocols.programs import Program, Subcube
from torchsubmod.objectives.quadratic.arithmetic import Form
from torchsubmod.objectives.quadratic.eigenvalues import bound_within_budget, eigenvalue_bound
from torchsubmod.objectives.quadratic.majorants import EdgeBounds, McCormick, best_partners

# A family with a parameter for each pair takes at most so many entries of the matrix.
_MOST_ENTRIES = 2**21


class PairBounding(Bounding):
    def __init__(self, f: Evaluable, form: Form, budgets: Sequence[Budget] = ()) -> None:
        self.f, self._form, self._budgets = f, form, budgets

    def within(self, budgets: Sequence[Budget]) -> Bounding:
        return PairBounding(self.f, self._form, budgets)

    @lazy
    def _partners(self) -> tuple[Tensor, Tensor, Budget]:
        """`best_partners` under the budget that leaves them least."""
        form, n = self._form, self.f.n
        budgets = self._budgets or [Budget(torch.ones(n, dtype=torch.float64, device=self.f.device), n)]
        found = [(*best_partners(form.pairs, -form.tradeoff, budget), budget) for budget in budgets]
        return min(found, key=lambda own: float(own[0].sum()))

    def synergies(self) -> Tensor | float:
        """Each of a pair gets half of it."""
        return self._partners[0] / 2 if self._form.has_synergies() else 0.0

    def majorants(self, mask: Tensor, tilt: Tensor) -> list[Majorants]:
        form = self._form
        alone, sizes, pairs = form.alone(), form.sizes(), form.pairs.scaled(form.tradeoff)
        if not form.has_synergies():
            families = _by_overlaps(alone, pairs, sizes, mask)
        elif pairs.values.numel() > _MOST_ENTRIES:
            families = _by_overlaps(alone + self.synergies(), pairs.mapped(torch.relu), sizes, mask)
        else:
            _, prices, budget = self._partners
            families = [McCormick(alone, self._listed(torch.ones_like(mask)), sizes, budget, prices)]
        with part_of_the_time(0.8):
            within = form.has_synergies() and bound_within_budget(alone, pairs, sizes, mask, self._partners[2])
            return [*families, *filter(None, [within or eigenvalue_bound(alone, pairs, sizes, tilt)])]
        return families

    def _listed(self, among: Tensor) -> SparseMatrix:
        """What each pair adds to the value, once."""
        pairs = as_sparse(self._form.pairs)
        pairs = pairs.where((pairs.rows < pairs.columns) & among[pairs.rows] & among[pairs.columns])
        return pairs.with_values(-self._form.tradeoff * pairs.values)

    def program(self, subcube: Subcube, sets: Tensor, most_entries: int) -> Program | None:
        """A variable for each pair of free elements is 1 if both are in."""
        form, inside = self._form, subcube.inside.double()
        if int(form.pairs.values.count_nonzero()) > 20 * most_entries:
            return None
        if 2 * len((pairs := self._listed(subcube.free)).values) > most_entries:
            return None
        overlaps = form.tradeoff * form.pairs.times(inside[None])[0]
        error = self.f.roundoff * (form.sizes() + overlaps.abs()).where(subcube.inside | subcube.free, 0).sum()
        constant = (form.alone() - overlaps / 2) @ inside + error
        gains = torch.cat([(form.alone() - overlaps).where(subcube.free, 0), pairs.values])
        rows, limits = _products(pairs)
        if form.has_synergies():
            rows = stack_rows([rows, _times_each_member(self._partners[2], pairs, subcube)])
        return Program(float(constant), gains, rows, torch.cat([limits, limits.new_zeros(rows.n - len(limits))]))

    def value_errors(self, masks: Tensor, values: Tensor, given: Tensor | None = None) -> Tensor:
        sizes = self._form.sizes()
        counted = as_numbers(masks if given is None else masks & ~given, sizes.dtype)
        return self.f.roundoff * (2 * counted @ sizes + values.abs())

    def gains_and_errors(self, mask: Tensor) -> tuple[Tensor, Tensor]:
        gains = self.f.gains(mask)
        return gains, self.f.roundoff * (2 * self._form.sizes() + gains.abs())

    def least_gains(self, is_quick: bool) -> tuple[Tensor, Tensor]:
        gains, sizes = self._form.least_gains()
        return gains, self.f.roundoff * sizes

    def is_whole(self) -> bool:
        return self._form.is_whole()


def _by_overlaps(alone: Tensor, pairs: Matrix, sizes: Tensor, mask: Tensor) -> list[Majorants]:
    # These are not convex in z, so both a start for small sets and one for large sets are worth a try.
    level = (alone.sum() / pairs.values.sum()).nan_to_num(0).clamp(0, 1).sqrt().expand(len(mask))
    return [EdgeBounds(alone, pairs, sizes, z) for z in (mask.double(), level)]


def _products(pairs: SparseMatrix) -> tuple[SparseMatrix, Tensor]:
    """x_i + x_j − y ≤ 1 for an overlap, and y ≤ x_i and y ≤ x_j for a synergy (McCormick 1976)."""
    own, is_overlap = pairs.n + torch.arange(len(pairs.values), device=pairs.values.device), pairs.values < 0

    def rows_of(is_meant: Tensor, columns: list[Tensor], signs: list[int]) -> SparseMatrix:
        numbers = torch.arange(count := int(is_meant.sum()), device=own.device).repeat_interleave(len(signs))
        entries = torch.column_stack(columns)[is_meant].flatten(), pairs.values.new_tensor(signs).repeat(count)
        return SparseMatrix(numbers, *entries, count, pairs.n + len(own))

    overlaps = rows_of(is_overlap, [pairs.rows, pairs.columns, own], [1, 1, -1])
    rows = stack_rows([overlaps, *(rows_of(~is_overlap, [end, own], [-1, 1]) for end in (pairs.rows, pairs.columns))])
    return rows, (torch.arange(rows.n, device=own.device) < overlaps.n).double()


def _times_each_member(budget: Budget, pairs: SparseMatrix, subcube: Subcube) -> SparseMatrix:
    """Σ_j c_j y_ij ≤ (room − c_i) x_i over the synergies of each element."""
    costs, n, own = budget.costs, pairs.n, (pairs.values > 0).nonzero()[:, 0]
    rooms = budget.room * (1 + rounding_of(n)) - costs @ subcube.inside.double() - costs
    ends, elements = torch.stack([pairs.rows[own], pairs.columns[own]]), torch.arange(n, device=own.device)
    rows, columns = torch.cat([elements, ends.flatten()]), torch.cat([elements, (n + own).repeat(2)])
    values = torch.cat([-rooms.where(subcube.free, 0), costs[ends.flip(0)].flatten()])
    return SparseMatrix.from_entries(rows, columns, values, n, n + len(pairs.values))
