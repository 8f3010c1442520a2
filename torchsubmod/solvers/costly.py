"""The stages of `maximize` under `max_evaluations`."""

import contextlib
import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from torchsubmod._core.chunks import spans
from torchsubmod._core.collectives import Group
from torchsubmod._core.inputs import as_count
from torchsubmod._core.masks import mask_of, numbered_masks
from torchsubmod._core.stopping import StoppingCriterion, checkpoint, seconds_left
from torchsubmod.bounds.modular import bound_over
from torchsubmod.errors import InputError
from torchsubmod.objectives.base import SetFunction
from torchsubmod.objectives.inspection import check_stored, team_of, terms_of
from torchsubmod.objectives.remembered import Remembered, remembering
from torchsubmod.search.feasibility import Guide
from torchsubmod.search.frugal import FrugalSearch, OutOfEvaluations
from torchsubmod.search.problem import Problem
from torchsubmod.solution import Solution
from torchsubmod.solvers.call import Call
from torchsubmod.solvers.run import Run, StageSpec

# Up to this n, the feasible sets are counted, to see whether all can be tried.
_COUNTED = 20
# The search ends once so many ruins in a row have failed, for each member of the set.
_PATIENCE = 10
# A bound rests on submodularity, which must have been tried at least so often.
_FEWEST_COMPARISONS = 5


def counted(f: SetFunction, max_evaluations: int | None, group: Group | None) -> tuple[SetFunction, int | None]:
    """f as the search may ask it, and for how many sets. That is None if there is nothing to limit."""
    if max_evaluations is None:
        return f, None
    count, f = as_count("max_evaluations", max_evaluations, low=1), remembering(f, is_strict=True)
    if group is not None or team_of(f):
        raise InputError("max_evaluations counts in one process, so it takes no group and no Sharded f. Drop one.")
    if not (users := [term for term in terms_of(f) if isinstance(term.f, Remembered)]):
        return f, None
    check_stored(f, "max_evaluations")
    # What was given is valued too.
    if count < (least := len(users) * (1 + any(term.given is not None for term in users))):
        raise InputError(f"max_evaluations is {count}, but one value of this f takes {least}. Raise it.")
    return f, count // len(users)


def maximize_costly(problem: Problem, call: Call, count: int) -> Solution:
    warm = problem.warm_start
    problem.guide = Guide(lambda: -problem.host_rows.costs if warm is None else warm.cpu().double() - 0.5, True)
    with call.run("maximize", problem) as run:
        stages = _Stages(run, count)
        run.go_through(stages.listed())
        run.stop = StoppingCriterion()
        run.go_through([StageSpec("bound", stages.bound, when=stages.can_bound, reports=lambda run: run.bound)])
    mask, value = run.pool.incumbent.clone(), run.pool.best
    if not stages.has_tried_all:
        run.certifier.refutation = stages.search.refutation
    status = "optimal" if stages.has_tried_all else "interrupted" if run.is_interrupted else "completed"
    claims = run.certifier.claims(mask, value, value if stages.has_tried_all else run.bound, None, status)
    history = tuple(replace(moment, upper_bound=max(moment.upper_bound, claims.upper_bound)) for moment in run.history)
    return Solution(
        indices=mask.nonzero()[:, 0], mask=mask, value=value, **vars(claims), stages=tuple(run.stages), history=history
    )


class _Stages:
    def __init__(self, run: Run, count: int) -> None:
        self._problem, self._pool, problem = run.problem, run.pool, run.problem
        self.search, self.has_tried_all = FrugalSearch(problem, run.pool, count), False
        nothing, warm = torch.zeros_like(problem.rows.usable), problem.warm_start
        self._fits = warm is not None and bool(problem.c.is_feasible(warm))
        if any(term.given is not None for term in terms_of(problem.precise)):
            self.search.value(nothing[None])
        self.search.value(mask_of(problem.start, nothing)[None] if warm is None or not self._fits else warm[None])
        self._costs = (
            problem.cost_choices[0] if problem.cost_choices and problem.structure.matroid_count is None else None
        )

    def listed(self) -> list[StageSpec]:
        def stage(name: str, work: Callable[[], None]) -> StageSpec:
            def until_spent(run: Run, stop: StoppingCriterion) -> None:
                with contextlib.suppress(OutOfEvaluations):
                    work()

            return StageSpec(name, until_spent, when=lambda _: not self.has_tried_all, is_optional=False)

        return [stage("greedy", self._greedy), stage("enumerate", self._enumerate), stage("search", self._search)]

    def _greedy(self) -> None:
        """After a start, it runs only if it leaves most of the evaluations for the search."""
        search, warm = self.search, self._problem.warm_start
        if self._count_feasible() is not None and not math.isfinite(seconds_left()):
            return
        if warm is not None and not self._fits:
            search.greedy(self._costs, 0.5, warm)
        if warm is not None:
            search.exchange([], search.affordable / 8, self._costs)
        if warm is None or search.affordable > 8 * len(warm):
            search.greedy(self._costs, 1.0 if warm is None else 0.5)
        if self._costs is not None and search.affordable > 2 * self._problem.c.n:
            search.greedy(None, 0.5)

    def _count_feasible(self) -> list[Tensor] | None:
        """All feasible sets in chunks, if there are enough evaluations for them."""
        problem, n, chunks, unseen = self._problem, self._problem.c.n, [], 0
        if n > _COUNTED:
            return None
        for span in spans(2**n, n, problem.device):
            checkpoint()
            masks = numbered_masks(span, n, problem.device)
            chunks.append(masks[problem.c.is_feasible(masks) & ~(masks & ~problem.rows.usable).any(1)])
            if (unseen := unseen + self.search.unseen(chunks[-1])) > self.search.left:
                return None
        return chunks

    def _enumerate(self) -> None:
        if (chunks := self._count_feasible()) is not None:
            for masks in chunks:
                self.search.value(masks)
            self.has_tried_all = True

    def _search(self) -> None:
        pool, failures, settled = self._pool, 0, -math.inf
        while failures < _PATIENCE * (1 + int(pool.incumbent.sum())):
            if pool.best > settled:
                self.search.descend(self._costs)
                failures, settled = 0, pool.best
            self.search.ruin_and_recreate(self._costs if failures % 2 else None)
            failures += 1

    def can_bound(self, run: Run) -> bool:
        return self.search.comparisons >= _FEWEST_COMPARISONS and run.problem.is_submodular and not self.has_tried_all

    def bound(self, run: Run, stop: StoppingCriterion) -> None:
        """From the gains that greedy has seen, each of which bounds the later ones."""
        relaxation, device = run.problem.relaxation, run.problem.device
        region, overrun = relaxation.region.outer_regions()[0], relaxation.overrun()
        for constant, slopes in self.search.majorants:
            own = torch.from_numpy(slopes).to(device)
            run.prove(bound_over(region, own.new_tensor(constant), own, overrun))
