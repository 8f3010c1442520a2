"""An objective for greedy and the search, when the elements `given` `(n,)` are always in."""

from torch import Tensor

from torchsubmod._core.chunks import in_turn
from torchsubmod._core.matrices import Matrix
from torchsubmod.objectives.base import SetFunction
from torchsubmod.objectives.protocols.changing import Changes, Windows
from torchsubmod.objectives.protocols.evaluating import Evaluable
from torchsubmod.objectives.protocols.growing import Growth


class LaterGrowth(Growth):
    def __init__(self, base: Growth, given: Tensor) -> None:
        self._base, self._is_new = base, ~given
        self._given = dict.fromkeys(given.nonzero()[:, 0].tolist())
        for element in in_turn(self._given):
            base.add(element)

    def gains(self, elements: Tensor) -> Tensor:
        return self._base.gains(elements) * self._is_new[elements]

    def add(self, element: int) -> None:
        if element not in self._given:
            self._base.add(element)


class LaterChanges(Changes):
    def __init__(self, f: Evaluable, base: SetFunction, given: Tensor) -> None:
        self.f, self._base, self._changes, self._given = f, base, base.for_changing(), given

    def singles(self) -> Tensor:
        # Unlike `gains`, these are not drowned by what the given elements are worth.
        return self._base.for_bounding().gains_and_errors(self._given)[0].to(self._base.dtype) * ~self._given

    def gain_from_adding(self, masks: Tensor, elements: Tensor) -> Tensor:
        return self._changes.gain_from_adding(masks | self._given, elements) * ~self._given[elements]

    def _uncompiled_windows(self, masks: Tensor, elements: Tensor) -> Windows:
        return _LaterWindows(self._changes.windows(masks | self._given, elements), self._given[elements])

    def links(self, mask: Tensor) -> list[Matrix]:
        return self._changes.links(mask | self._given)


class _LaterWindows(Windows):
    """A flip of a given element changes nothing."""

    def __init__(self, base: Windows, given: Tensor) -> None:
        self._base, self._given, self.work = base, given, base.work

    def gains(self, chosen: Tensor) -> Tensor:
        return self._base.gains(chosen | self._given) * ~self._given
