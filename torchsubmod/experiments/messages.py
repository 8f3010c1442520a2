"""What the user is told besides results."""

import difflib
import logging
from collections.abc import Iterable

#: Says what was assumed about a file, and how a run is getting on. The command line shows it on standard error.
log = logging.getLogger("torchsubmod")
_LISTED = 12


def suggestion(wrong: str, known: Iterable[str]) -> str:
    """The nearest of the known names, or else a list of them."""
    names = {name.casefold(): name for name in known}
    if near := difflib.get_close_matches(wrong.casefold(), names, n=1):
        return f"Did you mean {names[near[0]]!r}?"
    shown = ", ".join(map(repr, list(names.values())[:_LISTED])) + ", ..." * (len(names) > _LISTED)
    return f"The choices are {shown}." if names else "There are none."
