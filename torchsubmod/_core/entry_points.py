"""One call into the library, from outside. It computes in full precision, whatever torch is set to."""

import contextlib
import functools
import threading
import weakref
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any, ParamSpec, TypeVar

import torch
from torch import nn

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


class Call:
    """What lasts from the outermost entry point to its end. In a solver's, which `is_long`, caches are rebuilt."""

    def __init__(self, is_long: bool) -> None:
        self.is_long = is_long

    @functools.cached_property
    def seen(self) -> weakref.WeakSet[nn.Module]:
        """The modules whose data has been looked at. It is taken to stay as it is until the call ends."""
        return weakref.WeakSet()

    @functools.cached_property
    def is_monotone(self) -> weakref.WeakKeyDictionary[nn.Module, bool]:
        """For the objectives of which that took work to find out."""
        return weakref.WeakKeyDictionary()


_CALL: ContextVar[Call | None] = ContextVar("call", default=None)


def present_call() -> Call:
    return _CALL.get() or Call(is_long=False)


def entry_point(function: Callable[Arguments, Result], is_long: bool = False) -> Callable[Arguments, Result]:
    """Run without autocast and TF32, and leave both as they were. `torch.compile` is kept out."""

    @functools.wraps(function)
    def entered(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        if torch.compiler.is_compiling():
            return torch.compiler.disable(entered)(*args, **kwargs)
        if torch._C._is_any_autocast_enabled():
            with _without_autocast():
                return within_a_call(*args, **kwargs)
        return function(*args, **kwargs) if _CALL.get() else within_a_call(*args, **kwargs)

    def within_a_call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        token = _CALL.set(_CALL.get() or Call(is_long))
        try:
            with _FULL_PRODUCTS:
                return function(*args, **kwargs)
        finally:
            _CALL.reset(token)

    return entered


def long_entry_point(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """`entry_point` for a solver, which also records no graph."""
    return entry_point(torch.no_grad()(function), is_long=True)


def traceable_entry_point(function: Callable[Arguments, Result], is_long: bool = False) -> Callable[Arguments, Result]:
    """An `entry_point` that `torch.compile` may trace. A graph can switch autocast off, but not TF32."""
    eager = entry_point(function, is_long)

    @functools.wraps(function)
    def entered(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        if not torch.compiler.is_compiling():
            return eager(*args, **kwargs)
        for kind in "cpu", "cuda", "xpu":
            if torch.is_autocast_enabled(kind):
                with torch.autocast(kind, enabled=False):
                    return entered(*args, **kwargs)
        return function(*args, **kwargs)

    return entered


@contextlib.contextmanager
def _without_autocast() -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        for kind in "cpu", "cuda", "xpu", torch._C._get_privateuse1_backend_name():
            if torch.is_autocast_enabled(kind):
                # `torch.autocast` itself asks the device for its abilities, even to switch off.
                stack.callback(torch.set_autocast_enabled, kind, True)
                torch.set_autocast_enabled(kind, False)
        yield


class _FullProducts:
    """Keeps float32 products exact. That setting belongs to the process, so the last thread to leave restores it."""

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0
        self._undo: Callable[[], None] | None = None
        # Older versions of torch have only the one setting for all back ends.
        backends = [getattr(backend, "matmul", None) for backend in (torch.backends.cuda, torch.backends.mkldnn)]
        self._backends: list[Any] = backends if hasattr(torch.backends, "fp32_precision") else []

    def __enter__(self) -> None:
        with self._lock:
            if self._undo is None and self._is_reduced():
                self._undo = self._raise_precision()
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if self._undo and not self._users:
                self._undo()
                self._undo = None

    def _is_reduced(self) -> bool:
        try:
            return torch.get_float32_matmul_precision() != "highest"
        except RuntimeError:
            # A back end's own setting departs from it.
            return True

    def _raise_precision(self) -> Callable[[], None]:
        before = [backend.fp32_precision for backend in self._backends]
        for backend in self._backends:
            # Until then, torch refuses to tell the overall setting to a program that has used the newer ones.
            backend.fp32_precision = "ieee"
        overall = torch.get_float32_matmul_precision()
        torch.set_float32_matmul_precision("highest")

        def undo() -> None:
            torch.set_float32_matmul_precision(overall)
            for backend, precision in zip(self._backends, before, strict=True):
                # A value that was inherited should stay so.
                backend.fp32_precision = "none"
                if backend.fp32_precision != precision:
                    backend.fp32_precision = precision

        return undo


_FULL_PRODUCTS = _FullProducts()
