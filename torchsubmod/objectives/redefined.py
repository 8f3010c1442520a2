"""One of our objectives whose values a user has changed, by a subclass or a hook."""

import torch
from torch import Tensor

from torchsubmod._core.inputs import ArrayLike
from torchsubmod._core.stopping import paced
from torchsubmod.objectives.base import SetFunction
from torchsubmod.objectives.protocols.growing import BatchGrowth


class Redefined(SetFunction):
    """Shows a solver only the values, and what the subclass itself declares."""

    def __init__(self, inner: SetFunction) -> None:
        super().__init__(inner.n)
        self.inner, self._team, self._has_own_gains = inner, inner._team, False
        self.batch_shape = inner.batch_shape
        if not inner._is_patched:
            self.monotone, self.is_modular, self.roundoff = inner.monotone, inner.is_modular, inner.roundoff
            self.has_closed_form = inner.has_closed_form
            self._has_own_gains = type(inner).gains is not SetFunction.gains

    def _data(self) -> list[Tensor]:
        return [self.inner._data()[0].new_empty(0, dtype=self.inner.dtype)]

    def forward(self, mask: Tensor) -> Tensor:
        return self.inner(mask)

    def gains(self, mask: ArrayLike) -> Tensor:
        return (
            paced(self.inner.gains, self._as_mask(mask), type(self.inner))
            if self._has_own_gains
            else super().gains(mask)
        )

    def multilinear(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return self.inner.multilinear(x)

    def is_nonnegative(self) -> bool:
        return super().is_nonnegative() if self.inner._is_patched else self.inner.is_nonnegative()


def growth_for_selecting(f: SetFunction, problems: torch.Size) -> BatchGrowth:
    """`f.for_selecting`, unless its formula no longer holds."""
    return (Redefined(f) if f._is_redefined else f).for_selecting(problems)


def values_beyond(f: SetFunction, masks: Tensor, given: Tensor) -> Tensor:
    """`f._values_beyond`, unless its formula no longer holds, or f is a batch."""
    is_generic = f._is_redefined or f.batch_shape or given.dim() > 1
    return SetFunction._values_beyond(f, masks, given) if is_generic else f._values_beyond(masks, given)
