"""Each client's nearest candidates, and those within a radius, without comparing all pairs."""

import math

import numpy as np
import torch
from torch import Tensor

from torchsubmod._core.batches import joint_shape
from torchsubmod._core.chunks import spans
from torchsubmod._core.inputs import HOST, ArrayLike, as_number, check_device
from torchsubmod._core.matrices import DenseMatrix, Matrix, SparseMatrix
from torchsubmod._core.memory import check_memory
from torchsubmod.errors import InputError
from torchsubmod.objectives.similarity.distances import (
    DISTANCES,
    EARTH,
    are_dense,
    as_points,
    distances_between,
    in_one_precision,
    on_unit_sphere,
    paired_distances,
    takes_one_piece,
)
from torchsubmod.objectives.similarity.metrics import scores_for, unit_rows
from torchsubmod.objectives.similarity.space import BY_PRODUCT, Space
from torchsubmod.objectives.similarity.whole import directions, exact_distances, negated_distances

#: Up to this dimension, a spatial tree beats comparing all pairs.
TREE_DIMENSIONS = 10
RADIUS_METRICS = *DISTANCES, "cosine"
_EQUAL_PAIRS = 2**22
# Below so many pairs, comparing all takes less time than loading the tree.
_FEW_PAIRS = 2**24
# The links of each point in faiss's graph, and how many candidates a search follows at least.
_LINKS, _BEAM = 32, 64
# The farthest pair is looked for among at most so many, and is else bounded from above.
_MOST_FAR_PAIRS = 2**28
# A distance may pass the radius by this share, so that 0.1 and 0.4 are within 0.3.
_SLACK = 2.0**-40
# A pair that the search finds this near the radius is measured again, with all its digits.
_MARGIN = 1e-7
_BYTES_PER_PAIR = 80


def suits_a_search(metric: object, candidates: Matrix, clients: Matrix, approximate: bool) -> bool:
    sides = candidates, clients
    is_plain = all(isinstance(side, DenseMatrix) and not side.values.requires_grad for side in sides)
    if approximate and not (is_plain and metric in (*BY_PRODUCT, "manhattan", "haversine")):
        raise InputError(
            "approximate=True needs dense features without gradients, and neither 'jaccard' nor a function."
        )
    is_low = metric in (*BY_PRODUCT, "manhattan", "haversine") and candidates.m <= TREE_DIMENSIONS
    return is_plain and candidates.m > 0 and (approximate or is_low) and candidates.n * clients.n > _FEW_PAIRS


def searched(space: Space, count: int) -> tuple[SparseMatrix, float, bool]:
    """The similarity, the shift from which its distances were taken, and whether the neighbours are exact."""
    device, is_exact = space.candidates.values.device, space.candidates.m <= TREE_DIMENSIONS
    first, second = (_in_plain_space(space, side) for side in (space.candidates, space.clients))
    found = (_by_tree if is_exact else _by_graph)(first, second, count, space.metric == "manhattan")
    columns, places = torch.from_numpy(found >= 0).nonzero().T
    rows, order = torch.from_numpy(found)[columns, places].to(device).sort(stable=True)
    columns, shift = columns.to(device)[order], _shift(space)
    values = torch.empty(len(rows), dtype=space.dtype, device=device)
    for span in spans(len(rows), space.candidates.m, device):
        scores = -_distances(space, space.take(space.candidates, rows[span]), space.take(space.clients, columns[span]))
        values[span] = (space.worth(scores) + shift).relu_()
    return SparseMatrix(rows, columns, values, space.candidates.n, space.clients.n), shift, is_exact


def _distances(space: Space, first: Matrix, second: Matrix) -> Tensor:
    return distances_between(
        "sqeuclidean" if space.metric in BY_PRODUCT else str(space.metric), first.values, second.values
    )


def _in_plain_space(space: Space, side: Matrix) -> np.ndarray:
    """On the host, where the order of the Euclidean or Manhattan distances is that of the metric."""
    if side.m > TREE_DIMENSIONS:
        # faiss takes float32, which has most digits near the origin.
        scale = space.extent().longest ** (-0.5 if space.metric in BY_PRODUCT else -1)
        return torch.cat(
            [((part.values - space.extent().middle) * scale).float().cpu() for _, part in space.pieces(side)]
        ).numpy()
    points = space.take(side, slice(0, side.n)).values.to(HOST)
    return (on_unit_sphere(points) if space.metric == "haversine" else points).numpy()


def _by_tree(candidates: np.ndarray, clients: np.ndarray, count: int, is_manhattan: bool) -> np.ndarray:
    from scipy.spatial import KDTree

    options = {"p": 1 if is_manhattan else 2, "workers": torch.get_num_threads()}
    return KDTree(candidates).query(clients, count, **options)[1].reshape(len(clients), count).astype(np.int64)


def _by_graph(candidates: np.ndarray, clients: np.ndarray, count: int, is_manhattan: bool) -> np.ndarray:
    """HNSW (Malkov and Yashunin 2020). Where it finds too few, it gives −1."""
    try:
        import faiss
    except ImportError:
        raise InputError('approximate=True needs faiss: pip install "torchsubmod[neighbors]"') from None
    index = faiss.IndexHNSWFlat(candidates.shape[1], _LINKS, faiss.METRIC_L1 if is_manhattan else faiss.METRIC_L2)
    # Copies of a point would link only to each other, and trap the search. So the first stands for all.
    whole_rows = np.ascontiguousarray(candidates + 0.0).view(np.dtype((np.void, candidates[0].nbytes)))
    distinct = np.sort(np.unique(whole_rows.ravel(), return_index=True)[1])
    index.add(candidates[distinct])
    index.hnsw.efSearch = max(2 * count, _BEAM)
    return np.r_[distinct, -1][index.search(clients, count)[1]]


def _shift(space: Space) -> float:
    """The longest distance, as the dense form has it. Only points far from the middle can end it."""
    if space.metric in ("cosine", "rbf"):
        return space.top
    power, sides = 0.5 if space.metric in BY_PRODUCT else 1, (space.candidates, space.clients)

    def away_from(point: Tensor, side: Matrix) -> Tensor:
        return torch.cat([_distances(space, part, DenseMatrix(point[None])) for _, part in space.pieces(side)]) ** power

    radii = [away_from(torch.as_tensor(space.extent().middle), side) for side in sides]
    known = float(away_from(space.take(sides[0], radii[0].argmax()[None]).values[0], sides[1]).max())
    far = [(own + other.max() >= known * (1 - 1e-9)).nonzero()[:, 0] for own, other in (radii, radii[::-1])]
    if math.prod(map(len, far)) > _MOST_FAR_PAIRS:
        return space.top
    blocks = space.scores(*(space.take(side, rows) for side, rows in zip(sides, far, strict=True)))
    return -float(space.worth(torch.stack([block.amin() for _, block in blocks]).amin()))


def first_copies(X: ArrayLike, metric: str, represent: ArrayLike | None) -> Tensor | None:
    """For each client, the first one with the same features. It is None unless equal clients form very many pairs."""
    candidates, clients = as_points(X, represent, metric, True)
    if not are_dense(candidates, clients) or takes_one_piece(candidates, clients, True) or clients.n**2 < _EQUAL_PAIRS:
        return None
    points = np.ascontiguousarray(clients.values.detach().cpu().numpy())
    rows = points.view(f"V{points.strides[0]}")[:, 0] if clients.m else np.zeros(clients.n)
    _, firsts, kinds, counts = np.unique(rows, return_index=True, return_inverse=True, return_counts=True)
    return torch.from_numpy(firsts[kinds]).to(clients.values.device) if counts @ (counts - 1) >= _EQUAL_PAIRS else None


def within_radius(
    X: ArrayLike, radius: float, metric: str, represent: ArrayLike | None, validate: bool, only: Tensor | None = None
) -> Matrix:
    """Ones `(n, m)` in X's precision, for the pairs of a candidate and a client that are at most `radius` apart.

    With `only`, the columns of the other clients stay empty.
    """
    if metric not in RADIUS_METRICS:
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
    count, clients = clients.n, clients if only is None else DenseMatrix(clients.values[only])
    has_tree = metric != "jaccard" and 0 < candidates.m <= TREE_DIMENSIONS and candidates.n * clients.n
    rows, columns, is_sure = (_within_by_tree if has_tree else _by_blocks)(metric, candidates, clients, radius)
    unsure = (~is_sure).nonzero()[:, 0]
    is_sure[unsure] = paired_distances(metric, candidates, clients, rows[unsure], columns[unsure]) <= radius
    rows, columns = rows[is_sure], columns[is_sure] if only is None else only[columns[is_sure]]
    return SparseMatrix.from_entries(rows, columns, torch.ones_like(rows, dtype=dtype), candidates.n, count)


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
        return exact_distances(first, second, 1), 0.0
    unit = 2.0 ** min(max(math.floor(math.log2(radius)), -100), 100)
    return exact_distances(first / unit, second / unit, 2), radius / unit


def _within_by_tree(metric: str, candidates: Matrix, clients: Matrix, radius: float) -> tuple[Tensor, Tensor, Tensor]:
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
