"""Points that are too many to compare all at once. They stay where they are, and are read a few rows at a time."""

import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor, nn

from torchsubmod._core.cache import derived
from torchsubmod._core.chunks import row_chunks, spans
from torchsubmod._core.inputs import ArrayLike, as_floats, check_device, require
from torchsubmod._core.matrices import DenseMatrix, Matrix, SparseMatrix, totals
from torchsubmod._core.matrix_inputs import as_unchecked_matrix
from torchsubmod._pickles import Data, Pickled
from torchsubmod.errors import InputError
from torchsubmod.objectives.similarity.distances import (
    check_points,
    check_same_features,
    check_width,
    distances_between,
)
from torchsubmod.objectives.similarity.metrics import Metric, largest, scores_for, unit_rows

#: The metrics that follow from squared Euclidean distances, and so from a matrix product.
BY_PRODUCT = ("sqeuclidean", "euclidean", "cosine", "rbf")
# float32 can square distances within this factor of 1.
_FLOAT32_REACH = 1e12
_SHAREABLE = {np.dtype(name) for name in ("float16", "float32", "float64", "int8", "uint8", "int16", "int32", "int64")}


class Extent(NamedTuple):
    """No distance is above `longest`, which is squared for the metrics `BY_PRODUCT`. `gamma` is for "rbf"."""

    longest: float
    gamma: float = 0.0
    #: The candidates' mean.
    middle: Tensor | float = 0.0


class Space(nn.Module, Pickled, pickled_as="points"):
    """The candidates and the clients under a metric.

    A score is that of `scores_for`: a negated distance, squared for the metrics `BY_PRODUCT`, or a user's similarity.
    """

    def __init__(self, X: ArrayLike, represent: ArrayLike | None, metric: Metric, gamma: float | None) -> None:
        super().__init__()
        self.metric, self._gamma = metric, gamma
        self.candidates = _in_place("X", X)
        check_device("X", device := self.candidates.values.device)
        self.others = None if represent is None else _in_place("represent", represent).to(device)
        check_same_features(self.candidates, self.clients)
        check_width("X", self.candidates, metric)
        self.check()
        if metric in ("sqeuclidean", "euclidean", "rbf"):
            _centre_full_columns([side for side in (self.candidates, self.others) if side is not None])

    def _to_data(self) -> Data:
        return {"X": self.candidates, "represent": self.others, "metric": self.metric, "gamma": self._gamma}

    @classmethod
    def _from_data(cls, **data: Any) -> Self:
        nn.Module.__init__(space := cls.__new__(cls))
        space.metric, space._gamma = data["metric"], data["gamma"]
        space.candidates, space.others = data["X"], data["represent"]
        return space

    @property
    def clients(self) -> Matrix:
        return self.candidates if self.others is None else self.others

    @property
    def dtype(self) -> torch.dtype:
        """As `as_floats` would make it."""
        own = self.candidates.values.dtype
        return torch.float32 if own.is_floating_point and own.itemsize < 8 else torch.float64

    def check(self) -> None:
        for name, side in ("X", self.candidates), ("represent", self.others):
            if side is not None:
                check_points(name, side, self.metric)
                if self.metric == "cosine":
                    sizes = _counts_of_entries(side)
                    require(sizes > 0, f"The length of {name}", sizes, "a zero row has no cosine. Drop it")

    def take(self, side: Matrix, rows: Tensor | slice, dtype: torch.dtype = torch.float64) -> Matrix:
        """Some points, of length 1 under the cosine."""
        if isinstance(side, SparseMatrix):
            rows = rows if isinstance(rows, Tensor) else torch.arange(rows.start, rows.stop, device=side.values.device)
            owners, entries = side.entries_in(rows)
            part: Matrix = SparseMatrix(
                owners, side.columns[entries], side.values[entries].to(dtype), len(rows), side.m
            )
        else:
            part = DenseMatrix(
                (side.values[rows] if isinstance(rows, slice) else side.values.index_select(0, rows)).to(dtype)
            )
        if self.metric != "cosine":
            return part
        unit = unit_rows("a point", part.with_values(part.values.double()))
        return unit.with_values(unit.values.to(dtype))

    def pieces(self, side: Matrix, dtype: torch.dtype = torch.float64) -> Iterator[tuple[slice, Matrix]]:
        width = side.values.numel() // side.n + 1
        return ((span, self.take(side, span, dtype)) for span in spans(side.n, width, side.values.device))

    @derived
    def extent(self) -> Extent:
        """From each side's farthest point from one place, by the triangle inequality."""
        if callable(self.metric) or self.metric in ("jaccard", "dot"):
            return Extent(1.0)
        metric = "sqeuclidean" if self.metric in BY_PRODUCT else self.metric
        sides = (self.candidates,) if self.others is None else (self.candidates, self.others)
        means = [sum(part.column_sums() for _, part in self.pieces(side)) / side.n for side in sides]
        centre, radii, spreads = DenseMatrix(torch.as_tensor(means[0])[None]), [], []
        for side in sides:
            scores = torch.cat([self._from_centre(metric, centre, part) for _, part in self.pieces(side)])
            radii.append(max(float(scores.max()), 0))
            spreads.append(max(float(scores.mean()), 0))
        longest = (radii[0] ** 0.5 + radii[-1] ** 0.5) ** 2 if metric == "sqeuclidean" else radii[0] + radii[-1]
        if not longest * self.clients.n < torch.finfo(self.dtype).max:
            raise InputError(f"The distances between the rows of X overflow {self.dtype}. Scale X down.")
        gamma = 1 / (spreads[0] + spreads[-1] or 1.0) if self._gamma is None else self._gamma
        return Extent(longest * (1 + 2**-20) or 1.0, gamma, centre.values[0])

    def _from_centre(self, metric: str, centre: Matrix, points: Matrix) -> Tensor:
        if isinstance(points, DenseMatrix):
            return distances_between(metric, points.values, centre.values)
        return -torch.cat([block[:, 0] for _, block in scores_for(metric, centre, points).blocks(by_client=True)])

    @property
    def top(self) -> float:
        """A similarity is this plus a `worth`. Unless the metric is a function, none is higher."""
        if self.metric in ("sqeuclidean", "manhattan", "haversine", "euclidean"):
            return self.extent().longest ** (0.5 if self.metric == "euclidean" else 1)
        return 0.0 if callable(self.metric) else 1.0

    def worth(self, scores: Tensor) -> Tensor:
        """The similarities less `top`, which keeps their digits."""
        if self.metric not in BY_PRODUCT:
            return scores
        scores = scores.clamp(max=0)
        if self.metric == "rbf":
            return (scores * self.extent().gamma).expm1()
        return -(-scores).sqrt() if self.metric == "euclidean" else scores / 4 if self.metric == "cosine" else scores

    @property
    def quick_dtype(self) -> torch.dtype:
        """For scores that only steer."""
        is_safe = self.metric in BY_PRODUCT and _FLOAT32_REACH**-2 < self.extent().longest < _FLOAT32_REACH**2
        is_dense = isinstance(self.candidates, DenseMatrix) and isinstance(self.clients, DenseMatrix)
        return self.dtype if (is_safe and is_dense) or callable(self.metric) else torch.float64

    def scores(self, targets: Matrix, points: Matrix) -> Iterator[tuple[slice, Tensor]]:
        """Of a few `points` after another against all `targets`, both from `take`."""
        if not (self.metric in BY_PRODUCT and isinstance(targets, DenseMatrix) and isinstance(points, DenseMatrix)):
            yield from scores_for("sqeuclidean" if self.metric in BY_PRODUCT else self.metric, targets, points).blocks(
                True
            )
            return
        # As two more features, the lengths ride along in the product. They cancel least near the origin.
        middle = targets.values.mean(0)
        first, second = targets.values - middle, points.values - middle
        first = torch.column_stack([2 * first, -first.square().sum(1), -torch.ones_like(first[:, 0])]).T.contiguous()
        second = torch.column_stack([second, torch.ones_like(second[:, 0]), second.square().sum(1)])
        for span in spans(points.n, targets.n, middle.device):
            yield span, second[span] @ first

    def nearest_to(self, side: Matrix, rows: Tensor, targets: Matrix, count: int) -> tuple[Tensor, Tensor]:
        """`nearest` for some points of a side, which are read in the precision of the targets."""
        chunks = spans(len(rows), side.values.numel() // side.n + count, rows.device)
        found = (
            (span, self.nearest(targets, self.take(side, rows[span], targets.values.dtype), count)) for span in chunks
        )
        return _gathered(len(rows), found)

    def nearest(self, targets: Matrix, points: Matrix, count: int) -> tuple[Tensor, Tensor]:
        """Each of at least one point's best `count` scores in no order, and the places of their targets."""
        return _gathered(points.n, ((span, largest(block, count)) for span, block in self.scores(targets, points)))


def _gathered(count: int, parts: Iterator[tuple[slice, tuple[Tensor, Tensor]]]) -> tuple[Tensor, Tensor]:
    """Written into place at once. Small results that were kept between the chunks would pin the memory of those."""
    wholes: list[Tensor] = []
    for span, pair in parts:
        wholes = wholes or [part.new_empty(count, part.shape[1]) for part in pair]
        wholes[0][span], wholes[1][span] = pair
    return wholes[0], wholes[1]


def _centre_full_columns(sides: list[Matrix]) -> None:
    """Products cancel far from the origin. Sparse points are our own copy, and a column without zeros can move."""
    listed = [side for side in sides if isinstance(side, SparseMatrix)]
    if len(listed) == len(sides):
        is_full = torch.stack(
            [totals(side.columns, torch.ones_like(side.columns), side.m) == side.n for side in listed]
        )
        first = listed[0].dense_rows(listed[0].rows.new_zeros(1))[0].double() * is_full.all(0)
        for side in listed if first.any() else ():
            side.values = side.values.double() - first[side.columns]


def _counts_of_entries(side: Matrix) -> Tensor:
    """Of those in each row that are not 0."""
    if isinstance(side, SparseMatrix):
        return totals(side.rows, (side.values != 0).long(), side.n)
    return torch.cat([chunk.count_nonzero(1) for chunk in row_chunks(side.values)])


def _in_place(name: str, data: ArrayLike) -> Matrix:
    """A dense tensor or array is shared whatever its type, so that a memory map is never copied."""
    if isinstance(data, SparseMatrix):
        return data.with_values(data.values)
    is_plain = isinstance(data, np.ndarray) and not isinstance(data, np.ma.MaskedArray) and data.ndim == 2
    if is_plain and data.dtype in _SHAREABLE and all(step >= 0 and step % data.itemsize == 0 for step in data.strides):
        # torch warns of an array that is read-only. Nothing here writes to it.
        with warnings.catch_warnings(action="ignore"):
            return DenseMatrix(torch.from_numpy(data))
    if isinstance(data, Tensor) and data.layout == torch.strided and data.dim() == 2 and not data.is_complex():
        return DenseMatrix(as_floats(name, data) if data.dtype == torch.bool else data.detach())
    return as_unchecked_matrix(name, data, shape="needs one row of features for each item")
