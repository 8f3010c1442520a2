"""Log-determinants of principal submatrices of K + λI, always in float64."""

import torch
from torch import Tensor

from torchsubmod._core.chunks import spans
from torchsubmod._core.effort import spend
from torchsubmod._core.masks import members
from torchsubmod._core.memory import check_memory
from torchsubmod.errors import InputError
from torchsubmod.objectives.protocols.changing import Growth, Windows, outside

# The most rows that are factorised in one step, the rows of a panel beyond that, and the products in a step of solving.
_AT_ONCE, _PANEL, _SOLVE_WORK = 1536, 192, 2**31
#: What a pivot that rounding has pushed to 0 or below counts as.
LEAST_PIVOT = 2.0**-1000


def factorise(matrices: Tensor) -> Tensor:
    """It may write to its argument."""
    if matrices.dim() == 3 and matrices.shape[1] > _AT_ONCE and not matrices.requires_grad:
        if any(factor_in_place(matrix) is None for matrix in matrices):
            raise not_positive_definite()
        return matrices.mT
    factors, info = torch.linalg.cholesky_ex(matrices)
    if info.any():
        raise not_positive_definite()
    return factors


def factor_in_place(matrix: Tensor) -> Tensor | None:
    """The lower factor of one symmetric matrix, in its own memory, or None if it is not positive definite.

    A large one is factorised in panels, between which a time limit or Ctrl-C may end the work.
    """
    step = len(matrix) if len(matrix) <= _AT_ONCE else _PANEL
    for start in range(0, len(matrix), step or 1):
        spend()
        rows = slice(start, start + step)
        panel, above = matrix[rows, start:], matrix[:start, start:]
        panel.addmm_(above[:, :step].T, above, alpha=-1)
        corner, info = torch.linalg.cholesky_ex(panel[:, :step])
        if info:
            return None
        panel[:, step:] = torch.linalg.solve_triangular(corner, panel[:, step:], upper=False)
        panel[:, :step], matrix[rows, :start] = corner.T, 0
    return matrix.T


def solve_lower(factors: Tensor, targets: Tensor, transposed: bool = False) -> Tensor:
    """L⁻¹ or L⁻ᵀ times `targets` `(..., size, count)`, a few columns at a time."""
    size, system = factors.shape[-1], factors.mT if transposed else factors
    columns = max(_SOLVE_WORK // max(size * size, 1), 16)
    if targets.shape[-1] <= columns:
        return torch.linalg.solve_triangular(system, targets, upper=transposed)
    solved = []
    for part in targets.split(columns, -1):
        spend()
        solved.append(torch.linalg.solve_triangular(system, part, upper=transposed))
    return torch.cat(solved, -1)


def last_pivots(factors: Tensor) -> Tensor:
    """Each element's pivot if it came last: one over the diagonal of the inverse."""
    size, lengths = factors.shape[-1], [factors.new_zeros(*factors.shape[:-2], 0)]
    for span in spans(size, size, factors.device):
        identity = factors.new_zeros(size, span.stop - span.start)
        identity.diagonal(-span.start).fill_(1)
        lengths.append(solve_lower(factors, identity).square().sum(-2))
    return 1 / torch.cat(lengths, -1)


def not_positive_definite() -> InputError:
    return InputError(
        "kernel + regularizer·I is not positive definite: the kernel is indefinite, or rank-deficient with too small "
        "a regularizer. Raise the regularizer, or use a positive semidefinite kernel such as 'rbf' or 'cosine'."
    )


def submatrices(kernel: Tensor, regularizer: float, indices: Tensor, filled: Tensor) -> Tensor:
    """For lists of `members`. The padding is an identity matrix, which changes no determinant."""
    (count, size), device = indices.shape, indices.device
    check_memory(8 * count * size**2, device, f"The log-determinant of {size:,} elements", "Allow fewer elements")
    blocks = kernel.new_empty(count, size, size, dtype=torch.float64)
    for span in spans(size, 4 * count * size, device):
        rows = crossings(kernel, indices[:, span], indices)
        blocks[:, span] = rows * (filled[:, span, None] & filled[:, None])
    blocks.diagonal(dim1=1, dim2=2).add_(torch.ones_like(filled, dtype=blocks.dtype).masked_fill(filled, regularizer))
    return blocks


def crossings(kernel: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
    """The kernel between two lists of elements. It may be asymmetric by rounding, but their order must not matter."""
    places = rows[:, :, None], columns[:, None]
    return kernel[places].double().lerp(kernel.T[places].double(), 0.5)


def shadows(factors: Tensor, between: Tensor, filled: Tensor) -> Tensor:
    """L⁻¹ K_SE for some elements E. Their Schur complement is K_EE + λI minus its square."""
    return solve_lower(factors, between.double() * filled[:, :, None])


class CholeskyGrowth(Growth):
    """Each pick adds a row to the factor, and lowers every element's pivot (Chen, Zhang and Zhou 2018)."""

    def __init__(self, kernel: Tensor, regularizer: float) -> None:
        self._kernel, self._pivots = kernel, kernel.diagonal().double() + regularizer
        self._rows, self._size = self._pivots.new_empty(16, len(kernel)), 0

    def gains(self, elements: Tensor) -> Tensor:
        return self._pivots.index_select(0, elements).clamp_(min=LEAST_PIVOT).log_()

    def add(self, element: int) -> None:
        if self._size == len(self._rows):
            self._rows = self._with_more_room()
        known, row = self._rows[: self._size], self._rows[self._size]
        torch.addmm(self._kernel[element, None].double(), known[None, :, element], known, alpha=-1, out=row[None])
        row.div_(self._pivots[element].sqrt())
        self._pivots.addcmul_(row, row, value=-1)
        self._size += 1

    def _with_more_room(self) -> Tensor:
        count, n = min(2 * self._size, len(self._kernel)), len(self._kernel)
        check_memory(8 * count * n, self._rows.device, f"Growing a set to {count:,} elements", "Allow fewer elements")
        rows = self._rows.new_empty(count, n)
        for span in spans(self._size, n, rows.device):
            rows[span] = self._rows[span]
        return rows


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
        logs = self._swept.diagonal(dim1=2, dim2=3).abs().clamp_(min=LEAST_PIVOT).log_()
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
