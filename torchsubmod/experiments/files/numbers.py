"""Numbers with a decimal point or a decimal comma, and perhaps with their thousands marked."""

import re

import numpy as np
import pandas as pd

_BLANK_GROUPS = r"(?<=\d)[ \u00a0\u202f\u2009'’](?=\d{3}(?!\d))"


def _pattern(decimal: str) -> str:
    point, group = re.escape(decimal), re.escape(",."[decimal == ","])
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:{group}[0-9]{{3}})+)"
    return rf"[+-]?(?:{whole}(?:{point}[0-9]*)?|{point}[0-9]+)(?:[eE][+-]?[0-9]+)?"


def readings(cells: pd.Series) -> dict[str, np.ndarray]:
    """The cells' values under each decimal mark, with NaN where one is no finite number."""
    # Few distinct texts are common, as in ratings.
    codes, distinct = pd.factorize(cells)
    texts = pd.Series(distinct, dtype=object).str.replace("\u2212", "-").str.replace(_BLANK_GROUPS, "", regex=True)
    results = {}
    for decimal, group in (".", ","), (",", "."):
        valid = texts.where(texts.str.fullmatch(_pattern(decimal)), "nan")
        values = valid.str.replace(group, "").str.replace(decimal, ".").to_numpy().astype(float)
        results[decimal] = np.where(np.isfinite(values), values, np.nan)[codes]
    return results


def marks_shown(values: dict[str, np.ndarray]) -> set[str]:
    """The decimal marks that some cell can't do without."""
    is_valid = {decimal: ~np.isnan(column) for decimal, column in values.items()}
    return {decimal for decimal, other in ((".", ","), (",", ".")) if (is_valid[decimal] & ~is_valid[other]).any()}


def is_number(text: str) -> bool:
    return any(re.fullmatch(_pattern(decimal), text) for decimal in ".,")
