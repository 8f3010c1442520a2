"""Compile a kernel when it first meets some types of arguments. numba is not imported before that."""

import functools
import os
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, Generic, ParamSpec, TypeVar

from torchsubmod._core.clock import paused
from torchsubmod._core.progress import announced
from torchsubmod._kernels import disk

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
Function = TypeVar("Function", bound=Callable[..., Any])

# Without numba's runtime a kernel can't allocate, and threads don't fight over the reference counts of shared arrays.
_OPTIONS = {"error_model": "numpy", "_nrt": False}
# In what a kernel calls, sums may be reordered, so that they vectorise. Infinities and NaN keep their meaning. A
# kernel's own sums are short, and vector registers would only have to be saved around each call.
_INLINED = {**_OPTIONS, "fastmath": {"reassoc", "contract", "nsz"}, "forceinline": True}
# The functions that numba has yet to learn of, each with what chooses its code by the arguments' types.
_WAITING: list[tuple[Callable[..., Any], Callable[..., Any]]] = []

_COMPILER = threading.Lock()
if hasattr(os, "register_at_fork"):
    # A child would inherit the compiler's locks without the thread that holds them.
    os.register_at_fork(before=_COMPILER.acquire, after_in_parent=_COMPILER.release, after_in_child=_COMPILER.release)


def typed(choose: Callable[..., Any]) -> Callable[[Function], Function]:
    """In a kernel, a function stands for the code that `choose` gives for the types of its arguments."""

    def register(function: Function) -> Function:
        _WAITING.append((function, choose))
        return function

    return register


def inlined(function: Function) -> Function:
    """Let kernels call a function."""
    return typed(lambda *_: function)(function)


def dispatched(function: Function) -> Function:
    """In a kernel, a function stands for its first argument's method of the same name."""
    return typed(lambda owner, *_: getattr(owner.instance_class, function.__name__))(function)


class kernel(Generic[Arguments, Result]):
    """A function that runs compiled, and lets other threads run meanwhile."""

    def __init__(self, function: Callable[Arguments, Result]) -> None:
        functools.update_wrapper(self, function)
        self._function = function
        self._dispatcher: Any = None

    def __call__(self, *args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        if self._dispatcher is None:
            _aside(lambda: self._set_up(no_cfunc_wrapper=True))
        return self._dispatcher(*args, **kwargs)

    def address(self, signature: tuple[Any, ...]) -> int:
        """As a C function, for one that Python never calls."""
        _aside(lambda: self._set_up(no_cpython_wrapper=True, forceinline=True))
        self._provide(signature)
        code = self._dispatcher.overloads[signature]
        return _aside(lambda: code.library.get_pointer_to_function(code.fndesc.llvm_cfunc_wrapper_name))

    def _set_up(self, **options: bool) -> None:
        import numba

        if self._dispatcher is None:
            dispatcher = numba.njit(self._function, nogil=True, **options, **_OPTIONS)
            dispatcher.compile = self._provide
            self._dispatcher = dispatcher

    def _provide(self, signature: tuple[Any, ...]) -> Any:
        """numba calls this for types that it has no code for."""
        if not _aside(lambda: self._load(signature)):
            with announced(f"Compiling the loops that this call needs. {disk.advice()}"):
                _aside(lambda: self._compile(signature))
        return self._dispatcher.overloads[signature].entry_point

    def _load(self, signature: tuple[Any, ...]) -> bool:
        dispatcher = self._dispatcher
        if signature not in dispatcher.overloads and (found := disk.load(dispatcher, signature)):
            dispatcher.add_overload(found)
        return signature in dispatcher.overloads

    def _compile(self, signature: tuple[Any, ...]) -> None:
        from numba.extending import overload

        # Another thread may have needed it too.
        if self._load(signature):
            return
        while _WAITING:
            function, choose = _WAITING.pop()
            overload(function, _INLINED, strict=False)(choose)
        type(self._dispatcher).compile(self._dispatcher, signature)
        disk.save(self._dispatcher, signature)


def _aside(job: Callable[[], Result]) -> Result:
    """Off the clock, and on a thread of its own, so that Ctrl-C neither waits for the compiler nor breaks it."""
    outcome: Future[Result] = Future()

    def run() -> None:
        try:
            with _COMPILER:
                outcome.set_result(job())
        except BaseException as error:
            outcome.set_exception(error)

    with paused():
        threading.Thread(target=run, name="torchsubmod compiler").start()
        return outcome.result()
