"""Tabu search inside windows, with a walker for each. They differ in their settings, so that none has to suit all."""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchsubmod._core.costs import work_of
from torchsubmod._core.effort import affordable, spend
from torchsubmod._core.threads import in_threads, slices
from torchsubmod._kernels.rows import Array
from torchsubmod._kernels.walks import WALKER, Tabu, tabu_search
from torchsubmod.constraints.rows import Rows
from torchsubmod.objectives.protocols.changing import CompiledWindows
from torchsubmod.objectives.protocols.compiled import Compiled, on_host
from torchsubmod.search.budgets import uses_of
from torchsubmod.search.problem import Problem
from torchsubmod.search.settings import TABU


def walk(problem: Problem, masks: Tensor, elements: Tensor, unit: float) -> Tensor:
    """The best set that each window's walker finds, `(windows, n)`. It is feasible but for rounding.

    `unit` is a typical gain.
    """
    (count, width), rows, start = elements.shape, problem.rows, on_host(masks.gather(1, elements))
    windows, state = problem.f.for_changing().windows(masks, elements), _walkers(problem, masks, elements, start)
    noise = problem.draws.standard_normal(TABU.pool, np.float32)
    lanes, own_work = np.arange(count), 10 * width + (3 + 0.6 * width * (state.sizes != 0).mean(2)).sum() / count
    if isinstance(windows, CompiledWindows) and not rows.tests:
        f, work = windows.compiled.folded().move_to(start), count * (windows.work + own_work)
        for span in slices(TABU.steps_per_element * width, work):
            job = partial(tabu_search, f.form, state, unit, TABU.price_step, noise, span.start, span.stop)
            in_threads(job, lanes, work * (span.stop - span.start))
            if not affordable(1):
                break
    else:
        # Python asks for the gains and the tests, and the kernel takes one step with those.
        f, work = Compiled(np.zeros(start.shape)).move_to(start), work_of(steps=35) + count * (windows.work + own_work)
        for step in range(TABU.asked_steps_per_element * width):
            spend(work)
            chosen, barred = torch.from_numpy(f.chosen.copy()).to(masks.device), state.barred.copy()
            f.scores[:] = on_host(windows.gains(chosen))
            if rows.tests:
                barred[on_host(~(chosen | rows.pass_tests(masks.scatter(1, elements, chosen), elements)))] = np.inf
            tabu_search(f.form, state._replace(barred=barred), unit, TABU.price_step, noise, step, step + 1, lanes)
            np.copyto(state.barred, barred, where=barred < np.inf)
            if not affordable(work):
                break
    return masks.scatter(1, elements, torch.from_numpy(state.best).to(masks.device))


def _walkers(problem: Problem, masks: Tensor, elements: Tensor, start: Array) -> Tabu:
    (sizes, room), draws, count = _binding(problem.rows, masks, elements), problem.draws, len(start)
    walkers, signs, (coldest, hottest) = np.zeros(count, WALKER), 1.0 - 2 * start, TABU.heat
    walkers["heat"] = coldest * (hottest / coldest) ** draws.random(count)
    walkers["tenure"] = TABU.tenure * (0.3 + draws.random(count))
    walkers["price"] = TABU.first_price / np.abs(sizes).sum(1).mean(1).clip(1e-3)
    walkers["seed"] = draws.integers(2**48, size=count)
    overruns = (signs[:, None] * sizes - room[..., None]).clip(0).sum(1)
    return Tabu(walkers, sizes, room, signs, overruns, np.zeros(start.shape), start.copy())


def _binding(rows: Rows, masks: Tensor, elements: Tensor) -> tuple[Array, Array]:
    """The budgets that each window can overrun, in units of their typical entry: their sizes and their room."""
    (count, width), room = elements.shape, on_host(rows.room(masks)).clip(0)
    uses = uses_of(rows, count).above(on_host(elements), np.full(room.shape, -np.inf))
    windows, slots = np.divmod(np.arange(count * width).repeat(np.diff(uses.starts)), width)
    cells, signs = windows * room.shape[1] + uses.columns, 1 - 2 * on_host(masks.gather(1, elements))[windows, slots]

    def totals(values: Array | None) -> Array:
        return np.bincount(cells, values, room.size).reshape(room.shape)

    binds = totals((signs * uses.values).clip(0)) > room
    places, units = binds.cumsum(1) - 1, totals(np.abs(uses.values)) / totals(None).clip(1)
    shape, kept = (count, int(binds.sum(1).max())), binds.ravel()[cells]
    sizes, left, cells = np.zeros((*shape, width)), np.zeros(shape), cells[kept]
    sizes[windows[kept], places.ravel()[cells], slots[kept]] = uses.values[kept] / units.ravel()[cells]
    left[binds.nonzero()[0], places[binds]] = room[binds] / units[binds]
    spend(work_of(steps=60, lookups=8 * len(slots), entries=6 * room.size + 3 * sizes.size))
    return sizes, left
