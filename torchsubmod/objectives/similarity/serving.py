"""Each client's best member, exactly, from points that are read in place."""

from collections.abc import Iterator

import torch
from torch import Tensor

from torchsubmod._core.chunks import spans
from torchsubmod._core.matrices import DenseMatrix, Matrix, SparseMatrix, as_sparse
from torchsubmod.objectives.similarity.space import BY_PRODUCT, Space

# With this many members, and clients for each, it pays to rule most members out. One in so many is then a pivot.
_MANY_MEMBERS, _CLIENTS_EACH, _PIVOT_SPACING = 1024, 16, 24
# The clients of a pivot are taken so many at a time, the nearest first.
_RING = 2048
# Distances in float64 that rule a member out must do so by this share.
_MARGIN = 1e-6


def best_worths(space: Space, members: Tensor, clients: Tensor | None = None) -> Tensor:
    """The `worth` of the best of at least one member, for these clients or all, in float64."""
    side = space.clients
    clients = torch.arange(side.n, device=members.device) if clients is None else clients
    quick, exact = (space.take(space.candidates, members, dtype) for dtype in (space.quick_dtype, torch.float64))
    if not (space.metric in BY_PRODUCT and isinstance(exact, DenseMatrix) and isinstance(side, DenseMatrix)):
        scores, owners = (own[:, 0] for own in space.nearest_to(side, clients, quick, 1))
        if space.metric in BY_PRODUCT and space.metric != "cosine":
            scores = -_sparse_squares(space, members[owners], clients)
        return space.worth(scores.double())
    squares = exact.values.new_empty(len(clients))
    for places, targets in _with_all_that_can_win(space, quick, exact, clients):
        for span in spans(len(places), side.m, members.device):
            points = space.take(side, clients[places[span]]).values
            squares[places[span]] = _squares(targets, _owners(space, targets, points, quick.values.dtype), points)
    return space.worth(-squares)


def _squares(targets: Tensor, owners: Tensor, points: Tensor) -> Tensor:
    return targets.index_select(0, owners).sub_(points).square_().sum(1)


def _sparse_squares(space: Space, owners: Tensor, clients: Tensor) -> Tensor:
    """From the differences, which keep the digits that products lose."""
    sides, squares = (space.candidates, space.clients), owners.new_empty(len(owners), dtype=torch.float64)
    for span in spans(len(owners), sum(side.values.numel() // side.n + 1 for side in sides), owners.device):
        first, second = (
            as_sparse(space.take(side, own[span])) for side, own in zip(sides, (owners, clients), strict=True)
        )
        entries = torch.cat([first.rows, second.rows]), torch.cat([first.columns, second.columns])
        differences = SparseMatrix.from_entries(*entries, torch.cat([first.values, -second.values]), first.n, first.m)
        squares[span] = differences.with_values(differences.values.square()).row_sums()
    return squares


def _with_all_that_can_win(
    space: Space, quick: Matrix, exact: Matrix, clients: Tensor
) -> Iterator[tuple[Tensor, Tensor]]:
    """Groups of places among the clients, each with the points of some members.

    A member can't be nearer to a client than a pivot is, if it is more than twice as far from that pivot (Elkan 2003).
    """
    members = exact.values
    if exact.n < _MANY_MEMBERS or len(clients) < _CLIENTS_EACH * exact.n:
        yield torch.arange(len(clients), device=clients.device), members
        return
    pivots = _far_apart(quick.values, exact.n // _PIVOT_SPACING)
    homes = pivots[space.nearest_to(space.clients, clients, DenseMatrix(quick.values[pivots]), 1)[1][:, 0]]
    chunks = spans(len(clients), exact.m, clients.device)
    squares = torch.cat(
        [_squares(members, homes[span], space.take(space.clients, clients[span]).values) for span in chunks]
    )
    by_distance = squares.argsort()
    homes, order = homes[by_distance].sort(stable=True)
    pivots, sizes = homes.unique_consecutive(return_counts=True)
    for pivot, own in zip(pivots.tolist(), by_distance[order].split(sizes.tolist()), strict=True):
        from_pivot = (members - members[pivot]).square_().sum(1)
        for ring in own.split(_RING):
            yield ring, members[from_pivot <= 4 * (1 + _MARGIN) * squares[ring[-1]]]


def _far_apart(points: Tensor, count: int) -> Tensor:
    """Each is the farthest from those before it, so that every cluster gets one."""
    chosen, squares = [points.new_zeros(1, dtype=torch.long)], torch.full_like(points[:, 0], torch.inf)
    for _ in range(count - 1):
        squares = squares.minimum((points - points[chosen[-1]]).square_().sum(1))
        chosen.append(squares.argmax()[None])
    return torch.cat(chosen)


def _owners(space: Space, targets: Tensor, points: Tensor, dtype: torch.dtype) -> Tensor:
    """By products in `dtype`. Where their rounding could decide, by those in float64, and then by differences."""
    if len(targets) == 1:
        return points.new_zeros(len(points), dtype=torch.long)
    middle = targets.mean(0)
    near, centred = targets - middle, points - middle
    scores, places = space.nearest(DenseMatrix(near.to(dtype)), DenseMatrix(centred.to(dtype)), 2)
    (best, first), second = scores.max(1, keepdim=True), scores.amin(1)
    owners = places.gather(1, first)[:, 0]
    # A target that could win is no farther from the middle than the point is, plus their distance.
    sizes = (2 * centred.norm(dim=1) + (-second).relu().sqrt()).square()
    unclear = (best[:, 0] - second <= (points.shape[1] + 8) * torch.finfo(dtype).eps * sizes).nonzero()[:, 0]
    if dtype != torch.float64 and len(unclear):
        return owners.index_copy_(0, unclear, _owners(space, targets, points[unclear], torch.float64))
    for span in spans(len(unclear), len(targets), points.device):
        distances = torch.cdist(points[unclear[span]], targets, compute_mode="donot_use_mm_for_euclid_dist")
        owners[unclear[span]] = distances.argmin(1)
    return owners
