"""An objective as the searches see it: gains that follow a few changes cheaply. These versions serve every f."""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchsubmod._core.chunks import in_turn

if TYPE_CHECKING:
    from torchsubmod.objectives.base import SetFunction


class Growth:
    """One set that grows from nothing, for greedy."""

    def __init__(self, f: "SetFunction") -> None:
        self._f, self._mask = f, torch.zeros(1, f.n, dtype=torch.bool, device=f.device)

    def gains(self, elements: Tensor) -> Tensor:
        """What each of `elements` `(count,)`, from outside the set, would add to it."""
        return self._f._gains_of(self._mask, elements[None])[0]

    def add(self, element: int) -> None:
        self._mask[0, element] = True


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

    def __init__(self, f: "SetFunction", masks: Tensor, elements: Tensor, factor: float) -> None:
        self._f, self._masks, self._elements, self._factor = f, masks, elements, factor
        self.work = f._work(elements.shape[1])

    def gains(self, chosen: Tensor, flipped: Tensor | None) -> Tensor:
        """`f.gains` of the windows' elements in float32, for zeros and ones `chosen` `(windows, walkers, width)`.

        `flipped` `(windows, walkers, 1)` is the one slot that each walker may have changed since the last call. In
        the first call it is None. The result broadcasts to the shape of `chosen`, and must not be written to.
        """
        sets, elements = whole_sets(self._masks, self._elements, chosen)
        return (self._factor * self._f._gains_of(sets, elements)).float().view_as(chosen)


class JointGrowth(Growth):
    """Of a sum of objectives."""

    def __init__(self, parts: Sequence[Growth], mix: Callable[[Iterable[Tensor]], Tensor]) -> None:
        self._parts, self._mix = parts, mix

    def gains(self, elements: Tensor) -> Tensor:
        return self._mix(part.gains(elements) for part in self._parts)

    def add(self, element: int) -> None:
        for part in self._parts:
            part.add(element)


class JointWindows(Windows):
    """Of a sum of objectives."""

    def __init__(self, parts: Sequence[Windows]) -> None:
        self._parts, self.work = parts, sum(part.work for part in parts)

    def gains(self, chosen: Tensor, flipped: Tensor | None) -> Tensor:
        return functools.reduce(torch.add, (part.gains(chosen, flipped) for part in self._parts))


class LaterGrowth(Growth):
    """Of an objective for which the elements `given` `(n,)` are always in."""

    def __init__(self, base: Growth, given: Tensor) -> None:
        self._base, self._is_new = base, ~given
        for element in in_turn(given.nonzero()[:, 0].tolist()):
            base.add(element)

    def gains(self, elements: Tensor) -> Tensor:
        return self._base.gains(elements) * self._is_new[elements]

    def add(self, element: int) -> None:
        if self._is_new[element]:
            self._base.add(element)


class LaterWindows(Windows):
    """Of an objective for which the elements `given` `(n,)` are always in. A flip of one of them changes nothing."""

    def __init__(self, base: "SetFunction", masks: Tensor, elements: Tensor, factor: float, given: Tensor) -> None:
        self._base, self._given = base._windows(masks, elements, factor), given[elements].float()[:, None]
        self._is_new, self.work = 1 - self._given, self._base.work

    def gains(self, chosen: Tensor, flipped: Tensor | None) -> Tensor:
        return self._base.gains(torch.maximum(chosen, self._given), flipped) * self._is_new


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
