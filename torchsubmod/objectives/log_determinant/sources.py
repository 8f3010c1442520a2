"""Where a log-determinant's kernel comes from: a matrix, or features from which its entries are computed on demand."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from torchsubmod._core.batches import joint_shape, rows_at
from torchsubmod._core.chunks import spans
from torchsubmod.objectives.similarity.whole import directions, inverse_of, middle_of

#: The metrics whose kernels are positive semidefinite for all features.
SEMIDEFINITE_METRICS = ("rbf", "cosine", "dot")
# However many points there are, a chunk has enough rows for a fast matrix product.
_WIDEST = 2**15


@dataclass(frozen=True, eq=False)
class StoredKernel:
    matrix: Tensor

    #: Whether no pivot can fall below the regularizer.
    is_semidefinite = False

    def diagonal(self) -> Tensor:
        return self.matrix.diagonal(0, -2, -1)

    def rows(self, elements: Tensor) -> Tensor:
        """For `elements` `(*problems, count)`, as `(*problems, count, n)`."""
        return rows_at(self.matrix, elements)


@dataclass(frozen=True, eq=False)
class FeatureKernel:
    """K_ij = q_i q_j s(x_i, x_j), for one of `SEMIDEFINITE_METRICS`. It answers like a `StoredKernel`.

    Attributes:
        points: `(*batch, n, d)`, as from `prepared`.
        quality: `(*batch, n, 1)`, unless all are 1.
        gamma: for "rbf", `(*batch, 1, 1)`.
        squares: for "rbf", the points' squared lengths `(*batch, n, 1)`.
    """

    metric: str
    points: Tensor
    quality: Tensor | None
    gamma: Tensor | None = None
    squares: Tensor | None = None

    is_semidefinite = True

    @staticmethod
    def prepared(metric: str, X: Tensor, validate: bool) -> Tensor:
        """A copy of the features, in the form in which products give the kernel."""
        if metric == "cosine":
            return directions("X", X, validate)
        return (X - middle_of(X)).contiguous() if metric == "rbf" else X.clone(memory_format=torch.contiguous_format)

    @classmethod
    def of(cls, metric: str, points: Tensor, quality: Tensor | None, gamma: float | None) -> Self:
        if metric != "rbf":
            return cls(metric, points, quality)
        squares = _squares(points)
        if gamma is not None:
            return cls(metric, points, quality, points.new_full((1, 1), gamma), squares)
        mean = 2 * (squares.mean(-2, keepdim=True) - _squares(points.mean(-2, keepdim=True)))
        return cls(metric, points, quality, inverse_of(mean), squares)

    @property
    def batch_shape(self) -> torch.Size:
        return joint_shape(
            {"X": self.points.shape[:-2], "quality": () if self.quality is None else self.quality.shape[:-2]}
        )

    def diagonal(self) -> Tensor:
        own = _squares(self.points) if self.metric == "dot" else self.points.new_ones(*self.points.shape[:-1], 1)
        return (own if self.quality is None else own * self.quality.square())[..., 0]

    def rows(self, elements: Tensor) -> Tensor:
        return self.part(elements).against(self)

    def whole(self, dtype: torch.dtype) -> Tensor:
        """The matrix, in chunks that are rounded to `dtype`."""
        batch, n, device = self.batch_shape, self.points.shape[-2], self.points.device
        matrix = torch.empty(*batch, n, n, dtype=dtype, device=device)
        for span in spans(n, min(n * batch.numel(), _WIDEST), device):
            matrix[..., span, :] = self.rows(torch.arange(span.start, span.stop, device=device).expand(*batch, -1))
        matrix.diagonal(0, -2, -1).copy_(self.diagonal())
        return matrix

    def part(self, elements: Tensor) -> Self:
        quality, squares = (None if own is None else rows_at(own, elements) for own in (self.quality, self.squares))
        return type(self)(self.metric, rows_at(self.points, elements), quality, self.gamma, squares)

    def against(self, others: Self) -> Tensor:
        """The entries between these points and others."""
        # On a CPU, a few rows come twice as fast as columns.
        entries = (others.points @ self.points.mT).mT
        if self.metric == "cosine":
            entries = entries.add_(0.5)
        elif self.gamma is not None and self.squares is not None and others.squares is not None:
            entries = entries.mul_(2).sub_(self.squares).sub_(others.squares.mT).clamp_(max=0).mul(self.gamma).exp_()
        return (
            entries if self.quality is None or others.quality is None else entries * (self.quality * others.quality.mT)
        )


Kernel = StoredKernel | FeatureKernel


def _squares(points: Tensor) -> Tensor:
    return torch.linalg.vector_norm(points, dim=-1, keepdim=True).square()
