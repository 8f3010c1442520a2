"""Non-negative similarities from features: all of them, or each point's nearest neighbours."""

from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from torchsubmod._core.batches import joint_shape
from torchsubmod._core.chunks import allocated
from torchsubmod._core.entry_points import entry_point, traceable_entry_point
from torchsubmod._core.inputs import HOST, ArrayLike, as_count, as_number, check_device, check_range
from torchsubmod._core.matrices import DenseMatrix, Matrix, SparseMatrix
from torchsubmod._core.memory import check_memory
from torchsubmod.errors import InputError
from torchsubmod.objectives.similarity.distances import (
    are_dense,
    as_points,
    in_one_precision,
    takes_one_piece,
)
from torchsubmod.objectives.similarity.metrics import (
    METRICS,
    NEGATIVE_METRIC,
    Distances,
    Metric,
    Scores,
    call_metric,
    largest,
    scores_for,
)
from torchsubmod.objectives.similarity.neighbours import searched, suits_a_search
from torchsubmod.objectives.similarity.space import Space
from torchsubmod.objectives.similarity.whole import whole_similarity

# What building a sparse kernel and solving on it hold for each entry, and what computing distances does for a feature.
_BYTES_PER_NEIGHBOUR, FEATURE_BYTES = 96, 24


@entry_point
def similarity(
    X: ArrayLike,
    metric: Metric = "sqeuclidean",
    neighbors: int | None = None,
    *,
    represent: ArrayLike | None = None,
    gamma: float | None = None,
    approximate: bool = False,
) -> Tensor:
    """The similarities `(*batch, n, m)` of the rows of X to the points that they represent. All are ≥ 0.

    With d for the distance and max d for the largest distance of all pairs, the metrics are:

    - "sqeuclidean": max d² − d², for the Euclidean distance.
    - "euclidean" and "manhattan": max d − d.
    - "haversine": max d − d, in km on a sphere of radius 6,371.0088 km. X holds latitude and longitude in degrees.
    - "jaccard": 1 − d = |A ∩ B| / |A ∪ B|, for rows of zeros and ones. Two empty rows count as equal.
    - "cosine": (1 + cos) / 2.
    - "rbf": exp(−gamma·d²), for the Euclidean distance.

    The result is rounded to X's precision. Gradients flow back to X, but later writes to X don't change the result.

    Args:
        X: features `(*batch, n, d)`, or sparse `(n, d)`.
        metric: a name above, or a function from tensors `(a, d)` and `(b, d)` to similarities `(a, b)` ≥ 0. For a
            batch, the function also gets the leading dimensions.
        neighbors: keep only this many most similar candidates for each represented point, and return a sparse tensor.
            docs/large.md says when that suits.
        represent: the points to be represented, `(*batch, m, d)`. By default they are the rows of X.
        gamma: for "rbf". By default it is one over the mean d².
        approximate: let faiss find the neighbours, which is far quicker for many points and may miss a few.
    """
    room = Room("Pass neighbors=20 for a sparse one")
    matrix = similarity_matrix(X, metric, neighbors, represent, gamma, room, approximate=approximate).matrix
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
    shift: Tensor | float
    #: How far rounding may have moved a distance.
    error: Tensor | float
    #: Whether it holds only each client's nearest candidates.
    is_partial: bool
    #: Whether it may lack some of those.
    is_rough: bool = False


class FromFeatures:
    """For the objectives whose first argument is a similarity."""

    #: Whether the points that are represented may differ from the candidates.
    _may_represent_others = True
    #: As in `Room`.
    _copies = 0, 0

    @classmethod
    @traceable_entry_point
    def from_features(
        cls,
        X: ArrayLike,
        metric: Metric = "sqeuclidean",
        neighbors: int | None = None,
        *,
        represent: ArrayLike | None = None,
        gamma: float | None = None,
        validate: bool = True,
        approximate: bool = False,
        **options: Any,
    ) -> Self:
        """Build the objective on `similarity(X, metric, neighbors, ...)`.

        `represent`, `gamma` and `approximate` are passed to `similarity` too, but `GraphCut` takes no `represent`.
        `options` are the constructor's other arguments. If the matrix doesn't fit in memory, an `InputError` gives the
        estimated size.
        """
        if represent is not None and not cls._may_represent_others:
            raise InputError(f"{cls.__name__} compares the candidates with each other, so represent must be None.")
        room = Room(f"Pass neighbors=20 to {cls.__name__}.from_features for a sparse one", cls._copies)
        measured = similarity_matrix(X, metric, neighbors, represent, gamma, room, validate, approximate)
        # A subclass's constructor need not know the option.
        f = cls(measured.matrix, **options, **({} if validate else {"validate": False}))  # type: ignore[call-arg]
        if isinstance(metric, str):
            f._note_origin(metric, measured)
        return f

    def _note_origin(self, metric: str, measured: Measured) -> None:
        """For an objective that can state its answers as distances."""


def similarity_matrix(
    X: ArrayLike,
    metric: Metric,
    neighbors: int | None,
    represent: ArrayLike | None,
    gamma: float | None,
    room: Room,
    validate: bool = True,
    approximate: bool = False,
) -> Measured:
    gamma = checked_metric(metric, gamma)
    neighbors = None if neighbors is None else as_count("neighbors", neighbors, low=1)
    if approximate and neighbors is None:
        raise InputError(
            "approximate is True, but there are no neighbours to find. Pass neighbors=20, or leave it out."
        )
    device = X.device if isinstance(X, Tensor) else HOST
    check_device("X", device)
    if not isinstance(X, Tensor) or X.layout != torch.strided or not X.is_floating_point():
        # Before anything is copied, and again once the precision is known.
        is_single = not hasattr(X, "dtype") or str(X.dtype).endswith(("float32", "float16"))
        shapes = rows_of(X), rows_of(X if represent is None else represent)
        _check_size(*shapes, neighbors, 4 if is_single else 8, device, room)
    candidates, clients = as_points(X, represent, metric, validate)
    device, dtype = candidates.values.device, candidates.values.dtype
    features = FEATURE_BYTES * (candidates.values.numel() + (clients is not candidates) * clients.values.numel())
    shapes = (*candidates.batch_shape, candidates.n), (*clients.batch_shape, clients.n)
    _check_size(*shapes, neighbors, dtype.itemsize, device, room, features)
    # The bound on a cost would inherit all that cancels in float32's squared distances.
    is_precise = are_dense(candidates, clients) and (
        metric == "cosine" or (metric == "sqeuclidean" and dtype == torch.float64)
    )
    if neighbors is None and (is_precise or takes_one_piece(candidates, clients, validate)):
        return _in_one_piece(metric, candidates, clients, gamma, validate)
    is_partial = neighbors is not None and neighbors < candidates.n
    if neighbors and validate and suits_a_search(metric, candidates, clients, approximate) and is_partial:
        space = Space(candidates.values, None if clients is candidates else clients.values, metric, gamma)
        listed, top, is_exact = searched(space, neighbors)
        return Measured(listed, candidates, clients, top, 0.0, is_partial, not is_exact)
    scores = scores_for(metric, candidates, clients, gamma)
    if neighbors is None or not candidates.n * clients.n:
        matrix, shift = _everything(scores, allocated((candidates.n, clients.n), dtype, device))
    else:
        matrix, shift = _nearest(scores, candidates.n, clients.n, min(neighbors, candidates.n), dtype)
    return Measured(matrix, candidates, clients, shift + (metric == "jaccard"), scores.error, is_partial)


def checked_metric(metric: Metric, gamma: float | None) -> float | None:
    """Returns its gamma."""
    if not callable(metric) and metric not in METRICS:
        raise InputError(f"metric is {metric!r}, but must be one of {', '.join(METRICS)}, or a function.")
    return as_gamma(gamma, metric)


def as_gamma(gamma: float | None, metric: Metric) -> float | None:
    if gamma is not None and metric != "rbf":
        raise InputError(f"gamma is {gamma!r}, but only metric='rbf' has one.")
    return None if gamma is None else as_number("gamma", gamma)


def rows_of(data: ArrayLike) -> tuple[int, ...]:
    """The batch shape and the number of rows, as far as they show before the data is converted."""
    if getattr(data, "ndim", 0) > 1:
        return tuple(data.shape[:-1])
    return (len(data) if isinstance(data, list) else 0,)


def _check_size(
    candidates: tuple[int, ...],
    clients: tuple[int, ...],
    neighbors: int | None,
    itemsize: int,
    device: torch.device,
    room: Room,
    besides: int = 0,
) -> None:
    n, m, batch = candidates[-1], clients[-1], joint_shape({"X": candidates[:-1], "represent": clients[:-1]})
    if batch and neighbors is not None:
        raise InputError(f"neighbors is {neighbors}, but a batch of problems is dense, so it must be None.")
    if torch.compiler.is_compiling():
        return
    if batch:
        what = f"The similarity of {batch.numel():,} problems of {n:,} rows"
        check_memory(2 * batch.numel() * n * m * itemsize + besides, device, what, "Pass fewer problems at a time")
    elif neighbors is None:
        own, wide = room.copies
        needed = n * m * (itemsize * (1 + own) + 8 * wide * (itemsize < 8))
        check_memory(needed + besides, device, f"X has {n:,} rows, so working on its dense similarity", room.remedy)
    else:
        what = f"A similarity with {neighbors:,} neighbours for each of {m:,} points"
        needed = m * min(neighbors, n) * _BYTES_PER_NEIGHBOUR
        remedy = "Pass fewer neighbors=" if needed > besides else "Use fewer rows or fewer features"
        check_memory(needed + besides, device, what, remedy)


def _in_one_piece(metric: Metric, candidates: Matrix, clients: Matrix, gamma: float | None, validate: bool) -> Measured:
    first, second = in_one_precision(candidates, clients)
    if callable(metric):
        values = call_metric(metric, first, second).to(first.dtype)
        if validate:
            check_range("similarity", values, 0, remedy=NEGATIVE_METRIC)
        return Measured(DenseMatrix(values), candidates, clients, 0.0, 0.0, False)
    (values, error), shift = whole_similarity(metric, first, second, gamma, validate)
    if validate and isinstance(shift, Tensor):
        _checked(values, [shift])
    return Measured(DenseMatrix(values), candidates, clients, shift, error, False)


def _everything(scores: Scores, result: Tensor) -> tuple[Matrix, float]:
    least, half = [], isinstance(scores, Distances) and scores.can_halve and scores.blocks(False, halved=True)
    for span, block in half or scores.blocks(by_client=False):
        result[span, span.start if half else 0 :] = own = scores.transform(block).to(result.dtype)
        if half:
            result[span.start :, span] = own.T
        if scores.needs_shift and block.numel():
            least.append(own.amin())
    if not least:
        return DenseMatrix(result), 0.0
    lowest = torch.stack(least).amin()
    return DenseMatrix(_checked(result.sub_(lowest), least)), -float(lowest.detach())


def _nearest(scores: Scores, n: int, m: int, neighbors: int, dtype: torch.dtype) -> tuple[Matrix, float]:
    kept, least = [], []
    for _, block in scores.blocks(by_client=True):
        kept.append(largest(block, neighbors))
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
