"""Proved upper bounds on the optimum: the maximum of a majorant of f over the constraint's polytope."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from torchsubmod._core.effort import spend
from torchsubmod._core.roundoff import EPSILON
from torchsubmod.constraints.base import Constraint
from torchsubmod.constraints.quotas import Cardinality
from torchsubmod.objectives.base import SetFunction
from torchsubmod.objectives.protocols.bounding import Anchors
from torchsubmod.polytopes.base import Polytope
from torchsubmod.search.problem import Problem

# Of a bound over a region with a closed form, for each element.
_REGION_WORK = 200


def bound_over(region: Polytope, constants: Tensor, slopes: Tensor, overrun: float) -> float:
    """The least of the bounds that some majorants give, for sets that may lie in (1 + overrun) times the region."""
    is_finite = slopes.isfinite().all(-1) & constants.isfinite()
    linear = region.linear_bound(slopes.where(is_finite[..., None], 0))
    total = constants + linear + overrun * linear.abs()
    # The sum of two numbers is exact if one of them is 0.
    padded = total + EPSILON * (constants.abs() + linear.abs()) * ((constants != 0) & (linear != 0))
    return float(padded.where(is_finite & ~padded.isnan(), math.inf).min())


def modular_bound(f: SetFunction, constraint: Constraint, mask: Tensor, anchors: Anchors | None = None) -> float:
    """For f in float64: the least maximum over P of the majorants at `mask`, ∅ and the full set."""
    anchors, sets = anchors or Anchors(f), [mask, torch.zeros_like(mask), torch.ones_like(mask)]
    constants, slopes = zip(
        *(anchors.majorant(own, False) for own in sets[: 3 - f._is_slow_on_large_sets]), strict=True
    )
    return bound_over(
        constraint._hull().remembering(), torch.stack(constants), torch.stack(slopes), constraint._overrun()
    )


def quick_bounds(problem: Problem, mask: Tensor, is_maximal: bool = False) -> Iterator[float]:
    """Like `modular_bound`, but over regions around P, the quickest first. The first bound takes one pass over f.

    A monotone f is spared the full set. Any f is spared ∅, unless its gains there show that it is worth a pass in
    float64. `is_maximal` says that no element can join `mask`.
    """
    anchors, constraint, singles, is_monotone = problem.anchors, problem.c, problem.singles, problem.is_monotone
    f, regions, overrun = anchors.f, constraint._hull().outer_regions(), constraint._overrun()
    is_matroid = problem.rules.tests and constraint._matroid_count() == 1 and not problem.doubt
    if is_maximal and is_matroid and problem.fresh().all():
        # All maximal sets of a matroid have one size, which spares asking it about every element.
        regions = [Cardinality(f.n, int(mask.sum())).polytope.capped(constraint._hull().upper()), *regions]
    nothing, least = torch.zeros_like(mask), math.inf
    others = [] if is_monotone or f._is_slow_on_large_sets else [~nothing]
    first, has_nothing = mask, not mask.any()
    if not (is_monotone or has_nothing or f._has_own_gains):
        # The answer's majorant would take a second pass, at the full set.
        first, others, has_nothing = nothing, [mask, *others], True
    majorants = [anchors.majorant(first, is_monotone)]
    for region in regions:
        for majorant in majorants:
            yield (least := min(least, bound_over(region, *majorant, overrun)))
            spend(_REGION_WORK * f.n)
        if not has_nothing and float(f(nothing) + region.linear_bound(singles)) < least:
            others, has_nothing = [nothing, *others], True
        while others:
            spend(pass_work(f))
            majorants.append(anchors.majorant(others.pop(0), is_monotone))
            yield (least := min(least, bound_over(region, *majorants[-1], overrun)))


def pass_work(f: SetFunction) -> float:
    """Of all gains at one set, unless they are asked for set by set, and so counted anyway."""
    return f._work(f.n) * f._has_own_gains
