"""The metrics that are distances, for single pairs and with all their digits."""

import math

import torch
from torch import Tensor

from torchsubmod._core.chunks import spans
from torchsubmod._core.inputs import ArrayLike, require
from torchsubmod._core.matrices import Matrix, SparseMatrix
from torchsubmod._core.matrix_inputs import as_matrix
from torchsubmod.errors import InputError

DISTANCES = ("sqeuclidean", "euclidean", "manhattan", "jaccard", "haversine")
#: The Earth's mean radius in km.
EARTH = 6371.0088


def distances_between(metric: str, first: Tensor, second: Tensor) -> Tensor:
    """Between float64 points `(..., d)`, which broadcast."""
    if metric == "haversine":
        (north, east), (other_north, other_east) = (points.deg2rad().unbind(-1) for points in (first, second))
        along, across = ((north - other_north) / 2).sin().square(), ((east - other_east) / 2).sin().square()
        # relu, unlike clamp, stops the square root's infinite slope at 0.
        return 2 * EARTH * (along + north.cos() * other_north.cos() * across).relu().sqrt().clamp(max=1).asin()
    differences = first - second
    if metric == "manhattan":
        return differences.abs().sum(-1)
    if metric == "jaccard":
        return differences.abs().sum(-1) / torch.maximum(first, second).sum(-1).clamp(min=1)
    squares = differences.square().sum(-1)
    return squares.sqrt() if metric == "euclidean" else squares


def paired_distances(metric: str, candidates: Matrix, clients: Matrix, rows: Tensor, columns: Tensor) -> Tensor:
    """Between candidate `rows[k]` and client `columns[k]`, for each k."""
    result = torch.empty(len(rows), dtype=torch.float64, device=rows.device)
    for span in spans(len(rows), candidates.m, rows.device):
        first, second = candidates.dense_rows(rows[span]).double(), clients.dense_rows(columns[span]).double()
        result[span] = distances_between(metric, first, second)
    return result


def as_points(X: ArrayLike, represent: ArrayLike | None, metric: object) -> tuple[Matrix, Matrix]:
    """The candidates and the clients, on X's device. They are one object if X represents itself."""
    candidates = _checked("X", X, metric)
    if represent is None:
        return candidates, candidates
    clients = _checked("represent", represent, metric)
    if clients.m != candidates.m:
        raise InputError(f"X has {candidates.m} features and represent has {clients.m}, but they must match.")
    return candidates, clients.to(candidates.values.device)


def _checked(name: str, data: ArrayLike, metric: object) -> Matrix:
    points = as_matrix(name, data, "Correct it", low=-math.inf, shape="needs one row of features for each item")
    if metric == "jaccard":
        rule = "metric='jaccard' takes sets, as zeros and ones. Pass X > 0"
        locate = points.position if isinstance(points, SparseMatrix) else None
        require((points.values == 0) | (points.values == 1), name, points.values, rule, locate)
    if metric == "haversine":
        if points.m != 2:
            raise InputError(f"{name} has {points.m} columns, but metric='haversine' takes latitude and longitude.")
        degrees = points.dense_rows(torch.arange(points.n, device=points.values.device))
        rule = "latitudes lie in [-90, 90] and longitudes in [-360, 360]. Pass degrees, with the latitude first"
        require(degrees.abs() <= degrees.new_tensor([90, 360]), name, degrees, rule)
    return points
