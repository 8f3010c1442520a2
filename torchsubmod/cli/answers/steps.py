"""The report of a sweep: what each step along one key buys, and which items change."""

import json
from collections import defaultdict
from pathlib import Path
from typing import Any

from torchsubmod.cli.answers.facts import differences
from torchsubmod.cli.answers.page import Picture, page, title_of, without_folders
from torchsubmod.cli.answers.sections import MOST_ROWS, Listing, proof_of
from torchsubmod.cli.answers.words import Record, Words, capitalised, joined, key_name, number, outcome, rise

_MOST_TABLES = 20


def sweep_page(records: list[Record], first: Record, across: str, picture: Picture) -> bytes:
    """It has a table for each setting of the other keys. `first` is a run that has a result."""
    axis, lines = key_name(across, first["config"]), defaultdict(list)
    if "balance" in first:
        return page(title_of(first), [f"These are {len(records):,} runs."], [picture])
    has_seeds = len({record["seed"] for record in records}) > 1
    for record in records:
        others = {key: own for key, own in _settings(record).items() if key != across and (key != "seed" or has_seeds)}
        lines[", ".join(f"{key_name(key, first['config'])}: {_shown(own)}" for key, own in others.items())].append(
            record
        )
    for line in lines.values():
        if all(_is_number(_settings(record)[across]) for record in line):
            line.sort(key=lambda record: _settings(record)[across])
    words = Words.of(first)
    tables = [_steps(label, line, across, axis, words) for label, line in list(lines.items())[:_MOST_TABLES]]
    lead = [_span(line, across, axis, words) for line in lines.values() if len(lines) == 1]
    rest = [f"The CSV file beside this report has all {len(records):,} runs."]
    rest *= len(lines) > _MOST_TABLES or any(len(line) > MOST_ROWS for line in lines.values())
    notices = list(dict.fromkeys(notice for record in records for notice in record.get("notices", [])))
    lead = lead or [f"These {len(records):,} runs show how the {words.measure} depends on the {axis}."]
    return page(
        title_of(first),
        lead,
        [picture, *tables],
        notices=without_folders(notices + rest, first),
        sources=without_folders(first.get("read", []), first),
    )


def _settings(record: Record) -> Record:
    return {**record["sweep"], "seed": record["seed"]}


def _is_number(value: Any) -> bool:
    return type(value) in (int, float)


def _shown(value: Any) -> str:
    return (
        value
        if isinstance(value, str)
        else number(value)
        if _is_number(value)
        else json.dumps(value, default=str, ensure_ascii=False)
    )


def _span(line: list[Record], across: str, axis: str, words: Words) -> str:
    answered = [record for record in line if "ids" in record]
    (start, before), (end, after) = (
        (_shown(_settings(own)[across]), words.amount(outcome(own))) for own in (answered[0], answered[-1])
    )
    if len(answered) == 1:
        return f"Only with {start} as the {axis} can the limits be met. The {words.measure} is then {before}."
    change = (
        f"stays at {before}"
        if len({words.amount(outcome(own)) for own in answered}) == 1
        else f"goes from {before} to {after}"
    )
    return f"As the {axis} goes from {start} to {end}, the {words.measure} {change}."


def _steps(label: str, line: list[Record], across: str, axis: str, words: Words) -> Listing:
    rows, last = [], None
    for record in line[:MOST_ROWS]:
        setting = _settings(record)[across]
        if "ids" not in record:
            rows.append([_shown(setting), "impossible", *[""] * 5])
            continue
        changes, step, rate = differences(last["ids"] if last else [], record["ids"]), "", ""
        if last:
            step, earlier = words.change(change := rise(outcome(last), outcome(record))), _settings(last)[across]
            if across != "seed" and _is_number(setting) and _is_number(earlier) and setting != earlier:
                rate = words.change(change / (setting - earlier))
        names = joined(changes["joins"]), joined(changes["leaves"])
        rows.append([_shown(setting), words.amount(outcome(record)), step, rate, *names, proof_of(record)])
        last = record
    header = [
        capitalised(axis),
        capitalised(words.measure),
        "This step",
        "For each 1 more",
        *map(capitalised, words.verbs),
        "Proved best",
    ]
    # The rate says nothing new where every step is 1.
    kept = [column for column in range(7) if column != 3 or any(row[3] not in ("", row[2]) for row in rows)]
    links = [f"{Path(record['folder']).name}/report.html" if "folder" in record else "" for record in line]
    title, aside = (
        "What each step buys" + f" ({label})" * bool(label),
        "Each row is compared with the one above it, and links to its own report.",
    )
    header, *rows = ([row[column] for column in kept] for row in (header, *rows))
    return Listing(title, header, rows, range(1, len(kept) - 3), aside, links=links)
