"""The quick solver: the best pass of greedy, with a bound that takes a few passes over the data."""

from collections.abc import Callable
from functools import partial

import torch

from torchsubmod._core.clock import seconds_now
from torchsubmod._core.draws import Seed, fixed_seed
from torchsubmod._core.entry_points import long_entry_point
from torchsubmod._core.inputs import as_number
from torchsubmod._core.progress import progress_bar
from torchsubmod._core.stopping import StoppingCriterion
from torchsubmod.bounds.certificate import Certifier
from torchsubmod.bounds.in_costs import with_cost
from torchsubmod.bounds.modular import quick_bounds
from torchsubmod.constraints.base import Constraint
from torchsubmod.errors import InputError, SolverError
from torchsubmod.objectives.base import SetFunction
from torchsubmod.objectives.inspection import check_submodular
from torchsubmod.search.greedy import Selection, pick_in_order
from torchsubmod.search.greedy_passes import METHODS, Greedy, best_pass
from torchsubmod.search.problem import Problem
from torchsubmod.solution import Solution, Stage
from torchsubmod.solvers.arguments import checked_constraint, moved
from torchsubmod.solvers.run import Run
from torchsubmod.solvers.sketched import greedy_on_sketches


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

    Under lower limits it takes only what can still be completed, and then goes on at a loss until they are met.
    Where elements differ in cost, it also goes by gain per cost. For a non-monotone f it also runs double greedy if
    there is no constraint, and under several matroids the method "simultaneous" if its ratio needs that. The best
    pass is returned, with `indices` in the order picked and their `gains`.

    Args:
        c: the constraint. None allows every set.
        method: "lazy" is exact greedy. "stochastic" looks only at a sample in each step, which misses with
            probability `epsilon`. "random" picks among the best few, and "simultaneous" grows disjoint sets side by
            side. Those two are for a non-monotone f.
        fill: go on with the elements that gain nothing and lose nothing, by index. Use it to get exactly k.
        progress: whether to show a bar. By default, long runs do on a terminal or in a notebook.
    """
    started, problem = seconds_now(), Problem(f, checked_constraint(f, c), fixed_seed(seed), on_host=True)
    if method not in METHODS:
        raise InputError(f"method is {method!r}, but must be one of {', '.join(map(repr, METHODS))}.")
    if method != "lazy":
        check_submodular(f, f"the method {method!r}")
    if not 0 < as_number("epsilon", epsilon, high=1) < 1:
        raise InputError(f"epsilon is {epsilon!r}, but must lie between 0 and 1.")
    with progress_bar("greedy", None, progress) as bar:
        if problem.sketching:
            run = Run(problem, StoppingCriterion(), bar, started)
            return greedy_on_sketches(run, lambda sketch: _picked(sketch, method, epsilon, fill, lambda: None)[0])
        best, guarantee = _picked(problem, method, epsilon, fill, bar.update)
    c = problem.c
    while not c.is_feasible(mask := best.chosen()):
        # A test on the edge of its tolerance may judge the whole set otherwise than it did the last step.
        if not best.order or not problem.is_down_closed:
            raise SolverError(f"{c!r} does not allow the set of {len(best.order)} elements that greedy arrived at.")
        del best.order[-1], best.gains[-1]
        problem.doubt = "The constraint refused a set whose every step it had allowed."
    value = float(problem.anchors.value_before_gains(mask))
    ending = "completed" if best.is_full or not best.addable().any() else "no_gain"
    picked = seconds_now()
    bound = min(quick_bounds(problem, mask, is_maximal=ending == "completed", is_brief=True))
    picks = torch.tensor(best.order, dtype=torch.long, device=mask.device)
    gains = torch.tensor(best.gains, dtype=torch.float64, device=mask.device)
    (certifier := Certifier(problem)).test_gains(mask, value, picks, gains)
    claims = certifier.judge(mask, value, bound, guarantee, ending)
    found = Solution(
        indices=picks,
        mask=mask,
        value=value,
        **vars(claims),
        stages=(
            Stage("greedy", value, picked - started),
            Stage("bound", claims.upper_bound, seconds_now() - picked),
        ),
        gains=gains,
    )
    return moved(with_cost(problem, found), f.device)


def _picked(
    problem: Problem, method: str, epsilon: float, fill: bool, on_pick: Callable[[], object]
) -> tuple[Selection, float | None]:
    """The best pass, and its guarantee."""
    run = Greedy(problem, on_pick)
    methods: dict[str, Callable[[], float | None]] = {
        "lazy": partial(run.lazy, keeps_picks=True),
        "stochastic": partial(run.stochastic, epsilon),
        "random": run.random,
        "simultaneous": run.simultaneous,
    }
    guarantee = methods[method]()
    if method == "lazy":
        run.mend()
    best = best_pass(problem, run.passes)
    if fill:
        pick_in_order(best, best.addable() & problem.fresh(), least_gain=0)
    return best, guarantee
