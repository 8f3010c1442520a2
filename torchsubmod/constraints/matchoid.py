"""Many matroids, each on some of the elements."""

import functools
import operator
from collections.abc import Iterable
from dataclasses import replace

import torch
from torch import Tensor

from torchsubmod._core.cache import lazy
from torchsubmod._core.chunks import as_rows, in_turn
from torchsubmod._core.draws import Seed, fixed_seed
from torchsubmod._core.inputs import HOST, ArrayLike, as_count, as_distinct_indices, as_mask, check_type
from torchsubmod._core.labels import as_list
from torchsubmod.constraints.base import Constraint
from torchsubmod.constraints.protocols import LinearRelaxation, Residuals, RoundingAids, Structure
from torchsubmod.constraints.quotas import Cardinality, merge_quotas
from torchsubmod.constraints.rows import Rows
from torchsubmod.constraints.schemes.base import Scheme
from torchsubmod.constraints.schemes.combinations import Composition
from torchsubmod.errors import InputError

_FEW_PARTS = 16


class Matchoid(Constraint, pickled_as="Matchoid"):
    """Several matroids, each on some of the elements. A set must be independent in all of them.

    An element's balance is the product over the parts that hold it, however many parts there are in all.

    Args:
        parts: pairs (elements, matroid). The matroid's element j is `elements[j]` of the n. Any other constraint
            without lower limits may stand in for a matroid.
    """

    def __init__(self, n: int, parts: Iterable[tuple[ArrayLike, Constraint]]) -> None:
        self.n = as_count("n", n)
        checked = [self._checked(f"parts[{position}]", part) for position, part in enumerate(as_list("parts", parts))]
        self._parts = merge_quotas(self.n, checked)
        regions = [self._cube(), *(part.polytope.lifted(elements, self.n) for elements, part in self._parts)]
        # In pairs, so that no region's rows are copied more than a few times.
        while len(regions) > 1:
            regions = [functools.reduce(operator.and_, regions[i : i + 2]) for i in range(0, len(regions), 2)]
        self.polytope = regions[0]
        self._keep_arguments(n=self.n, parts=checked)

    def _checked(self, name: str, part: tuple[ArrayLike, Constraint]) -> tuple[Tensor, Constraint]:
        if not isinstance(part, tuple | list) or len(part) != 2:
            raise InputError(f"{name} is {part!r}, but must be a pair (elements, matroid).")
        elements, matroid = as_distinct_indices(f"{name}[0]", part[0], self.n), part[1]
        check_type(f"{name}[1]", matroid, Constraint, "Pass a matroid on the part's own elements")
        if matroid.n != len(elements):
            raise InputError(f"{name} lists {len(elements)} elements, but its matroid has {matroid.n}.")
        if not matroid._is_down_closed:
            raise InputError(f"{name}[1] has lower limits. Write them for all {self.n} elements, and join them with &.")
        return elements, matroid

    def is_feasible(self, mask: ArrayLike) -> Tensor:
        mask = as_mask("mask", mask, self.n)
        verdicts = (part.is_feasible(mask[..., elements]) for elements, part in in_turn(self._touched_by(mask)))
        return functools.reduce(operator.and_, verdicts, mask.new_ones(mask.shape[:-1]))

    def _touched_by(self, masks: Tensor) -> list[tuple[Tensor, Constraint]]:
        """Of many parts, those that hold a member of some set. The others have nothing to refuse."""
        if len(self._parts) <= _FEW_PARTS:
            return self._parts
        owners, elements = self._memberships
        return [self._parts[place] for place in owners[as_rows(masks).any(0).cpu()[elements]].unique().tolist()]

    @lazy
    def _memberships(self) -> tuple[Tensor, Tensor]:
        elements = [own for own, _ in self._parts]
        return torch.repeat_interleave(elements[0].new_tensor([len(own) for own in elements])), torch.cat(elements)

    def balance(self, b: float) -> Tensor:
        product = torch.ones(self.n, dtype=torch.float64, device=HOST)
        for elements, part in in_turn(self._parts):
            product[elements] *= part.balance(b)
        return product.where(self.polytope.upper() > 0, 1)

    def scheme(self, x: ArrayLike, b: float = 1.0, seed: Seed = 0) -> Scheme:
        x, b = self.admit(x, b)
        seed = fixed_seed(seed)
        schemes = [
            (elements.to(x.device), part.scheme(x[elements], b, seed)) for elements, part in in_turn(self._parts)
        ]
        return Composition(x, b, [(elements, scheme) for elements, scheme in schemes if len(elements)], seed)

    def for_searching(self) -> Rows:
        parts = [part.for_searching().lifted(elements, self.n) for elements, part in in_turn(self._parts)]
        return Rows.joined([Cardinality(self.n, self.n).for_searching(), *parts])

    def for_bounding(self) -> LinearRelaxation:
        relaxations = [(part.for_bounding(), part.polytope) for _, part in in_turn(self._parts)]
        region = self.polytope if all(relaxed.region is own for relaxed, own in relaxations) else self._cube()
        return self._relaxed_to(
            region, lambda: max((relaxed.overrun() for relaxed, _ in in_turn(relaxations)), default=0.0)
        )

    def for_greedy(self) -> Structure[Constraint]:
        counts = torch.zeros(self.n, dtype=torch.long, device=HOST)
        for elements, part in in_turn(self._parts):
            if (count := part.for_greedy().matroid_count) is None:
                return Structure()
            counts[elements] += count
        return Structure(int(counts.max()) if self.n else 0)

    def for_rounding(self) -> RoundingAids[Constraint]:
        parts = [(elements, part.for_rounding().asked) for elements, part in in_turn(self._parts) if len(elements)]
        return RoundingAids(asked=[(elements[own], matroid) for elements, asked in parts for own, matroid in asked])

    def for_guessing(self) -> Residuals[Constraint]:
        return replace(super().for_guessing(), after=self._residual)

    def _residual(self, chosen: Tensor, allowed: Tensor) -> Constraint:
        parts = [(own, part.for_guessing().after(chosen[own], allowed[own])) for own, part in self._parts]
        return Matchoid(self.n, parts)

    def __repr__(self) -> str:
        return f"Matchoid(n={self.n})"
