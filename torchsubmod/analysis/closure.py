"""The concave closure f⁺(x): the most that f can be worth on average, among all distributions with marginals x."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchsubmod._core.draws import Seed, Stream
from torchsubmod._core.entry_points import long_entry_point
from torchsubmod._core.inputs import ArrayLike, as_point
from torchsubmod._core.masks import all_masks
from torchsubmod._core.scans import running_sums
from torchsubmod._pickles import pickled_record
from torchsubmod.errors import SolverError
from torchsubmod.objectives.base import SetFunction
from torchsubmod.objectives.inspection import check_data, check_objective, values_of
from torchsubmod.objectives.protocols.bounding import Anchors
from torchsubmod.polytopes.cvxpy_program import solve_lp

#: Up to this many fractional coordinates, every set is a column of the LP.
EXACT_UP_TO = 14
_ROUNDS, _SETS_PER_ROUND, _FLIPS = 20, 32, 20


@pickled_record("Interval")
@dataclass(frozen=True)
class Interval:
    """A quantity lies between `lower` and `upper`. If `exact`, they and the estimate are equal."""

    estimate: float
    lower: float
    upper: float
    exact: bool = False

    @staticmethod
    def at(value: float) -> "Interval":
        return Interval(value, value, value, exact=True)


@long_entry_point
def concave_closure(f: SetFunction, x: ArrayLike, seed: Seed = 0) -> Interval:
    """f⁺(x) = max {Σ α_S f(S) : Σ α_S 1_S = x, Σ α_S = 1, α ≥ 0} (Definition 4.4).

    It is exact if at most 14 coordinates are fractional. Otherwise both ends of the interval are proved: the lower
    one, which is also the estimate, by a distribution, and the upper one by a modular function above a submodular f.
    """
    check_objective(f)
    check_data(f)
    f, x = f.detached(torch.float64), as_point("x", x, f.n).to(f.device).to(torch.float64)
    is_free = (x > 0) & (x < 1)
    free = is_free.nonzero()[:, 0]
    if len(free) <= EXACT_UP_TO:
        sets = sets_around(x)
        return Interval.at(_best_distribution(values_of(f, sets), sets[:, free], x[free])[0])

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
