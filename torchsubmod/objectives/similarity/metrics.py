"""Each metric of `similarity`, as scores that rise with similarity, computed a few rows at a time."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from torchsubmod._core.batches import joint_shape
from torchsubmod._core.chunks import spans
from torchsubmod._core.inputs import ArrayLike, as_floats, check_range, require
from torchsubmod._core.matrices import DenseMatrix, Matrix, SparseMatrix
from torchsubmod.errors import InputError
from torchsubmod.objectives.similarity.distances import DISTANCES, distances_between

Metric = str | Callable[[Tensor, Tensor], ArrayLike]
METRICS = (*DISTANCES, "cosine", "rbf")
NEGATIVE_METRIC = "Have metric shift its results, or clamp them with .clamp(min=0)"
# However many points there are, a block has enough rows for a fast matrix product.
_WIDEST = 2**15
_MEDIAN_OF, _GROUP = 1000, 32


class Distances:
    """Squared distances between the candidates and the clients, in float64."""

    def __init__(self, candidates: Matrix, clients: Matrix, metric: str, gamma: float | None) -> None:
        self._metric, self._is_square = metric, candidates is clients
        sides = [side.with_values(side.values.double()) for side in (candidates, clients)[: 2 - self._is_square]]
        if metric == "cosine":
            sides = [unit_rows(name, side) for name, side in zip(("X", "represent"), sides, strict=False)]
        if all(isinstance(side, DenseMatrix) for side in sides) and candidates.n:
            # |a|² + |b|² − 2ab cancels far from the origin. Shifting by a median keeps integer data exact.
            # `median` itself has no deterministic kernel on CUDA.
            sample = sides[0].values.detach()[:: candidates.n // _MEDIAN_OF + 1]
            middle = sample.T.topk(len(sample) // 2 + 1, sorted=False).values.amin(1)
            sides = [DenseMatrix(side.values - middle) for side in sides]
        self._sides = sides[0], sides[-1]
        self._norms = _squared_lengths(sides[0]), _squared_lengths(sides[-1])
        self._gamma = gamma if gamma is not None or metric != "rbf" else 1 / self._mean()

    def _mean(self) -> Tensor:
        first, second = (side.column_sums() / max(side.n, 1) for side in self._sides)
        mean = self._norms[0].mean() + self._norms[1].mean() - 2 * first @ second
        return torch.where(mean > 0, mean, 1)

    @property
    def can_halve(self) -> bool:
        """Whether the distances are symmetric, and no graph needs both halves."""
        return self._is_square and isinstance(self._sides[0], DenseMatrix) and not self._norms[0].requires_grad

    def blocks(self, by_client: bool, halved: bool = False) -> Iterator[tuple[slice, Tensor]]:
        """Negated distances of some candidates to all clients, or of some clients to all candidates.

        If `halved`, each block begins at the diagonal.
        """
        step = -1 if by_client else 1
        (own, others), (own_norms, other_norms) = self._sides[::step], self._norms[::step]
        padded = None
        if isinstance(others, DenseMatrix):
            # As two more features, the lengths ride along in the product, which spares two passes over each block.
            padded = torch.column_stack([others.values, other_norms, torch.ones_like(other_norms)])
        for span in spans(own.n, min(max(others.n, own.m), _WIDEST), own_norms.device):
            rows, norms, skipped = 2 * _dense_rows(own, span), own_norms[span, None], span.start * halved
            if padded is None:
                block = others.times(rows).sub_(other_norms).sub_(norms)
            else:
                block = torch.cat([rows, -torch.ones_like(norms), -norms], 1) @ padded[skipped:].T
            if self._is_square:
                block.diagonal(span.start - skipped).zero_()
            yield span, block

    def transform(self, negated: Tensor) -> Tensor:
        """The similarity, but for the shift."""
        if self._metric == "euclidean":
            # relu, unlike clamp, stops the square root's infinite slope at 0.
            return -(-negated).relu().sqrt()
        negated = negated.clamp_(max=0)
        if self._metric == "cosine":
            # For unit vectors, (1 + cos) / 2 = 1 − d² / 4.
            return negated.div_(4).add_(1).clamp_(min=0)
        return (negated * self._gamma).exp_() if self._metric == "rbf" and self._gamma is not None else negated

    @property
    def error(self) -> float:
        """How far rounding may have moved a distance, or a squared one for any metric but "euclidean"."""
        lengths = sum(float(norms.detach().max()) for norms in self._norms if len(norms))
        error = (self._sides[0].m + 8) * torch.finfo(self._norms[0].dtype).eps * lengths
        return error**0.5 if self._metric == "euclidean" else error

    @property
    def needs_shift(self) -> bool:
        return self._metric in ("sqeuclidean", "euclidean")


class _Tiled(ABC):
    """Scores from a function of two blocks of dense rows."""

    needs_shift, error = False, 0.0

    def __init__(self, candidates: Matrix, clients: Matrix) -> None:
        self._sides = candidates, clients

    def blocks(self, by_client: bool) -> Iterator[tuple[slice, Tensor]]:
        own, others = self._sides[:: -1 if by_client else 1]
        device = own.values.device
        for span in spans(own.n, min(max(others.n, own.m), _WIDEST), device):
            # Sparse points are handed over as dense rows, a few at a time.
            pieces = list(spans(others.n, own.m, device)) or [slice(0, 0)]
            tiles = [self._tile(piece, span).T if by_client else self._tile(span, piece) for piece in pieces]
            yield span, torch.cat(tiles, 1)

    def transform(self, scores: Tensor) -> Tensor:
        return scores

    @abstractmethod
    def _tile(self, rows: slice, columns: slice) -> Tensor: ...


class Called(_Tiled):
    """The similarities that a user's function gives."""

    def __init__(self, candidates: Matrix, clients: Matrix, function: Callable[[Tensor, Tensor], ArrayLike]) -> None:
        super().__init__(candidates, clients)
        self._function = function

    def _tile(self, rows: slice, columns: slice) -> Tensor:
        tile = call_metric(self._function, _dense_rows(self._sides[0], rows), _dense_rows(self._sides[1], columns))
        width = tile.shape[1]
        check_range(
            "similarity",
            tile,
            0,
            remedy=NEGATIVE_METRIC,
            locate=lambda i: (rows.start + i // width, columns.start + i % width),
        )
        return tile


def call_metric(function: Callable[[Tensor, Tensor], ArrayLike], first: Tensor, second: Tensor) -> Tensor:
    """It gets copies, because it may write to them."""
    result = as_floats("metric(A, B)", function(first.clone(), second.clone().to(first.dtype))).to(first.device)
    if result.shape != (
        *joint_shape({"X": first.shape[:-2], "represent": second.shape[:-2]}),
        first.shape[-2],
        second.shape[-2],
    ):
        raise InputError(
            f"metric returned shape {tuple(result.shape)} for {tuple(first.shape)} and {tuple(second.shape)}, but must "
            "return the similarity of every row of its first argument to every row of its second."
        )
    return result


class Direct(_Tiled):
    """Negated Manhattan or haversine distances, in float64. No matrix product gives them."""

    needs_shift = True

    def __init__(self, candidates: Matrix, clients: Matrix, metric: str) -> None:
        super().__init__(candidates, clients)
        self._metric = metric

    def _tile(self, rows: slice, columns: slice) -> Tensor:
        first, second = _dense_rows(self._sides[0], rows).double(), _dense_rows(self._sides[1], columns).double()
        if self._metric == "manhattan":
            return -torch.cdist(first, second, p=1)
        return -distances_between(self._metric, first[:, None], second)


class Overlaps:
    """Negated Jaccard distances between sets, in float64. Two empty sets are equal."""

    needs_shift, error = False, 0.0

    def __init__(self, candidates: Matrix, clients: Matrix) -> None:
        self._sides = [side.with_values(side.values.double()) for side in (candidates, clients)]

    def blocks(self, by_client: bool) -> Iterator[tuple[slice, Tensor]]:
        own, others = self._sides[:: -1 if by_client else 1]
        sizes = others.row_sums()
        for span in spans(own.n, min(max(others.n, own.m), _WIDEST), sizes.device):
            shared = others.times(rows := _dense_rows(own, span))
            union = sizes + rows.sum(1, keepdim=True) - shared
            yield span, (shared - union) / union.clamp(min=1)

    def transform(self, negated: Tensor) -> Tensor:
        return negated + 1


Scores = Distances | Called | Direct | Overlaps


def scores_for(metric: Metric, candidates: Matrix, clients: Matrix, gamma: float | None = None) -> Scores:
    if callable(metric):
        return Called(candidates, clients, metric)
    if metric in ("manhattan", "haversine"):
        return Direct(candidates, clients, metric)
    return Overlaps(candidates, clients) if metric == "jaccard" else Distances(candidates, clients, metric, gamma)


def _dense_rows(points: Matrix, span: slice) -> Tensor:
    if not isinstance(points, SparseMatrix):
        return points.values[span]
    return points.dense_rows(torch.arange(span.start, span.stop, device=points.values.device))


def _squared_lengths(points: Matrix) -> Tensor:
    return points.with_values(points.values.square()).row_sums()


def unit_rows(name: str, points: Matrix) -> Matrix:
    lengths = _squared_lengths(points).sqrt()
    require(lengths > 0, f"The length of {name}", lengths, "a zero row has no cosine. Drop it")
    return points.with_values(points.values / points.by_row(lengths))


def largest(block: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """`topk` along the rows. It is slow on a CPU, so it sees only the groups of columns with the largest maxima."""
    # Fewer groups than that leave the vector units idle.
    group = min(_GROUP, int((block.shape[1] / count) ** 0.5), block.shape[1] // 64)
    if group < 3:
        return block.topk(count, sorted=False) if count > 1 else block.max(1, keepdim=True)
    groups = block.shape[1] // group
    leaders = block[:, : groups * group].unflatten(1, (group, groups)).amax(1).topk(count, sorted=False).indices
    steps = torch.arange(group, device=block.device)[:, None] * groups
    rest = torch.arange(groups * group, block.shape[1], device=block.device).expand(len(block), -1)
    columns = torch.cat([(leaders[:, None] + steps).flatten(1), rest], 1)
    values, places = block.gather(1, columns).topk(count, sorted=False)
    return values, columns.gather(1, places)
