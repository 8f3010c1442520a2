"""New sets for the population: from fractional points, and from annealing."""

from bisect import bisect_left

import torch
from torch import Tensor

from torchsubmod._core.costs import work_of
from torchsubmod._core.draws import Sampler
from torchsubmod._core.effort import Effort, spend
from torchsubmod._core.masks import mask_of
from torchsubmod.search.annealing import anneal, sweep_work
from torchsubmod.search.greedy_passes import Greedy
from torchsubmod.search.population import Population
from torchsubmod.search.problem import Problem, positive
from torchsubmod.search.refill import fill_up, refill, refill_work
from torchsubmod.search.settings import ANNEALING, REFILL


def _affordable(work: float, budget: float, most: int) -> int:
    return int(min(max(budget / max(work, 1), 1), most))


def _refills(problem: Problem, budget: float) -> int:
    return _affordable(refill_work(problem), budget, REFILL.most_sets)


def _priorities(problem: Problem, masks: Tensor, noise: float) -> Tensor:
    """One over each element's cost, at the prices near the first set, and shaken differently for each set."""
    charges = problem.rows.packing.polytope.charges(problem.f.gains(masks[0]).double())
    costs = positive(charges + problem.costs * (float(charges.mean()) / 10 or 1.0)).float()
    return (problem.noise(*masks.shape) * (noise * problem.uniform(len(masks), 1))).exp_() / costs


def _feasible_parts(problem: Problem, masks: Tensor, priorities: Tensor) -> Tensor:
    """The sets themselves, or where they break an upper limit, what greedy keeps of them."""
    is_feasible = problem.down_closed.is_feasible(masks)
    return masks if is_feasible.all() else refill(problem, masks & is_feasible[:, None], priorities * masks)


def round_and_refill(problem: Problem, population: Population, x: Tensor, b: float, effort: Effort) -> None:
    """Round b·x many times for an x ∈ P, and fill up the best sets."""
    f, x = problem.f, x.clamp(0, 1)
    work = problem.workload.value + 5 * problem.rows.work + work_of(entries=10 * f.n)
    samples, count = _affordable(work, effort.left / 4, REFILL.most_samples), _refills(problem, effort.left / 2)
    if problem.rows.tests or not problem.is_down_closed:
        # Lower bounds have no scheme, and building one for a test can take longer than the whole search.
        sampled = Sampler(b * x).draw(count, problem.generator)
        masks = _feasible_parts(problem, sampled, _priorities(problem, sampled, REFILL.rounding_noise))
    else:
        spend(samples * work)
        scheme = problem.down_closed.scheme(b * (1 - 1e-6) * x, b, int(problem.draws.integers(2**62)))
        masks = scheme(scheme.sample(samples))
        masks = masks[f(masks).topk(min(count, samples)).indices]
    population.offer(masks[:1])
    priorities = _priorities(problem, masks, REFILL.rounding_noise) * (x.float() + REFILL.least_mass)
    population.offer(fill_up(problem, masks, priorities))


def follow(problem: Problem, population: Population, x: Tensor, weights: Tensor) -> None:
    """A sample may leave no way to meet a lower bound. Greedy's reserve keeps one open, so pick by x with that."""
    (greedy := Greedy(problem)).follow(x, weights)
    masks = torch.stack([selection.chosen() for selection in greedy.passes])
    population.offer(refill(problem, masks, torch.ones_like(masks, dtype=torch.float32)))


def filled_at_random(problem: Problem, picks: list[int], promise: Tensor | None = None) -> Tensor:
    """For when greedy has no time to finish: its picks, and as many others as the upper limits allow.

    Those come in a random order, or by their `promise`.
    """
    mask = mask_of(picks, problem.rows.usable)
    outsiders = (problem.rows.usable & ~mask).nonzero()[:, 0]
    order = outsiders[torch.randperm(len(outsiders), generator=problem.generator, device=problem.device)]
    order = order if promise is None else order[promise[order].argsort(descending=True, stable=True)]

    def is_too_many(count: int) -> bool:
        spend(problem.rows.work)
        return not problem.down_closed.is_feasible(mask.index_fill(0, order[:count], True))

    return mask.index_fill(0, order[: bisect_left(range(1, len(order) + 1), True, key=is_too_many)], True)


def annealing_work(problem: Problem) -> float:
    """The least that `anneal_and_refill` needs."""
    return ANNEALING.fewest_sweeps * sweep_work(problem) + work_of(steps=1000)


def anneal_and_refill(problem: Problem, population: Population, effort: Effort) -> float:
    """Returns the best value that this reaches by itself."""
    masks = population.masks[:0]
    for_refills = min(refill_work(problem) + work_of(steps=500), ANNEALING.refill_share * effort.left)
    with effort.share(effort.left - for_refills, patience=2):
        masks = anneal(problem, population.masks[0], effort)
    if not len(masks):
        return -float("inf")
    priorities = _priorities(problem, masks, 0.0)
    masks = fill_up(problem, _feasible_parts(problem, masks, priorities), priorities)
    values = population.judge(masks)
    population.offer(masks, values)
    return float(values.max())
