"""What result.json says of an answer beside its solver's claims: its figures, the present choice and alternatives."""

import math
from collections.abc import Iterator

import numpy as np
import torch

from torchsubmod.cli.answers.words import Record, joined, limit_name
from torchsubmod.cli.config import Config, Instance
from torchsubmod.cli.data import Column
from torchsubmod.cli.kinds.worst import WorstDistance
from torchsubmod.cli.service import Service
from torchsubmod.solution import Solution


def claims_of(found: Solution, instance: Instance) -> Record:
    cost, indices = found.cost, found.indices.tolist()
    return {
        **{name: getattr(found, name) for name in ("status", "value", "upper_bound", "gap", "guarantee")},
        "cost": cost and {name: getattr(cost, name) for name in ("value", "lower_bound", "gap", "parts")},
        "notes": [instance.with_names(note) for note in found.notes],
        "ids": [instance.items.ids[index] for index in indices],
        "indices": indices,
    }


def limits_used(config: Config, instance: Instance, mask: np.ndarray) -> list[Record]:
    parts = zip(config.limits(), instance.constraints, strict=True)
    return [{"kind": spec["kind"], "limits": built.use(mask)} for spec, built in parts]


def differences(before: list[str], after: list[str]) -> Record:
    had, has = set(before), set(after)
    return {"joins": [id_ for id_ in after if id_ not in had], "leaves": [id_ for id_ in before if id_ not in has]}


def comparisons(config: Config, instance: Instance, found: list[Solution], is_cover: bool) -> Record:
    best, *others = (claims_of(own, instance) for own in found)
    own = _figures(config, instance, found[0].mask.cpu().numpy(), is_cover, found[0].cost is not None)
    record: Record = {"figures": own}
    if config.what_if.alternatives:
        record["alternatives"] = [other | differences(best["ids"], other["ids"]) for other in others]
    if (mask := instance.present) is not None:
        ids = [instance.items.ids[index] for index in np.flatnonzero(mask)]
        figures = _figures(config, instance, mask, is_cover, found[0].cost is not None)
        flaw = _flaw(config, instance, mask, figures, is_cover)
        record["present"] = {"ids": ids, **differences(ids, best["ids"]), "flaw": flaw, "figures": figures}
    return record


def _flaw(config: Config, instance: Instance, mask: np.ndarray, figures: Record, is_cover: bool) -> str:
    """Why the present choice is no answer, if it is none."""
    parts = zip(config.limits(), instance.constraints, strict=True)
    broken = [limit_name(spec, "", config.report.items) for spec, own in parts if not own.constraint.is_feasible(mask)]
    if broken:
        return f"does not meet the limit{'s' * (len(broken) > 1)} on {joined([f'the {name}' for name in broken])}"
    if is_cover and figures["value"] < (target := config.target(instance)) - 1e-12 * abs(target):
        return "misses the target"
    if figures["outcome"] < math.inf or not instance.services:
        return ""
    service = instance.services[0]
    lost = np.flatnonzero(service.assign(np.flatnonzero(mask).tolist()).servers < 0)
    return f"can't serve {joined([service.clients[client] for client in lost])}" * bool(len(lost))


@torch.no_grad()
def _figures(config: Config, instance: Instance, mask: np.ndarray, is_cover: bool, has_cost: bool) -> Record:
    """The `outcome` is the cost if the answer has one, and else the value."""
    f, indices, opening = instance.f.detached(torch.float64), np.flatnonzero(mask).tolist(), None
    chosen = torch.from_numpy(mask).to(f.device)
    is_undefined = isinstance(f, WorstDistance) and len(indices) < 1 + (not f.is_radius)
    outcome = value = -math.inf if is_undefined else float(f(chosen))
    if is_cover:
        outcome = float(len(indices) if instance.costs is None else instance.costs @ mask)
    elif isinstance(f, WorstDistance):
        outcome = -value if f.is_radius else value
    elif has_cost and (expense := f.for_bounding().expense(chosen)):
        outcome, opening = expense.cost, expense.opening
    return {
        "chosen": len(indices),
        "outcome": outcome,
        "value": value,
        "opening": opening,
        "services": [_service_figures(service, indices) for service in instance.services],
        "totals": {name: float(own @ mask) for name, own in amounts(config, instance, is_cover).items()},
    }


def amounts(config: Config, instance: Instance, is_cover: bool) -> dict[str, np.ndarray]:
    """The items' columns that the config adds up."""
    items = instance.items
    return {items.names([column])[0]: items.table.numbers(column) for column in _added_up(config, is_cover)}


def _added_up(config: Config, is_cover: bool) -> Iterator[Column]:
    specs = [*config.objectives, *config.constraints, *[config.cover] * is_cover]
    for spec in (spec.model_dump() for spec in specs):
        keys = [
            "opening_costs",
            "costs",
            "of",
            "demands",
            *["weights"] * (spec.get("kind") in ("modular", "quadratic")),
        ]
        yield from (spec[key] for key in keys if spec.get(key) is not None)


def _service_figures(service: Service, indices: list[int]) -> Record:
    """The distances are those of the clients that are served, and that weigh anything."""
    assignment, weights = (
        service.assign(indices),
        np.ones(len(service.clients)) if service.weights is None else service.weights,
    )
    figures: Record = {"served": int((assignment.servers >= 0).sum())}
    if service.measure == "distance" and (counts := (assignment.servers >= 0) & (weights > 0)).any():
        distances = assignment.amounts[counts]
        distances = np.sqrt(distances) if service.points and service.points.metric == "sqeuclidean" else distances
        figures["mean_distance"] = float(np.average(distances, weights=weights[counts]))
        figures["worst_distance"] = float(distances.max())
        figures["farthest"] = service.clients[np.flatnonzero(counts)[distances.argmax()]]
    return figures
