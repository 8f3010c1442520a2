"""How much work an objective's answers take. `work_of` is the cost model's, which turns sizes into work."""

import math
from dataclasses import dataclass

from torchsubmod._core.costs import users_value, work_of

__all__ = ["Workload", "work_of"]


@dataclass(frozen=True)
class Workload:
    """For one set or point of a batch. The amounts come from the cost model, and need only be roughly right.

    Attributes:
        value: the work of f.
        gains: the work of `f.gains`.
        extension: the work of `f.multilinear`, if f has a closed form.
        has_own_gains: whether `f.gains` does better than evaluating n + 1 sets.
        is_slow_on_large_sets: whether a set of most elements costs far more than a pass over the data.
    """

    value: float
    gains: float
    extension: float = math.inf
    has_own_gains: bool = True
    is_slow_on_large_sets: bool = False

    @staticmethod
    def guessed(n: int, has_own_gains: bool, is_batched: bool = True) -> "Workload":
        """For a user's code."""
        value = users_value(n, is_batched)
        gains = value * ((min(n, 4) if has_own_gains else n) + 1)
        return Workload(value, gains, gains, has_own_gains)

    def some_gains(self, count: int) -> float:
        """The work of the gains of only so many elements."""
        return self.gains if self.has_own_gains else self.value * (count + 1)
