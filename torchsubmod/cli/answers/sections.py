"""The tables of a report, with their figures rounded and their columns in words."""

import math
from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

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

MOST_ROWS, _MOST_COLUMNS, _MOST_EXPLAINED = 200, 12, 12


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


def chosen_listing(words: Words, ids: tuple[str, list[Any]], theirs: Columns, ours: Columns, totals: Record) -> Listing:
    """What each item contributes is left to the explanation. The column of the ids stands once."""
    key = next((own for own in theirs if own[1] == ids[1]), ids)
    served = [(name.replace("clients", words.clients or "clients").replace("_", " "), own) for name, own in ours[1:]]
    merit = [(name.replace("_", " "), own) for name, own in ours[:1] if name != "contribution"]
    columns, sums = (
        [key, *merit, *served, *(own for own in theirs if own is not key)],
        totals | {name: sum(own) for name, own in served},
    )
    last = ["Total", *(rounded(sums[name]) if name in sums else "" for name, _ in columns[1:])]
    return listing(f"The chosen {words.items or 'items'}", columns, "chosen.csv", last)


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
        rows.append((name, "none" if earlier is None else show(earlier), show(own), change))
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
    opening_columns = (
        {spec.get("opening_costs") for spec in record["config"]["objectives"]} if opening is not None else ()
    )
    for name, total in figures["totals"].items():
        if name not in opening_columns:
            rows[f"Sum of {name}"] = total, rounded
    return rows


def limits_listing(record: Record, words: Words) -> Listing:
    """Those that bind come first."""
    specs, found = [*record["config"]["constraints"], {"kind": "max_changes"}], []
    for place, part in enumerate(record["constraints"]):
        binds = record["binding"][place] if "binding" in record else None
        show = (lambda share: f"{rounded(100 * share)}%") if part["kind"] == "share" else rounded
        for row_place, row in enumerate(part["limits"]):
            if part["kind"] != "fixed" or row["limit"] or (row_place == 1 and specs[place]["exclude"]):
                verdict = "" if binds is None else "binding" if row_place in binds else "has room"
                name = capitalised(limit_name(specs[place], row["name"], words.items))
                found.append(
                    (
                        verdict != "binding",
                        -tightness(row),
                        (
                            name,
                            show(row["used"]),
                            "all" if part["kind"] in ("requires", "conflicts") else allowed(row, show),
                            verdict,
                        ),
                    )
                )
    shown = sorted(found, key=lambda own: own[: 1 + (len(found) > MOST_ROWS)])[:MOST_ROWS]
    aside = "A limit is binding if it is just met, or if it forbids a better choice that was found." * (
        "binding" in record
    )
    aside += f" result.json has {len(found) - len(shown):,} more." * (len(found) > len(shown))
    marked = [place for place, own in enumerate(shown) if not own[0]]
    return Listing("Limits", ["Limit", "Answer", "Allowed", ""], [own[2] for own in shown], [1], aside, marked)


def proof_of(record: Record) -> str:
    """Whether a set is proved the best, or how nearly."""
    gap = (record.get("cost") or record)["gap"]
    return (
        "yes"
        if record["status"] == "optimal"
        else f"within {percent(gap)}"
        if is_finite(gap) and 0 <= gap < 1
        else "no"
    )


def alternatives_listing(record: Record, words: Words) -> Listing:
    rows, wanted, best = [], record["config"]["what_if"], outcome(record)
    for place, own in enumerate(record["alternatives"][:MOST_ROWS], 2):
        change = words.change(rise(best, outcome(own)))
        rows.append(
            (str(place), words.amount(outcome(own)), change, joined(own["leaves"]), joined(own["joins"]), proof_of(own))
        )
    header = (
        "Rank",
        capitalised(words.measure),
        "Against the best",
        *map(capitalised, words.verbs[::-1]),
        "Proved next best",
    )
    aside, least = "Each row says what to change in the proposed choice.", wanted["min_difference"]
    aside += f" Any two choices differ in at least {words.count(least, 'item')}." * (least > 1)
    if len(record["alternatives"]) < wanted["alternatives"]:
        last = [record, *record["alternatives"]][-1]["notes"][-1:]
        aside += f" {last[0]}" if last and "alternative" in last[0] else " There is no further one within the limits."
    return Listing("Alternatives", header, rows, [1, 2], aside)


def explanation_listings(words: Words, table: pd.DataFrame) -> list[Listing]:
    """The members that matter least and the outsiders that come nearest, by their best change that is allowed."""
    name, sign = ("cost", 1) if "cost_change" in table else ("value", -1)
    alone, swapped, listings = table[f"{name}_change"], table[f"swap_{name}_change"], []
    nearness = pd.concat([(sign * alone).where(table["blocked_by"] == ""), sign * swapped], axis=1).min(axis=1)
    measure = words.measure if name == "cost" else "value"
    table = table.iloc[nearness.reset_index(drop=True).sort_values(kind="stable").index]

    def show(change: float) -> str:
        return (
            ""
            if math.isnan(change)
            else f"{words.clients or 'clients'} unserved"
            if math.isinf(change)
            else words.change(change)
        )

    for is_chosen, verb in zip((True, False), words.verbs[::-1], strict=True):
        part = table[table["chosen"] == is_chosen]
        rows = [
            (
                id_,
                show(row[f"{name}_change"]),
                row["blocked_by"],
                "" if pd.isna(row["swap_with"]) else row["swap_with"],
                show(row[f"swap_{name}_change"]),
            )
            for id_, row in part.head(_MOST_EXPLAINED).iterrows()
        ]
        header = (
            "",
            f"{capitalised(verb)} it alone",
            "Forbidden by",
            "Best stand-in" if is_chosen else "Best in place of",
            "With that swap",
        )
        aside = f"The figures are changes in the {measure}. The swaps keep all limits."
        aside += f" These are the closest calls, and explanation.csv has all {len(part):,}." * (len(part) > len(rows))
        listings.append(
            Listing(f"What if we {verb} {'one of them' if is_chosen else 'another'}?", header, rows, [1, 4], aside)
        )
    return listings
