"""The stages of `maximize`, in their order. `cover` uses some of them too."""

import contextlib
import math
from dataclasses import replace
from functools import partial
from operator import attrgetter

import torch

from torchsubmod._core.chunks import spans
from torchsubmod._core.masks import mask_of, numbered_masks
from torchsubmod._core.stopping import StoppingCriterion, in_lockstep, uninterrupted
from torchsubmod.bounds.branching import NODES_PER_SECOND, SMALL_PROGRAM, Branching, fix_by_reduced_costs
from torchsubmod.bounds.certificate import rounded_down
from torchsubmod.bounds.modular import quick_bounds
from torchsubmod.bounds.subgradient import Subgradient
from torchsubmod.constraints.linear import AtLeast
from torchsubmod.errors import InfeasibleError, SolverError
from torchsubmod.relaxation.extension import DEFAULT_SAMPLES
from torchsubmod.search.bundles import has_bundles, has_prerequisites, offer_bundles
from torchsubmod.search.feasibility import Guide, first_set
from torchsubmod.search.greedy_passes import Greedy, has_penalties
from torchsubmod.search.minimum_cuts import is_a_cut, offer_cuts
from torchsubmod.search.problem import READS_PER_SECOND, Problem
from torchsubmod.search.refill import can_mend, mend_and_fill, refill
from torchsubmod.search.repairing import offer_repairs
from torchsubmod.search.starts import filled_at_random, follow, round_and_refill
from torchsubmod.solvers.call import GRACE
from torchsubmod.solvers.pipeline import Options, run_pipeline, within_limits
from torchsubmod.solvers.run import Run, StageSpec, always

#: So many values test a user's function: the first if time is short, and at most the second.
PREMISE_TESTS = 1000, 10_000
#: The range of the number of Frank–Wolfe steps, where gradients are sampled.
SAMPLED_STEPS = 10, 100
#: Without a time limit, branch and bound may visit at least so many nodes.
FEWEST_NODES = 27_000
# Every set is tried up to the first n, and up to the second if there is time.
ALWAYS_ENUMERATED, EVER_ENUMERATED = 12, 24

_FEW_CHANGES = 0.4
_GREEDY_RAN_OUT = "The time limit ended before greedy did, so more time may give a far better set."
_GREEDY_GAVE_WAY = "The time limit was too short for greedy and its guarantee, so the search began without them."
_the_bound = attrgetter("bound")


def _repair(run: Run, stop: StoppingCriterion) -> None:
    assert run.problem.warm_start is not None
    offer_repairs(run.problem, run.pool, run.problem.warm_start, stop if stop.is_timed else StoppingCriterion())


def _descend_from_start(run: Run, stop: StoppingCriterion) -> None:
    assert run.problem.warm_start is not None
    run.local_search.descend(run.problem.warm_start, stop)


def has_good_start(run: Run) -> bool:
    """Whether the stages so far have kept most of the user's start."""
    start = run.problem.warm_start
    return start is not None and int((run.pool.incumbent != start).sum()) <= _FEW_CHANGES * int(start.sum()) + 4


def _mend(run: Run, stop: StoppingCriterion) -> None:
    mend_and_fill(run.problem, run.pool, stop if stop.is_timed else StoppingCriterion())


def _cut(run: Run, stop: StoppingCriterion) -> None:
    offer_cuts(run.problem, run.pool, stop, run.prove)
    _round_bound_down(run)


def _is_unproved(run: Run) -> bool:
    """The first stages run even if time is up."""
    return run.bound == math.inf or not run.is_solved


def _must_mend(run: Run) -> bool:
    """Where the empty set is feasible, bundles do all that this would."""
    problem = run.problem
    return can_mend(problem) and _is_unproved(run) and bool(problem.start or not has_prerequisites(problem))


def _add_bundles(run: Run, stop: StoppingCriterion) -> None:
    offer_bundles(run.problem, run.pool, stop if stop.is_timed else StoppingCriterion())


def _greedy(run: Run, stop: StoppingCriterion) -> None:
    greedy, gives_way = Greedy(run.problem), False
    run.passes = greedy.passes
    # If time is up before the data is read, there is nothing to fill either.
    with stop:
        seconds = _seconds_before_valuing(run, stop)
        may_give_way = stop.is_timed and not run.problem.rows.has_implications
        if gives_way := may_give_way and run.local_search.has_quick_start(run.stop):
            is_small = run.problem.size < 3e5
            seconds = min(seconds, max(run.stop.total / 10, GRACE / 3 * is_small))
        elif gives_way := stop.is_timed and can_mend(run.problem):
            # The stage before has done much the same.
            seconds = min(seconds, run.stop.total / (3 if run.problem.completable else 5))
        with stop.within(seconds):
            run.guarantees.append(greedy.lazy())
            return
        if gives_way and not run.problem.completable:
            return
        run.unfinished = greedy.passes[-1].order if greedy.passes else []
    run.notes.append(_GREEDY_GAVE_WAY if gives_way else _GREEDY_RAN_OUT)


def _seconds_before_valuing(run: Run, stop: StoppingCriterion) -> float:
    """Greedy's sets must be valued even if time is up, so the time for three is kept back."""
    # The first call prepares the data, and the second is timed.
    run.pool.judge(run.pool.masks)
    if not stop.is_timed:
        return math.inf
    started = stop.used
    run.pool.judge(run.pool.masks)
    return stop.until_deadline - 3 * (stop.used - started)


def _fill(run: Run, stop: StoppingCriterion) -> None:
    run.pool.offer(filled_at_random(run.problem, run.unfinished or [])[None])


def _quick_start(run: Run, stop: StoppingCriterion) -> None:
    for _ in run.local_search.quick_start(stop):
        run.report()


def _test_premises(run: Run, stop: StoppingCriterion) -> None:
    fewest, most = PREMISE_TESTS
    values = most if stop.is_timed else min(max(run.problem.values_in(stop), fewest), most)
    run.certifier.test_premises(run.pool.incumbent, int(values))


def _first_bound(run: Run, stop: StoppingCriterion) -> None:
    for bound in quick_bounds(run.problem, run.pool.incumbent):
        run.prove(bound)
    run.certifier.note_noise(run.pool.incumbent, run.pool.best)
    _round_bound_down(run)


def _round_bound_down(run: Run) -> None:
    """This may take a pass over the data, and so it comes last."""
    if run.certifier.is_whole:
        run.is_whole, run.bound = True, rounded_down(run.bound)


def _leaves_clients_out(run: Run) -> bool:
    problem = run.problem
    if run.is_done or in_lockstep() or (needs := problem.bounding.service_needs()) is None:
        return False
    return not needs.times(run.pool.incumbent[None].to(needs.values.dtype)).all()


def _serve_all(run: Run, stop: StoppingCriterion) -> None:
    """Where the limits barely suffice, few sets serve every client, and moves by distance rarely lead to one."""
    problem = run.problem
    sparing = Guide(lambda: -problem.host_rows.costs, is_exact=True)
    with contextlib.suppress(InfeasibleError, SolverError):
        members = first_set(problem.c & AtLeast(problem.bounding.service_needs(), 1), sparing)
        masks = mask_of(members, run.pool.incumbent)[None]
        run.pool.offer(masks)
        run.pool.offer(refill(problem, masks, torch.ones_like(masks, dtype=torch.float32), stop))


def _can_exchange(run: Run) -> bool:
    return not run.is_done and run.local_search.can_exchange(run.stop)


def _exchange(run: Run, stop: StoppingCriterion) -> None:
    run.local_search.exchanges.run(stop)


def _relax_and_round(run: Run, stop: StoppingCriterion) -> None:
    problem = run.problem
    # Under a short limit the grace would take the search's time, which only a first guarantee is worth.
    may_earn_first = not any(run.guarantees) and problem.has_read_data and problem.is_nonnegative
    with stop.within(stop.until_deadline - GRACE / 2 * (not may_earn_first)) as part:
        if not (problem.completable and problem.is_submodular) or part.until_deadline < _pipeline_seconds(problem):
            return
        if len(problem.rows.limits) > 1 and problem.is_down_closed and problem.rows.polytope.is_rough:
            return
        run.pipeline = within_limits(problem.wide, partial(run_pipeline, options=_pipeline_options(problem, stop)))
        with uninterrupted():
            run.pool.offer(run.pipeline.mask[None].to(problem.device))
        run.guarantees.append(run.pipeline.guarantee)


def _pipeline_seconds(problem: Problem) -> float:
    """On a slow machine. Sampled gradients count as nothing, because their number is fitted to the time."""
    if problem.f.is_modular or not problem.f.has_closed_form:
        return 0
    steps = 50 + (0 if problem.is_monotone else min(2 * problem.f.n, 2000))
    return steps * (1e-3 + 1e-8 * problem.size)


def _pipeline_options(problem: Problem, stop: StoppingCriterion) -> Options:
    """The defaults, unless sampled gradients would take too long with them."""
    options, samples, (fewest, usual) = Options(problem.seed, False), 0.8 * problem.passes_in(stop), SAMPLED_STEPS
    if problem.f.has_closed_form or samples >= usual * DEFAULT_SAMPLES:
        return options
    steps = int(min(max(samples**0.5, fewest), usual))
    each = max(int(samples / steps), 4)
    return replace(options, steps=steps, gradient_samples=each, samples=4 * each)


def _can_enumerate(run: Run) -> bool:
    n = run.problem.c.n
    # With opening costs, the bound is the quicker proof.
    is_small = n <= EVER_ENUMERATED and not run.problem.has_opening_costs and 6 * 2**n < run.problem.values_in(run.stop)
    return (n <= ALWAYS_ENUMERATED or is_small) and not run.is_solved


def _enumerate(run: Run, stop: StoppingCriterion) -> None:
    problem, pool, n = run.problem, run.pool, run.problem.c.n
    ceiling, leaders, heights = -math.inf, pool.masks[:0], pool.values[:0]
    for span in spans(2**n, n, problem.device):
        masks = numbered_masks(span, n, problem.device)
        masks = masks[~(masks & ~problem.rows.usable).any(1)]
        masks = masks[problem.c.is_feasible(masks)]
        values = pool.judge(masks)
        pool.offer(masks, values)
        highest = values + problem.bounding.value_errors(masks, values)
        ceiling = max([ceiling, *highest.topk(min(len(masks), 1)).values.tolist()])
        heights = torch.cat([heights, highest if problem.is_built_in else values])
        heights, order = heights.topk(min(len(heights), 2))
        leaders = torch.cat([leaders, masks])[order]
    run.prove(ceiling)
    run.runner_up = max(heights[(leaders != pool.incumbent).any(1)].tolist(), default=-math.inf)


def _needs_other_starts(run: Run) -> bool:
    return not (run.is_done or run.local_search.swaps.applies)


def _distorted_greedy(run: Run, stop: StoppingCriterion) -> None:
    greedy = Greedy(run.problem)
    run.passes = greedy.passes
    greedy.distorted()


def _bound(run: Run, stop: StoppingCriterion) -> None:
    """Subgradient steps in each of f's families of majorants, the most promising first."""
    problem, mask, has_swaps = run.problem, run.pool.incumbent, run.local_search.swaps.applies
    problem.sharpen(mask)
    tilt = -problem.rows.polytope.charges(problem.f.gains(mask).double())
    wide, region, overrun = problem.wide, problem.relaxation.region.remembering(), problem.relaxation.overrun()
    methods = []
    for family in wide.bounding.majorants(mask.to(wide.device), tilt.to(wide.device)):
        # Short steps are quicker, but rounding needs the varied points of full ones.
        methods.append(Subgradient(family, region, overrun, 0.5 if has_swaps else 1.0, problem.device))
        _take_bound(run, methods[-1])
    for method in sorted(methods, key=_the_bound):
        if not run.is_done:
            with stop.part((1 if has_swaps else 0.6) / min(len(methods), 2)) as part:
                _descend(run, method, part)


def _descend(run: Run, method: Subgradient, stop: StoppingCriterion) -> None:
    """Where there are swaps, they start anew from its point now and then, for a better set makes for better steps."""
    swaps = run.local_search.swaps
    steps, goes_on = 32 if swaps.applies else math.inf, True
    # An LP or a matroid's greedy algorithm takes about a millisecond more.
    is_slow = run.problem.rows.tests or not run.problem.relaxation.region.has_closed_form
    weight = 1 + run.problem.iterations_for(1e6 if is_slow else 0)
    while goes_on and not run.is_done:
        started = stop.used
        try:
            goes_on = method.run(run.pool.best, run.enough(), stop, steps, weight)
        finally:
            _take_bound(run, method)
        if swaps.applies and not run.is_done:
            turn = 0.75 * (stop.used - started)
            steps *= max(swaps.follow(method.x, stop, turn) / (turn or 1), 1)
            run.report()


def _take_bound(run: Run, method: Subgradient) -> None:
    with uninterrupted():
        run.certifier.test_majorant(method.constant, method.slopes, run.pool.masks, run.pool.values)
    run.prove(method.bound)
    run.subgradient = min(run.subgradient or method, method, key=_the_bound)


def _round_and_refill(run: Run, stop: StoppingCriterion) -> None:
    """Of two fractional points: the bound's, and that of the paper's algorithm."""
    problem, points = run.problem, []
    if method := run.subgradient:
        points += [(method.x, 1.0), (method.x, 0.9)]
    if run.pipeline and (relaxation := run.pipeline.relaxation) and relaxation.b:
        points.append((relaxation.x.to(problem.device).double() / relaxation.b, 1.0))
    for number, (x, b) in enumerate(points):
        if not run.is_done:
            with stop.part(1 / min(len(points) - number, 2), patience=2) as part:
                round_and_refill(problem, run.pool, x, b, part)


def _follow(run: Run, stop: StoppingCriterion) -> None:
    assert run.subgradient
    follow(run.problem, run.pool, run.subgradient.x, run.subgradient.slopes)


def _can_follow(run: Run) -> bool:
    return _needs_other_starts(run) and not run.problem.is_down_closed and bool(run.subgradient)


def _can_branch(run: Run) -> bool:
    problem, method = run.problem, run.subgradient
    if run.is_done or problem.rows.tests or in_lockstep() or method is None or not math.isfinite(run.bound):
        return False
    # Reduced costs can't bridge a wider gap, and finding them may take an LP.
    may_fix = run.bound - run.pool.best < 4 * float(method.slopes.abs().max())
    # Where the simplex method is too slow for one LP, so is HiGHS.
    is_hopeless = problem.is_down_closed and problem.rows.polytope.is_rough
    return may_fix or (not is_hopeless and (problem.f.is_modular or problem.f.n <= SMALL_PROGRAM))


def _branch_and_bound(run: Run, stop: StoppingCriterion) -> None:
    problem, pool, method = run.problem, run.pool, run.subgradient
    assert method is not None
    if not stop.is_timed:
        nodes = problem.passes_in(stop) * problem.size / READS_PER_SECOND * NODES_PER_SECOND
        stop = StoppingCriterion(iterations=max(nodes, FEWEST_NODES))
    cutoff = run.enough() if run.is_whole else pool.best
    subcube = fix_by_reduced_costs(problem, pool.incumbent, method.constant, method.slopes, cutoff)
    branching = Branching(problem, pool, subcube, stop, run.bound)
    try:
        branching.run(run.enough)
    finally:
        run.prove(max(branching.bound, cutoff))


def _search(run: Run, stop: StoppingCriterion) -> None:
    traded, interval = 0.0, min(stop.total / 8, 1.0 if stop.is_timed else math.inf)
    method = run.subgradient
    for _ in run.local_search.search(stop):
        if method and not method.is_settled and stop.progress > 0.5:
            # A better set makes for better steps.
            with stop.part(0.3) as part:
                _descend(run, method, part)
            method = None
        run.report()
        if stop.used - traded > interval:
            run.trade(is_last=False)
            traded = stop.used
        if run.is_done:
            return


REPAIR = StageSpec("repair", _repair, 0.5, GRACE / 2, always)
DESCEND = StageSpec(
    "descend", _descend_from_start, 0.6, when=lambda run: not run.is_done and has_good_start(run), patience=1.2
)
MINIMUM_CUT = StageSpec("minimum cut", _cut, 0.7, GRACE / 2, lambda run: is_a_cut(run.problem))
MEND = StageSpec("mend", _mend, 0.6, GRACE / 3, _must_mend)
BUNDLES = StageSpec(
    "bundles", _add_bundles, 0.3, GRACE / 3, lambda run: has_bundles(run.problem) and _is_unproved(run), patience=2
)
GREEDY = StageSpec("greedy", _greedy, 0.75, GRACE / 2, _is_unproved, is_optional=False)
FILL = StageSpec("fill", _fill, 0.2, GRACE / 3, lambda run: run.unfinished is not None and not run.problem.rows.tests)
QUICK_START = StageSpec(
    "quick start",
    _quick_start,
    0.8,
    GRACE / 2,
    lambda run: run.problem.has_read_data and _is_unproved(run) and run.local_search.has_quick_start(run.stop),
)
PREMISES = StageSpec("premises", _test_premises, 0.04, GRACE / 6, lambda run: not run.problem.is_built_in)
FIRST_BOUND = StageSpec("first bound", _first_bound, 0.3, GRACE / 2, _is_unproved, _the_bound)
# A ratio says nothing about a total cost.
RELAX_AND_ROUND = StageSpec(
    "relax and round", _relax_and_round, 0.13, GRACE / 2, lambda run: not run.problem.has_opening_costs
)
ENUMERATE = StageSpec("enumerate", _enumerate, 0.5, GRACE / 2, _can_enumerate)
SERVE_ALL = StageSpec("serve all", _serve_all, 0.5, when=_leaves_clients_out)
EXCHANGE = StageSpec("exchange", _exchange, 0.3, when=_can_exchange, patience=2)
DISTORTED_GREEDY = StageSpec(
    "distorted greedy", _distorted_greedy, 0.3, when=lambda run: _needs_other_starts(run) and has_penalties(run.problem)
)
BOUND = StageSpec("bound", _bound, 0.36, reports=_the_bound)
ROUND_AND_REFILL = StageSpec("round and refill", _round_and_refill, 0.1, when=_needs_other_starts)
FOLLOW = StageSpec("follow", _follow, 0.2, when=_can_follow)
BRANCH_AND_BOUND = StageSpec("branch and bound", _branch_and_bound, 0.8, when=_can_branch)
SEARCH = StageSpec("search", _search)
