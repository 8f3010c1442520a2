"""Quotas: at most k elements in all, or in each group."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torchsubmod._inputs import HOST, ArrayLike, as_count, as_number
from torchsubmod._labels import number_labels, values_by_label
from torchsubmod._matrix import SparseMatrix
from torchsubmod._random import Seed
from torchsubmod.constraints.linear import LinearConstraint
from torchsubmod.schemes.base import Scheme
from torchsubmod.schemes.uniform import UniformPivot, uniform_balance


class _Quotas(LinearConstraint):
    def __init__(self, groups: Tensor, capacities: Sequence[int]) -> None:
        n = len(groups)
        self._groups, self._sizes = groups, groups.bincount(minlength=len(capacities))
        self._capacities = groups.new_tensor([min(capacity, n) for capacity in capacities])
        rows, columns = groups.sort(stable=True)
        membership = SparseMatrix(rows, columns, rows.new_ones(n, dtype=torch.float64), len(capacities), n)
        super().__init__(membership, self._capacities.double())

    def balance(self, b: float) -> Tensor:
        return uniform_balance(self._sizes, self._capacities, as_number("b", b, high=1))[self._groups]

    def scheme(self, x: ArrayLike, b: float = 1.0, seed: Seed = 0) -> Scheme:
        x, b = self.admit(x, b)
        return UniformPivot(x, b, self.balance(b), self._groups.to(x.device), self._capacities.to(x.device), seed)


class Cardinality(_Quotas):
    """The sets of at most k of the n elements."""

    def __init__(self, n: int, k: int) -> None:
        self._k = as_count("k", k)
        super().__init__(torch.zeros(as_count("n", n), dtype=torch.long, device=HOST), [self._k])

    def __repr__(self) -> str:
        return f"Cardinality({self.n}, {self._k})"


class PartitionMatroid(_Quotas):
    """The sets with at most a given number of elements from each group.

    Args:
        groups: each element's label, any hashable value.
        capacities: one whole number for all groups, a mapping from labels, or a sequence in the sorted order of
            the labels. Labels that are indices into a longer sequence pick their own entries.
    """

    def __init__(self, groups: Iterable[Hashable], capacities: int | Sequence[int] | Mapping[Any, int]) -> None:
        numbers, labels = number_labels("groups", groups)
        by_label = values_by_label("capacities", capacities, labels)
        super().__init__(numbers, [as_count(name, capacity) for name, capacity in by_label])

    def __repr__(self) -> str:
        return f"PartitionMatroid(n={self.n}, groups={len(self._capacities)})"
