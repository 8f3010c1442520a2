"""Compiled kernels on disk, one file for each kernel and signature.

numba's own cache can't be read from a folder that is not writable, fails on a damaged file, misses changes to the
functions that a kernel calls, and lets two processes overwrite each other's entries.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import sys
import uuid
from pathlib import Path
from typing import Any

from torchsubmod._core.subclasses import is_ours

VARIABLE = "TORCHSUBMOD_CACHE"
_HERE = Path(__file__).parent
_DIGEST = 32


def folders() -> list[Path]:
    """All are read, and the first that allows it is written to."""
    if chosen := os.environ.get(VARIABLE):
        return [Path(chosen)]
    own = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    # Without a home, the tilde stays.
    return [_HERE / "__pycache__", *[own / "torchsubmod"] * own.is_absolute()]


def writable_folder() -> Path | None:
    for folder in folders():
        with contextlib.suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            (probe := folder / uuid.uuid4().hex).touch()
            probe.unlink()
            return folder
    return None


def advice() -> str:
    if writable_folder():
        return "That happens only once."
    return f"To keep the result for the next run, set {VARIABLE} to a folder that can be written to."


def load(dispatcher: Any, signature: tuple[Any, ...]) -> Any:
    """What numba compiled earlier, or None."""
    from numba.core.compiler import CompileResult
    from numba.core.compiler_lock import global_compiler_lock

    name = _name(dispatcher, signature)
    for folder in folders() if _is_ours(signature) else ():
        with contextlib.suppress(OSError), global_compiler_lock:
            contents = (folder / name).read_bytes()
            if contents[:_DIGEST] == _digest(name, contents[_DIGEST:]):
                return CompileResult._rebuild(dispatcher.targetctx, *pickle.loads(contents[_DIGEST:]))
    return None


def save(dispatcher: Any, signature: tuple[Any, ...]) -> None:
    from numba.core.serialize import dumps

    if _is_ours(signature) and (folder := writable_folder()):
        name, contents = _name(dispatcher, signature), dumps(dispatcher.overloads[signature]._reduce())
        draft = folder / uuid.uuid4().hex
        try:
            draft.write_bytes(_digest(name, contents) + contents)
            draft.replace(folder / name)
        except OSError:
            draft.unlink(missing_ok=True)


def _is_ours(kinds: Any) -> bool:
    """Of numba's types. A user's family is not kept, since we can't tell when its code has changed."""
    kinds = [getattr(kind, "dtype", kind) if type(kind).__name__ == "CPointer" else kind for kind in kinds]
    records = [kind for kind in kinds if hasattr(kind, "instance_class")]
    return all(is_ours(record.instance_class) and _is_ours(record.types) for record in records)


def _digest(name: str, contents: bytes) -> bytes:
    return hashlib.sha256(name.encode() + contents).digest()


def _name(dispatcher: Any, signature: tuple[Any, ...]) -> str:
    import numba

    target = dispatcher.targetctx.codegen().magic_tuple(), numba.config.BOUNDSCHECK
    key = repr((_sources(), sys.version, numba.__version__, target, [str(kind) for kind in signature]))
    return f"{dispatcher.__name__}-{hashlib.sha256(key.encode()).hexdigest()[:24]}.kernel"


@functools.cache
def _sources() -> str:
    return hashlib.sha256(b"".join(path.read_bytes() for path in sorted(_HERE.glob("*.py")))).hexdigest()
