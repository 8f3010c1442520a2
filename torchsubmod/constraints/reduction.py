"""From rows of any signs to down-closed constraints: their packing part, and the sets that can be completed."""

import functools
import operator
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchsubmod._core.inputs import HOST
from torchsubmod.constraints.base import Constraint
from torchsubmod.constraints.independence.base import Minor
from torchsubmod.constraints.independence.completable import SharedPlaces, Truncated
from torchsubmod.constraints.matroid import ImplicitMatroid, Matroid
from torchsubmod.constraints.polytopes.duality import largest_loads
from torchsubmod.constraints.polytopes.group_limits import GroupLimits, group_limits
from torchsubmod.constraints.polytopes.linear import LinearPolytope
from torchsubmod.constraints.protocols import Clauses, LinearRelaxation
from torchsubmod.constraints.quotas import Cardinality, PartitionMatroid
from torchsubmod.constraints.rows import Rows
from torchsubmod.errors import InputError


class Completable(NamedTuple):
    """Every feasible set is `forced` plus a set of `rest`, and every such union is part of a feasible set.

    Attributes:
        needs_padding: whether such a union may need further elements.
    """

    forced: Tensor
    rest: Constraint
    needs_padding: bool


def is_down_closed(c: Constraint) -> bool:
    return c._is_down_closed


def clauses_of(c: Constraint) -> Clauses[Constraint] | None:
    return None if c._is_redefined else c._clauses()


def down_closed_part(c: Constraint) -> Constraint:
    """All but the rows that a subset of a feasible set can break."""
    return intersection_of(*found) if (found := c._down_closed_parts()) else c


def intersection_of(parts: Sequence[Constraint], allowed: Tensor) -> Constraint:
    if not (parts and allowed.all()):
        parts = [*parts, _only(Cardinality(len(allowed), len(allowed)), allowed)]
    return functools.reduce(operator.and_, parts)


def relaxation_of(down_closed: Constraint, rows: Rows) -> LinearRelaxation:
    """Of a constraint, from its down-closed part and its rows."""
    own = down_closed.for_bounding()
    if rows.is_down_closed:
        is_large = len(rows.limits) > 1 and not rows.tests and rows.polytope.is_rough
        return replace(own, region=rows.polytope) if is_large else own
    if not rows.tests:
        return LinearRelaxation(rows.polytope, lambda: 0.0, own.doubt)
    # A set that overruns that part's region is in it only once it is scaled down, and its loads with it.
    matrix, overrun = rows.matrix.take_rows(~rows.is_packing), own.overrun()
    limits = largest_loads(matrix, rows.limits[~rows.is_packing])
    others = LinearPolytope(matrix, limits.maximum(limits / (1 + 2 * overrun)), limits.new_ones(matrix.m))
    return LinearRelaxation(own.region & others, lambda: overrun, own.doubt)


def matroids_beside_counts(c: Constraint, rows: Rows) -> list[Constraint]:
    """If c consists of matroids and of limits on the size of the set, the matroids. Otherwise none."""
    parts = [part for part in (c._down_closed_parts() or [[c]])[0] if not part.for_greedy().is_uniform]
    others = Rows(rows.matrix.take_rows(~rows.is_packing), rows.limits[~rows.is_packing], rows.usable)
    return parts if others.counts_only and all(part.for_greedy().matroid_count == 1 for part in parts) else []


def completable(c: Constraint, rows: Rows) -> Completable | None:
    """If c only forces some elements, or the sets that can be completed form a matroid (El Halabi et al. 2020).

    Some set must be feasible, and c's `rows` must be on the host.
    """
    if (found := c._down_closed_parts()) is None:
        return Completable(torch.zeros(c.n, dtype=torch.bool, device=HOST), c, needs_padding=False)
    if rows.has_mixed_signs:
        return None
    (parts, allowed), forced = found, rows.forced
    counts, is_all = group_limits(rows.matrix, rows.limits, rows.usable, forced)
    needs_padding = bool((rows.room(forced[None]) < 0).any())
    if is_all and not rows.tests:
        return Completable(forced, _of_groups(counts), needs_padding)
    if not needs_padding:
        whole = functools.reduce(operator.and_, parts)
        try:
            rest = whole if allowed.all() and not forced.any() else whole.for_guessing().after(forced, allowed)
        except InputError:
            return None
        return Completable(forced, rest, needs_padding=False)
    # Any independent set of one matroid grows to any size that another has.
    sizes = [part for part in parts if part.for_greedy().is_uniform]
    others = [part for part in parts if part not in sizes]
    if len(others) == 1 and isinstance(matroid := others[0], Matroid) and not matroid._is_redefined:
        lower = replace(rows, limits=rows.limits.masked_fill(rows.is_packing, torch.inf))
        own = Rows.joined([lower, *(part.for_searching() for part in sizes)])
        counts, is_all = group_limits(own.matrix, own.limits, own.usable, forced)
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
