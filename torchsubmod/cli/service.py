"""Who is served by whom, in facility location and coverage."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
import torch
from scipy import sparse

from torchsubmod._core.chunks import spans
from torchsubmod._core.inputs import HOST
from torchsubmod._core.matrices import Matrix, SparseMatrix
from torchsubmod.cli.files.matrices import Array
from torchsubmod.objectives.similarity.distances import paired_distances
from torchsubmod.objectives.similarity.space import Space


class Offers(NamedTuple):
    """Some members' offers, among them each client's two best. A giver is a place among the members."""

    givers: np.ndarray
    clients: np.ndarray
    amounts: np.ndarray


class Assignment(NamedTuple):
    """For each client: the item that serves it or −1, its offer, the next best or NaN, and how many offers it has."""

    servers: np.ndarray
    amounts: np.ndarray
    fallbacks: np.ndarray
    counts: np.ndarray


class Points(NamedTuple):
    """The features of the items and of the clients, and their names."""

    items: Array
    clients: Array
    metric: str
    names: list[str]


@dataclass(frozen=True)
class Service:
    """The clients of one objective."""

    clients: list[str]
    weights: np.ndarray | None
    #: What an offer is. Of a distance, less is better.
    measure: Literal["distance", "similarity", "chance"]
    is_coverage: bool
    offers_of: Callable[[np.ndarray], Offers]
    points: Points | None = None
    #: Items that serve without being chosen.
    given: tuple[int, ...] = ()
    has_opening_costs: bool = False

    @property
    def unit(self) -> str:
        return "km" if self.measure == "distance" and self.points and self.points.metric == "haversine" else ""

    def assign(self, chosen: list[int]) -> Assignment:
        """Of equal offers, that of the earliest item serves."""
        members, m = np.unique(np.array([*chosen, *self.given], dtype=int)), len(self.clients)
        offers = self.offers_of(members) if len(members) else Offers(members, members, np.zeros(0))
        is_real = np.isfinite(offers.amounts) if self.measure == "distance" else offers.amounts > 0
        givers, clients, amounts = (part[is_real] for part in offers)
        order = np.lexsort((givers, amounts if self.measure == "distance" else -amounts, clients))
        counts = np.bincount(clients, minlength=m)
        firsts = counts.cumsum() - counts
        servers, (best, fallbacks) = np.full(m, -1), np.full((2, m), np.nan)
        leaders = order[firsts[counts > 0]]
        servers[counts > 0], best[counts > 0] = members[givers[leaders]], amounts[leaders]
        fallbacks[counts > 1] = amounts[order[firsts[counts > 1] + 1]]
        return Assignment(servers, best, fallbacks, counts)


def listed_offers(matrix: Array, members: np.ndarray) -> Offers:
    """All that the members' rows store. A dense matrix must hold no distances, as its zeros are left out."""
    entries = sparse.coo_array(matrix[members])
    return Offers(entries.row, entries.col, entries.data.astype(float))


def best_offers(matrix: Array, members: np.ndarray, sign: int) -> Offers:
    """The two that are highest once multiplied by `sign`."""
    if sparse.issparse(matrix):
        return listed_offers(matrix, members)
    parts = [
        _two_best(sign * torch.from_numpy(matrix[members, span].T.astype(float)))
        for span in spans(matrix.shape[1], len(members), HOST)
    ]
    givers, clients = _flattened(parts)
    return Offers(givers, clients, matrix[members[givers], clients].astype(float))


def stored_offers(matrix: Matrix, members: np.ndarray) -> Offers:
    """The same for an objective's own matrix, wherever it lies."""
    rows = torch.from_numpy(members).to(matrix.values.device)
    if not isinstance(matrix, SparseMatrix):
        return best_offers(matrix.dense_rows(rows).cpu().numpy(), np.arange(len(members)), 1)
    givers, entries = matrix.entries_in(rows)
    return Offers(*(part.cpu().numpy() for part in (givers, matrix.columns[entries], matrix.values[entries].double())))


def nearest_offers(points: Points, members: np.ndarray) -> Offers:
    _, _, givers, clients = _two_nearest(points, None, members)
    return with_distances(points, members, givers, clients)


def most_similar(points: Points, gamma: float | None, members: np.ndarray) -> Offers:
    space, scores, givers, clients = _two_nearest(points, gamma, members)
    return Offers(givers, clients, (space.worth(scores) + space.top).numpy().ravel())


def _two_nearest(
    points: Points, gamma: float | None, members: np.ndarray
) -> tuple[Space, torch.Tensor, np.ndarray, np.ndarray]:
    space = Space(points.items, None if points.clients is points.items else points.clients, points.metric, gamma)
    chosen, everyone = (
        space.take(space.candidates, torch.from_numpy(members)),
        torch.arange(space.clients.n, device=HOST),
    )
    scores, places = space.nearest_to(space.clients, everyone, chosen, min(2, len(members)))
    return space, scores, *_flattened([places])


def with_distances(points: Points, members: np.ndarray, givers: np.ndarray, clients: np.ndarray) -> Offers:
    space = Space(points.items[members], points.clients, points.metric, None)
    pairs = torch.from_numpy(givers), torch.from_numpy(clients)
    distances = paired_distances(points.metric, space.candidates, space.clients, *pairs)
    return Offers(givers, clients, distances.numpy())


def _two_best(scores: torch.Tensor) -> torch.Tensor:
    return scores.topk(min(2, scores.shape[1])).indices


def _flattened(parts: list[torch.Tensor]) -> tuple[np.ndarray, np.ndarray]:
    givers = torch.cat(parts).numpy()
    return givers.ravel(), np.arange(len(givers)).repeat(givers.shape[1])
