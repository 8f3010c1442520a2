"""Limits on how many elements a set has changed against another."""

import torch
from torch import Tensor

from torchsubmod._core.matrices import DenseMatrix, as_sparse
from torchsubmod.constraints.linear import SignedRows


def _changes_from(masks: Tensor) -> tuple[Tensor, Tensor]:
    """A and s such that A·1_S + s counts the elements in which S differs from each of `masks` `(count, n)`."""
    return 1 - 2 * masks.double(), masks.sum(1, dtype=torch.float64)


class Near(SignedRows):
    """The sets that differ from `mask` `(n,)`, on the host, in at most so many elements."""

    def __init__(self, mask: Tensor, most: int) -> None:
        (rows, sizes), self._most = _changes_from(mask[None]), most
        super().__init__(as_sparse(DenseMatrix(rows)), min(most, len(mask)) - sizes, ["elements of the start"])

    def __repr__(self) -> str:
        return f"max_changes={self._most}"


class Apart(SignedRows):
    """The sets that differ from each of `masks` `(count, n)`, on the host, in at least so many elements."""

    def __init__(self, masks: Tensor, least: int) -> None:
        (rows, sizes), self._least = _changes_from(masks), least
        super().__init__(
            as_sparse(DenseMatrix(-rows)), sizes - min(least, masks.shape[1] + 1), ["changes"] * len(masks)
        )

    def __repr__(self) -> str:
        return f"min_difference={self._least}"
