"""The log-determinant for the kernels, and for `select` in torch."""

import numpy as np
import torch
from torch import Tensor

from torchsubmod._core.memory import check_memory
from torchsubmod._kernels import log_determinant as kernels
from torchsubmod.objectives.log_determinant.sources import FeatureKernel, Kernel
from torchsubmod.objectives.protocols.compiled import Compiled, dense_rows, per_lane
from torchsubmod.objectives.protocols.growing import BatchGrowth

_FIRST_ROWS = 16
_METRICS = {"dot": kernels.DOT, "cosine": kernels.COSINE, "rbf": kernels.RBF}


def _least_pivot(kernel: Kernel, regularizer: float, dtype: torch.dtype) -> float:
    return max(regularizer * kernel.is_semidefinite, torch.finfo(dtype).tiny)


def compiled_volume(kernel: Kernel, regularizer: float, dtype: torch.dtype, problems: torch.Size) -> Compiled:
    """A pivot that the rounding of `dtype` can explain counts as 0."""
    diagonal = per_lane(kernel.diagonal(), problems) + regularizer
    numbers, gammas = np.ones((*diagonal.shape, 4)), np.zeros(len(diagonal))
    numbers[..., kernels.PIVOT], numbers[..., kernels.ROUNDING] = diagonal, torch.finfo(dtype).eps * diagonal
    if isinstance(kernel, FeatureKernel):
        rows, metric = dense_rows(kernel.points, problems), _METRICS[kernel.metric]
        for place, own in (kernels.QUALITY, kernel.quality), (kernels.SQUARE, kernel.squares):
            if own is not None:
                numbers[..., place] = per_lane(own[..., 0], problems)
        gammas = gammas if kernel.gamma is None else per_lane(kernel.gamma[..., 0], problems).ravel()
    else:
        rows, metric = dense_rows(kernel.matrix, problems), kernels.STORED
    family = kernels.Cholesky.of(rows, metric, gammas, _least_pivot(kernel, regularizer, dtype), numbers)
    return Compiled.of(family, diagonal.shape[1], problems)


class CholeskyGrowth(BatchGrowth):
    """Each pick adds a row to the factor, and lowers every element's pivot (Chen, Zhang and Zhou 2018)."""

    def __init__(self, kernel: Kernel, regularizer: float, dtype: torch.dtype, problems: torch.Size) -> None:
        diagonal = kernel.diagonal().to(dtype) + regularizer
        self._kernel, self._least, n = kernel, _least_pivot(kernel, regularizer, dtype), diagonal.shape[-1]
        self._pivots, self._roundings = diagonal.expand(*problems, n).clone(), torch.finfo(dtype).eps * diagonal
        self._rows, self._size = diagonal.new_empty(*problems, 0, n), 0

    def gains(self) -> Tensor:
        return self._pivots.clamp(min=self._least).log_()

    def add(self, elements: Tensor) -> None:
        if self._size == self._rows.shape[-2]:
            self._rows = self._with_room(max(min(2 * self._size, self._pivots.shape[-1]), self._size + 1, _FIRST_ROWS))
        pivot, factor = self._pivots.gather(-1, elements), self._rows[..., : self._size, :]
        own = factor.gather(-1, elements.unsqueeze(-2).expand(*factor.shape[:-1], 1))
        row = (self._kernel.rows(elements).to(factor.dtype) - own.mT @ factor).squeeze(-2)
        row = row * pivot.where(pivot > 0, torch.inf).rsqrt()
        # Autograd needs the factor as it was.
        self._rows = self._rows.clone() if row.requires_grad else self._rows
        self._rows[..., self._size, :], self._size = row, self._size + 1
        pivots = self._pivots.addcmul(row, row, value=-1)
        self._pivots = pivots.where(pivots > kernels.noise_after(self._size) * self._roundings, 0)

    def _with_room(self, count: int) -> Tensor:
        *problems, n = self._pivots.shape
        needed = self._rows.element_size() * self._pivots.numel() * count
        check_memory(needed, self._pivots.device, "The factor of the growing set", "Allow fewer elements")
        rows = self._rows.new_empty(*problems, count, n)
        rows[..., : self._size, :] = self._rows
        return rows
