"""From bytes to text."""

import codecs
import re
import unicodedata
from pathlib import Path

from torchsubmod.cli.files.formats import read_bytes
from torchsubmod.cli.messages import notify
from torchsubmod.errors import InputError

# UTF-32's little-endian mark begins with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
# Bytes that Windows-1252 lacks, or more accented letters in a row than its languages have.
_NOT_WESTERN = re.compile(rb"[\x81\x8d\x8f\x90\x9d]|[\xa1-\xff]{4}")


def read_text(path: Path, encoding: str | None = None) -> str:
    """With \\n for every kind of line end, and with accents in their composed form."""
    raw = read_bytes(path)
    text = _decoded(path, raw, next((name for mark, name in _MARKS.items() if raw.startswith(mark)), encoding))
    text = text.replace("\ufeff", "").rstrip("\x1a").replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(f"{path}, row {line}: there is a zero byte, so this is not text, or is damaged.")
    return composed(text)


def composed(text: str) -> str:
    return unicodedata.normalize("NFC", text)


def _decoded(path: Path, raw: bytes, encoding: str | None) -> str:
    # Unmarked UTF-16 shows itself by the zero half of each digit and line end.
    even, odd = raw[:4096:2].count(0), raw[1:4096:2].count(0)
    guess = "utf-8" if 8 * max(even, odd) <= len(raw[:4096]) else "utf-16-be" if even > odd else "utf-16-le"
    try:
        return raw.decode(encoding or guess)
    except LookupError:
        raise InputError(f"{path}: the encoding {encoding!r} is unknown. Try 'utf-8' or 'cp1252'.") from None
    except UnicodeDecodeError as error:
        row = raw.count(b"\n", 0, error.start) + 1
        # Valid UTF-8 elsewhere means a damaged or mixed file.
        if (
            not encoding
            and guess == "utf-8"
            and raw.decode("utf-8", "ignore").isascii()
            and not _NOT_WESTERN.search(raw)
        ):
            notify(f"{path}, row {row}: not UTF-8, so read as Windows-1252. If letters look wrong, set encoding.")
            return raw.decode("cp1252")
        remedy = "Save it as UTF-8, or set encoding to its code page, such as 'cp1251'"
        raise InputError(f"{path}, row {row}: this is not {encoding or guess}. {remedy}.") from None
