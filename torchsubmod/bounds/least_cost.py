"""From a majorant to a lower bound on what it costs to reach a target."""

import math

from torch import Tensor

from torchsubmod._core.numerics import EPSILON, running_sums
from torchsubmod._core.stopping import checkpoint
from torchsubmod.bounds.modular import bound_over
from torchsubmod.constraints.protocols import LinearRelaxation

_BISECTIONS = 12


def least_cost(
    linear: LinearRelaxation, costs: Tensor, constant: Tensor, slopes: Tensor, target: float, is_quick: bool = False
) -> float:
    """min {costs·x : constant + slopes·x ≥ target} over the relaxation, from below, or ∞ if there is no such x.

    For every price λ ≥ 0 of the target, that is at least λ·(target − constant) − max (λ·slopes − costs)·x.
    """
    region, overrun = linear.region.outer_regions()[0 if is_quick else -1], linear.overrun()
    if not (constant + slopes.abs().sum()).isfinite():
        return 0.0
    if bound_over(region, constant, slopes, overrun) < target:
        return math.inf
    need = target - float(constant) - EPSILON * (abs(target) + abs(float(constant)))

    def at(price: float) -> float:
        checkpoint()
        paid, owed = price * slopes, price * need
        profits = paid - costs + 2 * EPSILON * (paid.abs() + costs)
        return -bound_over(region, costs.new_tensor(2 * EPSILON * abs(owed) - owed), profits, overrun)

    low = high = _fractional_price(costs, slopes * region.upper(costs.device), need)
    best = at(low)
    if not region.is_box:
        # Other limits move the best price, which is where the oracle's answer just reaches the target.
        low, high = low / 2**6, high * 2**6
        for _ in range(_BISECTIONS):
            price = (low * high) ** 0.5
            reaches = float(region.maximize_linear(price * slopes - costs) @ slopes) >= need
            low, high, best = (low, price, max(best, at(price))) if reaches else (price, high, max(best, at(price)))
        best = max(best, at(0))
    return max(best, 0.0)


def _fractional_price(costs: Tensor, slopes: Tensor, need: float) -> float:
    """The cost per unit of the last element, if the cheapest are taken until they make up the need."""
    is_useful = slopes > 0
    if need <= 0 or not is_useful.any():
        return 0.0
    rates, order = (costs[is_useful] / slopes[is_useful]).sort()
    last = int((running_sums(slopes[is_useful][order], 0) < need).sum())
    price = float(rates[min(last, len(rates) - 1)])
    return price if math.isfinite(price * float(slopes.abs().max())) else 0.0
