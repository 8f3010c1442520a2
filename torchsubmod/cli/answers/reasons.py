"""Why the answer is as it is: each item's single changes, and the limits that bind."""

import functools
import heapq
import math
import operator
import warnings
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from torchsubmod._core.entry_points import long_entry_point
from torchsubmod.cli.answers.listings import Columns
from torchsubmod.cli.answers.words import Record, limit_name
from torchsubmod.cli.config import Config, Instance, Maximize
from torchsubmod.cli.kinds.limits import Built
from torchsubmod.cli.kinds.worst import WorstDistance
from torchsubmod.constraints.quotas import Cardinality
from torchsubmod.constraints.wording import Limits, limits_of
from torchsubmod.objectives.moves import pass_size
from torchsubmod.search.problem import Problem
from torchsubmod.search.single_changes import swap_changes
from torchsubmod.solution import Solution
from torchsubmod.solvers.arguments import checked_constraint
from torchsubmod.solvers.explain import Part, explained
from torchsubmod.solvers.maximize import maximize

# Unless the config decides, an answer is explained if that reads at most so many numbers, which takes about a second.
_QUICK = 1e9
# So many of the best forbidden changes of each kind are held against the limits.
_MOST_TRIED, _NOTICEABLE = 50, 1e-12
# If that shows nothing, so many constraints are dropped in turn, each for a search of at most so long.
_MOST_DROPPED, _SECONDS_WITHOUT = 4, 0.25
_OF_PAIRS = "requires", "conflicts"
_OF_AMOUNTS = (
    "cardinality",
    "exactly",
    "quotas",
    "partition",
    "laminar",
    "matching",
    "knapsack",
    "packing",
    "at_least",
    "sum",
    "tree_flow",
)


class Answer(NamedTuple):
    """The best solution comes first. `binding` has the rows that bind in each constraint."""

    solutions: list[Solution]
    explanation: pd.DataFrame | None
    binding: list[list[int]]


def with_reasons(config: Config, instance: Instance, found: list[Solution], progress: bool | None) -> Answer:
    f, best, wanted = instance.f, found[0], config.what_if.explain
    if isinstance(f, WorstDistance) or best.status == "interrupted" or (f.for_sketching() and not wanted):
        return without_reasons(config, instance, found)
    explains = len(best.indices) * (pass_size(f) + 100 * f.n) <= _QUICK if wanted is None else wanted
    ids, pairs, mask = instance.items.ids, zip(config.limits(), instance.constraints, strict=True), best.mask.cpu()
    parts = [_part(spec, built, ids, config.report.items) for spec, built in pairs if explains]
    try:
        explanation = explained(f, checked_constraint(f, instance.c), mask, ids, parts, progress) if explains else None
        better = _better_neighbours(instance, best, explains) if instance.constraints else []
        binding = _binding(config, instance, mask.numpy(), better)
        if explains and config.solver == Maximize() and (slack := [k for k, rows in enumerate(binding) if not rows]):
            better += [own for place in slack[:_MOST_DROPPED] for own in _better_without(instance, place, best)]
            binding = _binding(config, instance, mask.numpy(), better)
        return Answer(found, explanation, binding)
    except KeyboardInterrupt:
        return without_reasons(config, instance, [replace(best, status="interrupted"), *found[1:]])


def without_reasons(config: Config, instance: Instance, found: list[Solution]) -> Answer:
    return Answer(found, None, _binding(config, instance, found[0].mask.cpu().numpy(), []))


def _part(spec: Record, built: Built, ids: list[str], items: str) -> Part:
    limits = limits_of(built.constraint, ids) if spec["kind"] in (*_OF_PAIRS, "fixed") else None
    if spec["kind"] in _OF_AMOUNTS:
        lows = [-math.inf if need is None else need for need in built.needs] or -math.inf
        highs = [math.inf if limit is None else limit for limit in built.limits]
        limits = Limits.of_amounts(built.uses, lows, highs, lambda row: limit_name(spec, built.names[row], items))
    return Part(limit_name(spec, "", items), built.constraint, limits, is_named=False)


@long_entry_point
def _better_neighbours(instance: Instance, best: Solution, with_swaps: bool) -> list[np.ndarray]:
    """The sets that the best flips and swaps lead to, whatever the limits, if they are better."""
    free = Problem(instance.f, Cardinality(instance.f.n, instance.f.n), 0, on_host=True)
    mask = best.mask.to(free.device)
    changes = (free.precise.gains(mask).double() * (1 - 2 * mask.double())).cpu()
    moves = [(float(changes[own]), [own]) for own in changes.argsort(descending=True)[:_MOST_TRIED].tolist()]
    if with_swaps:
        swaps = swap_changes(free.precise, free.rows, mask)
        moves += heapq.nlargest(_MOST_TRIED, ((float(own.max()), [member, int(own.argmax())]) for member, own in swaps))
    chosen, elements = mask.cpu().numpy(), np.arange(len(mask))
    return [chosen ^ np.isin(elements, flips) for change, flips in moves if change > _NOTICEABLE * abs(best.value)]


def _better_without(instance: Instance, place: int, best: Solution) -> list[np.ndarray]:
    """The set that a short search finds without one of the constraints, if it is better."""
    others = [built.constraint for number, built in enumerate(instance.constraints) if number != place]
    c = functools.reduce(operator.and_, others) if others else None
    with warnings.catch_warnings(action="ignore"):
        found = maximize(instance.f, c, start=best, time_limit=_SECONDS_WITHOUT, progress=False)
    if found.status == "interrupted":
        raise KeyboardInterrupt
    return [found.mask.cpu().numpy()] * (found.value > best.value + _NOTICEABLE * abs(best.value))


def _binding(config: Config, instance: Instance, mask: np.ndarray, better: list[np.ndarray]) -> list[list[int]]:
    """For each constraint, the rows that are just met, or that forbid one of the `better` sets."""
    binding = []
    for spec, built in zip(config.limits(), instance.constraints, strict=True):
        counted = [] if spec["kind"] in (*_OF_PAIRS, "fixed") else built.use(mask)
        rows = {place for place, row in enumerate(counted) if _room(row) <= 1e-9 * abs(row["used"])}
        for other in (other for other in better if not built.constraint.is_feasible(other)):
            rooms = [_room(row) for row in built.use(other)]
            rows |= {place for place, room in enumerate(rooms) if room < 0 or len(rooms) == 1}
        binding.append(sorted(rows))
    return binding


def _room(row: Record) -> float:
    has_need = row.get("at_least") or (row.get("at_least") is not None and row.get("is_signed"))
    above = math.inf if row["limit"] is None else row["limit"] - row["used"]
    return min(above, row["used"] - row["at_least"] if has_need else math.inf)


def explanation_columns(explanation: pd.DataFrame) -> Columns:
    """With empty cells where there is no swap."""
    cells = explanation.astype(object).where(explanation.notna(), "")
    cells["chosen"] = ["yes" if is_chosen else "no" for is_chosen in explanation["chosen"]]
    return [("id", [*cells.index]), *((name, own.tolist()) for name, own in cells.items())]
