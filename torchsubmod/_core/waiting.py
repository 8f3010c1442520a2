"""Waiting for a lock or for compiled code, in a way that Ctrl-C and a time limit can end."""

import contextlib
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from typing import TypeVar

from torchsubmod._core.clock import on_this_clock
from torchsubmod._core.stopping import checkpoint, in_lockstep, require_time

Result = TypeVar("Result")
#: Gets a function that says whether to stop, and asks it as often as it can. It releases the interpreter's lock.
Job = Callable[[Callable[[], bool]], Result]

SOLVER_THREAD = "torchsubmod solver"
_GLANCE_SECONDS = 0.02


def check_time(seconds: float = 0.0) -> None:
    """A `checkpoint`, before a step of about so many `seconds` that can't be interrupted.

    This is for steps that one rank may take without the others, such as filling a cache.
    """
    if not in_lockstep():
        checkpoint()
        require_time(seconds)


def importing(module: str, seconds: float) -> None:
    """Before an import that takes so long the first time."""
    check_time(0 if module in sys.modules else seconds)


@contextlib.contextmanager
def holding(lock: "threading.RLock") -> Iterator[None]:
    while not lock.acquire(timeout=_GLANCE_SECONDS):
        check_time()
    try:
        yield
    finally:
        lock.release()


def interruptibly(job: Job[Result]) -> Result:
    """Run a job on a thread of its own. If the wait is ended, the job is told to stop, and is left to do so.

    A solver's set-up, or one of its iterations, can take any time, and so it can't be relied on to stop itself.
    """
    if in_lockstep():
        return _in_turns(job)
    outcome: Future[Result] = Future()
    is_unwanted, is_done = threading.Event(), threading.Event()

    def work() -> None:
        try:
            outcome.set_result(job(is_unwanted.is_set))
        except BaseException as error:
            outcome.set_exception(error)
        is_done.set()

    try:
        # Not a daemon: compiled code that calls back into an interpreter that is exiting aborts the process.
        threading.Thread(target=on_this_clock(work), name=SOLVER_THREAD, daemon=False).start()
        while not is_done.wait(_GLANCE_SECONDS):
            checkpoint()
    finally:
        is_unwanted.set()
        is_done.wait(_GLANCE_SECONDS)
    return outcome.result()


def _in_turns(job: Job[Result]) -> Result:
    """The ranks look at their common clock whenever the job asks, which is at the same points on all of them."""
    reasons: list[BaseException] = []

    def should_stop() -> bool:
        try:
            if not reasons:
                checkpoint()
        except BaseException as reason:
            reasons.append(reason)
        return bool(reasons)

    result = job(should_stop)
    if reasons:
        raise reasons[0]
    return result
