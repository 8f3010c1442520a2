"""Proved upper bounds on the optimum."""

import torch
from torch import Tensor

from torchsubmod.constraints.base import Constraint
from torchsubmod.constraints.linear import SLACK
from torchsubmod.objectives.base import SetFunction

# A feasible set may use the slack of its budgets, and so lie this far outside the polytope.
_OUTSIDE = 2 * max(SLACK.values())


def majorants(f: SetFunction, anchors: Tensor) -> tuple[Tensor, Tensor]:
    """For each set S of `anchors` `(rows, n)`, a constant and slopes of a modular function above a submodular f.

    For all T, f(T) ≤ f(S) + Σ_{j∈T∖S} f(j | S) − Σ_{j∈S∖T} f(j | N − j).
    """
    sets = torch.cat([anchors, anchors.new_ones(1, f.n)])
    values, gains = (result.double() for result in f.value_and_gains(sets))
    # A gain may be the difference of two values, and inherit their rounding errors.
    value_errors, hidden = f.roundoff * values.abs(), f._cancellation()
    errors = value_errors[:, None] + f.roundoff * gains.abs() + (0 if f.has_closed_form else hidden)
    most_added, least_lost = gains + errors, gains[-1] - errors[-1]
    constants = values + value_errors + hidden * sets.any(1).double() - (least_lost * sets).sum(1)
    return constants[:-1], torch.where(sets, least_lost, most_added)[:-1]


@torch.no_grad()
def modular_bound(f: SetFunction, constraint: Constraint, mask: Tensor) -> float:
    """A bound on OPT for f in float64: the least maximum over P of the majorants at `mask`, ∅ and the full set."""
    constants, slopes = majorants(f, torch.stack([mask, torch.zeros_like(mask), torch.ones_like(mask)]))
    linear = constraint.polytope.remembering().linear_bound(slopes)
    return float((constants + linear + _OUTSIDE * linear.abs()).min())
