"""Proved upper bounds on the optimum."""

import torch
from torch import Tensor

from torchsubmod.constraints.base import Constraint
from torchsubmod.constraints.linear import SLACK
from torchsubmod.objectives.base import SetFunction

# A feasible set may use the slack of its budgets, and so lie this far outside the polytope.
_OUTSIDE = 2 * max(SLACK.values())


@torch.no_grad()
def modular_bound(f: SetFunction, constraint: Constraint, mask: Tensor) -> float:
    """A bound on OPT for any submodular f in float64, from three calls of the linear oracle.

    For all sets S and T, f(T) ≤ f(S) + Σ_{j∈T∖S} f(j | S) − Σ_{j∈S∖T} f(j | N − j). The right side is modular
    in T, so its maximum over P bounds OPT. S is tried as `mask`, as the empty set and as the full set.
    """
    anchors = torch.stack([mask, torch.zeros_like(mask), torch.ones_like(mask)])
    values, gains = (result.double() for result in f.value_and_gains(anchors))
    # A gain is a difference of two values, and inherits their rounding errors.
    errors = f.roundoff * (values.abs()[:, None] + gains.abs())
    most_added, least_lost = gains + errors, gains[-1] - errors[-1]
    constants = values + f.roundoff * values.abs() - (least_lost * anchors).sum(1)
    linear = constraint.polytope.linear_bound(torch.where(anchors, least_lost, most_added))
    return float((constants + linear + _OUTSIDE * linear.abs()).min())
