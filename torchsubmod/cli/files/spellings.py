"""Labels that differ only in how they are written, such as North and north, or 1 and 1.0."""

import re
import unicodedata
from collections.abc import Collection, Sequence
from typing import Literal

import numpy as np

from torchsubmod.cli.messages import notify
from torchsubmod.errors import InputError

#: Whether such labels are one. Without a rule, the run stops or says that it keeps them apart.
Spellings = Literal["same", "distinct"] | None
_REMEDY = "Correct the file, or set data.spellings to 'same' or 'distinct'"
# Shorter ones, such as the genotypes Aa and AA, often differ on purpose.
_SHORTEST_WORD = 3
_INVISIBLE = re.compile("[\u00ad\u200b\u200e\u200f\u2060]")
_WHOLE = re.compile(r"(-?\d+)[.,]0+")


def _canonical(text: str) -> str:
    whole = _WHOLE.fullmatch(text)
    return (
        whole[1]
        if whole
        else " ".join(_INVISIBLE.sub("", unicodedata.normalize("NFKC", text)).casefold().split()).removesuffix(".")
    )


def unified(texts: list[str], rule: Spellings, where: str, are_ids: bool, known: Collection[str] = ()) -> list[str]:
    """With "same", each in its first spelling. Labels that the config names, `known`, are meant as they are."""
    if rule == "distinct":
        return texts
    first: dict[str, str] = {}
    usual = {text: first.setdefault(_canonical(text), text) for text in dict.fromkeys(texts)}
    if rule == "same":
        return [usual[text] for text in texts]
    clashes = [(other, text) for text, other in usual.items() if text != other and not {text, other} <= set(known)]
    for other, text in clashes:
        if _WHOLE.fullmatch(other) or _WHOLE.fullmatch(text):
            raise InputError(f"{where} has both {other!r} and {text!r}, one number written in two ways. {_REMEDY}.")
        if not are_ids and len(text) >= _SHORTEST_WORD:
            raise InputError(
                f"{where} has both {other!r} and {text!r}, which differ only in case, blanks or the like. {_REMEDY}."
            )
    for other, text in clashes[:1]:
        notify(f"{where}: {other!r} and {text!r} are kept apart. If they are one, set data.spellings to 'same'.")
    return texts


def places_among(texts: Sequence[str], known: Sequence[str], rule: Spellings) -> np.ndarray:
    """Where each text stands among the distinct `known` ones, or −1."""
    exactly = {text: place for place, text in enumerate(known)}
    places = np.array([exactly.get(text, -1) for text in texts], dtype=int)
    if rule == "same" and len(missing := np.flatnonzero(places < 0)):
        place_of = {_canonical(text): place for place, text in enumerate(known)}
        places[missing] = [place_of.get(_canonical(texts[row]), -1) for row in missing.tolist()]
    return places


def why_missing(text: str, known: Sequence[str]) -> str:
    """A sentence with a leading full stop, if one of the `known` texts is the same but for its spelling."""
    wanted = _canonical(text)
    for other in known:
        if _canonical(other) == wanted:
            return f". One is written {other!r}. If that is meant, set data.spellings to 'same'"
        if wanted.isdigit() and other.lstrip("0") == wanted.lstrip("0"):
            return f". One is written {other!r}, so a spreadsheet may have dropped leading zeros. Save the ids as text"
    return ""
