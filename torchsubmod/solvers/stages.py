"""The stages of `maximize`, and the effort that each may take."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import torch

from torchsubmod._core.chunks import spans
from torchsubmod._core.collectives import Team
from torchsubmod._core.costs import SECOND, SLOWEST, work_of
from torchsubmod._core.effort import Effort, in_lockstep, unhurried
from torchsubmod._core.masks import numbered_masks
from torchsubmod.bounds.branching import Branching, core_around
from torchsubmod.bounds.descent import Descent
from torchsubmod.bounds.modular import quick_bounds
from torchsubmod.extension import DEFAULT_SAMPLES
from torchsubmod.search.greedy_passes import Greedy, has_costs
from torchsubmod.search.improve import Improvement
from torchsubmod.search.problem import Problem
from torchsubmod.search.settings import STAGES
from torchsubmod.search.starts import filled_at_random, follow, round_and_refill
from torchsubmod.solvers.ledger import Ledger
from torchsubmod.solvers.padding import within_limits
from torchsubmod.solvers.pipeline import Attempt, Options, run_pipeline

_GREEDY_RAN_OUT = "The time limit ended before greedy did, so more time may give a far better set."
_GREEDY_GAVE_WAY = "The time limit was too short for greedy and its guarantee, so the search began without them."


def default_work(problem: Problem) -> float:
    load = problem.workload
    passes = STAGES.fewest_passes * (load.gains + problem.rows.work) if load.has_own_gains else 0
    return max(min(STAGES.work_per_element * problem.f.n, STAGES.usual_work), passes, STAGES.least_work)


class Stages(Ledger):
    def __init__(self, problem: Problem, effort: Effort, bar: Any, started: float, rivals: Team | None = None) -> None:
        super().__init__(problem, effort, bar, started, rivals)
        self.guarantees: list[float | None] = []
        self.pipeline: Attempt | None = None
        self._descent: Descent | None = None
        self._improvement = Improvement(problem, self.population, effort)

    def _run_stages(self) -> None:
        # Without a time limit, these stages are whole, and are not part of the budget.
        with self._effort.free_of_charge():
            self._greedy()
        self._start_quickly()
        with self._effort.free_of_charge():
            self._test_premises()
            self._first_bound()
            self._relax_and_round()
        if not self._is_proved() and self._can_enumerate():
            self._enumerate()
        for stage in self._distort, self._tighten, self._round, self._branch, self._search:
            if not self._is_done():
                stage()

    def _greedy(self) -> None:
        problem, effort, population = self._problem, self._effort, self.population
        greedy, picks, has_stand_in = Greedy(problem), None, False
        with self._stage("greedy", STAGES.greedy_share * self._total + STAGES.grace / 2):
            # What greedy picks must be judged even if time is up. So prepare for that, and keep back what it takes.
            population.judge(population.masks)
            started = effort.now()
            if effort.by_clock:
                population.judge(population.masks)
            budget = effort.until_deadline - STAGES.judged_passes * (effort.now() - started)
            if has_stand_in := effort.by_clock and self._improvement.has_quick_start:
                is_brief = problem.workload.gains < STAGES.brief_pass
                budget = min(budget, max(STAGES.hurried_greedy_share * self._total, STAGES.grace / 3 * is_brief))
            self._unjudged = greedy.passes
            with effort.share(budget):
                self.guarantees.append(greedy.lazy())
            picks = greedy.passes[-1].order if greedy.passes else []
            self._judge_picks()
        if self.guarantees:
            return
        if picks is not None and not problem.rows.tests:
            with self._stage("fill", STAGES.fill_share * self._total + STAGES.grace / 3):
                population.offer(filled_at_random(problem, picks)[None])
        problem.notes.append(_GREEDY_GAVE_WAY if has_stand_in else _GREEDY_RAN_OUT)

    def _start_quickly(self) -> None:
        if self._problem.is_checked and self._improvement.has_quick_start:
            with self._stage("quick start", STAGES.quick_start_share * self._total + STAGES.grace / 2):
                for _ in self._improvement.quick_start():
                    self._report()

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
        problem, effort = self._problem, self._effort
        # Under a short limit the grace would take the search's time, which only a first guarantee is worth.
        grace = STAGES.grace / 2 * (not any(self.guarantees) and problem.is_checked and problem.is_nonnegative)
        with self._stage("relax and round", STAGES.pipeline_share * self._total + grace):
            if not problem.completable or (effort.by_clock and self._pipeline_work() > effort.until_deadline):
                return
            self.pipeline = within_limits(problem.wide, partial(run_pipeline, options=self._pipeline_options()))
            with unhurried():
                self.population.offer(self.pipeline.mask[None].to(problem.device))
            self.guarantees.append(self.pipeline.guarantee)

    def _pipeline_work(self) -> float:
        """On a slow machine. Sampled gradients count as nothing, because they are fitted to the effort."""
        problem = self._problem
        if problem.f.is_modular or not problem.f.has_closed_form:
            return 0
        steps = STAGES.exact_steps + (0 if problem.is_monotone else min(2 * problem.f.n, STAGES.local_steps))
        return SLOWEST / 2 * steps * (problem.workload.extension + work_of(steps=100))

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
        f, rows = self._problem.f, self._problem.rows
        if f.n > STAGES.ever_enumerated:
            return False
        each = self._problem.workload.value + rows.work + work_of(entries=20 * f.n)
        return f.n <= STAGES.always_enumerated or 2**f.n * each < self._effort.left / 2

    def _enumerate(self) -> None:
        problem, population = self._problem, self.population
        f, device = problem.precise, problem.device
        with self._stage("enumerate", self._effort.left / 2 + STAGES.grace / 2):
            ceiling, leaders, heights = -math.inf, population.masks[:0], population.values[:0]
            for span in spans(2**f.n, f.n, device):
                masks = numbered_masks(span, f.n, device)
                masks = masks[~(masks & ~problem.rows.usable).any(1)]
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

    def _distort(self) -> None:
        if not has_costs(self._problem):
            return
        greedy = Greedy(self._problem)
        with self._stage("distorted greedy", STAGES.distorted_share * self._total):
            self._unjudged = greedy.passes
            with self._effort.share(math.inf):
                greedy.distorted()
            self._judge_picks()

    def _tighten(self, work: float | None = None) -> None:
        problem, effort, mask = self._problem, self._effort, self.population.masks[0]
        share = STAGES.bound_share + STAGES.following_share * self._improvement.swaps.applies
        with self._stage("bound", work or share * self._total, is_bound=True):
            problem.sharpen(mask)
            tilt = -problem.rows.polytope.charges(problem.f.gains(mask).double())
            wide, region = problem.wide, problem.relaxation.region.remembering()
            families = wide.bounding.majorants(mask.to(wide.device), tilt.to(wide.device))
            descents, overrun = [], problem.relaxation.overrun()
            step = STAGES.first_step_beside_swaps if self._improvement.swaps.applies else 1.0
            for family in families:
                descents.append(Descent(family, region, overrun, step, problem.device))
                self._note(descents[-1])
            for descent in sorted(descents, key=lambda descent: descent.bound):
                if not self._is_done():
                    with effort.share(effort.left / min(len(descents), 2)):
                        self._descend(descent)

    def _descend(self, descent: Descent) -> None:
        """Swaps start anew from its point now and then, for a better set makes for better steps."""
        effort, swaps = self._effort, self._improvement.swaps
        steps = STAGES.steps_between_swaps if swaps.applies else math.inf
        while True:
            started = effort.now()
            try:
                goes_on = descent.run(self.population.best, self._enough(), effort, steps)
            finally:
                self._note(descent)
            if swaps.applies and not self._is_done():
                turn = (effort.now() - started) * STAGES.following_share / STAGES.bound_share
                steps *= max(swaps.follow(descent.x, effort, turn) / (turn or 1), 1)
                self._report()
            if not goes_on or self._is_done():
                return

    def _note(self, descent: Descent) -> None:
        with unhurried():
            self.referee.test_majorant(descent.constant, descent.slopes, self.population.masks, self.population.values)
        self._prove(descent.bound)
        if self._descent is None or descent.bound < self._descent.bound:
            self._descent = descent

    def _round(self) -> None:
        effort, points = self._effort, []
        if self._improvement.swaps.applies:
            return
        if self._descent:
            points += [(self._descent.x, b) for b in STAGES.rounding_scales]
        if self.pipeline and (relaxation := self.pipeline.relaxation) and relaxation.b:
            points += [
                (relaxation.x.to(self._problem.device).double() / relaxation.b, b)
                for b in sorted({relaxation.b, 1.0}, reverse=True)
            ]
        with self._stage("round and refill", STAGES.rounding_share * self._total):
            if not self._problem.is_down_closed and self._descent:
                follow(self._problem, self.population, self._descent.x, self._descent.slopes)
            for number, (x, b) in enumerate(points):
                if not self._is_done():
                    with effort.share(effort.left / min(len(points) - number, 2), patience=2):
                        round_and_refill(self._problem, self.population, x, b, effort)

    def _branch(self) -> None:
        problem, population, descent = self._problem, self.population, self._descent
        if not descent or not math.isfinite(self.bound) or problem.rows.tests or in_lockstep():
            return
        budget = STAGES.branching_share * self._effort.left
        credit = 0 if self._effort.by_clock else max(STAGES.least_branching - budget, 0)
        with self._effort.on_credit(credit), self._stage("branch and bound", budget + credit):
            cutoff = self._enough() if self._is_whole else population.best
            core = core_around(problem, population.masks[0], descent.constant, descent.slopes, cutoff)
            branching = Branching(problem, population, core, self._effort, self.bound)
            try:
                branching.run(self._enough)
            finally:
                self._prove(max(branching.bound, cutoff))

    def _search(self) -> None:
        effort, descent = self._effort, self._descent
        with self._stage("search", effort.left):
            traded = effort.now()
            for _ in self._improvement.turns():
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
    """Under lower bounds, even the first feasible set may take all the time. If there is none, this raises."""
    if not problem.is_down_closed:
        with effort.free_of_charge(), effort.share(math.inf):
            _ = problem.start
