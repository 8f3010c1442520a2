"""New sets for the pool: from fractional points, and from annealing."""

import math
from bisect import bisect_left

import torch
from torch import Tensor

from torchsubmod._core.draws import Sampler
from torchsubmod._core.masks import mask_of
from torchsubmod._core.stopping import StoppingCriterion, checkpoint, uninterrupted
from torchsubmod.constraints.rows import Rows
from torchsubmod.search.annealing import anneal
from torchsubmod.search.elite_pool import ElitePool
from torchsubmod.search.feasibility import feasible_near
from torchsubmod.search.greedy import LEAST_MASS
from torchsubmod.search.greedy_passes import Greedy
from torchsubmod.search.problem import Problem, positive
from torchsubmod.search.refill import fill_up, passes_per_refill, refill

_MOST_SAMPLES, _MOST_REFILLS = 1024, 64
# After rounding, the costs are shaken by up to this much noise.
_NOISE = 0.3


def _priorities(problem: Problem, masks: Tensor, noise: float, rows: Rows | None = None) -> Tensor:
    """One over each element's cost, at the prices near the first set, and shaken differently for each set."""
    charges = (rows or problem.rows).packing.polytope.charges(problem.f.gains(masks[0]).double())
    costs = positive(charges + problem.costs * (float(charges.mean()) / 10 or 1.0)).float()
    return (problem.noise(*masks.shape) * (noise * problem.uniform(len(masks), 1))).exp_() / costs


def _feasible_parts(problem: Problem, masks: Tensor, priorities: Tensor, stop: StoppingCriterion) -> Tensor:
    """The sets themselves, or where they break an upper limit, what greedy keeps of them."""
    is_feasible = problem.down_closed.is_feasible(masks)
    return masks if is_feasible.all() else refill(problem, masks & is_feasible[:, None], priorities * masks, stop)


def round_and_refill(problem: Problem, pool: ElitePool, x: Tensor, b: float, stop: StoppingCriterion) -> None:
    """Round b·x many times for an x ∈ P, and fill up the best sets."""
    f, x = problem.f, x.clamp(0, 1)
    samples = int(min(problem.values_in(stop) / 4 + 1, _MOST_SAMPLES))
    count = int(min(problem.passes_in(stop) / 2 / passes_per_refill(problem) + 1, _MOST_REFILLS))
    if problem.rows.tests or not problem.is_down_closed:
        # Lower bounds have no scheme, and building one for a test can take longer than the whole search.
        sampled = Sampler(b * x).draw(count, problem.generator)
        masks = _feasible_parts(problem, sampled, _priorities(problem, sampled, _NOISE), stop)
    else:
        checkpoint()
        scheme = problem.down_closed.scheme(b * (1 - 1e-6) * x, b, int(problem.draws.integers(2**62)))
        masks = scheme(scheme.sample(samples))
        masks = masks[f(masks).topk(min(count, samples)).indices]
    pool.offer(masks[:1])
    pool.offer(fill_up(problem, masks, _priorities(problem, masks, _NOISE) * (x.float() + LEAST_MASS), stop))


def follow(problem: Problem, pool: ElitePool, x: Tensor, weights: Tensor) -> None:
    """A sample may leave no way to meet a lower bound. Greedy's reserve keeps one open, so pick by x with that."""
    near = feasible_near(problem.c, problem.host_rows, x.cpu(), weights.cpu())
    if near:
        pool.offer(mask_of(near, problem.rows.usable)[None])
    (greedy := Greedy(problem)).follow(x, near)
    masks = torch.stack([selection.chosen() for selection in greedy.passes])
    pool.offer(refill(problem, masks, torch.ones_like(masks, dtype=torch.float32)))


def filled_at_random(problem: Problem, picks: list[int], promise: Tensor | None = None) -> Tensor:
    """For when greedy has no time to finish: its picks, and as many others as the upper limits allow.

    Those come in a random order, or by their `promise`.
    """
    mask = mask_of(picks, problem.rows.usable)
    outsiders = (problem.rows.usable & ~mask).nonzero()[:, 0]
    order = outsiders[torch.randperm(len(outsiders), generator=problem.generator, device=problem.device)]
    order = order if promise is None else order[promise[order].argsort(descending=True, stable=True)]

    def is_too_many(count: int) -> bool:
        checkpoint()
        return not problem.down_closed.is_feasible(mask.index_fill(0, order[:count], True))

    return mask.index_fill(0, order[: bisect_left(range(1, len(order) + 1), True, key=is_too_many)], True)


def anneal_and_refill(problem: Problem, pool: ElitePool, stop: StoppingCriterion) -> float:
    """Returns the best value that this reaches by itself."""
    masks = pool.masks[:0]
    for_refills = min(0.02 + passes_per_refill(problem) / max(problem.passes_in(stop), 1), 0.3)
    with stop.part(1 - for_refills, patience=2) as cooling:
        masks = anneal(problem, pool.incumbent, cooling)
    if not len(masks):
        return -math.inf
    with uninterrupted():
        pool.offer(masks, reached := pool.judge(masks))
    with stop.part():
        priorities = _priorities(problem, masks, 0.0, problem.rows.priced if problem.rows.has_implications else None)
        masks = fill_up(problem, _feasible_parts(problem, masks, priorities, stop), priorities, stop)
        pool.offer(masks, values := pool.judge(masks))
        reached = reached.maximum(values)
    return float(reached.max())
