"""Tabu search, with a walker for each neighbourhood. Their settings differ, so that none has to suit all."""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchsubmod._core.stopping import StoppingCriterion, checkpoint
from torchsubmod._core.threads import in_threads, slices
from torchsubmod._kernels import walks
from torchsubmod._kernels.rows import Array
from torchsubmod.constraints.rows import Rows
from torchsubmod.objectives.inspection import has_kernels, has_own_gains
from torchsubmod.objectives.moves import neighbourhood_gains
from torchsubmod.objectives.protocols.compiled import Compiled, on_host
from torchsubmod.search.lazy import uses_of
from torchsubmod.search.problem import Problem

# A walk takes so many steps for each element, or so many where Python must ask for the gains or for a test.
_STEPS, _ASKED_STEPS = 16, 2
# The range of the noise on the gains, in units of a typical one.
_COLDEST, _HOTTEST = 0.01, 0.2
# A flip is barred from being undone for about so many steps.
_TENURE = 8.0
# Overrunning the rows by a typical element first costs so many typical gains. That price rises by this share after
# each step outside the rows, and falls after each one inside.
_FIRST_PRICE, _PRICE_STEP = 1.5, 0.2


def tabu_search(problem: Problem, masks: Tensor, elements: Tensor, unit: float, stop: StoppingCriterion) -> Tensor:
    """For each of `masks`, the best set found by flipping its `elements` `(count, width)`. `unit` is a typical gain.

    The sets are feasible but for rounding.
    """
    (count, width), rows, start = elements.shape, problem.rows, on_host(masks.gather(1, elements))
    state, lanes = _walkers(problem, masks, elements, start), np.arange(count)
    noise = problem.draws.standard_normal(2**12, np.float32)
    if not rows.tests and (f := problem.f.for_kernels(masks.shape[:1])):
        f = f.neighbourhoods(on_host(masks), on_host(elements))
        reads = count * (width * (f.reads[0] + 10) + f.reads[1]) + 0.6 * np.count_nonzero(state.sizes)
        f = f.folded().move_to(start)
        for span in slices(_STEPS * width, reads):
            job = partial(walks.tabu_search, f.form, state, unit, _PRICE_STEP, noise, span.start, span.stop)
            in_threads(job, lanes, all_reads := reads * (span.stop - span.start))
            stop.count(problem.iterations_for(all_reads))
            if stop():
                break
    else:
        # Python asks for the gains and the tests, and the kernel takes one step with those.
        f, gains = Compiled(np.zeros(start.shape)).move_to(start), neighbourhood_gains(problem.f, masks, elements)
        passes = count if has_own_gains(problem.f) and not has_kernels(problem.f) else count * width / problem.f.n
        for step in range(_ASKED_STEPS * width):
            checkpoint()
            chosen, barred = torch.from_numpy(f.chosen.copy()).to(masks.device), state.barred.copy()
            f.scores[:] = on_host(gains(chosen))
            if rows.tests:
                barred[on_host(~(chosen | rows.pass_tests(masks.scatter(1, elements, chosen), elements)))] = np.inf
            walks.tabu_search(f.form, state._replace(barred=barred), unit, _PRICE_STEP, noise, step, step + 1, lanes)
            np.copyto(state.barred, barred, where=barred < np.inf)
            stop.count(0.25 + bool(rows.tests) / 4 + problem.iterations_for(passes * problem.size))
            if stop():
                break
    return masks.scatter(1, elements, torch.from_numpy(state.best).to(masks.device))


def _walkers(problem: Problem, masks: Tensor, elements: Tensor, start: Array) -> walks.Tabu:
    (sizes, room), draws, count = _binding(problem.rows, masks, elements), problem.draws, len(start)
    walkers, signs = np.zeros(count, walks.WALKER), 1.0 - 2 * start
    walkers["heat"] = _COLDEST * (_HOTTEST / _COLDEST) ** draws.random(count)
    walkers["tenure"] = _TENURE * (0.3 + draws.random(count))
    walkers["price"] = _FIRST_PRICE / np.abs(sizes).sum(1).mean(1).clip(1e-3)
    walkers["seed"] = draws.integers(2**48, size=count)
    overruns = (signs[:, None] * sizes - room[..., None]).clip(0).sum(1)
    return walks.Tabu(walkers, sizes, room, signs, overruns, np.zeros(start.shape), start.copy())


def _binding(rows: Rows, masks: Tensor, elements: Tensor) -> tuple[Array, Array]:
    """The budgets that each neighbourhood can overrun, in units of their typical entry: their sizes and their room."""
    (count, width), room = elements.shape, on_host(rows.room(masks)).clip(0)
    uses = uses_of(rows, count).above(on_host(elements), np.full(room.shape, -np.inf))
    lanes, slots = np.divmod(np.arange(count * width).repeat(np.diff(uses.starts)), width)
    cells, signs = (
        lanes * room.shape[1] + uses.columns,
        1 - 2 * on_host(masks.gather(1, elements))[lanes, slots],
    )

    def totals(values: Array | None) -> Array:
        return np.bincount(cells, values, room.size).reshape(room.shape)

    binds = totals((signs * uses.values).clip(0)) > room
    places, units = binds.cumsum(1) - 1, totals(np.abs(uses.values)) / totals(None).clip(1)
    shape, kept = (count, int(binds.sum(1).max())), binds.ravel()[cells]
    sizes, left, cells = np.zeros((*shape, width)), np.zeros(shape), cells[kept]
    sizes[lanes[kept], places.ravel()[cells], slots[kept]] = uses.values[kept] / units.ravel()[cells]
    left[binds.nonzero()[0], places[binds]] = room[binds] / units[binds]
    checkpoint()
    return sizes, left
