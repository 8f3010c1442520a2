"""The metrics that are distances, for single pairs and with all their digits."""

import math

import torch
from torch import Tensor

from torchsubmod._core.batches import joint_shape
from torchsubmod._core.chunks import spans
from torchsubmod._core.inputs import ArrayLike, require
from torchsubmod._core.matrices import DenseMatrix, Matrix, SparseMatrix
from torchsubmod._core.matrix_inputs import as_unchecked_matrix, check_entries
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


def on_unit_sphere(degrees: Tensor) -> Tensor:
    north, east = degrees.deg2rad().unbind(-1)
    return torch.stack([north.cos() * east.cos(), north.cos() * east.sin(), north.sin()], -1)


def paired_distances(metric: str, candidates: Matrix, clients: Matrix, rows: Tensor, columns: Tensor) -> Tensor:
    """Between candidate `rows[k]` and client `columns[k]`, for each k."""
    result = torch.empty(len(rows), dtype=torch.float64, device=rows.device)
    for span in spans(len(rows), candidates.m, rows.device):
        first, second = candidates.dense_rows(rows[span]).double(), clients.dense_rows(columns[span]).double()
        result[span] = distances_between(metric, first, second)
    return result


def as_points(X: ArrayLike, represent: ArrayLike | None, metric: object, validate: bool) -> tuple[Matrix, Matrix]:
    """The candidates and the clients, on X's device. They are one object if X represents itself."""
    candidates = _as_side("X", X, metric, validate)
    if represent is None:
        return candidates, candidates
    clients = _as_side("represent", represent, metric, validate)
    check_same_features(candidates, clients)
    if joint_shape({"X": candidates.batch_shape, "represent": clients.batch_shape}) and not are_dense(
        candidates, clients
    ):
        raise InputError("One of X and represent is a batch, so both must be dense. Convert the other.")
    device = candidates.values.device
    return candidates, clients if clients.values.device == device else clients.to(device)


def are_dense(*sides: Matrix) -> bool:
    return all(isinstance(side, DenseMatrix) for side in sides)


def takes_one_piece(candidates: Matrix, clients: Matrix, validate: bool) -> bool:
    """Whether the points are a batch, or may not be looked at. All their pairs are then compared at once."""
    return are_dense(candidates, clients) and bool(candidates.batch_shape or clients.batch_shape or not validate)


def in_one_precision(candidates: Matrix, clients: Matrix) -> tuple[Tensor, Tensor]:
    """That of the candidates. The two stay one object if they were."""
    return candidates.values, clients.values.to(candidates.values.dtype)


def _as_side(name: str, data: ArrayLike, metric: object, validate: bool) -> Matrix:
    # Features are only read, so a parameter in half precision may be widened like any tensor.
    data = data.float() if isinstance(data, Tensor) and data.dtype in (torch.float16, torch.bfloat16) else data
    shape = "needs one row of features for each item"
    points = data if isinstance(data, Matrix) else as_unchecked_matrix(name, data, shape=shape, may_be_batch=True)
    check_width(name, points, metric)
    if validate:
        check_points(name, points, metric)
    return points


def check_width(name: str, points: Matrix, metric: object) -> None:
    if metric == "haversine" and points.m != 2:
        raise InputError(f"{name} has {points.m} columns, but metric='haversine' takes latitude and longitude.")


def check_same_features(candidates: Matrix, clients: Matrix) -> None:
    if clients.m != candidates.m:
        raise InputError(f"X has {candidates.m} features and represent has {clients.m}, but they must match.")


def check_points(name: str, points: Matrix, metric: object) -> None:
    check_entries(name, points, "Correct it", low=-math.inf)
    if metric == "jaccard":
        rule = "metric='jaccard' takes sets, as zeros and ones. Pass X > 0"
        locate = points.position if isinstance(points, SparseMatrix) else None
        require((points.values == 0) | (points.values == 1), name, points.values, rule, locate)
    if metric == "haversine":
        degrees = points.values
        if isinstance(points, SparseMatrix):
            degrees = points.dense_rows(torch.arange(points.n, device=degrees.device))
        rule = "latitudes lie in [-90, 90] and longitudes in [-360, 360]. Pass degrees, with the latitude first"
        require(degrees.abs() <= degrees.new_tensor([90, 360]), name, degrees, rule)
