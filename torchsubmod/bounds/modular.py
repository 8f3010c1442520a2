"""Bounds from majorants that are anchored at a few sets: the maximum of each over the constraint's polytope."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from torchsubmod._core.costs import work_of
from torchsubmod._core.effort import spend
from torchsubmod._core.roundoff import EPSILON
from torchsubmod.constraints.quotas import Cardinality
from torchsubmod.polytopes.base import Polytope
from torchsubmod.search.problem import Problem


def bound_over(region: Polytope, constants: Tensor, slopes: Tensor, overrun: float) -> float:
    """The least of the bounds that some majorants give, for sets that may lie in (1 + overrun) times the region."""
    is_finite = slopes.isfinite().all(-1) & constants.isfinite()
    linear = region.linear_bound(slopes.where(is_finite[..., None], 0))
    total = constants + linear + overrun * linear.abs()
    # The sum of two numbers is exact if one of them is 0.
    padded = total + EPSILON * (constants.abs() + linear.abs()) * ((constants != 0) & (linear != 0))
    return float(padded.where(is_finite & ~padded.isnan(), math.inf).min())


def modular_bound(problem: Problem, mask: Tensor) -> float:
    """The least maximum over P of the majorants at `mask`, ∅ and the full set."""
    everything = [] if problem.workload.is_slow_on_large_sets else [torch.ones_like(mask)]
    constants, slopes = problem.anchors.majorants([mask, torch.zeros_like(mask), *everything])
    return bound_over(problem.hull.region.remembering(), constants, slopes, problem.hull.overrun())


def quick_bounds(problem: Problem, mask: Tensor, is_maximal: bool = False) -> Iterator[float]:
    """Like `modular_bound`, but over regions around P, the quickest first. The first bound takes one pass over f.

    A monotone f is spared the full set. Any f is spared ∅, unless its gains there show that it is worth a pass in
    float64. `is_maximal` says that no element can join `mask`.
    """
    f, anchors, hull, is_monotone = problem.precise, problem.anchors, problem.hull, problem.is_monotone
    regions, overrun = hull.region.outer_regions(), hull.overrun()
    is_matroid = (
        problem.rules.tests and problem.structure.matroid_count == 1 and not (problem.doubt or problem.has_floors)
    )
    if is_maximal and is_matroid and problem.fresh().all():
        # All maximal sets of a matroid have one size, which spares asking it about every element.
        regions = [Cardinality(f.n, int(mask.sum())).polytope.capped(hull.region.upper()), *regions]
    nothing, least = torch.zeros_like(mask), math.inf
    others = [] if is_monotone or problem.workload.is_slow_on_large_sets else [~nothing]
    first, has_nothing = mask, not mask.any()
    if not (is_monotone or has_nothing or problem.workload.has_own_gains):
        # The answer's majorant would take a second pass, at the full set.
        first, others, has_nothing = nothing, [mask, *others], True
    majorants = [anchors.majorant(first, is_monotone)]
    for region in regions:
        for majorant in majorants:
            yield (least := min(least, bound_over(region, *majorant, overrun)))
            spend(work_of(lookups=40 * f.n))
        if not has_nothing and problem.value_of_nothing + float(region.linear_bound(problem.singles)) < least:
            others, has_nothing = [nothing, *others], True
        while others:
            spend(pass_work(problem))
            majorants.append(anchors.majorant(others.pop(0), is_monotone))
            yield (least := min(least, bound_over(region, *majorants[-1], overrun)))


def pass_work(problem: Problem) -> float:
    """Of all gains at one set, unless they are asked for set by set, and so counted anyway."""
    return problem.workload.gains * problem.workload.has_own_gains
