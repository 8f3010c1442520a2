"""Caches that stay out of copies, pickles and state dicts, and that notice when their data is written to."""

import contextlib
import copy
import functools
import weakref
from collections.abc import Callable, Mapping
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor, nn

from torchsubmod._core.chunks import spans
from torchsubmod._core.entry_points import present_call
from torchsubmod._core.stopping import in_lockstep, uninterrupted

_WORDS = 2048


Fingerprint = tuple[int, ...]
Module = TypeVar("Module", bound=nn.Module)
Result = TypeVar("Result")
Data = TypeVar("Data", bound=Tensor | nn.Module)


def fingerprint(tensor: Tensor) -> Fingerprint:
    """A 32-bit hash for every 8 kB, the same on all devices. Two tensors agree by chance about once in 2³⁰.

    torch's own counter of writes misses `.data`, NumPy's views and inference mode.
    """
    rows = torch.atleast_1d(tensor.detach())
    chunks = (rows[span] for span in spans(len(rows), rows[:1].numel(), torch.device("cpu")))
    hashes = [part for chunk in chunks if chunk.numel() for part in _hashes(chunk)]
    return tuple(torch.cat(hashes).tolist()) if hashes else ()


def _hashes(chunk: Tensor) -> list[Tensor]:
    # A single entry counts as contiguous whatever its stride, which `view` then refuses.
    flat = chunk.contiguous().as_strided((chunk.numel(),), (1,))
    words = flat.view(torch.int32) if flat.element_size() >= 4 else flat.view(torch.uint8).int()
    # Round numbers end in zeros, which would leave a product few bits to differ in.
    words, factors = (words >> 15).add_(words), _factors(words.device)
    whole = len(words) // _WORDS * _WORDS
    blocks = words[:whole].view(-1, _WORDS), words[None, whole:]
    return [block.mul_(factors[: block.shape[1]]).sum(1, dtype=torch.int32) for block in blocks if block.numel()]


@functools.cache
def _factors(device: torch.device) -> Tensor:
    """Odd, so that no change is multiplied away."""
    generator = torch.Generator().manual_seed(0)
    return (torch.randint(2**31, (_WORDS,), generator=generator, dtype=torch.int32, device="cpu") | 1).to(device)


def tensors_of(module: nn.Module) -> list[Tensor]:
    """The parameters and then the buffers. Small calls ask often, and torch's own iterators take ten times as long."""
    modules, seen = [module], {id(module)}
    for known in modules:
        for child in known._modules.values():
            if child is not None and id(child) not in seen:
                seen.add(id(child))
                modules.append(child)
    held: list[Mapping[str, Tensor | None]] = [
        *(known._parameters for known in modules),
        *(known._buffers for known in modules),
    ]
    return [tensor for tensors in held for tensor in tensors.values() if tensor is not None]


class lazy(Generic[Result]):
    """`cached_property` without the lock by which, in Python 3.11, all threads' instances wait for each other."""

    def __init__(self, compute: Callable[[Any], Result]) -> None:
        self._compute, self.__doc__ = compute, compute.__doc__

    def __get__(self, instance: object, owner: type | None = None) -> Result:
        if instance is None:
            return self  # type: ignore[return-value]
        return vars(instance).setdefault(self._compute.__name__, self._compute(instance))


class _Kept:
    """What has been derived from one module."""

    def __init__(self, fingerprints: list[Fingerprint | None] | None = None) -> None:
        self.results: dict[object, tuple[object, list[weakref.ref[Tensor]], Any]] = {}
        self.fingerprints = fingerprints


_KEPT: weakref.WeakKeyDictionary[nn.Module, _Kept] = weakref.WeakKeyDictionary()


def _kept_for(module: nn.Module) -> _Kept:
    return _KEPT.get(module) or _KEPT.setdefault(module, _Kept())


def derived(method: Callable[[Module], Result]) -> Callable[[Module], Result]:
    """Keep a method's result until one of the module's tensors is moved or replaced, or `forget_stale` drops it.

    Nothing is kept for tensors that are being learned: the result must join each new graph. The result must
    not refer to the module, or neither is ever freed.
    """

    @functools.wraps(method)
    def cached(module: Module) -> Result:
        if torch.compiler.is_compiling():
            return method(module)
        tensors = tensors_of(module)
        if any(tensor.requires_grad for tensor in tensors):
            return method(module)
        state = torch.is_inference_mode_enabled(), [_state_of(tensor) for tensor in tensors]
        results = _kept_for(module).results
        entry = results.get(method)
        # A dead tensor's id may have been reused.
        if entry is None or entry[0] != state or any(source() is None for source in entry[1]):
            # Another rank may have its result already, and must still take the same turns.
            with uninterrupted() if in_lockstep() else contextlib.nullcontext():
                entry = results[method] = state, [weakref.ref(tensor) for tensor in tensors], method(module)
        return entry[2]

    return cached


def _state_of(tensor: Tensor) -> object:
    return id(tensor), tensor.device, tensor.dtype, writes_to(tensor)


def writes_to(tensor: Tensor) -> int:
    """As far as torch counts them."""
    return 0 if torch.compiler.is_compiling() or tensor.is_inference() else tensor._version


def forget_stale(module: nn.Module) -> None:
    """Once in each call, drop what was derived from data that the user may have written to since."""
    if torch.compiler.is_compiling() or module in (call := present_call()).seen:
        return
    parts = list(module.modules())
    if call.is_long or any(tensor.requires_grad for tensor in tensors_of(module)):
        for part in parts:
            _KEPT.pop(part, None)
    else:
        # Indices are our own, and change only by a write that torch counts, unless inference mode made them.
        found = {id(t): fingerprint(t) for t in tensors_of(module) if t.is_floating_point() or t.is_inference()}
        for part in parts:
            if (own := [found.get(id(tensor)) for tensor in tensors_of(part)]) != _kept_for(part).fingerprints:
                _KEPT[part] = _Kept(own)
    call.seen.add(module)


def for_autograd(tensor: Tensor) -> Tensor:
    """Autograd refuses to save a tensor that was made in inference mode, but takes its copy."""
    is_refused = torch.is_grad_enabled() and not torch.compiler.is_compiling() and tensor.is_inference()
    return tensor.clone() if is_refused else tensor


class Portable(Generic[Data]):
    """Fixed data on the host that follows its callers, with one copy for each device. Autograd can save them all."""

    def __init__(self, host: Data) -> None:
        tensors = [host] if isinstance(host, Tensor) else tensors_of(host)
        self.host: Data = _ordinary_copy(host) if any(tensor.is_inference() for tensor in tensors) else host
        self._copies: dict[torch.device, Any] = {}

    def on(self, device: torch.device) -> Data:
        if device.type == "cpu":
            return self.host
        if device not in self._copies:
            with torch.inference_mode(False):
                self._copies[device] = _ordinary_copy(self.host).to(device)
        return self._copies[device]

    def __reduce__(self) -> tuple[Any, ...]:
        return Portable, (self.host,)


def _ordinary_copy(data: Data) -> Data:
    with torch.inference_mode(False):
        tensors = [data] if isinstance(data, Tensor) else tensors_of(data)
        return copy.deepcopy(data, {id(tensor): tensor.detach().clone() for tensor in tensors})
