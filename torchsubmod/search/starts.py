"""New sets for the population: from fractional points, from annealing, and by dropping part of a member."""

from torch import Tensor

from torchsubmod._core.draws import Sampler
from torchsubmod._core.effort import Effort, spend
from torchsubmod.search.annealing import FEWEST_STEPS, anneal, step_work
from torchsubmod.search.population import Population
from torchsubmod.search.problem import Problem, positive
from torchsubmod.search.refill import refill, refill_work

_MOST_SAMPLES, _MOST_REFILLS, _MOST_POINTS = 1024, 64, 64
# A refill takes about this many steps.
_REFILL_STEPS = 30
# Annealing gains more from steps than from points, up to about this many for each element.
_STEPS_PER_ELEMENT = 2


def _affordable(work: float, budget: float, most: int) -> int:
    return int(min(max(budget / max(work, 1), 1), most))


def _refills(problem: Problem, budget: float) -> int:
    return _affordable(_REFILL_STEPS * refill_work(problem), budget, _MOST_REFILLS)


def _priorities(problem: Problem, masks: Tensor, noise: float) -> Tensor:
    """One over each element's cost, at the prices near the first set, and shaken differently for each set."""
    charges = problem.rules.region.charges(problem.f.gains(masks[0]).double())
    costs = positive(charges + problem.costs * (float(charges.mean()) / 10 or 1.0)).float()
    return (problem.noise(*masks.shape) * (noise * problem.uniform(len(masks), 1))).exp_() / costs


def _feasible_parts(problem: Problem, masks: Tensor, priorities: Tensor) -> Tensor:
    """The sets themselves, or where they are not feasible, what greedy keeps of them."""
    return refill(problem, masks & problem.c.is_feasible(masks)[:, None], priorities * masks)


def round_and_refill(problem: Problem, population: Population, x: Tensor, b: float, effort: Effort) -> None:
    """Round b·x many times for an x ∈ P, and fill up the best sets."""
    f, x = problem.f, x.clamp(0, 1)
    work = f._work(0) + 5 * problem.rules.work + 10 * f.n
    samples, count = _affordable(work, effort.left / 4, _MOST_SAMPLES), _refills(problem, effort.left / 2)
    if problem.rules.tests:
        # Where feasibility must be asked, building a scheme can take longer than the whole search.
        sampled = Sampler(b * x).draw(count, problem.generator)
        masks = _feasible_parts(problem, sampled, _priorities(problem, sampled, 0.3))
    else:
        spend(samples * work)
        scheme = problem.c.scheme(b * (1 - 1e-6) * x, b, problem.dice.getrandbits(62))
        masks = scheme(scheme.sample(samples))
        masks = masks[f(masks).topk(min(count, samples)).indices]
    population.offer(masks[:1])
    population.offer(refill(problem, masks, _priorities(problem, masks, 0.3) * (x.float() + 0.05)))


def drop_and_refill(problem: Problem, population: Population, effort: Effort) -> None:
    """Take a random part out of members, and fill up by noisy gain per cost."""
    count = _refills(problem, effort.left)
    masks = population.masks[(problem.uniform(count) * len(population.masks)).long()]
    priorities = _priorities(problem, masks, 0.2)
    dropped = masks & (problem.uniform(*masks.shape) < 0.05 + 0.4 * problem.uniform(count, 1))
    # Otherwise most of what was dropped would come straight back.
    population.offer(refill(problem, masks & ~dropped, priorities * (1 - 0.5 * dropped)))


def annealing_work(problem: Problem) -> float:
    """The least that `anneal_and_refill` needs."""
    return 1.5 * FEWEST_STEPS * step_work(problem, 8)


def anneal_and_refill(problem: Problem, population: Population, effort: Effort) -> float:
    """Returns the best value that this reaches by itself."""
    steps = max(_STEPS_PER_ELEMENT * problem.f.n, 1000)
    points = _affordable(steps * (step_work(problem, 1) - step_work(problem, 0)), effort.left, _MOST_POINTS)
    # Vector units like multiples of eight.
    points = max(points // 8, 1) * 8
    masks = population.masks[:0]
    for_refills = min(2 * _REFILL_STEPS * points * refill_work(problem), 0.3 * effort.left)
    with effort.share(effort.left - for_refills, patience=2):
        masks = anneal(problem, points, effort)
    if not len(masks):
        return -float("inf")
    priorities = _priorities(problem, masks, 0.0)
    masks = refill(problem, _feasible_parts(problem, masks, priorities), priorities)
    values = population.judge(masks)
    population.offer(masks, values)
    return float(values.max())
