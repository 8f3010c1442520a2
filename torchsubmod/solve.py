"""The solvers that go from an objective and a constraint to a `Solution`."""

import math
import time
from dataclasses import replace

import torch

from torchsubmod._calls import long_entry_point
from torchsubmod._collectives import Group, Team, TeamClock
from torchsubmod._effort import SECOND, Allowance, Clock, Effort
from torchsubmod._inputs import as_count, as_number, check_same_ground_set, check_type
from torchsubmod._progress import progress_bar
from torchsubmod._random import Seed, fixed_seed
from torchsubmod.baseline import METHODS, Greedy
from torchsubmod.bounds import modular_bound, pass_work
from torchsubmod.certificate import Referee
from torchsubmod.constraints.base import Constraint
from torchsubmod.constraints.quotas import Cardinality
from torchsubmod.errors import InputError, SolverError
from torchsubmod.guessing import run_with_guesses
from torchsubmod.objectives.base import SetFunction, check_objective
from torchsubmod.pipeline import Options, run_pipeline
from torchsubmod.portfolio import GRACE, Portfolio, default_work
from torchsubmod.relaxation.relax import Relaxation
from torchsubmod.search.greedy import pick_in_order
from torchsubmod.search.problem import Problem
from torchsubmod.solution import Solution, Stage
from torchsubmod.teamwork import check_same_problem, same_solution

# Tightening greedy's bound may take this share of the picks' work, or a moment.
_BOUND_SHARE, _LEAST_BOUND_WORK = 0.5, 0.01 * SECOND


@long_entry_point
def maximize(
    f: SetFunction,
    c: Constraint | None = None,
    *,
    seed: Seed = 0,
    time_limit: float | None = None,
    progress: bool | None = None,
    group: Group | None = None,
) -> Solution:
    """The best set that a search from `greedy` and `relax_and_round` finds, with a proved bound on the optimum.

    It ends early once the bound proves the set optimal. Ctrl-C returns the best set so far.

    Args:
        c: the constraint. None allows every set.
        time_limit: seconds for the whole call. Without it, the work is fixed by the problem's size, and one seed
            gives one answer.
        progress: whether to show a bar. By default, long runs do on a terminal or in a notebook.
        group: a process group whose ranks each search, and trade their best sets. All pass the same arguments, and
            get the same result. The ranks of a `Sharded` f run one search together instead.
    """
    started, c, seed = time.perf_counter(), _checked_constraint(f, c), fixed_seed(seed)
    time_limit = None if time_limit is None else as_number("time_limit", time_limit)
    if time_limit == 0:
        raise InputError("time_limit is 0, but must be positive. For no limit, pass None.")
    team = f._team or (None if group is None else Team(group))
    if team is None:
        return _search(Problem(f, c, seed), time_limit, started, progress, Clock(), None)
    clock, rivals = TeamClock(team, lockstep=f._team is not None), None if f._team else team
    with clock.holding_interrupts():
        check_same_problem(team, f, c, seed, time_limit)
        problem = Problem(f, c, seed + (team.rank << 64 if rivals else 0))
        return same_solution(
            team, _search(problem, time_limit, started, progress if team.rank == 0 else False, clock, rivals)
        )


def _search(
    problem: Problem, time_limit: float | None, started: float, progress: bool | None, clock: Clock, rivals: Team | None
) -> Solution:
    if time_limit is None:
        effort = Effort(default_work(problem), by_clock=False, clock=clock)
    else:
        # A shared clock has run since the call began.
        spent = 0 if clock.is_shared else time.perf_counter() - started
        effort = Effort(max(time_limit - spent, 0) * SECOND, by_clock=True, grace=GRACE, clock=clock)
    with progress_bar("maximize", 100, progress) as bar:
        run = Portfolio(problem, effort, bar, started, rivals)
        run.run()
    status = "optimal" if run.is_optimal else "interrupted" if run.is_interrupted else "completed"
    mask, value = run.population.masks[0].clone(), run.population.best
    claims = run.referee.claims(mask, value, run.bound, max(filter(None, run.guarantees), default=None), status)
    return Solution(
        indices=mask.nonzero()[:, 0],
        mask=mask,
        value=value,
        **vars(claims),
        stages=tuple(run.stages),
        relaxation=_in_dtype(run.pipeline.relaxation, problem.as_given.dtype) if run.pipeline else None,
        rounding=run.pipeline.rounding if run.pipeline else None,
        history=tuple(
            replace(moment, upper_bound=math.inf) if run.referee.refutation else moment for moment in run.history
        ),
    )


@long_entry_point
def greedy(
    f: SetFunction,
    c: Constraint | None = None,
    *,
    method: str = "lazy",
    epsilon: float = 0.01,
    fill: bool = False,
    seed: Seed = 0,
    progress: bool | None = None,
) -> Solution:
    """Add the element that gains most, while one gains and fits. Ties go to the lowest index.

    Where elements differ in cost, it also goes by gain per cost, and for a non-monotone f with no constraint it
    also runs double greedy. The best pass is returned, with `indices` in the order picked and their `gains`.

    Args:
        c: the constraint. None allows every set.
        method: "lazy" is exact greedy. "stochastic" looks only at a sample in each step, which misses with
            probability `epsilon`. "random" picks among the best few, which has a guarantee for a non-monotone f.
        fill: go on with the elements that gain nothing and lose nothing, by index. Use it to get exactly k.
        progress: whether to show a bar. By default, long runs do on a terminal or in a notebook.
    """
    started, problem = time.perf_counter(), Problem(f, _checked_constraint(f, c), fixed_seed(seed))
    if method not in METHODS:
        raise InputError(f"method is {method!r}, but must be one of {', '.join(map(repr, METHODS))}.")
    if not 0 < as_number("epsilon", epsilon, high=1) < 1:
        raise InputError(f"epsilon is {epsilon!r}, but must lie between 0 and 1.")
    precise, c = problem.precise, problem.c
    allowance = Allowance()
    with progress_bar("greedy", None, progress) as bar, allowance.share(math.inf):
        run = Greedy(problem, bar.update)
        guarantee = run.lazy() if method == "lazy" else run.random() if method == "random" else run.stochastic(epsilon)
        best = max(run.passes, key=lambda own: float(precise(own.picks.mask(f)))) if run.passes[1:] else run.passes[0]
        if fill:
            pick_in_order(best, best.addable() & problem.fresh(), least_gain=0)
    picks = best.picks
    while not c.is_feasible(mask := picks.mask(f)):
        # A test on the edge of its tolerance may judge the whole set otherwise than it did the last step.
        if not picks.order:
            raise SolverError(f"{c!r} does not allow the empty set.")
        del picks.order[-1], picks.gains[-1]
        problem.doubt = "The constraint refused a set whose every step it had allowed."
    value, ending = float(precise(mask)), "no_gain" if best.addable().any() else "completed"
    picked, bounds = time.perf_counter(), problem.quick_bounds(mask, is_maximal=ending == "completed")
    bound = next(bounds)
    with allowance.share(max(_BOUND_SHARE * (allowance.now() + pass_work(precise)), _LEAST_BOUND_WORK)):
        for lower in bounds:
            bound = lower
    claims = Referee(problem).judge(mask, value, bound, guarantee, ending)
    return Solution(
        indices=torch.tensor(picks.order, dtype=torch.long, device=mask.device),
        mask=mask,
        value=value,
        **vars(claims),
        stages=(
            Stage("greedy", value, picked - started),
            Stage("bound", claims.upper_bound, time.perf_counter() - picked),
        ),
        gains=torch.tensor(picks.gains, dtype=torch.float64, device=mask.device),
    )


@long_entry_point
def relax_and_round(
    f: SetFunction,
    c: Constraint | None = None,
    *,
    algorithm: str | None = None,
    samples: int | None = None,
    seed: Seed = 0,
    b: float | None = None,
    rounding: str | None = None,
    guess: int = 0,
    gradient_samples: int | None = None,
    steps: int | None = None,
    progress: bool | None = None,
) -> Solution:
    """Relax into bP, round many samples, and return the best (Theorem 1.5).

    Args:
        c: the constraint. None allows every set.
        algorithm: as in `relax`, like `steps` and `progress`.
        samples: how many sets to round: by default 1,024, or as few as 8 where swaps are costly.
        b: the scale. The default gives the best guarantee.
        rounding: "swap", the default for a single matroid, loses nothing. "contention" serves every constraint.
        guess: first try every set of this many elements, which raises the guarantee under knapsacks with large
            items (Corollary 4.16). It runs the pipeline once for each, and refuses more than 10,000.
        gradient_samples: the `samples` of the `MultilinearExtension`.
    """
    c = _checked_constraint(f, c)
    if rounding not in (None, "swap", "contention"):
        raise InputError(f"rounding is {rounding!r}, but must be 'swap' or 'contention'.")
    options = Options(
        algorithm=algorithm,
        samples=_optional_count("samples", samples),
        seed=fixed_seed(seed),
        b=None if b is None else as_number("b", b, high=1),
        rounding=rounding,
        gradient_samples=_optional_count("gradient_samples", gradient_samples),
        steps=_optional_count("steps", steps),
        progress=progress,
    )
    guess, problem = as_count("guess", guess), Problem(f, c, options.seed)
    precise = problem.precise
    best = run_with_guesses(problem.f, c, guess, options) if guess else run_pipeline(problem.f, c, options)
    if not c.is_feasible(best.mask):
        raise SolverError(f"The rounding kept a set that {c!r} does not allow.")

    started, mask = time.perf_counter(), best.mask & problem.rules.usable
    value, bound = float(precise(mask)), modular_bound(precise, c, mask, problem.anchors)
    claims = Referee(problem).judge(mask, value, bound, best.guarantee, "completed")
    return Solution(
        indices=mask.nonzero()[:, 0],
        mask=mask,
        value=value,
        **vars(claims),
        stages=(
            Stage("relax", best.relaxation.value if best.relaxation else value, best.relax_seconds),
            Stage("round", value, best.round_seconds),
            Stage("bound", claims.upper_bound, time.perf_counter() - started),
        ),
        relaxation=_in_dtype(best.relaxation, f.dtype),
        rounding=best.rounding,
    )


def _in_dtype(relaxation: Relaxation | None, dtype: torch.dtype) -> Relaxation | None:
    return relaxation and replace(relaxation, x=relaxation.x.to(dtype))


def _optional_count(name: str, value: int | None) -> int | None:
    return None if value is None else as_count(name, value, low=1)


def _checked_constraint(f: SetFunction, c: Constraint | None) -> Constraint:
    check_objective(f)
    c = Cardinality(f.n, f.n) if c is None else c
    check_type("c", c, Constraint, "For at most k elements, pass Cardinality(n, k)")
    check_same_ground_set("The objective and the constraint", f.n, c.n)
    return c
