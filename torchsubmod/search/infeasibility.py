"""Why no set meets some rows, in the user's words. On the host."""

import contextlib
import functools
import itertools
import math
import operator
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from torchsubmod._core.inputs import HOST
from torchsubmod._core.matrices import as_scipy
from torchsubmod._core.numerics import rounding_of
from torchsubmod._core.stopping import OutOfTime, StoppingCriterion, checkpoint, seconds_left
from torchsubmod._core.waiting import importing
from torchsubmod.constraints.base import Constraint
from torchsubmod.constraints.polytopes.cvxpy_program import solve_lp
from torchsubmod.constraints.polytopes.duality import largest_loads
from torchsubmod.constraints.polytopes.group_limits import group_limits
from torchsubmod.constraints.reduction import clauses_of
from torchsubmod.constraints.rows import Rows
from torchsubmod.errors import SolverError

# So many rows are each held against the down-closed part alone, and so many are named.
_FEW = 16
# An explanation is worth an LP with at most so many entries.
_MOST_ENTRIES = 100_000
# The search for the rules that clash gets so long.
_MOST_SECONDS = 5.0


def plain_reason(down_closed: Constraint, rows: Rows) -> str | None:
    """What a bound or a count proves without any search. It is None if they prove nothing."""
    matrix, relaxation = rows.matrix, down_closed.for_bounding()
    needs = -largest_loads(matrix, rows.limits)
    most = matrix.where(rows.usable[matrix.columns]).signed_sums()[1] * (1 + rounding_of(matrix.m))
    tightest = (most / needs).where(needs > 0, math.inf).argsort()[: min(_FEW, int((needs > 0).sum()))]
    amounts, widening = -matrix.dense_rows(tightest), 1 + relaxation.overrun()
    for region in relaxation.region.outer_regions():
        most[tightest] = most[tightest].minimum(region.linear_bound(amounts) * widening)
    if len(short := (most < needs).nonzero()):
        row = int(short[0])
        reach = math.floor(most[row]) if matrix.whole_rows()[row] else float(most[row])
        return f"It takes {-float(rows.limits[row]):,.10g} {rows.names[row]}, and at most {reach:,.10g} can be had. "
    forced, counts = rows.forced, group_limits(matrix, rows.limits, rows.usable, rows.forced)[0]
    if not down_closed.is_feasible(forced):
        return f"The {int(forced.sum()):,} elements that every set must hold don't fit. "
    if counts.is_empty:
        least, room = (int(forced.sum()) + count for count in (counts.least, counts.most))
        return f"It takes at least {least:,} elements, and there is room for {room:,}. " if least > room else ""
    return None


def clashing_rules(parts: Sequence[Constraint], is_impossible: Callable[[Constraint], bool]) -> str:
    """Of the pairs and fixed elements in `parts`, some that clash and of which none is spare (Junker 2004)."""
    listed = [own for part in parts if (own := clauses_of(part))]
    whole, ends = [part for part in parts if not clauses_of(part)], [0, *itertools.accumulate(c.count for c in listed)]
    spans = list(zip(listed, ends, ends[1:], strict=False))

    def clash(kept: Tensor) -> bool:
        checkpoint()
        some = [own.only(kept[(kept >= low) & (kept < high)] - low) for own, low, high in spans]
        return is_impossible(functools.reduce(operator.and_, [*whole, *some]))

    def needed(beside: Tensor, rules: Tensor, may_do_without: bool = True) -> Tensor:
        if may_do_without and clash(beside):
            return rules[:0]
        if len(rules) == 1:
            return rules
        first, second = rules.tensor_split(2)
        second = needed(torch.cat([beside, first]), second)
        return torch.cat([needed(torch.cat([beside, second]), first, len(second) > 0), second])

    with StoppingCriterion(min(seconds_left(), _MOST_SECONDS)):
        rules = torch.arange(ends[-1], device=HOST)
        clashing = needed(rules[:0], rules).tolist() if len(rules) else []
        words = [own.words(rule - low) for own, low, high in spans for rule in clashing if low <= rule < high]
        more = f"; and {len(words) - _FEW:,} more" * (len(words) > _FEW)
        return f"The rules that clash: {'; '.join(words[:_FEW])}{more}. " * bool(words)
    return ""


def loosening(down_closed: Constraint, rows: Rows) -> str:
    """Which needs clash, and how far to lower them. It is empty unless an LP shows that for two or more."""
    needs = list(rows.names)
    if len(needs) < 2 or len(rows.matrix.values) + len(rows.usable) > _MOST_ENTRIES:
        return ""
    with contextlib.suppress(OutOfTime, SolverError):
        x, prices = _least_violation(rows, needs)
        if len(clashing := [row for row in needs if prices[row] > 1e-9]) < 2:
            return ""
        mask, wanted = x > 1 - 1e-6, -rows.limits
        said = f"These needs can't all be met: {_listed(rows, clashing, wanted)}. "
        if not down_closed.is_feasible(mask):
            return said
        reached = wanted + rows.room(mask[None])[0]
        lowered = _listed(rows, [row for row in needs if reached[row] < wanted[row]], reached)
        which = "One" if ((x > 1e-6) & ~mask).any() else "The least"
        return f"{said}{which} loosening that would do is to ask for only {lowered}. "
    return ""


def _least_violation(rows: Rows, needs: list[int]) -> tuple[Tensor, np.ndarray]:
    """The point that misses the needs by least in all, and the rows' prices. Counts go by elements, others by share."""
    importing("scipy.sparse", 0.1)
    from scipy import sparse

    matrix, n, count = rows.matrix, len(rows.usable), len(needs)
    units = matrix.row_sizes() if matrix.even_rows()[needs].all() else rows.units
    scales = (1 / units.where(units > 0, 1)).numpy()
    misses = sparse.coo_array((-np.ones(count), (needs, np.arange(count))), (matrix.n, count))
    A = sparse.bmat([[sparse.diags(scales) @ as_scipy(matrix), misses], [sparse.eye(n), None]])
    limits = np.r_[largest_loads(matrix, rows.limits).numpy() * scales, rows.usable.numpy()]
    if (found := solve_lp(np.r_[np.zeros(n), np.ones(count)], A, limits)) is None:
        raise SolverError("The upper limits allow no point.")
    return torch.from_numpy(found.x[:n]), found.duals


def _listed(rows: Rows, needs: list[int], amounts: Tensor) -> str:
    shown = [f"{float(amounts[row]):z,.7g} {rows.names[row]}" for row in needs[:_FEW]]
    return ", ".join(shown) + f" and {len(needs) - _FEW:,} more" * (len(needs) > _FEW)
