"""Confidence intervals that stay on the device."""

import math
from statistics import NormalDist

import torch
from torch import Tensor

_BISECTIONS = 24


def binomial_interval(successes: Tensor, trials: Tensor, risk: float) -> tuple[Tensor, Tensor]:
    """Intervals for binomial proportions, each of which misses with probability at most `risk`.

    They invert Pr[X ≤ k] ≤ Φ(−√(2n·KL((k + 1)/n ‖ p))) (Zubkov and Serov 2013). So they hold Clopper and
    Pearson's exact intervals, and are wider by less than one count.
    """
    z = -NormalDist().inv_cdf(risk / 2) if risk > 0 else math.inf
    # A lower end is one minus the upper end for the failures.
    counts, n = torch.stack([successes, trials - successes]).double(), trials.double()
    share = ((counts + 1) / n).clamp(max=1)
    rest = 1 - share
    least_fit = share.xlogy(share) + rest.xlogy(rest) - z**2 / (2 * n)
    end, step = torch.ones_like(share), rest
    for _ in range(_BISECTIONS):
        step = step / 2
        lowered = end - step
        excluded = share * lowered.log() + rest * (1 - lowered).log() < least_fit
        end = torch.where(excluded, lowered, end)
    return 1 - end[1], end[0]
