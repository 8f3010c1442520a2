"""Constraints that may ask for at least so much: exactly k, quotas from below, linear needs and fixed elements."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchsubmod._core.cache import Portable
from torchsubmod._core.chunks import map_rows
from torchsubmod._core.draws import Seed
from torchsubmod._core.inputs import HOST, ArrayLike, as_count, as_mask, as_one_set
from torchsubmod._core.labels import limits_by_label, number_labels
from torchsubmod._core.masks import as_numbers
from torchsubmod._core.matrices import SparseMatrix, as_sparse
from torchsubmod._core.matrix_inputs import as_matrix
from torchsubmod._pickles import Data
from torchsubmod.constraints.base import Constraint
from torchsubmod.constraints.floors import Floors
from torchsubmod.constraints.linear import as_capacities, slack_of
from torchsubmod.constraints.protocols import Hull, Limits, Residuals, RoundingAids, Structure
from torchsubmod.constraints.quotas import Capacities, Cardinality, PartitionMatroid, membership
from torchsubmod.constraints.reduction import upper_limits
from torchsubmod.constraints.rules import Rules
from torchsubmod.errors import InputError
from torchsubmod.polytopes.floored import FlooredPolytope
from torchsubmod.schemes.base import Scheme

_SHOWN = 5


class _Bounded(Constraint):
    """Some floors, beside upper limits that answer every other question."""

    def __init__(self, floors: Floors, ceilings: Sequence[Constraint] = (), allowed: Tensor | None = None) -> None:
        self.n = n = floors.rows.m
        allowed = torch.ones(n, dtype=torch.bool, device=HOST) if allowed is None else allowed
        self._limits = Limits(floors, ceilings, allowed)
        self._upper, self._rows, self._needs = upper_limits(self._limits), Portable(floors.rows), Portable(floors.needs)
        self.polytope = self._upper.polytope
        if floors:
            self.polytope &= FlooredPolytope.of_floors(floors.rows, floors.needs)

    def is_feasible(self, mask: ArrayLike) -> Tensor:
        mask = as_mask("mask", mask, self.n)
        rows, needs = self._rows.on(mask.device), self._needs.on(mask.device)
        reaches = map_rows(
            lambda sets: (rows.times(as_numbers(sets, needs.dtype)) >= needs).all(1), mask, max(self.n, rows.n)
        )
        return reaches & self._upper.is_feasible(mask)

    def balance(self, b: float) -> Tensor:
        return super().balance(b) if self._limits.floors else self._upper.balance(b)

    def scheme(self, x: ArrayLike, b: float = 1.0, seed: Seed = 0) -> Scheme:
        """Only without a lower limit."""
        return self._upper.scheme(*self.admit(x, b), seed)

    def for_searching(self) -> Rules:
        return self._upper.for_searching()

    def for_bounding(self) -> Hull:
        return self._hull(self.polytope, self._upper.for_bounding().overrun)

    def for_greedy(self) -> Structure[Constraint]:
        return replace(self._upper.for_greedy(), parts=())

    def for_rounding(self) -> RoundingAids[Constraint]:
        return RoundingAids(asked=self._upper.for_rounding().asked)

    def for_guessing(self) -> Residuals[Constraint]:
        return self._upper.for_guessing()

    def for_lower_limits(self) -> Limits[Constraint]:
        if self._is_redefined:
            raise InputError(
                f"{type(self).__name__} redefines is_feasible, so its lower limits can't be told from its upper ones. "
                "Write the further rule as a Constraint of its own, and join the two with &."
            )
        return self._limits


class Exactly(_Bounded, pickled_as="Exactly"):
    """The sets of exactly k of the n elements."""

    def __init__(self, n: int, k: int) -> None:
        n, self._k = as_count("n", n), as_count("k", k)
        super().__init__(_count_of(torch.arange(n, device=HOST), n, self._k, "elements"), [Cardinality(n, self._k)])
        self._keep_arguments(n=n, k=self._k)

    def __repr__(self) -> str:
        return f"Exactly({self.n}, {self._k})"


class Quotas(_Bounded, pickled_as="Quotas"):
    """The sets with at least and at most so many elements from each group.

    Args:
        groups: each element's label, any hashable value.
        at_least: one whole number for all groups, a mapping from labels, or a sequence in the sorted order of the
            labels, as in `PartitionMatroid`. A group that a mapping leaves out needs none.
        at_most: the same. None, or leaving a group out, sets no limit.
    """

    def __init__(self, groups: Iterable[Hashable], at_least: Capacities = 0, at_most: Capacities | None = None) -> None:
        numbers, labels = number_labels("groups", groups)
        n, lows = len(numbers), limits_by_label("at_least", at_least, labels)
        highs = {} if at_most is None else limits_by_label("at_most", at_most, labels)
        if (unknown := highs.keys() - set(labels)) and (missing := [label for label in labels if label not in highs]):
            raise InputError(
                f"at_most has the label {min(unknown, key=repr)!r}, which no element has, and lacks {missing[0]!r}. "
                "Spell the labels as groups does."
            )
        # A group that has no elements still has its need.
        labels = list(dict.fromkeys([*labels, *lows]))
        rows = membership(numbers, torch.arange(n, device=HOST), len(labels), n)
        needs = rows.values.new_tensor([lows.get(label, 0) for label in labels])
        floors = Floors.of(rows, needs, [f"elements of the group {label!r}" for label in labels])
        ceilings = [PartitionMatroid(numbers, [highs.get(label, n) for label in labels])] if highs and n else []
        self._shown = f"groups={len(labels)}, needing {sum(lows.values()):,} in all"
        super().__init__(floors, ceilings)
        self._keep_arguments(numbers=numbers, labels=labels, at_least=lows, at_most=highs)

    def _to_data(self) -> Data:
        data = super()._to_data()
        numbers, labels = data.pop("numbers"), data.pop("labels")
        return data | {"groups": [labels[number] for number in numbers.tolist()]}

    def __repr__(self) -> str:
        return f"Quotas(n={self.n}, {self._shown})"


class AtLeast(_Bounded, pickled_as="AtLeast"):
    """The sets S with A·1_S ≥ b. A load may miss its need by as little as one may pass a budget.

    Args:
        A: `(m, n)`, dense or sparse, ≥ 0. Rows are the needs, and columns are the candidates.
        b: `(m,)`, ≥ 0, or one number for all rows.
    """

    def __init__(self, A: ArrayLike, b: ArrayLike) -> None:
        given = as_sparse(as_matrix("A", A, "An element can only add to what is needed"))
        wanted = as_capacities("b", b, given.n).detach().cpu()
        rows = SparseMatrix(
            given.rows.cpu(), given.columns.cpu(), given.values.detach().cpu().double().clone(), given.n, given.m
        )
        needs = wanted.double() - slack_of(wanted, given.values.dtype)
        needs = torch.where(rows.whole_rows(), needs.ceil(), needs)
        self._row_count = rows.n
        super().__init__(Floors.of(rows, needs, [self._name(row) for row in range(rows.n)]))
        self._keep_arguments(A=given, b=wanted)

    def _name(self, row: int) -> str:
        return f"in row {row} of A"

    def __repr__(self) -> str:
        return f"AtLeast(n={self.n}, rows={self._row_count})"


class Target(AtLeast):
    """The sets that reach the target of `cover`, where that is a matter of linear needs."""

    def __init__(self, rows: SparseMatrix, needs: Tensor, target: float) -> None:
        self._target = target
        super().__init__(rows, needs)

    def _name(self, row: int) -> str:
        return f"for column {row} of f"

    def __repr__(self) -> str:
        return f"the target {self._target:,.10g}"


class Fixed(_Bounded, pickled_as="Fixed"):
    """The sets that hold some elements and lack others. What is included is listed in an answer, and uses its budgets.

    Args:
        include: indices, or a mask.
        exclude: the same.
    """

    def __init__(self, n: int, include: ArrayLike = (), exclude: ArrayLike = ()) -> None:
        n = as_count("n", n)
        inside, outside = (
            as_one_set(*named, n).cpu().unique() for named in (("include", include), ("exclude", exclude))
        )
        self._shown = f"include={_listed(inside)}, exclude={_listed(outside)}"
        allowed = torch.ones(n, dtype=torch.bool, device=HOST).index_fill_(0, outside, False)
        super().__init__(_count_of(inside, n, len(inside), "included elements"), allowed=allowed)
        self._keep_arguments(n=n, include=inside, exclude=outside)

    def __repr__(self) -> str:
        return f"Fixed({self.n}, {self._shown})"


def _count_of(elements: Tensor, n: int, count: int, name: str) -> Floors:
    row = membership(torch.zeros_like(elements), elements, 1, n)
    return Floors.of(row, row.values.new_tensor([count]), [name])


def _listed(elements: Tensor) -> str:
    shown = [*map(str, elements[:_SHOWN].tolist()), *["..."] * (len(elements) > _SHOWN)]
    return f"[{', '.join(shown)}]"
