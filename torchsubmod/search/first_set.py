"""Find some set that meets lower limits too, or prove that there is none. On the host."""

import contextlib
import functools
import math
import operator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from torchsubmod._core.costs import work_of
from torchsubmod._core.effort import OutOfTime, spend
from torchsubmod._core.inputs import HOST
from torchsubmod._core.masks import all_masks, mask_of
from torchsubmod._core.matrices import listed_rows
from torchsubmod._core.roundoff import rounding_of
from torchsubmod.constraints.base import Constraint
from torchsubmod.constraints.floors import Floors
from torchsubmod.constraints.reduction import upper_limits
from torchsubmod.constraints.rules import Rules
from torchsubmod.errors import InfeasibleError, SolverError
from torchsubmod.polytopes.duality import least_loads
from torchsubmod.polytopes.group_limits import group_limits
from torchsubmod.search.first_fit import FirstFit, first_fits
from torchsubmod.search.programs import SetProgram, circuit
from torchsubmod.search.settings import PROGRAMS


class Verdict(NamedTuple):
    """With neither a set nor a proof, the search gave up."""

    elements: list[int] | None = None
    is_impossible: bool = False
    reason: str = ""


def first_set(c: Constraint) -> list[int]:
    """A feasible set that uses little of the budgets."""
    verdict = Verdict()
    with contextlib.suppress(OutOfTime):
        verdict = _decide(c)
    if verdict.elements is not None:
        return verdict.elements
    if not verdict.is_impossible:
        raise SolverError(
            f"No set was found that meets {c!r}, but the search ended before it could rule one out. "
            "Loosen a limit, or raise time_limit if it is set."
        )
    parts, reason = _clash(c, verdict.reason)
    named = repr(parts[0]) if len(parts) == 1 else f"{', '.join(map(repr, parts[:-1]))} and {parts[-1]!r} together"
    raise InfeasibleError(f"No set meets {named}. {reason}Loosen or drop {'it' if len(parts) == 1 else 'one of them'}.")


def _clash(c: Constraint, reason: str) -> tuple[list[Constraint], str]:
    """The parts of an impossible constraint, less each one without which it is still proved impossible."""
    parts = list(c.for_greedy().parts or [c])
    with contextlib.suppress(OutOfTime):
        for place in reversed(range(len(parts))):
            others = parts[:place] + parts[place + 1 :]
            if others and (verdict := _decide(functools.reduce(operator.and_, others))).is_impossible:
                parts, reason = others, verdict.reason
    return parts, reason


def _decide(c: Constraint) -> Verdict:
    if not ((limits := c.for_lower_limits()) and limits.floors):
        return Verdict([])
    upper, floors = upper_limits(limits), limits.floors
    rules = replace(upper.for_searching(), floors=floors)
    if (elements := _by_first_fit(rules, floors)) is not None and c.is_feasible(mask_of(elements, rules.usable)):
        return Verdict(elements)
    if (reason := _plain_reason(upper, rules, floors)) is not None:
        return Verdict(is_impossible=True, reason=reason)
    return _by_enumeration(c, rules) if c.n <= PROGRAMS.enumerated else _by_programs(upper, rules, floors)


def _by_first_fit(rules: Rules, floors: Floors) -> list[int] | None:
    """Meet one floor after another with what costs least. With the smallest first, that is exact for nested groups."""
    fit, lacks, rows = FirstFit(rules), floors.needs.tolist(), floors.rows
    starts, amounts_of = rows.row_starts().tolist(), listed_rows(floors.uses)
    elements, prices = (
        rows.columns.numpy(),
        (rules.costs[rows.columns] / rows.values.minimum(floors.needs[rows.rows])).numpy(),
    )
    for row in np.argsort(np.diff(starts), kind="stable").tolist():
        entries = slice(starts[row], starts[row + 1])
        for element in elements[entries][np.argsort(prices[entries], kind="stable")] if lacks[row] > 0 else ():
            spend(work_of(steps=1))
            if fit.offer(int(element)):
                for amount, other in amounts_of(element):
                    lacks[other] -= amount
            if lacks[row] <= 0:
                break
        if lacks[row] > 0:
            return None
    return fit.taken


def _plain_reason(upper: Constraint, rules: Rules, floors: Floors) -> str | None:
    """What a bound or a count proves without any search. It is None if they prove nothing."""
    needs, hull = least_loads(floors.rows, floors.needs), upper.for_bounding()
    totals = floors.rows.times(rules.usable.double()[None])[0]
    most, regions = totals * (1 + rounding_of(upper.n)), hull.region.outer_regions()
    tightest = (most / needs).argsort()[: PROGRAMS.single_floors]
    amounts, widening = floors.rows.dense_rows(tightest), 1 + hull.overrun()
    for region in regions:
        most[tightest] = most[tightest].minimum(region.linear_bound(amounts) * widening)
    if len(short := (most < needs).nonzero()):
        row = int(short[0])
        reach = math.floor(most[row]) if floors.rows.whole_rows()[row] else float(most[row])
        return f"It takes {float(floors.needs[row]):,.10g} {floors.names[row]}, and at most {reach:,.10g} can be had. "
    forced = floors.forced(rules.usable)
    counts = group_limits(rules.rows, rules.limits, rules.usable, floors.rows, floors.needs, forced)[0]
    if not upper.is_feasible(forced):
        return f"The {int(forced.sum()):,} elements that every set must hold don't fit. "
    if counts.is_empty:
        least, room = (int(forced.sum()) + count for count in (counts.least, counts.most))
        return f"It takes at least {least:,} elements, and there is room for {room:,}. " if least > room else ""
    return None


def _by_enumeration(c: Constraint, rules: Rules) -> Verdict:
    masks = all_masks(c.n, HOST)
    masks = masks[c.is_feasible(masks)]
    if not len(masks):
        return Verdict(is_impossible=True)
    return Verdict(masks[(masks.double() @ rules.costs).argmin()].nonzero()[:, 0].tolist())


def _by_programs(upper: Constraint, rules: Rules, floors: Floors) -> Verdict:
    program = SetProgram(rules)
    while not program.is_spent:
        # The costs only lead it to a set with room to spare. Any set will do.
        proposed, is_proved = program.minimize(rules.costs, rules.usable, gap=1)
        if proposed is None:
            return Verdict(is_impossible=is_proved)
        mask = mask_of(proposed, rules.usable)
        if len(short := (floors.lacks(mask[None])[0] > 0).nonzero()):
            members = floors.rows.columns[floors.rows.entries_in(short[0])[1]]
            program.cut(members[~mask[members]].tolist(), at_least=1)
        elif upper.is_feasible(mask):
            return Verdict(proposed)
        else:
            fitting = first_fits(upper, proposed, len(proposed))
            # One by one, all may fit where their sum, rounded otherwise, doesn't.
            refused = sorted(set(proposed) - set(fitting)) or [fitting.pop()]
            for element in refused[: PROGRAMS.single_floors]:
                broken = circuit(upper, fitting, element)
                program.cut(broken, at_most=len(broken) - 1)
    return Verdict()
