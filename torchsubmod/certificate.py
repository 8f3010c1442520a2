"""From a set and a bound to what a `Solution` claims."""

import math
import warnings

from torchsubmod.objectives.base import SetFunction
from torchsubmod.solution import relative_gap

OPTIMAL_GAP = 1e-6


def certify(
    f: SetFunction, value: float, upper_bound: float, otherwise: str = "completed", depth: int = 4
) -> tuple[float, str]:
    """The bound to report for a float64 f, and the status: `otherwise`, unless the bound says more.

    `depth` is the user's call, counted from here.
    """
    gap = relative_gap(value, upper_bound)
    if gap < -OPTIMAL_GAP and value - upper_bound > f._cancellation():
        warnings.warn(
            f"f is not submodular: a set is worth {value:g}, where its gains allow at most {upper_bound:g}. "
            "The solution is feasible, but has no bound and no guarantee.",
            stacklevel=depth,
        )
        return math.inf, "not_submodular"
    return max(upper_bound, value), "optimal" if gap <= OPTIMAL_GAP else otherwise
