"""An objective from a user's function."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchsubmod._chunks import map_rows
from torchsubmod._inputs import ArrayLike, as_tensor, check_range
from torchsubmod.errors import InputError
from torchsubmod.objectives.base import SetFunction


class Oracle(SetFunction):
    """Any submodular function, known by its values alone. `.to(device)` sets where its masks are made.

    Args:
        fn: maps bool masks `(rows, n)` to values `(rows,)`, or one mask `(n,)` to a number if not `batched`.
        n: the size of the ground set.
        monotone: your promise that adding an element never lowers the value.
        nonnegative: your promise that no value is negative. A non-monotone function needs it for a guarantee.
    """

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
        if not callable(fn):
            raise InputError(f"fn must be a function of masks, not {type(fn).__name__}.")
        self.fn, self.monotone, self.batched, self._nonnegative = fn, monotone, batched, nonnegative

    def is_nonnegative(self) -> bool:
        return self._nonnegative or super().is_nonnegative()

    def forward(self, mask: Tensor) -> Tensor:
        values = map_rows(self._values, mask, self.n)
        check_range("fn(mask)", values)
        return values

    def _values(self, masks: Tensor) -> Tensor:
        if len(masks) == 0:
            return masks.new_zeros(0, dtype=self.dtype)
        # A copy, because fn may write to its argument.
        masks = masks.clone(memory_format=torch.contiguous_format)
        values = self._ask(masks) if self.batched else torch.stack([self._ask(mask) for mask in masks])
        return values.to(masks.device, self.dtype)

    def _ask(self, masks: Tensor) -> Tensor:
        values = as_tensor("fn(mask)", self.fn(masks))
        if values.shape != masks.shape[:-1]:
            raise InputError(
                f"fn returned shape {tuple(values.shape)} for masks of shape {tuple(masks.shape)}, but must "
                "return one value for each set. If it takes one set at a time, pass batched=False."
            )
        return values
