"""Refuse at once what can't fit in memory."""

import contextlib
import math
import os
from pathlib import Path

import torch

from torchsubmod.errors import InputError

_CONTAINER_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"
_ALWAYS_FITS = 2**26


def check_memory(needed: float, device: torch.device, what: str, remedy: str) -> None:
    if needed > _ALWAYS_FITS and needed > (memory := total_memory(device)):
        raise InputError(f"{what} needs {needed / 1e9:,.1f} GB of the {memory / 1e9:,.1f} GB here. {remedy}.")


def total_memory(device: torch.device) -> float:
    """In bytes, and infinite where the system doesn't say."""
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") if hasattr(os, "sysconf") else math.inf]
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min(limits)
