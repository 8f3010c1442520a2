"""A run's report: one HTML file that fetches nothing, and runs no script."""

import base64
from collections.abc import Sequence
from importlib.resources import files
from typing import Any, NamedTuple

import jinja2

from torchsubmod.cli.answers.listings import Columns
from torchsubmod.cli.answers.summary import Record, allowed, balance_cells, figures, number, sentence, tightness
from torchsubmod.cli.files.numbers import is_number
from torchsubmod.cli.messages import printable

_MOST_ROWS, _MOST_COLUMNS = 200, 16


class Picture(NamedTuple):
    title: str
    kind: str
    content: bytes

    @property
    def address(self) -> str:
        return f"data:image/{self.kind};base64,{base64.b64encode(self.content).decode()}"


class Listing(NamedTuple):
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    #: Says where the rest is, if some is left out.
    rest: str = ""

    @property
    def are_numbers(self) -> list[bool]:
        return [
            k > 0 and all(is_number(row[k]) or row[k] in ("", "infinite") for row in self.rows)
            for k in range(len(self.header))
        ]


def listing(title: str, columns: Columns, file: str) -> Listing:
    shown = columns[:_MOST_COLUMNS]
    cells = ([cell if isinstance(cell, str) else number(cell) for cell in own[:_MOST_ROWS]] for _, own in shown)
    count = len(columns[0][1])
    rest = f"{file} has all {count:,} rows and all columns." * (count > _MOST_ROWS or len(shown) < len(columns))
    return Listing(title, [name for name, _ in shown], list(zip(*cells, strict=True)), rest)


def choice_page(record: Record, pictures: list[Picture], listings: list[Listing]) -> bytes:
    limits = [(part["kind"], row) for part in record["constraints"] for row in part["limits"]]
    shown = limits if len(limits) <= _MOST_ROWS else sorted(limits, key=lambda own: -tightness(own[1]))[:_MOST_ROWS]
    bars = [(kind, row["name"], number(row["used"]), allowed(row), _filled(row)) for kind, row in shown]
    facts = {"status": record["status"], **figures(record)}
    return _page(
        record, sentence(record), pictures, listings, facts=facts, limits=bars, hidden=len(limits) - len(shown)
    )


def _filled(row: Record) -> float | None:
    return min(row["used"] / row["limit"], 1) if row["limit"] and not row.get("is_signed") else None


def balance_page(record: Record, picture: Picture) -> bytes:
    header, *rows = balance_cells(record)
    holds = all(row["upper"] >= row["proven"] for row in record["balance"])
    verdict = (
        f"How often the rounding keeps each item {'agrees with' if holds else 'falls short of'} the proven balance."
    )
    return _page(record, verdict, [picture], [Listing("Balance at each scale", header, rows)])


def _page(record: Record, headline: str, pictures: list[Picture], listings: list[Listing], **parts: Any) -> bytes:
    environment = jinja2.Environment(
        autoescape=True, trim_blocks=True, lstrip_blocks=True, finalize=lambda value: printable(str(value))
    )
    template = environment.from_string(files(__package__).joinpath("report.html").read_text("utf-8"))
    return template.render(record=record, headline=headline, pictures=pictures, listings=listings, **parts).encode()
