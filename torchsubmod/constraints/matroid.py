"""What every matroid can do, given only greedy insertion."""

import math
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchsubmod._core.cache import Portable
from torchsubmod._core.chunks import map_rows
from torchsubmod._core.draws import Seed, Stream
from torchsubmod._core.inputs import HOST, ArrayLike, as_count, as_mask, as_number, as_vector
from torchsubmod.constraints.base import Constraint
from torchsubmod.constraints.protocols import LinearRelaxation, Residuals, RoundingAids, Structure
from torchsubmod.constraints.rows import Rows
from torchsubmod.errors import InputError
from torchsubmod.independence.base import Independence, Minor
from torchsubmod.objectives.base import SetFunction
from torchsubmod.objectives.weighted_rank import WeightedRank
from torchsubmod.polytopes.base import Polytope
from torchsubmod.polytopes.matroid import MatroidPolytope
from torchsubmod.polytopes.packing import PackingPolytope
from torchsubmod.polytopes.rank_inequalities import Block
from torchsubmod.schemes.base import Scheme
from torchsubmod.schemes.dependent import DependentRounding, RepairedRounding, SwapRounding
from torchsubmod.schemes.optimal import OptimalScheme
from torchsubmod.schemes.ordering import OrderingScheme
from torchsubmod.schemes.rule_mixtures import GreedyMixture


class Matroid(Constraint):
    """A constraint on which greedy finds the heaviest feasible set."""

    _independence: Portable[Independence]

    def balance(self, b: float) -> Tensor:
        return torch.full((self.n,), _optimal_balance(as_number("b", b, high=1)), dtype=torch.float64, device=HOST)

    def scheme(self, x: ArrayLike, b: float = 1.0, seed: Seed = 0) -> Scheme:
        """The optimal mixture of greedy orders, with balance (1 − e^−b) / b (Corollary 4.11)."""
        x, b = self.admit(x, b)
        return OptimalScheme(
            partial(GreedyMixture, self._independence.on(x.device), x), x, b, _optimal_balance(b), seed
        )

    def ordering_scheme(self, x: ArrayLike, b: float = 1.0, seed: Seed = 0) -> Scheme:
        """The deterministic scheme with balance 1 − b (Theorem 4.14). The seed serves only to find its order."""
        x, b = self.admit(x, b)
        return OrderingScheme(self._independence.on(x.device), x, b, seed)

    def swap_round(self, x: ArrayLike, samples: int = 1, seed: Seed = 0) -> Tensor:
        """Independent sets `(samples, n)` that hold i with probability x_i, and have E[f] ≥ F(x) for submodular f."""
        x, samples = self.admit(x, 1.0)[0], as_count("samples", samples)
        return self._rounding(x, self.polytope).draw(samples, Stream(seed, "swaps").on(x.device))

    def max_weight(self, mask: ArrayLike, weights: ArrayLike) -> Tensor:
        """The heaviest independent subset of each set `(*batch, n)`, by greedy. Ties go to the lowest index."""
        mask = as_mask("mask", mask, self.n)
        weights = as_vector("weights", weights, self.n).to(mask.device)
        matroid = self._independence.on(mask.device)
        return map_rows(lambda sets: matroid.heaviest(sets, weights), mask & (weights >= 0), self.n)

    def weighted_rank(self, weights: ArrayLike) -> SetFunction:
        """The objective S ↦ the weight of S's heaviest independent subset, for `weights` `(n,)` ≥ 0."""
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

        return Rows.of_test(could_join, self.polytope.upper() > 0)

    def for_bounding(self) -> LinearRelaxation:
        return self._hull(self.polytope, lambda: 0.0)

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
