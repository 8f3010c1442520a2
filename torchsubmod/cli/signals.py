"""SIGTERM stops a command as Ctrl-C does, and neither cuts the saving of a result short."""

import contextlib
import os
import signal
import sys
import threading
from collections.abc import Iterator
from dataclasses import dataclass, field

from torchsubmod._core.waiting import SOLVER_THREAD


@dataclass
class Stops:
    """The signals that have come."""

    numbers: list[int] = field(default_factory=list)
    is_held: bool = False

    @property
    def exit_code(self) -> int:
        """As a shell reports it."""
        return 128 + (self.numbers[0] if self.numbers else signal.SIGINT)

    def receive(self, number: int, _: object) -> None:
        self.numbers.append(number)
        if not self.is_held:
            raise KeyboardInterrupt


_STOPS = Stops()


@contextlib.contextmanager
def stoppable() -> Iterator[Stops]:
    """A signal that the caller ignores, as in a shell's background job, stays ignored."""
    _STOPS.numbers.clear()
    numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    heeded = [number for number in numbers if signal.getsignal(number) not in (signal.SIG_IGN, None)]
    earlier = {number: signal.signal(number, _STOPS.receive) for number in heeded}
    try:
        yield _STOPS
    finally:
        for number, handler in earlier.items():
            signal.signal(number, handler)


@contextlib.contextmanager
def undisturbed() -> Iterator[None]:
    """A signal in here is only noted."""
    _STOPS.is_held = True
    try:
        yield
    finally:
        _STOPS.is_held = False


def exit_without_waiting(code: int) -> None:
    """If a solver's thread is left. HiGHS can take seconds to notice that it should stop, and all is saved by now."""
    if any(thread.name == SOLVER_THREAD for thread in threading.enumerate()):
        sys.stdout.flush()
        os._exit(code)
