"""Regions of the form Ax ≤ b with A ≥ 0."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchsubmod._core.cache import Portable
from torchsubmod._core.chunks import map_rows, rows_per_chunk
from torchsubmod._core.inputs import HOST
from torchsubmod._core.matrices import SparseMatrix, as_scipy, maxima, stack_rows, totals
from torchsubmod._core.numerics import unit_scales
from torchsubmod._core.stopping import give_up
from torchsubmod._core.waiting import check_time
from torchsubmod.constraints.polytopes.base import TOLERANCE, Polytope
from torchsubmod.constraints.polytopes.disjoint_budgets import DisjointKnapsacks
from torchsubmod.constraints.polytopes.duality import bound_at_prices, box_bound, charges_at
from torchsubmod.constraints.polytopes.packing_program import KeptProgram
from torchsubmod.constraints.polytopes.projection import ExplicitPolytope, onto_box, onto_disjoint_budgets
from torchsubmod.constraints.polytopes.rough_program import RoughProgram
from torchsubmod.errors import SolverError

#: HiGHS solves an LP with up to this many entries in a moment.
QUICK_LP = 2**16
# The simplex method is slow on many short counts that cross, as those of conflicts do. A search does without it from
# the first number of rows, and the paper's algorithm from the second.
_ROUGH_SEARCH, _ROUGH_RUN = 2000, 20_000


class PackingPolytope(ExplicitPolytope):
    """{0 ≤ x ≤ upper : Ax ≤ b}, solved in closed form if no two rows share an element, and else as an LP."""

    down_closed = True

    def __init__(self, rows: SparseMatrix, capacities: Tensor, upper: Tensor, warm: bool = False) -> None:
        super().__init__(upper)
        self._warm = warm
        check_time()
        # Solvers' tolerances are absolute, so bring each row's entries near 1. A power of two does it exactly.
        scales = unit_scales(rows.row_maxima())
        self._rows = Portable(rows.with_values(rows.values * scales[rows.rows]))
        self._capacities = Portable(capacities * scales)
        check_time()
        self.has_closed_form = bool((rows.columns.bincount() <= 1).all())
        self.is_box = len(rows.columns) == 0

    def _with(self, capacities: Tensor, upper: Tensor, warm: bool) -> "PackingPolytope":
        """A region that shares these rows, and so takes no pass over them."""
        twin = PackingPolytope.__new__(PackingPolytope)
        Polytope.__init__(twin, upper)
        twin._rows, twin._capacities, twin._warm = self._rows, Portable(capacities), warm
        twin.has_closed_form, twin.is_box, twin.is_rough = self.has_closed_form, self.is_box, self.is_rough
        return twin

    @staticmethod
    def box(upper: Tensor) -> "PackingPolytope":
        return PackingPolytope(SparseMatrix.no_rows(len(upper), upper.device), upper.new_empty(0), upper)

    @cached_property
    def _closed_form(self) -> Portable[DisjointKnapsacks]:
        return Portable(DisjointKnapsacks(self._rows.host, self._capacities.host, self.upper()))

    @cached_property
    def _program(self) -> KeptProgram | RoughProgram:
        data = self._rows.host, self._capacities.host, self.upper()
        return RoughProgram(*data) if self.is_rough else KeptProgram(*data, self._warm)

    def _is_tangled(self, least_rows: int) -> bool:
        rows = self._rows.host
        if self.has_closed_form or rows.n <= least_rows:
            return False
        count, width = int(rows.row_starts().diff().count_nonzero()), int(rows.columns.bincount().count_nonzero())
        is_short = 2.5 * width < len(rows.values) < 16 * count + 4 * width
        return count > least_rows and is_short and 2 * int(rows.even_rows().sum()) > rows.n

    def for_searching(self) -> "PackingPolytope":
        """Like `remembering`, where no guarantee depends on the oracle."""
        twin = self.remembering()
        twin.is_rough = self._is_tangled(_ROUGH_SEARCH)
        return twin

    def remembering(self) -> "PackingPolytope":
        if self._warm or self.has_closed_form:
            return self
        twin = self._with(self._capacities.host, self.upper(), warm=True)
        twin.is_rough = self._is_tangled(_ROUGH_RUN)
        return twin

    def outer_regions(self) -> list[Polytope]:
        if self.has_closed_form:
            return [self]
        rows, capacities = self._rows.host, self._capacities.host
        # Each element counts towards one row: that in which it takes the largest share, or the one with most elements.
        keys = rows.values / capacities[rows.rows], rows.row_starts().diff()[rows.rows].double()
        looser = [PackingPolytope(_one_entry_per_column(rows, key), capacities, self.upper()) for key in keys]
        return [*looser, self.remembering()] if len(rows.values) <= QUICK_LP or self.is_rough else [*looser]

    def inequalities(self) -> tuple[SparseMatrix, Tensor]:
        """A and b on the host, each row in a unit of its own."""
        return self._rows.host, self._capacities.host

    def describe(self, x: Any) -> list[Any]:
        rows, capacities = self.inequalities()
        return [as_scipy(rows) @ x <= capacities.numpy()] if rows.n else []

    def _maximize(self, w: Tensor) -> Tensor:
        if self.is_box:
            return self.upper(w.device) * (w > 0)
        if self.has_closed_form:
            return map_rows(self._closed_form.on(w.device), w, self.n)
        return self._by_lp(w)[0]

    def _by_lp(self, w: Tensor) -> tuple[Tensor, Tensor]:
        """The optima, and the prices of the rows."""
        try:
            x, prices = self._program.maximize_with_prices(self._lp_costs(w))
        except SolverError:
            give_up()
            raise
        x = x * (w > 0)
        # The solver may overrun a row by its tolerance, or drop its tiniest entries.
        rows, loads, capacities = self._rows.on(w.device), self._loads(x), self._capacities.on(w.device)
        shares = torch.where(loads > capacities, capacities / loads, 1)
        if not self.is_rough:
            return x * shares.amin(1, keepdim=True), prices
        columns = rows.columns.expand(len(x), -1)
        return x * torch.ones_like(x).scatter_reduce_(1, columns, shares.index_select(1, rows.rows), "amin"), prices

    def _lp_costs(self, w: Tensor) -> Tensor:
        # Nothing is gained from w ≤ 0, and a huge penalty would drown the weights that matter.
        largest = (w * (self.upper(w.device) > 0)).amax(1, keepdim=True).clamp(min=0)
        return torch.where(w > 0, w, -largest)

    def _bound(self, w: Tensor) -> Tensor:
        device = w.device
        if self.is_box:
            return box_bound(w, self.upper(device))
        rows, capacities = self._rows.on(device), self._capacities.on(device)
        return bound_at_prices(w, self._prices(w), rows, capacities, self.upper(device), self._longest_column)

    @cached_property
    def _longest_column(self) -> int:
        return 1 if self.has_closed_form else int(self._rows.host.columns.bincount().max())

    def _prices(self, w: Tensor) -> Tensor:
        """The dual values of the rows for each of `w` `(count, n)`, or 0 if HiGHS fails."""
        rows = self._rows.on(w.device)
        if self.has_closed_form:
            # A budget's price is the best rate among the elements that it turns away.
            refused = self._maximize(w) < self.upper(w.device)
            check_time()
            rates = ((w * refused).index_select(1, rows.columns) / rows.values).nan_to_num()
            return w.new_zeros(len(w), rows.n).scatter_reduce(1, rows.rows.expand_as(rates), rates, "amax")
        try:
            return self._program.maximize_with_prices(self._lp_costs(w))[1].nan_to_num()
        except SolverError:
            return w.new_zeros(len(w), rows.n)

    def charges(self, w: Tensor) -> Tensor:
        """What the duals of max w·x charge each element for the capacity that it uses, for one w `(n,)`."""
        if self.is_box:
            return torch.zeros_like(w)
        return charges_at(self._prices(w[None]), self._rows.on(w.device))[0]

    def maximize_with_charges(self, w: Tensor, last_rows: Sequence[int]) -> tuple[Tensor, Tensor]:
        if self.is_box:
            return super().maximize_with_charges(w, last_rows)
        (x,), (prices,) = self._by_lp(w[None])
        rows = self._rows.host
        groups = torch.repeat_interleave(rows.rows.new_tensor([rows.n - sum(last_rows), *last_rows]))
        charges = totals(
            groups[rows.rows] * self.n + rows.columns, prices[rows.rows] * rows.values, (len(last_rows) + 1) * self.n
        )
        return x, charges.view(-1, self.n)

    def nearest_points(self, targets: Tensor) -> Tensor:
        device = targets.device
        if self.is_box:
            return onto_box(targets, self.upper(device))
        if self.has_closed_form:
            return onto_disjoint_budgets(
                targets, self._rows.on(device), self._capacities.on(device), self.upper(device)
            )
        return super().nearest_points(targets)

    def _loads(self, x: Tensor) -> Tensor:
        return self._rows.on(x.device).times(x)

    def _satisfies(self, x: Tensor) -> Tensor:
        limits = self._capacities.on(x.device) * (1 + TOLERANCE)
        # Straying from the box is tolerated, and must neither use nor free capacity.
        inside = torch.minimum(x.clamp(min=0), self.upper(x.device))
        return map_rows(lambda chunk: (self._loads(chunk) <= limits).all(1), inside, max(self.n, len(limits)))

    def _scaled(self, b: float) -> Polytope:
        return self._with(b * self._capacities.host, b * self.upper(), self._warm)

    def _within(self, upper: Tensor) -> Polytope:
        return self._with(self._capacities.host, upper, self._warm)

    def lifted(self, elements: Tensor, n: int) -> Polytope:
        rows = self._rows.host.lifted(elements, n)
        return PackingPolytope(rows, self._capacities.host, self._lifted_upper(elements, n))

    def _intersected(self, other: Polytope) -> Polytope:
        if not isinstance(other, PackingPolytope):
            return super()._intersected(other)
        rows = stack_rows([self._rows.host, other._rows.host])
        capacities = torch.cat([self._capacities.host, other._capacities.host])
        return PackingPolytope(rows, capacities, torch.minimum(self.upper(), other.upper()))


class CountPolytope(PackingPolytope):
    """{0 ≤ x ≤ 1 : Σx ≤ most}, for 0 < most < n. It is the commonest region, and needs no sorting for its bound."""

    has_closed_form, _warm = True, False

    def __init__(self, n: int, most: int) -> None:
        elements, ones = torch.arange(n, device=HOST), torch.ones(n, dtype=torch.float64, device=HOST)
        Polytope.__init__(self, ones)
        self._rows = Portable(SparseMatrix(torch.zeros_like(elements), elements, ones.clone(), 1, n))
        self._capacities, self._most = Portable(ones.new_full((1,), most)), most

    def _bound(self, w: Tensor) -> Tensor:
        if self.n > rows_per_chunk(1, w.device):
            # A time limit must be able to end the work.
            return super()._bound(w)
        return box_bound(w.topk(self._most, sorted=False).values, self.upper(w.device)[: self._most])


def _one_entry_per_column(matrix: SparseMatrix, keys: Tensor) -> SparseMatrix:
    """Of the entries with the largest key in each column, the last."""
    check_time()
    places = torch.arange(len(keys), device=keys.device)
    is_largest = keys == maxima(matrix.columns, keys, matrix.m)[matrix.columns]
    check_time()
    kept = (places == maxima(matrix.columns, places * is_largest, matrix.m)[matrix.columns]).nonzero()[:, 0]
    check_time()
    return SparseMatrix(matrix.rows[kept], matrix.columns[kept], matrix.values[kept], matrix.n, matrix.m)
