"""Every form of greedy that suits a problem, and the ratio that the best of them has."""

from torchsubmod._random import Stream
from torchsubmod.search.greedy import Picks, double_greedy, lazy_greedy, pick_in_order
from torchsubmod.search.problem import Problem


def run_greedy(problem: Problem, passes: list[Picks]) -> float | None:
    """Append each pass as it begins, so that an interruption loses nothing. Returns the guarantee.

    The pass by gain starts with the best single element, so it is worth at least as much.
    """
    f, c, rules = problem.f, problem.c, problem.rules

    def begin() -> Picks:
        passes.append(Picks())
        return passes[-1]

    lazy_greedy(f, rules, problem.singles, begin())
    costs = problem.costs[rules.usable]
    if c._matroid_count() != 1 and len(costs) and costs.min() < costs.max():
        lazy_greedy(f, rules, problem.singles, begin(), problem.costs)
    is_monotone = f.monotone
    if rules.is_free and not is_monotone and not f.is_modular and rules.usable.any():
        unit = float(problem.singles.abs().max()) or 1.0
        mask = double_greedy(f, rules.usable, unit, Stream(problem.seed, "double greedy").on(f.device))
        if f(mask) > f(passes[0].mask(f)):
            pick_in_order(f, mask, begin())
    if not f.is_nonnegative():
        return None
    if rules.is_free:
        return 1.0 if is_monotone or f.is_modular else 0.5
    return c._greedy_ratio(f.is_modular) if is_monotone else None
