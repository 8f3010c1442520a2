"""Simulated annealing by flips, with the budgets as penalties. The temperatures are relative to how the gains vary."""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchsubmod._core.stopping import StoppingCriterion, checkpoint
from torchsubmod._core.threads import SLICE, in_threads
from torchsubmod._kernels import walks
from torchsubmod.objectives.protocols.compiled import on_host
from torchsubmod.search.lazy import budgets_of
from torchsubmod.search.problem import Problem

# In units of how much an element's gain varies among random sets: the first and the last temperature, and what it
# costs to overrun a row by a typical element.
_HOT, _COLD, _STIFFNESS = 0.42, 0.05, 0.1
# The rows' prices follow their overruns at this rate.
_PRICE_RATE = 0.1
# The temperature falls in at least so many calls of the kernel.
_FEWEST_CALLS = 24
# The processor can't foresee a flip, which takes as long as reading so many numbers.
_BRANCH_READS = 60


def anneal(problem: Problem, start: Tensor, stop: StoppingCriterion) -> Tensor:
    """A nearly feasible set for each walker. The temperature falls evenly until it is time to stop."""
    lanes, draws, usable = np.arange(walkers_for(stop)), problem.draws, on_host(problem.rows.usable)
    masks = start.expand(len(lanes), -1)
    f = problem.f.for_kernels(masks.shape[:1])
    assert f is not None
    f = f.reversible().folded().move_to(on_host(masks))
    budgets, spread = budgets_of(problem.rows, masks), _spread(problem, start)
    sizes, numbers, count = budgets.uses.values, budgets.uses.columns, budgets.room.shape[1]
    squares = np.bincount(numbers, sizes**2, count) / np.bincount(numbers, None, count).clip(1)
    stiffness = _STIFFNESS * spread / np.where(squares > 0, squares, 1)
    penalty = walks.Penalty(stiffness, np.zeros_like(budgets.room), _PRICE_RATE)
    # Drawing is slow, so the walkers read their thresholds from random places of one array.
    waits, seeds = draws.standard_exponential(len(usable) + 2**13, np.float32), draws.integers(2**48, size=len(lanes))
    sweep_reads = len(usable) * (f.reads[0] + 2 * budgets.uses.length)

    # Each call of the kernel cools by as much as the one before it would have in so many sweeps.
    first, done, sweeps, pace = stop.progress, 0.0, 1, 0.0
    while not stop():
        temperatures = spread * (_HOT + (_COLD - _HOT) * (done + pace * np.arange(sweeps)).clip(max=1))
        job = partial(walks.anneal, f.form, budgets, penalty, usable, temperatures, waits, seeds)
        flips = sum(in_threads(job, lanes, len(lanes) * sweeps * sweep_reads)) / len(lanes)
        reads = sweeps * sweep_reads + flips * (f.reads[1] + _BRANCH_READS)
        stop.count(problem.iterations_for(len(lanes) * reads))
        checkpoint()
        before, done = done, (stop.progress - first) / (1 - first)
        pace = max(done - before, 1e-9) / sweeps
        sweeps = int(min(min(1 / _FEWEST_CALLS, 1 - done) / pace, sweeps * min(SLICE / reads, 4))) + 1
    return torch.from_numpy(f.chosen).to(start.device)


def walkers_for(stop: StoppingCriterion) -> int:
    """One for each thread. Without a time limit their number is fixed, so that one seed gives one result."""
    return torch.get_num_threads() if stop.is_timed else 2


def _spread(problem: Problem, mask: Tensor) -> float:
    """The mean deviation of an element's gain among some random sets of the mask's size."""
    usable = problem.rows.usable
    density = min(max(float(mask.sum()), 1) / max(float(usable.sum()), 1), 0.5)
    checkpoint()
    gains = problem.f.gains((problem.uniform(8, len(mask)) < density) & usable).double()
    return float(gains.std(0)[usable].mean().nan_to_num())
