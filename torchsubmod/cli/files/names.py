"""The names in a header: how they are compared, and what the common ones mean."""

import fnmatch
import re

_SUFFIX = r"(node|vertex)?(id|name|\d)?"
SOURCE = re.compile(rf"(from|source|src|tail|origin|start){_SUFFIX}|u|(node|vertex)[1a]")
TARGET = re.compile(rf"(to|target|dst|dest|destination|head|end){_SUFFIX}|v|(node|vertex)[2b]")
ITEM, ELEMENT = re.compile(rf"(item|candidate){_SUFFIX}"), re.compile(rf"(element|client){_SUFFIX}")
ID = re.compile(r"(node|vertex|item)?id|node|vertex")
NUMBERING = re.compile(r".*(id|no|nr|number|key)|#")
#: What pandas calls a column of row numbers.
ROW_NUMBERS = re.compile(r"|unnamed:\d+|index")
WEIGHT = re.compile(r"weights?")
LATITUDE, LONGITUDE = (
    re.compile(r"(.*_)?(lat|latitude|latitud|breite|breitengrad)(_.*)?"),
    re.compile(r"(.*_)?(lon|lng|long|longitude|longitud|länge|längengrad)(_.*)?"),
)
EAST, NORTH = re.compile(r"x|east(ing)?|xcoord(inate)?"), re.compile(r"y|north(ing)?|ycoord(inate)?")
_HEADING = re.compile(
    r"(node|vertex|item|element|user|weight|id|name|site|city|store|test|function|feature|skill|tag|client|customer"
    rf"|candidate|person|product|group|label|left|right){_SUFFIX}s?"
)
_AMOUNT = {"weight", "weights", "demand", "population", "rating", "score", "count", "value", "capacity", "timestamp"}
_SUMMARY = re.compile(
    r"(?i)(?:^|[^\w-])(?:(?:sub-?|grand )?total(?:s|e|es|t|en)?|(?:gesamt|zwischen)?summe|(?:ins)?gesamt(?:ergebnis)?"
    r"|sum|summa|suma|somme|soma|somma|totaal|razem|celkem|yhteensä|toplam|overall|итого|всего|σ)(?:$|[^\w-])"
    r"|^(?:all|average|avg|mean|median|durchschnitt|mittelwert|moyenne|promedio)[.:]?$|合计|合計|总计|總計|小計|합계"
)
_DISTANCE = {"distance", "distances", "dist", "km", "kilometres", "kilometers", "miles", "metres", "meters"}
_DISTANCE |= {"travel", "drive", "driving", "walk", "walking", "cost", "costs"}
_MAYBE_DISTANCE = {"time", "minutes", "min", "seconds", "hours", "duration", "length", "price", "latency", "delay"}


def plain(name: str, separator: str = "") -> str:
    return re.sub(r"[\s_-]+", separator, name.strip().lstrip("#").strip().casefold())


def matches(name: str, wanted: str) -> bool:
    """`wanted` may hold * as a wildcard."""
    if "*" not in wanted:
        return plain(name) == plain(wanted)
    return fnmatch.fnmatchcase(plain(name, " "), plain(wanted, " ").replace("[", "[[]").replace("?", "[?]"))


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold())


def positions_of(kind: re.Pattern[str], header: list[str]) -> list[int]:
    """From 1."""
    spelled = (("_".join(_words(name)) if kind in (LATITUDE, LONGITUDE) else plain(name)) for name in header)
    return [position for position, name in enumerate(spelled, 1) if kind.fullmatch(name)]


def is_heading(word: str) -> bool:
    return any(kind.fullmatch(plain(word)) for kind in (SOURCE, TARGET, _HEADING))


def is_distance(name: str) -> bool:
    """Whether less is surely better."""
    return not _DISTANCE.isdisjoint(_words(name))


def may_be_distance(name: str) -> bool:
    return not _MAYBE_DISTANCE.isdisjoint(_words(name))


def is_amount(name: str) -> bool:
    """Whether it holds numbers, and no ids."""
    return is_distance(name) or not _AMOUNT.isdisjoint(_words(name))


def is_summary(name: str) -> bool:
    """Whether a row or a column is called a total or an average."""
    return len(name) < 40 and bool(_SUMMARY.search(name))
