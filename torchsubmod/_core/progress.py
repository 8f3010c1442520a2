"""Progress bars, on standard error."""

import sys
from typing import Any

_QUIET_SECONDS = 1.0


def progress_bar(label: str, total: int | None, show: bool | None) -> Any:
    """A tqdm bar. With `show=None` it appears only in long runs, on a terminal or in a notebook."""
    from tqdm.auto import tqdm

    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    hidden = not (watched if show is None else show)
    return tqdm(desc=label, total=total, disable=hidden, delay=0 if show else _QUIET_SECONDS)
