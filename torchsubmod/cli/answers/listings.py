"""The chosen items with the user's own columns, and who is served by whom."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from torchsubmod.cli.config import Config, Instance
from torchsubmod.cli.items import Items
from torchsubmod.cli.kinds.worst import WorstDistance
from torchsubmod.cli.reports import csv_bytes
from torchsubmod.cli.service import Assignment, Service
from torchsubmod.objectives.base import SetFunction
from torchsubmod.solution import Solution

Columns = list[tuple[str, list[Any]]]


@dataclass(frozen=True)
class Served:
    service: Service
    assignment: Assignment
    #: Whether the objective is just this service.
    is_everything: bool

    @property
    def weights(self) -> np.ndarray:
        return np.ones(len(self.service.clients)) if self.service.weights is None else self.service.weights

    @property
    def is_served(self) -> np.ndarray:
        return self.assignment.servers >= 0

    def by_server(self, amounts: np.ndarray, indices: list[int]) -> np.ndarray:
        servers = self.assignment.servers[self.is_served]
        return np.bincount(servers, amounts[self.is_served], max(indices, default=0) + 1)[indices]

    def record(self) -> dict[str, Any]:
        service, weights = self.service, self.weights
        return {
            "is_coverage": service.is_coverage,
            "is_distance": service.measure == "distance",
            "is_everything": self.is_everything,
            "is_weighted": service.weights is not None,
            "is_squared": bool(service.points and service.points.metric == "sqeuclidean"),
            "has_opening_costs": service.has_opening_costs,
            "unit": service.unit,
            "clients": len(weights),
            "served": int(self.is_served.sum()),
            "weight": float(weights.sum()),
            "served_weight": float(weights[self.is_served].sum()),
        }

    def losses(self, indices: list[int]) -> np.ndarray:
        """In facility location, how much worse it would be without each. A client with no other distance is lost."""
        nothing = math.inf if self.service.measure == "distance" else 0.0
        fallbacks = np.where(np.isnan(self.assignment.fallbacks), nothing, self.assignment.fallbacks)
        steps = np.where(self.weights > 0, np.abs(fallbacks - self.assignment.amounts), 0)
        return self.by_server(steps * self.weights, indices)

    def clients(self, ids: list[str], are_served: bool) -> Columns:
        """Of those that are not served, the heaviest come first."""
        service, rows = self.service, np.flatnonzero(self.is_served == are_served)
        rows = rows if are_served else rows[np.argsort(-self.weights[rows], kind="stable")]
        columns: Columns = [("client", [service.clients[row] for row in rows])]
        if are_served:
            columns += [("served_by", [ids[server] for server in self.assignment.servers[rows]])]
            columns += [(service.measure, self.assignment.amounts[rows].tolist())]
            columns += [("covered_by", self.assignment.counts[rows].tolist())] * service.is_coverage
        return [*columns, ("weight", self.weights[rows].tolist())]


def served_by(config: Config, instance: Instance, indices: list[int], has_cost: bool) -> list[Served]:
    (first, *others) = config.objectives
    is_plain = not others and first.factor == 1 and (has_cost or not first.given)
    return [Served(service, service.assign(indices), is_plain) for service in instance.services]


def chosen_columns(instance: Instance, best: Solution, services: list[Served]) -> tuple[Columns, Columns, Columns]:
    """id and index, the user's own columns, and what each item contributes."""
    items, indices = instance.items, best.indices.tolist()
    ours: Columns = [_merit(instance.f, best, services)]
    for suffix, own in zip(_suffixes(), services, strict=False):
        ours.append((f"clients_served{suffix}", own.by_server(np.ones_like(own.weights), indices).astype(int).tolist()))
        ours += [(f"weight_served{suffix}", own.by_server(own.weights, indices).tolist())] * (
            own.service.weights is not None
        )
    return named_columns(items, indices, ours)


def named_columns(items: Items, indices: list[int], ours: Columns) -> tuple[Columns, Columns, Columns]:
    first: Columns = [("id", [items.ids[index] for index in indices]), ("index", indices)]
    taken = {name for name, _ in first + ours}
    return first, [(_unused(name, taken), cells) for name, cells in _own_columns(items, indices)], ours


def _merit(f: SetFunction, best: Solution, services: list[Served]) -> tuple[str, list[Any]]:
    """What each item contributes, or under a worst distance its own."""
    indices, own = best.indices.tolist(), services[0] if services else None
    if isinstance(f, WorstDistance):
        if not own:
            return "nearest_chosen", f.nearest_others(best.indices).tolist()
        farthest = np.zeros(f.n)
        np.maximum.at(farthest, own.assignment.servers[own.is_served], own.assignment.amounts[own.is_served])
        return "farthest_client", farthest[indices].tolist()
    if not own or not own.is_everything or own.service.is_coverage:
        return "contribution", _losses(f.detached(torch.float64), best)
    contributions = own.losses(indices).tolist()
    if own.service.has_opening_costs:
        pairs = zip(contributions, _losses(f.detached(torch.float64), best), strict=True)
        contributions = [longer if math.isinf(longer) else dearer for longer, dearer in pairs]
    return "contribution", contributions


@torch.no_grad()
def _losses(f: SetFunction, best: Solution) -> list[Any]:
    """They are left empty where they would take a pass over all pairs of too many points."""
    return [""] * len(best.indices) if f.for_sketching() else f.gains(best.mask)[best.indices].tolist()


def _own_columns(items: Items, indices: list[int]) -> Iterator[tuple[str, list[str]]]:
    """Without vectors, and without a column that "id" repeats under its own name."""
    if (table := items.attributes) is None:
        return
    for position in range(table.cells.shape[1]):
        is_repeated = table.key == (position,) and table.name(position).casefold() == "id"
        if not is_repeated and not table.holds_vectors(position):
            yield table.name(position), table.shown(position, indices)


def _unused(name: str, taken: set[str]) -> str:
    result, number = name, 1
    while result in taken:
        result = f"{name} ({(number := number + 1)})"
    taken.add(result)
    return result


def _suffixes() -> Iterator[str]:
    yield ""
    yield from (f"_{number}" for number in range(2, 2**31))


def as_csv(columns: Columns) -> bytes:
    return csv_bytes([name for name, _ in columns], zip(*(cells for _, cells in columns), strict=True))


def service_files(services: list[Served], ids: list[str]) -> dict[str, bytes]:
    return {
        f"{name}{suffix}.csv": as_csv(own.clients(ids, name == "served"))
        for suffix, own in zip(_suffixes(), services, strict=False)
        for name in ("served", "uncovered")
    }
