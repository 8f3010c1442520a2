"""A constraint as greedy and the search see it: linear budgets, and parts that can only be asked."""

import contextlib
import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchsubmod._core.cache import lazy
from torchsubmod._core.chunks import in_turn, spans
from torchsubmod._core.costs import users_test, work_of
from torchsubmod._core.effort import OutOfTime
from torchsubmod._core.inputs import HOST
from torchsubmod._core.masks import as_numbers
from torchsubmod._core.matrices import SparseMatrix, listed_rows, stack_rows, totals
from torchsubmod.constraints.floors import Floors
from torchsubmod.errors import SolverError
from torchsubmod.polytopes.cvxpy_program import EmptyRegion
from torchsubmod.polytopes.floored import FlooredPolytope, floored_hull
from torchsubmod.polytopes.packing import PackingPolytope

#: Says for feasible sets `(rows, n)` whether each of some elements `(rows, count)` could join, if they are outside.
Test = Callable[[Tensor, Tensor], Tensor]


@dataclass(frozen=True, eq=False)
class Rules:
    """A set is feasible if its loads `rows`·1_S are within `limits`, it is all `usable`, and it passes `tests`.

    Those are the upper limits, and all that the methods here know of. With `floors`, it must meet them too.
    `most` is a shortcut: if it is set, the one row counts the elements, and allows so many.
    """

    rows: SparseMatrix
    limits: Tensor
    usable: Tensor
    tests: tuple[Test, ...] = ()
    floors: Floors | None = None
    most: int | None = None

    @staticmethod
    def of_test(test: Test, usable: Tensor) -> "Rules":
        rows = SparseMatrix.no_rows(len(usable), usable.device)
        return Rules(rows, rows.values.new_empty(0), usable, (test,))

    @staticmethod
    def joined(parts: Sequence["Rules"]) -> "Rules":
        return Rules(
            stack_rows([part.rows for part in parts]),
            torch.cat([part.limits for part in parts]),
            functools.reduce(torch.logical_and, (part.usable for part in in_turn(parts))),
            tuple(test for part in parts for test in part.tests),
        )

    def lifted(self, elements: Tensor, n: int) -> "Rules":
        """The same rules for the part `elements` of a larger ground set."""
        usable = self.usable.new_ones(n).index_copy_(0, elements, self.usable)
        tests = [functools.partial(_on_part, test, elements, *elements.sort()) for test in self.tests if len(elements)]
        return Rules(self.rows.lifted(elements, n), self.limits, usable, tuple(tests))

    def to(self, device: torch.device) -> "Rules":
        if device == self.usable.device:
            return self
        floors = self.floors.to(device) if self.floors else None
        return Rules(
            self.rows.copy_on(device), self.limits.to(device), self.usable.to(device), self.tests, floors, self.most
        )

    @property
    def is_free(self) -> bool:
        """Whether every set of usable elements is feasible."""
        return not self.tests and not len(self.rows.values) and not self.floors

    @lazy
    def is_one_budget(self) -> bool:
        """Whether one row is all that limits the usable elements from above."""
        rows = self.rows.rows
        return not self.tests and len(rows) > 0 and bool(rows[0] == rows[-1])

    @lazy
    def counts_only(self) -> bool:
        """Whether a set of usable elements is as feasible as any other of its size."""
        return not self.tests and all(self._counts(own.rows) for own in (self, self.floors) if own)

    def _counts(self, rows: SparseMatrix) -> bool:
        rows = rows.where(self.usable[rows.columns])
        is_full = len(rows.values) == int(rows.row_starts().diff().count_nonzero()) * int(self.usable.sum())
        return is_full and bool((rows.values == rows.row_maxima()[rows.rows]).all())

    @lazy
    def work(self) -> float:
        """Of `addable` for one set."""
        return work_of(entries=3 * len(self.rows.values) + self.rows.m) + users_test(self.rows.m * len(self.tests))

    @lazy
    def uses(self) -> SparseMatrix:
        """`rows`, with a row for each element."""
        return self.rows.transposed()

    @lazy
    def signed(self) -> tuple[SparseMatrix, Tensor]:
        """`rows` and `limits`, followed by the floors with their signs turned."""
        if not (floors := self.floors):
            return self.rows, self.limits
        rows = stack_rows([self.rows, floors.rows.with_values(-floors.rows.values)])
        return rows, torch.cat([self.limits, -floors.needs])

    @lazy
    def uses_of(self) -> Callable[[int], list[tuple[float, int]]]:
        """The sizes and budgets of one element."""
        return listed_rows(self.uses)

    @lazy
    def costs(self) -> Tensor:
        """The shares of all budgets that each element takes, added up, `(n,)`."""
        return totals(self.rows.columns, self.rows.values / self.limits[self.rows.rows], self.rows.m)

    @lazy
    def region(self) -> PackingPolytope:
        """The polytope of the budgets alone."""
        return PackingPolytope(self.rows.copy_on(HOST), self.limits.cpu(), self.usable.cpu().double(), warm=True)

    @lazy
    def _floored_region(self) -> FlooredPolytope:
        assert self.floors
        floors = self.floors.to(HOST)
        return floored_hull(self.rows.copy_on(HOST), self.limits.cpu(), self.usable.cpu(), floors.rows, floors.needs)

    def quick_optimum(self, w: Tensor) -> Tensor | None:
        """Of w·x within the budgets and the floors, if that takes only a moment."""
        if self.floors and self._floored_region.is_quick:
            # HiGHS's failure ends a share of the effort, and the answer is not worth that.
            with contextlib.suppress(OutOfTime, SolverError, EmptyRegion):
                return self._floored_region.maximize_linear(w)
        return None

    def charges(self, w: Tensor) -> Tensor:
        """In the LP of max w·x, what the budgets charge each element, less what the floors pay it."""
        return self._floored_region.charges(w) if self.floors else self.region.charges(w)

    def room(self, masks: Tensor) -> Tensor:
        """What the sets `(rows, n)` leave of each budget."""
        return self.limits - self.rows.times(as_numbers(masks, torch.float64))

    def addable(self, masks: Tensor) -> Tensor:
        """Which elements could join each of the feasible sets `(rows, n)`."""
        if self.most is not None:
            return self.usable & ~masks & (masks.sum(1, keepdim=True) < self.most)
        room, rows = self.room(masks).T.contiguous(), self.rows
        refusals = room.new_zeros(rows.m, len(masks))
        for span in spans(len(rows.values), len(masks), masks.device):
            lacking = room.index_select(0, rows.rows[span]).lt_(rows.values[span, None])
            refusals.index_add_(0, rows.columns[span], lacking)
        fits = (refusals == 0).T & self.usable & ~masks
        return fits & self.pass_tests(masks, torch.arange(rows.m, device=masks.device).expand_as(masks))

    def pass_tests(self, masks: Tensor, elements: Tensor) -> Tensor:
        """All `tests` in one."""
        verdicts = (test(masks, elements) for test in in_turn(self.tests))
        return functools.reduce(torch.logical_and, verdicts, torch.ones_like(elements, dtype=torch.bool))


def _on_part(test: Test, part: Tensor, in_order: Tensor, places: Tensor, masks: Tensor, elements: Tensor) -> Tensor:
    """`in_order` is the part sorted, and `places` says where each of its entries came from."""
    part, in_order, places = (own.to(masks.device) for own in (part, in_order, places))
    found = torch.searchsorted(in_order, elements.contiguous()).clamp_(max=len(part) - 1)
    if (is_outside := in_order[found] != elements).all():
        return is_outside
    sets = masks[:, part]
    if elements.shape[1] <= len(part):
        return is_outside | test(sets, places[found])
    return is_outside | test(sets, places.expand_as(sets)).gather(1, found)
