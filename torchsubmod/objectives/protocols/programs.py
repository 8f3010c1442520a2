"""Linear programs that lie above an objective, for branch and bound."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchsubmod._core.matrices import SparseMatrix, stack_rows
from torchsubmod._core.numerics import rounding_of


class Subcube(NamedTuple):
    """The sets that hold all of `inside`, any of `free`, and nothing else. The two masks `(n,)` share no element."""

    inside: Tensor
    free: Tensor


class Program(NamedTuple):
    """For each set T of a subcube, f(T) ≤ constant + gains·z for some z in the unit cube with rows·z ≤ limits.

    The first n entries of that z mark the free members of T. The others are the program's own.
    """

    constant: float
    gains: Tensor
    rows: SparseMatrix
    limits: Tensor

    @staticmethod
    def linear(slopes: Tensor, subcube: Subcube) -> "Program":
        """Of a modular function."""
        rows, fixed = SparseMatrix.no_rows(len(slopes), slopes.device), slopes.where(subcube.inside, 0)
        error = rounding_of(len(slopes)) * fixed.abs().sum()
        return Program(float(fixed.sum() + error), slopes.where(subcube.free, 0), rows, rows.values)

    @staticmethod
    def below_all(constants: Tensor, slopes: Tensor, subcube: Subcube) -> "Program":
        """Of the least of some majorants, `(count,)` and `(count, n)`. One variable spans the values that it takes."""
        sizes = constants.abs() + slopes.where(subcube.inside | subcube.free, 0).abs().sum(1)
        errors = rounding_of(slopes.shape[1]) * sizes
        constants, slopes = constants + slopes.where(subcube.inside, 0).sum(1) + errors, slopes.where(subcube.free, 0)
        lowest, highest = (constants + slopes.clamp(max=0).sum(1)).min(), (constants + slopes.relu().sum(1)).min()
        table = torch.column_stack([-slopes, (highest - lowest).expand(len(slopes))])
        rows, columns = table.nonzero().T.contiguous()
        gains = torch.cat([torch.zeros_like(slopes[0]), (highest - lowest)[None]])
        return Program(
            float(lowest), gains, SparseMatrix(rows, columns, table[rows, columns], *table.shape), constants - lowest
        )

    @staticmethod
    def summed(parts: Sequence["Program"], factors: Sequence[float], n: int) -> "Program":
        """Of Σ a_k f_k, in which each part keeps its own variables."""
        terms, width = list(zip(factors, parts, strict=True)), n + sum(len(part.gains) - n for part in parts)
        blocks, shift = [], 0
        for part in parts:
            own = part.rows
            blocks.append(SparseMatrix(own.rows, own.columns + shift * (own.columns >= n), own.values, own.n, width))
            shift += len(part.gains) - n
        shared = torch.stack([factor * part.gains[:n] for factor, part in terms])
        constants = [factor * part.constant for factor, part in terms]
        error = rounding_of(len(parts)) * (float(shared.abs().sum()) + sum(map(abs, constants)))
        gains = torch.cat([shared.sum(0), *(factor * part.gains[n:] for factor, part in terms)])
        return Program(sum(constants) + error, gains, stack_rows(blocks), torch.cat([part.limits for part in parts]))
