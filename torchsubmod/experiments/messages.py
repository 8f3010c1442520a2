"""What the user is told besides results."""

import contextlib
import difflib
import logging
from collections.abc import Iterable, Iterator
from contextvars import ContextVar

#: Says what was assumed about a file, and how a run is getting on. The command line shows it on standard error.
log = logging.getLogger("torchsubmod")
_LISTED = 12
_NOTICES: ContextVar[list[str] | None] = ContextVar("notices", default=None)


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


def listed(names: Iterable[str]) -> str:
    """The first few, in quotes."""
    names = list(names)
    return ", ".join(map(repr, names[:_LISTED])) + f" and {len(names) - _LISTED:,} more" * (len(names) > _LISTED)


def suggestion(wrong: str, known: Iterable[str]) -> str:
    """The nearest of the known names, or else a list of them."""
    names = {name.casefold(): name for name in known}
    if near := difflib.get_close_matches(wrong.casefold(), names, n=1):
        return f"Did you mean {names[near[0]]!r}?"
    return f"The choices are {listed(names.values())}." if names else "There are none."
