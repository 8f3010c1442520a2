"""What a `Solution` claims, held to the truth. Comparisons are written so that NaN fails them."""

import math

import numpy as np
from scipy.special import rel_entr

# A value may be off by this share of its terms, which is 64 roundings in float64.
_ROUNDING = 2.0**-46
_OPTIMAL, _GUARANTEE = 1e-6, 1e-4
# A true guarantee in expectation is refuted by so many runs with at most this probability.
_RUNS, _FALSE_ALARM = 64, 1e-9


def members_of(solution):
    return np.flatnonzero(solution.mask.numpy()).tolist()


def is_optimum(solution, truth):
    """Up to a few units in the last place."""
    value = truth.value(members_of(solution))
    return truth.optimum - value <= 4 * math.ulp(value)


def false_claims(solution, truth, is_submodular=True):
    """Yields the name of each false claim but the guarantee, and the evidence."""
    members = members_of(solution)
    if sorted(solution.indices.tolist()) != members:
        yield "indices", f"{solution.indices.tolist()}, but the mask holds {members}"
    if not truth.is_feasible(members):
        yield "feasible", f"{members} doesn't fit"
    value, size = truth.value_and_size(members)
    if not abs(solution.value - value) <= _ROUNDING * size:
        yield "value", f"{solution.value!r}, but {members} is worth {float(value)!r}"
    bounds = [solution.upper_bound, *(moment.upper_bound for moment in solution.history)]
    if low := [bound for bound in bounds if not bound >= truth.optimum - 2 * math.ulp(truth.optimum)]:
        yield "upper_bound", f"{low[0]!r}, but the optimum is {float(truth.optimum)!r}"
    if solution.status == "not_submodular" and is_submodular:
        yield "not_submodular", "but f is submodular"
    if solution.status == "optimal" and not is_optimum(solution, truth):
        gains = [abs(truth.value([*members, i]) - value) for i in range(truth.n) if i not in members]
        allowed = _OPTIMAL * min(abs(value - truth.value([])), max(gains, default=0)) + 4 * math.ulp(value)
        if (missing := truth.optimum - value) > allowed:
            yield "optimal", f"at {float(value)!r}, which is {float(missing):.3g} short; {float(allowed):.3g} may be"


def false_guarantee(solution, truth, rerun=None):
    """Yields as `false_claims` does. For a guarantee in expectation, `rerun(seed)` solves again."""
    if solution.guarantee is None:
        return
    value, promised = truth.value(members_of(solution)), solution.guarantee * truth.optimum
    if value >= promised - _GUARANTEE * abs(promised):
        return
    if rerun is None or truth.optimum <= 0 or _mean_is_below(solution.guarantee * (1 - _GUARANTEE), truth, rerun):
        yield "guarantee", f"{solution.guarantee:.3g}, but it got {float(value):.9g} of {float(truth.optimum):.9g}"


def _mean_is_below(ratio, truth, rerun):
    """By Chernoff's bound for shares in [0, 1]. Stopping early can only acquit."""
    shares = []
    for seed in range(_RUNS):
        shares.append(np.clip(float(truth.value(members_of(rerun(seed))) / truth.optimum), 0, 1))
        if (mean := np.mean(shares)) >= ratio:
            return False
    return _RUNS * (rel_entr(mean, ratio) + rel_entr(1 - mean, 1 - ratio)) > -math.log(_FALSE_ALARM)
