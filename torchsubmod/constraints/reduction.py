"""From a constraint with lower limits to those without: its upper limits, and the sets that can still be completed."""

import functools
import operator
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchsubmod.constraints.base import Constraint
from torchsubmod.constraints.matroid import ImplicitMatroid, Matroid
from torchsubmod.constraints.protocols import Hull, Limits
from torchsubmod.constraints.quotas import Cardinality, PartitionMatroid
from torchsubmod.constraints.rules import Rules
from torchsubmod.errors import InputError
from torchsubmod.independence.base import Minor
from torchsubmod.independence.completable import SharedPlaces, Truncated
from torchsubmod.polytopes.duality import least_loads
from torchsubmod.polytopes.floored import FlooredPolytope, floored_hull
from torchsubmod.polytopes.group_limits import GroupLimits, group_limits


class Completable(NamedTuple):
    """Every feasible set is `forced` plus a set of `rest`, and every such union is part of a feasible set.

    Attributes:
        needs_padding: whether such a union may need further elements.
    """

    forced: Tensor
    rest: Constraint
    needs_padding: bool


def upper_limits(limits: Limits[Constraint]) -> Constraint:
    """All but the floors."""
    parts, allowed = list(limits.ceilings), limits.allowed
    if not (parts and allowed.all()):
        parts.append(_only(Cardinality(len(allowed), len(allowed)), allowed))
    return functools.reduce(operator.and_, parts)


def hull_of(upper: Constraint, rules: Rules) -> Hull:
    """Of the upper limits together with the floors in their `rules`, which are on the host."""
    assert rules.floors
    own, rows, needs = upper.for_bounding(), rules.floors.rows, rules.floors.needs
    if not rules.tests:
        return Hull(floored_hull(rules.rows, rules.limits, rules.usable, rows, needs), lambda: 0.0, own.doubt)
    # A set that overruns the upper region is in the hull only once it is scaled down, and its loads with it.
    overrun = own.overrun()
    floors = FlooredPolytope.of_floors(rows, least_loads(rows, needs) / (1 + 2 * overrun))
    return Hull(own.region & floors, lambda: overrun, own.doubt)


def completable(limits: Limits[Constraint], rules: Rules) -> Completable | None:
    """If the floors only force some elements, or the sets that can be completed form a matroid (El Halabi et al. 2020).

    Some set must be feasible. `rules` are those of the upper limits, on the host.
    """
    floors, forced = limits.floors, limits.floors.forced(rules.usable)
    counts, is_all = group_limits(rules.rows, rules.limits, rules.usable, floors.rows, floors.needs, forced)
    needs_padding = bool((floors.lacks(forced[None]) > 0).any())
    if is_all and not rules.tests:
        return Completable(forced, _of_groups(counts), needs_padding)
    if not needs_padding:
        whole = functools.reduce(operator.and_, limits.ceilings)
        try:
            rest = (
                whole
                if limits.allowed.all() and not forced.any()
                else whole.for_guessing().after(forced, limits.allowed)
            )
        except InputError:
            return None
        return Completable(forced, rest, needs_padding=False)
    # Any independent set of one matroid grows to any size that another has.
    sizes = [part for part in limits.ceilings if part.for_greedy().is_uniform]
    others = [part for part in limits.ceilings if part not in sizes]
    if len(others) == 1 and isinstance(matroid := others[0], Matroid) and not matroid._is_redefined:
        own = upper_limits(replace(limits, ceilings=sizes)).for_searching()
        counts, is_all = group_limits(
            own.rows, own.limits, own.usable & rules.usable, floors.rows, floors.needs, forced
        )
        if is_all and counts.has_no_groups:
            minor = Minor(matroid._independence.host, forced, counts.is_free)
            return Completable(forced, ImplicitMatroid(len(forced), Truncated(minor, counts.most)), needs_padding=True)
    return None


def _of_groups(counts: GroupLimits) -> Constraint:
    n = len(counts.groups)
    if counts.has_no_groups:
        return _only(Cardinality(n, counts.most), counts.is_free)
    if counts.most >= int(counts.highs.sum()):
        return _only(PartitionMatroid(counts.groups, counts.highs.tolist()), counts.is_free)
    return ImplicitMatroid(n, SharedPlaces(counts.groups, counts.lows, counts.highs, counts.most))


def _only(c: Constraint, allowed: Tensor) -> Constraint:
    return c if allowed.all() else c.for_guessing().after(torch.zeros_like(allowed), allowed)
