"""Several constraints at once."""

import functools
import itertools
import operator
from collections.abc import Sequence

import torch
from torch import Tensor

from torchsubmod._core.cache import lazy
from torchsubmod._core.chunks import in_turn
from torchsubmod._core.draws import Seed, fixed_seed
from torchsubmod._core.inputs import HOST, ArrayLike, check_same_ground_set
from torchsubmod.constraints.base import Constraint
from torchsubmod.constraints.protocols import LinearRelaxation, Residuals, RoundingAids, Structure
from torchsubmod.constraints.quotas import merge_quotas
from torchsubmod.constraints.rows import Rows
from torchsubmod.constraints.schemes.base import Scheme
from torchsubmod.constraints.schemes.combinations import Composition


class Intersection(Constraint, pickled_as="intersection"):
    """The sets that every part allows, as built by `c & d`."""

    def __init__(self, parts: Sequence[Constraint]) -> None:
        self.n = parts[0].n
        self.parts: list[Constraint] = []
        for part in parts:
            check_same_ground_set("The constraints", self.n, part.n)
            self.parts += part.parts if isinstance(part, Intersection) else [part]
        self.polytope = functools.reduce(operator.and_, (part.polytope for part in parts))
        self._keep_arguments(parts=self.parts)

    def is_feasible(self, mask: ArrayLike) -> Tensor:
        return functools.reduce(operator.and_, (part.is_feasible(mask) for part in in_turn(self.parts)))

    @lazy
    def _rounded_parts(self) -> list[Constraint]:
        """The plain quotas become one part, so that two partitions are seen to be a matching."""
        found, everything = self._down_closed_parts(), torch.arange(self.n, device=HOST)
        parts = found[0] if found and found[0] and self._is_down_closed else self.parts
        return [part for _, part in merge_quotas(self.n, [(everything, part) for part in parts])]

    def balance(self, b: float) -> Tensor:
        product = functools.reduce(torch.mul, (part.balance(b) for part in in_turn(self._rounded_parts)))
        return product.where(self.polytope.upper() > 0, 1)

    def scheme(self, x: ArrayLike, b: float = 1.0, seed: Seed = 0) -> Scheme:
        x, b = self.admit(x, b)
        seed = fixed_seed(seed)
        schemes = [(slice(None), part.scheme(x, b, seed)) for part in in_turn(self._rounded_parts)]
        return Composition(x, b, schemes, seed)

    def for_searching(self) -> Rows:
        return Rows.joined([part.for_searching() for part in in_turn(self.parts)])

    def for_bounding(self) -> LinearRelaxation:
        relaxations = [part.for_bounding() for part in self.parts]
        is_plain = all(relaxed.region is part.polytope for relaxed, part in zip(relaxations, self.parts, strict=True))
        region = (
            self.polytope if is_plain else functools.reduce(operator.and_, (relaxed.region for relaxed in relaxations))
        )
        return self._relaxed_to(region, lambda: max(relaxed.overrun() for relaxed in relaxations))

    def for_greedy(self) -> Structure[Constraint]:
        counts = [part.for_greedy().matroid_count for part in self.parts]
        return Structure(None if None in counts else sum(filter(None, counts)), parts=self.parts)

    def for_rounding(self) -> RoundingAids[Constraint]:
        aids = [part.for_rounding() for part in self.parts]
        choices = list(itertools.product(*(own.splits or [part] for own, part in zip(aids, self.parts, strict=True))))
        splits = [Intersection(parts) for parts in choices] if len(choices) > 1 else []
        return RoundingAids(splits=splits, asked=[pair for own in aids for pair in own.asked])

    def for_guessing(self) -> Residuals[Constraint]:
        parts = [part.for_guessing() for part in self.parts]
        return Residuals(
            after=lambda chosen, allowed: Intersection([part.after(chosen, allowed) for part in parts]),
            shares=torch.stack([part.shares for part in parts]).amax(0),
            budget_count=sum(part.budget_count for part in parts),
        )

    @property
    def _is_down_closed(self) -> bool:  # type: ignore[override]
        return all(part._is_down_closed for part in self.parts)

    def _down_closed_parts(self) -> tuple[list[Constraint], Tensor] | None:
        found = [part._down_closed_parts() for part in self.parts]
        if not any(found):
            return None
        parts = [own[0] if own else [part] for own, part in zip(found, self.parts, strict=True)]
        return [*itertools.chain(*parts)], functools.reduce(operator.and_, (own[1] for own in found if own))

    def __repr__(self) -> str:
        return " & ".join(map(repr, self.parts))
