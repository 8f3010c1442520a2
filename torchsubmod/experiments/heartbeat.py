"""Where no bar can be shown, a long step logs a line now and then."""

import contextlib
import sys
import threading
import time
from collections.abc import Iterator

from torchsubmod._core.progress import HiddenBar, watching
from torchsubmod.experiments.messages import log

# The pauses between two lines double, from the first number of seconds to the second.
FIRST_PAUSE, LONGEST_PAUSE = 5.0, 60.0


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
