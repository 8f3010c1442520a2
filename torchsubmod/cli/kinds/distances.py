"""Distances in a config: in a column of links, along the paths of a graph, or between coordinates."""

import math
import re

import numpy as np
import torch
from scipy import sparse

from torchsubmod._core.chunks import spans
from torchsubmod._core.inputs import HOST
from torchsubmod._core.memory import check_memory
from torchsubmod.cli.data import Column, Source
from torchsubmod.cli.files.matrices import Array
from torchsubmod.cli.files.names import LATITUDE, LONGITUDE, is_distance, may_be_distance, positions_of
from torchsubmod.cli.items import Items
from torchsubmod.cli.messages import notify
from torchsubmod.cli.service import Points
from torchsubmod.errors import InputError
from torchsubmod.objectives.similarity.distances import as_points, paired_distances

#: Whether the numbers are distances, or the column of the links that holds some. By default the header decides.
Distances = bool | str | int | None
_SOURCES_AT_ONCE = 256


def column_of_distances(items: Items, source: Source | None, is_sure: bool) -> Column | bool:
    """What `distances` would be, going by the names of the columns. `is_sure` if only distances make sense."""
    if not (relation := items.relation(source)):
        named = [] if isinstance(items.source(source), str) else items.names(source)
        if found := is_sure or (bool(named) and all(map(is_distance, named))):
            _announce("The columns' numbers", is_sure)
        return found
    table, weight, named_so = relation.links.table, relation.links.weight, relation.links.distances()
    if named_so and (not weight or weight in named_so or is_sure):
        column = weight if weight and weight in named_so else named_so[0]
        _announce(f"{table.place(column)}: its numbers", is_sure and len(named_so) == 1)
        return column
    doubtful = named_so or ([weight] if weight and may_be_distance(table.name(weight - 1)) else [])
    if doubtful and not is_sure:
        notify(f"{table.place(doubtful[0])}: not taken as distances. If less is better, set distances to its name.")
    return is_sure


def _announce(what: str, is_sure: bool) -> None:
    if not is_sure:
        notify(f"{what} are taken as distances, so less is better. If not, set distances = false.")


def distances_in(items: Items, source: Source | None, column: Column | bool, farthest: float = math.inf) -> Array:
    """What is missing from a sparse matrix can't be served. A graph gives its shortest paths, up to `farthest`."""
    if not (relation := items.relation(source)):
        if column is not True:
            raise InputError("distances names a column, which is for data.pairs and data.graph. Set it to true.")
        return items.matrix(source, low=0)
    if column is True and not relation.links.weight and not relation.is_graph:
        raise InputError(f"{relation.links.table.path} has no column of distances. Name it in distances.")
    matrix = items.matrix(source, low=0) if column is True else relation.matrix(column)
    if relation.is_graph:
        return _shortest_paths(matrix, farthest)
    own = np.array(relation.row_ids, dtype=object)[relation.rows]
    if (
        set(relation.column_ids) & set(own)
        and not (own == np.array(relation.column_ids, dtype=object)[relation.columns]).any()
    ):
        notify(
            f"{relation.links.table.path}: no item serves itself, as no such pair is listed. As data.graph, each would."
        )
    return matrix


def all_distances(points: Points) -> np.ndarray:
    """From each item to each client."""
    items, clients = as_points(points.items, points.clients, points.metric, validate=True)
    check_memory(32 * items.n * clients.n, HOST, "The matrix of distances", "List those that matter as data.pairs")
    result = np.empty((items.n, clients.n))
    for span in spans(items.n, clients.n, HOST):
        pairs = torch.arange(span.start * clients.n, span.stop * clients.n, device=HOST)
        own = paired_distances(points.metric, items, clients, pairs // clients.n, pairs % clients.n)
        result[span] = own.view(-1, clients.n)
    return result


def _shortest_paths(graph: sparse.csr_array, farthest: float) -> Array:
    from scipy.sparse.csgraph import dijkstra

    n, what = graph.shape[0], f"The shortest paths between {graph.shape[0]:,} vertices"
    if math.isinf(farthest):
        check_memory(32 * n * n, HOST, what, "List the distances that matter as data.pairs")
        return dijkstra(graph)
    parts = []
    for start in range(0, n, _SOURCES_AT_ONCE):
        parts.append(
            within(
                dijkstra(graph, indices=range(start, min(start + _SOURCES_AT_ONCE, n)), limit=2 * farthest), farthest
            )
        )
        check_memory(80 * sum(part.nnz for part in parts), HOST, what, "Take a smaller radius")
    return sparse.vstack(parts, "csr")


def within(distances: Array, radius: float) -> sparse.csr_array:
    """The distances up to the radius, with the slack that `Coverage.from_features` allows. A 0 stays stored."""
    radius *= 1 + 2.0**-40
    if isinstance(distances, np.ndarray):
        return sparse.csr_array((distances[distances <= radius], np.nonzero(distances <= radius)), distances.shape)
    entries = distances.tocoo()
    is_near = entries.data <= radius
    return sparse.csr_array((entries.data[is_near], (entries.row[is_near], entries.col[is_near])), distances.shape)


def on_the_globe(names: list[str], kinds: tuple[re.Pattern[str], ...] = (LATITUDE, LONGITUDE)) -> list[int] | None:
    """The places of latitude and longitude, if that is what two features are called."""
    places = [k - 1 for kind in kinds for k in positions_of(kind, names)]
    return places if sorted(places) == [0, 1] and len(names) == 2 else None
