"""The full solver: greedy, the paper's algorithm, a bound and a search."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

from torchsubmod._core.clock import seconds_now
from torchsubmod._core.collectives import Group
from torchsubmod._core.draws import Seed, fixed_seed
from torchsubmod._core.entry_points import long_entry_point
from torchsubmod._core.inputs import ArrayLike
from torchsubmod.bounds.in_costs import seconds_for_cost, with_cost, without_cost
from torchsubmod.constraints.base import Constraint
from torchsubmod.objectives.base import SetFunction
from torchsubmod.objectives.moves import has_swaps
from torchsubmod.search.problem import Problem
from torchsubmod.solution import Solution
from torchsubmod.solvers import stages
from torchsubmod.solvers.arguments import checked_start, checked_time_limit
from torchsubmod.solvers.call import Call, on_all_ranks
from torchsubmod.solvers.costly import counted, maximize_costly
from torchsubmod.solvers.run import Run, StageSpec
from torchsubmod.solvers.sketched import maximize_on_sketches

_FOR_RULES = stages.MINIMUM_CUT, stages.MEND, stages.BUNDLES
_GREEDY = stages.GREEDY, stages.FILL
_FIRST_CLAIMS = stages.QUICK_START, stages.PREMISES, stages.FIRST_BOUND
_BETTER_SETS = stages.ENUMERATE, stages.SERVE_ALL, stages.DISTORTED_GREEDY, stages.EXCHANGE
_PROOF = stages.BOUND, stages.ROUND_AND_REFILL, stages.FOLLOW, stages.BRANCH_AND_BOUND
_LATER = stages.RELAX_AND_ROUND, *_BETTER_SETS, *_PROOF, stages.SEARCH
STAGES = *_FOR_RULES, *_GREEDY, *_FIRST_CLAIMS, *_LATER


def _warm_stages(run: Run) -> Iterator[StageSpec]:
    """After a good start, what improves a set comes early. Where the bound is mostly tight, its steps do that best."""
    # Greedy shows whether the start is good. Under lower limits it is slow, and the stages before it show that too.
    first = (*_GREEDY, stages.DESCEND) if run.problem.is_down_closed else (stages.DESCEND, *_GREEDY)
    yield from (stages.REPAIR, *_FOR_RULES, *first, *_FIRST_CLAIMS)
    if not stages.has_good_start(run):
        yield from _LATER
        return
    pipeline = replace(stages.RELAX_AND_ROUND, when=lambda run: not run.is_solved and stages.RELAX_AND_ROUND.when(run))
    early, f = (replace(stages.SEARCH, share=0.25), pipeline), run.problem.as_given
    yield from (
        *_BETTER_SETS,
        *((*_PROOF, *early) if f.is_modular or has_swaps(f) else (*early, *_PROOF)),
        stages.SEARCH,
    )


@long_entry_point
def maximize(
    f: SetFunction,
    c: Constraint | None = None,
    *,
    start: Solution | ArrayLike | None = None,
    max_changes: int | None = None,
    max_evaluations: int | None = None,
    seed: Seed = 0,
    time_limit: float | None = None,
    progress: bool | None = None,
    group: Group | None = None,
) -> Solution:
    """The best set that a search finds, with a proved bound on the optimum.

    It runs `greedy` and `relax_and_round(fill=False)`, tightens the bound, tries branch and bound, and improves the set
    by local search. It ends once the bound proves the set optimal, or when it is time to stop. Ctrl-C returns the best
    set so far, within half a second.

    Without `time_limit`, the search counts steps and not seconds, so one seed gives one answer. On two cores that
    takes about 4 ms for each element, from 0.15 s to 6 s, and up to 5 s more while a proof seems near. `greedy` and
    `relax_and_round` come on top, which can take minutes for a large cut or LP. The result is never worse than theirs.
    If f has no exact extension, `relax_and_round` runs with fewer samples and steps than it would alone.

    Under lower limits, it first looks for any feasible set: by greedy passes, by rounding an LP, and then by HiGHS's
    branch and bound, for 2,000 nodes or all of `time_limit`. If a sum must equal a given number, it also tries all sets
    of up to four of at most 1,000 elements.

    Args:
        c: the constraint. None allows every set.
        start: a `Solution`, indices or a mask to begin from. If it breaks a limit, it is repaired. The result is never
            worse than the start after any repair.
        max_changes: the most elements that may join or leave `start`, as it was given. A swap is two changes. The bound
            is then on the sets within that limit.
        max_evaluations: the most sets that your own function may be asked for, over all parts of a sum. It is then
            asked only for sets within the upper limits, and a search that saves evaluations replaces the usual one.
            There is no guarantee, and the bound is looser. It changes nothing if all of f is built in.
        time_limit: seconds for the whole call, kept to within 10% and half a second. Compiling comes on top, and so
            does one slow call of your own function. A stage that doesn't finish in its share of the time earns no
            guarantee. If the limit is too short to read the data, the result is the first feasible set, with no bound.
        progress: whether to show a bar. By default, long runs do on a terminal or in a notebook.
        group: a process group whose ranks each search, and trade their best sets. All pass the same arguments, and
            get the same result. The ranks of a `Sharded` f run one search together instead.

    Raises:
        InfeasibleError: if it is proved that no set meets c. The message names the limits that clash, and where it can,
            how far to loosen them.
        SolverError: if no feasible set was found, and none was ruled out.
    """
    started, (c, warm_start) = seconds_now(), checked_start(f, c, start, max_changes)
    f, count = counted(f, max_evaluations, group)
    problem = Problem(f, c, fixed_seed(seed), on_host=True, warm_start=warm_start)
    search = solve if count is None else partial(maximize_costly, count=count)
    return on_all_ranks(search, problem, Call(checked_time_limit(time_limit), started, progress), group)


def solve(problem: Problem, call: Call) -> Solution:
    with call.run("maximize", problem) as run:
        if problem.sketching:
            return maximize_on_sketches(run)
        run.pool.offer_start()
        run.go_through(STAGES if problem.warm_start is None else _warm_stages(run))
        run.trade(is_last=True)
        found = _solution(run)
    if call.clock.is_shared:
        # The ranks must agree on whether there is a cost.
        return with_cost(problem, found)
    try:
        return with_cost(
            problem, found, seconds_for_cost(call.started, call.time_limit or math.inf, run.is_interrupted)
        )
    except KeyboardInterrupt:
        return without_cost(found, "interrupted")


def _solution(run: Run) -> Solution:
    mask, value, pipeline = run.pool.incumbent.clone(), run.pool.best, run.pipeline
    guarantee = max(filter(None, run.guarantees), default=None)
    claims = run.certifier.claims(mask, value, run.bound, guarantee, _status(run))
    is_refuted = run.certifier.refutation
    return Solution(
        indices=mask.nonzero()[:, 0],
        mask=mask,
        value=value,
        **vars(replace(claims, notes=(*claims.notes, *run.notes))),
        stages=tuple(run.stages),
        relaxation=pipeline.relaxation_in(run.problem.as_given.dtype) if pipeline else None,
        rounding=pipeline.rounding if pipeline else None,
        history=tuple(replace(moment, upper_bound=math.inf) if is_refuted else moment for moment in run.history),
    )


def _status(run: Run) -> str:
    """The proof may need a pass over the data, for which there may be no time."""
    try:
        with run.stop:
            if not run.is_interrupted and run.is_solved:
                return "optimal"
    except KeyboardInterrupt:
        run.is_interrupted = True
    return "interrupted" if run.is_interrupted else "completed"
