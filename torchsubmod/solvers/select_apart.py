"""Farthest-point sampling and maximal marginal relevance, for many problems at once and with no wait for the host."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor, nn

from torchsubmod._core.batches import rows_at, runs_on_host
from torchsubmod._core.entry_points import traceable_entry_point
from torchsubmod._core.inputs import HOST, ArrayLike, as_number, check_device, check_range
from torchsubmod._core.matrices import DenseMatrix, Matrix, SparseMatrix, as_dense
from torchsubmod._core.matrix_inputs import as_unchecked_matrix
from torchsubmod._core.memory import check_memory
from torchsubmod._kernels.farthest import JACCARD, MANHATTAN, NEGATED_COSINE, NEGATED_PRODUCT, SAFE, SQUARES
from torchsubmod.constraints.batch_limits import LimitReader
from torchsubmod.errors import InputError
from torchsubmod.objectives.protocols.compiled import on_host, per_lane
from torchsubmod.objectives.similarity.distances import (
    EARTH,
    check_points,
    check_width,
    distances_between,
    on_unit_sphere,
)
from torchsubmod.objectives.similarity.metrics import Metric, call_metric
from torchsubmod.objectives.similarity.space import BY_PRODUCT
from torchsubmod.objectives.similarity.table import (
    PRECOMPUTED,
    check_distances,
    check_metric,
    from_squares,
    gives_distances,
    table_of,
)
from torchsubmod.objectives.similarity.whole import directions, inverse_of
from torchsubmod.search.farthest import traverse_in_kernel, traverse_in_step
from torchsubmod.solvers.select import Selected

_MMR = "negated cosine"
_DTYPES, _FIRST = (torch.float32, torch.float64), np.zeros(1, np.int64)
_IN_KERNEL: dict[Metric, int] = {
    "sqeuclidean": SQUARES,
    "manhattan": MANHATTAN,
    "jaccard": JACCARD,
    _MMR: NEGATED_COSINE,
}


@traceable_entry_point
def select_farthest(
    X: ArrayLike,
    k: int | ArrayLike,
    metric: Metric = "euclidean",
    *,
    allowed: ArrayLike | None = None,
    start: int | ArrayLike | None = None,
    max_k: int | None = None,
) -> Selected:
    """Farthest-point sampling for a batch of problems: k times, add the point that is farthest from those picked.

    A pick's gain is its distance to the nearest earlier pick, which is infinite for the first. Ties go to the lowest
    index. The entries of the input are checked only on the CPU. `k`, `allowed` and `max_k` are as in `select`.

    Args:
        X: features `(*batch, n, d)` or sparse `(n, d)`, or with `metric="precomputed"` distances `(*batch, n, n)`.
        metric: as in `spread`.
        start: the first pick, an index or `(*batch,)`. By default it is the first row that is allowed.
    """
    check_metric(metric)
    points, reader = _read(X, metric)
    (width, counts), is_allowed = reader.counts(k, max_k), reader.allowed(allowed)
    merits = points.values.new_zeros(points.n) if start is None else reader.start(start, is_allowed).float()
    prepared, plain = _prepared(points, metric)
    indices, gains = _traverse(prepared, plain, _among(merits, is_allowed), 0.0, reader.problems(), width)
    if metric == "haversine":
        gains = 2 * EARTH * (gains.sqrt() / 2).clamp(max=1).asin()
    elif plain != metric != "cosine":
        gamma = inverse_of(2 * prepared.values.var(-2, correction=0).sum(-1, True)) if metric == "rbf" else 0.0
        gains = from_squares(metric, gains, gamma)
    gains[..., :1].masked_fill_(indices[..., :1] >= 0, math.inf)
    return _selected(indices, gains.to(points.values.dtype), counts)


def select_mmr(
    X: ArrayLike,
    relevance: ArrayLike,
    k: int | ArrayLike,
    tradeoff: float = 0.5,
    *,
    allowed: ArrayLike | None = None,
    max_k: int | None = None,
) -> Selected:
    """Maximal marginal relevance for a batch of problems: pick the most relevant row, then the rows of highest score.

    A row's score is tradeoff·relevance − (1 − tradeoff)·(its largest cosine to a pick), and is reported as its gain.
    Ties go to the lowest index. The entries of the input are checked only on the CPU. `k`, `allowed` and `max_k` are as
    in `select`.

    Args:
        X: features `(*batch, n, d)`, or sparse `(n, d)`.
        relevance: `(*batch, n)`, on a scale like that of a cosine.
        tradeoff: from 0, for diversity alone, to 1, for relevance alone.
    """
    found = _for_one_query(X, relevance, k, tradeoff) if allowed is None and max_k is None else None
    return found or _select_mmr(X, relevance, k, tradeoff, allowed, max_k)


def _for_one_query(X: ArrayLike, relevance: ArrayLike, k: object, tradeoff: object) -> Selected | None:
    """If all is plainly in order. For a hundred hits, the general checks take several times as long as the picks."""
    if torch.compiler.is_compiling() or type(k) is not int or type(tradeoff) is not float or not 0 <= tradeoff <= 1:
        return None
    points, merits = _shared(X), _shared(relevance)
    if (
        points is None
        or merits is None
        or points.ndim != 2
        or merits.shape != points.shape[:1]
        or not 0 < k <= len(merits)
    ):
        return None
    found = np.isfinite(merits).all() and traverse_in_kernel(points[None], _FIRST, NEGATED_COSINE, merits, tradeoff, k)
    return Selected(torch.from_numpy(found[0][0]), torch.from_numpy(found[1][0])) if found else None


def _shared(data: ArrayLike) -> np.ndarray | None:
    """As an array that a kernel can read, if that takes no copy."""
    if type(data) is Tensor and data.is_cpu and data.dtype in _DTYPES and data.layout == torch.strided:
        data = data.numpy(force=True)
    return (
        data
        if type(data) is np.ndarray and data.dtype.char in "fd" and data.dtype.isnative and data.flags.carray
        else None
    )


@traceable_entry_point
def _select_mmr(
    X: ArrayLike, relevance: ArrayLike, k: ArrayLike, tradeoff: float, allowed: ArrayLike | None, max_k: int | None
) -> Selected:
    (points, reader), tradeoff = _read(X, "cosine"), as_number("tradeoff", tradeoff, 0, 1)
    (width, counts), is_allowed = reader.counts(k, max_k), reader.allowed(allowed)
    merits = reader.scores("relevance", relevance)
    return _selected(*_traverse(points, _MMR, _among(merits, is_allowed), tradeoff, reader.problems(), width), counts)


def _among(merits: Tensor, allowed: Tensor | None) -> Tensor:
    return merits if allowed is None else torch.where(allowed, merits, -math.inf)


def _read(X: ArrayLike, metric: Metric) -> tuple[Matrix, LimitReader]:
    if isinstance(X, Tensor) and X.is_floating_point():
        X = X.detach().float() if X.dtype.itemsize < 4 else X.detach()
    elif isinstance(X, np.ndarray) and _shared(X) is not None:
        X = torch.from_numpy(X)
    points = as_unchecked_matrix("X", X, shape="needs one row for each item", may_be_batch=True)
    check_device("X", device := points.values.device)
    check_width("X", points, metric)
    if metric == PRECOMPUTED and points.n != points.m:
        raise InputError(f"X has {points.n} rows and {points.m} columns, but 'precomputed' takes a square matrix.")
    return points, LimitReader(points.n, points.batch_shape, device, runs_on_host(device), "X")


def _prepared(points: Matrix, metric: Metric) -> tuple[Matrix, Metric]:
    """Checked, and in a form in which the metric is one of the kernel's, where that can be had."""
    may_read = runs_on_host(points.values.device)
    if may_read and metric == PRECOMPUTED:
        check_distances(points.values, points)
    elif may_read:
        check_points("X", points, metric)
    if metric == "haversine":
        return DenseMatrix(on_unit_sphere(as_dense(points).double())), "sqeuclidean"
    if isinstance(points, SparseMatrix) or metric not in BY_PRODUCT:
        return points, metric
    if metric == "cosine":
        # At this length, a squared distance is 1 − cos.
        return DenseMatrix(directions("X", points.values, may_read)), "sqeuclidean"
    if may_read and points.values.numel() and not 1 / SAFE < float(points.values.abs().max()) < SAFE:
        return DenseMatrix(points.values.double()), "sqeuclidean"
    return points, "sqeuclidean"


def _traverse(
    points: Matrix, metric: Metric, merits: Tensor, tradeoff: float, problems: torch.Size, width: int
) -> tuple[Tensor, Tensor]:
    """The picks, and their scores in the points' precision."""
    values, steps = points.values, min(width, points.n) if problems.numel() else 0
    if width > steps:
        check_memory(32 * problems.numel() * width, values.device, "A result of length k", "Pass a smaller k")
    if not steps:
        indices, scores = values.new_empty(*problems, 0, dtype=torch.long), values.new_empty(*problems, 0)
    elif isinstance(points, DenseMatrix) and runs_on_host(values.device) and metric in _IN_KERNEL:
        indices, scores = _in_kernel(values, _IN_KERNEL[metric], merits, tradeoff, problems, steps)
    else:
        merits = merits.expand(*problems, points.n)
        indices, scores = traverse_in_step(_distances_to(points, metric), merits, tradeoff, steps)
        scores = scores.to(values.dtype)
    if width > steps:
        return nn.functional.pad(indices, (0, width - steps), value=-1), nn.functional.pad(scores, (0, width - steps))
    return indices, scores


def _in_kernel(
    points: Tensor, metric: int, merits: Tensor, tradeoff: float, problems: torch.Size, steps: int
) -> tuple[Tensor, Tensor]:
    *batch, n, width = points.shape
    clouds = on_host(points).reshape(count := math.prod(batch), n, width)
    homes, own = np.broadcast_to(np.arange(count).reshape(batch), problems).flatten(), per_lane(merits, problems)
    if (found := traverse_in_kernel(clouds, homes, metric, own, tradeoff, steps)) is None:
        check_range("X", points)
        return _in_kernel(directions("X", points, True, 1), NEGATED_PRODUCT, merits, tradeoff, problems, steps)
    return torch.from_numpy(found[0]).view(*problems, steps), torch.from_numpy(found[1]).view(*problems, steps)


def _distances_to(points: Matrix, metric: Metric) -> Callable[[Tensor], Tensor]:
    """From picks `(*problems, 1)` to all points."""
    if isinstance(points, SparseMatrix):
        table, everyone = table_of(points, "cosine" if metric == _MMR else metric), torch.arange(points.n, device=HOST)
        return lambda picks: (
            table.between(picks.flatten().cpu(), everyone).view(*picks.shape[:-1], -1) - int(metric == _MMR)
        )
    values = directions("X", points.values, False, 1) if metric == _MMR else points.values
    if metric == _MMR:
        return lambda picks: -(rows_at(values, picks) @ values.mT)[..., 0, :]
    if metric == PRECOMPUTED:
        return lambda picks: rows_at(values, picks)[..., 0, :]
    if not callable(metric):
        return lambda picks: distances_between(metric, values, rows_at(values, picks))
    is_distance = gives_distances(metric, values)

    def by_function(picks: Tensor) -> Tensor:
        scores = call_metric(metric, rows_at(values, picks), values)[..., 0, :]
        return scores.where(is_distance, 1 - scores)

    return by_function


def _selected(indices: Tensor, gains: Tensor, counts: Tensor | None) -> Selected:
    if counts is None:
        return Selected(indices, gains)
    is_beyond = torch.arange(indices.shape[-1], device=indices.device) >= counts
    return Selected(indices.masked_fill(is_beyond, -1), gains.masked_fill(is_beyond, 0))
