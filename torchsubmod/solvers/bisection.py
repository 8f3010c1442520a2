"""The stages of `spread` and `centers`. Each asks of some thresholds whether a feasible set beats them."""

import math
from dataclasses import replace
from operator import attrgetter

import torch
from torch import Tensor

from torchsubmod._core.draws import Seed, fixed_seed
from torchsubmod._core.inputs import HOST, check_same_ground_set, check_type
from torchsubmod._core.stopping import Clock, StoppingCriterion, uninterrupted
from torchsubmod.bounds.certificate import OPTIMAL_GAP
from torchsubmod.constraints.base import Constraint
from torchsubmod.objectives.modular import Modular
from torchsubmod.objectives.similarity.table import DistanceTable
from torchsubmod.search.annealing import walkers_for
from torchsubmod.search.feasibility import by_branching, with_cuts_for
from torchsubmod.search.problem import Problem
from torchsubmod.search.weighting import Weighting
from torchsubmod.solution import Solution
from torchsubmod.solvers.arguments import checked_time_limit, moved
from torchsubmod.solvers.bottleneck import Bottleneck
from torchsubmod.solvers.call import GRACE, Call
from torchsubmod.solvers.run import Run, StageSpec, always

# A threshold is above the best value by a share that begins as the first, and drops to the last from below the second.
_FIRST_STEP, _SHORT_STEP, _MARGIN = 0.04, 1e-3, 1e-9
# A walker gives a threshold up after reading so many numbers, and so many more for each entry of the clauses.
_PATIENCE, _PATIENCE_EACH = 3e6, 30
# A core begins with so many points, or so many for each member. It doubles until it has so many pairs.
_FIRST_CORE, _CORE_EACH, _MOST_PAIRS = 1200, 6, 2**21
# Relocation ends after so many rounds without a gain. A move takes about as long as so many reads.
_FAILURES, _READS_PER_MOVE = 3, 3e5
# Every other restart of centres begins with so many rounds like those of k-means.
_ROUGH_ROUNDS = 4
# A rule may have so many entries for each second. Without a time limit, HiGHS gets so many entries and nodes.
_ENTRIES_PER_SECOND, _UNTIMED_ENTRIES, _UNTIMED_NODES = 1e5, 1e5, 50


def solve(
    kind: type[Bottleneck],
    table: DistanceTable,
    c: Constraint,
    seed: Seed,
    time_limit: float | None,
    started: float,
    progress: bool | None,
) -> Solution:
    check_type("c", c, Constraint, "For k points, pass Exactly(n, k)")
    check_same_ground_set("X and the constraint", table.n, c.n)
    # The run's objective only breaks ties for a first feasible set. The sets come with their values.
    problem = Problem(Modular(torch.zeros(c.n, dtype=torch.float64, device=HOST)), c, fixed_seed(seed))
    question, call = kind(table, problem), Call(checked_time_limit(time_limit), started, progress, Clock())
    if problem.rows.counts_only:
        # That takes no search, and so no time limit is too short for it.
        _ = problem.start
    with call.run(kind.name, problem) as run:
        question.check()
        if kind.wanted:
            run.describe = lambda value, bound: f"a radius of {0 - value:,.8g}, and at least {0 - bound:,.8g}"
        bisection = _Bisection(question, run)
        run.go_through(bisection.stages())
    if bisection.best is None:
        raise KeyboardInterrupt
    found = Solution(
        indices=bisection.best.nonzero()[:, 0],
        mask=bisection.best,
        value=bisection.value,
        upper_bound=max(run.bound, bisection.value),
        guarantee=None,
        status="optimal" if not bisection.is_open() else "interrupted" if run.is_interrupted else "completed",
        stages=tuple(run.stages),
        history=tuple(run.history),
        notes=tuple(run.notes),
    )
    return moved(found, table.device)


class _Bisection:
    """Attributes:
    best: the incumbent. The run's pool has it too, unless its `value` is −inf.
    """

    def __init__(self, question: Bottleneck, run: Run) -> None:
        self._question, self._run, self._rows = question, run, run.problem.rows
        self.best: Tensor | None = None
        self.value, self._picks, self._step, self._size = -math.inf, question.usable[:0], _FIRST_STEP, 0
        self._walk: Weighting | None = None
        self._threshold, self._start = -math.inf, self._rows.forced
        self._core_reads, self._largest = 0.0, math.isqrt(8 * question.table.most_compared)

    def stages(self) -> list[StageSpec]:
        def is_open(run: Run) -> bool:
            return self.is_open() and not run.stop()

        def can_search(run: Run) -> bool:
            return is_open(run) and self.best is not None and 2 * int(self.best.sum()) <= self._largest

        def is_large(run: Run) -> bool:
            return is_open(run) and max(self._question.table.n, self._question.table.m) > _FIRST_CORE

        bound = StageSpec("bound", self._bound, 0.35, when=can_search, reports=attrgetter("bound"))
        search = StageSpec("search", self._search, 0.85, when=can_search)
        return [
            StageSpec("farthest", self._farthest, 0.4, when=always, is_optional=False),
            StageSpec("relocate", lambda _, stop: self._relocate(self._start, stop), 0.8, when=is_large, patience=1.2),
            StageSpec("first bound", self._first_bound, 0.1, GRACE / 2, always, attrgetter("bound")),
            StageSpec("restart", self._restart, 0.5, when=is_large, patience=1.5),
            StageSpec("quick start", lambda run, stop: self._search(run, stop, is_quick=True), 0.4, when=can_search),
            bound,
            search,
            replace(bound, share=0.8),
            replace(search, share=1.0),
        ]

    def is_open(self) -> bool:
        return self._run.bound > self._above(OPTIMAL_GAP)

    def _above(self, share: float) -> float:
        return self.value + share * abs(self.value) if math.isfinite(self.value) else self.value

    def _offer(self, mask: Tensor) -> float:
        """A feasible set."""
        value = self._question.value(mask.nonzero()[:, 0])
        if self.best is None or value > self.value or not self.best.any():
            with uninterrupted():
                self.best, self.value, self._walk, self._start = mask, value, None, mask
                self._run.pool.offer(mask[None], torch.tensor([value], dtype=torch.float64, device=HOST))
        return value

    def _prove(self, bound: float) -> None:
        self._run.prove(bound + 2 * self._question.table.error * abs(bound) if math.isfinite(bound) else bound)

    def _farthest(self, run: Run, stop: StoppingCriterion) -> None:
        """The first traversal is made whatever the time."""
        problem, nothing, traversals = run.problem, torch.zeros_like(self._rows.usable), self._question.traversals()

        def offer(picks: Tensor) -> None:
            self._picks = picks if len(picks) > len(self._picks) else self._picks
            if problem.c.is_feasible(mask := nothing.index_fill(0, picks, True)):
                self._offer(mask)

        with uninterrupted():
            offer(next(traversals))
            if self.best is None:
                offer(torch.tensor(problem.start, dtype=torch.long, device=HOST))
        for picks in traversals:
            offer(picks)

    def _relocate(self, mask: Tensor, stop: StoppingCriterion, rough_rounds: int = 0) -> None:
        """Until the members stay, or some rounds have brought nothing. A round may also lose."""
        question, members, best, failures = self._question, mask.nonzero()[:, 0], -math.inf, 0
        while failures < _FAILURES and not stop():
            before, read = members, question.table.read
            members = question.relocated(members, rough_rounds > 0).sort().values
            mask = torch.zeros_like(mask).index_fill_(0, members, True)
            if torch.equal(members, before) or not self._run.problem.c.is_feasible(mask):
                return
            value = self._offer(mask)
            best, failures = max(best, value), 0 if value > best + _SHORT_STEP * abs(value) else failures + 1
            if (rough_rounds := rough_rounds - 1) >= 0:
                best, failures = -math.inf, 0
            stop.count(self._run.problem.iterations_for(question.table.read - read + _READS_PER_MOVE * len(members)))
            self._run.report()

    def _restart(self, run: Run, stop: StoppingCriterion) -> None:
        failures = 0
        while failures < 2 * _FAILURES and not stop() and (picks := self._question.restart()) is not None:
            before, mask = self.value, torch.zeros_like(self._rows.usable).index_fill_(0, picks, True)
            self._relocate(mask, stop, _ROUGH_ROUNDS * (self._question.wanted and failures % 2 == 0))
            failures = 0 if self.value > before else failures + 1

    def _first_bound(self, run: Run, stop: StoppingCriterion) -> None:
        for bound in self._question.first_bounds(self._picks):
            self._prove(bound)

    def _grow_core(self) -> None:
        assert self.best is not None
        question, members = self._question, self.best.nonzero()[:, 0]
        size = max(_FIRST_CORE, _CORE_EACH * len(members), self._size * (1 + (len(question.pairs[0]) < _MOST_PAIRS)))
        size, before = min(size, self._largest), question.table.read
        question.choose_core(members, size, self.value)
        self._size, self._walk, self._step, self._start = size, None, _FIRST_STEP, self.best
        self._core_reads = question.table.read - before

    def _search(self, run: Run, stop: StoppingCriterion, is_quick: bool = False) -> None:
        """The step grows with each success, and shrinks with each failure. The last threshold is never given up."""
        question, problem = self._question, run.problem
        if self._start[question.candidates].sum() < self._start.sum():
            self._grow_core()
        while self.is_open() and not stop():
            reads, walk = question.table.read, self._walk or self._new_walk(stop)
            found = walk.run(_PATIENCE + _PATIENCE_EACH * walk.entries, stop)
            if found is None and self._step > _MARGIN:
                self._walk, self._step = None, self._step / 4 if self._step > 4 * _SHORT_STEP else _MARGIN
            elif found is None:
                question.note_weights(walk.weights)
                if is_quick:
                    return
                if not question.is_whole and walk.reads > 2 * self._core_reads:
                    self._relocate(self._start, stop)
                    self._grow_core()
            elif not problem.c.is_feasible(found):
                self._walk, self._rows = None, with_cuts_for(problem.c, self._rows, found)
            elif self._offer(found) > self._threshold:
                self._start, self._step = found, max(2 * self._step, 2 * _SHORT_STEP)
                run.report()
            else:
                question.widen_core(found.nonzero()[:, 0], self._threshold)
                self._walk, self._start, self._step = None, found, max(0.7 * self._step, _MARGIN)
            stop.count(problem.iterations_for(question.table.read - reads))

    def _new_walk(self, stop: StoppingCriterion) -> Weighting:
        question, middle = self._question, (self.value + self._run.bound) / 2
        self._threshold = max(min(self._above(self._step), middle), self._above(_MARGIN))
        clauses = question.clauses(self._threshold)
        walk = Weighting(self._run.problem, self._rows, question.candidates, clauses, question.wanted)
        walk.begin(self._start, walkers_for(stop))
        self._walk = walk
        return walk

    def _bound(self, run: Run, stop: StoppingCriterion) -> None:
        """First the threshold that would prove the incumbent, and then a bisection for the best that can be proved."""
        too_hard, share = -math.inf, 0.5
        while self._size and self.is_open() and not stop():
            low = max(too_hard, self._above(_MARGIN))
            threshold = low if share == 0.5 else (low + run.bound) / 2
            if share < 0.5 and not (math.isfinite(threshold) and run.bound - low > _SHORT_STEP * abs(low)):
                return
            before, is_decided = self.value, False
            with stop.part(share) as part:
                is_decided = self._decide(threshold, part)
            if self.value > before and not self._question.is_whole:
                self._grow_core()
            too_hard, share = too_hard if is_decided else threshold, 0.3

    def _decide(self, threshold: float, stop: StoppingCriterion) -> bool:
        """Prove that no set beats it, or find one that does."""
        question, c = self._question, self._run.problem.c
        entries, nodes = (
            (_ENTRIES_PER_SECOND * stop.left, math.inf) if stop.is_timed else (_UNTIMED_ENTRIES, _UNTIMED_NODES)
        )
        while not stop() and (rule := question.rule(threshold, entries)):
            verdict = by_branching(c & rule, nodes)
            stop.count(max(stop.total / 3, self._run.stop.total / 50))
            if verdict.is_impossible:
                self._prove(question.at_most(threshold))
            if verdict.elements is None:
                return verdict.is_impossible
            members = torch.tensor(verdict.elements, dtype=torch.long, device=HOST)
            if self._offer(mask := torch.zeros_like(self._rows.usable).index_fill_(0, members, True)) > threshold:
                self._start = mask
                return True
            question.tighten_rule(members, threshold)
        return False
