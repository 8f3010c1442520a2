"""Cholesky factors of large matrices, in steps between which a time limit or Ctrl-C may end the work."""

import torch
from torch import Tensor

from torchsubmod._core.chunks import spans
from torchsubmod._core.stopping import checkpoint

#: The most rows that are factorised in one step.
AT_ONCE = 1536
# The rows of a panel beyond that, and the products in a step of solving.
_PANEL, _SOLVE_PRODUCTS = 192, 2**31


def factor_in_place(matrix: Tensor) -> Tensor | None:
    """The lower factor of one symmetric matrix, in its own memory, or None if it is not positive definite."""
    step = len(matrix) if len(matrix) <= AT_ONCE else _PANEL
    for start in range(0, len(matrix), step or 1):
        checkpoint()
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
    columns = max(_SOLVE_PRODUCTS // max(size * size, 1), 16)
    if targets.shape[-1] <= columns:
        return torch.linalg.solve_triangular(system, targets, upper=transposed)
    solved = []
    for part in targets.split(columns, -1):
        checkpoint()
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
