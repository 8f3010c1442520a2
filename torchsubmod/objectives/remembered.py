"""A user's function within one call of a solver, which asks it for no set twice."""

import hashlib

import numpy as np
import torch
from torch import Tensor

from torchsubmod._core.chunks import map_rows
from torchsubmod._core.stopping import paced, uninterrupted
from torchsubmod._core.subclasses import is_ours
from torchsubmod.objectives.base import SetFunction
from torchsubmod.objectives.inspection import values_of
from torchsubmod.objectives.oracle import Oracle

#: A function that has been asked for more sets than this is cheap, and its values would fill the memory.
MOST_REMEMBERED = 2**21
_KEY_BYTES = 16
# With any of these, a subclass is more than its values.
_SHORTCUTS = (
    *("gains", "value_and_gains", "multilinear", "detached"),
    *("for_kernels", "for_growing", "for_selecting", "for_bounding", "for_sketching"),
)


class Memory:
    """The values of f that are known."""

    def __init__(self, f: SetFunction) -> None:
        self._f = f
        self._known: dict[bytes, float] = {}

    def __call__(self, masks: Tensor) -> Tensor:
        if len(self._known) >= MOST_REMEMBERED:
            return values_of(self._f, masks)
        keys = keys_of(masks)
        new = {key: row for row, key in enumerate(keys) if key not in self._known}
        waiting = iter(new)

        def learn(sets: Tensor) -> Tensor:
            # An answer that the clock cut off would be asked for again.
            with uninterrupted():
                values = values_of(self._f, sets)
            self._known.update((key, value) for value, key in zip(values.tolist(), waiting, strict=False))
            return values

        if new:
            paced(learn, masks[torch.tensor([*new.values()], device=masks.device)], self)
        return torch.tensor([self._known[key] for key in keys], dtype=torch.float64, device=masks.device)


def keys_of(masks: Tensor) -> list[bytes]:
    """One for each of the sets `(rows, n)`. Two sets share a key by chance once in 2¹²⁸."""
    rows = np.packbits(masks.cpu().numpy(), 1)
    keys = np.ascontiguousarray(rows).view(f"V{rows.shape[1]}")[:, 0].tolist() if rows.size else [b""] * len(rows)
    if rows.shape[1] <= 4 * _KEY_BYTES:
        return keys
    return [hashlib.blake2b(key, digest_size=_KEY_BYTES).digest() for key in keys]


class Remembered(Oracle):
    """It has the values of f, and what f declares of them."""

    def __init__(self, f: SetFunction, memory: Memory) -> None:
        is_declared = type(f).is_nonnegative not in (SetFunction.is_nonnegative, Oracle.is_nonnegative)
        nonnegative = f.is_nonnegative() if is_declared else getattr(f, "_nonnegative", False)
        super().__init__(memory, f.n, f.monotone, nonnegative=nonnegative)
        self.is_modular, self.roundoff, self._size = f.is_modular, f.roundoff, f._pass_size()
        self._placement = torch.empty(0, dtype=torch.float64, device=f.device)

    def _pass_size(self) -> float:
        return self._size

    def forward(self, mask: Tensor) -> Tensor:
        return map_rows(self.fn, mask, self.n).to(self.dtype)


def remembering(f: SetFunction, is_strict: bool = False) -> SetFunction:
    """f, with a memory for each part that is known by its values alone. If it `is_strict`, for each part by a user."""
    memories: dict[int, Memory] = {}

    def changed(part: SetFunction) -> SetFunction:
        is_users = isinstance(part, Oracle) or not is_ours(type(part)) or part._is_redefined
        if not is_users or isinstance(part, Remembered):
            return part._with_parts(changed)
        if not (is_strict or _has_only_values(part)):
            return part
        precise, owner = (
            part.detached(torch.float64),
            part.fn if type(part) is Oracle and not part._is_patched else part,
        )
        twin = Remembered(precise, memories.setdefault(id(owner), Memory(precise)))
        twin.dtype = part.dtype
        return twin

    return changed(f)


def _has_only_values(f: SetFunction) -> bool:
    parent = Oracle if isinstance(f, Oracle) else SetFunction
    return all(getattr(type(f), name) is getattr(parent, name) for name in _SHORTCUTS)
