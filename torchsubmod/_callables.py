"""Calls to users' functions of sets."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchsubmod._inputs import ArrayLike, as_tensor
from torchsubmod.errors import InputError


def check_callable(name: str, function: object) -> None:
    if not callable(function):
        raise InputError(f"{name} must be a function of masks, not {type(function).__name__}.")


def ask(name: str, function: Callable[[Tensor], ArrayLike], masks: Tensor, batched: bool) -> Tensor:
    """One answer for each of `masks` `(rows, n)`, on their device."""

    def answer(argument: Tensor) -> Tensor:
        result = as_tensor(f"{name}(mask)", function(argument))
        if result.shape != argument.shape[:-1]:
            raise InputError(
                f"{name} returned shape {tuple(result.shape)} for masks of shape {tuple(argument.shape)}, but must "
                "return one value for each set. If it takes one set at a time, pass batched=False."
            )
        return result

    if len(masks) == 0:
        return masks.new_zeros(0)
    # A copy, because the function may write to its argument.
    copies = masks.clone(memory_format=torch.contiguous_format)
    return (answer(copies) if batched else torch.stack([answer(mask) for mask in copies])).to(masks.device)
