"""Matroids of graphs, of vectors, and of a user's test."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, Self

import torch
from torch import Tensor

from torchsubmod._core.inputs import HOST, ArrayLike, as_count, as_floats, as_tensor, check_range
from torchsubmod._core.labels import number_members
from torchsubmod._core.user_functions import check_callable
from torchsubmod.constraints.matroid import ImplicitMatroid
from torchsubmod.errors import InputError
from torchsubmod.independence.graphic import Forests
from torchsubmod.independence.linear import Vectors
from torchsubmod.independence.oracle import Tested
from torchsubmod.independence.whole_vectors import WholeVectors, holds_whole_numbers


class GraphicMatroid(ImplicitMatroid, pickled_as="GraphicMatroid"):
    """The sets of edges that close no cycle.

    Args:
        edges: n pairs of vertices, which may be any hashable values. Loops and parallel edges are allowed.
    """

    def __init__(self, edges: Iterable[Sequence[Hashable]]) -> None:
        _, ends, vertices = number_members("edges", edges, size=2)
        super().__init__(len(ends) // 2, Forests(ends.view(-1, 2).T, len(vertices)))
        self._keep_arguments(edges=ends.view(-1, 2))


class LinearMatroid(ImplicitMatroid, pickled_as="LinearMatroid"):
    """The linearly independent sets of vectors.

    Whole numbers are decided without rounding. Other vectors count as independent if their least singular value
    exceeds 1e-6, once they have unit length and the directions have been balanced. Where vectors are nearly
    dependent, that test is no true matroid, so solvers claim only what their bound confirms.

    Args:
        vectors: `(n, d)`, one for each row.
    """

    def __init__(self, vectors: ArrayLike) -> None:
        matrix = as_tensor("vectors", vectors).detach().cpu()
        if matrix.dim() != 2:
            raise InputError(f"vectors has shape {tuple(matrix.shape)}, but needs one row for each element.")
        floats = as_floats("vectors", matrix)
        check_range("vectors", floats)
        super().__init__(len(matrix), WholeVectors(matrix) if holds_whole_numbers(matrix) else Vectors(floats))
        self._keep_arguments(vectors=matrix)


class OracleMatroid(ImplicitMatroid, pickled_as="OracleMatroid"):
    """The sets that pass a test, which you promise to define a matroid.

    Args:
        is_independent: maps bool masks `(rows, n)` to `(rows,)` bools, or one mask to one bool if not `batched`.
            It gets masks on the host as well as on the objective's device.
    """

    def __init__(self, n: int, is_independent: Callable[[Tensor], ArrayLike], batched: bool = True) -> None:
        n = as_count("n", n)
        check_callable("is_independent", is_independent)
        tested = Tested(n, is_independent, batched)
        if not tested.is_independent(torch.zeros(1, n, dtype=torch.bool, device=HOST)):
            raise InputError("is_independent refuses the empty set, which is independent in every matroid.")
        tested.look_for_flaws()
        super().__init__(n, tested, usable := tested.fits_alone(n))
        self._keep_arguments(n=n, is_independent=is_independent, batched=batched, usable=usable, doubt=tested.doubt)

    @classmethod
    def _from_data(cls, **data: Any) -> Self:
        tested = Tested(data["n"], data["is_independent"], data["batched"])
        tested.doubt = data["doubt"]
        ImplicitMatroid.__init__(matroid := cls.__new__(cls), data["n"], tested, data["usable"].cpu())
        matroid._keep_arguments(**data)
        return matroid
