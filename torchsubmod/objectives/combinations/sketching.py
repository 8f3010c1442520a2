"""The sketch of a sum is the same sum of its terms' sketches."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchsubmod.objectives.base import SetFunction, Term
from torchsubmod.objectives.combinations.bounding import given_worth, summed_majorants, with_given
from torchsubmod.objectives.protocols.sketching import Sketching


def sketching_of(f: SetFunction) -> Sketching:
    return f.for_sketching() or Sketching(f, f.for_bounding())


class TermSketching(Sketching):
    def __init__(self, terms: Sequence[Term], combine: Callable[[Sequence[Any]], SetFunction]) -> None:
        self._terms, self._combine = terms, combine
        # What a term takes as given makes its sets larger.
        self._parts = [(own, sketching_of(own.f), 0 if own.given is None else int(own.given.sum())) for own in terms]
        self.ranks_well = all(part.ranks_well for _, part, _ in self._parts)

    def pool_size(self, size: int) -> int:
        return min(part.pool_size(size + more) for _, part, more in self._parts)

    def promise(self, mask: Tensor, size: int, generator: torch.Generator) -> Tensor:
        promises = [part.promise(term.with_given(mask), size + more, generator) for term, part, more in self._parts]
        return torch.stack(promises).sum(0)

    def sketch(self, pool: Tensor, size: int, generator: torch.Generator) -> SetFunction:
        return self._combine(
            [own.sketch(term.with_given(pool), size + more, generator) for term, own, more in self._parts]
        )

    def ceiling(self, mask: Tensor) -> tuple[Tensor, Tensor]:
        majorants = []
        for term, part, _ in self._parts:
            constant, slopes = part.ceiling(term.with_given(mask))
            majorants.append(with_given(term, constant, slopes, given_worth(term, term.f.for_bounding())))
        return summed_majorants(self._terms, majorants)

    def value_seconds(self, size: int) -> float:
        return sum(
            part.value_seconds(size + more) + (more and part.value_seconds(more)) for _, part, more in self._parts
        )
