"""Trying changes to many sets at once, for the search and the pruning."""

import numpy as np
import torch
from torch import Tensor

from torchsubmod._core.matrices import Matrix
from torchsubmod._kernels.swaps import Offers
from torchsubmod.objectives.protocols.compiled import Compiled, on_host
from torchsubmod.objectives.protocols.evaluating import Evaluable, some_gains


class Changes:
    """The answers are in f's working precision. They steer a search, and no claim rests on them."""

    #: Whether f is facility location, and so has `offers` for swaps.
    has_swaps = False

    def __init__(self, f: Evaluable) -> None:
        self.f = f

    def singles(self) -> Tensor:
        """The gains at the empty set, `(n,)`."""
        return self.f.gains(torch.zeros(self.f.n, dtype=torch.bool, device=self.f.device))

    def gain_from_adding(self, masks: Tensor, elements: Tensor) -> Tensor:
        """f(S + i) − f(S) for sets `(rows, n)`, each with one element `(rows,)` from outside it."""
        return self.f(masks.scatter(1, elements[:, None], True)) - self.f(masks)

    def windows(self, masks: Tensor, elements: Tensor) -> "Windows":
        """The arguments are those of `Windows`."""
        if (compiled := self.f.for_kernels(masks.shape[:1])) is None:
            return self._uncompiled_windows(masks, elements)
        return CompiledWindows(compiled.windows(on_host(masks), on_host(elements)))

    def _uncompiled_windows(self, masks: Tensor, elements: Tensor) -> "Windows":
        return Windows(self.f, masks, elements)

    def links(self, mask: Tensor) -> list[Matrix]:
        """Matrices with a row for each element. Elements that share columns affect each other's gains near `mask`."""
        return []

    def offers(self, mask: Tensor, usable: Tensor) -> Offers:
        """For sets of `usable` elements that are about as good as `mask`."""
        raise NotImplementedError


class Windows:
    """Small problems around some sets `masks` `(windows, n)`. In each, only `elements` `(windows, width)` may change.

    Attributes:
        work: of the gains of one window.
    """

    work: float

    def __init__(self, f: Evaluable, masks: Tensor, elements: Tensor) -> None:
        self._f, self._masks, self._elements = f, masks, elements
        self.work = f.for_costing().some_gains(elements.shape[1])

    def gains(self, chosen: Tensor) -> Tensor:
        """`f.gains` of the windows' elements, if those that are `chosen` `(windows, width)` are in."""
        return some_gains(self._f, self._masks.scatter(1, self._elements, chosen), self._elements)


class CompiledWindows(Windows):
    """A kernel may also walk in its lanes directly."""

    def __init__(self, compiled: Compiled) -> None:
        self.compiled, (gain, flip) = compiled, compiled.work
        self.work = compiled.chosen.shape[1] * gain + flip

    def gains(self, chosen: Tensor) -> Tensor:
        sets = self.compiled.move_to(on_host(chosen)).chosen
        changes = self.compiled.changes(*np.divmod(np.arange(sets.size), sets.shape[1])).reshape(sets.shape)
        return torch.from_numpy(np.where(sets, -changes, changes)).to(chosen.device)
