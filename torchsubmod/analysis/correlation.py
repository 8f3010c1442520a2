"""The correlation gap at a point: how much of the best correlated outcome independent sampling keeps (§4.3)."""

from statistics import NormalDist

import numpy as np
import torch
from torch import Tensor

from torchsubmod._core.chunks import sizes
from torchsubmod._core.draws import Sampler, Seed, Stream, fixed_seed
from torchsubmod._core.entry_points import long_entry_point
from torchsubmod._core.inputs import ArrayLike, as_count, as_point
from torchsubmod._core.masks import all_subsets
from torchsubmod.analysis.balance import measure_balance
from torchsubmod.analysis.closure import Interval, concave_closure, sets_around
from torchsubmod.constraints.base import Constraint
from torchsubmod.errors import InputError, SolverError
from torchsubmod.extension import MultilinearExtension
from torchsubmod.objectives.base import SetFunction
from torchsubmod.objectives.inspection import check_objective, values_of
from torchsubmod.polytopes.cvxpy_program import solve_lp

#: Up to this support, a constraint's gap is an LP over all sets.
EXACT_UP_TO = 10
_RISK = 1e-3
_LP_SAMPLES = 256


@long_entry_point
def correlation_gap(subject: SetFunction | Constraint, x: ArrayLike, samples: int = 10_000, seed: Seed = 0) -> Interval:
    """For a function f ≥ 0, F(x) / f⁺(x). For a constraint, the best balance that any scheme has at x ∈ P.

    The latter is the least E[weight of the heaviest feasible subset of R(x)] / y·x over weights y ≥ 0 (Theorem 4.6).
    It is exact for a support of at most 10, and a function's for at most 14 fractional coordinates. Otherwise the
    interval holds with a confidence of about 99.9%.
    """
    samples, seed = as_count("samples", samples, low=2), fixed_seed(seed)
    if isinstance(subject, SetFunction):
        return _of_function(subject, x, samples, seed)
    if not isinstance(subject, Constraint):
        raise InputError(f"subject must be a SetFunction or a Constraint, not {type(subject).__name__}.")
    x = subject.admit(x, 1.0)[0].double()
    if int(x.count_nonzero()) <= EXACT_UP_TO:
        return Interval.at(_exactly(subject, x))
    return _between_scheme_and_weights(subject, x, samples, seed)


def _of_function(f: SetFunction, x: ArrayLike, samples: int, seed: int) -> Interval:
    check_objective(f)
    f, x = f.detached(torch.float64), as_point("x", x, f.n).to(f.device).to(torch.float64)
    closure, margin = concave_closure(f, x, seed), 0.0
    if closure.exact:
        mean = float(all_subsets(x[(x > 0) & (x < 1)])[1] @ values_of(f, sets_around(x)))
    else:
        F = MultilinearExtension(f, None if f.has_closed_form else samples, seed)
        # Unlike `estimate`, this gives a standard error without paying for the gains.
        value, stderr = F.difference(x, torch.zeros_like(x))
        mean, margin = float(value + f(torch.zeros_like(x))), NormalDist().inv_cdf(1 - _RISK / 2) * float(stderr)
    if mean + margin < -f.roundoff * abs(closure.upper):
        raise InputError(f"F(x) is {mean:g}, but the correlation gap is defined for non-negative functions.")

    def share(part: float, whole: float) -> float:
        return min(max(part / whole, 0.0), 1.0) if whole > 0 else 1.0

    ends = share(mean - margin, closure.upper), share(mean + margin, closure.lower)
    return Interval(share(mean, closure.estimate), *ends, exact=closure.exact)


def _exactly(c: Constraint, x: Tensor) -> float:
    """DP1 with a variable for each set's weighted rank: at least its subsets', and its own weight if it is feasible."""
    from scipy.sparse import block_array, csr_array, eye_array

    support = x.nonzero()[:, 0]
    if len(support) == 0:
        return 1.0
    subsets, chances = all_subsets(x[support])
    feasible = c.is_feasible(subsets.new_zeros(len(subsets), c.n).index_copy_(1, support, subsets)).cpu().numpy()
    sets, masses, rank = subsets.cpu().numpy(), x[support].cpu().numpy(), eye_array(len(subsets), format="csr")
    larger, element = sets.nonzero()
    rows = [
        [None, rank[larger - 2**element] - rank[larger]],
        [csr_array(sets[feasible].astype(float)), -rank[feasible.nonzero()[0]]],
        [csr_array(-masses[None]), None],
    ]
    limits = np.r_[np.zeros(len(larger) + feasible.sum()), -1]
    cost = np.r_[np.zeros(len(support)), chances.cpu().numpy()]
    found = solve_lp(cost, block_array(rows), limits)
    if found is None:
        raise SolverError("HiGHS found no weights for the correlation gap.")
    return min(float(cost @ found.x), 1.0)


def _between_scheme_and_weights(c: Constraint, x: Tensor, samples: int, seed: int) -> Interval:
    """Any scheme's least balance is below the gap, and the ratio of any weights is above it."""
    scheme, support = c.scheme(x, 1.0, seed), x > 0
    balance = measure_balance(scheme, samples, seed, confidence=1 - _RISK / 2)
    lower = max(float(balance.lower[support].min()), scheme.c)

    # The hardest weights lie on the elements that a good scheme serves worst.
    rates = balance.estimate.nan_to_num(2)
    cuts = rates[support].quantile(x.new_tensor([0.1, 0.5, 1.0]))
    weights = (rates <= cuts[:, None]).double()
    region, sampler, generator = c.polytope.remembering(), Sampler(x), Stream(seed, "weights").on(x.device)
    chunks = []
    for size in sizes(samples if region.has_closed_form else min(samples, _LP_SAMPLES), weights.numel(), x.device):
        sampled = sampler.draw(size, generator)[:, None] * weights
        # The mean of the sampled weight is known, so only the loss against it needs estimating.
        chunks.append((sampled.sum(2) - region.linear_bound(sampled)) / (weights @ x))
    losses = torch.cat(chunks)
    z = NormalDist().inv_cdf(1 - _RISK / 2 / len(weights))
    upper = float((1 - losses.mean(0) + z * losses.std(0) / len(losses) ** 0.5).min())
    upper = min(max(upper, lower), 1.0)
    return Interval(min(max(float(1 - losses.mean(0).max()), lower), upper), lower, upper)
