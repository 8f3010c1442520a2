"""The exceptions that the library raises."""


class InputError(ValueError):
    """A `ValueError` for an invalid argument. The message names the argument, its first bad entry and the remedy."""


class InfeasibleError(InputError):
    """An `InputError` for constraints that provably no set meets. The message names the ones that clash."""


class SolverError(RuntimeError):
    """A `RuntimeError` for a solver that failed on valid input, or found no feasible set in time."""
