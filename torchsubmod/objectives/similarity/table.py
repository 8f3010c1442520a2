"""Distances between any candidates and clients on demand, from features or a matrix, in float64."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsubmod._core.chunks import row_chunks, spans
from torchsubmod._core.inputs import HOST, ArrayLike, check_device, require
from torchsubmod._core.matrices import DenseMatrix, Matrix, SparseMatrix, as_dense
from torchsubmod._core.matrix_inputs import as_unchecked_matrix
from torchsubmod._core.numerics import rounding_of
from torchsubmod._core.stopping import give_up, require_time
from torchsubmod._core.threads import in_threads, slices
from torchsubmod._core.waiting import importing
from torchsubmod._kernels.farthest import two_nearest
from torchsubmod.errors import InputError
from torchsubmod.objectives.similarity.distances import EARTH, distances_between, on_unit_sphere, paired_distances
from torchsubmod.objectives.similarity.metrics import METRICS, Distances, Metric, call_metric, scores_for
from torchsubmod.objectives.similarity.space import BY_PRODUCT, Space

PRECOMPUTED = "precomputed"
# What a matrix product may have moved by more than this share is computed again, from the differences.
_ACCURACY = 2.0**-34
_SQUARABLE, _MOST_AXES = 1e140, 48
_SQUARED = "sqeuclidean", "cosine"
_PROBES, _MOST_PAIRS = 32, 2**25
# With fewer points, comparing all pairs is quicker than a tree, in which a point takes about so many reads.
_FEWEST_FOR_A_TREE, _TREE_READS = 32, 100


def check_metric(metric: object) -> None:
    if not callable(metric) and metric not in (*METRICS, PRECOMPUTED):
        raise InputError(f"metric is {metric!r}, but must be a function or one of {(*METRICS, PRECOMPUTED)}.")


def table_of(X: ArrayLike, metric: Metric, represent: ArrayLike | None = None) -> "DistanceTable":
    check_metric(metric)
    if metric != PRECOMPUTED:
        space = Space(X, represent, metric, None)
        is_dense = isinstance(space.candidates, DenseMatrix) and isinstance(space.clients, DenseMatrix)
        is_low = is_dense and 0 < space.candidates.m <= 4 and space.candidates.values.is_cpu
        return (_InTrees if is_low and metric in ("euclidean", "sqeuclidean", "haversine") else _Computed)(space)
    if represent is not None:
        raise InputError("metric is 'precomputed', so X has a column for each client, and represent must be None.")
    return _Listed(X if isinstance(X, Matrix) else as_unchecked_matrix("X", X, shape="must be a matrix of distances"))


def from_squares(metric: Metric, squares: Tensor, gamma: Tensor | float) -> Tensor:
    """A distance `BY_PRODUCT` from the squared Euclidean one, which under the cosine is between unit vectors."""
    if metric == "rbf":
        return -(-gamma * squares).expm1()
    return squares.sqrt() if metric == "euclidean" else squares / 2 if metric == "cosine" else squares


def gives_distances(function: Metric, points: Tensor) -> Tensor:
    """Whether a user's function gives less for a point and itself than for others, `(*batch, 1)`."""
    assert callable(function)
    sample = points[..., :: max(points.shape[-2] // _PROBES, 1), :]
    scores = call_metric(function, sample, sample)
    own = scores.diagonal(0, -2, -1).mean(-1, keepdim=True)
    return (own < scores.mean((-2, -1))[..., None]) | (own == 0)


def check_distances(values: Tensor, matrix: Matrix | None = None) -> None:
    if values.numel() and not all(chunk.min() >= 0 for chunk in row_chunks(values)):
        locate = matrix.position if isinstance(matrix, SparseMatrix) else None
        require(values >= 0, "X", values, "distances must be >= 0. For a pair that is out of reach, pass inf", locate)


class Pairs(NamedTuple):
    """By their places among some clients and candidates, in the order of the clients."""

    clients: np.ndarray
    candidates: np.ndarray
    distances: np.ndarray


class DistanceTable:
    """Attributes:
    n: the number of candidates, and `m` that of the clients.
    error: the share by which rounding may have moved a distance.
    reads: about how long one takes, and `read` all so far.
    """

    n: int
    m: int
    device: torch.device
    error, reads, read = 0.0, 2.0, 0.0
    #: `pairs_within` is quick for sides whose sizes have this product.
    most_compared = 2**27
    #: Where the distances come from features.
    space: Space | None = None

    def between(self, candidates: Tensor, clients: Tensor) -> Tensor:
        """For indices that are on the host. The result is on the data's device."""
        raise NotImplementedError

    def strips(self, candidates: Tensor, clients: Tensor, by_client: bool = False) -> Iterator[Tensor]:
        """The same for a few candidates after another, or transposed for a few clients after another."""
        own, others = (clients, candidates) if by_client else (candidates, clients)
        width = len(others) + (self.space.clients.values.numel() // max(self.m, 1) if self.space else 0)
        self.read += len(own) * len(others) * self.reads
        for span in spans(len(own), width, self.device):
            yield self.between(others, own[span]).T if by_client else self.between(own[span], others)

    def within(self, members: Tensor, filler: float) -> Iterator[Tensor]:
        """The `strips` among some points, with a filler for a point and itself."""
        done = 0
        for strip in self.strips(members, members):
            strip.diagonal(done).fill_(filler)
            done += len(strip)
            yield strip

    def nearest(self, members: Tensor, clients: Tensor) -> tuple[Tensor, Tensor]:
        """Each client's distance to its nearest member, and that member's place. Both are on the host."""
        distances, places = self._nearest(members, clients, 1)
        return distances[:, 0], places

    def two_nearest(self, members: Tensor, clients: Tensor) -> tuple[Tensor, Tensor]:
        """The same with the distance to the next beside it."""
        return self._nearest(members, clients, 2)

    def _nearest(self, members: Tensor, clients: Tensor, count: int) -> tuple[Tensor, Tensor]:
        distances = torch.empty(len(clients), count, dtype=torch.float64, device=HOST)
        places, done = torch.empty_like(clients), 0
        for strip in self.strips(members, clients, by_client=True):
            span, done = slice(done, done + len(strip)), done + len(strip)
            least, own = strip.min(1, keepdim=True)
            distances[span, :1], places[span] = least.cpu(), own[:, 0].cpu()
            if count > 1:
                distances[span, 1] = strip.scatter_(1, own, math.inf).amin(1).cpu()
        return distances, places

    def nearest_others(self, members: Tensor) -> Tensor:
        """Each one's distance to the rest, of which there are some."""
        return torch.cat([strip.amin(1) for strip in self.within(members, math.inf)]).cpu()

    def pairs_within(self, candidates: Tensor, clients: Tensor, reach: float) -> Pairs:
        """If they are too many, the stage ends."""
        parts, first, count = [], 0, 0
        for strip in self.strips(candidates, clients, by_client=True):
            rows, columns = np.nonzero((own := strip.contiguous().cpu().numpy()) <= reach)
            parts.append((rows.astype(np.int32) + first, columns.astype(np.int32), own[rows, columns]))
            first, count = first + len(own), count + len(rows)
            if count > _MOST_PAIRS:
                give_up()
        return Pairs(*map(np.concatenate, zip(*parts, strict=True)))

    def across(self, radius: float) -> float:
        """The most that two points can be apart, if both are within a radius of a third."""
        return math.inf

    def halved(self, distance: float) -> float:
        """The least radius that may reach `across` a distance."""
        return 0.0

    def most_apart(self, points: Tensor, count: int) -> float:
        """A bound on the least distance among `count` of some points."""
        return math.inf


class _Listed(DistanceTable):
    def __init__(self, matrix: Matrix) -> None:
        self._matrix, self.n, self.m, self.device = matrix, matrix.n, matrix.m, matrix.values.device
        check_device("X", self.device)
        check_distances(matrix.values, matrix)

    def between(self, candidates: Tensor, clients: Tensor) -> Tensor:
        matrix, rows, columns = self._matrix, candidates.to(self.device), clients.to(self.device)
        if not isinstance(matrix, SparseMatrix):
            return matrix.values.detach()[rows[:, None], columns].double()
        # A pair that is not stored is out of reach. The last column takes those that are not asked for.
        places = rows.new_full((self.m,), len(columns))
        places[columns] = torch.arange(len(columns), device=self.device)
        (owners, entries), shape = matrix.entries_in(rows), (len(rows), len(columns) + 1)
        block = torch.full(shape, math.inf, dtype=torch.float64, device=self.device)
        return block.index_put_((owners, places[matrix.columns[entries]]), matrix.values[entries].double())[:, :-1]


class _Computed(DistanceTable):
    space: Space

    def __init__(self, space: Space) -> None:
        self.space, self.n, self.m, self._metric = space, space.candidates.n, space.clients.n, space.metric
        self.device, width = space.candidates.values.device, space.candidates.values.numel() / max(self.n, 1)
        self.error = 0.0 if callable(space.metric) or space.metric == "jaccard" else _ACCURACY
        self.reads = 2 + width / (32 if space.metric in (*BY_PRODUCT, "jaccard") else 2)
        for side in space.candidates, space.clients:
            if side.values.dtype == torch.float64 and side.values.numel() and space.metric in BY_PRODUCT:
                least, most = side.values.aminmax()
                if 0 < max(-least, most) < 1 / _SQUARABLE or max(-least, most) > _SQUARABLE:
                    raise InputError(
                        f"The largest feature is {max(-least, most):.3g}, which float64 can't square. Scale them."
                    )
        self._gamma = space.extent().gamma if space.metric == "rbf" and self.n and self.m else 0.0
        if callable(space.metric) and self.n:
            sample = torch.arange(0, self.n, max(self.n // _PROBES, 1), device=self.device)
            self._is_distance = bool(gives_distances(space.metric, as_dense(self._take(space.candidates, sample))))

    def _take(self, side: Matrix, rows: Tensor) -> Matrix:
        dtype = self.space.dtype if callable(self._metric) else torch.float64
        return self.space.take(side, rows.to(self.device), dtype)

    def between(self, candidates: Tensor, clients: Tensor) -> Tensor:
        first, second = self._take(self.space.candidates, candidates), self._take(self.space.clients, clients)
        if self._metric in BY_PRODUCT:
            return from_squares(self._metric, _squares(first, second), self._gamma)
        if self._metric == "manhattan" and isinstance(first, SparseMatrix) and isinstance(second, SparseMatrix):
            return _sparse_manhattan(first, second) if first.n >= second.n else _sparse_manhattan(second, first).T
        scores = torch.cat([block for _, block in scores_for(self._metric, first, second).blocks(False)]).double()
        if not callable(self._metric):
            return scores.abs_()
        if not self._is_distance and (top := float(scores.max())) > 1 + 1e-5:
            raise InputError(f"metric gave a similarity of {top:g}, but the distance is 1 less that. Scale it down.")
        return scores if self._is_distance else (1 - scores).relu_()

    def _nearest(self, members: Tensor, clients: Tensor, count: int) -> tuple[Tensor, Tensor]:
        """With few features, a kernel spares the many passes that a matrix product needs around it."""
        points = self.space.clients.values
        if not self._suits_a_kernel:
            return super()._nearest(members, clients, count)
        axes, rows = (
            as_dense(self._take(self.space.candidates, members)).T.contiguous().numpy(),
            clients.contiguous().numpy(),
        )
        squares, places, each = np.empty((len(rows), 2)), np.empty(len(rows), np.int64), 10 + len(members) * self.reads
        self.read += len(rows) * each / 2

        def find(numbers: np.ndarray) -> None:
            own = slice(numbers[0], numbers[-1] + 1)
            two_nearest(points.numpy(), rows[own], axes, squares[own], places[own], np.empty(len(members)))

        for span in slices(len(rows), each / 4):
            in_threads(find, np.arange(span.start, span.stop), each * (span.stop - span.start))
        return from_squares(self._metric, torch.from_numpy(squares[:, :count]), self._gamma), torch.from_numpy(places)

    @property
    def _suits_a_kernel(self) -> bool:
        side = self.space.clients
        is_plain = isinstance(side, DenseMatrix) and side.values.is_cpu and side.values.is_contiguous()
        is_narrow = side.values.dtype in (torch.float32, torch.float64) and side.m <= _MOST_AXES
        return is_plain and is_narrow and self._metric in ("euclidean", "sqeuclidean", "rbf")

    def across(self, radius: float) -> float:
        if callable(self._metric):
            return math.inf
        if self._metric == "rbf":
            return -math.expm1(4 * math.log1p(-radius)) if radius < 1 else 1.0
        longest = {"jaccard": 1.0, "cosine": 2.0}.get(self._metric, math.inf)
        return min(radius * (4 if self._metric in _SQUARED else 2), longest)

    def halved(self, distance: float) -> float:
        if self._metric == "rbf":
            return -math.expm1(math.log1p(-min(distance, 0.999)) / 4)
        return 0.0 if callable(self._metric) else distance / (4 if self._metric in _SQUARED else 2)

    def most_apart(self, points: Tensor, count: int) -> float:
        """The mean square within a set is at most 2·count / (count − 1) times that from any one place."""
        side = self.space.candidates
        if self._metric not in BY_PRODUCT or isinstance(side, SparseMatrix):
            return math.inf
        middle = self.space.extent().middle
        pieces = (self._take(side, points[span]).values for span in spans(len(points), side.m, self.device))
        squares = torch.cat([(piece - middle).square_().sum(1) for piece in pieces]).topk(count).values
        return float(from_squares(self._metric, squares.sum() * 2 / (count - 1), self._gamma))


class _InTrees(_Computed):
    """In a few dimensions, a k-d tree finds the pairs that matter."""

    most_compared = 2**37

    def _places(self, side: Matrix, rows: Tensor) -> np.ndarray:
        points = self._take(side, rows).values
        return (on_unit_sphere(points) if self._metric == "haversine" else points).numpy()

    def _tree(self, side: Matrix, rows: Tensor) -> Any:
        importing("scipy.spatial", 0.2)
        from scipy.spatial import KDTree

        self.read += _TREE_READS * len(rows)
        return KDTree(self._places(side, rows), balanced_tree=False)

    def _between_each(self, candidates: Tensor, clients: Tensor) -> Tensor:
        self.read += _TREE_READS * len(clients)
        return paired_distances(str(self._metric), self.space.candidates, self.space.clients, candidates, clients)

    def _nearest(self, members: Tensor, clients: Tensor, count: int) -> tuple[Tensor, Tensor]:
        if min(len(members) / (8 if self._suits_a_kernel else 1), len(clients) / 8) < _FEWEST_FOR_A_TREE:
            return super()._nearest(members, clients, count)
        tree, ranks = self._tree(self.space.candidates, members), [*range(1, count + 1)]
        pieces = (self._places(self.space.clients, clients[span]) for span in spans(len(clients), 32, HOST))
        places = torch.from_numpy(np.concatenate([tree.query(piece, ranks)[1] for piece in pieces]))
        return torch.stack([self._between_each(members[own], clients) for own in places.T], 1), places[:, 0]

    def nearest_others(self, members: Tensor) -> Tensor:
        return self.two_nearest(members, members)[0][:, 1]

    def pairs_within(self, candidates: Tensor, clients: Tensor, reach: float) -> Pairs:
        chord = 2 * math.sin(min(reach / EARTH, math.pi) / 2) + 1e-15
        radius = {"euclidean": reach, "sqeuclidean": max(reach, 0) ** 0.5}.get(str(self._metric), chord) * (1 + 1e-9)
        theirs, ours = self._tree(self.space.clients, clients), self._tree(self.space.candidates, candidates)
        sample = theirs.data[:: (step := len(clients) // 100 + 1)]
        count = step * int(ours.query_ball_point(sample, radius, return_length=True).sum())
        if count > _MOST_PAIRS:
            give_up()
        if count > len(clients) * len(candidates) / 16:
            return super().pairs_within(candidates, clients, reach)
        require_time(1e-7 * count)
        found = theirs.sparse_distance_matrix(ours, radius, output_type="ndarray")
        rows, columns = np.divmod(np.sort(found["i"] * len(candidates) + found["j"]), len(candidates))
        distances = self._between_each(candidates[columns], clients[rows]).numpy()
        return Pairs(*(own[distances <= reach] for own in (rows.astype(np.int32), columns.astype(np.int32), distances)))


def _squares(first: Matrix, second: Matrix) -> Tensor:
    is_small = min(first.n, second.n) == 1 or first.n * second.n * first.m <= 2**16
    if is_small and isinstance(first, DenseMatrix) and isinstance(second, DenseMatrix):
        return distances_between("sqeuclidean", first.values[:, None], second.values)
    # The shorter side is the one that is made dense.
    by_client, distances = second.n < first.n, Distances(first, second, "sqeuclidean", None)
    squares = torch.cat([block for _, block in distances.blocks(by_client)]).neg_()
    squares = squares.T if by_client else squares
    return _refined(squares, distances.error, "sqeuclidean", first, second)


def _sparse_manhattan(many: SparseMatrix, few: SparseMatrix) -> Tensor:
    """Each of the few has its whole length, but where one of the many has an entry."""
    lengths, columns = few.with_values(few.values.abs()).row_sums(), as_dense(few).T.contiguous()
    result = lengths.repeat(many.n, 1)
    for span in spans(len(many.values), few.n, lengths.device):
        own = columns[many.columns[span]]
        result.index_add_(0, many.rows[span], (own - many.values[span, None]).abs_().sub_(own.abs_()))
    return _refined(
        result, rounding_of(int(many.row_starts().diff().max())) * float(lengths.max()), "manhattan", many, few
    )


def _refined(distances: Tensor, error: float, metric: str, first: Matrix, second: Matrix) -> Tensor:
    rows, columns = (distances < error / _ACCURACY).nonzero().T
    return distances.index_put_((rows, columns), paired_distances(metric, first, second, rows, columns))
