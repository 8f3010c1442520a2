"""From a user's set that may no longer fit to feasible sets near it."""

import torch
from torch import Tensor

from torchsubmod._core.batches import SINGLE
from torchsubmod._core.stopping import StoppingCriterion
from torchsubmod.objectives.inspection import is_slow_on_large_sets
from torchsubmod.objectives.protocols.compiled import Compiled, on_host
from torchsubmod.search.elite_pool import ElitePool
from torchsubmod.search.mending import flipped
from torchsubmod.search.problem import Problem
from torchsubmod.search.refill import fill_up, refill


def offer_repairs(problem: Problem, pool: ElitePool, start: Tensor, stop: StoppingCriterion) -> None:
    """The start within the limits, and that set filled up by gain and by gain per cost."""
    pool.offer(masks := repaired(problem, start)[None])
    for costs in torch.ones_like(problem.costs), *problem.cost_choices:
        pool.offer(fill_up(problem, masks, 1 / costs.float()[None], stop))


def repaired(problem: Problem, start: Tensor) -> Tensor:
    """After the flips that lose least for the share of the broken rows that they mend.

    It is within the upper limits, and mostly within all.
    """
    rows, mask = problem.host_rows, (start & problem.rows.usable).cpu()
    if (rows.room(mask[None]) < 0).any():
        own = None if is_slow_on_large_sets(problem.f) else problem.f.for_kernels(SINGLE)
        f = own.reversible() if own else Compiled(on_host(problem.f.gains(mask.to(start.device)).double())[None])
        for part in rows, rows.packing:
            mask = flipped(part, f, mask, problem.rows.usable.cpu(), on_host(part.units))
    if problem.down_closed.is_feasible(mask := mask.to(start.device)):
        return mask
    # A test doesn't tell who breaks it, so greedy chooses among the members.
    return refill(problem, torch.zeros_like(mask)[None], mask.float()[None])[0]
