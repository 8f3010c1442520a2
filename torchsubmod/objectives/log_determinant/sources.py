"""Where a log-determinant's kernel comes from: a matrix, or features from which its rows are computed."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor, nn

from torchsubmod._core.batches import joint_shape, rows_at
from torchsubmod._core.chunks import spans
from torchsubmod._core.entry_points import entry_point
from torchsubmod._core.inputs import ArrayLike, as_vectors, check_device, require
from torchsubmod._core.matrices import Matrix, SparseMatrix
from torchsubmod._core.memory import check_memory
from torchsubmod._pickles import Pickled
from torchsubmod.errors import InputError
from torchsubmod.objectives.log_determinant.definiteness import FEWER_ROWS
from torchsubmod.objectives.similarity.building import Room, as_gamma, similarity_matrix
from torchsubmod.objectives.similarity.distances import as_points
from torchsubmod.objectives.similarity.metrics import METRICS, Metric
from torchsubmod.objectives.similarity.whole import check_squares, directions, inverse_of, middle_of

#: The metrics whose kernels are positive semidefinite for all features.
SEMIDEFINITE_METRICS = ("rbf", "cosine", "dot")
# However many points there are, a chunk has enough rows for a fast matrix product.
_WIDEST = 2**15
# A regularizer must be so many times the rounding of a kernel.
_CLEAR = 16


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


class UnbuiltKernel(nn.Module, Pickled, pickled_as="kernel of features"):
    """Holds the features of a kernel that nothing has needed as a whole yet, so that they move with the objective."""

    points: Tensor
    quality: Tensor | None
    _pickled_attributes = "metric", "points", "quality", "gamma"

    def __init__(self, metric: str, points: Tensor, quality: Tensor | None, gamma: float | None) -> None:
        super().__init__()
        self.metric, self.gamma, self.n = metric, gamma, points.shape[-2]
        self.batch_shape = FeatureKernel(metric, points, quality).batch_shape
        self.register_buffer("points", points, persistent=False)
        self.register_buffer("quality", quality, persistent=False)

    def source(self) -> FeatureKernel:
        return FeatureKernel.of(self.metric, self.points, self.quality, self.gamma)

    def check_range(self, regularizer: float) -> None:
        """Refuse features whose kernel `source` can't compute in their precision."""
        if self.metric == "rbf":
            check_squares(self.points)
        lengths = torch.linalg.vector_norm(self.points, dim=-1) if self.metric == "dot" else self.points.new_ones(1)
        roots, limits = lengths if self.quality is None else lengths * self.quality[..., 0], torch.finfo(lengths.dtype)
        if roots.numel():
            largest, is_floored = roots.amax(-1), regularizer > limits.tiny / limits.eps
            is_large = (largest == 0) | (largest > (limits.tiny / limits.eps) ** 0.5) | is_floored
            rule = f"{lengths.dtype} can't square it. Scale quality or X, or give X in float64"
            require(is_large & (largest < limits.max**0.5), "The largest quality times length", largest, rule)

    def _precise_source(self) -> FeatureKernel:
        points = self.points.double()
        points = directions("X", points, validate=False) if self.metric == "cosine" else points
        return FeatureKernel.of(
            self.metric, points, None if self.quality is None else self.quality.double(), self.gamma
        )

    def _precision(self, regularizer: float) -> torch.dtype:
        """That of the features, unless rounding a kernel with a diagonal of 1 to it could outweigh the regularizer."""
        dtype = self.points.dtype
        return torch.float64 if 0 < regularizer < _CLEAR * torch.finfo(dtype).eps * self.n**0.5 else dtype

    @entry_point
    def built(self, regularizer: float = 1.0) -> Tensor:
        """Computed in float64 and rounded once. It has the features' graph, whatever mode the first asker is in."""
        dtype = self._precision(regularizer)
        size = self.batch_shape.numel() * self.n**2 * dtype.itemsize + 16 * self.points.numel()
        remedy = f"{FEWER_ROWS}. select(f, k) needs no kernel"
        check_memory(size, self.points.device, f"X has {self.n:,} rows, so its dense kernel", remedy)
        with torch.inference_mode(False), torch.enable_grad():
            return self._precise_source().whole(dtype)

    def among(self, elements: Tensor, regularizer: float) -> Tensor:
        """The entries that `built` would have, among each of some lists `(*batch, sets, size)`."""
        part = self._precise_source().part(elements.movedim(-2, 0))
        entries = part.against(part).diagonal_scatter(part.diagonal(), 0, -2, -1)
        return entries.movedim(0, -3).to(self._precision(regularizer))


def kernel_from_features(
    X: ArrayLike, metric: Metric, gamma: float | None, quality: ArrayLike | None, validate: bool
) -> UnbuiltKernel | Tensor:
    if not callable(metric) and metric not in (*METRICS, "dot"):
        raise InputError(f"metric is {metric!r}, but must be one of {', '.join(METRICS)}, dot, or a function.")
    features, gamma = as_points(X, None, metric, validate)[0], as_gamma(gamma, metric)
    device, dtype = features.values.device, features.values.dtype
    check_device("X", device)
    scales = None
    if quality is not None:
        scales = as_vectors("quality", quality, features.n, 0, validate, dtype).to(device).to(dtype).clone()[..., None]
        joint_shape({"X": features.batch_shape, "quality": scales.shape[:-2]})
    if isinstance(metric, str) and metric in SEMIDEFINITE_METRICS and not isinstance(features, SparseMatrix):
        return UnbuiltKernel(metric, FeatureKernel.prepared(metric, features.values, validate), scales, gamma)
    if metric == "dot":
        kernel = _sparse_products(features)
    else:
        kernel = similarity_matrix(features, metric, None, None, gamma, Room(FEWER_ROWS), validate).matrix.values
    return kernel if scales is None else kernel * (scales * scales.mT)


def _sparse_products(features: Matrix) -> Tensor:
    n, values = features.n, features.values
    check_memory(n * n * values.element_size(), values.device, f"X has {n:,} rows, so its dense kernel", FEWER_ROWS)
    kernel, precise = values.new_empty(n, n), features.with_values(values.double())
    for span in spans(n, max(n, features.m), values.device):
        kernel[span] = precise.times(precise.dense_rows(torch.arange(span.start, span.stop, device=values.device)))
    return kernel
