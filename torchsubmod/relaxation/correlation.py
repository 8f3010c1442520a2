"""The correlation gap at a point: how much of the concave closure f⁺(x) independent sampling keeps."""

from dataclasses import dataclass
from statistics import NormalDist

import numpy as np
import torch
from torch import Tensor

from torchsubmod._core.chunks import sizes
from torchsubmod._core.draws import Sampler, Seed, Stream, fixed_seed
from torchsubmod._core.entry_points import long_entry_point
from torchsubmod._core.inputs import ArrayLike, as_count, as_point
from torchsubmod._core.masks import all_masks, all_subsets
from torchsubmod._core.numerics import running_sums
from torchsubmod._pickles import pickled_record
from torchsubmod.constraints.base import Constraint
from torchsubmod.constraints.polytopes.cvxpy_program import solve_lp
from torchsubmod.errors import InputError, SolverError
from torchsubmod.objectives.base import SetFunction
from torchsubmod.objectives.inspection import check_data, check_objective, check_submodular, values_of
from torchsubmod.objectives.protocols.bounding import Anchors
from torchsubmod.relaxation.balance import measure_balance
from torchsubmod.relaxation.extension import MultilinearExtension

#: Up to this many fractional coordinates, every set is a column of the LP.
EXACT_UP_TO = 14
_ROUNDS, _SETS_PER_ROUND, _FLIPS = 20, 32, 20


@pickled_record("Interval")
@dataclass(frozen=True)
class Interval:
    """An `estimate` of a quantity that lies between `lower` and `upper`. If `exact` is true, all three are equal."""

    estimate: float
    lower: float
    upper: float
    exact: bool = False

    @staticmethod
    def at(value: float) -> "Interval":
        return Interval(value, value, value, exact=True)


@long_entry_point
def concave_closure(f: SetFunction, x: ArrayLike, seed: Seed = 0) -> Interval:
    """f⁺(x), the highest E[f] of any distribution over sets that has the marginals x (Definition 4.4).

    The result is exact if at most 14 coordinates of x are fractional. Otherwise both ends of the interval are proved.
    The lower end, which is also the estimate, comes from a distribution. The upper end comes from a modular function
    above f, assumes that f is submodular, and is often loose.
    """
    check_objective(f)
    check_data(f)
    f, x = f.detached(torch.float64), as_point("x", x, f.n).to(f.device).to(torch.float64)
    is_free = (x > 0) & (x < 1)
    free = is_free.nonzero()[:, 0]
    if len(free) <= EXACT_UP_TO:
        sets = sets_around(x)
        return Interval.at(_best_distribution(values_of(f, sets), sets[:, free], x[free])[0])
    check_submodular(f, "the bound on its concave closure")

    generator = Stream(seed, "closure").on(x.device)
    # The level sets alone can already be mixed to x.
    levels = (x >= x[free].unique()[:, None]), (x == 1)[None]
    sets = torch.cat([*levels, _systematic_sample(x, generator)])
    values = values_of(f, sets)
    for _ in range(_ROUNDS):
        _, used, prices = _best_distribution(values, sets[:, free], x[free])
        fresh = _systematic_sample(x, generator)
        starts = torch.cat([sets[used[-_SETS_PER_ROUND:]], fresh])
        found = _climb(f, starts, x.new_zeros(f.n).index_copy_(0, free, prices), is_free)
        sets, values = torch.cat([sets, fresh, found]), torch.cat([values, values_of(f, torch.cat([fresh, found]))])
    lower = _best_distribution(values, sets[:, free], x[free])[0]
    constants, slopes = Anchors(f.for_bounding()).majorants(torch.cat([*levels, found, (x > 0)[None]]))
    return Interval(lower, lower, max(lower, float((constants + slopes @ x).min())))


def sets_around(x: Tensor) -> Tensor:
    """Every set that R(x) can be, in the order of `all_masks` on the fractional coordinates."""
    free = ((x > 0) & (x < 1)).nonzero()[:, 0]
    return (x == 1).repeat(2 ** len(free), 1).index_copy_(1, free, all_masks(len(free), x.device))


def _best_distribution(values: Tensor, sets: Tensor, x: Tensor) -> tuple[float, Tensor, Tensor]:
    """The best mean over mixtures of `sets` with marginals x, the sets that it uses, and the elements' prices."""
    worth, rows = values.cpu().numpy(), np.vstack([sets.cpu().numpy().T, np.ones(len(sets))])
    unit, targets = float(np.ptp(worth)) or 1.0, np.r_[x.cpu().numpy(), 1]
    found = solve_lp((worth.min() - worth) / unit, rows, targets, equal=True)
    if found is None:
        raise SolverError("HiGHS found no distribution with the marginals x.")
    return (
        float(worth @ found.x),
        values.new_tensor(found.x).nonzero()[:, 0],
        unit * values.new_tensor(found.duals[:-1]),
    )


def _systematic_sample(x: Tensor, generator: torch.Generator) -> Tensor:
    """Sets with marginals x and nearly equal sizes, which suits diminishing returns."""
    order = torch.rand(_SETS_PER_ROUND, len(x), generator=generator, device=x.device).argsort(1)
    ends = running_sums(x[order], 1) + torch.rand(_SETS_PER_ROUND, 1, generator=generator, device=x.device)
    hit = ends.floor() > (ends - x[order]).floor()
    return (torch.zeros_like(hit).scatter_(1, order, hit) | (x == 1)) & (x > 0)


def _climb(f: SetFunction, sets: Tensor, prices: Tensor, is_free: Tensor) -> Tensor:
    """Flip single elements while that raises f(S) minus the prices of S."""
    for _ in range(_FLIPS):
        profits = f.gains(sets) - prices
        best, element = (torch.where(sets, -profits, profits) * is_free).max(1, keepdim=True)
        sets = sets.scatter(1, element, sets.gather(1, element) ^ (best > 0))
    return sets


#: Up to this support, a constraint's gap is an LP over all sets.
GAP_EXACT_UP_TO = 10
_RISK = 1e-3
_LP_SAMPLES = 256


@long_entry_point
def correlation_gap(subject: SetFunction | Constraint, x: ArrayLike, samples: int = 10_000, seed: Seed = 0) -> Interval:
    """The correlation gap of an objective or a constraint at the point x.

    For an objective f ≥ 0 it is F(x) / f⁺(x), and is exact if at most 14 coordinates of x are fractional.

    For a constraint and x ∈ P, it is the best balance that any scheme has at x. That equals the least E[weight of the
    heaviest feasible subset of R(x)] / y·x over weights y ≥ 0 (Theorem 4.6). It is exact if at most 10 entries of x are
    positive. Otherwise the interval runs from the balance of `c.scheme` to that ratio for some hard weights.

    Args:
        subject: the objective or the constraint.
        samples: the number of draws where the result is not exact. The interval then has about 99.9% confidence.
    """
    samples, seed = as_count("samples", samples, low=2), fixed_seed(seed)
    if isinstance(subject, SetFunction):
        return _of_function(subject, x, samples, seed)
    if not isinstance(subject, Constraint):
        raise InputError(f"subject must be a SetFunction or a Constraint, not {type(subject).__name__}.")
    x = subject.admit(x, 1.0)[0].double()
    if int(x.count_nonzero()) <= GAP_EXACT_UP_TO:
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
