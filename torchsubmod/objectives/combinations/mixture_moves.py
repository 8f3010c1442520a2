"""A sum of objectives for greedy and the search."""

import functools
from collections.abc import Iterable, Sequence

import torch
from torch import Tensor

from torchsubmod._core.matrices import Matrix
from torchsubmod.objectives.protocols.changing import Changes, Windows
from torchsubmod.objectives.protocols.evaluating import Evaluable
from torchsubmod.objectives.protocols.growing import Growth
from torchsubmod.objectives.protocols.selecting import BatchGrowth


def weighted_sum(factors: Sequence[float], terms: Iterable[Tensor]) -> Tensor:
    return functools.reduce(torch.add, (a * term for a, term in zip(factors, terms, strict=True)))


class JointGrowth(Growth):
    def __init__(self, parts: Sequence[Growth], factors: Sequence[float]) -> None:
        self._parts, self._factors = parts, factors

    def gains(self, elements: Tensor) -> Tensor:
        return weighted_sum(self._factors, (part.gains(elements) for part in self._parts))

    def add(self, element: int) -> None:
        for part in self._parts:
            part.add(element)


class JointBatchGrowth(BatchGrowth):
    def __init__(self, parts: Sequence[BatchGrowth], factors: Sequence[float]) -> None:
        self._parts, self._factors = parts, factors

    def gains(self) -> Tensor:
        return weighted_sum(self._factors, [part.gains() for part in self._parts])

    def add(self, elements: Tensor) -> None:
        for part in self._parts:
            part.add(elements)


class JointChanges(Changes):
    def __init__(self, f: Evaluable, parts: Sequence[Changes], factors: Sequence[float]) -> None:
        self.f, self._parts, self._factors = f, parts, factors

    def singles(self) -> Tensor:
        return weighted_sum(self._factors, (part.singles() for part in self._parts))

    def gain_from_adding(self, masks: Tensor, elements: Tensor) -> Tensor:
        return weighted_sum(self._factors, (part.gain_from_adding(masks, elements) for part in self._parts))

    def _uncompiled_windows(self, masks: Tensor, elements: Tensor) -> Windows:
        return _JointWindows([part.windows(masks, elements) for part in self._parts], self._factors)

    def links(self, mask: Tensor) -> list[Matrix]:
        return [links for part in self._parts for links in part.links(mask)]


class _JointWindows(Windows):
    def __init__(self, parts: Sequence[Windows], factors: Sequence[float]) -> None:
        self._parts, self._factors, self.work = parts, factors, sum(part.work for part in parts)

    def gains(self, chosen: Tensor) -> Tensor:
        return weighted_sum(self._factors, (part.gains(chosen) for part in self._parts))
