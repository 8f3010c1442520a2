"""The stages of `maximize`, and the effort that each may take."""

import contextlib
import math
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import torch

from torchsubmod._core.chunks import spans
from torchsubmod._core.collectives import Team
from torchsubmod._core.costs import SECOND, work_of
from torchsubmod._core.effort import Effort, unhurried
from torchsubmod._core.masks import numbered_masks
from torchsubmod._core.memory import OutOfRoom, shortage_in
from torchsubmod.bounds.claims import Referee
from torchsubmod.bounds.descent import Descent
from torchsubmod.bounds.modular import quick_bounds
from torchsubmod.extension import DEFAULT_SAMPLES
from torchsubmod.objectives.inspection import team_of
from torchsubmod.search.greedy import Selection
from torchsubmod.search.greedy_passes import Greedy
from torchsubmod.search.improve import Improvement
from torchsubmod.search.population import Population
from torchsubmod.search.problem import Problem
from torchsubmod.search.settings import STAGES
from torchsubmod.search.starts import follow, round_and_refill
from torchsubmod.solution import Moment, Stage
from torchsubmod.solvers.padding import within_limits
from torchsubmod.solvers.pipeline import Attempt, Options, run_pipeline


def default_work(problem: Problem) -> float:
    load = problem.workload
    passes = STAGES.fewest_passes * (load.gains + problem.rules.work) if load.has_own_gains else 0
    return max(min(STAGES.work_per_element * problem.f.n, STAGES.usual_work), passes, STAGES.least_work)


class Stages:
    """One run. Whenever it is interrupted, the population and the bound are valid."""

    def __init__(self, problem: Problem, effort: Effort, bar: Any, started: float, rivals: Team | None = None) -> None:
        """The ranks of `rivals` each search with a population of their own, and trade their best sets."""
        self._rivals, self._is_over, self.is_interrupted = rivals, False, False
        self._problem, self._effort, self._bar, self._started = problem, effort, bar, started
        self._total = effort.left
        self.population, self.bound = Population(problem, STAGES.population), math.inf
        self.stages: list[Stage] = []
        self.history: list[Moment] = []
        self.guarantees: list[float | None] = []
        self.pipeline: Attempt | None = None
        self._descent: Descent | None = None
        self._unjudged: list[Selection] = []
        self.referee, self.is_optimal = Referee(problem), False
        # What rounding hides of the best set needn't count against it, so enumeration bounds the others apart.
        self._others = math.inf
        self._is_whole = False

    def run(self) -> None:
        self._patiently(self._run_stages)
        if not self._is_over:
            self._trade(is_done=True)
        if not self.is_interrupted:
            self._patiently(self._is_proved)

    def _patiently(self, work: Callable[[], object]) -> None:
        try:
            with self._effort.share(math.inf):
                work()
        except KeyboardInterrupt:
            self.is_interrupted = True
            self._judge_picks()
            self._report()

    def _trade(self, is_done: bool) -> None:
        """All ranks trade equally often, because the first that is done ends the run for all."""
        if team := self._rivals:
            with unhurried():
                self.population.offer(team.gather(self.population.masks[0].to(torch.uint8)).bool())
                negated_bound, *flags = team.most(-self.bound, is_done, self.is_interrupted)
            self.bound, (self._is_over, self.is_interrupted) = -negated_bound, map(bool, flags)
            self._report()

    def _run_stages(self) -> None:
        # Without a time limit, these three are whole, and are not part of the budget.
        with self._effort.free_of_charge():
            self._greedy()
            self._test_premises()
            self._first_bound()
            self._relax_and_round()
        if not self._is_proved() and self._can_enumerate():
            self._enumerate()
        for stage in self._tighten, self._round, self._search:
            if not self._is_done():
                stage()

    def _is_proved(self) -> bool:
        population, bound = self.population, min(self.bound, self._others)
        self.is_optimal = self.referee.is_optimal(population.masks[0], population.best, bound)
        return self.is_optimal

    def _enough(self) -> float:
        """A bound at or below this ends the run."""
        best = self.population.best
        return best + 0.999 if self._is_whole else self.referee.enough(self.population.masks[0], best)

    def _is_done(self) -> bool:
        return self._is_proved() or self._others < math.inf or not self._effort.left

    @contextlib.contextmanager
    def _stage(self, name: str, budget: float, is_bound: bool = False) -> Iterator[None]:
        started = time.perf_counter()
        self._bar.set_description(name, refresh=False)
        try:
            with self._effort.share(budget):
                yield
        except (OutOfRoom, MemoryError, RuntimeError) as error:
            # Without greedy there is no answer, and ranks in step must all do the same.
            if not (shortage := shortage_in(error)) or not self.stages or team_of(self._problem.as_given):
                raise
            self._problem.notes.append(f"The stage {name!r} was cut short. {shortage}")
        finally:
            self._report()
            self.stages.append(
                Stage(name, self.bound if is_bound else self.population.best, time.perf_counter() - started)
            )

    def _report(self) -> None:
        best, seconds = self.population.best, time.perf_counter() - self._started
        if not self.history or (best, self.bound) != (self.history[-1].value, self.history[-1].upper_bound):
            self.history.append(Moment(seconds, best, self.bound))
        self._bar.set_postfix_str(f"{best:,.8g} of at most {self.bound:,.8g}", refresh=False)
        self._bar.update(max(self._effort.percent - self._bar.n, 0))

    def _prove(self, bound: float) -> None:
        if not self.referee.refutation:
            self.bound = min(self.bound, self.referee.rounded(bound) if self._is_whole else bound)

    def _greedy(self) -> None:
        greedy, effort, population = Greedy(self._problem), self._effort, self.population
        with self._stage("greedy", STAGES.greedy_share * self._total + STAGES.grace / 2):
            # What greedy picks must be judged even if time is up. So prepare for that, and keep back what it takes.
            population.judge(population.masks)
            started = effort.now()
            if effort.by_clock:
                population.judge(population.masks)
            self._unjudged = greedy.passes
            with effort.share(effort.until_deadline - STAGES.judged_passes * (effort.now() - started)):
                self.guarantees.append(greedy.lazy())
            self._judge_picks()
        if not self.guarantees:
            self._problem.notes.append(
                "The time limit ended before greedy did, so more time may give a far better set."
            )

    def _judge_picks(self) -> None:
        """A pass stays listed until it is judged, so that Ctrl-C loses nothing even here."""
        with unhurried():
            while self._unjudged:
                if (selection := self._unjudged[0]).picks.order:
                    self.population.offer(selection.chosen()[None])
                del self._unjudged[0]

    def _test_premises(self) -> None:
        problem, budget = self._problem, STAGES.premises_share * self._total
        if not problem.is_proved:
            evaluations = math.inf if self._effort.by_clock else budget / max(problem.workload.value, 1)
            fewest, most = STAGES.premise_tests
            with self._stage("premises", budget + STAGES.grace / 6):
                self.referee.test_premises(self.population.masks[0], int(min(max(evaluations, fewest), most)))

    def _first_bound(self) -> None:
        mask = self.population.masks[0]
        with self._stage("first bound", STAGES.first_bound_share * self._total + STAGES.grace / 2, is_bound=True):
            for bound in quick_bounds(self._problem, mask):
                self._prove(bound)
            self.referee.note_noise(mask, self.population.best)
            self._is_whole = self.referee.is_whole
            self._prove(self.bound)

    def _relax_and_round(self) -> None:
        problem = self._problem
        with self._stage("relax and round", STAGES.pipeline_share * self._total + STAGES.grace / 2):
            if not problem.completable:
                return
            self.pipeline = within_limits(problem, partial(run_pipeline, options=self._pipeline_options()))
            with unhurried():
                self.population.offer(self.pipeline.mask[None])
            self.guarantees.append(self.pipeline.guarantee)

    def _pipeline_options(self) -> Options:
        """The defaults, unless a sampled gradient would make them cost more than the whole search."""
        f, options = self._problem.f, Options(seed=self._problem.seed, progress=False)
        samples = STAGES.sampling_share * self._total / max(self._problem.workload.gains, 1)
        fewest_steps, usual_steps = STAGES.sampled_steps
        if f.has_closed_form or samples >= usual_steps * DEFAULT_SAMPLES:
            return options
        steps = int(min(max(samples**0.5, fewest_steps), usual_steps))
        each = max(int(samples / steps), STAGES.fewest_samples)
        return replace(options, steps=steps, gradient_samples=each, samples=4 * each)

    def _can_enumerate(self) -> bool:
        f, rules = self._problem.f, self._problem.rules
        if f.n > STAGES.ever_enumerated:
            return False
        each = self._problem.workload.value + rules.work + work_of(entries=20 * f.n)
        return f.n <= STAGES.always_enumerated or 2**f.n * each < self._effort.left / 2

    def _enumerate(self) -> None:
        problem, population = self._problem, self.population
        f, device = problem.precise, problem.device
        with self._stage("enumerate", self._effort.left / 2 + STAGES.grace / 2):
            ceiling, leaders, heights = -math.inf, population.masks[:0], population.values[:0]
            for span in spans(2**f.n, f.n, device):
                masks = numbered_masks(span, f.n, device)
                masks = masks[~(masks & ~problem.rules.usable).any(1)]
                masks = masks[problem.c.is_feasible(masks)]
                values = population.judge(masks)
                population.offer(masks, values)
                highest = values + problem.bounding.value_errors(masks, values)
                ceiling = max([ceiling, *highest.topk(min(len(masks), 1)).values.tolist()])
                heights = torch.cat([heights, highest if problem.is_proved else values])
                heights, order = heights.topk(min(len(heights), 2))
                leaders = torch.cat([leaders, masks])[order]
            self._prove(ceiling)
            self._others = max(heights[(leaders != population.masks[0]).any(1)].tolist(), default=-math.inf)

    def _tighten(self, work: float | None = None) -> None:
        problem, effort, mask = self._problem, self._effort, self.population.masks[0]
        with self._stage("bound", work or STAGES.bound_share * self._total, is_bound=True):
            problem.sharpen(mask)
            tilt = -problem.rules.charges(problem.f.gains(mask).double())
            families, region = problem.bounding.majorants(mask, tilt), problem.hull.region.remembering()
            descents, overrun = [], problem.hull.overrun()
            for family in families:
                descents.append(Descent(family, region, overrun))
                self._note(descents[-1])
            for descent in sorted(descents, key=lambda descent: descent.bound):
                if not self._is_done():
                    with effort.share(effort.left / min(len(descents), 2)):
                        self._descend(descent)

    def _descend(self, descent: Descent) -> None:
        try:
            descent.run(self.population.best, self._enough(), self._effort)
        finally:
            self._note(descent)

    def _note(self, descent: Descent) -> None:
        with unhurried():
            self.referee.test_majorant(descent.constant, descent.slopes, self.population.masks, self.population.values)
        self._prove(descent.bound)
        if self._descent is None or descent.bound < self._descent.bound:
            self._descent = descent

    def _round(self) -> None:
        effort, points = self._effort, []
        if self._descent:
            points += [(self._descent.x, b) for b in STAGES.rounding_scales]
        if self.pipeline and (relaxation := self.pipeline.relaxation) and relaxation.b:
            points += [(relaxation.x.double() / relaxation.b, b) for b in sorted({relaxation.b, 1.0}, reverse=True)]
        with self._stage("round and refill", STAGES.rounding_share * self._total):
            if self._problem.has_floors and points:
                follow(self._problem, self.population, points[0][0])
            for number, (x, b) in enumerate(points):
                if not self._is_done():
                    with effort.share(effort.left / min(len(points) - number, 2), patience=2):
                        round_and_refill(self._problem, self.population, x, b, effort)

    def _search(self) -> None:
        problem, effort, descent = self._problem, self._effort, self._descent
        with self._stage("search", effort.left):
            traded = effort.now()
            for _ in Improvement(problem, self.population, effort).turns():
                if descent and effort.progress > 0.5:
                    # A better set makes for better steps.
                    with effort.share(STAGES.last_bound_share * self._total):
                        self._descend(descent)
                    descent = None
                self._report()
                if effort.now() - traded > min(STAGES.trade_share * self._total, SECOND):
                    self._trade(is_done=False)
                    traded = effort.now()
                if self._is_over or self._is_done():
                    break


def find_start(problem: Problem, effort: Effort) -> None:
    """Under floors, even the first feasible set may take all the time. If there is none, this raises."""
    if problem.has_floors:
        with effort.free_of_charge(), effort.share(math.inf):
            _ = problem.start
