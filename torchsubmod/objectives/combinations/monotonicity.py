"""A combination may be monotone even if a part of it is not."""

import torch

from torchsubmod._core.entry_points import entry_point, present_call
from torchsubmod.objectives.base import SetFunction
from torchsubmod.objectives.inspection import is_proved


@entry_point
@torch.no_grad()
def never_hurts(f: SetFunction) -> bool:
    """Whether a submodular f is monotone: its gains are least at the full set, so they decide."""
    known = present_call().is_monotone
    if f not in known:
        precise = f.detached(torch.float64)
        gains, errors = precise.for_bounding().least_gains(is_quick=False)
        # The errors allowed for in a user's function are too wide to give it the benefit of the doubt.
        known[f] = bool((gains >= -errors * is_proved(precise)).all())
    return known[f]
