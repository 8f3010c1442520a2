"""A result in words. All of it follows from result.json, so a stored run reads as a new one does."""

import math
from collections.abc import Callable
from typing import Any

from torchsubmod.cli.answers.words import (
    Record,
    Words,
    capitalised,
    is_finite,
    joined,
    number,
    outcome,
    percent,
    rise,
    rounded,
)
from torchsubmod.cli.messages import printable
from torchsubmod.cli.reports import markdown_header, markdown_row

_IDS_SHOWN, _LIMITS_SHOWN = 10, 4


def advice(record: Record) -> list[str]:
    """What to do and what that gains against the present choice, and then what is wrong with that choice."""
    words, present = Words.of(record), record.get("present")
    if not is_finite(outcome(record)):
        return []
    if not present:
        return [f"Choose {joined(record['ids'])}."] * (0 < len(record["ids"]) < _IDS_SHOWN)
    pairs = zip(words.verbs[::-1], (present["leaves"], present["joins"]), strict=True)
    if not (steps := [f"{verb} {joined(ids)}" for verb, ids in pairs if ids]):
        return ["Keep the present choice."]
    glue = ", and " if any(" and " in step for step in steps) else " and "
    lead = f"{capitalised(glue.join(steps))}. {_against_present(record, words)}".strip()
    return [lead, *[f"The present choice {present['flaw']}."] * bool(present["flaw"])]


def _against_present(record: Record, words: Words) -> str:
    before = record["present"]["figures"]["outcome"]
    if math.isnan(change := rise(before, outcome(record))):
        return ""
    if not change:
        return f"That has the same {words.measure} as the present choice."
    size = words.amount(abs(change)) + (f" ({abs(change) / before:.1%})" if before > 0 else "")
    if "cost" in words.measure:
        return f"That {f'saves {size} against' if change < 0 else f'costs {size} more than'} the present choice."
    return f"That {'lowers' if change < 0 else 'raises'} the {words.measure} by {size} against the present choice."


def sentence(record: Record) -> str:
    """The answer, and what is proved about it."""
    words = Words.of(record)
    chosen = f"{len(record['ids']):,} of {words.count(record['items'], 'item')}"
    if drawn := record.get("lottery"):
        least, most = (f"{drawn[name]:.2%}" for name in ("least_chance", "largest_chance"))
        chances = f"The chances were from {least} to {most}, and no lottery has a higher least one."
        return f"The seed {record['seed']} draws {chosen}. {chances}"
    return f"Choosing {chosen} {_achievement(record, words)}. {_proof(record, words)}"


def _achievement(record: Record, words: Words) -> str:
    cost, services, is_cover = record.get("cost"), record.get("services", []), record["command"] == "cover"
    value = rounded(record["value"]) if is_cover else words.amount(record["value"])
    own = services[0] if len(services) == 1 and services[0]["is_everything"] else None
    if own and own["is_coverage"]:
        reach = f"covers {own['served']:,} of {words.count(own['clients'], 'client')}"
        if own["is_weighted"]:
            served = rounded(own["served_weight"])
            reach += f", with a weight of {served} out of {(rounded if is_cover else words.amount)(own['weight'])}"
        reach += f", for an expected value of {value}" * (not math.isclose(record["value"], own["served_weight"]))
    elif record.get("objectives") == ["spread"]:
        reach = f"keeps every two at least {words.amount(record['value'], math.floor)} apart"
    else:
        reach = f"gives a value of {value}"
    if not cost:
        return reach
    if is_cover:
        return f"{reach}, at a cost of {words.amount(cost['value'])}" if record["has_penalties"] else reach
    if own and own["served"] < own["clients"] and not is_finite(cost["value"]):
        return f"leaves {own['clients'] - own['served']:,} of {words.count(own['clients'], 'client')} unserved"
    if own and record.get("objectives") == ["centers"]:
        return f"puts every client within {words.amount(cost['value'], math.ceil)}"
    if any(service.get("has_opening_costs") for service in services):
        opening, service = (words.amount(cost["parts"][part]) for part in ("opening", "service"))
        total = words.amount(cost["value"])
        return f"costs {total}, of which {opening} is for the sites and {service} for serving from them"
    if not own:
        return f"gives a total distance of {words.amount(cost['value'])}"
    mean = (rounded if own["is_squared"] else words.distance)(cost["value"] / (own["weight"] or 1))
    kind = "weighted " * own["is_weighted"] + "squared " * own["is_squared"]
    return f"gives a total {kind}distance of {words.amount(cost['value'])}, or {mean} on average"


def _proof(record: Record, words: Words) -> str:
    cost, bound, is_cover = record.get("cost"), record["upper_bound"], record["command"] == "cover"
    others = "No choice that reaches the target" if is_cover else "No choice within the limits"
    if cost and not is_finite(cost["value"]):
        return f"{others} serves all." if not is_finite(cost["lower_bound"]) else "Another choice may serve all."
    if record["status"] == "optimal":
        return f"{others} is {'better' if not is_cover else 'cheaper' if record['has_penalties'] else 'smaller'}."
    if cost and not cost["lower_bound"]:
        return "There is no bound yet on what can be saved."
    if cost and is_cover and not record["has_penalties"]:
        return f"{others} has fewer than {number(cost['lower_bound'])}."
    if cost:
        least = words.amount(cost["lower_bound"], math.floor)
        saving = percent(cost["gap"]) + " more" * ("present" in record)
        return f"{others} gets below {least}, so at most {saving} can be saved."
    if not is_finite(bound):
        return "Nothing is proved about how good that is."
    missing = f", so at most {percent(record['gap'])} is missing" if record["value"] >= 0 and bound > 0 else ""
    most = words.amount(bound, math.ceil)
    beyond = f"keeps them more than {most} apart" if record.get("objectives") == ["spread"] else None
    return f"{others} {beyond or f'is worth more than {most}'}{missing}."


def _gap(record: Record, share: float) -> str:
    """As in the sentence, which leaves out what is too small to keep a set from being optimal."""
    return f" (gap {share:.2%})" if record["status"] == "optimal" else f" (gap {percent(share)})"


def figures(record: Record) -> dict[str, str]:
    """The cost or the value, with its bound."""
    if drawn := record.get("lottery"):
        return {"panel": f"{drawn['drawn']:,} of {drawn['panels']:,}"}
    if cost := record.get("cost"):
        gap = _gap(record, cost["gap"]) if is_finite(cost["value"]) else ""
        least = "no bound yet" if cost["lower_bound"] == 0 != cost["value"] else number(cost["lower_bound"]) + gap
        shown = {"cost": number(cost["value"]), "lower bound": least}
        reached = {"value": f"{number(record['value'])}, for a target of {number(record.get('target'))}"}
        return shown | (reached if record["command"] == "cover" else {})
    value, bound, guarantee = record["value"], record["upper_bound"], record["guarantee"]
    gap = _gap(record, record["gap"]) if is_finite(record["gap"]) else ""
    shown = {"value": number(value), "upper bound": number(bound) + gap if is_finite(bound) else "none"}
    if guarantee and record["status"] != "optimal" and (not is_finite(bound) or guarantee * bound > value):
        shown["guarantee"] = f"{guarantee:.3g} of the optimum, in expectation"
    return shown


def allowed(row: Record, number: Callable[[Any], str] = number) -> str:
    """What one limit asks for."""
    need, limit = row.get("at_least"), row["limit"]
    has_need = need or (need is not None and row.get("is_signed"))
    if limit is None:
        return f"at least {number(need)}" if has_need else "no limit"
    if need == limit:
        return f"exactly {number(limit)}"
    return f"{number(need)} to {number(limit)}" if has_need else f"at most {number(limit)}"


def tightness(row: Record) -> float:
    """1 for a limit that is just met, from above or below."""
    from_below = row["at_least"] / row["used"] if row.get("at_least") and row["used"] else 0
    return max(row["used"] / (row["limit"] or math.inf), from_below)


def _tightest(limits: list[Record]) -> str:
    shown = sorted(limits, key=tightness, reverse=True)[:_LIMITS_SHOWN]
    uses = [
        f"{row['name']}: {number(row['used'])} "
        + (f"({allowed(row)})" if "at_least" in row else f"of {number(row['limit'])}")
        for row in shown
    ]
    return "; ".join(uses + [f"{len(limits) - len(shown):,} more"] * (len(limits) > len(shown)))


def choice_summary(record: Record) -> str:
    ids = record["ids"]
    glue = "; " if any("," in id_ for id_ in ids[:_IDS_SHOWN]) else ", "
    rows = [("chosen", glue.join(ids[:_IDS_SHOWN] + ["..."] * (len(ids) > _IDS_SHOWN))), *figures(record).items()]
    rows += [(part["kind"], _tightest(part["limits"])) for part in record["constraints"]]
    rows += [
        ("or", f"{joined(own['ids'])}: {number(outcome(own))}") for own in record.get("alternatives", [])[:_IDS_SHOWN]
    ]
    rows += [("note", note) for note in record.get("notes", [])]
    head = f"{len(ids):,} of {record['items']:,} items, {record['status']}"
    lead = [*map(printable, advice(record))] if "present" in record else []
    return "\n".join(
        [*lead, printable(sentence(record)), head, *(f"  {name:12} {printable(text)}" for name, text in rows)]
    )


def balance_cells(record: Record) -> list[list[str]]:
    """With a header."""
    rows = [
        [f"{row['b']:g}", f"{row['proven']:.3f}", f"{row['estimate']:.3f}", f"{row['lower']:.3f} to {row['upper']:.3f}"]
        for row in record["balance"]
    ]
    return [["b", "proven", "least measured", "99.9% interval"], *rows]


def balance_summary(record: Record) -> str:
    header, *rows = balance_cells(record)
    table = "\n".join([markdown_header(*header), *(markdown_row(*row) for row in rows)])
    return "\n\n".join([table, *record.get("notes", [])])
