"""Matroids: what each can do given only greedy insertion, and those of graphs, of vectors and of a user's test."""

import math
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchsubmod._core.cache import Portable
from torchsubmod._core.chunks import map_rows
from torchsubmod._core.draws import Seed, Stream
from torchsubmod._core.inputs import (
    HOST,
    ArrayLike,
    as_count,
    as_floats,
    as_mask,
    as_number,
    as_tensor,
    as_vector,
    check_range,
)
from torchsubmod._core.labels import number_members
from torchsubmod._core.user_functions import check_callable
from torchsubmod.constraints.base import Constraint
from torchsubmod.constraints.independence.base import Independence, Minor
from torchsubmod.constraints.independence.graphic import Forests
from torchsubmod.constraints.independence.linear import Vectors, WholeVectors, holds_whole_numbers
from torchsubmod.constraints.independence.oracle import Tested
from torchsubmod.constraints.polytopes.base import Polytope
from torchsubmod.constraints.polytopes.matroid import MatroidPolytope
from torchsubmod.constraints.polytopes.packing import PackingPolytope
from torchsubmod.constraints.polytopes.rank_inequalities import Block
from torchsubmod.constraints.protocols import LinearRelaxation, Residuals, RoundingAids, Structure
from torchsubmod.constraints.rows import Rows
from torchsubmod.constraints.schemes.base import Scheme
from torchsubmod.constraints.schemes.dependent import DependentRounding, RepairedRounding, SwapRounding
from torchsubmod.constraints.schemes.optimal import OptimalScheme
from torchsubmod.constraints.schemes.ordering import OrderingScheme
from torchsubmod.constraints.schemes.rule_mixtures import GreedyMixture
from torchsubmod.constraints.weighted_rank import WeightedRank
from torchsubmod.errors import InputError
from torchsubmod.objectives.base import SetFunction


class Matroid(Constraint):
    """The methods that every matroid has, besides those of `Constraint`."""

    _independence: Portable[Independence]

    def balance(self, b: float) -> Tensor:
        return torch.full((self.n,), _optimal_balance(as_number("b", b, high=1)), dtype=torch.float64, device=HOST)

    def scheme(self, x: ArrayLike, b: float = 1.0, seed: Seed = 0) -> Scheme:
        """For x ∈ bP, the optimal mixture of greedy orders, with balance (1 − e^−b) / b (Corollary 4.11)."""
        x, b = self.admit(x, b)
        return OptimalScheme(
            partial(GreedyMixture, self._independence.on(x.device), x), x, b, _optimal_balance(b), seed
        )

    def ordering_scheme(self, x: ArrayLike, b: float = 1.0, seed: Seed = 0) -> Scheme:
        """For x ∈ bP, the deterministic scheme with balance 1 − b (Theorem 4.14). The seed only finds its order."""
        x, b = self.admit(x, b)
        return OrderingScheme(self._independence.on(x.device), x, b, seed)

    def swap_round(self, x: ArrayLike, samples: int = 1, seed: Seed = 0) -> Tensor:
        """Draw independent sets `(samples, n)` that hold element i with probability x_i, for x ∈ P.

        For a submodular f, their expected value is at least F(x).
        """
        x, samples = self.admit(x, 1.0)[0], as_count("samples", samples)
        return self._rounding(x, self.polytope).draw(samples, Stream(seed, "swaps").on(x.device))

    def max_weight(self, mask: ArrayLike, weights: ArrayLike) -> Tensor:
        """The heaviest independent subset of each set in `mask` `(*batch, n)`, under the elements' `weights`.

        Ties go to the lowest index.
        """
        mask = as_mask("mask", mask, self.n)
        weights = as_vector("weights", weights, self.n).to(mask.device)
        matroid = self._independence.on(mask.device)
        return map_rows(lambda sets: matroid.heaviest(sets, weights), mask & (weights >= 0), self.n)

    def weighted_rank(self, weights: ArrayLike) -> SetFunction:
        """The objective f(S) = the weight of S's heaviest independent subset, for `weights` `(n,)` ≥ 0.

        Its gains cost n evaluations.
        """
        return WeightedRank(self._independence.host, as_vector("weights", weights, self.n, low=0), self)

    def for_greedy(self) -> Structure[Constraint]:
        return Structure(matroid_count=1)

    def for_rounding(self) -> RoundingAids[Constraint]:
        return RoundingAids(lossless=self._rounding, matroid=self._independence)

    def _rounding(self, x: Tensor, region: Polytope) -> DependentRounding:
        assert isinstance(region, MatroidPolytope)
        matroid, cover, swaps = self._independence.on(x.device), region.cover(x.double().cpu().numpy()), None
        if cover is not None and len(np.unique(cover.bases.sum(1))) == 1:
            bases, shares = (torch.from_numpy(part).to(x.device) for part in cover)
            swaps = SwapRounding(matroid, x, bases, shares)
        elif cover is None and not matroid.doubt:
            raise InputError("x lies outside the matroid's polytope. Scale it down.")
        return RepairedRounding(matroid, x, swaps) if matroid.doubt or swaps is None else swaps


class ImplicitMatroid(Matroid):
    """A matroid whose polytope is known only through greedy."""

    def __init__(self, n: int, independence: Independence, usable: Tensor | None = None) -> None:
        """`usable` marks the elements that fit alone, if that is known."""
        self.n, self._independence = n, Portable(independence)
        box = PackingPolytope.box((independence.fits_alone(n) if usable is None else usable).double())
        self.polytope = MatroidPolytope([Block(np.arange(n), self._independence)], box)

    def is_feasible(self, mask: ArrayLike) -> Tensor:
        mask = as_mask("mask", mask, self.n)
        return map_rows(self._independence.on(mask.device).is_independent, mask, self.n)

    def for_searching(self) -> Rows:
        def could_join(masks: Tensor, elements: Tensor) -> Tensor:
            return self._independence.on(masks.device).could_join(masks, elements)

        return Rows.of_test(could_join, self.polytope.upper() > 0, self._independence.host.reads)

    def for_bounding(self) -> LinearRelaxation:
        return self._relaxed_to(self.polytope, lambda: 0.0)

    def for_rounding(self) -> RoundingAids[Constraint]:
        asked = [] if self._is_redefined else [(torch.arange(self.n, device=HOST), self._independence)]
        return replace(super().for_rounding(), asked=asked)

    def for_guessing(self) -> Residuals[Constraint]:
        return replace(super().for_guessing(), after=self._residual)

    def _residual(self, chosen: Tensor, allowed: Tensor) -> Constraint:
        return ImplicitMatroid(self.n, Minor(self._independence.host, chosen, allowed))

    def __repr__(self) -> str:
        return f"{type(self).__name__}(n={self.n})"


def _optimal_balance(b: float) -> float:
    return -math.expm1(-b) / b if b else 1.0


class GraphicMatroid(ImplicitMatroid, pickled_as="GraphicMatroid"):
    """Edges of a graph that contain no cycle.

    Args:
        edges: n pairs of vertices, which may be any hashable values. Loops and parallel edges are allowed.
    """

    def __init__(self, edges: Iterable[Sequence[Hashable]]) -> None:
        _, ends, vertices = number_members("edges", edges, size=2)
        super().__init__(len(ends) // 2, Forests(ends.view(-1, 2).T, len(vertices)))
        self._keep_arguments(edges=ends.view(-1, 2))


class LinearMatroid(ImplicitMatroid, pickled_as="LinearMatroid"):
    """Linearly independent vectors.

    Whole numbers are tested exactly, modulo a prime near 2³¹. Every accepted set is independent, and an independent set
    is refused only if that prime divides all its determinants. Floats count as whole numbers up to 2⁴⁰, or up to 2¹⁶ in
    float32.

    Other vectors are scaled to length 1, and directions in which all of them are short are stretched as far as the
    data's precision allows. A set is then independent if its smallest singular value exceeds 10⁻⁶. In float64, vectors
    that all lie within 10⁻⁹ of one line can therefore still count as independent. Among nearly dependent vectors this
    test is not a true matroid: greedy, `max_weight` and `swap_round` return feasible sets but may miss the best, and
    solvers report a guarantee only if their bound confirms it.

    Args:
        vectors: `(n, d)`, one in each row.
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
    """The sets that pass your own test. You promise that the test defines a matroid.

    Args:
        is_independent: maps bool masks `(rows, n)` to bools `(rows,)`. It gets masks on the CPU as well as on the
            objective's device.
        batched: pass False if the test takes one mask and returns one bool.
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
