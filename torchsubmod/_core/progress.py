"""Progress bars, on standard error."""

import sys
from typing import Any

_QUIET_SECONDS = 1.0


class _HiddenBar:
    """A disabled tqdm bar takes as long as several picks of a small problem."""

    n = 0

    def __enter__(self) -> "_HiddenBar":
        return self

    def _ignore(self, *_: object, **__: object) -> None:
        pass

    __exit__ = update = set_description = set_postfix_str = _ignore


def progress_bar(label: str, total: int | None, show: bool | None) -> Any:
    """A tqdm bar. With `show=None` it appears only in long runs, on a terminal or in a notebook."""
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not (watched if show is None else show):
        return _HiddenBar()
    from tqdm.auto import tqdm

    return tqdm(desc=label, total=total, delay=0 if show else _QUIET_SECONDS)
