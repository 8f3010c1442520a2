"""A report: one HTML file that fetches nothing, and runs no script."""

import base64
from collections.abc import Sequence
from importlib.resources import files
from pathlib import PurePath
from typing import Any, NamedTuple

import jinja2

from torchsubmod.cli.answers.sections import Listing, alternatives_listing, figures_listing, limits_listing, why_no_more
from torchsubmod.cli.answers.summary import advice, balance_cells, sentence
from torchsubmod.cli.answers.words import Record, Words, capitalised, key_name
from torchsubmod.cli.messages import printable

_INTERRUPTED = "The search was interrupted, so this is the best choice found until then."


class Picture(NamedTuple):
    title: str
    kind: str
    content: bytes

    @property
    def address(self) -> str:
        return f"data:image/{self.kind};base64,{base64.b64encode(self.content).decode()}"


def title_of(record: Record) -> str:
    own, items = record["config"].get("report", {}).get("title"), Words.of(record).items or "items"
    usual = {"draw": f"The {items} drawn by lot", "balance": "The balance of the rounding"}
    return own or usual.get(record["command"], f"Which {items} to choose")


def without_folders(texts: Sequence[str], record: Record) -> list[str]:
    """A reader of the report has no use for the place of the files."""
    for path in record.get("inputs", {}):
        texts = [text.replace(path, PurePath(path).name) for text in texts]
    return list(texts)


def choice_page(record: Record, listings: Sequence[Listing], picture: Picture | None = None) -> bytes:
    """The first of the `listings` is that of the chosen items."""
    words, (chosen, *details), is_drawn = Words.of(record), listings, "lottery" in record
    sections = [
        None if is_drawn else figures_listing(record, words),
        picture,
        chosen,
        limits_listing(record, words),
        alternatives_listing(record, words) if "alternatives" in record else None,
        *details,
    ]
    lead = [*([] if is_drawn else advice(record)), sentence(record)]
    lead += [why_no_more(record)] if record.get("alternatives") == [] else []
    lead += [_INTERRUPTED] * (record["status"] == "interrupted")
    return _run_page(record, lead, [own for own in sections if own and (isinstance(own, Picture) or own.rows)])


def balance_page(record: Record, picture: Picture) -> bytes:
    header, *rows = balance_cells(record)
    holds = all(row["upper"] >= row["proven"] for row in record["balance"])
    verdict = (
        f"How often the rounding keeps each item {'agrees with' if holds else 'falls short of'} the proven balance."
    )
    return _run_page(record, [verdict], [picture, Listing("Balance at each scale", header, rows, [1, 2, 3])])


def _run_page(record: Record, lead: list[str], sections: Sequence[Listing | Picture]) -> bytes:
    setting = ", ".join(f"{key_name(key, record['config'])}: {own}" for key, own in record["sweep"].items())
    made = f"torchsubmod {record['versions']['torchsubmod']} on {record['device']}, with seed {record['seed']}."
    notices = without_folders([*record.get("notes", []), *record["notices"]], record)
    sources = [*without_folders(record["read"], record), made]
    return page(title_of(record), lead, sections, setting=capitalised(setting), notices=notices, sources=sources)


def page(title: str, lead: list[str], sections: Sequence[Listing | Picture], **parts: Any) -> bytes:
    environment = jinja2.Environment(
        autoescape=True, trim_blocks=True, lstrip_blocks=True, finalize=lambda value: printable(str(value))
    )
    template = environment.from_string(files(__package__).joinpath("report.html").read_text("utf-8"))
    return template.render(title=title, lead=lead, sections=sections, **parts).encode()
