"""The scheme for any quotas. The limits of one form a matching, which has three rules to choose from."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchsubmod._core.draws import Seed, fixed_seed
from torchsubmod._core.matrices import SparseMatrix, products, totals
from torchsubmod.constraints.schemes.base import Scheme
from torchsubmod.constraints.schemes.combinations import Composition
from torchsubmod.constraints.schemes.matchings import PoissonShares, Race, first_of, poisson_balance, two_sides
from torchsubmod.constraints.schemes.uniform import UniformPivot, uniform_balance


def limits_of_one(sets: SparseMatrix, capacities: Tensor) -> SparseMatrix:
    return sets.where((capacities == 1)[sets.rows])


def quota_scheme(x: Tensor, b: float, sets: SparseMatrix, capacities: Tensor, seed: Seed) -> Scheme:
    """Whichever has the highest `c` at x. `sets` has a row for each quota."""
    stars, seed = limits_of_one(sets, capacities), fixed_seed(seed)

    def by_pivots(own: SparseMatrix, balance: Tensor) -> Scheme:
        return UniformPivot(x, b, balance, own, capacities.long(), seed)

    if _degrees(stars).le(1).all():
        return by_pivots(sets, _pivot_balance(sets, capacities, b))
    others = sets.where((capacities != 1)[sets.rows])
    rest = by_pivots(others, _pivot_balance(others, capacities, b))
    stars = stars.where(x[stars.columns] > 0)
    stars = stars.where((stars.row_starts().diff() > 1)[stars.rows])
    rules: list[Scheme] = [Race(x, b, stars, seed)]
    if (sides := two_sides(stars)) is not None:
        rules.append(PoissonShares(x, b, stars, sides, seed))
    if len(others.values):
        rules = [Composition(x, b, [(slice(None), rule), (slice(None), rest)], seed) for rule in rules]
    product_rule = by_pivots(sets, rest.balance * _rank_one_balance(stars, x.double()))
    return max([product_rule, *rules], key=lambda scheme: scheme.c)


def quota_balance(sets: SparseMatrix, capacities: Tensor, b: float, is_bipartite: Callable[[], bool]) -> Tensor:
    """What `quota_scheme` gives each element at any x ∈ bP. `is_bipartite` tells that of the limits of one."""
    product_rule, degrees = _pivot_balance(sets, capacities, b), _degrees(limits_of_one(sets, capacities))
    if degrees.le(1).all():
        return product_rule
    rest = _pivot_balance(sets.where((capacities != 1)[sets.rows]), capacities, b)
    rivals = rest.new_tensor([[0, b, b], [0, 0, b]])
    race = rest * first_of(b * degrees.double())
    shares = rest * poisson_balance(rest.new_zeros(3), rivals)[degrees.clamp(max=2)].where(degrees > 0, 1)
    # An element may get any of the rules, but none that leaves it less than the best of them promises to all.
    promised = max(float(rule.min()) for rule in (product_rule, race, *[shares] * is_bipartite()))
    return torch.stack([product_rule, race, shares]).amin(0).clamp(min=promised)


def _degrees(stars: SparseMatrix) -> Tensor:
    return totals(stars.columns, torch.ones_like(stars.columns), stars.m)


def _pivot_balance(sets: SparseMatrix, capacities: Tensor, b: float) -> Tensor:
    return products(sets.columns, uniform_balance(sets.row_starts().diff(), capacities, b)[sets.rows], sets.m)


def _rank_one_balance(stars: SparseMatrix, x: Tensor) -> Tensor:
    """At each vertex it is exactly the chance that some edge is sampled, over their mass."""
    own = x[stars.columns]
    by_vertex = -totals(stars.rows, (-own).log1p(), stars.n).expm1() / totals(stars.rows, own, stars.n)
    return products(stars.columns, by_vertex[stars.rows].clamp(max=1), len(x))
