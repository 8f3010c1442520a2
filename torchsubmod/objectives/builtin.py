"""What the built-in objectives share: placement, batch shapes and chunking."""

import copy
from abc import ABC, abstractmethod

import torch
from torch import Tensor

from torchsubmod._cache import tensors_of
from torchsubmod._chunks import map_rows, map_rows_to_pair, rows_per_chunk
from torchsubmod._inputs import ArrayLike
from torchsubmod.objectives.base import SetFunction


class BuiltinFunction(SetFunction, ABC):
    """A subclass writes its kernels on chunks `(rows, n)` that are on its own device."""

    has_closed_form = True
    roundoff = 2.0**-44
    _is_own = True
    #: Whether the kernels compute in `dtype` from narrower data, so that float64 results need no copy of it.
    _widens = False

    def __init__(self, n: int, clients: int = 0) -> None:
        super().__init__(n)
        self._width = max(n, clients)

    @abstractmethod
    def _values(self, masks: Tensor) -> Tensor: ...

    @abstractmethod
    def _values_and_gains(self, masks: Tensor) -> tuple[Tensor, Tensor]: ...

    def _multilinear(self, points: Tensor) -> tuple[Tensor, Tensor]:
        return SetFunction.multilinear(self, points)

    def forward(self, mask: Tensor) -> Tensor:
        return map_rows(self._values, mask, self._width)

    def gains(self, mask: ArrayLike) -> Tensor:
        return self.value_and_gains(mask)[1]

    def value_and_gains(self, mask: ArrayLike) -> tuple[Tensor, Tensor]:
        return map_rows_to_pair(self._values_and_gains, self._as_mask(mask), self._width)

    def multilinear(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return map_rows_to_pair(self._multilinear, x.to(self.device, self.dtype), self._width)

    def detached(self, dtype: torch.dtype) -> SetFunction:
        data = [tensor for tensor in tensors_of(self) if tensor is not self._placement]
        if not any(t.requires_grad for t in data):
            if all(t.dtype == dtype for t in data if t.is_floating_point()):
                return self
            if self._widens and dtype == torch.float64:
                wide = copy.copy(self)
                wide.dtype = dtype
                return wide
        replacements = {id(t): t.detach().to(dtype) if t.is_floating_point() else t for t in data}
        return copy.deepcopy(self, replacements)


def are_whole(*tensors: Tensor) -> bool:
    """Whether all entries are whole numbers."""
    chunks = (chunk for tensor in tensors for chunk in tensor.split(rows_per_chunk(tensor[:1].numel(), tensor.device)))
    return not any(chunk.frac().any() for chunk in chunks)


def never_hurts(f: SetFunction) -> bool:
    """Whether a submodular f is monotone: its gains are least at the full set, so they decide."""
    ends = torch.tensor([[False], [True]], device=f.device).repeat(1, f.n)
    with torch.no_grad():
        first, last = f.detached(torch.float64).gains(ends)
    return bool((last >= -BuiltinFunction.roundoff * first.abs()).all())
