"""The matroids of the sets that can still be completed to meet lower limits."""

from torch import Tensor

from torchsubmod._core.matrices import earlier_equals
from torchsubmod._core.stopping import checkpoint
from torchsubmod.constraints.independence.base import Independence


class Truncated(Independence):
    """The independent sets of another matroid that have at most `size` elements."""

    def __init__(self, whole: Independence, size: int) -> None:
        super().__init__()
        self.whole, self.doubt, self._size = whole, whole.doubt, size

    def unspanned(self, queue: Tensor, present: Tensor) -> Tensor:
        fits = self.whole.unspanned(queue, present)
        return fits & (_before(fits & present) < self._size)


class SharedPlaces(Independence):
    """Each group has `lows` places of its own, and may fill up to `highs` from what is left of `total`."""

    groups: Tensor
    lows: Tensor
    highs: Tensor

    def __init__(self, groups: Tensor, lows: Tensor, highs: Tensor, total: int) -> None:
        super().__init__()
        for name, tensor in {"groups": groups, "lows": lows, "highs": highs}.items():
            self.register_buffer(name, tensor)
        self._shared = total - int(lows.sum())

    def unspanned(self, queue: Tensor, present: Tensor) -> Tensor:
        checkpoint()
        groups, is_new = self.groups[queue], earlier_equals(queue, present) == 0
        # An element that is refused counts too, but after it all of its group are refused anyway.
        places = earlier_equals(groups, present & is_new)
        is_own = is_new & (places < self.lows[groups])
        wants_shared = is_new & ~is_own & (places < self.highs[groups])
        return is_own | (wants_shared & (_before(wants_shared & present) < self._shared))


def _before(flags: Tensor) -> Tensor:
    """How many are set earlier in each row."""
    return flags.cumsum(1) - flags.long()
