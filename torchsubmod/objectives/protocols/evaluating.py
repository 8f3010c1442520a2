"""The part of an objective on which the generic versions are built."""

from typing import Protocol

import torch
from torch import Tensor

from torchsubmod._core.chunks import spans
from torchsubmod._core.stopping import paced
from torchsubmod._core.user_functions import ask_neighbours


class Evaluable(Protocol):
    """`SetFunction` documents each of these."""

    @property
    def n(self) -> int: ...

    @property
    def device(self) -> torch.device: ...

    @property
    def monotone(self) -> bool: ...

    @property
    def roundoff(self) -> float: ...

    def __call__(self, mask: Tensor) -> Tensor: ...

    def gains(self, mask: Tensor) -> Tensor: ...

    def value_and_gains(self, mask: Tensor) -> tuple[Tensor, Tensor]: ...

    @property
    def _has_own_gains(self) -> bool: ...

    @property
    def _is_slow_on_large_sets(self) -> bool: ...


def gains_by_differences(f: Evaluable, sets: Tensor, elements: Tensor) -> Tensor:
    """`f.gains` of `sets` `(rows, n)` for some `elements` `(rows, count)`, from f's values alone."""
    values = f(sets)
    changes = ask_neighbours(f, sets, elements, values.dtype) - values[:, None]
    return torch.where(sets.gather(1, elements), -changes, changes)


def batch_gains_by_differences(f: Evaluable, masks: Tensor) -> Tensor:
    """`f.gains` of `masks` `(*batch, n)` whose dimensions tell the problems apart, and so must stay."""
    values, elements = f(masks), torch.arange(f.n, device=masks.device)
    flips = (
        elements[span].view(-1, *[1] * masks.dim()) == elements for span in spans(f.n, masks.numel(), masks.device)
    )
    changes = torch.cat([values[None][:0], *(f(masks ^ flip) - values for flip in flips)]).movedim(0, -1)
    return torch.where(masks, -changes, changes)


def some_gains(f: Evaluable, sets: Tensor, elements: Tensor) -> Tensor:
    """The same, in the quicker of the two ways."""
    if f._has_own_gains:
        return paced(f.gains, sets, type(f)).gather(1, elements)
    return gains_by_differences(f, sets, elements)
