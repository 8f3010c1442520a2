"""The report of a sweep: what each step along one key buys, and which items change."""

import json
import math
from collections import defaultdict
from functools import partial
from pathlib import Path
from typing import Any

from torchsubmod.cli.answers.facts import differences
from torchsubmod.cli.answers.page import Picture, page, title_of, without_folders
from torchsubmod.cli.answers.sections import MOST_ROWS, Listing, of_columns, proof_of
from torchsubmod.cli.answers.words import Record, Words, capitalised, is_finite, joined, key_name, number, outcome, rise

_MOST_TABLES = 20


def sweep_page(records: list[Record], first: Record, across: str, picture: Picture) -> bytes:
    """It has a table for each setting of the other keys. `first` is a run that has a result."""
    if "balance" in first:
        return page(title_of(first), [f"These are {len(records):,} runs."], [picture])
    name, words, lines = partial(key_name, config=first["config"]), Words.of(first), defaultdict(list)
    varied = [*first["sweep"], *["seed"] * (len({record["seed"] for record in records}) > 1)]
    if all(_is_number(_setting(record, across)) for record in records):
        records = sorted(records, key=lambda record: _setting(record, across))
    for record in records:
        label = ", ".join(f"{name(key)}: {_shown(_setting(record, key))}" for key in varied if key != across)
        lines[label].append(record)
    tables = [_steps(label, line, across, name(across), words) for label, line in [*lines.items()][:_MOST_TABLES]]
    answered = [record for record in records if "ids" in record]
    if len(lines) == 1:
        lead = [_span(answered, across, name(across), words)]
    else:
        least, most = (words.amount(end(map(outcome, answered))) for end in (min, max))
        lead = [f"Depending on the {joined([*map(name, varied)])}, the {words.measure} is from {least} to {most}."]
    if len(lines) > _MOST_TABLES or any(len(line) > MOST_ROWS for line in lines.values()):
        lead.append(f"Not all runs are listed here. The CSV file beside this report has all {len(records):,}.")
    notices = [*dict.fromkeys(notice for record in answered for notice in record["notices"])]
    notices, sources = (without_folders(texts, first) for texts in (notices, first["read"]))
    return page(title_of(first), lead, [picture, *tables], notices=notices, sources=sources)


def _setting(record: Record, key: str) -> Any:
    return record["seed"] if key == "seed" else record["sweep"][key]


def _is_number(value: Any) -> bool:
    return type(value) in (int, float)


def _shown(value: Any) -> str:
    if _is_number(value):
        return number(value)
    return value if isinstance(value, str) else json.dumps(value, default=str, ensure_ascii=False)


def _span(answered: list[Record], across: str, axis: str, words: Words) -> str:
    start, end = (_shown(_setting(own, across)) for own in (answered[0], answered[-1]))
    amounts = [words.amount(outcome(own)) for own in answered]
    if len(answered) == 1:
        return f"Only with {start} as the {axis} can the limits be met. The {words.measure} is then {amounts[0]}."
    change = f"stays at {amounts[0]}" if len({*amounts}) == 1 else f"goes from {amounts[0]} to {amounts[-1]}"
    return f"As the {axis} goes from {start} to {end}, the {words.measure} {change}."


def _steps(label: str, line: list[Record], across: str, axis: str, words: Words) -> Listing:
    """The first row is the present choice, if there is one."""
    ids: list[str] = []
    rows: list[list[str]] = []
    level, earlier, links = math.nan, None, []
    if present := next((record["present"] for record in line if "present" in record), None):
        ids, level = present["ids"], present["figures"]["outcome"]
        rows, links = [["Present", words.amount(level) if is_finite(level) else "–", *[""] * 5]], [""]
    for record in line[:MOST_ROWS]:
        setting = _setting(record, across)
        links.append(f"{Path(record['folder']).name}/report.html" if "folder" in record else "")
        if "ids" not in record:
            rows.append([_shown(setting), "impossible", *[""] * 5])
            continue
        change, names = rise(level, outcome(record)), map(joined, differences(ids, record["ids"]).values())
        has_rate = across != "seed" and _is_number(setting) and _is_number(earlier) and setting != earlier
        rate = words.change(change / (setting - earlier)) if has_rate else ""
        rows.append(
            [_shown(setting), words.amount(outcome(record)), words.change(change), rate, *names, proof_of(record)]
        )
        ids, level, earlier = record["ids"], outcome(record), setting
    figures = capitalised(words.measure), "This step", "Per unit"
    header = capitalised(axis) + " " * (axis == words.measure), *figures, *map(capitalised, words.verbs), "Proved best"
    columns = {name: list(cells) for name, cells in zip(header, zip(*rows, strict=True), strict=True)}
    if all(rate in ("", step) for _, _, step, rate, *_ in rows):
        del columns["Per unit"]
    aside = "Each row is compared with the one above it, and links to its own report."
    return of_columns("What each step buys" + f" ({label})" * bool(label), columns, figures, aside)._replace(
        links=links
    )
