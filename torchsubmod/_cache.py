"""Caches that stay out of copies, pickles and state dicts."""

import copy
import functools
import weakref
from collections.abc import Callable, Mapping
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor, nn

Module = TypeVar("Module", bound=nn.Module)
Result = TypeVar("Result")
Data = TypeVar("Data", bound=Tensor | nn.Module)


def tensors_of(module: nn.Module) -> list[Tensor]:
    """The parameters and then the buffers. Small calls ask often, and torch's own iterators take ten times as long."""
    modules, seen = [module], {id(module), id(None)}
    for known in modules:
        for child in known._modules.values():
            if id(child) not in seen:
                seen.add(id(child))
                modules.append(child)  # type: ignore[arg-type]
    held: list[Mapping[str, Tensor | None]] = [
        *(known._parameters for known in modules),
        *(known._buffers for known in modules),
    ]
    return [tensor for tensors in held for tensor in tensors.values() if tensor is not None]


def derived(method: Callable[[Module], Result]) -> Callable[[Module], Result]:
    """Keep a method's result until one of the module's tensors is moved, replaced or written to.

    Nothing is kept for tensors that are being learned: the result must join each new graph. The result must
    not refer to the module, or neither is ever freed.
    """
    kept: weakref.WeakKeyDictionary[Module, tuple[object, list[weakref.ref[Tensor]], Result]]
    kept = weakref.WeakKeyDictionary()

    @functools.wraps(method)
    def cached(module: Module) -> Result:
        tensors = tensors_of(module)
        if any(tensor.requires_grad for tensor in tensors):
            return method(module)
        state = torch.is_inference_mode_enabled(), [_state_of(tensor) for tensor in tensors]
        entry = kept.get(module)
        # A dead tensor's id may have been reused.
        if entry is None or entry[0] != state or any(source() is None for source in entry[1]):
            entry = kept[module] = state, [weakref.ref(tensor) for tensor in tensors], method(module)
        return entry[2]

    return cached


def _state_of(tensor: Tensor) -> object:
    return id(tensor), tensor.device, tensor.dtype, None if tensor.is_inference() else tensor._version


class Portable(Generic[Data]):
    """Fixed data on the host that follows its callers, with one copy for each device."""

    def __init__(self, host: Data) -> None:
        self.host = host
        self._copies: dict[torch.device, Any] = {}

    def on(self, device: torch.device) -> Data:
        if device.type == "cpu":
            return self.host
        if device not in self._copies:
            self._copies[device] = copy.deepcopy(self.host).to(device)
        return self._copies[device]

    def __reduce__(self) -> tuple[Any, ...]:
        return Portable, (self.host,)
