"""Which points lie within a radius of each other."""

import math

import numpy as np
import torch
from torch import Tensor

from torchsubmod._core.batches import joint_shape
from torchsubmod._core.inputs import HOST, ArrayLike, as_number, check_device
from torchsubmod._core.matrices import DenseMatrix, Matrix, SparseMatrix
from torchsubmod._core.memory import check_memory
from torchsubmod.errors import InputError
from torchsubmod.objectives.similarity.distances import (
    DISTANCES,
    EARTH,
    as_points,
    in_one_precision,
    on_unit_sphere,
    paired_distances,
    takes_one_piece,
)
from torchsubmod.objectives.similarity.metrics import scores_for, unit_rows
from torchsubmod.objectives.similarity.neighbours import TREE_DIMENSIONS
from torchsubmod.objectives.similarity.whole import directions, negated_distances

# A distance may pass the radius by this share, so that 0.1 and 0.4 are within 0.3.
_SLACK = 2.0**-40
# A pair that the search finds this near the radius is measured again, with all its digits.
_MARGIN = 1e-7
_BYTES_PER_PAIR = 80


def within_radius(X: ArrayLike, radius: float, metric: str, represent: ArrayLike | None, validate: bool) -> Matrix:
    """Ones `(n, m)` in X's precision, for the pairs of a candidate and a client that are at most `radius` apart."""
    if metric not in (*DISTANCES, "cosine"):
        raise InputError(f"metric is {metric!r}, but a radius needs one of {', '.join(DISTANCES)} or cosine.")
    radius, sides = as_number("radius", radius) * (1 + _SLACK), as_points(X, represent, metric, validate)
    device, dtype = sides[0].values.device, sides[0].values.dtype
    check_device("X", device)
    if takes_one_piece(*sides, validate):
        return _in_one_piece(metric, *in_one_precision(*sides), radius, validate)
    candidates, clients = (side.with_values(side.values.detach().double()) for side in sides)
    if metric == "cosine":
        # For unit vectors, 1 − cos is half the squared distance.
        candidates, clients = unit_rows("X", candidates), unit_rows("represent", clients)
        metric, radius = "sqeuclidean", 2 * radius + _SLACK**2
    has_tree = metric != "jaccard" and 0 < candidates.m <= TREE_DIMENSIONS and candidates.n * clients.n
    rows, columns, is_sure = (_by_tree if has_tree else _by_blocks)(metric, candidates, clients, radius)
    unsure = (~is_sure).nonzero()[:, 0]
    is_sure[unsure] = paired_distances(metric, candidates, clients, rows[unsure], columns[unsure]) <= radius
    rows, columns = rows[is_sure], columns[is_sure]
    return SparseMatrix.from_entries(rows, columns, torch.ones_like(rows, dtype=dtype), candidates.n, clients.n)


def _in_one_piece(metric: str, first: Tensor, second: Tensor, radius: float, validate: bool) -> Matrix:
    """A dense incidence, decided in the points' own precision."""
    problems = joint_shape({"X": first.shape[:-2], "represent": second.shape[:-2]}).numel()
    pairs = problems * first.shape[-2] * second.shape[-2]
    check_memory(3 * pairs * first.element_size(), first.device, "A dense incidence", "Pass fewer problems or rows")
    first, second = first.detach(), second.detach()
    if metric == "cosine":
        # At a length of √½, the squared distance is 1 − cos.
        first, second = directions("X", first, validate), directions("represent", second, validate)
    if metric in ("cosine", "sqeuclidean", "euclidean"):
        distances, radius = _euclidean(first, second, radius if metric == "euclidean" else radius**0.5)
    else:
        distances = -negated_distances(metric, first, second).values
    # What is not a number stays so, for a solver to refuse.
    return DenseMatrix(distances.where(distances.isnan(), (distances <= radius).to(distances.dtype)))


def _euclidean(first: Tensor, second: Tensor, radius: float) -> tuple[Tensor, float]:
    """Distances and the radius in a unit near it, so that no square that matters overflows or vanishes."""
    if not radius:
        return torch.cdist(first, second, p=1), 0.0
    unit = 2.0 ** min(max(math.floor(math.log2(radius)), -100), 100)
    # A product would be quicker, but far from the origin it cancels the digits that decide.
    return torch.cdist(first / unit, second / unit, compute_mode="donot_use_mm_for_euclid_dist"), radius / unit


def _by_tree(metric: str, candidates: Matrix, clients: Matrix, radius: float) -> tuple[Tensor, Tensor, Tensor]:
    """The pairs that may be within the radius, and which of them surely are. The tree is on the host."""
    from scipy.spatial import KDTree

    device, margin = candidates.values.device, 0.0
    sides = [side.dense_rows(torch.arange(side.n, device=device)).cpu() for side in (candidates, clients)]
    if metric == "haversine":
        sides, radius = [on_unit_sphere(side) for side in sides], 2 * math.sin(min(radius / EARTH, math.pi) / 2)
        margin = _SLACK
    radius = radius**0.5 if metric == "sqeuclidean" else radius
    margin, power = margin + _MARGIN * radius, 1 if metric == "manhattan" else 2
    first, second = (KDTree(side.numpy()) for side in sides)
    _check_room(first.count_neighbors(second, radius + margin, p=power), HOST)
    pairs = first.sparse_distance_matrix(second, radius + margin, p=power, output_type="ndarray")
    found = pairs["i"].astype(np.int64), pairs["j"].astype(np.int64), pairs["v"] < radius - margin
    rows, columns, is_sure = (torch.from_numpy(part).to(device) for part in found)
    return rows, columns, is_sure


def _by_blocks(metric: str, candidates: Matrix, clients: Matrix, radius: float) -> tuple[Tensor, Tensor, Tensor]:
    """The same from all pairs, a few rows at a time."""
    radius, metric = (radius**2, "sqeuclidean") if metric == "euclidean" else (radius, metric)
    scores, device = scores_for(metric, candidates, clients), candidates.values.device
    nothing = torch.zeros(0, dtype=torch.long, device=device)
    margin, found, count = scores.error + _MARGIN * radius, [(nothing, nothing, nothing.bool())], 0
    for span, negated in scores.blocks(by_client=False):
        rows, columns = (negated >= -radius - margin).nonzero().T
        _check_room(count := count + len(rows), device)
        found.append((rows + span.start, columns, negated[rows, columns] > margin - radius))
    rows, columns, is_sure = map(torch.cat, zip(*found, strict=True))
    return rows, columns, is_sure


def _check_room(pairs: int, device: torch.device) -> None:
    check_memory(_BYTES_PER_PAIR * pairs, device, f"Listing {pairs:,} pairs within the radius", "Take a smaller radius")
