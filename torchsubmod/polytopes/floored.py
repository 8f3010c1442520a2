"""Regions of the form Ax ≤ b and Gx ≥ h, with A ≥ 0 and G ≥ 0. They are not down-closed."""

import math
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchsubmod._core.cache import Portable
from torchsubmod._core.chunks import map_rows
from torchsubmod._core.effort import give_up_share
from torchsubmod._core.matrices import SparseMatrix, as_scipy, stack_rows, totals
from torchsubmod._core.roundoff import EPSILON, rounding_of, unit_scales
from torchsubmod.errors import SolverError
from torchsubmod.polytopes.base import TOLERANCE, Polytope
from torchsubmod.polytopes.cvxpy_program import EmptyRegion
from torchsubmod.polytopes.duality import bound_at_prices, box_bound, charges_at, largest_loads, least_loads
from torchsubmod.polytopes.group_limits import GroupLimits, group_limits
from torchsubmod.polytopes.packing import QUICK_LP, PackingPolytope
from torchsubmod.polytopes.packing_program import KeptProgram
from torchsubmod.polytopes.projection import ExplicitPolytope
from torchsubmod.polytopes.rough_program import RoughProgram

# Beyond so many rows or columns, the simplex method can take minutes, and a solver's run does without it.
_MOST_ROWS, _MOST_COLUMNS = 1200, 20_000


class FlooredPolytope(ExplicitPolytope):
    """The points of `base` whose loads reach their needs. Counts in disjoint groups have a closed form."""

    down_closed = False
    _absorbs_packing = True

    def __init__(
        self, base: PackingPolytope, floors: SparseMatrix, needs: Tensor, warm: bool = False, is_hull: bool = False
    ) -> None:
        """The oracle of a region that `is_hull` may be rough, since only its bound must hold."""
        super().__init__(base.upper())
        # As for the budgets, each row's entries are brought near 1.
        scales = unit_scales(floors.row_maxima())
        self._floors, self._needs = floors.with_values(floors.values * scales[floors.rows]), needs * scales
        self._base, self._warm = base, warm
        self.is_rough = is_hull and (floors.n + base.inequalities()[0].n > _MOST_ROWS or self.n > _MOST_COLUMNS)

    @staticmethod
    def of_floors(floors: SparseMatrix, needs: Tensor) -> "FlooredPolytope":
        return FlooredPolytope(PackingPolytope.box(needs.new_ones(floors.m)), floors, needs)

    @cached_property
    def _counts(self) -> tuple[Portable[GroupLimits], bool] | None:
        """A region with a closed form that holds this one, and whether the two are equal."""
        upper, (budgets, capacities) = self.upper(), self._base.inequalities()
        if ((upper > 0) & (upper < 1)).any():
            return None
        floors, needs, usable = self._floors, self._needs, upper > 0
        is_full = floors.times(upper[None])[0] <= needs
        forced = usable & (totals(floors.columns, is_full[floors.rows].double(), self.n) > 0)
        # The closed form would round the others, and so cut off points.
        kept_budgets, kept_floors = _is_whole_count(budgets, capacities), _is_whole_count(floors, needs)
        capacities, needs = capacities.where(kept_budgets, math.inf), needs * kept_floors
        counts, is_all = group_limits(budgets, capacities, usable, floors, needs, forced & kept_floors.all())
        return Portable(counts), is_all and bool(kept_budgets.all() and kept_floors.all())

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
        (budgets, capacities), floors = self._base.inequalities(), self._floors
        rows = stack_rows([budgets, floors.with_values(-floors.values)])
        limits, upper = torch.cat([capacities, -self._needs]), self.upper()
        return RoughProgram(rows, limits, upper) if self.is_rough else KeptProgram(rows, limits, upper, self._warm)

    def remembering(self) -> "FlooredPolytope":
        return (
            self if self._warm or self.has_closed_form else FlooredPolytope(self._base, self._floors, self._needs, True)
        )

    @property
    def is_quick(self) -> bool:
        return self.is_rough or len(self._floors.values) + len(self._base.inequalities()[0].values) <= QUICK_LP

    def outer_regions(self) -> list[Polytope]:
        if self.has_closed_form:
            return [self]
        counted = [] if self._counts is None else [_Counted(self)]
        looser = [region for region in self._base.outer_regions() if region.has_closed_form]
        return [*counted, *looser, *[self.remembering()] * self.is_quick]

    def describe(self, x: Any) -> list[Any]:
        return [*self._base.describe(x), as_scipy(self._floors) @ x >= self._needs.numpy()]

    def _maximize(self, w: Tensor) -> Tensor:
        if self.has_closed_form:
            return map_rows(self._closed_form(w.device), w, self.n)
        try:
            return self._program.maximize_with_prices(w)[0]
        except (SolverError, EmptyRegion):
            give_up_share()
            raise

    def _prices(self, w: Tensor) -> tuple[Tensor, ...]:
        """The dual values of the budgets and of the floors, on the host. They are 0 if HiGHS fails."""
        counts = [self._base.inequalities()[0].n, self._floors.n]
        try:
            return self._program.maximize_with_prices(w)[1].nan_to_num(0, 0, 0).split(counts, 1)
        except (SolverError, EmptyRegion):
            return w.new_zeros(len(w), sum(counts)).split(counts, 1)

    def _bound(self, w: Tensor) -> Tensor:
        if self.has_closed_form:
            terms = w * self._maximize(w)
            return terms.sum(1) + EPSILON * (terms.count_nonzero(1) - 1).clamp(min=0) * terms.abs().sum(1)
        own, (budgets, capacities), floors = w.cpu(), self._base.inequalities(), self._floors
        prices, rewards = self._prices(own)
        # On the region, w·x ≤ (w + Gᵀλ)·x − λ·h for any λ ≥ 0. Every rounding is taken upwards.
        credits = charges_at(rewards, floors) * (1 + rounding_of(floors.n))
        raised = own + credits + EPSILON * (own.abs() + credits) * (credits > 0)
        bound = bound_at_prices(raised, prices, budgets, capacities, self.upper(), budgets.n)
        owed = rewards @ self._needs
        total = bound - owed + rounding_of(floors.n) * (bound + owed) * (owed > 0)
        return torch.fmin(total, box_bound(own, self.upper())).to(w.device)

    def charges(self, w: Tensor) -> Tensor:
        """What the duals of max w·x charge each element for the budgets, less what they pay it for the floors."""
        if self.has_closed_form:
            return self._closed_form(w.device).charges(w)
        prices, rewards = self._prices(w.cpu()[None])
        return (charges_at(prices, self._base.inequalities()[0]) - charges_at(rewards, self._floors))[0].to(w.device)

    def _satisfies(self, x: Tensor) -> Tensor:
        reaches = self._floors.times(x.cpu().clamp(0, 1)) >= self._needs * (1 - TOLERANCE) - TOLERANCE
        return self._base.contains(x) & reaches.all(1).to(x.device)

    def _on(self, base: Polytope, floors: SparseMatrix, needs: Tensor) -> Polytope:
        assert isinstance(base, PackingPolytope)
        return FlooredPolytope(base, floors, needs, self._warm)

    def _scaled(self, b: float) -> Polytope:
        return self._on(self._base.scaled(b), self._floors, b * self._needs)

    def _within(self, upper: Tensor) -> Polytope:
        return self._on(self._base.capped(upper), self._floors, self._needs)

    def lifted(self, elements: Tensor, n: int) -> Polytope:
        return self._on(self._base.lifted(elements, n), self._floors.lifted(elements, n), self._needs)

    def _intersected(self, other: Polytope) -> Polytope:
        if isinstance(other, FlooredPolytope):
            floors, needs = stack_rows([self._floors, other._floors]), torch.cat([self._needs, other._needs])
            return self._on(self._base & other._base, floors, needs)
        if isinstance(other, PackingPolytope):
            return self._on(self._base & other, self._floors, self._needs)
        return super()._intersected(other)


class _Counted(FlooredPolytope):
    """Only those limits of a region that have a closed form. It serves for bounds, which need only its oracle."""

    def __init__(self, whole: FlooredPolytope) -> None:
        assert whole._counts
        vars(self).update(vars(whole), _counts=(whole._counts[0], True))


def floored_hull(
    budgets: SparseMatrix, limits: Tensor, usable: Tensor, floors: SparseMatrix, needs: Tensor
) -> FlooredPolytope:
    """A region that holds every set whose loads, as float64 sums them, are within `limits` and reach `needs`."""
    base = PackingPolytope(budgets, largest_loads(budgets, limits), usable.double())
    return FlooredPolytope(base, floors, least_loads(floors, needs), warm=True, is_hull=True)


def _is_whole_count(rows: SparseMatrix, limits: Tensor) -> Tensor:
    """Which rows have no entries, or equal ones of which their limit is a whole multiple."""
    units = rows.row_maxima()
    are_equal = totals(rows.rows, units[rows.rows] - rows.values, rows.n) == 0
    return (units == 0) | (are_equal & (limits.fmod(units) == 0))
