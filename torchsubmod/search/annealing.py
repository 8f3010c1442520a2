"""Simulated annealing by flips, with the budgets as penalties. The temperatures are relative to how the gains vary."""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchsubmod._core.costs import work_of
from torchsubmod._core.effort import Effort, spend
from torchsubmod._core.threads import SLICE, in_threads
from torchsubmod._kernels import walks
from torchsubmod.objectives.protocols.compiled import on_host
from torchsubmod.search.budgets import budgets_of
from torchsubmod.search.problem import Problem
from torchsubmod.search.settings import ANNEALING

# Of the branches that the processor fails to foresee at a flip.
_SURPRISE_WORK = 60


def sweep_work(problem: Problem) -> float:
    """About, for one walker."""
    return problem.workload.gains + work_of(lookups=2 * problem.f.n + len(problem.rows.matrix.values))


def anneal(problem: Problem, start: Tensor, effort: Effort) -> Tensor:
    """A nearly feasible set for each walker. The schedule stretches over the present share of the effort."""
    lanes, draws, usable = np.arange(walkers_for(effort)), problem.draws, on_host(problem.rows.usable)
    masks = start.expand(len(lanes), -1)
    f = problem.f.for_kernels(masks.shape[:1])
    assert f is not None
    f, budgets, spread = (
        f.reversible().folded().move_to(on_host(masks)),
        budgets_of(problem.rows, masks),
        _spread(problem, start),
    )
    sizes, numbers, count = budgets.uses.values, budgets.uses.columns, budgets.room.shape[1]
    squares = np.bincount(numbers, sizes**2, count) / np.bincount(numbers, None, count).clip(1)
    stiffness = ANNEALING.stiffness * spread / np.where(squares > 0, squares, 1)
    penalty = walks.Penalty(stiffness, np.zeros_like(budgets.room), ANNEALING.price_rate)
    waits = draws.standard_exponential(len(usable) + ANNEALING.pool, np.float32)
    seeds, (gain_work, flip_work) = draws.integers(2**48, size=len(lanes)), f.work
    sweep = len(usable) * (gain_work + 2 * budgets.uses.length)

    # Each call of the kernel cools by as much as the one before it would have in so many sweeps.
    (hot, cold), first, budget = ANNEALING.temperatures, effort.progress, effort.left
    done, sweeps, pace = 0.0, 1, 0.0
    while done < 1 and budget:
        temperatures = spread * (hot + (cold - hot) * (done + pace * np.arange(sweeps)).clip(max=1))
        job = partial(walks.anneal, f.form, budgets, penalty, usable, temperatures, waits, seeds)
        flips = sum(in_threads(job, lanes, len(lanes) * sweeps * sweep))
        spend(work_of(steps=20) + len(lanes) * sweeps * sweep + flips * (flip_work + _SURPRISE_WORK))
        before, done = done, (effort.progress - first) / (1 - first) / ANNEALING.cooled_by
        pace = max(done - before, 1e-9) / sweeps
        sweeps = int(min(min(SLICE / budget, 1 / ANNEALING.fewest_calls, max(1 - done, 0)) / pace, 4 * sweeps)) + 1
    return torch.from_numpy(f.chosen).to(start.device)


def walkers_for(effort: Effort) -> int:
    """One for each thread. Without a time limit their number is fixed, so that one seed gives one result."""
    return torch.get_num_threads() if effort.by_clock else 2


def _spread(problem: Problem, mask: Tensor) -> float:
    """The mean deviation of an element's gain among random sets of the mask's size."""
    usable = problem.rows.usable
    density = min(max(float(mask.sum()), 1) / max(float(usable.sum()), 1), 0.5)
    spend(ANNEALING.probes * problem.workload.gains)
    gains = problem.f.gains((problem.uniform(ANNEALING.probes, len(mask)) < density) & usable).double()
    return float(gains.std(0)[usable].mean().nan_to_num())
