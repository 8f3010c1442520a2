"""The one writer of results: whole files or none, and users' text as text."""

import contextlib
import csv
import io
import json
import math
import os
import re
import secrets
import shutil
import warnings
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torchsubmod.cli.messages import log, printable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FORMULA = re.compile(r"(?!-[\d.,]+([eE][+-]?\d+)?$)\s*[=+\-@＝＋－＠]|[\t\r]")


def csv_bytes(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> bytes:
    """An apostrophe keeps a spreadsheet from running a text as a formula, and the byte-order mark keeps its accents."""
    text = io.StringIO()
    # Quoting all text also keeps a semicolon from starting a new cell where that is the list separator.
    writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC)
    for row in [header, *rows]:
        writer.writerow([f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell for cell in row])
    return text.getvalue().encode("utf-8-sig")


def json_text(record: Any) -> str:
    """Strict JSON, which has null for a number that is not finite."""
    return json.dumps(_finite(record), indent=2, allow_nan=False) + "\n"


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(part) for key, part in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(part) for part in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def png_bytes(figure: "Figure") -> bytes:
    return _picture(figure, format="png", dpi=110)


def svg_bytes(figure: "Figure") -> bytes:
    """Its labels stay text, for which a browser has more letters than matplotlib."""
    from matplotlib import rc_context

    with rc_context({"svg.fonttype": "none"}):
        return _picture(figure, format="svg", dpi=150, metadata={"Date": None, "Creator": None})


def _picture(figure: "Figure", **options: Any) -> bytes:
    image = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure.savefig(image, **options)
    return image.getvalue()


def markdown_row(*cells: str) -> str:
    return "| " + " | ".join(printable(cell).replace("|", "\\|") for cell in cells) + " |"


def markdown_header(*names: str) -> str:
    return f"{markdown_row(*names)}\n{'|---' * len(names)}|"


def _beside(path: Path) -> Path:
    return path.with_name(f".{path.name}.{secrets.token_hex(4)}")


def _write(path: Path, content: bytes) -> None:
    with path.open("xb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())


def save_figure(figure: "Figure", path: Path) -> None:
    replace_file(path, png_bytes(figure))


def replace_file(path: Path, content: bytes) -> None:
    """In one step."""
    draft = _beside(path)
    try:
        _write(draft, content)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def unused_name(folder: Path) -> Path:
    """If the name is taken, a number is added to it."""
    target, number = folder, 1
    while target.exists():
        target = folder.with_name(f"{folder.name}-{(number := number + 1)}")
    return target


def write_folder(folder: Path, files: Mapping[str, bytes], overwrite: bool) -> Path:
    """All files appear at once, under an `unused_name` unless they may overwrite."""
    draft = _beside(folder)
    draft.mkdir(parents=True)
    try:
        for name, content in files.items():
            _write(draft / name, content)
        if overwrite and folder.is_dir():
            with contextlib.suppress(PermissionError):
                _replace_files(folder, draft, list(files))
                return folder
            log.warning(f"A file in {folder} is open in another program, or read-only. The new run is saved beside it.")
        return draft.rename(unused_name(folder))
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def _replace_files(folder: Path, draft: Path, names: list[str]) -> None:
    """All or none, since Windows can't move a file that is open. Files that the user has added stay."""
    (old := _beside(folder)).mkdir()
    # The last file marks a run as done, so it goes first and comes last.
    moves = [(folder / name, old / name) for name in names[::-1] if (folder / name).exists()]
    moves += [(draft / name, folder / name) for name in names]
    for done, (source, target) in enumerate(moves):
        try:
            source.replace(target)
        except OSError:
            for earlier, later in moves[:done][::-1]:
                later.replace(earlier)
            old.rmdir()
            raise
    shutil.rmtree(old, ignore_errors=True)
