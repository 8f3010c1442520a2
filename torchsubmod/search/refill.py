"""Bring a batch of sets within the upper limits to where no single addition or removal helps."""

import math

import numpy as np
import torch
from torch import Tensor

from torchsubmod._core.batches import SINGLE
from torchsubmod._core.masks import mask_of
from torchsubmod._core.stopping import StoppingCriterion, checkpoint
from torchsubmod._kernels.greedy import Rule
from torchsubmod._kernels.queue import CLOSED
from torchsubmod._kernels.rows import Array, Budgets
from torchsubmod.objectives.inspection import has_kernels, is_slow_on_large_sets
from torchsubmod.objectives.protocols.compiled import Compiled, on_host
from torchsubmod.search.elite_pool import ElitePool
from torchsubmod.search.lazy import LazyGreedy, budgets_of
from torchsubmod.search.mending import with_exact_sum
from torchsubmod.search.problem import Problem

_LEAST_PRIORITY = 1e-20
# Dropping raises gains and frees room, so it takes another pass. Rounding could undo and redo a change for ever.
_MOST_PASSES = 32
# Several changes at once stand if they keep this share of what they promised one by one.
_KEPT_SHARE = 0.8
# So many elements may be flipped to hit an exact sum.
_MARGINAL = 200


def passes_per_refill(problem: Problem) -> int:
    """About, for one set."""
    return 8 if _is_compiled(problem) else 30


def _is_compiled(problem: Problem) -> bool:
    can_drop = (problem.is_monotone and not problem.rows.has_mixed_signs) or not is_slow_on_large_sets(problem.f)
    return can_drop and not problem.rows.tests and has_kernels(problem.f)


def refill(problem: Problem, masks: Tensor, priorities: Tensor, stop: StoppingCriterion | None = None) -> Tensor:
    """Make the best changes by gain times `priorities` `(rows, n)` ≥ 0, until none helps. At 0, an element stays."""
    return _descend(problem, masks, priorities, np.empty(0), stop or StoppingCriterion())


def fill_up(problem: Problem, masks: Tensor, priorities: Tensor, stop: StoppingCriterion) -> Tensor:
    """Flip what gains most, or loses least for the share of the broken rows that it mends. Then `refill`."""
    if not problem.is_down_closed:
        masks = _descend(problem, masks, priorities.clamp(min=_LEAST_PRIORITY), on_host(problem.rows.units), stop)
    return refill(problem, masks, priorities, stop)


def can_mend(problem: Problem) -> bool:
    return not (problem.is_down_closed or problem.rows.tests) and has_kernels(problem.f)


def mend_and_fill(problem: Problem, pool: ElitePool, stop: StoppingCriterion) -> None:
    """Meet the lower limits and add what gains, in both orders: by gain per cost, and by gain."""
    start, ones = problem.rows.forced[None], torch.ones_like(problem.costs, dtype=torch.float32)[None]
    rates = [*(1 / costs.float()[None] for costs in problem.cost_choices), ones]
    for priorities in rates:
        pool.offer(fill_up(problem, start, priorities, stop))
    for priorities in () if problem.rows.counts_only else rates:
        pool.offer(masks := fill_up(problem, refill(problem, start, priorities, stop), priorities, stop))
        if not problem.c.is_feasible(mask := masks[0]):
            gains = problem.f.gains(mask).double().cpu()
            candidates = _marginal_first(gains * priorities[0].cpu(), mask.cpu(), problem.host_rows.usable)
            if (hit := with_exact_sum(problem.host_rows, gains, mask.cpu(), candidates[:_MARGINAL])) is not None:
                pool.offer(hit[None].to(problem.device))


def _marginal_first(rates: Tensor, mask: Tensor, usable: Tensor) -> Tensor:
    """The usable elements, where the worst members take turns with the best outsiders."""
    order = rates.where(mask, -rates).argsort(stable=True)
    order = order[usable[order]]
    return order[torch.where(mask[order], mask[order].cumsum(0), (~mask[order]).cumsum(0)).argsort(stable=True)]


def grown(problem: Problem, mask: Tensor, costs: Tensor, wanted: float, most: int) -> Tensor:
    """With at most so many picks by gain per cost, until they have gained what is `wanted`. f must have kernels."""
    f = problem.precise.for_kernels(SINGLE)
    assert f
    rule = Rule(on_host(costs.double())[None], 0.0, np.array([most]), np.empty(0))
    bounds = np.where(on_host(problem.rows.usable & ~mask), math.inf, CLOSED)[None]
    greedy = LazyGreedy(f.move_to(on_host(mask)[None]), budgets_of(problem.rows, mask[None]), rule, bounds)
    for _ in greedy.calls():
        pass
    picks, gains = (own[0, : greedy.counts[0]] for own in (greedy.picks, greedy.gains))
    return mask | mask_of(picks[gains.cumsum() - gains < wanted].tolist(), mask)


def _descend(problem: Problem, masks: Tensor, priorities: Tensor, needs: Array, stop: StoppingCriterion) -> Tensor:
    most, budgets = np.full(len(masks), problem.f.n), budgets_of(problem.rows, masks)
    rule = Rule(on_host(1 / priorities.double()), -math.inf if len(needs) else 0.0, most, needs)
    is_open = (priorities > 0) & problem.rows.usable
    may_drop = problem.rows.has_mixed_signs or not (problem.is_monotone or len(needs))
    is_open = is_open if may_drop else is_open & ~masks
    if not (_is_compiled(problem) and (f := problem.f.for_kernels(masks.shape[:1]))):
        return _in_strides(problem, masks, is_open, budgets, rule, stop)
    f = (f.reversible() if may_drop else f).move_to(on_host(masks))
    for _ in range(_MOST_PASSES if may_drop else 1):
        if not _flip(f, budgets, rule, is_open, stop).any() or stop():
            break
    reads = masks.numel() * f.reads[0] + np.count_nonzero(f.chosen) * f.reads[1]
    stop.count(problem.iterations_for(max(reads, len(masks) * passes_per_refill(problem) * problem.size)))
    return torch.from_numpy(f.chosen).to(masks.device)


def _flip(f: Compiled, budgets: Budgets, rule: Rule, is_open: Tensor, stop: StoppingCriterion) -> Array:
    """Returns how many elements each set has flipped."""
    greedy = LazyGreedy(f, budgets, rule, np.where(on_host(is_open), math.inf, CLOSED))
    for _ in greedy.calls():
        if stop():
            break
    return greedy.counts


def _in_strides(
    problem: Problem, masks: Tensor, is_open: Tensor, budgets: Budgets, rule: Rule, stop: StoppingCriterion
) -> Tensor:
    """For what only Python can ask. A set makes several changes as if the gains were fixed, and keeps them if they pay.

    It makes more after each success, and fewer after a failure.
    """
    f, rows, masks = problem.f, problem.rows, masks.clone(memory_format=torch.contiguous_format)
    active, strides = torch.arange(len(masks), device=masks.device), np.ones(len(masks))
    values, gains = f.value_and_gains(sets := masks)
    for _ in range(2 * f.n):
        checkpoint()
        stop.count(problem.iterations_for(len(sets) * problem.size))
        fixed = Compiled(on_host(gains.double())).move_to(on_host(sets))
        own = rule._replace(costs=rule.costs[on_host(active)], most=strides.astype(np.int64))
        may_flip = is_open[active] & (sets | rows.packing.addable(sets)) if rows.tests else is_open[active]
        counts = _flip(fixed, budgets._replace(room=on_host(rows.room(sets))), own, may_flip, stop)
        proposed = torch.from_numpy(fixed.chosen).to(sets.device)
        new_values, new_gains = f.value_and_gains(proposed)
        promised = (gains * (proposed.to(gains.dtype) - sets.to(gains.dtype))).sum(1)
        pays = new_values - values >= promised - (1 - _KEPT_SHARE) * promised.abs()
        stands = (pays | torch.from_numpy(counts == 1).to(sets.device)) & problem.down_closed.is_feasible(proposed)
        sets, gains = torch.where(stands[:, None], proposed, sets), torch.where(stands[:, None], new_gains, gains)
        values, masks[active], stood = torch.where(stands, new_values, values), sets, on_host(stands)
        strides = np.where(stood, strides * 1.5, counts / 2).clip(1, f.n)
        going = (counts > 1 - stood).nonzero()[0]
        if not len(going) or stop():
            break
        strides, kept = strides[going], torch.from_numpy(going).to(sets.device)
        active, sets, values, gains = (part[kept] for part in (active, sets, values, gains))
    return masks
