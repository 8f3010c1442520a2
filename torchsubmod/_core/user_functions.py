"""Calls to users' functions of sets."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchsubmod._core.chunks import spans
from torchsubmod._core.entry_points import entry_point
from torchsubmod._core.inputs import ArrayLike, as_tensor
from torchsubmod._core.stopping import checkpoint, paced
from torchsubmod.errors import InputError


def check_callable(name: str, function: object) -> None:
    if not callable(function):
        raise InputError(f"{name} must be a function of masks, not {type(function).__name__}.")


@entry_point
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
    checkpoint()
    # A copy, because the function may write to its argument.
    copies = masks.clone(memory_format=torch.contiguous_format)
    answers = answer if batched else lambda rows: torch.stack([answer(mask) for mask in rows])
    return paced(answers, copies, function).to(masks.device)


def ask_neighbours(function: Callable[[Tensor], Tensor], sets: Tensor, elements: Tensor, dtype: torch.dtype) -> Tensor:
    """A function's answers `(rows, count)` for `sets` `(rows, n)` with one of their `elements` flipped at a time."""
    answers, flat = torch.empty(elements.numel(), dtype=dtype, device=sets.device), elements.flatten()
    for span in spans(len(flat), sets.shape[1], sets.device):
        checkpoint()
        owners = torch.arange(span.start, span.stop, device=sets.device) // elements.shape[1]
        copies, flipped = sets.index_select(0, owners), flat[span, None]
        answers[span] = function(copies.scatter_(1, flipped, ~copies.gather(1, flipped)))
    return answers.view(elements.shape)
