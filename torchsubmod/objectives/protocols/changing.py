"""Trying changes to many sets at once, for the search and the pruning."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from torchsubmod._core.matrices import Matrix
from torchsubmod.objectives.protocols.evaluating import Evaluable, some_gains


class Changes:
    """The answers are in f's working precision. They steer a search, and no claim rests on them."""

    #: Whether it has `swaps`.
    has_swaps = False

    def __init__(self, f: Evaluable) -> None:
        self.f = f

    def singles(self) -> Tensor:
        """The gains at the empty set, `(n,)`."""
        return self.f.gains(torch.zeros(self.f.n, dtype=torch.bool, device=self.f.device))

    def gain_from_adding(self, masks: Tensor, elements: Tensor) -> Tensor:
        """f(S + i) − f(S) for sets `(rows, n)`, each with one element `(rows,)` from outside it."""
        return self.f(masks.scatter(1, elements[:, None], True)) - self.f(masks)

    def gradient(self, points: Tensor) -> Tensor:
        """∇F alone for `points` `(rows, n)`, if f has a closed form. It may be stored element by element."""
        return self.f.multilinear(points)[1]

    def windows(self, masks: Tensor, elements: Tensor, factor: float) -> "Windows":
        """The arguments are those of `Windows`."""
        return Windows(self.f, masks, elements, factor)

    def links(self, mask: Tensor) -> list[Matrix]:
        """Matrices with a row for each element. Elements that share columns affect each other's gains near `mask`."""
        return []

    def swaps(self, mask: Tensor, usable: Tensor) -> "Swaps":
        """For sets of `usable` elements that are about as good as `mask`."""
        raise NotImplementedError


class Swaps(ABC):
    """Exchanges of a member for an outsider, for one set `(n,)` after another. No mask may be written to later."""

    @abstractmethod
    def gains(self, mask: Tensor) -> Tensor:
        """About what each usable outsider would add, and 0 for all other elements."""

    @abstractmethod
    def helpful(self, mask: Tensor) -> tuple[Tensor, Tensor]:
        """Some members and as many outsiders, whose exchange improves the set. There are none at a local optimum."""

    @abstractmethod
    def parts(self, mask: Tensor, other: Tensor) -> tuple[Tensor, Tensor]:
        """A label below n for each element, and what `mask` gains by following `other` within each label.

        Following it within several labels gains at least their sum.
        """


class Windows:
    """Small problems around some sets. In each, a few elements may change, and several walkers try changes.

    Args:
        masks: `(windows, n)`, where the walkers start.
        elements: `(windows, width)`, distinct in each window.
        factor: multiplies the gains, to bring them into float32's range.

    Attributes:
        work: of one step of one walker.
    """

    work: float

    def __init__(self, f: Evaluable, masks: Tensor, elements: Tensor, factor: float) -> None:
        self._f, self._masks, self._elements, self._factor = f, masks, elements, factor
        self.work = f.for_costing().some_gains(elements.shape[1])

    def gains(self, chosen: Tensor, flipped: Tensor | None) -> Tensor:
        """`f.gains` of the windows' elements in float32, for zeros and ones `chosen` `(windows, walkers, width)`.

        `flipped` `(windows, walkers, 1)` is the one slot that each walker may have changed since the last call. In
        the first call it is None. The result broadcasts to the shape of `chosen`, and must not be written to.
        """
        sets, elements = whole_sets(self._masks, self._elements, chosen)
        return (self._factor * some_gains(self._f, sets, elements)).float().view_as(chosen)


def whole_sets(masks: Tensor, elements: Tensor, chosen: Tensor) -> tuple[Tensor, Tensor]:
    """Each walker's set `(windows · walkers, n)`, and its window's elements."""
    walkers = chosen.shape[1]
    elements = elements.repeat_interleave(walkers, 0)
    return masks.repeat_interleave(walkers, 0).scatter_(1, elements, chosen.flatten(0, 1) > 0), elements


def first_rows(blocks: Tensor) -> Tensor:
    """What turns the walkers' slots into rows of `blocks.flatten(0, 1)`, for `blocks` `(windows, width, ...)`."""
    return torch.arange(len(blocks), device=blocks.device)[:, None, None] * blocks.shape[1]


def outside(masks: Tensor, elements: Tensor) -> Tensor:
    """The part of each set that its window leaves fixed."""
    return masks.scatter(1, elements, False)
