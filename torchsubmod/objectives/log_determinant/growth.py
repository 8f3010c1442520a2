"""The log-determinant for `greedy` and `select`."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from torchsubmod._core.chunks import spans
from torchsubmod._core.memory import check_memory
from torchsubmod.objectives.log_determinant.on_host import greedy_on_host
from torchsubmod.objectives.log_determinant.sources import Kernel, noise_after, unexplained
from torchsubmod.objectives.protocols.growing import FEW_ELEMENTS, Growth, Rest

_FIRST_ROWS = 16


class CholeskyGrowth(Growth):
    """Each pick adds a row to the factor, and lowers every element's pivot (Chen, Zhang and Zhou 2018)."""

    def __init__(self, kernel: Kernel, regularizer: float, dtype: torch.dtype, problems: torch.Size) -> None:
        diagonal = kernel.diagonal().to(dtype) + regularizer
        self._kernel, self._problems, n = kernel, problems, diagonal.shape[-1]
        self._pivots, self._roundings = diagonal.expand(*problems, n).clone(), torch.finfo(dtype).eps * diagonal
        self._least = max(regularizer * kernel.is_semidefinite, torch.finfo(dtype).tiny)
        self._rows, self._size = diagonal.new_empty(*problems, 0, n), 0
        self.keeps_up = n <= FEW_ELEMENTS

    def gains(self, elements: Tensor) -> Tensor:
        return self._logarithms(self._pivots.gather(-1, elements))

    def all_gains(self) -> Tensor:
        return self._logarithms(self._pivots)

    def _logarithms(self, pivots: Tensor) -> Tensor:
        return pivots.clamp(min=self._least).log_()

    def add(self, element: int | Tensor) -> None:
        elements = torch.full((1,), element, device=self._pivots.device) if isinstance(element, int) else element
        if self._size == self._rows.shape[-2]:
            self._rows = self._with_room(max(min(2 * self._size, self._pivots.shape[-1]), self._size + 1, _FIRST_ROWS))
        pivot = self._pivots.gather(-1, elements)
        row = unexplained(self._kernel, self._rows[..., : self._size, :], elements).squeeze(-2)
        row = row * pivot.rsqrt().where(pivot > 0, 0)
        self._rows[..., self._size, :], self._size = row, self._size + 1
        pivots = self._pivots.addcmul(row, row, value=-1)
        self._pivots = pivots.where(pivots > noise_after(self._size) * self._roundings, 0)

    def _with_room(self, count: int) -> Tensor:
        n, device, problems = self._pivots.shape[-1], self._pivots.device, self._problems
        needed = self._rows.element_size() * problems.numel() * count * n
        check_memory(needed, device, "The factor of the growing set", "Allow fewer elements")
        rows = self._rows.new_empty(*problems, count, n)
        for span in spans(self._size, n, device):
            rows[..., span, :] = self._rows[..., span, :]
        return rows

    def foresee(self, is_open: Tensor, count: int, rest: Rest | None = None) -> Iterator[tuple[int, float]] | None:
        # `greedy`, which has no problems, must be able to stop between two picks.
        if rest or not self._problems:
            return None
        pivots = self._pivots.masked_fill(~is_open, -math.inf).numpy().ravel()
        picks, chosen = greedy_on_host(self._kernel, pivots, self._roundings.numpy().ravel(), self._least, count)
        return zip(picks.tolist(), self._logarithms(torch.from_numpy(chosen)).tolist(), strict=True)
