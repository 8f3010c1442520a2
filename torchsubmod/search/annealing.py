"""Simulated annealing by flips. Conflicts and prerequisites force further flips, and other rows are penalties."""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchsubmod._core.stopping import StoppingCriterion, checkpoint
from torchsubmod._core.threads import SLICE, in_threads
from torchsubmod._kernels import walks
from torchsubmod._kernels.rows import Array
from torchsubmod.objectives.protocols.compiled import on_host
from torchsubmod.search.lazy import budgets_of, chains_of
from torchsubmod.search.problem import Problem

# The first and the last temperature, in units of how much an element's gain varies among random sets.
_HOT, _COLD = 0.42, 0.05
# The same in units of a member's gain, where flips evict members.
_HOT_FOR_CHAINS, _COLD_FOR_CHAINS = 0.3, 0.012
# Overrunning a row by a typical element costs this share of the middle temperature.
_STIFFNESS = 0.425
# The rows' prices follow their overruns at this rate.
_PRICE_RATE = 0.1
# The temperature falls in at least so many calls of the kernel.
_FEWEST_CALLS = 24
# The processor can't foresee a flip, which takes as long as reading so many numbers.
_BRANCH_READS = 60


def anneal(problem: Problem, start: Tensor, stop: StoppingCriterion) -> Tensor:
    """Nearly feasible sets, from a feasible one. The temperature falls until it is time to stop."""
    lanes, draws, usable = np.arange(walkers_for(stop)), problem.draws, on_host(problem.rows.usable)
    masks, priced = start.expand(len(lanes), -1), problem.rows.priced
    f = problem.f.for_kernels(masks.shape[:1])
    assert f is not None
    f = f.reversible().folded().move_to(on_host(masks))
    budgets, chains = budgets_of(priced, masks), chains_of(problem.rows, masks)
    temperature_at = _schedule(problem, start, has_chains=len(chains.implied) > 0)
    sizes, numbers, count = budgets.uses.values, budgets.uses.columns, budgets.room.shape[1]
    squares = np.bincount(numbers, sizes**2, count) / np.bincount(numbers, None, count).clip(1)
    stiffness = _STIFFNESS * temperature_at(np.array(0.5)) / np.where(squares > 0, squares, 1)
    penalty = walks.Penalty(stiffness, np.zeros_like(budgets.room), _PRICE_RATE)
    walkers = np.zeros(len(lanes), walks.ANNEALER)
    records = walks.Records(walkers, f.chosen.copy(), np.empty(f.chosen.shape, np.int64))
    # Drawing is slow, so the walkers read their thresholds from random places of one array.
    waits = draws.standard_exponential(len(usable) + 2**13, np.float32)
    walkers["seed"] = draws.integers(2**48, size=len(lanes))
    sweep_reads = len(usable) * (f.reads[0] + 2 * budgets.uses.length)
    flip_reads = f.reads[1] + _BRANCH_READS + 4 * len(chains.implied) / max(len(usable), 1)

    # Each call of the kernel cools by as much as the one before it would have in so many sweeps.
    first, done, sweeps, pace = stop.progress, 0.0, 1, 0.0
    while not stop():
        temperatures = temperature_at((done + pace * np.arange(sweeps)).clip(max=1))
        job = partial(walks.anneal, f.form, budgets, penalty, chains, records, usable, temperatures, waits)
        flips = sum(in_threads(job, lanes, len(lanes) * sweeps * sweep_reads)) / len(lanes)
        reads = sweeps * sweep_reads + flips * flip_reads
        stop.count(problem.iterations_for(len(lanes) * reads))
        checkpoint()
        before, done = done, (stop.progress - first) / (1 - first)
        pace = max(done - before, 1e-9) / sweeps
        sweeps = int(min(min(1 / _FEWEST_CALLS, 1 - done) / pace, sweeps * min(SLICE / reads, 4))) + 1
    return torch.from_numpy(np.r_[f.chosen, records.best[walkers["record"] > 0]]).to(start.device)


def walkers_for(stop: StoppingCriterion) -> int:
    """One for each thread. Without a time limit their number is fixed, so that one seed gives one result."""
    return torch.get_num_threads() if stop.is_timed else 2


def _schedule(problem: Problem, mask: Tensor, has_chains: bool) -> Callable[[Array], Array]:
    """The temperature at each share of the run."""
    spread = _spread(problem, mask)
    if has_chains:
        gains = problem.f.gains(mask)[mask if mask.any() else problem.rows.usable].double()
        if (gain := float(gains.abs().mean())) > 0:
            # What decides is a gain less the price of the budgets, which may be any part of it.
            hot, cold = max(_HOT * spread, _HOT_FOR_CHAINS * gain), _COLD_FOR_CHAINS * gain
            return lambda done: hot * (cold / hot) ** done
    return lambda done: spread * (_HOT + (_COLD - _HOT) * done)


def _spread(problem: Problem, mask: Tensor) -> float:
    """The mean deviation of an element's gain among some random sets of the mask's size."""
    usable = problem.rows.usable
    density = min(max(float(mask.sum()), 1) / max(float(usable.sum()), 1), 0.5)
    checkpoint()
    gains = problem.f.gains((problem.uniform(8, len(mask)) < density) & usable).double()
    return float(gains.std(0)[usable].mean().nan_to_num())
