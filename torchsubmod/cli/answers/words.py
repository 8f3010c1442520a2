"""Rounded figures with their units, and the config's keys in words."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

Record = dict[str, Any]
_DIGITS, _NAMES_SHOWN = 3, 8
_SIGNS_IN_FRONT = "$€£¥₹"
_SIDES = dict.fromkeys(("at_least", "needs"), "minimum") | dict.fromkeys(("at_most", "capacities", "limits"), "maximum")
_KEYS = {"what_if.max_changes": "number of changes allowed", "cover.share": "share to reach", "solver.name": "solver"}


def number(value: float | None) -> str:
    """result.json has None for infinity."""
    if value is None or math.isinf(value):
        return "infinite"
    return f"{value:z,.0f}" if 1e7 <= abs(value) < 1e15 else f"{value:z,.8g}"


def rounded(value: float | None, direction: Callable[[float], float] = round) -> str:
    """To a whole number or to three digits, whichever keeps more. A bound needs the `direction` that keeps it true."""
    if value is None or not 1e-300 < abs(value) < 1e15:
        return number(value)
    step = 10.0 ** -decimals(value)
    return number(direction(round(value / step, 6)) * step)


def decimals(value: float) -> int:
    """How many a finite figure is shown with."""
    return max(_DIGITS - 1 - math.floor(math.log10(abs(value) or 1)), 0)


def percent(share: float) -> str:
    """Rounded up, since it is a limit on what may be missing."""
    return f"{math.ceil(share * 1e4 - 1e-9) / 100:.2f}%"


def is_finite(value: float | None) -> bool:
    return value is not None and math.isfinite(value)


def joined(names: Sequence[str], most: int = _NAMES_SHOWN) -> str:
    """As in "A, B and C". A name that could be read as two stands in quotes."""
    shown = [f"“{name}”" if "," in name or " and " in name else name for name in names[: most + 1]]
    shown = [*shown[:most], f"{len(names) - most:,} more"] if len(names) > most + 1 else shown
    return " and ".join(filter(None, [", ".join(shown[:-1]), *shown[-1:]]))


def capitalised(text: str) -> str:
    return text[:1].upper() + text[1:]


@dataclass(frozen=True)
class Words:
    """How a run speaks of its things. Records of earlier releases have none of the user's own words."""

    items: str
    clients: str
    unit: str
    distance_unit: str
    #: For an item that joins, and for one that leaves.
    verbs: tuple[str, str]
    #: What the cost or the value is called.
    measure: str

    @staticmethod
    def of(record: Record) -> "Words":
        own, services = record.get("config", {}).get("report", {}), record.get("services", [])
        distance = own.get("distance_unit") or next((service["unit"] for service in services), "")
        items, measure, unit = own.get("items", ""), "value", own.get("unit", "")
        if record["command"] == "cover":
            measure, unit = ("cost", unit) if record.get("has_penalties") else (f"number of {items or 'items'}", "")
        elif record.get("objectives") in (["centers"], ["spread"]):
            measure, unit = "worst distance" if record.get("cost") else "least distance", distance
        elif record.get("cost") and any(service.get("has_opening_costs") for service in services):
            measure = "total cost"
        elif record.get("cost"):
            is_plain = not any(service["is_weighted"] or service["is_squared"] for service in services)
            measure, unit = "total distance", distance if is_plain and distance else unit
        verbs = ("open", "close") if any(service.get("is_distance") for service in services) else ("add", "drop")
        return Words(items, own.get("clients", ""), unit, distance, verbs, measure)

    def count(self, count: int, noun: str) -> str:
        """Of "item" or of "client"."""
        return f"{count:,} {getattr(self, f'{noun}s') or noun + 's' * (count != 1)}"

    def amount(self, value: float | None, direction: Callable[[float], float] = round) -> str:
        """Of the cost or the value."""
        if not (self.unit and self.unit in _SIGNS_IN_FRONT and value is not None and math.isfinite(value)):
            return _with_unit(rounded(value, direction), self.unit)
        has_cents = 0.1 <= abs(value) < 100 and not float(value).is_integer()
        figure = f"{direction(round(100 * value, 6)) / 100:.2f}" if has_cents else rounded(value, direction)
        return f"-{self.unit}{figure[1:]}" if figure.startswith("-") else self.unit + figure

    def change(self, value: float) -> str:
        return "" if math.isnan(value) else "+" * (value > 0) + self.amount(value)

    def distance(self, value: float | None) -> str:
        return _with_unit(rounded(value), self.distance_unit)


def _with_unit(figure: str, unit: str) -> str:
    return f"{figure} {unit}" if unit and figure != "infinite" else figure


def outcome(record: Record) -> float:
    """The cost, or else the value."""
    own = record["cost"]["value"] if record.get("cost") else record["value"]
    return math.inf if own is None else own


def rise(before: float | None, after: float | None) -> float:
    """It is NaN unless both are finite."""
    if before is None or after is None or not math.isfinite(after - before):
        return math.nan
    return 0.0 if math.isclose(after, before, rel_tol=1e-12) else after - before


def limit_name(spec: Record, row: str, items: str) -> str:
    """Of one row of a constraint. Without a `row`, of the whole constraint."""
    items = items or "items"
    match spec["kind"]:
        case "cardinality" | "exactly":
            return f"number of {items}"
        case "quotas" | "partition":
            return f"{items} with {spec['groups']} {row}" if row else f"{items} for each {spec['groups']}"
        case "laminar" | "matching":
            return f"{items} in {row or 'each group'}"
        case "share":
            return f"share of {spec['of'] or items} {_whose(spec, row)}"
        case "knapsack":
            return f"total {row or spec['costs']}"
        case "packing" | "at_least" | "sum" if row:
            return f"{items} tagged {row}" if spec.get("tags") else f"total {row}"
        case "requires" | "conflicts":
            return "prerequisites met" if spec["kind"] == "requires" else "conflicts avoided"
        case "fixed":
            return f"{row or 'fixed'} {items}" + " that are chosen" * (row == "excluded")
        case "max_changes":
            return "changes to the present choice"
    return ": ".join(filter(None, [spec["kind"].replace("_", " "), row]))


def _whose(share: Record, row: str) -> str:
    if share["where"] is None:
        return f"with {share['groups']} {row}" if row else f"for each {share['groups']}"
    if isinstance(share["where"], list):
        return f"for {joined(share['where'], 3)}"
    marks = ((key, own if isinstance(own, list) else [own]) for key, own in share["where"].items())
    return "with " + " and ".join(f"{key} {' or '.join(map(str, own))}".removesuffix(" True") for key, own in marks)


def key_name(key: str, config: Record) -> str:
    """Of a swept key, unless `report.labels` has one."""
    report, (section, *path) = config.get("report", {}), key.split(".")
    if label := report.get("labels", {}).get(key):
        return label
    if section == "constraints" and len(path) > 1 and path[0].isdigit():
        spec, side = config["constraints"][int(path[0])], path[1]
        what = limit_name(spec, ".".join(path[2:]), report.get("items", ""))
        if side in ("k", "budget"):
            return f"budget for {what}" if side == "budget" else "maximum " * (spec["kind"] == "cardinality") + what
        return f"{_SIDES[side]} {what}" if side in _SIDES else side.replace("_", " ")
    return _KEYS.get(key) or " ".join(word for word in path or [section] if not word.isdigit()).replace("_", " ")
