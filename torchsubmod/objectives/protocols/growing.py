"""Growing one set by one element at a time, for greedy."""

import numpy as np
import torch
from torch import Tensor

from torchsubmod.objectives.protocols.compiled import Compiled, on_host
from torchsubmod.objectives.protocols.evaluating import Evaluable, some_gains


class Growth:
    """A set that starts empty. This version asks f about the whole set each time.

    A version that keeps its own state overrides `gains` and `add`, and needn't call this constructor.
    """

    def __init__(self, f: Evaluable) -> None:
        self._f, self._mask = f, torch.zeros(1, f.n, dtype=torch.bool, device=f.device)

    def gains(self, elements: Tensor) -> Tensor:
        """What each of `elements` `(count,)` would add to the set. Any finite number will do for a member."""
        return some_gains(self._f, self._mask, elements[None])[0]

    def add(self, element: int) -> None:
        """Put an outsider in."""
        self._mask[0, element] = True


class CompiledGrowth(Growth):
    """A kernel may also grow its one lane directly."""

    def __init__(self, compiled: Compiled) -> None:
        self.compiled = compiled

    def gains(self, elements: Tensor) -> Tensor:
        changes = self.compiled.changes(np.zeros(len(elements), np.int64), on_host(elements))
        return torch.from_numpy(changes).to(elements.device)

    def add(self, element: int) -> None:
        self.compiled.flip(np.zeros(1, np.int64), np.array([element], np.int64))
