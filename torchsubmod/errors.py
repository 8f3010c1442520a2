"""The exceptions that the library raises."""


class InputError(ValueError):
    """An argument is invalid. The message names it, its first bad entry and the remedy."""


class InfeasibleError(InputError):
    """It is proved that no set meets all the limits. The message names those that clash."""


class SolverError(RuntimeError):
    """A solver failed on valid input, or found no feasible set in time, so there is no result."""
