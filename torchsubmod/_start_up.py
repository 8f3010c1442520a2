"""The command loads torch before any of its own code runs. A Ctrl-C in those seconds should print no traceback."""

import os
import signal
import sys
import threading
from pathlib import Path


def _is_the_command() -> bool:
    # While `python -m` imports a package, only the original arguments name it.
    words = getattr(sys, "argv", None) or [""]
    started = sys.orig_argv[-len(words) :][0] if words[0] == "-m" else Path(words[0]).stem
    return started.removeprefix("-m") == __package__ and threading.current_thread() is threading.main_thread()


if _is_the_command() and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
    signal.signal(signal.SIGINT, lambda number, _: os._exit(128 + number))
