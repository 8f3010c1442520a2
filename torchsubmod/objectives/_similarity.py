"""Non-negative similarities between the rows of a feature matrix."""

import os

import torch
from torch import Tensor

from torchsubmod._chunks import spans
from torchsubmod._inputs import ArrayLike, as_floats, check_range, require
from torchsubmod.errors import InputError

METRICS = ("sqeuclidean", "euclidean", "cosine")


def similarity_from_features(X: ArrayLike, metric: str) -> Tensor:
    """The `(n, n)` similarity of the rows of X, in X's dtype."""
    if metric not in METRICS:
        raise InputError(f"metric is {metric!r}, but must be one of {', '.join(METRICS)}.")
    features = as_floats("X", X)
    if features.dim() != 2:
        raise InputError(f"X has shape {tuple(features.shape)}, but needs one row of features for each item.")
    _check_fits_in_memory(features)
    check_range("X", features)
    if len(features) == 0:
        return features.new_zeros(0, 0)
    points = features.double()
    if metric == "cosine":
        lengths = points.norm(dim=1)
        require(lengths > 0, "The length of X", lengths, "a zero row has no cosine. Drop it")
        # For unit vectors, (1 + cos) / 2 = 1 − d² / 4.
        return (1 - _distances(points / lengths[:, None], features.dtype, squared=True) / 4).clamp(min=0)
    distances = _distances(points, features.dtype, squared=metric == "sqeuclidean")
    return distances.max() - distances


def _distances(points: Tensor, dtype: torch.dtype, squared: bool) -> Tensor:
    # |a|² + |b|² − 2ab cancels far from the origin. Shifting by a median keeps integer data exact.
    points = points - points.detach().median(0).values
    norms = points.square().sum(1)
    result = torch.empty(len(points), len(points), dtype=dtype, device=points.device)
    for span in spans(len(points), len(points), points.device):
        block = torch.addmm(norms[span, None] + norms, points[span], points.T, alpha=-2)
        block.diagonal(span.start).zero_()
        # relu, unlike clamp, stops the square root's infinite slope at 0.
        result[span] = block.relu() if squared else block.relu().sqrt()
    return result


def _check_fits_in_memory(features: Tensor) -> None:
    needed = 2 * len(features) ** 2 * features.element_size()
    if features.is_cuda:
        memory = torch.cuda.get_device_properties(features.device).total_memory
    elif hasattr(os, "sysconf"):
        memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    else:
        return
    if needed > memory:
        raise InputError(
            f"X has {len(features):,} rows, so building its dense similarity needs {needed / 1e9:,.0f} GB of the "
            f"{memory / 1e9:,.0f} GB here. Pass a sparse nearest-neighbour similarity to FacilityLocation."
        )
