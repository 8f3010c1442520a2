"""Why each element is in a set, or is not."""

import math
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsubmod._core.entry_points import long_entry_point
from torchsubmod._core.inputs import ArrayLike
from torchsubmod._core.labels import as_list
from torchsubmod._core.progress import progress_bar
from torchsubmod._kernels.rows import Array
from torchsubmod.constraints.base import Constraint
from torchsubmod.constraints.rows import Rows
from torchsubmod.constraints.wording import Limits, limits_of
from torchsubmod.errors import InputError
from torchsubmod.objectives.base import SetFunction
from torchsubmod.objectives.inspection import check_stored
from torchsubmod.objectives.protocols.compiled import on_host
from torchsubmod.search.problem import Problem
from torchsubmod.search.single_changes import swap_changes
from torchsubmod.solution import Solution
from torchsubmod.solvers.arguments import as_set, checked_constraint

if TYPE_CHECKING:
    import pandas as pd


class Part(NamedTuple):
    """One constraint of an intersection, under the name by which the user knows it."""

    name: str
    c: Constraint
    limits: Limits | None
    #: Whether the name also stands before the words of the limits.
    is_named: bool = True

    def refusals(self, mask: Tensor) -> dict[int, str]:
        """For each element whose flip it forbids, why."""
        refused = on_host(~self.c.for_searching().flippable(mask)).nonzero()[0]
        said = self.limits.broken_by_flips(on_host(mask), refused) if self.limits else {}
        prefix = f"{self.name}: " * self.is_named
        return {element: prefix + said[element] if element in said else self.name for element in refused.tolist()}


@long_entry_point
def explain(
    f: SetFunction,
    c: Constraint | None,
    solution: Solution | ArrayLike,
    *,
    ids: Iterable[object] | None = None,
    progress: bool | None = None,
) -> "pd.DataFrame":
    """A table with a row for each element, which says what would happen if that element joined or left the set.

    It takes a pass over f's data for each member, but about two passes in all for dense facility location. A function
    of your own is asked for each swap that c allows. An objective that keeps only its features is refused.

    The columns are:

    - `chosen`: whether the element is in the set.
    - `value_change`: how much the value rises if this element alone joins or leaves, whether or not c allows that.
    - `blocked_by`: the limits that this change would break. It is "" if c allows the change. An element that f was
      `given` is blocked too, and takes part in no swap.
    - `swap_with`: the other element of its best swap that c allows, or a missing value if there is no such swap. For a
      member, that is who takes its place. For an outsider, it is who makes room. Ties go to the lowest index.
    - `swap_value_change`: how much the value rises with that swap.
    - `cost_change`, `swap_cost_change`: the same two changes as a cost, if f is facility location on distances, without
      `neighbors`, and the set serves all clients. They are inf where a client would be left unserved.

    Args:
        c: the constraint. None allows every set.
        solution: a `Solution`, indices or a mask. It must be feasible.
        ids: a distinct name for each element, such as a column of a DataFrame. They label the rows, and stand for the
            elements in `swap_with` and `blocked_by`. By default they are the indices.
    """
    whole = checked_constraint(f, c)
    names = list(range(f.n)) if ids is None else as_list("ids", ids)
    if len(names) != f.n or len(set(names)) < f.n:
        raise InputError(
            f"ids has {len(set(names)):,} distinct names in {len(names):,}, but needs one for each of {f.n:,} elements."
        )
    parts = [] if c is None else c.for_greedy().parts or [c]
    kinds = [type(part).__name__ for part in parts]
    labels = [
        f"{kind} {kinds[: place + 1].count(kind)}" if kinds.count(kind) > 1 else kind
        for place, kind in enumerate(kinds)
    ]
    named = [Part(label, part, limits_of(part, names)) for label, part in zip(labels, parts, strict=True)]
    return explained(f, whole, as_set("solution", solution, f.n), names, named, progress)


@long_entry_point
def explained(
    f: SetFunction, c: Constraint, mask: Tensor, ids: Sequence[object], parts: list[Part], progress: bool | None
) -> "pd.DataFrame":
    """`explain` for a mask on the host."""
    import pandas as pd

    check_stored(f, "explain")
    for part in (part for part in parts if not part.c.is_feasible(mask)):
        raise InputError(
            f"The set breaks {part.name}, so no change to it is explained. Repair it with maximize(f, c, start=...)."
        )
    problem, refusals = Problem(f, c, 0, on_host=True), [part.refusals(mask) for part in parts]
    blocks = ["; ".join(own[element] for own in refusals if element in own) for element in range(f.n)]
    for element in (~problem.rows.usable.cpu() & ~mask).nonzero()[:, 0].tolist():
        blocks[element] = blocks[element] or "f takes it as given"
    chosen, mask = on_host(mask), mask.to(problem.device)
    changes = on_host(problem.precise.gains(mask).double()) * np.where(chosen, -1, 1) + 0.0
    partners, swaps = _best_swaps(problem, mask, progress)
    costs = _cost_changes(problem, mask, changes, partners, swaps)
    index = pd.Index(ids, name="element", tupleize_cols=False)
    others = pd.array(
        [ids[other] if other >= 0 else None for other in partners], "Int64" if index.dtype.kind == "i" else object
    )
    columns = {"chosen": chosen, "value_change": changes, "cost_change": costs and costs[0], "blocked_by": blocks}
    columns |= {"swap_with": others, "swap_value_change": swaps, "swap_cost_change": costs and costs[1]}
    return pd.DataFrame({name: own for name, own in columns.items() if own is not None}, index)


def _best_swaps(problem: Problem, mask: Tensor, progress: bool | None) -> tuple[Array, Array]:
    """Each element's partner or −1, and how much f rises or NaN."""
    partners, best = np.full(len(mask), -1), np.full(len(mask), -math.inf)
    with progress_bar("explain", int(mask.sum()), progress) as bar:
        for member, own in swap_changes(problem.precise, problem.rows, mask):
            changes = on_host(own)
            partners[changes > best] = member
            np.maximum(best, changes, out=best)
            partners[member], best[member] = changes.argmax(), changes.max()
            bar.update()
    return np.where(best > -math.inf, partners, -1), np.where(best > -math.inf, best, math.nan)


def _cost_changes(
    problem: Problem, mask: Tensor, changes: Array, partners: Array, swaps: Array
) -> tuple[Array, Array] | None:
    """The objective counts an unserved client as a long distance, but the cost is then infinite."""
    expense = problem.bounding.expense(mask)
    if expense is None or expense.stand_in or expense.unserved:
        return None
    alone, swapped, chosen = 0 - changes, 0 - swaps, on_host(mask)
    if (needs := problem.bounding.service_needs()) is None:
        return np.where(chosen & (chosen.sum() == 1), math.inf, alone), swapped
    rows = Rows(
        needs.with_values(-needs.values.double()), -mask.new_ones(needs.n, dtype=torch.float64), torch.ones_like(mask)
    )
    for member in np.flatnonzero(chosen & ~on_host(rows.hold_after_flip(mask[None], -1)[0])).tolist():
        serves = on_host(rows.addable(mask.index_fill(0, torch.tensor([member], device=mask.device), False)[None])[0])
        alone[member], swapped[(partners == member) & ~serves] = math.inf, math.inf
        if partners[member] >= 0 and not serves[partners[member]]:
            swapped[member] = math.inf
    return alone, swapped
