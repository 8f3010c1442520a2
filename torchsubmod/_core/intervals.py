"""Confidence intervals that stay on the device."""

import math
from statistics import NormalDist

import torch
from torch import Tensor

_NEWTON_STEPS = 8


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
    allowed = z**2 / (2 * n) - share.xlogy(share) - rest.xlogy(rest)
    # In t = −log(1 − p) the divergence is convex. Newton's steps from above then stay above, on the safe side.
    by_pinsker = -torch.log1p(-(share + z / (2 * n.sqrt())).clamp(max=1))
    t = torch.minimum(allowed / rest, by_pinsker)
    for _ in range(_NEWTON_STEPS):
        p = -(-t).expm1()
        t = t - (rest * t - share * p.log() - allowed) * p / (p - share)
    end = torch.where((rest > 0) & t.isfinite(), -(-t).expm1(), 1)
    return 1 - end[1], end[0]
