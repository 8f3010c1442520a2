"""Finish a proof: a majorant fixes most elements, and HiGHS's branch and bound decides on the rest."""

import math
from bisect import bisect_right
from collections.abc import Callable
from operator import itemgetter

import numpy as np
import torch
from torch import Tensor

from torchsubmod._core.effort import Effort, spend, unhurried
from torchsubmod._core.matrices import as_scipy, stack_rows
from torchsubmod._core.roundoff import rounding_of
from torchsubmod.bounds.modular import bound_over
from torchsubmod.objectives.protocols.programs import Core, Program
from torchsubmod.polytopes.integer_program import IntegerProgram
from torchsubmod.search.population import Population
from torchsubmod.search.problem import Problem
from torchsubmod.search.settings import BRANCHING


def core_around(problem: Problem, mask: Tensor, constant: Tensor, slopes: Tensor, enough: float) -> Core:
    """It holds `mask`, and every feasible set on which the majorant exceeds `enough`.

    Split the slopes into the budgets' charges and a rest. An element that goes against its rest's sign loses that much.
    """
    charges, usable = problem.rows.polytope.charges(slopes), problem.rows.usable
    rest = (slopes - charges).where(usable, 0)
    error = rounding_of(len(rest)) * (constant.abs() + rest.relu().sum()) + rounding_of(0) * rest.abs()
    ceiling = bound_over(problem.relaxation.region, constant + rest.relu().sum(), charges, problem.relaxation.overrun())
    is_fixed = (ceiling - rest.abs() + error <= enough) & (mask == (rest > 0))
    return Core(mask & is_fixed, usable & ~is_fixed)


class Branching:
    """One attempt on one core. Whenever it is interrupted, the population has its sets, and the bound is valid.

    Attributes:
        bound: on all sets of the core.
    """

    def __init__(self, problem: Problem, population: Population, core: Core, effort: Effort, bound: float) -> None:
        self._problem, self._population, self._core, self._effort, self.bound = problem, population, core, effort, bound
        self._sets = population.masks[self._in_core(population.masks)]
        self._started, self._budget, self._first_gap = effort.now(), effort.left, bound - population.best
        # The share of the effort that was spent, and the bound at that time.
        self._course = [(0.0, bound)]
        self._rows, self._infeasible = problem.rows, self._sets[:0]
        self._free = core.free.nonzero()[:, 0]

    def _in_core(self, masks: Tensor) -> Tensor:
        return ((masks & ~self._core.free) == self._core.inside).all(1)

    def run(self, enough: Callable[[], float]) -> None:
        """Until the bound is `enough`, or the gap closes too slowly. A core that is too large is not tried."""
        problem, core = self._problem, self._core
        most_entries = int(BRANCHING.entries_per_work * self._budget)
        is_narrow = len(self._free) <= max(BRANCHING.small_core, BRANCHING.most_free * int(problem.rows.usable.sum()))
        if not (is_narrow or problem.f.is_modular):
            most_entries = min(most_entries, BRANCHING.small_program)
        while self.bound > enough() and self._is_on_course(0, self._population.best, self.bound):
            spend(len(self._sets) * problem.workload.value + problem.workload.gains)
            if (program := problem.bounding.program(core, self._sets, most_entries)) is None:
                return
            if not len(self._free):
                self.bound = min(self.bound, self._ceiling_of_only_set())
                return
            if (model := self._model(program, most_entries)) is None:
                return
            if not self._solve(model, program.constant, 0.9 * (enough() - self._population.best)):
                return

    def _ceiling_of_only_set(self) -> float:
        masks, values = self._population.masks[:1], self._population.values[:1]
        return float(values + self._problem.bounding.value_errors(masks, values))

    def _model(self, program: Program, most_entries: int) -> IntegerProgram | None:
        """With the constraint, and without the columns of the elements that are fixed."""
        n, (own, limits) = self._problem.f.n, self._rows.restricted(*self._core)
        rows, limit = stack_rows([program.rows, own]), torch.cat([program.limits, limits])
        numbers = program.gains, rows.values, limit
        if len(rows.values) > BRANCHING.entries_per_offer * most_entries or not torch.cat(numbers).isfinite().all():
            return None
        kept = torch.cat([self._free, torch.arange(n, len(program.gains), device=self._free.device)]).cpu()
        matrix = as_scipy(rows.copy_on(kept.device))[:, kept.numpy()]
        return IntegerProgram(program.gains.cpu()[kept].numpy(), matrix, limit.cpu().numpy(), len(self._free))

    def _solve(self, model: IntegerProgram, constant: float, gap: float) -> bool:
        """Whether its best set was infeasible or overrated, so that a model that knows better is worth a try."""
        population, best, bound = self._population, self._population.best, self.bound

        def goes_on() -> bool:
            return self._is_on_course(model.work, max(best, constant + model.value), min(bound, constant + model.bound))

        try:
            model.solve(population.masks[0, self._free].cpu().numpy(), gap, goes_on)
        finally:
            with unhurried():
                # The bound is read first, so that the sets that it rests on are all there.
                proved, masks = math.nextafter(constant + model.bound, math.inf), self._masks(model.found[:])
                population.offer(masks, values := population.judge(masks))
                # HiGHS has misjudged the data if it rows out a set that we hold.
                if proved >= population.best - self._problem.precise.roundoff * abs(population.best):
                    self.bound = min(self.bound, proved)
        spend(model.work)
        if not (model.is_solved and len(masks)):
            return False
        if (masks[-1] == torch.cat([self._sets, self._infeasible])).all(1).any():
            return False
        for mask in masks[values == -math.inf].unique(dim=0):
            self._rows, self._infeasible = self._rows.with_cut(mask), torch.cat([self._infeasible, mask[None]])
        if values[-1] > -math.inf:
            self._sets = torch.cat([self._sets, masks[-BRANCHING.new_sets :].unique(dim=0)])
        return float(values[-1]) < constant + model.value - model.tolerance

    def _masks(self, found: list[np.ndarray]) -> Tensor:
        chosen = torch.from_numpy(np.array(found, bool).reshape(len(found), len(self._free))).to(self._free.device)
        return self._core.inside.repeat(len(found), 1).index_copy_(1, self._free, chosen)

    def _is_on_course(self, unreported_work: float, value: float, bound: float) -> bool:
        """After a trial, the gap must close at a fair pace, and later at one that could finish the proof."""
        spent = self._effort.now() - self._started + (0 if self._effort.by_clock else unreported_work)
        progress, gap = spent / (self._budget or 1), bound - value
        self._course.append((progress, bound))
        if progress < BRANCHING.trial:
            return True
        halfway = self._course[bisect_right(self._course, progress / 2, key=itemgetter(0)) - 1][1]
        is_in_sight = gap * progress / 2 <= BRANCHING.hope * (1 - progress) * (halfway - bound)
        keeps_pace = gap <= (1 - BRANCHING.pace * progress) * self._first_gap
        return progress < 1 and keeps_pace and (progress < BRANCHING.patience or is_in_sight)
