"""Quotas on sets of elements: disjoint, nested, or overlapping as in a matching."""

import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any, Self, TypeGuard

import torch
from torch import Tensor

from torchsubmod._core.cache import Portable
from torchsubmod._core.draws import Seed
from torchsubmod._core.inputs import HOST, ArrayLike, as_count, as_distinct_indices, as_number
from torchsubmod._core.labels import as_list, number_labels, number_members, values_by_label
from torchsubmod._core.matrices import SparseMatrix, maxima
from torchsubmod._pickles import Data
from torchsubmod.constraints.base import Constraint
from torchsubmod.constraints.independence.base import Independence
from torchsubmod.constraints.independence.laminar import NestedQuotas, nesting
from torchsubmod.constraints.matroid import Matroid
from torchsubmod.constraints.packing import PackingRows
from torchsubmod.constraints.polytopes.base import Polytope
from torchsubmod.constraints.protocols import Structure
from torchsubmod.constraints.schemes.base import Scheme
from torchsubmod.constraints.schemes.dependent import DependentRounding, PipageRounding
from torchsubmod.constraints.schemes.matchings import two_sides
from torchsubmod.constraints.schemes.quotas import limits_of_one, quota_balance, quota_scheme
from torchsubmod.errors import InputError

Capacities = int | Sequence[int] | Mapping[Any, int]


class _Quotas(PackingRows):
    def __init__(self, sets: SparseMatrix, capacities: Tensor | Iterable[tuple[str, Any]]) -> None:
        """`sets` has a row for each. A capacity that a user gave comes with its name."""
        if not isinstance(capacities, Tensor):
            capacities = sets.values.new_tensor([min(as_count(*named), sets.m) for named in capacities])
        super().__init__(sets, capacities)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(n={self.n}, quotas={self._rows.host.n})"


class _Pivoted(_Quotas):
    """Quotas that may overlap in any way. Each is a uniform matroid."""

    def for_greedy(self) -> Structure[Constraint]:
        return Structure(matroid_count=int(self._rows.host.columns.bincount(minlength=1).max()))

    @cached_property
    def _is_bipartite(self) -> bool:
        return two_sides(limits_of_one(self._rows.host, self._capacities)) is not None

    def balance(self, b: float) -> Tensor:
        return quota_balance(self._rows.host, self._capacities, as_number("b", b, high=1), lambda: self._is_bipartite)

    def scheme(self, x: ArrayLike, b: float = 1.0, seed: Seed = 0) -> Scheme:
        x, b = self.admit(x, b)
        return quota_scheme(x, b, self._rows.on(x.device), self._capacities.to(x.device), seed)


class _Nested(_Quotas, Matroid):
    """Quotas on sets that are disjoint or nested, which make a matroid."""

    @cached_property
    def _paths(self) -> Tensor:
        return nesting(self._rows.host)

    @cached_property
    def _independence(self) -> Portable[Independence]:  # type: ignore[override]
        return Portable(NestedQuotas(self._paths, self._capacities.long(), ~self._unusable.host))

    def _rounding(self, x: Tensor, region: Polytope) -> DependentRounding:
        return PipageRounding(x, self._paths.to(x.device), self._capacities.to(x.device))


class Cardinality(_Pivoted, _Nested, pickled_as="Cardinality"):
    """At most k of the n elements."""

    def __init__(self, n: int, k: int) -> None:
        self._k, n = as_count("k", k), as_count("n", n)
        if 0 < self._k < n:
            self._set_up_count(n, self._k)
        else:
            elements = torch.arange(n, device=HOST)
            super().__init__(membership(torch.zeros_like(elements), elements, 1, n), [("k", k)])
        self._keep_arguments(n=n, k=self._k)

    def for_greedy(self) -> Structure[Constraint]:
        """The ratio is from Nemhauser, Wolsey and Fisher (1978)."""
        ratio = 1.0 if self._k >= self.n else 1 - 1 / math.e
        count = 1 if self._most else super().for_greedy().matroid_count
        return Structure(count, is_uniform=True, ratios=(ratio, 1.0))

    def __repr__(self) -> str:
        return f"Cardinality({self.n}, {self._k})"


class _Labelled(_Pivoted):
    """Quotas that have the user's labels, for messages. A pickle holds those that are not plain as text."""

    _labels: list[Any]

    def _to_data(self) -> Data:
        return super()._to_data() | {"labels": [own if type(own) in (str, int) else str(own) for own in self._labels]}

    @classmethod
    def _from_data(cls, **data: Any) -> Self:
        labels = data.pop("labels", None)
        c = super()._from_data(**data)
        c._labels = labels or c._labels
        return c


class PartitionMatroid(_Labelled, _Nested, pickled_as="PartitionMatroid"):
    """At most a given number of elements from each group.

    Args:
        groups: each element's label, any hashable value.
        capacities: one whole number for all groups, a mapping from labels, or a sequence in the sorted order of the
            labels. If the labels are indices into a longer sequence, label j gets entry j.
    """

    def __init__(self, groups: Iterable[Hashable], capacities: Capacities) -> None:
        numbers, labels = number_labels("groups", groups)
        sets = membership(numbers, torch.arange(len(numbers), device=HOST), len(labels), len(numbers))
        super().__init__(sets, values_by_label("capacities", capacities, labels))
        self._labels = labels
        self._keep_arguments(groups=numbers, capacities=self._capacities)


class LaminarMatroid(_Nested, pickled_as="LaminarMatroid"):
    """At most a given number of elements from each of some nested groups, such as teams within departments.

    Args:
        sets: lists of indices. Any two are disjoint, or one contains the other.
        capacities: one whole number for all sets, or one for each.
    """

    def __init__(self, n: int, sets: Iterable[ArrayLike], capacities: int | Sequence[int]) -> None:
        n = as_count("n", n)
        members = [
            as_distinct_indices(f"sets[{position}]", listed, n) for position, listed in enumerate(as_list("sets", sets))
        ]
        none = torch.zeros(0, dtype=torch.long, device=HOST)
        owners = torch.repeat_interleave(none.new_tensor([len(listed) for listed in members]))
        family = membership(owners, torch.cat([none, *members]), len(members), n)
        _check_laminar(family)
        if getattr(capacities, "ndim", 1) and hasattr(capacities, "__len__") and len(capacities) != len(members):
            raise InputError(f"capacities has {len(capacities)} entries, but there are {len(members)} sets.")
        super().__init__(family, values_by_label("capacities", capacities, list(range(len(members)))))
        self._keep_arguments(n=n, sets=members, capacities=self._capacities)


class Matching(_Labelled, pickled_as="Matching"):
    """Edges or hyperedges of a graph, with at most a given number at each vertex.

    The polytope has one inequality for each vertex, and none for odd cycles.

    Args:
        edges: n tuples of vertices, of any length. Vertices may be any hashable values. A loop uses its vertex once.
        capacities: as in `PartitionMatroid`, with the vertices as labels.
    """

    def __init__(self, edges: Iterable[Iterable[Hashable]], capacities: Capacities = 1) -> None:
        edges = as_list("edges", edges)
        owners, numbers, vertices = number_members("edges", edges)
        stars = membership(numbers, owners, len(vertices), len(edges))
        super().__init__(stars, values_by_label("capacities", capacities, vertices))
        self._labels = vertices
        self._keep_arguments(owners=owners, ends=numbers)

    def _to_data(self) -> Data:
        kept, edges = super()._to_data(), [list[int]() for _ in range(self.n)]
        for edge, vertex in zip(kept["owners"].tolist(), kept["ends"].tolist(), strict=True):
            edges[edge].append(vertex)
        return {"edges": edges, "capacities": self._capacities, "labels": kept["labels"]}


def merge_quotas(n: int, parts: list[tuple[Tensor, Constraint]]) -> list[tuple[Tensor, Constraint]]:
    """Of constraints on some of n elements each, join the plain quotas into one, which rounds them in one pass."""
    plain = [(elements, part) for elements, part in parts if _is_plain(part)]
    if len(plain) < 2:
        return parts
    sets, members, capacities, count = [], [], [], 0
    for elements, part in plain:
        rows, closed = part._rows.host, elements[part._unusable.host]
        sets += [rows.rows + count, torch.full_like(closed, count + rows.n)]
        members += [elements[rows.columns], closed]
        capacities += [part._capacities, part._capacities.new_zeros(1)]
        count += rows.n + 1
    merged = _Pivoted(membership(torch.cat(sets), torch.cat(members), count, n), torch.cat(capacities))
    return [(torch.arange(n, device=HOST), merged), *(pair for pair in parts if not _is_plain(pair[1]))]


def _is_plain(part: Constraint) -> TypeGuard[_Pivoted]:
    return isinstance(part, _Pivoted) and not part._is_redefined and type(part).scheme is _Pivoted.scheme


def membership(sets: Tensor, elements: Tensor, count: int, n: int) -> SparseMatrix:
    """Zeros and ones with a row for each of `count` sets, from pairs of a set and an element."""
    matrix = SparseMatrix.from_entries(sets, elements, torch.ones_like(sets, dtype=torch.float64), count, n)
    return matrix.with_values(matrix.values.clamp(max=1))


def _check_laminar(family: SparseMatrix) -> None:
    """In a laminar family, all elements of a set have the same set before it on their paths."""
    paths = nesting(family)
    parents = torch.cat([paths.new_full((len(paths), 1), family.n), paths], 1)[:, :-1]
    sets, parents = paths[paths < family.n], parents[paths < family.n]
    crossing = sets[parents != maxima(sets, parents, family.n)[sets]]
    if len(crossing):
        inside = (paths == crossing[0]).any(1)
        shared, sizes = family.times(inside.double()[None])[0], family.row_sums()
        other = ((shared > 0) & (shared < sizes) & (shared < inside.sum())).nonzero()[0]
        first, second = sorted([int(crossing[0]), int(other)])
        raise InputError(
            f"sets[{first}] and sets[{second}] overlap, but neither holds the other, so the sets are not laminar. "
            "Put them in two matroids, and intersect those with &."
        )
