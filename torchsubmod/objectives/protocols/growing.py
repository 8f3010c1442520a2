"""Growing one set, for greedy."""

import torch
from torch import Tensor

from torchsubmod.objectives.protocols.evaluating import Evaluable, some_gains


class Growth:
    """A set that starts empty. This version asks f about the whole set each time.

    A version that keeps its own state overrides both methods, and needn't call this constructor.
    """

    def __init__(self, f: Evaluable) -> None:
        self._f, self._mask = f, torch.zeros(1, f.n, dtype=torch.bool, device=f.device)

    def gains(self, elements: Tensor) -> Tensor:
        """What each of `elements` `(count,)` would add to the set. Any finite number will do for a member."""
        return some_gains(self._f, self._mask, elements[None])[0]

    def add(self, element: int) -> None:
        """Put an outsider in."""
        self._mask[0, element] = True
