"""Regions of the form Ax ≤ b with entries of any signs. They are not down-closed."""

import math
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchsubmod._core.cache import Portable
from torchsubmod._core.chunks import map_rows
from torchsubmod._core.matrices import SparseMatrix, as_scipy, stack_rows, totals
from torchsubmod._core.numerics import EPSILON, rounding_of, unit_scales
from torchsubmod._core.stopping import give_up
from torchsubmod.constraints.polytopes.base import TOLERANCE, Polytope
from torchsubmod.constraints.polytopes.cvxpy_program import EmptyRegion
from torchsubmod.constraints.polytopes.duality import box_bound, charges_at
from torchsubmod.constraints.polytopes.group_limits import GroupLimits, group_limits
from torchsubmod.constraints.polytopes.packing import QUICK_LP, PackingPolytope
from torchsubmod.constraints.polytopes.packing_program import KeptProgram
from torchsubmod.constraints.polytopes.projection import ExplicitPolytope, onto_group_limits
from torchsubmod.constraints.polytopes.rough_program import RoughProgram
from torchsubmod.errors import SolverError

# Beyond so many rows or columns, the simplex method can take minutes, and a solver's run does without it.
_MOST_ROWS, _MOST_COLUMNS = 1200, 20_000


class LinearPolytope(ExplicitPolytope):
    """{0 ≤ x ≤ upper : Ax ≤ b}. Counts in disjoint groups have a closed form, and the rest is an LP."""

    down_closed = False
    _absorbs_packing = True

    def __init__(
        self, rows: SparseMatrix, limits: Tensor, upper: Tensor, warm: bool = False, may_be_rough: bool = False
    ) -> None:
        """An oracle that is rough may break the rows a little. The bound holds all the same."""
        super().__init__(upper)
        # Solvers' tolerances are absolute, so bring each row's entries near 1. A power of two does it exactly.
        scales = unit_scales(rows.row_sizes())
        self._rows, self._limits, self._warm = rows.with_values(rows.values * scales[rows.rows]), limits * scales, warm
        self.is_rough = may_be_rough and (rows.n > _MOST_ROWS or self.n > _MOST_COLUMNS)

    def inequalities(self) -> tuple[SparseMatrix, Tensor]:
        """A and b on the host, each row in a unit of its own."""
        return self._rows, self._limits

    @cached_property
    def _counts(self) -> tuple[Portable[GroupLimits], bool] | None:
        """A region with a closed form that holds this one, and whether the two are equal."""
        upper, rows = self.upper(), self._rows
        if ((upper > 0) & (upper < 1)).any():
            return None
        # The closed form would round the other rows, and so cut off points.
        sizes = rows.row_sizes()
        is_count = (sizes == 0) | (rows.even_rows() & (self._limits.fmod(sizes) == 0))
        limits = self._limits.where(is_count, math.inf)
        takes_all = (limits < 0) & (rows.times(upper[None])[0] >= limits)
        forced = (upper > 0) & (totals(rows.columns, takes_all[rows.rows].double(), self.n) > 0)
        counts, is_all = group_limits(rows, limits, upper > 0, forced)
        return Portable(counts), is_all and bool(is_count.all())

    @property
    def has_closed_form(self) -> bool:  # type: ignore[override]
        return self._counts is not None and self._counts[1]

    def _closed_form(self, device: torch.device) -> GroupLimits:
        assert self._counts
        if self._counts[0].host.is_empty:
            raise EmptyRegion
        return self._counts[0].on(device)

    @cached_property
    def _program(self) -> KeptProgram | RoughProgram:
        data = self._rows, self._limits, self.upper()
        return RoughProgram(*data) if self.is_rough else KeptProgram(*data, self._warm)

    def remembering(self) -> "LinearPolytope":
        if self._warm or self.has_closed_form:
            return self
        return LinearPolytope(self._rows, self._limits, self.upper(), warm=True)

    @property
    def is_quick(self) -> bool:
        return self.is_rough or len(self._rows.values) <= QUICK_LP

    def outer_regions(self) -> list[Polytope]:
        if self.has_closed_form:
            return [self]
        is_packing = (self._limits >= 0) & (self._rows.signed_sums()[1] == 0)
        packing = PackingPolytope(self._rows.take_rows(is_packing), self._limits[is_packing], self.upper())
        looser = [region for region in packing.outer_regions() if region.has_closed_form]
        return [*[_Counted(self)] * bool(self._counts), *looser, *[self.remembering()] * self.is_quick]

    def describe(self, x: Any) -> list[Any]:
        return [as_scipy(self._rows) @ x <= self._limits.numpy()]

    def _maximize(self, w: Tensor) -> Tensor:
        if self.has_closed_form:
            return map_rows(self._closed_form(w.device), w, self.n)
        try:
            return self._program.maximize_with_prices(w)[0]
        except (SolverError, EmptyRegion):
            give_up()
            raise

    def _prices(self, w: Tensor) -> Tensor:
        """The dual values of the rows, on the host. They are 0 if HiGHS fails."""
        try:
            return self._program.maximize_with_prices(w)[1].nan_to_num(0, 0, 0)
        except (SolverError, EmptyRegion):
            return w.new_zeros(len(w), self._rows.n)

    def _bound(self, w: Tensor) -> Tensor:
        if self.has_closed_form:
            terms = w * self._maximize(w)
            return terms.sum(1) + EPSILON * (terms.count_nonzero(1) - 1).clamp(min=0) * terms.abs().sum(1)
        # By weak duality, w·x ≤ y·b + (w − Aᵀy)·x for any prices y ≥ 0. Every rounding is taken upwards.
        own, rows, error = w.cpu(), self._rows, rounding_of(self._rows.n)
        prices = self._prices(own)
        sizes = charges_at(prices, rows.with_values(rows.values.abs()))
        profits = own - charges_at(prices, rows) + error * sizes + EPSILON * own.abs() * (sizes > 0)
        paid, earned = prices @ self._limits, box_bound(profits, self.upper())
        total = paid + earned + error * (prices @ self._limits.abs() + earned) * prices.any(1)
        return torch.fmin(total, box_bound(own, self.upper())).to(w.device)

    def charges(self, w: Tensor) -> Tensor:
        """What the duals of max w·x charge each element, for one w `(n,)`. For a lower bound, they pay it."""
        if self.has_closed_form:
            return self._closed_form(w.device).charges(w)
        return charges_at(self._prices(w.cpu()[None]), self._rows)[0].to(w.device)

    def nearest_points(self, targets: Tensor) -> Tensor:
        if self.has_closed_form:
            return onto_group_limits(targets, self._closed_form(targets.device))
        return super().nearest_points(targets)

    def _satisfies(self, x: Tensor) -> Tensor:
        limits = self._limits + TOLERANCE * (self._limits.abs() + (self._rows.signed_sums()[1] > 0))
        return (self._rows.times(x.cpu().clamp(min=0).minimum(self.upper())) <= limits).all(1).to(x.device)

    def _scaled(self, b: float) -> Polytope:
        return LinearPolytope(self._rows, b * self._limits, b * self.upper(), self._warm)

    def _within(self, upper: Tensor) -> Polytope:
        return LinearPolytope(self._rows, self._limits, upper, self._warm)

    def lifted(self, elements: Tensor, n: int) -> Polytope:
        return LinearPolytope(self._rows.lifted(elements, n), self._limits, self._lifted_upper(elements, n), self._warm)

    def _intersected(self, other: Polytope) -> Polytope:
        if not isinstance(other, LinearPolytope | PackingPolytope):
            return super()._intersected(other)
        (rows, limits), upper = other.inequalities(), torch.minimum(self.upper(), other.upper())
        return LinearPolytope(stack_rows([rows, self._rows]), torch.cat([limits, self._limits]), upper, self._warm)


class _Counted(LinearPolytope):
    """Only those rows of a region that have a closed form. It serves for bounds, which need only its oracle."""

    def __init__(self, whole: LinearPolytope) -> None:
        vars(self).update(vars(whole), _counts=whole._counts and (whole._counts[0], True))
