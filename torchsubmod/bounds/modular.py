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
    is_finite, least = slopes.isfinite().all(-1) & constants.isfinite(), math.inf
    linears = region.linear_bound(slopes.where(is_finite[..., None], 0))
    for constant, linear in torch.stack([constants.where(is_finite, math.inf), linears], -1).view(-1, 2).tolist():
        # The sum of two numbers is exact if one of them is 0.
        padding = EPSILON * (abs(constant) + abs(linear)) if constant and linear else 0.0
        if (bound := constant + linear + overrun * abs(linear) + padding) < least:
            least = bound
    return least


def modular_bound(problem: Problem, mask: Tensor) -> float:
    """The least maximum over P of the majorants at `mask`, ∅ and the full set."""
    everything = [] if problem.workload.is_slow_on_large_sets else [torch.ones_like(mask)]
    constants, slopes = problem.anchors.majorants([mask, torch.zeros_like(mask), *everything])
    return bound_over(problem.relaxation.region.remembering(), constants, slopes, problem.relaxation.overrun())


def quick_bounds(problem: Problem, mask: Tensor, is_maximal: bool = False) -> Iterator[float]:
    """Like `modular_bound`, but over regions around P, the quickest first. The first bound takes one pass over f.

    A monotone f is spared the full set. Any f is spared ∅, unless its gains there show that it is worth a pass in
    float64. `is_maximal` says that no element can join `mask`.
    """
    f, anchors, hull, is_monotone = problem.precise, problem.anchors, problem.relaxation, problem.is_monotone
    regions, overrun = hull.region.outer_regions(), hull.overrun()
    is_matroid = (
        problem.rows.tests and problem.structure.matroid_count == 1 and problem.is_down_closed and not problem.doubt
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
        if not has_nothing and _may_lower_at_nothing(problem, region, mask, least):
            others, has_nothing = [nothing, *others], True
        while others:
            spend(pass_work(problem))
            majorants.append(anchors.majorant(others.pop(0), is_monotone))
            yield (least := min(least, bound_over(region, *majorants[-1], overrun)))


def bound_at_nothing(problem: Problem, mask: Tensor, wanted: float) -> float:
    """The quickest bound from the majorant at ∅. If the gains there say that it won't be below `wanted`, infinity."""
    hull, region = problem.relaxation, problem.relaxation.region.outer_regions()[0]
    if not _may_lower_at_nothing(problem, region, mask, wanted):
        return math.inf
    return bound_over(region, *problem.anchors.majorant(torch.zeros_like(mask), problem.is_monotone), hull.overrun())


def _may_lower_at_nothing(problem: Problem, region: Polytope, mask: Tensor, bound: float) -> bool:
    """Whether the majorant at ∅ gives less than `bound`. It mostly exceeds that at the feasible `mask` already."""
    room = bound - problem.value_of_nothing
    return float((problem.singles * mask).sum()) < room and float(region.linear_bound(problem.singles)) < room


def pass_work(problem: Problem) -> float:
    """Of all gains at one set, unless they are asked for set by set, and so counted anyway."""
    return problem.workload.gains * problem.workload.has_own_gains
