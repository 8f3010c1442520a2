"""Giving a module its attributes. torch's own ways take a tenth of a small problem's time, but only they compile."""

import torch
from torch import Tensor, nn


def hold(module: nn.Module, name: str, tensor: Tensor | None, persistent: bool = True) -> None:
    """Register a tensor so that a parameter stays one, and any other keeps its graph."""
    if isinstance(tensor, nn.Parameter):
        module.register_parameter(name, tensor)
    elif torch.compiler.is_compiling():
        module.register_buffer(name, tensor, persistent)
    else:
        module._buffers[name] = tensor
        if not persistent:
            module._non_persistent_buffers_set.add(name)


def set_plain(module: nn.Module, **values: object) -> None:
    """For values that are neither tensors nor modules."""
    if torch.compiler.is_compiling():
        for name, value in values.items():
            setattr(module, name, value)
    else:
        vars(module).update(values)
