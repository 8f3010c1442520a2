"""Finish a proof: a majorant fixes most elements, and HiGHS's branch and bound decides on the rest."""

import math
from bisect import bisect_right
from collections.abc import Callable
from operator import itemgetter

import numpy as np
import torch
from torch import Tensor

from torchsubmod._core.matrices import as_scipy, stack_rows
from torchsubmod._core.numerics import rounding_of
from torchsubmod._core.stopping import StoppingCriterion, checkpoint, uninterrupted
from torchsubmod.bounds.modular import bound_over
from torchsubmod.constraints.polytopes.integer_program import IntegerProgram
from torchsubmod.objectives.protocols.programs import Program, Subcube
from torchsubmod.search.elite_pool import ElitePool
from torchsubmod.search.problem import Problem

#: HiGHS visits about so many nodes of a small program in a second. A program may rest on one of f's numbers for each.
NODES_PER_SECOND = 6000
# Unless f is modular, at most so many elements or half of all may be free, or else the program must be this small.
_FEW_FREE, SMALL_PROGRAM = 64, 4000
# After a trial of this share of its time, the search must close the gap at half the pace that would finish the proof.
# After this share, its bound must have fallen lately at a pace that would, in so many times the time that is left.
_TRIAL, _PATIENCE, _HOPE = 0.12, 0.45, 2.5


def fix_by_reduced_costs(problem: Problem, mask: Tensor, constant: Tensor, slopes: Tensor, enough: float) -> Subcube:
    """It holds `mask`, and every feasible set on which the majorant exceeds `enough`.

    Split the slopes into the budgets' charges and a rest. An element that goes against its rest's sign loses that much.
    """
    charges, usable = problem.rows.polytope.charges(slopes), problem.rows.usable
    rest = (slopes - charges).where(usable, 0)
    error = rounding_of(len(rest)) * (constant.abs() + rest.relu().sum()) + rounding_of(0) * rest.abs()
    ceiling = bound_over(problem.relaxation.region, constant + rest.relu().sum(), charges, problem.relaxation.overrun())
    is_fixed = (ceiling - rest.abs() + error <= enough) & (mask == (rest > 0))
    return Subcube(mask & is_fixed, usable & ~is_fixed)


class Branching:
    """One attempt on one subcube. Whenever it is interrupted, the pool has its sets, and the bound is valid.

    Its iterations are nodes.

    Attributes:
        bound: on all sets of the subcube.
    """

    def __init__(
        self, problem: Problem, pool: ElitePool, subcube: Subcube, stop: StoppingCriterion, bound: float
    ) -> None:
        self._problem, self._pool, self._subcube, self._stop, self.bound = problem, pool, subcube, stop, bound
        self._sets = pool.masks[self._in_subcube(pool.masks)]
        self._first_gap = bound - pool.best
        # The share of the time that was used, and the bound at that time.
        self._course = [(0.0, bound)]
        self._rows, self._infeasible = problem.rows, self._sets[:0]
        self._free = subcube.free.nonzero()[:, 0]

    def _in_subcube(self, masks: Tensor) -> Tensor:
        return ((masks & ~self._subcube.free) == self._subcube.inside).all(1)

    def run(self, enough: Callable[[], float]) -> None:
        """Until the bound is `enough`, or the gap closes too slowly. A subcube that is too large is not tried."""
        problem, subcube = self._problem, self._subcube
        most_entries = int(self._stop.left * (NODES_PER_SECOND if self._stop.is_timed else 1))
        is_narrow = len(self._free) <= max(_FEW_FREE, int(problem.rows.usable.sum()) / 2)
        if not (is_narrow or problem.f.is_modular):
            most_entries = min(most_entries, SMALL_PROGRAM)
        while self.bound > enough() and self._is_on_course(self._pool.best, self.bound):
            checkpoint()
            if (program := problem.bounding.program(subcube, self._sets, most_entries)) is None:
                return
            if not len(self._free):
                self.bound = min(self.bound, self._ceiling_of_only_set())
                return
            if (model := self._model(program, most_entries)) is None:
                return
            if not self._solve(model, program.constant, 0.9 * (enough() - self._pool.best)):
                return

    def _ceiling_of_only_set(self) -> float:
        masks, values = self._pool.masks[:1], self._pool.values[:1]
        return float(values + self._problem.bounding.value_errors(masks, values))

    def _model(self, program: Program, most_entries: int) -> IntegerProgram | None:
        """With the constraint, and without the columns of the elements that are fixed."""
        n, (own, limits) = self._problem.f.n, self._rows.restricted(*self._subcube)
        rows, limit = stack_rows([program.rows, own]), torch.cat([program.limits, limits])
        numbers = program.gains, rows.values, limit
        if len(rows.values) > 20 * most_entries or not torch.cat(numbers).isfinite().all():
            return None
        kept = torch.cat([self._free, torch.arange(n, len(program.gains), device=self._free.device)]).cpu()
        matrix = as_scipy(rows.copy_on(kept.device))[:, kept.numpy()]
        return IntegerProgram(program.gains.cpu()[kept].numpy(), matrix, limit.cpu().numpy(), len(self._free))

    def _solve(self, model: IntegerProgram, constant: float, gap: float) -> bool:
        """Whether its best set was infeasible or overrated, so that a model that knows better is worth a try."""
        pool, best, bound, counted = self._pool, self._pool.best, self.bound, self._stop.used

        def goes_on() -> bool:
            # HiGHS asks after each dive or round of cuts, which takes as long as many nodes.
            nodes = model.nodes * (1 + model.entries / 2400) + 1.2 * model.looks * (model.entries + 1) ** 0.5
            self._stop.count(counted + nodes - self._stop.used)
            return self._is_on_course(max(best, constant + model.value), min(bound, constant + model.bound))

        try:
            model.solve(pool.incumbent[self._free].cpu().numpy(), gap, goes_on)
        finally:
            with uninterrupted():
                # The bound is read first, so that the sets that it rests on are all there.
                proved, masks = math.nextafter(constant + model.bound, math.inf), self._masks(model.found[:])
                pool.offer(masks, values := pool.judge(masks))
                # HiGHS has misjudged the data if it rules out a set that we hold.
                if proved >= pool.best - self._problem.precise.roundoff * abs(pool.best):
                    self.bound = min(self.bound, proved)
        checkpoint()
        if not (model.is_solved and len(masks)):
            return False
        if (masks[-1] == torch.cat([self._sets, self._infeasible])).all(1).any():
            return False
        for mask in masks[values == -math.inf].unique(dim=0):
            self._rows, self._infeasible = self._rows.with_cut(mask), torch.cat([self._infeasible, mask[None]])
        if values[-1] > -math.inf:
            self._sets = torch.cat([self._sets, masks[-4:].unique(dim=0)])
        return float(values[-1]) < constant + model.value - model.tolerance

    def _masks(self, found: list[np.ndarray]) -> Tensor:
        chosen = torch.from_numpy(np.array(found, bool).reshape(len(found), len(self._free))).to(self._free.device)
        return self._subcube.inside.repeat(len(found), 1).index_copy_(1, self._free, chosen)

    def _is_on_course(self, value: float, bound: float) -> bool:
        """After a trial, the gap must close at a fair pace, and later at one that could finish the proof."""
        progress, gap = self._stop.progress, bound - value
        self._course.append((progress, bound))
        # HiGHS is quick on an assignment once it has got going, and the search is not.
        if progress < (1 if self._problem.f.is_modular and self._problem.rows.is_assignment else _TRIAL):
            return True
        halfway = self._course[bisect_right(self._course, progress / 2, key=itemgetter(0)) - 1][1]
        is_in_sight = gap * progress / 2 <= _HOPE * (1 - progress) * (halfway - bound)
        keeps_pace = gap <= (1 - progress / 2) * self._first_gap
        return progress < 1 and keeps_pace and (progress < _PATIENCE or is_in_sight)
