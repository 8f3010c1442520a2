"""The time as a call counts it. It stands still while the call waits for a kernel to be compiled or loaded."""

import contextlib
import threading
import time
from collections.abc import Callable, Iterator


class _Pauses(threading.local):
    seconds = 0.0


_PAUSES = _Pauses()


def seconds_now() -> float:
    """In seconds. Only differences within one thread mean anything."""
    return time.perf_counter() - _PAUSES.seconds


def on_this_clock(job: Callable[[], None]) -> Callable[[], None]:
    """For a new thread, which must tell the same time as the one that waits for it."""
    seconds = _PAUSES.seconds

    def run() -> None:
        _PAUSES.seconds = seconds
        job()

    return run


@contextlib.contextmanager
def paused() -> Iterator[None]:
    stopped = seconds_now()
    try:
        yield
    finally:
        _PAUSES.seconds = time.perf_counter() - stopped
