"""A column of text as numbers: which decimal mark it has, which unit, and what an empty cell means."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import NoReturn

import numpy as np
import pandas as pd

from torchsubmod.cli.files.numbers import PERCENT, Readings, readings
from torchsubmod.cli.messages import notify

#: How R, pandas, databases and spreadsheets write that there is no value.
MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none"}
_INFINITE = {"inf", "+inf", "infinity", "∞"}


@dataclass(frozen=True)
class Quantities:
    texts: list[str]
    #: For messages.
    place: str
    refuse: Callable[[int, str], NoReturn]
    #: The decimal mark that goes with the file's delimiter.
    usual_mark: str
    #: Those that the file's other columns can't do without.
    marks_elsewhere: Callable[[], set[str]]

    def read(self, decimal: str | None, blank: float | None) -> np.ndarray:
        texts, read = self.texts, readings(pd.Series(self.texts, dtype=object))
        decimal = decimal or self._decimal_mark(read)
        values = read.values[decimal]
        for row in np.flatnonzero(np.isnan(values)).tolist():
            word = texts[row].casefold()
            if blank is None or not (word in MISSING or (word in _INFINITE and blank == math.inf)):
                self.refuse(row, self._why_not(row, read, decimal))
            values[row] = blank
        self._check_units(read.units, values)
        return values

    def _why_not(self, row: int, read: Readings, decimal: str) -> str:
        if not (text := self.texts[row]):
            return "the cell is empty. Fill it in, delete the row, or set blank to what it means"
        if text.casefold() in MISSING:
            return f"{text!r} is not a number. Fill it in, or set blank to what it means"
        if text.casefold() in _INFINITE:
            return f"{text!r} is not a number. For a distance that can't be used, set blank = inf"
        has_reading = not all(np.isnan(other[row]) for other in read.values.values())
        return f"{text!r} is not a number" + f" with the decimal mark {decimal!r}" * has_reading

    def _check_units(self, units: np.ndarray, values: np.ndarray) -> None:
        if not (has_unit := units != "").any():
            return
        first = int(has_unit.argmax())
        # A price may lack its sign, but 12 beside 19 % could be either.
        clashes = (units != units[first]) & (values != 0) & (has_unit | (units[first] == PERCENT))
        for row in np.flatnonzero(clashes)[:1].tolist():
            self.refuse(row, f"{self.texts[row]!r} and {self.texts[first]!r} are not in one unit. Convert them")
        if units[first] == PERCENT:
            notify(f"{self.place}: {self.texts[first]!r} counts as {values[first]:g}, so give limits in that form.")

    def _decimal_mark(self, read: Readings) -> str:
        """A cell such as 1,234 has two readings. Other cells decide between them, or else the delimiter."""
        values, texts = read.values, self.texts
        if len(shown := read.marks_shown()) > 1:
            return min(shown, key=lambda decimal: (np.isnan(values[decimal]).sum(), decimal != "."))
        unclear = np.flatnonzero(np.abs(values["."] - values[","]) > 0).tolist()
        if shown or not unclear:
            return shown.pop() if shown else "."
        is_settled = len(elsewhere := self.marks_elsewhere()) == 1
        decimal = next(iter(elsewhere)) if is_settled else self.usual_mark
        # Where dollars and pounds lead the number, commas mark thousands.
        if not is_settled and all(re.fullmatch(r"[-(]?[A-Z]{0,2}[$£][^.]*", texts[row]) for row in unclear):
            decimal = "."
        for row in unclear:
            # Money seldom has three decimals, and a plain number seldom has marked thousands.
            is_money = read.units[row] not in ("", PERCENT)
            if decimal in texts[row] if is_money else decimal not in texts[row] and not is_settled:
                both = f"{values['.'][row]:g} or {values[','][row]:g}"
                self.refuse(row, f"{texts[row]!r} could be {both}. Set decimal to '.' or ','")
        for row in [row for row in unclear if "," in texts[row] + decimal + self.usual_mark][:1]:
            notify(f"{self.place}: {texts[row]!r} counts as {values[decimal][row]:g}. If not, set decimal.")
        return decimal


def as_typed(values: np.ndarray) -> np.ndarray:
    """In float64. A float32 that is the nearest to a short decimal, such as 0.1, counts as that decimal."""
    wide = values.astype(float)
    if values.dtype != np.float32:
        return wide
    with np.errstate(all="ignore"):
        scales = 10 ** (6 - np.floor(np.log10(np.abs(wide))))
        short = np.round(wide * scales) / scales
        return np.where(short.astype(np.float32) == values, short, wide)
