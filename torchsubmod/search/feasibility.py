"""Find some set that meets rows of any signs, or prove that there is none. On the host."""

import bisect
import contextlib
import functools
import math
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsubmod._core.chunks import spans
from torchsubmod._core.inputs import HOST
from torchsubmod._core.masks import all_masks, mask_of
from torchsubmod._core.matrices import as_scipy
from torchsubmod._core.stopping import (
    OutOfTime,
    checkpoint,
    part_of_the_time,
    require_time,
    seconds_left,
    uninterrupted,
)
from torchsubmod.constraints.base import Constraint
from torchsubmod.constraints.polytopes.cvxpy_program import EmptyRegion
from torchsubmod.constraints.polytopes.duality import largest_loads
from torchsubmod.constraints.polytopes.integer_program import IntegerProgram
from torchsubmod.constraints.polytopes.linear import LinearPolytope
from torchsubmod.constraints.polytopes.packing import PackingPolytope
from torchsubmod.constraints.reduction import down_closed_part, is_down_closed, matroids_beside_counts
from torchsubmod.constraints.rows import Rows
from torchsubmod.errors import InfeasibleError, SolverError
from torchsubmod.objectives.modular import Modular
from torchsubmod.search.greedy import Selection
from torchsubmod.search.infeasibility import clashing_rules, loosening, plain_reason
from torchsubmod.search.mending import mended, pruned, with_exact_sum

#: Up to this n, every set is tried in place of an integer program.
ENUMERATED = 14
#: Without a time limit, HiGHS may visit so many nodes in all, and get so many cuts for what its rows don't tell.
MOST_NODES, MOST_CUTS = 2_000, 300
# One proposal gets so many cuts.
_FEW = 16
# In rounding a point, HiGHS may change so many elements beside the fractional ones.
_NEIGHBOURHOOD = 64
_SURCHARGES = [2 ** (step / 2) for step in range(-16, 15)]


class Verdict(NamedTuple):
    """With neither a set nor a proof, the search gave up."""

    elements: list[int] | None = None
    is_impossible: bool = False
    reason: str = ""


class Guide(NamedTuple):
    """What the objective gains from each element. Unless that is exact, it is asked only if a set is hard to find."""

    gains: Callable[[], Tensor]
    is_exact: bool


def first_set(c: Constraint, guide: Guide | None = None) -> list[int]:
    """A feasible set that loses little and uses little of the budgets. With a guide, it may take all the time."""
    verdict = Verdict()
    with contextlib.suppress(OutOfTime):
        verdict = _decide(c, guide)
    if verdict.elements is not None:
        return verdict.elements
    if not verdict.is_impossible:
        raise SolverError(
            f"No set was found that meets {c!r}, but the search ended before it could rule one out. "
            "Loosen a limit, or raise time_limit if it is set."
        )
    parts, reason = _clash(c, verdict.reason)
    clash = functools.reduce(operator.and_, parts)
    reason += clashing_rules(parts, is_impossible) or loosening(down_closed_part(clash), clash.for_searching())
    named = repr(parts[0]) if len(parts) == 1 else f"{', '.join(map(repr, parts[:-1]))} and {parts[-1]!r} together"
    raise InfeasibleError(f"No set meets {named}. {reason}Loosen or drop {'it' if len(parts) == 1 else 'one of them'}.")


def is_impossible(c: Constraint) -> bool:
    """Whether a short search proves that no set meets c."""
    return _decide(c).is_impossible


def is_possible(c: Constraint) -> bool:
    """Whether a short search finds a set that meets c."""
    return _decide(c).elements is not None


def by_branching(c: Constraint, nodes: float) -> Verdict:
    """For a question that quicker ways have failed to answer."""
    rows = c.for_searching()
    return _by_integer_programs(c, rows, -rows.costs, nodes, MOST_CUTS)


def heaviest(c: Constraint, rows: Rows, weights: Tensor) -> tuple[Tensor, Rows]:
    """The heaviest feasible set by HiGHS, and c's rows with the cuts that this took. There must be one."""
    while rows.usable.any():
        program, mask = _solve(rows, weights, torch.zeros_like(rows.usable), rows.usable, lambda _: True)
        checkpoint()
        if mask is None or not program.is_solved:
            require_time(0.1)
            raise SolverError(f"HiGHS failed to find the heaviest set that meets {c!r}. Simplify the constraint.")
        if c.is_feasible(mask):
            return mask, rows
        rows = with_cuts_for(c, rows, mask)
    return rows.usable, rows


def with_cuts_for(c: Constraint, rows: Rows, mask: Tensor) -> Rows:
    """With further rows that rule an infeasible set out, and as many like it as its circuits do."""
    circuits = [] if (rows.room(mask[None]) < 0).any() else _circuits(down_closed_part(c), rows, mask)
    for circuit in circuits or (None,):
        rows = rows.with_cut(mask, circuit)
    return rows


def feasible_near(c: Constraint, rows: Rows, x: Tensor, weights: Tensor) -> list[int] | None:
    """A feasible set that agrees with x on most elements, and is otherwise heavy by `weights`, if one is found."""
    if c.is_feasible(mask := x > 0.5):
        return mask.nonzero()[:, 0].tolist()
    return _near(c, rows, x, weights, rows.polytope) if rows.has_mixed_signs else None


def _near(
    c: Constraint, rows: Rows, x: Tensor, weights: Tensor, region: LinearPolytope | PackingPolytope
) -> list[int] | None:
    """It changes only the fractional elements and those of the smallest reduced costs, as in RENS (Berthold 2014)."""
    if c.is_feasible(mask := x > 0.5):
        return mask.nonzero()[:, 0].tolist()
    firmness = (weights - region.charges(weights)).abs().where(rows.usable, math.inf)
    firmness = firmness.masked_fill((x - x.round()).abs() > 1e-6, -1)
    order = firmness.argsort(stable=True)[: int(rows.usable.sum())]
    count = min(int((firmness <= 0).sum()), 2 * _NEIGHBOURHOOD) + _NEIGHBOURHOOD
    hits = [with_exact_sum(rows, weights, start, order) for start in (mask, rows.forced)]
    found = [hit for hit in hits if hit is not None and c.is_feasible(hit)]
    # An assignment's LP is nearly whole, so it is worth freeing more for as long as HiGHS proves those too few.
    for factor in () if found else (1, 4, 16, 64) if rows.is_assignment else (1,):
        free = mask_of(order[: factor * count].tolist(), mask)
        program, hit = _solve(rows, weights, mask & ~free, free, _is_young, 0.9 if rows.is_assignment else 0.25)
        found = [hit] if hit is not None and c.is_feasible(hit) else []
        if not program.is_infeasible:
            break
    return max(found, key=lambda own: float(weights[own].sum())).nonzero()[:, 0].tolist() if found else None


def _is_young(program: IntegerProgram) -> bool:
    return program.nodes < MOST_NODES / 20


def _clash(c: Constraint, reason: str) -> tuple[list[Constraint], str]:
    """The parts of an impossible constraint, less each one without which it is still proved impossible."""
    parts = list(c.for_greedy().parts or [c])
    with contextlib.suppress(OutOfTime):
        for place in reversed(range(len(parts))):
            others = parts[:place] + parts[place + 1 :]
            if others and (verdict := _decide(functools.reduce(operator.and_, others))).is_impossible:
                parts, reason = others, verdict.reason
    return parts, reason


def _decide(c: Constraint, guide: Guide | None = None) -> Verdict:
    with uninterrupted():
        if is_down_closed(c) or c.is_feasible(torch.zeros(c.n, dtype=torch.bool, device=HOST)):
            return Verdict([])
    rows = c.for_searching()
    elements = _by_mending(c, rows, guide) or _first_fit(rows)
    is_found = c.is_feasible(mask_of(elements, rows.usable))
    if guide and rows.is_assignment:
        share = 0.5 if is_found and not guide.is_exact else 0.9
        if (found := _by_rounding(c, rows, guide.gains(), share)) is not None:
            return Verdict(found)
    if is_found:
        return Verdict(elements)
    if (reason := plain_reason(down_closed_part(c), rows)) is not None:
        return Verdict(is_impossible=True, reason=reason)
    if c.n <= ENUMERATED:
        return _by_enumeration(c, rows)
    if rows.tests and len(matroids := matroids_beside_counts(c, rows)) == 2:
        return _by_matroid_intersection(c, matroids, elements, rows.usable)
    weights = guide.gains() if guide else -rows.costs
    if (found := _by_rounding(c, rows, weights, 0.5)) is not None:
        return Verdict(found)
    # The costs lead HiGHS to a set with room to spare. Where they fail, the objective may narrow the search.
    verdict = _by_integer_programs(c, rows, -rows.costs, MOST_NODES, MOST_CUTS)
    if verdict == Verdict() and guide and seconds_left() < math.inf:
        return _by_integer_programs(c, rows, weights, math.inf, math.inf)
    return verdict


def _by_mending(c: Constraint, rows: Rows, guide: Guide | None) -> list[int] | None:
    """By each element's loss, with about the least surcharge for its use of the budgets that keeps them."""
    if rows.tests:
        return None
    own = guide.gains().neg().relu() if guide and guide.is_exact else torch.zeros_like(rows.costs)
    own, uses = ((part / part.max()).nan_to_num(0) for part in (own, rows.costs))
    found: list[Tensor] = []

    def is_enough(surcharge: float) -> bool:
        losses = own + surcharge * uses + 1e-18
        if is_feasible := bool(c.is_feasible(mask := mended(rows, losses, torch.zeros_like(rows.usable)))):
            found.append(mask)
            found.extend([smaller] if c.is_feasible(smaller := pruned(rows, losses, mask)) else [])
        return is_feasible

    with contextlib.suppress(OutOfTime):
        if not is_enough(1e-9) and own.any() and uses.any() and is_enough(1e3):
            bisect.bisect(_SURCHARGES, False, key=is_enough)
    return min(reversed(found), key=lambda mask: float(own @ mask.double())).nonzero()[:, 0].tolist() if found else None


def _by_rounding(c: Constraint, rows: Rows, weights: Tensor, share: float) -> list[int] | None:
    """Of a vertex of the LP. For a matching or a flow, that is whole already."""
    region = LinearPolytope(rows.matrix, largest_loads(rows.matrix, rows.limits), rows.usable.double(), warm=True)
    with part_of_the_time(share), contextlib.suppress(OutOfTime, SolverError, EmptyRegion):
        x = region.maximize_linear(weights)
        return _near(c, rows, x, weights, region)
    return None


def _blind_selection(rows: Rows) -> Selection:
    """A set that grows within the packing rows and the tests, with no objective."""
    nothing = torch.zeros(len(rows.usable), dtype=torch.float64, device=HOST)
    return Selection(Modular(nothing), rows.packing, nothing)


def _first_fit(rows: Rows) -> list[int]:
    """Mend one row after another with what costs least. With the shortest first, that is exact for nested groups."""
    selection, is_open, room = _blind_selection(rows), rows.usable.tolist(), rows.limits.tolist()
    helps = rows.matrix.where(rows.matrix.values < 0)
    starts, elements = helps.row_starts().tolist(), helps.columns.numpy()
    prices = (rows.costs[helps.columns] / (-helps.values).minimum(rows.units[helps.rows])).numpy()
    for row in np.argsort(np.diff(starts), kind="stable").tolist():
        entries = slice(starts[row], starts[row + 1])
        for element in elements[entries][np.argsort(prices[entries], kind="stable")].tolist() if room[row] < 0 else ():
            checkpoint()
            if is_open[element] and all(size <= max(room[other], 0) for size, other in rows.entries_of(element)):
                is_open[element] = False
                for size, other in rows.entries_of(element) if selection.try_adding(element, 0) else ():
                    room[other] -= size
                is_open = selection.addable().tolist() if selection.is_cramped else is_open
            if room[row] >= 0:
                break
        if room[row] < 0:
            break
    return selection.order


def _by_enumeration(c: Constraint, rows: Rows) -> Verdict:
    masks = all_masks(c.n, HOST)
    masks = masks[c.is_feasible(masks)]
    if not len(masks):
        return Verdict(is_impossible=True)
    return Verdict(masks[(masks.double() @ rows.costs).argmin()].nonzero()[:, 0].tolist())


def _by_integer_programs(c: Constraint, rows: Rows, weights: Tensor, nodes: float, cuts: float) -> Verdict:
    """HiGHS gets slightly looser rows, and no tests. So what it proposes is checked, and cut off if it fails."""
    first_cut = len(rows.limits)
    while nodes > 0 and len(rows.limits) - first_cut < cuts:
        goes_on = functools.partial(lambda most, program: program.nodes < most and not program.found, nodes)
        program, mask = _solve(rows, weights, torch.zeros_like(rows.usable), rows.usable, goes_on)
        if mask is None:
            return Verdict(is_impossible=program.is_infeasible)
        if c.is_feasible(mask):
            return Verdict(mask.nonzero()[:, 0].tolist())
        rows, nodes = with_cuts_for(c, rows, mask), nodes - program.nodes
    return Verdict()


def _solve(
    rows: Rows,
    weights: Tensor,
    inside: Tensor,
    free: Tensor,
    goes_on: Callable[[IntegerProgram], bool],
    share: float = 1.0,
) -> tuple[IntegerProgram, Tensor | None]:
    """The heaviest set with all elements `inside` and any `free` ones that HiGHS finds in a `share` of the time."""
    (matrix, limits), columns = rows.restricted(inside, free), free.nonzero()[:, 0]
    program = IntegerProgram(weights[free].numpy(), as_scipy(matrix)[:, columns.numpy()], limits.numpy(), len(columns))
    with part_of_the_time(share):
        program.solve(None, 0, lambda: goes_on(program))
    return program, inside.index_copy(0, columns, torch.from_numpy(program.found[-1])) if program.found else None


def _circuits(down_closed: Constraint, rows: Rows, mask: Tensor) -> list[Tensor]:
    """A few minimal subsets of `mask` that fail the tests."""
    selection = _blind_selection(rows)
    refused = [element for element in mask.nonzero()[:, 0].tolist() if not selection.try_adding(element, 0)]
    return [_minimal(down_closed, mask_of([*selection.order, own], mask), selection.order) for own in refused[:_FEW]]


def _minimal(c: Constraint, mask: Tensor, members: Iterable[int]) -> Tensor:
    for element in members:
        checkpoint()
        mask[element] = False
        mask[element] = bool(c.is_feasible(mask))
    return mask


def _by_matroid_intersection(
    c: Constraint, matroids: Sequence[Constraint], members: list[int], usable: Tensor
) -> Verdict:
    while members := _augmented(matroids, members, usable):
        if c.is_feasible(mask_of(members, usable)):
            return Verdict(members)
    return Verdict(is_impossible=True)


def _augmented(matroids: Sequence[Constraint], members: list[int], usable: Tensor) -> list[int]:
    """A common independent set of two matroids with one more element, or [] if none exists (Edmonds 1970)."""
    mask = mask_of(members, usable)
    first, second = (_exchanges(matroid.for_searching(), mask) & usable & ~mask for matroid in matroids)
    members, outsiders = mask.nonzero()[:, 0].tolist(), first[-1].nonzero()[:, 0].tolist()
    # Breadth first, from what the first matroid would take to what the second would: only a shortest path is valid.
    paths = {outsider: [outsider] for outsider in outsiders}
    unseen_members, unseen_outsiders = torch.ones(len(members), dtype=torch.bool, device=HOST), ~first[-1]
    for outsider in outsiders:
        checkpoint()
        if second[-1, outsider]:
            return sorted(set(members).symmetric_difference(paths[outsider]))
        for row in (second[:-1, outsider] & unseen_members).nonzero()[:, 0].tolist():
            reached = (first[row] & unseen_outsiders).nonzero()[:, 0].tolist()
            unseen_members[row], unseen_outsiders = False, unseen_outsiders & ~first[row]
            paths |= {other: [*paths[outsider], members[row], other] for other in reached}
            outsiders.extend(reached)
    return []


def _exchanges(rows: Rows, mask: Tensor) -> Tensor:
    """What could join a set without each of its members in turn, and last what could join all of it."""
    members = mask.nonzero()
    sets = torch.cat([mask.expand(len(members), -1).scatter(1, members, False), mask[None]])
    return torch.cat([rows.addable(sets[span]) for span in spans(len(sets), len(mask), HOST)])
