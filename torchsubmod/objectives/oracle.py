"""An objective from a user's function."""

import copy
from collections.abc import Callable

import torch
from torch import Tensor

from torchsubmod._core.chunks import map_rows
from torchsubmod._core.inputs import ArrayLike, check_range
from torchsubmod._core.user_functions import ask, check_callable
from torchsubmod._pickles import Data
from torchsubmod.objectives.base import SetFunction

# A call takes about as long as reading so many numbers.
_CALL = 30_000


class Oracle(SetFunction, pickled_as="Oracle"):
    """Any submodular function, known by its values alone. `.to(device)` sets where its masks are made.

    Within one call, `maximize`, `greedy`, `cover`, `relax_and_round`, `alternatives` and `explain` ask for no set
    twice, among the first two million sets. To limit their number, pass `max_evaluations` to `maximize`.

    Args:
        fn: maps bool masks `(rows, n)` to values `(rows,)`, or one mask `(n,)` to a number if not `batched`.
        n: the size of the ground set.
        monotone: your promise that adding an element never lowers the value.
        nonnegative: your promise that no value is negative. A non-monotone function needs it for a guarantee.
    """

    _is_own = True
    _pickled_attributes = "fn", "n", "monotone", "batched"

    def __init__(
        self,
        fn: Callable[[Tensor], ArrayLike],
        n: int,
        monotone: bool = False,
        batched: bool = True,
        *,
        nonnegative: bool = False,
    ) -> None:
        super().__init__(n)
        check_callable("fn", fn)
        self.fn, self.monotone, self.batched, self._nonnegative = fn, monotone, batched, nonnegative

    def _to_data(self) -> Data:
        return super()._to_data() | {"nonnegative": self._nonnegative}

    def is_nonnegative(self) -> bool:
        return self._nonnegative or super().is_nonnegative()

    def detached(self, dtype: torch.dtype) -> SetFunction:
        if dtype == self.dtype:
            return self
        twin = copy.copy(self)
        twin.dtype = dtype
        return twin

    def _pass_size(self) -> float:
        return super()._pass_size() + (0 if self.batched else _CALL * self.n)

    def forward(self, mask: Tensor) -> Tensor:
        values = map_rows(self._values, mask, self.n)
        check_range("fn(mask)", values)
        return values

    def _values(self, masks: Tensor) -> Tensor:
        return ask("fn", self.fn, masks, self.batched).to(self.dtype)
