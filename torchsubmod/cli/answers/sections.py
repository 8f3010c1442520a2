"""The tables of a report, with their figures rounded and their columns in words."""

import math
from collections.abc import Callable, Collection, Sequence
from itertools import repeat
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from torchsubmod.cli.answers.listings import Columns
from torchsubmod.cli.answers.summary import allowed, tightness
from torchsubmod.cli.answers.words import (
    Record,
    Words,
    capitalised,
    decimals,
    is_finite,
    joined,
    limit_name,
    outcome,
    percent,
    rise,
    rounded,
)
from torchsubmod.cli.files.numbers import is_number
from torchsubmod.solvers.alternatives import ENDINGS

MOST_ROWS, _MOST_COLUMNS, _MOST_EXPLAINED = 200, 12, 12
_BINDING = "A limit is binding if it is just met, or if it forbids a better choice that was found."


class Listing(NamedTuple):
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    #: The places of the columns that hold figures.
    figures: Collection[int] = ()
    #: Says how to read it, and where the rest is.
    aside: str = ""
    #: The places of the rows that stand out.
    marked: Collection[int] = ()
    #: For each row, the address that its first cell leads to, if any.
    links: Sequence[str] = ()


def listing(title: str, columns: Columns, file: str, totals: Sequence[str] = ()) -> Listing:
    shown, count = columns[:_MOST_COLUMNS], len(columns[0][1])
    cells = [[cell if isinstance(cell, str) else rounded(cell) for cell in own[:MOST_ROWS]] for _, own in shown]
    figures = [
        k for k, own in enumerate(cells) if k and all(is_number(cell) or cell in ("", "infinite") for cell in own)
    ]
    rest = f"{file} has all {count:,} rows and all columns." * (count > MOST_ROWS or len(shown) < len(columns))
    rows = [*zip(*cells, strict=True), *[tuple(totals[:_MOST_COLUMNS])] * any(totals[1:])]
    return Listing(title, [name for name, _ in shown], rows, figures, rest, [len(rows) - 1] * any(totals[1:]))


def of_columns(title: str, columns: dict[str, list[str]], figures: Collection[str], aside: str) -> Listing:
    """Without the columns that are empty."""
    kept = {name: cells for name, cells in columns.items() if any(cells)}
    places = [place for place, name in enumerate(kept) if name in figures]
    return Listing(title, [*kept], [*zip(*kept.values(), strict=True)], places, aside)


def chosen_listing(words: Words, ids: tuple[str, list[Any]], theirs: Columns, ours: Columns, added: Record) -> Listing:
    """The columns that are `added` up are shown as numbers. What each item contributes is left to the explanation."""
    key = next((own for own in theirs if own[1] == ids[1]), ids)
    served = [(name.replace("_", " ").replace("clients", words.clients or "clients"), own) for name, own in ours[1:]]
    merit = [(name.replace("_", " "), own) for name, own in ours[:1] if name != "contribution"]
    others = [(name, added.get(name, own)) for name, own in theirs if name != key[0]]
    columns, summed = [key, *merit, *served, *others], {*added, *dict(served)}
    is_summed = [name in summed and not any(isinstance(cell, str) for cell in own) for name, own in columns]
    last = [rounded(sum(own)) if adds else "" for (_, own), adds in zip(columns, is_summed, strict=True)]
    return listing(f"The chosen {words.items or 'items'}", columns, "chosen.csv", ["Total", *last[1:]])


def figures_listing(record: Record, words: Words) -> Listing:
    """The answer's figures, beside those of the present choice if there is one."""
    after = _figure_rows(record, words, record["figures"])
    if "present" not in record:
        return Listing("The figures", [], [(name, show(own)) for name, (own, show) in after.items()], [1], marked=[0])
    before = _figure_rows(record, words, record["present"]["figures"])
    rows: list[tuple[str, ...]] = []
    for name, (own, show) in after.items():
        earlier = before[name][0] if name in before else None
        change = ""
        if not math.isnan(step := rise(earlier, own)):
            # The outcome's change stands as in the sentence above.
            step = round(step, decimals(own)) if rows else step
            change = "+" * (step > 0) + show(step)
        rows.append((name, show(earlier) if is_finite(earlier) else "–", show(own), change))
    changed = [(verb, record["present"][key]) for verb, key in zip(words.verbs, ("joins", "leaves"), strict=True)]
    aside = " ".join(f"To {verb}: {joined(ids, MOST_ROWS)}." for verb, ids in changed if ids)
    return Listing("Against the present choice", ["", "Present", "Proposed", "Change"], rows, [1, 2, 3], aside, [0])


def _figure_rows(record: Record, words: Words, figures: Record) -> dict[str, tuple[Any, Callable[[Any], str]]]:
    rows: dict[str, tuple[Any, Callable[[Any], str]]] = {capitalised(words.measure): (figures["outcome"], words.amount)}
    if (opening := figures["opening"]) is not None:
        rows["– for the sites"] = opening, words.amount
        rows["– for serving from them"] = figures["outcome"] - opening, words.amount
    if record["command"] == "cover":
        rows["Value reached"] = figures["value"], rounded
    rows.setdefault(f"Number of {words.items or 'items'}", (figures["chosen"], rounded))
    for place, (own, service) in enumerate(zip(figures["services"], record["services"], strict=True)):
        which = f" (objective {place + 1})" * (len(record["services"]) > 1)
        verb = "covered" if service["is_coverage"] else "served"
        rows[f"{capitalised(words.clients or 'clients')} {verb}, of {service['clients']:,}{which}"] = (
            own["served"],
            rounded,
        )
        if "mean_distance" in own:
            rows[f"Mean distance{', weighted' * service['is_weighted']}{which}"] = own["mean_distance"], words.distance
            rows[f"Worst distance{which}"] = own["worst_distance"], words.distance
    for name, total in figures["totals"].items():
        if name not in _opening_columns(record):
            rows[f"Sum of {name}"] = total, rounded
    return rows


def limits_listing(record: Record, words: Words) -> Listing:
    """Those that bind come first."""
    specs, found = [*record["config"]["constraints"], {"kind": "max_changes"}], []
    for spec, part, binds in zip(specs, record["constraints"], record.get("binding") or repeat(()), strict=False):
        show, is_rule = _limit_format(spec, record, words), spec["kind"] in ("requires", "conflicts")
        for place, row in enumerate(part["limits"]):
            if spec["kind"] == "fixed" and not spec[("include", "exclude")[place]]:
                continue
            has_room = "binding" in record and not is_rule and spec["kind"] != "fixed"
            verdict = "binding" if place in binds else "has room" * has_room
            name = capitalised(limit_name(spec, row["name"], words.items))
            found.append((row, (name, show(row["used"]), "all" if is_rule else allowed(row, show), verdict)))
    if len(found) > MOST_ROWS:
        found.sort(key=lambda own: -tightness(own[0]))
    rows = sorted((cells for _, cells in found), key=lambda cells: cells[3] != "binding")[:MOST_ROWS]
    aside = _BINDING * ("binding" in record) + f" result.json has {len(found) - len(rows):,} more." * (
        len(found) > len(rows)
    )
    marked = [place for place, cells in enumerate(rows) if cells[3] == "binding"]
    return Listing("Limits", ["Limit", "Answer", "Allowed", ""], rows, [1], aside, marked)


def _limit_format(spec: Record, record: Record, words: Words) -> Callable[[Any], str]:
    if spec["kind"] == "share":
        return lambda share: f"{rounded(100 * share)}%"
    costs = [record["config"]["cover"]["costs"]] if record["command"] == "cover" else _opening_columns(record)
    return words.amount if spec["kind"] == "knapsack" and spec["costs"] in costs else rounded


def _opening_columns(record: Record) -> list[object]:
    return [spec.get("opening_costs") for spec in record["config"]["objectives"] if record.get("cost")]


def proof_of(record: Record) -> str:
    """Whether a set is proved the best, or how nearly."""
    if record["status"] == "optimal":
        return "yes"
    gap = (record.get("cost") or record)["gap"]
    return f"within {percent(gap)}" if is_finite(gap) and 0 <= gap < 1 else "no"


def alternatives_listing(record: Record, words: Words) -> Listing:
    others, wanted, measure = (
        record["alternatives"][:MOST_ROWS],
        record["config"]["what_if"],
        capitalised(words.measure),
    )
    columns = {
        "Rank": [str(place + 2) for place in range(len(others))],
        measure: [words.amount(outcome(own)) for own in others],
        "Against the best": [words.change(rise(outcome(record), outcome(own))) for own in others],
        capitalised(words.verbs[1]): [joined(own["leaves"]) for own in others],
        capitalised(words.verbs[0]): [joined(own["joins"]) for own in others],
        "Proved next best": [*map(proof_of, others)],
    }
    aside, least = "Each row says what to change in the proposed choice.", wanted["min_difference"]
    aside += f" Any two choices differ in at least {words.count(least, 'item')}." * (least > 1)
    aside += f" {why_no_more(record)}" * (len(record["alternatives"]) < wanted["alternatives"])
    return of_columns("Alternatives", columns, [measure, "Against the best"], aside)


def why_no_more(record: Record) -> str:
    """Of a run that has fewer alternatives than it asked for."""
    notes = [record, *record["alternatives"]][-1]["notes"]
    return next((note for note in notes if note in ENDINGS), "There is no further alternative within the limits.")


def explanation_listings(words: Words, table: pd.DataFrame) -> list[Listing]:
    """The members that matter least and the outsiders that come nearest, by their best change that is allowed."""
    name, sign = ("cost", 1) if "cost_change" in table else ("value", -1)
    table = table.rename(columns={f"{name}_change": "alone", f"swap_{name}_change": "swapped"})
    # A swap that leaves a client unserved is no advice.
    table.loc[table["swapped"].abs() == math.inf, ["swap_with", "swapped"]] = None
    nearness = np.fmin((sign * table["alone"]).where(table["blocked_by"] == ""), sign * table["swapped"])
    table, listings = table.iloc[nearness.to_numpy().argsort(kind="stable")], []
    unserved = f"leaves {words.clients or 'clients'} unserved"
    for is_chosen, verb in zip((True, False), words.verbs[::-1], strict=True):
        part, alone = table[table["chosen"] == is_chosen], f"{capitalised(verb)} it alone"
        shown = part.head(_MOST_EXPLAINED)
        columns = {
            "": shown.index.tolist(),
            alone: [unserved if math.isinf(own) else words.change(own) for own in shown["alone"]],
            "Forbidden by": shown["blocked_by"].tolist(),
            "Best stand-in" if is_chosen else "Best in place of": shown["swap_with"].astype(object).fillna("").tolist(),
            "With that swap": [*map(words.change, shown["swapped"])],
        }
        aside = (
            f"The figures are changes in the {words.measure if name == 'cost' else 'value'}. The swaps keep all limits."
        )
        aside += f" These come nearest to paying, and explanation.csv has all {len(part):,}." * (len(part) > len(shown))
        title = f"What if we {verb} {'one of them' if is_chosen else 'another'}?"
        listings.append(of_columns(title, columns, [alone, "With that swap"], aside))
    return listings
