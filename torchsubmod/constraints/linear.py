"""Rows lower ≤ Ax ≤ upper of any signs, and their common cases: exactly k, quotas, needs and fixed elements."""

import math
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchsubmod._core.cache import Portable
from torchsubmod._core.chunks import map_rows
from torchsubmod._core.draws import Seed
from torchsubmod._core.inputs import HOST, ArrayLike, as_count, as_floats, as_mask, as_one_set, as_tensor, require
from torchsubmod._core.labels import limits_by_label, number_labels
from torchsubmod._core.masks import as_numbers
from torchsubmod._core.matrices import Matrix, SparseMatrix, as_sparse, stack_rows
from torchsubmod._core.matrix_inputs import as_matrix
from torchsubmod._pickles import Data
from torchsubmod.constraints.base import Constraint
from torchsubmod.constraints.packing import Packing, as_capacities, slack_of
from torchsubmod.constraints.polytopes.linear import LinearPolytope
from torchsubmod.constraints.protocols import Clauses, LinearRelaxation, Residuals, RoundingAids, Structure
from torchsubmod.constraints.quotas import Capacities, Cardinality, PartitionMatroid, membership
from torchsubmod.constraints.reduction import intersection_of
from torchsubmod.constraints.rows import Rows
from torchsubmod.constraints.schemes.base import Scheme
from torchsubmod.errors import InputError

_SHOWN = 5


class SignedRows(Constraint):
    """Rows Ax ≤ b of any signs, beside some down-closed `parts`, which have the schemes and the guarantees."""

    def __init__(
        self,
        matrix: SparseMatrix,
        limits: Tensor,
        names: Sequence[str],
        parts: Sequence[Constraint] = (),
        allowed: Tensor | None = None,
    ) -> None:
        """All is on the host. The `limits` include their slack, and `names` say what each negated row counts."""
        self.n, can_bind = matrix.m, matrix.signed_sums()[0] > limits
        matrix, limits = matrix.where(matrix.values != 0).take_rows(can_bind), limits[can_bind]
        self._matrix, self._limits = Portable(matrix), Portable(limits)
        self._names = [names[row] for row in can_bind.nonzero()[:, 0].tolist()]
        self._parts = list(parts)
        self._allowed = torch.ones(self.n, dtype=torch.bool, device=HOST) if allowed is None else allowed
        self._down_closed = intersection_of(self._parts, self._allowed)
        self.polytope = self._down_closed.polytope
        if matrix.n:
            self.polytope &= LinearPolytope(matrix, limits, limits.new_ones(self.n))

    @property
    def _is_down_closed(self) -> bool:  # type: ignore[override]
        if self._is_redefined:
            raise InputError(
                f"{type(self).__name__} redefines is_feasible, so its rows no longer describe it. Write the further "
                "rule as a Constraint of its own, and join the two with &."
            )
        return not self._names

    def _down_closed_parts(self) -> tuple[list[Constraint], Tensor]:
        return self._parts, self._allowed

    def is_feasible(self, mask: ArrayLike) -> Tensor:
        mask = as_mask("mask", mask, self.n)
        matrix, limits = self._matrix.on(mask.device), self._limits.on(mask.device)
        holds = map_rows(
            lambda sets: (matrix.times(as_numbers(sets, limits.dtype)) <= limits).all(1), mask, max(self.n, matrix.n)
        )
        return holds & self._down_closed.is_feasible(mask)

    def balance(self, b: float) -> Tensor:
        return self._down_closed.balance(b) if self._is_down_closed else super().balance(b)

    def scheme(self, x: ArrayLike, b: float = 1.0, seed: Seed = 0) -> Scheme:
        """Only if the feasible sets are down-closed."""
        return self._down_closed.scheme(*self.admit(x, b), seed)

    def for_searching(self) -> Rows:
        names = {row: self._names[row] for row in (self._limits.host < 0).nonzero()[:, 0].tolist()}
        own = Rows(self._matrix.host, self._limits.host, self._allowed, names=names)
        return Rows.joined([self._down_closed.for_searching(), own])

    def for_bounding(self) -> LinearRelaxation:
        return self._relaxed_to(self.polytope, self._down_closed.for_bounding().overrun)

    def for_greedy(self) -> Structure[Constraint]:
        return replace(self._down_closed.for_greedy(), parts=())

    def for_rounding(self) -> RoundingAids[Constraint]:
        return RoundingAids(asked=self._down_closed.for_rounding().asked)

    def for_guessing(self) -> Residuals[Constraint]:
        return self._down_closed.for_guessing()


class Linear(SignedRows, pickled_as="Linear"):
    """Linear inequalities with coefficients of any sign: lower ≤ A·1_S ≤ upper.

    Args:
        A: `(m, n)`, dense or sparse. Each row is an inequality, and each column is an element.
        lower: `(m,)`, or one number for all rows. None or −inf means no lower limit.
        upper: `(m,)`, or one number for all rows. None or inf means no upper limit.

    Example:
        >>> spend, is_north = torch.tensor([4, 3, 5]), torch.tensor([0, 1, 0])
        >>> share = ts.Linear([(is_north * spend - 0.4 * spend).tolist()], lower=0)  # 40% or more in the north
        >>> ts.maximize(ts.Modular([3, 1, 9]), share).indices.tolist()
        [0, 1]
    """

    def __init__(self, A: ArrayLike, lower: ArrayLike | None = None, upper: ArrayLike | None = None) -> None:
        if lower is None and upper is None:
            raise InputError("lower and upper are both None, so A limits nothing. Pass at least one of them.")
        given = _on_host(as_matrix("A", A, "Correct it", low=-math.inf))
        lows, highs = _as_bounds("lower", lower, given.n, -math.inf), _as_bounds("upper", upper, given.n, math.inf)
        for row in (lows > highs).nonzero()[:1, 0].tolist():
            raise InputError(
                f"lower[{row}] is {lows[row]:g} and upper[{row}] is {highs[row]:g}, but lower must not be above upper. "
                "Swap them, or leave one side open."
            )
        matrix, limits = stack_rows([given, _negated(given)]), torch.cat([highs, -lows])
        names = [side + self._name(row) for side in ("below zero ", "") for row in range(given.n)]
        is_packing = (limits >= 0) & (matrix.signed_sums()[1] == 0)
        is_budget = is_packing & (limits < math.inf) & (matrix.row_sums() > 0)
        parts = [Packing(matrix.take_rows(is_budget), limits[is_budget])] if is_budget.any() else []
        self._row_count = given.n
        super().__init__(*_with_slack(matrix, limits.masked_fill(is_packing, math.inf)), names, parts)
        self._keep_arguments(A=given, lower=lows, upper=highs)

    def _name(self, row: int) -> str:
        return f"in row {row} of A"

    def __repr__(self) -> str:
        return f"{type(self).__name__}(n={self.n}, rows={self._row_count})"


class Exactly(SignedRows, pickled_as="Exactly"):
    """Exactly k of the n elements, even if some of them lower the value."""

    def __init__(self, n: int, k: int) -> None:
        n, self._k = as_count("n", n), as_count("k", k)
        super().__init__(*_at_least(torch.arange(n, device=HOST), n, self._k), ["elements"], [Cardinality(n, self._k)])
        self._keep_arguments(n=n, k=self._k)

    def __repr__(self) -> str:
        return f"Exactly({self.n}, {self._k})"


class Quotas(SignedRows, pickled_as="Quotas"):
    """A least and a greatest number of elements from each group.

    Args:
        groups: each element's label, any hashable value.
        at_least: one whole number for all groups, a mapping from labels, or a sequence in the sorted order of the
            labels. A group that a mapping leaves out has no lower limit.
        at_most: in the same forms. None, or leaving a group out of a mapping, means no upper limit.

    Example:
        >>> c = ts.Exactly(4, 2) & ts.Quotas(["a", "a", "a", "b"], at_least={"b": 1})
        >>> ts.maximize(ts.Modular([-3, -1, -2, -5]), c).indices.tolist()
        [1, 3]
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
        parts = [PartitionMatroid(numbers, [highs.get(label, n) for label in labels])] if highs and n else []
        self._shown = f"groups={len(labels)}, needing {sum(lows.values()):,} in all"
        super().__init__(_negated(rows), -needs, [f"elements of the group {label!r}" for label in labels], parts)
        self._keep_arguments(numbers=numbers, labels=labels, at_least=lows, at_most=highs)

    def _to_data(self) -> Data:
        data = super()._to_data()
        numbers, labels = data.pop("numbers"), data.pop("labels")
        return data | {"groups": [labels[number] for number in numbers.tolist()]}

    def __repr__(self) -> str:
        return f"Quotas(n={self.n}, {self._shown})"


class AtLeast(SignedRows, pickled_as="AtLeast"):
    """Needs that the chosen elements must meet together: A·1_S ≥ b.

    Args:
        A: `(m, n)`, dense or sparse, ≥ 0. Each row is a need, and each column is an element.
        b: `(m,)`, or one number for all rows, ≥ 0.
    """

    def __init__(self, A: ArrayLike, b: ArrayLike) -> None:
        given = _on_host(as_matrix("A", A, "An element can only add to what is needed. For any signs, use Linear"))
        wanted, self._row_count = as_capacities("b", b, given.n).detach().cpu(), given.n
        super().__init__(*_with_slack(_negated(given), -wanted), [self._name(row) for row in range(given.n)])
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
        return f"for column {row} of f" if self._row_count > 1 else "in value"

    def __repr__(self) -> str:
        return f"the target {self._target:,.10g}"


class Fixed(SignedRows, pickled_as="Fixed"):
    """Elements that must be chosen, and elements that must not.

    An included element is listed in the answer, and counts against every other constraint.

    Args:
        include: indices, or a mask.
        exclude: indices, or a mask.
    """

    def __init__(self, n: int, include: ArrayLike = (), exclude: ArrayLike = ()) -> None:
        n = as_count("n", n)
        inside, outside = (
            as_one_set(*named, n).cpu().unique() for named in (("include", include), ("exclude", exclude))
        )
        self._shown = f"include={_listed(inside)}, exclude={_listed(outside)}"
        allowed = torch.ones(n, dtype=torch.bool, device=HOST).index_fill_(0, outside, False)
        super().__init__(*_at_least(inside, n, len(inside)), ["included elements"], allowed=allowed)
        self._keep_arguments(n=n, include=inside, exclude=outside)

    def _clauses(self) -> Clauses[Constraint] | None:
        if not self._has_data():
            return None
        inside, outside = (self._to_data()[name] for name in ("include", "exclude"))
        elements, count = torch.cat([inside, outside]), len(inside)

        def only(kept: Tensor) -> Constraint:
            return Fixed(self.n, elements[kept[kept < count]], elements[kept[kept >= count]])

        return Clauses(
            len(elements), only, lambda k: f"element {int(elements[k])} is {'in' if k < count else 'ex'}cluded"
        )

    def __repr__(self) -> str:
        return f"Fixed({self.n}, {self._shown})"


def _on_host(matrix: Matrix) -> SparseMatrix:
    return (sparse := as_sparse(matrix).copy_on(HOST)).with_values(sparse.values.detach())


def _negated(matrix: SparseMatrix) -> SparseMatrix:
    return matrix.with_values(-matrix.values)


def _at_least(elements: Tensor, n: int, count: int) -> tuple[SparseMatrix, Tensor]:
    row = membership(torch.zeros_like(elements), elements, 1, n)
    return _negated(row), row.values.new_tensor([-count])


def _as_bounds(name: str, bounds: ArrayLike | None, count: int, open_side: float) -> Tensor:
    """An open side has the narrowest dtype, so that it doesn't change the precision of the other."""
    if bounds is None:
        return torch.full((count,), open_side, dtype=torch.float32, device=HOST)
    given = as_tensor(name, bounds).detach().cpu()
    vector = as_floats(name, given.expand(count) if given.dim() == 0 else given)
    if vector.shape != (count,):
        raise InputError(
            f"{name} has shape {tuple(vector.shape)}, but must be one number or {count}, one for each row."
        )
    require(vector.isfinite() | (vector == open_side), name, vector, f"must be finite, or {open_side} for no limit")
    if not given.is_floating_point():
        require(vector.abs() < 2**53, name, vector, "whole numbers add up exactly only below 2**53. Use larger units")
    return vector


def _with_slack(matrix: SparseMatrix, limits: Tensor) -> tuple[SparseMatrix, Tensor]:
    """In float64. Terms that cancel in a load count towards its slack, so that 0.1 + 0.2 − 0.3 is at most 0."""
    wide = matrix.with_values(matrix.values.double())
    cancelled = torch.minimum(*wide.signed_sums()).to(limits.dtype)
    loose = limits.double() + slack_of(limits.abs() + cancelled, matrix.values.dtype)
    return wide, torch.where(wide.whole_rows(), loose.floor(), loose)


def _listed(elements: Tensor) -> str:
    shown = [*map(str, elements[:_SHOWN].tolist()), *["..."] * (len(elements) > _SHOWN)]
    return f"[{', '.join(shown)}]"
