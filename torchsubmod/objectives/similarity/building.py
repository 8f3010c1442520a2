"""Non-negative similarities from features: all of them, or each point's nearest neighbours."""

from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from torchsubmod._core.entry_points import entry_point
from torchsubmod._core.inputs import HOST, ArrayLike, as_count, as_number, check_device
from torchsubmod._core.matrices import DenseMatrix, Matrix, SparseMatrix
from torchsubmod._core.memory import check_memory
from torchsubmod.errors import InputError
from torchsubmod.objectives.similarity.distances import DISTANCES, as_points
from torchsubmod.objectives.similarity.metrics import METRICS, Metric, Scores, scores_for

# What building a sparse kernel and solving on it hold for each entry, and what computing distances does for a feature.
_BYTES_PER_NEIGHBOUR, _FEATURE_BYTES = 96, 24
_GROUP = 32


@entry_point
def similarity(
    X: ArrayLike,
    metric: Metric = "sqeuclidean",
    neighbors: int | None = None,
    *,
    represent: ArrayLike | None = None,
    gamma: float | None = None,
) -> Tensor:
    """The similarity `(n, m)` of the rows of X to the points that they represent. It is ≥ 0, in X's precision.

    Args:
        X: `(n, d)`, dense or sparse.
        metric: with d the Euclidean distance, "sqeuclidean" is max d² − d², "euclidean" is max d − d, "cosine" is
            (1 + cos) / 2, and "rbf" is exp(−gamma·d²). "manhattan" and "haversine" are max d − d for those
            distances, the second in km from latitude and longitude in degrees. "jaccard" is |A ∩ B| / |A ∪ B| for
            rows of zeros and ones. A function maps tensors `(a, d)` and `(b, d)` to similarities `(a, b)` ≥ 0.
        neighbors: keep only so many candidates for each represented point, and return a sparse tensor. The n × m
            similarities are computed but never held.
        represent: `(m, d)`. By default, X represents itself.
        gamma: for "rbf". By default, one over the mean d².
    """
    matrix = similarity_matrix(
        X, metric, neighbors, represent, gamma, Room("Pass neighbors=20 for a sparse one")
    ).matrix
    if not isinstance(matrix, SparseMatrix):
        return matrix.values
    indices, shape = torch.stack([matrix.rows, matrix.columns]), (matrix.n, matrix.m)
    options: dict[str, Any] = {"device": indices.device, "is_coalesced": True, "check_invariants": False}
    return torch.sparse_coo_tensor(indices, matrix.values, shape, **options)


class Room(NamedTuple):
    """What to advise if a dense similarity is too large, and the room that solving on it will take."""

    remedy: str
    #: Further matrices of its size: so many in its own precision, and for float32 so many more in float64.
    copies: tuple[int, int] = 0, 0


class Measured(NamedTuple):
    """A similarity and what it was made from. Under a distance, an entry is `shift` less that distance."""

    matrix: Matrix
    candidates: Matrix
    clients: Matrix
    scores: Scores
    shift: float
    #: Whether it holds only each client's nearest candidates.
    is_partial: bool


class FromFeatures:
    """For the objectives whose first argument is a similarity."""

    #: Whether the points that are represented may differ from the candidates.
    _may_represent_others = True
    #: As in `Room`.
    _copies = 0, 0

    @classmethod
    @entry_point
    def from_features(
        cls,
        X: ArrayLike,
        metric: Metric = "sqeuclidean",
        neighbors: int | None = None,
        *,
        represent: ArrayLike | None = None,
        gamma: float | None = None,
        **options: Any,
    ) -> Self:
        """The objective on `similarity(X, ...)`, with `options` as its other arguments."""
        if represent is not None and not cls._may_represent_others:
            raise InputError(f"{cls.__name__} compares the candidates with each other, so represent must be None.")
        room = Room(f"Pass neighbors=20 to {cls.__name__}.from_features for a sparse one", cls._copies)
        measured = similarity_matrix(X, metric, neighbors, represent, gamma, room)
        f = cls(measured.matrix, **options)  # type: ignore[call-arg]
        if isinstance(metric, str) and metric in DISTANCES:
            f._note_distances(metric, measured)
        return f

    def _note_distances(self, metric: str, measured: Measured) -> None:
        """For an objective that can state its answers as distances."""


def similarity_matrix(
    X: ArrayLike, metric: Metric, neighbors: int | None, represent: ArrayLike | None, gamma: float | None, room: Room
) -> Measured:
    if not callable(metric) and metric not in METRICS:
        raise InputError(f"metric is {metric!r}, but must be one of {', '.join(METRICS)}, or a function.")
    if gamma is not None and metric != "rbf":
        raise InputError(f"gamma is {gamma!r}, but only metric='rbf' has one.")
    gamma = None if gamma is None else as_number("gamma", gamma)
    neighbors = None if neighbors is None else as_count("neighbors", neighbors, low=1)
    # Before anything is copied, and again once the precision is known.
    device = X.device if isinstance(X, Tensor) else HOST
    check_device("X", device)
    is_single = not hasattr(X, "dtype") or str(X.dtype).endswith(("float32", "float16"))
    _check_size(X, X if represent is None else represent, neighbors, 4 if is_single else 8, device, room)
    candidates, clients = as_points(X, represent, metric)
    device, dtype = candidates.values.device, candidates.values.dtype
    features = _FEATURE_BYTES * (candidates.values.numel() + (clients is not candidates) * clients.values.numel())
    _check_size(range(candidates.n), range(clients.n), neighbors, dtype.itemsize, device, room, features)
    scores = scores_for(metric, candidates, clients, gamma, is_dense=neighbors is None)
    if neighbors is None or not candidates.n * clients.n:
        matrix, shift = _everything(scores, torch.empty(candidates.n, clients.n, dtype=dtype, device=device))
    else:
        matrix, shift = _nearest(scores, candidates.n, clients.n, min(neighbors, candidates.n), dtype)
    is_partial = neighbors is not None and neighbors < candidates.n
    return Measured(matrix, candidates, clients, scores, shift + (metric == "jaccard"), is_partial)


def _check_size(
    X: Any, represent: Any, neighbors: int | None, itemsize: int, device: torch.device, room: Room, besides: int = 0
) -> None:
    n, m = (
        data.shape[0] if getattr(data, "ndim", 0) else len(data) if isinstance(data, list | range) else 0
        for data in (X, represent)
    )
    if neighbors is None:
        own, wide = room.copies
        needed = n * m * (itemsize * (1 + own) + 8 * wide * (itemsize < 8))
        check_memory(needed + besides, device, f"X has {n:,} rows, so working on its dense similarity", room.remedy)
    else:
        what = f"A similarity with {neighbors:,} neighbours for each of {m:,} points"
        needed = m * min(neighbors, n) * _BYTES_PER_NEIGHBOUR
        remedy = "Pass fewer neighbors=" if needed > besides else "Use fewer rows or fewer features"
        check_memory(needed + besides, device, what, remedy)


def _everything(scores: Scores, result: Tensor) -> tuple[Matrix, float]:
    least = []
    for span, block in scores.blocks(by_client=False):
        result[span] = scores.transform(block)
        if scores.needs_shift and block.numel():
            least.append(result[span].clone().amin() if result.requires_grad else result[span].amin())
    if not least:
        return DenseMatrix(result), 0.0
    lowest = torch.stack(least).amin()
    return DenseMatrix(_checked(result.sub_(lowest), least)), -float(lowest.detach())


def _nearest(scores: Scores, n: int, m: int, neighbors: int, dtype: torch.dtype) -> tuple[Matrix, float]:
    kept, least = [], []
    for _, block in scores.blocks(by_client=True):
        kept.append(_largest(block, neighbors))
        least += [block.amin()] if scores.needs_shift else []
    values, rows = (torch.cat(part).flatten() for part in zip(*kept, strict=True))
    values, shift = scores.transform(values), 0.0
    if least:
        lowest = scores.transform(torch.stack(least).amin().clone())
        values, shift = _checked((values - lowest).to(dtype), least), -float(lowest.detach())
    rows, order = rows.sort(stable=True)
    return SparseMatrix(rows, order // neighbors, values.to(dtype)[order], n, m), shift


def _checked(values: Tensor, least: list[Tensor]) -> Tensor:
    if not torch.stack(least).to(values.dtype).isfinite().all():
        raise InputError(f"The distances between the rows of X overflow {values.dtype}. Scale X down.")
    return values


def _largest(block: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """`topk` along the rows. It is slow on a CPU, so it sees only the groups of columns with the largest maxima."""
    groups = block.shape[1] // _GROUP
    if groups < 4 * count:
        return block.topk(count, sorted=False)
    leaders = block[:, : groups * _GROUP].unflatten(1, (_GROUP, groups)).amax(1).topk(count, sorted=False).indices
    steps = torch.arange(_GROUP, device=block.device)[:, None] * groups
    rest = torch.arange(groups * _GROUP, block.shape[1], device=block.device).expand(len(block), -1)
    columns = torch.cat([(leaders[:, None] + steps).flatten(1), rest], 1)
    values, places = block.gather(1, columns).topk(count, sorted=False)
    return values, columns.gather(1, places)
