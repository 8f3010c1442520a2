"""What `solve`, `cover` and `balance` compute, and what they save."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

from torchsubmod._core.collectives import Group
from torchsubmod.cli.answers.listings import as_csv, chosen_columns, served_by, service_files
from torchsubmod.cli.answers.maps import draw_map
from torchsubmod.cli.answers.page import Picture, balance_page, choice_page, listing
from torchsubmod.cli.answers.panels import describe_draw
from torchsubmod.cli.answers.summary import Record, balance_summary, choice_summary
from torchsubmod.cli.config import Config, Instance
from torchsubmod.cli.plots import draw_balance, draw_progress, one_panel
from torchsubmod.cli.reports import csv_bytes, png_bytes, svg_bytes
from torchsubmod.constraints.schemes.base import Scheme
from torchsubmod.constraints.schemes.online.base import OnlineScheme
from torchsubmod.relaxation.balance import measure_balance
from torchsubmod.relaxation.extension import MultilinearExtension
from torchsubmod.relaxation.relax import relax
from torchsubmod.solution import Solution

_BALANCE_FIELDS = "b", "proven", "lower", "estimate", "upper"
Files = dict[str, bytes]


class Job(NamedTuple):
    """`describe` takes what `compute` found and what all records have. It gives the record and the other files."""

    compute: Callable[[Config, Instance, Group | None, bool | None], Any]
    describe: Callable[[Config, Instance, Any, Record], tuple[Record, Files]]
    summary: Callable[[Record], str]


class _Balances(NamedTuple):
    rows: list[tuple[float, ...]]
    notes: list[str]


def _describe_choice(config: Config, instance: Instance, best: Solution, common: Record) -> tuple[Record, Files]:
    indices, mask, ids = best.indices.tolist(), best.mask.cpu().numpy(), instance.items.ids
    services = served_by(config, instance, indices, best.cost is not None and common["command"] == "solve")
    parts = zip(config.constraints, instance.constraints, strict=True)
    record = {
        **{name: getattr(best, name) for name in ("status", "value", "upper_bound", "gap", "guarantee")},
        "cost": best.cost and {name: getattr(best.cost, name) for name in ("value", "lower_bound", "gap", "parts")},
        "notes": [instance.with_names(note) for note in best.notes],
        "items": len(mask),
        "objectives": [objective.kind for objective in config.objectives],
        "ids": [ids[index] for index in indices],
        "indices": indices,
        "constraints": [{"kind": spec.kind, "limits": built.use(mask)} for spec, built in parts],
        "services": [own.record() for own in services],
        "stages": [dataclasses.asdict(stage) for stage in best.stages],
        "history": [dataclasses.asdict(moment) for moment in best.history],
        **common,
    }
    (keys, theirs, ours), pictures = chosen_columns(instance, best, services), []
    files = {"chosen.csv": as_csv(keys + theirs + ours), **service_files(services, ids)}
    if figure := draw_map(instance.items, indices, services[0] if services else None):
        pictures.append(Picture("Where they are", "svg+xml", svg_bytes(figure)))
    if common["command"] == "cover":
        record |= {"target": config.target(instance), "has_penalties": instance.costs is not None}
    else:
        figure, axes = one_panel()
        draw_progress(axes, best, in_costs=True)
        figure.legend(loc="outside upper center", ncols=2)
        files["progress.png"] = png_bytes(figure)
    listings = [listing("The chosen items", keys[:1] + ours + theirs, "chosen.csv")]
    if services and not services[0].is_served.all():
        listings.append(listing("Left uncovered", services[0].clients(ids, are_served=False), "uncovered.csv"))
    return record, {**files, "report.html": choice_page(record, pictures, listings)}


def least_balance(scheme: Scheme, samples: int, seed: int, group: Group | None = None) -> tuple[float, ...]:
    """The proven balance, and the least lower end, estimate and upper end that are measured. With no element, 1."""
    measured, support = measure_balance(scheme, samples, seed, group=group), scheme.x > 0
    fields = measured.lower, measured.estimate, measured.upper
    return scheme.c, *(min(field[support].tolist(), default=1.0) for field in fields)


def _balance(config: Config, instance: Instance, group: Group | None, progress: bool | None) -> _Balances:
    instance.check_submodular("balance")
    c, (seed,), order = instance.c, config.seeds, config.balance.online
    x = relax(MultilinearExtension(instance.f, seed=seed), c.polytope, progress=progress).x.double()
    found = _Balances([], [])
    for b in sorted(config.balance.scales):
        scheme = c.online_scheme(b * x, b, order, seed) if order else c.scheme(b * x, b, seed)
        found.rows.append((scheme.b, *least_balance(scheme, config.balance.samples, seed, group)))
        if isinstance(scheme, OnlineScheme) and scheme.order != order:
            found.notes.append(f"At b = {b:g}, no rule for a {order} order proves more than that for any order.")
    return found


def _describe_balance(_: Config, __: Instance, found: _Balances, common: Record) -> tuple[Record, Files]:
    rows, notes = found
    figure, axes = one_panel()
    draw_balance(axes, *zip(*rows, strict=True))
    axes.legend(loc="lower left")
    record = {
        "status": "completed",
        "balance": [dict(zip(_BALANCE_FIELDS, row, strict=True)) for row in rows],
        "notes": notes,
        **common,
    }
    picture = Picture("Measured against proven balance", "png", png_bytes(figure))
    files = {"balance.csv": csv_bytes(_BALANCE_FIELDS, rows), "balance.png": picture.content}
    return record, {**files, "report.html": balance_page(record, picture)}


JOBS = {
    "solve": Job(lambda config, *others: config.solve(*others), _describe_choice, choice_summary),
    "cover": Job(lambda config, own, _, progress: config.find_cover(own, progress), _describe_choice, choice_summary),
    "draw": Job(lambda config, own, _, progress: config.find_lottery(own, progress), describe_draw, choice_summary),
    "balance": Job(_balance, _describe_balance, balance_summary),
}
