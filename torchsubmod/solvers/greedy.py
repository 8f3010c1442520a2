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
    """Repeatedly add the element that gains most, as long as one fits and gains. Ties go to the lowest index.

    The default method makes further passes where they help, and returns the best one:

    - Where elements differ in cost, a pass goes by gain per cost. Under one budget, each prefix of that pass is also
      tried with one more element.
    - For a non-monotone f, it runs double greedy if there is no constraint. Under several matroids, it runs
      simultaneous greedy if the guarantee needs that.
    - Under lower limits, it takes only elements with which the limits can still be met, and then continues at a loss
      until they are met. Unless the limits form one matroid, it also tries meeting them first, and meeting them last.
      Equalities and narrow ranges may need HiGHS, which can take seconds.

    Greedy takes an element only after its prerequisites. So `maximize` can be far better under `Requires`, and where
    elements pay only together.

    The `upper_bound` costs one to four passes over the data in float64, and an LP only if that LP is small.

    Args:
        c: the constraint. None allows every set.
        method: "lazy" is exact greedy. "stochastic" looks at only (n / k)·log(1 / epsilon) random candidates in each
            step, for sets of up to k elements. "random" takes one of the k best at random in each of k steps, and then
            fills up greedily. "simultaneous" grows several disjoint sets side by side and returns the best. The last
            two are meant for a non-monotone f.
        epsilon: between 0 and 1, what "stochastic" gives up of its approximation ratio.
        fill: also add the elements that neither gain nor lose, by index. To get k elements even at a loss, use the
            constraint `Exactly`.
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
