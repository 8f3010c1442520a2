"""What `solve`, `cover` and `balance` compute, and what they save."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from torchsubmod._core.collectives import Group
from torchsubmod.cli.answers.facts import amounts, claims_of, comparisons, limits_used
from torchsubmod.cli.answers.listings import as_csv, chosen_columns, served_by, service_files
from torchsubmod.cli.answers.maps import draw_map
from torchsubmod.cli.answers.page import Picture, balance_page, choice_page
from torchsubmod.cli.answers.panels import describe_draw
from torchsubmod.cli.answers.reasons import Answer, explanation_columns, with_reasons, without_reasons
from torchsubmod.cli.answers.sections import chosen_listing, explanation_listings, listing
from torchsubmod.cli.answers.summary import balance_summary, choice_summary
from torchsubmod.cli.answers.words import Record, Words
from torchsubmod.cli.config import Config, Instance
from torchsubmod.cli.plots import draw_balance, draw_progress, one_panel
from torchsubmod.cli.reports import csv_bytes, png_bytes, svg_bytes
from torchsubmod.cli.solving import Task, find_cover, find_lottery, solve
from torchsubmod.constraints.schemes.base import Scheme
from torchsubmod.constraints.schemes.online.base import OnlineScheme
from torchsubmod.relaxation.balance import measure_balance
from torchsubmod.relaxation.extension import MultilinearExtension
from torchsubmod.relaxation.relax import relax

_BALANCE_FIELDS = "b", "proven", "lower", "estimate", "upper"
Files = dict[str, bytes]


class Job(NamedTuple):
    """`describe` takes what `compute` found and what all records have. It gives the record and the other files."""

    compute: Callable[[Task], Any]
    describe: Callable[[Config, Instance, Any, Record], tuple[Record, Files]]
    summary: Callable[[Record], str]


class _Balances(NamedTuple):
    rows: list[tuple[float, ...]]
    notes: list[str]


def _solve(task: Task) -> Answer:
    return with_reasons(task.config, task.instance, solve(task), task.progress)


def _cover(task: Task) -> Answer:
    return without_reasons(task.config, task.instance, find_cover(task))


def _describe_choice(config: Config, instance: Instance, answer: Answer, common: Record) -> tuple[Record, Files]:
    best, is_cover = answer.solutions[0], common["command"] == "cover"
    indices, mask, ids = best.indices.tolist(), best.mask.cpu().numpy(), instance.items.ids
    services = served_by(config, instance, indices, best.cost is not None and not is_cover)
    record = {
        **claims_of(best, instance),
        "items": len(mask),
        "objectives": [objective.kind for objective in config.objectives],
        "constraints": limits_used(config, instance, mask),
        "binding": answer.binding,
        "services": [own.record() for own in services],
        **comparisons(config, instance, answer.solutions, is_cover),
        "stages": [dataclasses.asdict(stage) for stage in best.stages],
        "history": [dataclasses.asdict(moment) for moment in best.history],
        **common,
    }
    keys, theirs, ours = chosen_columns(instance, best, services)
    files = {"chosen.csv": as_csv(keys + theirs + ours), **service_files(services, ids)}
    if is_cover:
        record |= {"target": config.target(instance), "has_penalties": instance.costs is not None}
    else:
        figure, axes = one_panel()
        draw_progress(axes, best, in_costs=True)
        figure.legend(loc="outside upper center", ncols=2)
        files["progress.png"] = png_bytes(figure)
    words, first = Words.of(record), services[0] if services else None
    leaving = [] if instance.present is None else np.flatnonzero(instance.present & ~mask).tolist()
    drawn = draw_map(instance.items, indices, first, leaving, words)
    added = {name: own[indices].tolist() for name, own in amounts(config, instance, is_cover).items()}
    listings = [chosen_listing(words, keys[0], theirs, ours, added)]
    if first and not first.is_served.all():
        listings.append(listing("Left uncovered", first.clients(ids, are_served=False), "uncovered.csv"))
    if answer.explanation is not None:
        files["explanation.csv"] = as_csv(explanation_columns(answer.explanation))
        listings += explanation_listings(words, answer.explanation)
    picture = Picture("Where they are", "svg+xml", svg_bytes(drawn)) if drawn else None
    return record, {**files, "report.html": choice_page(record, listings, picture)}


def least_balance(scheme: Scheme, samples: int, seed: int, group: Group | None = None) -> tuple[float, ...]:
    """The proven balance, and the least lower end, estimate and upper end that are measured. With no element, 1."""
    measured, support = measure_balance(scheme, samples, seed, group=group), scheme.x > 0
    fields = measured.lower, measured.estimate, measured.upper
    return scheme.c, *(min(field[support].tolist(), default=1.0) for field in fields)


def _balance(task: Task) -> _Balances:
    config, instance, _, group, progress = task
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
    "solve": Job(_solve, _describe_choice, choice_summary),
    "cover": Job(_cover, _describe_choice, choice_summary),
    "draw": Job(find_lottery, describe_draw, choice_summary),
    "balance": Job(_balance, _describe_balance, balance_summary),
}
