"""Progress bars, on standard error."""

import contextlib
import sys
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any

_QUIET_SECONDS = 1.0


class HiddenBar:
    """It only remembers what it would show. A disabled tqdm bar takes as long as several picks of a small problem."""

    def __init__(self, label: str, total: int | None = None) -> None:
        self.n, self._label, self._total, self._postfix = 0, label, total, ""

    def __enter__(self) -> "HiddenBar":
        self._open = _OPEN.get()
        if self._open is not None:
            self._open.append(self)
        return self

    def __exit__(self, *_: object) -> None:
        if self._open is not None:
            self._open.remove(self)

    def update(self, count: int = 1) -> None:
        self.n += count

    def set_description(self, label: str, refresh: bool) -> None:
        self._label = label

    def set_postfix_str(self, postfix: str, refresh: bool) -> None:
        self._postfix = postfix

    def __str__(self) -> str:
        done = f"{self.n / self._total:.0%}" if self._total else f"{self.n:,} done" * bool(self.n)
        return ", ".join(filter(None, [self._label, done, self._postfix]))


_OPEN: ContextVar[list[HiddenBar] | None] = ContextVar("bars", default=None)


@contextlib.contextmanager
def watching() -> Iterator[list[HiddenBar]]:
    """The hidden bars that are open, the outermost first. Another thread may read them."""
    bars: list[HiddenBar] = []
    token = _OPEN.set(bars)
    try:
        yield bars
    finally:
        _OPEN.reset(token)


_WANTED: ContextVar[bool | None] = ContextVar("progress", default=None)


def _is_shown(wanted: bool | None) -> bool:
    if wanted is not None:
        return wanted
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


@contextlib.contextmanager
def progress_bar(label: str, total: int | None, show: bool | None) -> Iterator[Any]:
    """A tqdm bar. With `show=None` it appears only in long runs, on a terminal or in a notebook."""
    bar, token = HiddenBar(label, total), _WANTED.set(show)
    try:
        if _is_shown(show):
            from tqdm.auto import tqdm

            bar = tqdm(desc=label, total=total, delay=0 if show else _QUIET_SECONDS)
        with bar:
            yield bar
    finally:
        _WANTED.reset(token)


def announced(line: str) -> HiddenBar:
    """For a wait that has no steps. The first such line appears wherever the present call would show a bar."""
    if _is_shown(_WANTED.get()):
        from tqdm.auto import tqdm

        tqdm.write(line, sys.stderr)
        _WANTED.set(False)
    return HiddenBar(line)
