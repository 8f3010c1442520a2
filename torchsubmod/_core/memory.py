"""Refuse at once what can't fit in the memory that is free."""

import contextlib
import functools
import math
import os
import sys
from collections.abc import Iterator
from pathlib import Path

import torch

from torchsubmod._core.chunks import rows_per_chunk
from torchsubmod.errors import InputError

_ALWAYS_FITS = 2**24
# What the working tensors of one chunk take together, for each entry.
_WORKING_BYTES = 64
# Threads and the gaps between freed chunks take address space that holds no data.
_ADDRESS_RESERVE = 2**27
_NO_LIMIT = 2**62
_FREE = " here that are free."
_PROCESS = Path("/proc/self")
# For both versions of Linux's control groups: the limit, the use, and the part of it that would be given back.
_GROUP_FILES = {
    "cgroup2": ("memory.max", "memory.current", "inactive_file"),
    "cgroup": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
}


class OutOfRoom(InputError):
    """A step would not fit in memory. A solver that can do without the step goes on."""

    @property
    def problem(self) -> str:
        """The message without its remedy, which is for callers who can't."""
        return str(self).partition(_FREE)[0] + _FREE


def shortage_in(error: Exception) -> str | None:
    """What an error says of memory, if it is about that. torch's allocators raise a plain `RuntimeError`."""
    if isinstance(error, OutOfRoom):
        return error.problem
    is_refusal = isinstance(error, MemoryError) or "allocate memory" in str(error) or "out of memory" in str(error)
    return "It ran out of memory." if is_refusal else None


def check_memory(needed: float, device: torch.device, what: str, remedy: str) -> None:
    """`needed` is in bytes. The chunks in which they are worked through need room too."""
    if torch.compiler.is_compiling():
        return
    if needed > _ALWAYS_FITS and (total := needed + working_memory(needed, device)) > (free := free_memory(device)):
        raise OutOfRoom(f"{what} needs {_shown(total)} of the {_shown(free)}{_FREE} {remedy}.")


def working_memory(data: float, device: torch.device) -> float:
    """The bytes that a solver's chunks take, beside so many bytes of data."""
    return _WORKING_BYTES * min(rows_per_chunk(1, device), data / 4)


def _shown(size: float) -> str:
    return f"{size / 1e9:,.{1 if size >= 1e9 else 2}f} GB"


def free_memory(device: torch.device) -> float:
    """The bytes that this process can still have on a device."""
    if device.type in ("cuda", "xpu"):
        return _free_on_accelerator(device)
    import psutil

    return max(min(psutil.virtual_memory().available, *_room_under_ulimits(), *_room_in_control_groups()), 0)


def _free_on_accelerator(device: torch.device) -> float:
    backend = getattr(torch, device.type)
    free, total = backend.mem_get_info(device)
    used = backend.memory_allocated(device)
    share = getattr(backend, "get_per_process_memory_fraction", lambda _: 1.0)(device)
    # torch's allocator hands out again what it holds in reserve.
    return min(free + backend.memory_reserved(device), share * total) - used


def _room_under_ulimits() -> Iterator[float]:
    yield math.inf
    if sys.platform == "linux":
        import resource

        import psutil

        for kind, use in (resource.RLIMIT_AS, "vms"), (resource.RLIMIT_DATA, "data"):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                yield limit - getattr(psutil.Process().memory_info(), use) - _ADDRESS_RESERVE


def _room_in_control_groups() -> Iterator[float]:
    for folder, (limit, use, returnable) in _control_groups(_PROCESS):
        # A group without a limit says "max" or a huge number, or has no such file.
        with contextlib.suppress(OSError, ValueError):
            if (room := int(_contents(folder, limit))) < _NO_LIMIT:
                with contextlib.suppress(OSError):
                    room -= int(_contents(folder, use))
                    counts = dict(line.split() for line in _contents(folder, "memory.stat").splitlines())
                    room += int(counts.get(returnable, 0))
                yield room


def _contents(folder: Path, name: str) -> str:
    with open(f"{folder}/{name}", "rb", buffering=0) as file:
        return file.read().decode()


@functools.cache
def _control_groups(process: Path) -> list[tuple[Path, tuple[str, str, str]]]:
    """The process's own groups and all those around them, any of which may hold a limit."""
    try:
        memberships, mounts = (
            os.fsdecode((process / name).read_bytes()).rstrip("\n").split("\n") for name in ("cgroup", "mountinfo")
        )
    except OSError:
        return []
    places, groups = {}, []
    for _, controllers, path in (line.split(":", 2) for line in memberships if line):
        if not controllers or "memory" in controllers.split(","):
            places["cgroup" if controllers else "cgroup2"] = Path(path)
    for line in filter(None, mounts):
        (_, _, _, root, mounted_at, *_), (kind, *_) = (half.split(" ") for half in line.split(" - ", 1))
        if kind in places:
            own = places[kind].relative_to(root) if places[kind].is_relative_to(root) else Path()
            groups += [(Path(mounted_at, group), _GROUP_FILES[kind]) for group in (own, *own.parents)]
    return groups
