"""Starts for greedy, where an element is worth most together with others: its prerequisites, or its synergies."""

import contextlib
import math

import numpy as np
import torch
from torch import Tensor

from torchsubmod._core.batches import SINGLE
from torchsubmod._core.masks import mask_of
from torchsubmod._core.stopping import OutOfTime, StoppingCriterion, uninterrupted
from torchsubmod._core.threads import slices
from torchsubmod._kernels.forcing import add_bundles
from torchsubmod.objectives.inspection import has_kernels, is_slow_on_large_sets, is_submodular
from torchsubmod.objectives.modular import Modular
from torchsubmod.objectives.protocols.compiled import on_host
from torchsubmod.search.elite_pool import ElitePool
from torchsubmod.search.lazy import budgets_of, chains_of
from torchsubmod.search.problem import Problem
from torchsubmod.search.refill import fill_up

# Each sweep takes the bundles that reach this share of the best one's gain per cost, and at least this share of all.
_THRESHOLD, _LEAST_SHARE = 0.97, 0.005
# So many elements each begin a set.
_SEEDS = 8


def has_bundles(problem: Problem) -> bool:
    return has_prerequisites(problem) or not is_submodular(problem.as_given)


def has_prerequisites(problem: Problem) -> bool:
    """In a form that the kernel can follow."""
    rows, f = problem.rows, problem.as_given
    return rows.has_mixed_signs and rows.has_implications and has_kernels(f) and not is_slow_on_large_sets(f)


def offer_bundles(problem: Problem, pool: ElitePool, stop: StoppingCriterion) -> None:
    start, ones = mask_of(problem.start, problem.rows.usable), torch.ones_like(problem.costs)
    for costs in *problem.cost_choices, ones:
        if has_prerequisites(problem):
            _offer_filled(problem, pool, with_prerequisites(problem, start, costs, stop)[None], costs, stop)
        if not problem.is_submodular:
            _offer_seeded(problem, pool, costs, stop)


def _offer_filled(problem: Problem, pool: ElitePool, masks: Tensor, costs: Tensor, stop: StoppingCriterion) -> None:
    with uninterrupted():
        pool.offer(masks)
    pool.offer(fill_up(problem, masks, (1 / costs).float().expand_as(masks), stop))


def with_prerequisites(
    problem: Problem, start: Tensor, costs: Tensor, stop: StoppingCriterion, wanted: float = math.inf
) -> Tensor:
    """Greedy by falling thresholds (Badanidiyuru and Vondrák 2014), in which a pick brings in all that it needs.

    It ends once it has gained what is `wanted`. Against the clock, the thresholds fall faster as time runs out.
    """
    f, masks, n = problem.f.for_kernels(SINGLE), start[None], len(start)
    assert f
    f = f.reversible().move_to(on_host(masks))
    budgets, chains = budgets_of(problem.rows.priced, masks), chains_of(problem.rows, masks)
    arguments = budgets, chains, on_host(problem.rows.usable), on_host(costs)
    rates, lengths, least, order = np.zeros(n), np.full(n, -1), math.inf, np.arange(n)
    with contextlib.suppress(OutOfTime):
        while least > 0 and wanted > 0:
            before = stop.progress
            for span in slices(n, 400 + 4 * sum(f.reads)):
                wanted = add_bundles(f.form, *arguments, rates, lengths, least, wanted, order[span])
            order, count = np.argsort(-rates), np.count_nonzero(rates > 0)
            share = 0.5 if stop() else max(_LEAST_SHARE, (stop.progress - before) / (1 - before) / 2)
            least = min(_THRESHOLD * rates.max(), rates[order[int(share * count)]] if count else 0, np.finfo(float).max)
    return torch.from_numpy(f.chosen[0]).to(start.device)


def _offer_seeded(problem: Problem, pool: ElitePool, costs: Tensor, stop: StoppingCriterion) -> None:
    """Count each element's synergies in advance. The best then each begin a set, and together they make another."""
    rows, hopes = problem.rows, problem.singles.double() + problem.bounding.synergies()
    fits = rows.packing.addable(rows.forced[None])[0]
    seeds = (hopes / costs).where(fits, -math.inf).topk(min(_SEEDS, int(fits.sum()))).indices
    masks, priorities = rows.forced.repeat(len(seeds), 1), (1 / costs).float().repeat(len(seeds), 1)
    if len(seeds):
        # At a priority of 0, a seed stays while the set grows around it.
        masks, priorities = masks.scatter_(1, seeds[:, None], True), priorities.scatter_(1, seeds[:, None], 0)
        _offer_filled(problem, pool, fill_up(problem, masks, priorities, stop), costs, stop)
    hopeful = problem.sketched(Modular(hopes), rows.usable)
    _offer_filled(problem, pool, fill_up(hopeful, rows.forced[None], (1 / costs).float()[None], stop), costs, stop)
