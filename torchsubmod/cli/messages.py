"""What the user is told besides results."""

import contextlib
import difflib
import logging
import sys
import threading
import time
from collections.abc import Iterable, Iterator
from contextvars import ContextVar

from torchsubmod._core.progress import HiddenBar, watching

#: Says what was assumed about a file, and how a run is getting on. The command line shows it on standard error.
log = logging.getLogger("torchsubmod")
# The choices for any key or kind of a config all fit into the second number.
_LISTED, _CHOICES = 12, 30
_NOTICES: ContextVar[list[str] | None] = ContextVar("notices", default=None)
# The pauses between two lines double, from the first number of seconds to the second.
FIRST_PAUSE, LONGEST_PAUSE = 5.0, 60.0


def notify(sentence: str) -> None:
    """Say which of two readings was taken. A run keeps this with its result."""
    if (kept := _NOTICES.get()) is not None:
        if sentence in kept:
            return
        kept.append(sentence)
    log.warning(printable(sentence))


@contextlib.contextmanager
def kept_notices() -> Iterator[list[str]]:
    notices: list[str] = []
    token = _NOTICES.set(notices)
    try:
        yield notices
    finally:
        _NOTICES.reset(token)


def printable(text: str) -> str:
    """With no character that a terminal would obey."""
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in text)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def listed(names: Iterable[str], most: int = _LISTED) -> str:
    """The first few, in quotes."""
    names = list(names)
    return ", ".join(map(repr, names[:most])) + f" and {len(names) - most:,} more" * (len(names) > most)


def suggestion(wrong: str, known: Iterable[str]) -> str:
    """The nearest of the known names, or else a list of them."""
    names = {name.casefold(): name for name in known}
    if near := difflib.get_close_matches(wrong.casefold(), names, n=1):
        return f"Did you mean {names[near[0]]!r}?"
    return (
        f"The choices are {listed(names.values(), _CHOICES if len(names) <= _CHOICES else _LISTED)}."
        if names
        else "There are none."
    )


@contextlib.contextmanager
def doing(step: str) -> Iterator[None]:
    if sys.stderr is None or sys.stderr.isatty():
        yield
        return
    is_over = threading.Event()
    with watching() as bars:
        thread = threading.Thread(target=_beat, args=(step, bars, is_over), daemon=True)
        thread.start()
        try:
            yield
        finally:
            is_over.set()
            thread.join()


def _beat(step: str, bars: list[HiddenBar], is_over: threading.Event) -> None:
    started, pause = time.monotonic(), FIRST_PAUSE
    while not is_over.wait(pause):
        log.info("; ".join([f"Still {step} after {time.monotonic() - started:,.0f} s", *map(str, bars[:])]))
        pause = min(2 * pause, LONGEST_PAUSE)
