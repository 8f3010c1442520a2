"""How far float64 arithmetic can stray, deterministic running sums, and confidence intervals."""

import math
from collections.abc import Callable
from statistics import NormalDist

import torch
from torch import Tensor

EPSILON = 2.0**-52
_NEWTON_STEPS = 8


def rounding_of(terms: int) -> float:
    """The error of a sum of so many computed terms, in any order, as a share of the sum of their magnitudes."""
    return (terms + 64) * EPSILON


def unit_scales(sizes: Tensor) -> Tensor:
    """The powers of two that bring float64 sizes near 1. Multiplying by them rounds nothing."""
    # From their bits, because older versions of `ldexp` compute in float32.
    return ((1023 - torch.frexp(sizes).exponent.long()).clamp(1, 2046) << 52).view(torch.float64)


def running_sums(values: Tensor, dim: int) -> Tensor:
    """CUDA may have no deterministic kernel for them."""
    return _by_doubling(values, dim, torch.add) if _must_avoid_kernel(values) else values.cumsum(dim)


def running_products(values: Tensor, dim: int) -> Tensor:
    """The backward pass of `cumprod` takes running sums."""
    return _by_doubling(values, dim, torch.mul) if _must_avoid_kernel(values) else values.cumprod(dim)


def _must_avoid_kernel(values: Tensor) -> bool:
    return not values.is_cpu and torch.are_deterministic_algorithms_enabled()


def _by_doubling(values: Tensor, dim: int, combine: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
    length, reach = values.shape[dim], 1
    while reach < length:
        head, tail = values.split([reach, length - reach], dim)
        values, reach = torch.cat([head, combine(values.narrow(dim, 0, length - reach), tail)], dim), 2 * reach
    return values if length > 1 else values.clone()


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
