"""What `solve` and `balance` compute, what they save, and what they print."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

from torchsubmod._core.collectives import Group
from torchsubmod.analysis.balance import measure_balance
from torchsubmod.experiments.config import Config, Instance
from torchsubmod.experiments.plots import draw_balance, draw_progress, one_panel
from torchsubmod.experiments.reports import csv_bytes, markdown_header, markdown_row, png_bytes, printable
from torchsubmod.extension import MultilinearExtension
from torchsubmod.relaxation.relax import relax
from torchsubmod.schemes.base import Scheme

Record = dict[str, Any]
_IDS_SHOWN, _LIMITS_SHOWN = 10, 4
_BALANCE_FIELDS = "b", "proven", "lower", "estimate", "upper"


class Job(NamedTuple):
    """`run` gives its part of result.json, and the other files."""

    run: Callable[[Config, Instance, Group | None, bool | None], tuple[Record, dict[str, bytes]]]
    summary: Callable[[Record], str]


def _solve(
    config: Config, instance: Instance, group: Group | None, progress: bool | None
) -> tuple[Record, dict[str, bytes]]:
    best = config.solve(instance, group, progress)
    indices, mask = best.indices.tolist(), best.mask.cpu().numpy()
    ids, parts = [instance.ids[index] for index in indices], zip(config.constraints, instance.constraints, strict=True)
    record = {
        **{name: getattr(best, name) for name in ("status", "value", "upper_bound", "gap", "guarantee")},
        "notes": list(best.notes),
        "items": len(mask),
        "ids": ids,
        "indices": indices,
        "constraints": [{"kind": spec.kind, "limits": built.use(mask)} for spec, built in parts],
        "stages": [dataclasses.asdict(stage) for stage in best.stages],
        "history": [dataclasses.asdict(moment) for moment in best.history],
    }
    figure, axes = one_panel()
    draw_progress(axes, best)
    figure.legend(loc="outside upper center", ncols=2)
    chosen = csv_bytes(["id", "index"], zip(ids, indices, strict=True))
    return record, {"chosen.csv": chosen, "progress.png": png_bytes(figure)}


def _solve_summary(record: Record) -> str:
    ids, bound, guarantee = record["ids"], record["upper_bound"], record["guarantee"]
    has_bound = bound is not None and math.isfinite(bound)
    lines = {
        "chosen": ", ".join(ids[:_IDS_SHOWN]) + ", ..." * (len(ids) > _IDS_SHOWN),
        "value": f"{record['value']:,.8g}",
        "upper bound": f"{bound:,.8g} (gap {record['gap'] or 0:.2%})" if has_bound else "none",
        "guarantee": f"{guarantee:.3g} of the optimum, in expectation" if guarantee else "none",
    }
    rows = [*lines.items(), *((part["kind"], _fullest(part["limits"])) for part in record["constraints"])]
    rows += [("note", note) for note in record.get("notes", [])]
    head = f"{len(ids):,} of {record['items']:,} items, {record['status']}"
    return "\n".join([head, *(f"  {name:12} {printable(text)}" for name, text in rows)])


def _fullest(limits: list[Record]) -> str:
    shown = sorted(limits, key=lambda row: -row["used"] / (row["limit"] or math.inf))[:_LIMITS_SHOWN]
    uses = [f"{row['name']}: {row['used']:,.8g} of {row['limit']:,.8g}" for row in shown]
    return "; ".join(uses + [f"{len(limits) - len(shown):,} more"] * (len(limits) > len(shown)))


def least_balance(scheme: Scheme, samples: int, seed: int, group: Group | None = None) -> tuple[float, ...]:
    """The proven balance, and the least lower end, estimate and upper end that are measured. With no element, 1."""
    measured, support = measure_balance(scheme, samples, seed, group=group), scheme.x > 0
    fields = measured.lower, measured.estimate, measured.upper
    return scheme.c, *(min(field[support].tolist(), default=1.0) for field in fields)


def _balance(
    config: Config, instance: Instance, group: Group | None, progress: bool | None
) -> tuple[Record, dict[str, bytes]]:
    c, (seed,) = instance.c, config.seeds
    x = relax(MultilinearExtension(instance.f, seed=seed), c.polytope, progress=progress).x.double()
    scales = sorted(config.balance.scales)
    rows = [(b, *least_balance(c.scheme(b * x, b, seed), config.balance.samples, seed, group)) for b in scales]
    figure, axes = one_panel()
    draw_balance(axes, *zip(*rows, strict=True))
    axes.legend(loc="lower left")
    record = {"status": "completed", "balance": [dict(zip(_BALANCE_FIELDS, row, strict=True)) for row in rows]}
    return record, {"balance.csv": csv_bytes(_BALANCE_FIELDS, rows), "balance.png": png_bytes(figure)}


def _balance_summary(record: Record) -> str:
    rows = [
        markdown_row(
            f"{row['b']:g}",
            f"{row['proven']:.3f}",
            f"{row['estimate']:.3f}",
            f"{row['lower']:.3f} to {row['upper']:.3f}",
        )
        for row in record["balance"]
    ]
    return "\n".join([markdown_header("b", "proven", "least measured", "99.9% interval"), *rows])


JOBS = {"solve": Job(_solve, _solve_summary), "balance": Job(_balance, _balance_summary)}
