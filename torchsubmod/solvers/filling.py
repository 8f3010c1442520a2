"""Use what the paper's algorithm leaves: round at larger scales than the theorem's too, and fill the sets up."""

from functools import partial

import torch
from torch import Tensor

from torchsubmod._core.stopping import StoppingCriterion
from torchsubmod.constraints.base import Constraint
from torchsubmod.objectives.base import SetFunction
from torchsubmod.relaxation.extension import MultilinearExtension
from torchsubmod.relaxation.relax import TOLERANCE, relax_on_trust
from torchsubmod.search.elite_pool import ElitePool
from torchsubmod.search.greedy_passes import Greedy
from torchsubmod.search.problem import Problem
from torchsubmod.search.refill import fill_up
from torchsubmod.search.starts import round_and_refill
from torchsubmod.solvers.pipeline import Attempt, Options, within_limits

# With b left open, a point of P is also rounded at these scales.
_SCALES = 1.0, 0.75, 0.5
# So many of the rounded sets are filled.
_FILLED = 8


def filled(problem: Problem, found: Attempt, options: Options) -> Tensor:
    """A set that is no worse than the one that was found."""
    host = Problem(problem.as_given, problem.c, problem.seed, on_host=True)
    pool, stop = ElitePool(host), StoppingCriterion()
    pool.offer(masks := found.mask[None].to(host.device))
    if (rounding := found.rounding) and rounding.masks is not None and rounding.values is not None:
        masks = torch.cat([masks, rounding.masks[rounding.values.argsort(descending=True)[1:_FILLED]].to(host.device)])
    # The empty set is what rounding gives at a scale of 0.
    masks = masks if options.b is not None else torch.cat([masks, host.rows.forced[None]])
    for costs in *host.cost_choices, torch.ones_like(host.costs):
        pool.offer(fill_up(host, masks, (1 / costs).float().expand_as(masks), stop))
    if options.b is None and not host.is_down_closed:
        (greedy := Greedy(host)).lazy()
        pool.offer(torch.stack([selection.chosen() for selection in greedy.passes]))
    if options.b is None and (relaxation := found.relaxation) and problem.c.n:
        if relaxation.b < 1 or problem.down_closed.for_rounding().splits:
            relaxation = within_limits(problem, partial(_relaxed, options=options)).relaxation or relaxation
        for b in _SCALES:
            x, iterations = relaxation.x.to(host.device).double(), host.default_iterations() / len(_SCALES)
            round_and_refill(host, pool, x, b, StoppingCriterion(iterations=iterations))
    return pool.incumbent.to(problem.device)


def _relaxed(f: SetFunction, c: Constraint, options: Options) -> Attempt:
    F, region = MultilinearExtension(f, options.gradient_samples, options.seed), c.polytope.remembering()
    relaxation = relax_on_trust(F, region, options.algorithm, 1.0, options.steps, TOLERANCE, options.progress)
    return Attempt(torch.zeros(f.n, dtype=torch.bool, device=f.device), 0.0, None, relaxation)
