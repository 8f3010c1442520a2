"""Log-determinants of principal submatrices of K + λI, always in float64."""

import torch
from torch import Tensor

from torchsubmod._core.cholesky import AT_ONCE, factor_in_place, last_pivots, solve_lower
from torchsubmod._core.chunks import spans
from torchsubmod._core.memory import check_memory
from torchsubmod.errors import InputError

#: What a pivot that rounding has pushed to 0 or below counts as.
LEAST_PIVOT = 2.0**-1000


def factorise(matrices: Tensor) -> Tensor:
    """It may write to its argument."""
    if matrices.dim() == 3 and matrices.shape[1] > AT_ONCE and not matrices.requires_grad:
        if any(factor_in_place(matrix) is None for matrix in matrices):
            raise not_positive_definite()
        return matrices.mT
    factors, info = torch.linalg.cholesky_ex(matrices)
    if info.any():
        raise not_positive_definite()
    return factors


def not_positive_definite() -> InputError:
    return InputError(
        "kernel + regularizer·I is not positive definite: the kernel is indefinite, or rank-deficient with too small "
        "a regularizer. Raise the regularizer, and make sure that the kernel is positive semidefinite."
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


def batch_submatrices(block: Tensor, regularizer: float, filled: Tensor) -> Tensor:
    """`submatrices`, from the kernel among each list of members."""
    block = block.double().lerp(block.mT.double(), 0.5) * (filled[..., None] & filled[..., None, :])
    return block + torch.ones_like(filled, dtype=block.dtype).masked_fill(filled, regularizer).diag_embed()


def log_determinants(factors: Tensor) -> Tensor:
    return 2 * factors.diagonal(0, -2, -1).log().sum(-1)


def log_pivots(diagonal: Tensor, explained: Tensor, factors: Tensor, indices: Tensor, filled: Tensor) -> Tensor:
    """All gains, from what the members explain of the others' diagonal entries and from their own factors."""
    pivots = diagonal - explained
    pivots = pivots.scatter(-1, indices, torch.where(filled, last_pivots(factors), pivots.gather(-1, indices)))
    return pivots.clamp(min=LEAST_PIVOT).log()


def shadows(factors: Tensor, between: Tensor, filled: Tensor) -> Tensor:
    """L⁻¹ K_SE for some elements E. Their Schur complement is K_EE + λI minus its square."""
    return solve_lower(factors, between.double() * filled[..., None])
