"""Numbers as people write them: with either decimal mark, marked thousands, a unit, brackets, or as TRUE and FALSE."""

import re
import unicodedata
from typing import NamedTuple

import numpy as np
import pandas as pd

PERCENT = "%"
_BLANK_GROUPS = r"(?<=\d)[ \u00a0\u202f\u2009'’](?=\d{3}(?!\d))"
_SIGNS = "".join(sign for sign in map(chr, range(0x10000)) if unicodedata.category(sign) == "Sc")
_CURRENCY = (
    rf"[A-Z]{{0,2}}[{re.escape(_SIGNS)}]|USD|EUR|GBP|JPY|CHF|CAD|AUD|NZD|CNY|INR|SEK|NOK|DKK|PLN|CZK|HUF|BRL|MXN|ZAR"
    r"|kr\.?|zł|Kč|Ft|Rs\.?|Fr\.|円|元"
)
_WITH_UNIT = re.compile(rf"([+-]?)\s*(?:({_CURRENCY})\s*(.+)|(.+?)\s*({_CURRENCY}|%)(\)?))")
_WORDS = {
    **dict.fromkeys(["true", "yes", "wahr", "vrai", "verdadero"], "1"),
    **dict.fromkeys(["false", "no", "falsch", "faux", "falso"], "0"),
}


def _pattern(decimal: str) -> str:
    point, group = re.escape(decimal), re.escape(",."[decimal == ","])
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:{group}[0-9]{{3}})+|[1-9][0-9]?(?:{group}[0-9]{{2}})+{group}[0-9]{{3}})"
    return rf"[+-]?(?:{whole}(?:{point}[0-9]*)?|{point}[0-9]+)(?:[eE][+-]?[0-9]+)?"


_PLAIN = re.compile(f"{_pattern('.')}|{_pattern(',')}")


class Readings(NamedTuple):
    """Of a column. `values` has those under each decimal mark, with NaN where a cell is no finite number."""

    values: dict[str, np.ndarray]
    #: Each cell's currency or per cent sign, or "".
    units: np.ndarray

    def marks_shown(self) -> set[str]:
        """The decimal marks that some cell can't do without."""
        is_valid = {decimal: ~np.isnan(column) for decimal, column in self.values.items()}
        return {mark for mark, other in ((".", ","), (",", ".")) if (is_valid[mark] & ~is_valid[other]).any()}


def _bare(text: str) -> tuple[str, str]:
    """The digits with their sign, and the unit."""
    if _PLAIN.fullmatch(text):
        return text, ""
    text, unit = re.sub(_BLANK_GROUPS, "", text.replace("\u2212", "-")), ""
    if bracketed := re.fullmatch(r"\(\s*([^()]+?)\s*\)", text):
        text = f"-{bracketed[1]}"
    if parts := _WITH_UNIT.fullmatch(text):
        sign, before, after_it, before_it, after, rest = parts.groups("")
        digits, unit = re.sub(r"^\((.+)\)$", r"-\1", after_it + before_it + rest), before + after
        # Accountants write a dash for nothing.
        text = sign + ("0" if digits in ("-", "–") and unit != PERCENT else digits)
    return _WORDS.get(text.casefold(), text), unit


def readings(cells: pd.Series) -> Readings:
    # Few distinct texts are common, as in ratings.
    codes, distinct = pd.factorize(cells)
    bare = [_bare(text) for text in distinct.tolist()]
    texts, units = (pd.Series([own[k] for own in bare], dtype=object) for k in (0, 1))
    results = {}
    for decimal, group in (".", ","), (",", "."):
        valid = texts.where(texts.str.fullmatch(_pattern(decimal)).astype(bool), "nan")
        values = valid.str.replace(group, "").str.replace(decimal, ".").to_numpy().astype(float)
        results[decimal] = np.where(np.isfinite(values), values / np.where(units == PERCENT, 100, 1), np.nan)[codes]
    return Readings(results, units.to_numpy()[codes])


def is_number(text: str) -> bool:
    return bool(_PLAIN.fullmatch(_bare(text)[0])) and text.casefold() not in _WORDS
