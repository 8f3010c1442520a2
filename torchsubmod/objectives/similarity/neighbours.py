"""Each client's nearest candidates without comparing all pairs: by SciPy's k-d tree, or approximately by faiss."""

import math

import numpy as np
import torch
from torch import Tensor

from torchsubmod._core.chunks import spans
from torchsubmod._core.inputs import HOST
from torchsubmod._core.matrices import DenseMatrix, Matrix, SparseMatrix
from torchsubmod.errors import InputError
from torchsubmod.objectives.similarity.distances import distances_between, on_unit_sphere
from torchsubmod.objectives.similarity.space import BY_PRODUCT, Space

#: Up to this dimension, a spatial tree beats comparing all pairs.
TREE_DIMENSIONS = 10
# Below so many pairs, comparing all takes less time than loading the tree.
_FEW_PAIRS = 2**24
# The links of each point in faiss's graph, and how many candidates a search follows at least.
_LINKS, _BEAM = 32, 64
# The farthest pair is looked for among at most so many, and is else bounded from above.
_MOST_FAR_PAIRS = 2**28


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
