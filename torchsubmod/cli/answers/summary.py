"""A result in words. All of it follows from result.json, so a stored run reads as a new one does."""

import math
from typing import Any

from torchsubmod.cli.messages import counted, printable
from torchsubmod.cli.reports import markdown_header, markdown_row

Record = dict[str, Any]
_IDS_SHOWN, _LIMITS_SHOWN = 10, 4


def number(value: float | None) -> str:
    """result.json has None for infinity."""
    if value is None or math.isinf(value):
        return "infinite"
    return f"{value:z,.0f}" if 1e7 <= abs(value) < 1e15 else f"{value:z,.8g}"


def percent(share: float) -> str:
    """Rounded up, since it is a limit on what may be missing."""
    return f"{math.ceil(share * 1e4 - 1e-9) / 100:.2f}%"


def _is_finite(value: float | None) -> bool:
    return value is not None and math.isfinite(value)


def sentence(record: Record) -> str:
    """The answer, and what is proved about it."""
    if drawn := record.get("lottery"):
        least, most = (f"{drawn[name]:.2%}" for name in ("least_chance", "largest_chance"))
        chosen = f"The seed {record['seed']} draws {len(record['ids']):,} of {counted(record['items'], 'item')}"
        return f"{chosen}. The chances were from {least} to {most}, and no lottery has a higher least one."
    chosen = f"Choosing {len(record['ids']):,} of {counted(record['items'], 'item')}"
    return f"{chosen} {_achievement(record)}. {_proof(record)}"


def _achievement(record: Record) -> str:
    cost, services, value = record.get("cost"), record.get("services", []), number(record["value"])
    own = services[0] if len(services) == 1 and services[0]["is_everything"] else None
    if own and own["is_coverage"]:
        reach = f"covers {own['served']:,} of {counted(own['clients'], 'client')}"
        if own["is_weighted"]:
            reach += f", who weigh {number(own['served_weight'])} of {number(own['weight'])}"
        reach += f", for an expected value of {value}" * (not math.isclose(record["value"], own["served_weight"]))
    elif record.get("objectives") == ["spread"]:
        reach = f"keeps every two at least {value} apart"
    else:
        reach = f"gives a value of {value}"
    if not cost:
        return reach
    if record["command"] == "cover":
        return f"{reach}, at a cost of {number(cost['value'])}" if record["has_penalties"] else reach
    if own and own["served"] < own["clients"] and not _is_finite(cost["value"]):
        return f"leaves {own['clients'] - own['served']:,} of {counted(own['clients'], 'client')} unserved"
    if own and record.get("objectives") == ["centers"]:
        return f"puts every client within {number(cost['value'])} {own['unit']}".rstrip()
    if any(service.get("has_opening_costs") for service in services):
        opening, service = (number(cost["parts"][part]) for part in ("opening", "service"))
        return f"costs {number(cost['value'])}, of which {opening} is for opening them and {service} for service"
    if not own:
        return f"gives a total distance of {number(cost['value'])}"
    unit, kind = f" {own['unit']}".rstrip(), "weighted " * own["is_weighted"] + "squared " * own["is_squared"]
    mean = number(float(f"{cost['value'] / (own['weight'] or 1):.4g}"))
    return f"gives a total {kind}distance of {number(cost['value'])}{unit}, or {mean}{unit} on average"


def _proof(record: Record) -> str:
    cost, bound, is_cover = record.get("cost"), record["upper_bound"], record["command"] == "cover"
    others = "No choice that reaches the target" if is_cover else "No choice within the limits"
    if cost and not _is_finite(cost["value"]):
        return f"{others} serves all." if not _is_finite(cost["lower_bound"]) else "Another choice may serve all."
    if record["status"] == "optimal":
        return f"{others} is {'better' if not is_cover else 'cheaper' if record['has_penalties'] else 'smaller'}."
    if cost and not cost["lower_bound"]:
        return "There is no bound yet on what can be saved."
    if cost and is_cover and not record["has_penalties"]:
        return f"{others} has fewer than {number(cost['lower_bound'])}."
    if cost:
        return f"{others} gets below {number(cost['lower_bound'])}, so at most {percent(cost['gap'])} can be saved."
    if not _is_finite(bound):
        return "Nothing is proved about how good that is."
    missing = f", so at most {percent(record['gap'])} is missing" if record["value"] >= 0 and bound > 0 else ""
    beyond = f"keeps them more than {number(bound)} apart" if record.get("objectives") == ["spread"] else None
    return f"{others} {beyond or f'is worth more than {number(bound)}'}{missing}."


def _gap(record: Record, share: float) -> str:
    """As in the sentence, which leaves out what is too small to keep a set from being optimal."""
    return f" (gap {share:.2%})" if record["status"] == "optimal" else f" (gap {percent(share)})"


def figures(record: Record) -> dict[str, str]:
    """The cost or the value, with its bound."""
    if drawn := record.get("lottery"):
        return {"panel": f"{drawn['drawn']:,} of {drawn['panels']:,}"}
    if cost := record.get("cost"):
        gap = _gap(record, cost["gap"]) if _is_finite(cost["value"]) else ""
        least = "no bound yet" if cost["lower_bound"] == 0 != cost["value"] else number(cost["lower_bound"]) + gap
        shown = {"cost": number(cost["value"]), "lower bound": least}
        reached = {"value": f"{number(record['value'])}, for a target of {number(record.get('target'))}"}
        return shown | (reached if record["command"] == "cover" else {})
    value, bound, guarantee = record["value"], record["upper_bound"], record["guarantee"]
    gap = _gap(record, record["gap"]) if _is_finite(record["gap"]) else ""
    shown = {"value": number(value), "upper bound": number(bound) + gap if _is_finite(bound) else "none"}
    if guarantee and record["status"] != "optimal" and (not _is_finite(bound) or guarantee * bound > value):
        shown["guarantee"] = f"{guarantee:.3g} of the optimum, in expectation"
    return shown


def allowed(row: Record) -> str:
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
    rows += [("note", note) for note in record.get("notes", [])]
    head = f"{len(ids):,} of {record['items']:,} items, {record['status']}"
    return "\n".join([sentence(record), head, *(f"  {name:12} {printable(text)}" for name, text in rows)])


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
