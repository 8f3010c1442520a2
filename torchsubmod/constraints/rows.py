"""A constraint as the solvers see it: rows Ax ≤ b of any signs, and tests that can only be asked."""

import contextlib
import functools
import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from torchsubmod._core.cache import lazy
from torchsubmod._core.chunks import in_turn, spans
from torchsubmod._core.inputs import HOST
from torchsubmod._core.masks import as_numbers
from torchsubmod._core.matrices import DenseMatrix, SparseMatrix, as_sparse, listed_rows, stack_rows, totals
from torchsubmod._core.numerics import rounding_of
from torchsubmod._core.stopping import OutOfTime
from torchsubmod._kernels.rows import Array
from torchsubmod.constraints.implications import cliques_among, implications_of
from torchsubmod.constraints.polytopes.cvxpy_program import EmptyRegion
from torchsubmod.constraints.polytopes.duality import largest_loads
from torchsubmod.constraints.polytopes.linear import LinearPolytope
from torchsubmod.constraints.polytopes.packing import PackingPolytope
from torchsubmod.errors import SolverError

#: Says for sets `(sets, n)` that pass it whether each of some elements `(sets, count)` could join, if they are outside.
Test = Callable[[Tensor, Tensor], Tensor]


@dataclass(frozen=True, eq=False)
class Rows:
    """A set is feasible if its loads `matrix`·1_S are within `limits`, it is all `usable`, and it passes `tests`.

    A lower bound is a row with its signs turned. A subset of a set that passes the tests passes them too.

    Attributes:
        names: for error messages, what the rows with a negative limit count.
        most: a shortcut. If it is set, the one row counts the elements, and allows so many.
        test_reads: asking the tests about one element takes about as long as reading so many numbers.
    """

    matrix: SparseMatrix
    limits: Tensor
    usable: Tensor
    tests: tuple[Test, ...] = ()
    names: Mapping[int, str] = field(default_factory=dict)
    most: int | None = None
    test_reads: float = 0.0

    @staticmethod
    def of_test(test: Test, usable: Tensor, reads: float = 500) -> "Rows":
        matrix = SparseMatrix.no_rows(len(usable), usable.device)
        return Rows(matrix, matrix.values.new_empty(0), usable, (test,), test_reads=reads)

    @staticmethod
    def joined(parts: Sequence["Rows"]) -> "Rows":
        starts = itertools.accumulate((len(part.limits) for part in parts), initial=0)
        return Rows(
            stack_rows([part.matrix for part in parts]),
            torch.cat([part.limits for part in parts]),
            functools.reduce(torch.logical_and, (part.usable for part in in_turn(parts))),
            tuple(test for part in parts for test in part.tests),
            {start + row: name for part, start in zip(parts, starts, strict=False) for row, name in part.names.items()},
            test_reads=sum(part.test_reads for part in parts),
        )

    def lifted(self, elements: Tensor, n: int) -> "Rows":
        """The same for the part `elements` of a larger ground set."""
        usable = self.usable.new_ones(n).index_copy_(0, elements, self.usable)
        tests = [functools.partial(_on_part, test, elements, *elements.sort()) for test in self.tests if len(elements)]
        reads = self.test_reads * len(elements) / max(n, 1)
        return Rows(self.matrix.lifted(elements, n), self.limits, usable, tuple(tests), test_reads=reads)

    def to(self, device: torch.device) -> "Rows":
        if device == self.usable.device:
            return self
        return replace(
            self, matrix=self.matrix.copy_on(device), limits=self.limits.to(device), usable=self.usable.to(device)
        )

    # What kind of rows these are.

    @lazy
    def is_packing(self) -> Tensor:
        """Which rows have nothing negative in them, so that dropping an element never breaks them."""
        return (self.limits >= 0).index_fill_(0, self.matrix.rows[self.matrix.values < 0], False)

    @lazy
    def is_down_closed(self) -> bool:
        return self.most is not None or bool(self.is_packing.all())

    @lazy
    def _packing(self) -> "Rows":
        return Rows(self.matrix.take_rows(self.is_packing), self.limits[self.is_packing], self.usable, self.tests)

    @property
    def packing(self) -> "Rows":
        """The packing rows and the tests alone."""
        return self if self.is_down_closed else self._packing

    @lazy
    def has_mixed_signs(self) -> bool:
        """Within one row. An element that doesn't fit may then fit once others have joined."""
        return not self.is_down_closed and bool(torch.minimum(*self.matrix.signed_sums()).any())

    @property
    def is_free(self) -> bool:
        """Whether every set of usable elements is feasible."""
        return not self.tests and not len(self.matrix.values)

    @lazy
    def is_one_budget(self) -> bool:
        """Whether there is just one packing row, and no test."""
        rows = self.packing.matrix.rows
        return not self.tests and len(rows) > 0 and bool(rows[0] == rows[-1])

    @lazy
    def counts_only(self) -> bool:
        """Whether a set of usable elements is as feasible as any other of its size."""
        matrix = self.matrix.where(self.usable[self.matrix.columns])
        is_full = len(matrix.values) == int(matrix.row_starts().diff().count_nonzero()) * int(self.usable.sum())
        return not self.tests and is_full and bool(matrix.even_rows().all())

    @lazy
    def is_assignment(self) -> bool:
        """Whether they limit counts from both sides in two kinds of groups. Single exchanges rarely keep those."""
        matrix, groups = self.matrix, self.packing.matrix
        groups = groups.take_rows(groups.row_starts().diff() < self.usable.sum())
        is_crossed = not self.is_down_closed and bool((groups.columns.bincount(minlength=1) > 1).any())
        return is_crossed and not self.tests and len(matrix.values) <= 4 * matrix.m and bool(matrix.even_rows().all())

    # What they ask of each element.

    @lazy
    def by_element(self) -> SparseMatrix:
        return self.matrix.transposed()

    @lazy
    def entries_of(self) -> Callable[[int], list[tuple[float, int]]]:
        """One element's entries, each with its row."""
        return listed_rows(self.by_element)

    @lazy
    def units(self) -> Tensor:
        """In which the rows' violations can be compared."""
        return self.limits.abs().maximum(self.matrix.row_sizes() * (self.limits > -1e-6 * self.matrix.row_sizes()))

    @lazy
    def costs(self) -> Tensor:
        """The shares of all packing rows that each element takes, added up, `(n,)`."""
        matrix, limits = self.packing.matrix, self.packing.limits
        return totals(matrix.columns, matrix.values / limits[matrix.rows], matrix.m)

    @lazy
    def forced(self) -> Tensor:
        """The elements without which some row can't be met."""
        matrix = self.matrix.where((self.matrix.values < 0) & self.usable[self.matrix.columns])
        least = matrix.row_sums()
        # A total that is not exact must not make an element look indispensable.
        spare = self.limits - least + rounding_of(matrix.m) * (self.limits.abs() - least)
        return torch.zeros_like(self.usable).index_fill_(0, matrix.columns[-matrix.values > spare[matrix.rows]], True)

    @lazy
    def prerequisites(self) -> Tensor:
        """`(2, count)`: the rows of two entries by which the first element needs the second."""
        matrix, starts = self.matrix, self.matrix.row_starts()
        is_pair = starts.diff() == 2
        firsts, limits = starts[:-1][is_pair], self.limits[is_pair]
        own, other = matrix.values[firsts], matrix.values[firsts + 1]
        is_meant = (own == -other) & (limits >= 0) & (limits < own.abs())
        return matrix.columns[torch.stack([firsts + (own < 0), firsts + (own > 0)])[:, is_meant]]

    @lazy
    def _is_clique(self) -> Tensor:
        return cliques_among(self.matrix, self.limits)

    @lazy
    def has_implications(self) -> bool:
        return self.most is None and not self.tests and bool(self._is_clique.any())

    @lazy
    def implications(self) -> tuple[Array, Array]:
        """What each flip forces, as `implications_of` has it."""
        return implications_of(self.matrix, self._is_clique)

    @lazy
    def priced(self) -> "Rows":
        """The rows that those don't stand for."""
        is_other = ~self._is_clique
        return Rows(self.matrix.take_rows(is_other), self.limits[is_other], self.usable, self.tests)

    @lazy
    def polytope(self) -> PackingPolytope | LinearPolytope:
        """Of the rows alone, for one run of a solver. It holds every set whose loads float64 sums within the limits."""
        own = self.to(HOST)
        if self.is_down_closed:
            return PackingPolytope(own.matrix, own.limits, own.usable.double()).for_searching()
        return LinearPolytope(own.matrix, largest_loads(own.matrix, own.limits), own.usable.double(), True, True)

    def quick_optimum(self, w: Tensor) -> Tensor | None:
        """Of w·x over the polytope, if that takes only a moment."""
        if isinstance(self.polytope, LinearPolytope) and self.polytope.is_quick:
            # HiGHS's failure ends a stage, and the answer is not worth that.
            with contextlib.suppress(OutOfTime, SolverError, EmptyRegion):
                return self.polytope.maximize_linear(w)
        return None

    # What they say of some sets `(sets, n)`.

    def room(self, masks: Tensor) -> Tensor:
        """What the sets leave of each limit. It is negative where they break the row."""
        return self.limits - self.matrix.times(as_numbers(masks, torch.float64))

    def hold_after_flip(self, masks: Tensor, sign: int) -> Tensor:
        """For each element, whether all rows hold once it is added to the set, or with a `sign` of −1 taken out."""
        room, matrix = self.room(masks).T.contiguous(), self.matrix
        broken = (room < 0).sum(0, dtype=room.dtype).repeat(matrix.m, 1)
        for span in spans(len(matrix.values), len(masks), masks.device):
            own = room.index_select(0, matrix.rows[span])
            was_broken = 0 if self.is_down_closed else (own < 0).double()
            broken.index_add_(0, matrix.columns[span], own.lt_(sign * matrix.values[span, None]).sub_(was_broken))
        return (broken == 0).T

    def addable(self, masks: Tensor) -> Tensor:
        """Which elements make each set a larger feasible one. The sets must be within the packing rows and tests."""
        if self.most is not None:
            return self.usable & ~masks & (masks.sum(1, keepdim=True) < self.most)
        everything = torch.arange(self.matrix.m, device=masks.device).expand_as(masks)
        return self.hold_after_flip(masks, 1) & self.usable & ~masks & self.pass_tests(masks, everything)

    def flippable(self, mask: Tensor) -> Tensor:
        """Which elements may join or leave one feasible set, each on its own."""
        return torch.where(mask, self.hold_after_flip(mask[None], -1)[0], self.addable(mask[None])[0])

    def pass_tests(self, masks: Tensor, elements: Tensor) -> Tensor:
        """All `tests` in one."""
        verdicts = (test(masks, elements) for test in in_turn(self.tests))
        return functools.reduce(torch.logical_and, verdicts, torch.ones_like(elements, dtype=torch.bool))

    # For integer programs.

    def restricted(self, inside: Tensor, free: Tensor) -> tuple[SparseMatrix, Tensor]:
        """A and b for the elements that are `free` beside those `inside`. Rounding can only have loosened them."""
        fixed = self.matrix.where(inside[self.matrix.columns])
        error = rounding_of(len(inside)) * sum(fixed.signed_sums()) * ~fixed.whole_rows()
        limits = largest_loads(self.matrix, self.limits) - fixed.row_sums() + error
        return self.matrix.where(free[self.matrix.columns]), limits

    def with_cut(self, mask: Tensor, among: Tensor | None = None) -> "Rows":
        """With a no-good cut: a feasible set differs from the infeasible `mask` somewhere `among` these elements.

        By default those are the elements that could mend its most violated row.
        """
        signs = 2 * mask.double() - 1
        if among is None:
            room, among = self.room(mask[None])[0], self.usable
            if (room < 0).any():
                worst = (room / self.units).nan_to_num(0).argmin()
                among = self.matrix.dense_rows(worst[None])[0] * signs > 0
        cut = as_sparse(DenseMatrix((signs * among)[None]))
        return Rows.joined([self, Rows(cut, (mask & among).sum()[None].double() - 1, self.usable)])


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
