"""The time as a call counts it. It stands still while the call waits for a kernel to be compiled or loaded."""

import contextlib
import threading
import time
from collections.abc import Iterator


class _Pauses(threading.local):
    seconds = 0.0


_PAUSES = _Pauses()


def seconds_now() -> float:
    """In seconds. Only differences within one thread mean anything."""
    return time.perf_counter() - _PAUSES.seconds


@contextlib.contextmanager
def paused() -> Iterator[None]:
    stopped = seconds_now()
    try:
        yield
    finally:
        _PAUSES.seconds = time.perf_counter() - stopped
