"""Log-determinants of principal submatrices of K + λI, always in float64."""

import torch
from torch import Tensor

from torchsubmod._masks import members
from torchsubmod.errors import InputError
from torchsubmod.objectives.incremental import Growth, Windows, outside


def factorise(matrices: Tensor) -> Tensor:
    factors, info = torch.linalg.cholesky_ex(matrices)
    if info.any():
        raise not_positive_definite()
    return factors


def factor_in_place(matrix: Tensor) -> Tensor | None:
    """The factor of one symmetric matrix, in its own memory, or None if it is not positive definite."""
    # Column by column, as LAPACK likes it.
    info = torch.empty((), dtype=torch.int32, device=matrix.device)
    factor, info = torch.linalg.cholesky_ex(matrix.T, out=(matrix.T, info))
    return None if info else factor


def not_positive_definite() -> InputError:
    return InputError(
        "kernel + regularizer·I is not positive definite: the kernel is indefinite, or rank-deficient with too small "
        "a regularizer. Raise the regularizer, or use a positive semidefinite kernel such as 'rbf' or 'cosine'."
    )


def submatrices(kernel: Tensor, regularizer: float, indices: Tensor, filled: Tensor) -> Tensor:
    """For lists of `members`. The padding is an identity matrix, which changes no determinant."""
    blocks = kernel[indices[:, :, None], indices[:, None]].double() * (filled[:, :, None] & filled[:, None])
    return blocks + torch.diag_embed(torch.ones_like(filled, dtype=blocks.dtype).masked_fill(filled, regularizer))


def shadows(factors: Tensor, crossings: Tensor, filled: Tensor) -> Tensor:
    """L⁻¹ K_SE for some elements E. Their Schur complement is K_EE + λI minus its square."""
    return torch.linalg.solve_triangular(factors, crossings.double() * filled[:, :, None], upper=False)


class CholeskyGrowth(Growth):
    """Each pick adds a row to the factor, and lowers every element's pivot (Chen, Zhang and Zhou 2018)."""

    def __init__(self, kernel: Tensor, regularizer: float) -> None:
        self._kernel, self._pivots = kernel, kernel.diagonal().double() + regularizer
        self._rows, self._size = self._pivots.new_empty(16, len(kernel)), 0

    def gains(self, elements: Tensor) -> Tensor:
        return self._pivots.index_select(0, elements).clamp_(min=2.0**-1000).log_()

    def add(self, element: int) -> None:
        if self._size == len(self._rows):
            self._rows = torch.cat([self._rows, torch.empty_like(self._rows)])
        known, row = self._rows[: self._size], self._rows[self._size]
        torch.addmm(self._kernel[element, None].double(), known[None, :, element], known, alpha=-1, out=row[None])
        row.div_(self._pivots[element].sqrt())
        self._pivots.addcmul_(row, row, value=-1)
        self._size += 1


class SweptWindows(Windows):
    """Each walker sweeps its window's Schur complement on its members, and one flip is a rank-one update.

    The diagonal then holds the pivot of each outsider, and minus one over the pivot of each member.
    """

    def __init__(self, kernel: Tensor, regularizer: float, masks: Tensor, elements: Tensor, factor: float) -> None:
        indices, filled = members(outside(masks, elements))
        factors = factorise(submatrices(kernel, regularizer, indices, filled))
        cast = shadows(factors, kernel[indices[:, :, None], elements[:, None]], filled)
        own = submatrices(kernel, regularizer, elements, torch.ones_like(elements, dtype=torch.bool))
        self._swept, self._factor = (own - cast.mT @ cast)[:, None], factor
        self._chosen = torch.zeros_like(elements, dtype=torch.float32)[:, None]
        self.work = 0.7 * elements.shape[1] ** 2

    def gains(self, chosen: Tensor, flipped: Tensor | None) -> Tensor:
        if flipped is None:
            for slots in members(chosen[:, 0] > 0)[0].T:
                self._sweep(chosen[:, :1], slots[:, None, None])
            self._swept, self._chosen = self._swept.repeat(1, chosen.shape[1], 1, 1), chosen.clone()
        else:
            self._sweep(chosen, flipped)
        logs = self._swept.diagonal(dim1=2, dim2=3).abs().clamp_(min=2.0**-1000).log_()
        return (logs * self._factor).float() * (1 - 2 * chosen)

    def _sweep(self, chosen: Tensor, slots: Tensor) -> None:
        """Where the slot has not changed, the update is 0."""
        signs = (chosen - self._chosen).gather(2, slots)
        self._chosen.scatter_add_(2, slots, signs)
        rows = self._swept.gather(2, slots[..., None].expand(-1, -1, 1, chosen.shape[2]))[:, :, 0]
        pivots, moved = rows.gather(2, slots), signs.abs().double()
        # With the pivot's own entry shifted by one, a single outer product also updates its row and column.
        rows.scatter_add_(2, slots, -signs.double())
        self._swept.addcmul_(rows[..., None], (rows * (moved / pivots))[:, :, None], value=-1)
        self._swept.flatten(2).scatter_add_(2, slots * (chosen.shape[2] + 1), -2 * signs.double())
