"""How far float64 arithmetic can stray."""

import torch
from torch import Tensor

EPSILON = 2.0**-52


def rounding_of(terms: int) -> float:
    """The error of a sum of so many computed terms, in any order, as a share of the sum of their magnitudes."""
    return (terms + 64) * EPSILON


def unit_scales(sizes: Tensor) -> Tensor:
    """The powers of two that bring float64 sizes near 1. Multiplying by them rounds nothing."""
    # From their bits, because older versions of `ldexp` compute in float32.
    return ((1023 - torch.frexp(sizes).exponent.long()).clamp(1, 2046) << 52).view(torch.float64)
