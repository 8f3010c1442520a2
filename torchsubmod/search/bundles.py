"""Starts for greedy, where an element is worth most together with others: its prerequisites, or its synergies."""

import math

import numpy as np
import torch
from torch import Tensor

from torchsubmod._core.batches import SINGLE
from torchsubmod._core.masks import mask_of
from torchsubmod._core.stopping import StoppingCriterion
from torchsubmod._core.threads import slices
from torchsubmod._kernels.forcing import add_bundles
from torchsubmod.objectives.inspection import has_kernels, is_slow_on_large_sets, is_submodular
from torchsubmod.objectives.modular import Modular
from torchsubmod.objectives.protocols.compiled import on_host
from torchsubmod.search.elite_pool import ElitePool
from torchsubmod.search.lazy import budgets_of, chains_of
from torchsubmod.search.problem import Problem
from torchsubmod.search.refill import fill_up

# Each sweep takes the bundles that reach this share of the best one's gain per cost.
_THRESHOLD = 0.97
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
            _offer_filled(problem, pool, _with_prerequisites(problem, start, costs, stop)[None], costs, stop)
        if not problem.is_submodular:
            _offer_seeded(problem, pool, costs, stop)


def _offer_filled(problem: Problem, pool: ElitePool, masks: Tensor, costs: Tensor, stop: StoppingCriterion) -> None:
    pool.offer(masks)
    pool.offer(fill_up(problem, masks, (1 / costs).float().expand_as(masks), stop))


def _with_prerequisites(problem: Problem, start: Tensor, costs: Tensor, stop: StoppingCriterion) -> Tensor:
    """Greedy by falling thresholds (Badanidiyuru and Vondrák 2014), in which a pick brings in all that it needs."""
    f, masks, n = problem.f.for_kernels(SINGLE), start[None], len(start)
    assert f
    f = f.reversible().move_to(on_host(masks))
    budgets, chains = budgets_of(problem.rows.priced, masks), chains_of(problem.rows, masks)
    arguments = budgets, chains, on_host(problem.rows.usable), on_host(costs)
    rates, lengths, least = np.zeros(n), np.full(n, -1), math.inf
    while least > 0 and not stop():
        for span in slices(n, 20 + 4 * sum(f.reads)):
            add_bundles(f.form, *arguments, rates, lengths, least, span.start, span.stop)
        least = min(_THRESHOLD * rates.max(), np.finfo(float).max)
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
