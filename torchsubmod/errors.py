"""The exceptions that the library raises."""


class InputError(ValueError):
    """An argument is invalid. The message names it, its first bad entry and the remedy."""


class SolverError(RuntimeError):
    """A solver failed on valid input, so there is no result."""
