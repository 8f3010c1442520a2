"""Several constraints at once."""

import functools
import itertools
import operator
from collections.abc import Sequence

import torch
from torch import Tensor

from torchsubmod._core.chunks import in_turn
from torchsubmod._core.draws import Seed, fixed_seed
from torchsubmod._core.inputs import ArrayLike, check_same_ground_set
from torchsubmod.constraints.base import Constraint
from torchsubmod.constraints.rules import Rules
from torchsubmod.polytopes.base import Polytope
from torchsubmod.schemes.base import Scheme
from torchsubmod.schemes.combinations import Composition


class Intersection(Constraint):
    """The sets that every part allows, as built by `c & d`."""

    def __init__(self, parts: Sequence[Constraint]) -> None:
        self.n = parts[0].n
        self.parts: list[Constraint] = []
        for part in parts:
            check_same_ground_set("The constraints", self.n, part.n)
            self.parts += part.parts if isinstance(part, Intersection) else [part]
        self.polytope = functools.reduce(operator.and_, (part.polytope for part in parts))

    def is_feasible(self, mask: ArrayLike) -> Tensor:
        return functools.reduce(operator.and_, (part.is_feasible(mask) for part in in_turn(self.parts)))

    def balance(self, b: float) -> Tensor:
        product = functools.reduce(torch.mul, (part.balance(b) for part in in_turn(self.parts)))
        return product.where(self.polytope.upper() > 0, 1)

    def scheme(self, x: ArrayLike, b: float = 1.0, seed: Seed = 0) -> Scheme:
        x, b = self.admit(x, b)
        seed = fixed_seed(seed)
        return Composition(x, b, [(slice(None), part.scheme(x, b, seed)) for part in in_turn(self.parts)], seed)

    def _rules(self) -> Rules:
        return Rules.joined([part._rules() for part in in_turn(self.parts)])

    def _hull(self) -> Polytope:
        hulls = [part._hull() for part in self.parts]
        is_plain = all(hull is part.polytope for hull, part in zip(hulls, self.parts, strict=True))
        return self.polytope if is_plain else functools.reduce(operator.and_, hulls)

    def _overrun(self) -> float:
        return max(part._overrun() for part in self.parts)

    def _matroid_count(self) -> int | None:
        counts = [part._matroid_count() for part in self.parts]
        return None if None in counts else sum(filter(None, counts))

    def _splits(self) -> list[Constraint]:
        choices = list(itertools.product(*(part._splits() for part in self.parts)))
        return [self] if len(choices) == 1 else [Intersection(parts) for parts in choices]

    def _residual(self, chosen: Tensor, allowed: Tensor) -> Constraint:
        return Intersection([part._residual(chosen, allowed) for part in self.parts])

    def _knapsack_shares(self) -> tuple[int, Tensor]:
        counts, shares = zip(*(part._knapsack_shares() for part in self.parts), strict=True)
        return sum(counts), torch.stack(shares).amax(0)

    def __repr__(self) -> str:
        return " & ".join(map(repr, self.parts))
