"""Bounds from majorants that are anchored at a few sets: the maximum of each over the constraint's polytope."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from torchsubmod._core.numerics import EPSILON
from torchsubmod._core.stopping import checkpoint
from torchsubmod.constraints.polytopes.base import Polytope
from torchsubmod.constraints.quotas import Cardinality
from torchsubmod.objectives.inspection import has_own_gains, is_slow_on_large_sets
from torchsubmod.search.problem import Problem

# What a brief bound may take: questions to a constraint, entries of an LP, and numbers read for f's gains by values.
_QUICK_TESTS, _QUICK_ENTRIES, _QUICK_SIZE = 2000, 20_000, 5e6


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
    everything = [] if is_slow_on_large_sets(problem.precise) else [torch.ones_like(mask)]
    constants, slopes = problem.anchors.majorants([mask, torch.zeros_like(mask), *everything])
    return bound_over(problem.relaxation.region.remembering(), constants, slopes, problem.relaxation.overrun())


def quick_bounds(problem: Problem, mask: Tensor, is_maximal: bool = False, is_brief: bool = False) -> Iterator[float]:
    """Like `modular_bound`, but over regions around P, the quickest first. The first bound takes one pass over f.

    A monotone f is spared the full set. Any f is spared ∅, unless its gains there show that it is worth a pass in
    float64. `is_maximal` says that no element can join `mask`. `is_brief` spares what is slow beside greedy.
    """
    f, anchors, relaxed, is_monotone = problem.precise, problem.anchors, problem.relaxation, problem.is_monotone
    regions, overrun = [*relaxed.region.outer_regions()], relaxed.overrun()
    is_matroid = (
        problem.rows.tests and problem.structure.matroid_count == 1 and problem.is_down_closed and not problem.doubt
    )
    if is_maximal and is_matroid and problem.fresh().all():
        # All maximal sets of a matroid have one size, which spares asking it about every element.
        regions = [Cardinality(f.n, int(mask.sum())).polytope.capped(relaxed.region.upper()), *regions]
    regions[1:] = [region for region in regions[1:] if not is_brief or _is_quick(problem, region)]
    nothing, least = torch.zeros_like(mask), math.inf
    others = [] if is_monotone or is_slow_on_large_sets(problem.precise) else [~nothing]
    first, has_nothing = mask, not mask.any()
    if not (is_monotone or has_nothing or has_own_gains(f)):
        # The answer's majorant would take a second pass, at the full set.
        first, has_nothing = nothing, True
        others = [] if is_brief and problem.size > _QUICK_SIZE else [mask, *others]
    majorants = [anchors.majorant(first, is_monotone)]
    for region in regions:
        for majorant in majorants:
            yield (least := min(least, bound_over(region, *majorant, overrun)))
            checkpoint()
        if not has_nothing and _may_lower_at_nothing(problem, region, mask, least):
            others, has_nothing = [nothing, *others], True
        while others:
            checkpoint()
            majorants.append(anchors.majorant(others.pop(0), is_monotone))
            yield (least := min(least, bound_over(region, *majorants[-1], overrun)))


def _is_quick(problem: Problem, region: Polytope) -> bool:
    """Beside greedy. A matroid's oracle asks about every element, and inside an LP it does so again and again."""
    rows, n = problem.host_rows, problem.c.n
    if region.has_closed_form:
        return n * len(rows.tests) <= _QUICK_TESTS
    return len(rows.matrix.values) + n * (1 + 250 * len(rows.tests)) <= max(_QUICK_ENTRIES, problem.size / 500)


def _may_lower_at_nothing(problem: Problem, region: Polytope, mask: Tensor, bound: float) -> bool:
    """Whether the majorant at ∅ gives less than `bound`. It mostly exceeds that at the feasible `mask` already."""
    room = bound - problem.value_of_nothing
    return float((problem.singles * mask).sum()) < room and float(region.linear_bound(problem.singles)) < room
