"""A sum of objectives for greedy and the search."""

import functools
from collections.abc import Iterable, Iterator, Sequence

import torch
from torch import Tensor

from torchsubmod._core.matrices import Matrix
from torchsubmod.objectives.protocols.changing import Changes, Windows
from torchsubmod.objectives.protocols.evaluating import Evaluable
from torchsubmod.objectives.protocols.growing import Growth, Rest


def weighted_sum(factors: Sequence[float], terms: Iterable[Tensor]) -> Tensor:
    return functools.reduce(torch.add, (a * term for a, term in zip(factors, terms, strict=True)))


class JointGrowth(Growth):
    def __init__(self, parts: Sequence[Growth], factors: Sequence[float]) -> None:
        self._parts, self._factors = parts, factors
        self.keeps_up = all(part.keeps_up for part in parts)

    def gains(self, elements: Tensor) -> Tensor:
        return weighted_sum(self._factors, (part.gains(elements) for part in self._parts))

    def all_gains(self) -> Tensor:
        return weighted_sum(self._factors, [part.all_gains() for part in self._parts])

    def ceilings(self) -> Tensor | None:
        found = [part.ceilings() for part in self._parts]
        if all(own is None for own in found):
            return None
        parts = zip(self._parts, found, strict=True)
        return weighted_sum(self._factors, (part.all_gains() if own is None else own for part, own in parts))

    def add(self, element: int | Tensor) -> None:
        for part in self._parts:
            part.add(element)

    def foresee(self, is_open: Tensor, count: int, rest: Rest | None = None) -> Iterator[tuple[int, float]] | None:
        terms = list(zip(self._factors, self._parts, strict=True))
        fixed = [factor * part.all_gains() for factor, part in terms if part.is_fixed]
        changing = [(factor, part) for factor, part in terms if not part.is_fixed]
        if rest or not fixed or len(changing) != 1 or not changing[0][0] > 0:
            return None
        factor, part = changing[0]
        return part.foresee(is_open, count, Rest(factor, functools.reduce(torch.add, fixed)))


class JointChanges(Changes):
    def __init__(self, f: Evaluable, parts: Sequence[Changes], factors: Sequence[float]) -> None:
        self.f, self._parts, self._factors = f, parts, factors

    def singles(self) -> Tensor:
        return weighted_sum(self._factors, (part.singles() for part in self._parts))

    def gain_from_adding(self, masks: Tensor, elements: Tensor) -> Tensor:
        return weighted_sum(self._factors, (part.gain_from_adding(masks, elements) for part in self._parts))

    def windows(self, masks: Tensor, elements: Tensor, factor: float) -> Windows:
        terms = zip(self._factors, self._parts, strict=True)
        return _JointWindows([part.windows(masks, elements, factor * a) for a, part in terms])

    def links(self, mask: Tensor) -> list[Matrix]:
        return [links for part in self._parts for links in part.links(mask)]


class _JointWindows(Windows):
    def __init__(self, parts: Sequence[Windows]) -> None:
        self._parts, self.work = parts, sum(part.work for part in parts)

    def gains(self, chosen: Tensor, flipped: Tensor | None) -> Tensor:
        return functools.reduce(torch.add, (part.gains(chosen, flipped) for part in self._parts))
