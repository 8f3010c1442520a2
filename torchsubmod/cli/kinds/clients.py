"""Whom the columns of a matrix stand for, and what each weighs. They are joined by id wherever they have one."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from torchsubmod.cli.data import Column, Source
from torchsubmod.cli.files.matrices import Array
from torchsubmod.cli.files.spellings import places_among, why_missing
from torchsubmod.cli.items import Items
from torchsubmod.cli.kinds.limits import each
from torchsubmod.cli.loading import Amount
from torchsubmod.cli.messages import listed, notify
from torchsubmod.errors import InputError

if TYPE_CHECKING:
    from torchsubmod.cli.files.links import Relation

#: In the order of the columns, by their names, or in a column of some file.
Weights = list[Amount] | dict[str, Amount] | Column | None


@dataclass(frozen=True)
class Clients:
    """The columns of a matrix."""

    names: list[str]
    #: Whether they are ids from a file's cells, whose order means nothing. A header's names may be ids or not.
    are_ids: bool
    #: Whether they have no names but their positions.
    are_numbered: bool = False
    relation: "Relation | None" = None

    @staticmethod
    def of(items: Items, source: Source | None) -> "Clients":
        relation = items.relation(source)
        return Clients(items.names(source), bool(relation), items.source(source) == "matrix", relation)

    def places_in(self, items: Items, ids: list[str], has_ids: bool, what: str) -> np.ndarray:
        """Each column's row in a table with these `ids`."""
        places = places_among(self.names, ids, items.spellings)
        is_joined = self.are_ids or (has_ids and not self.are_numbered and (places >= 0).any())
        if is_joined:
            for k in np.flatnonzero(places < 0)[:1]:
                name = self.names[k]
                raise InputError(f"the client {name!r} is none of the {len(ids):,} {what}{why_missing(name, ids)}.")
            return places
        if len(self.names) != len(ids):
            raise InputError(
                f"its {len(self.names):,} columns don't match the {len(ids):,} {what}, by id or in number."
            )
        if has_ids and not self.are_numbered:
            notify(
                f"The columns {listed(self.names[:3])} and so on are no ids of {what}, so they go with those in turn."
            )
        return np.arange(len(ids))

    def among_items(self, items: Items) -> np.ndarray:
        has_ids = bool(items.attributes.key if items.attributes else items.relations)
        return self.places_in(items, items.ids, has_ids, "items")

    def weights(self, items: Items, weights: Weights) -> np.ndarray | None:
        if isinstance(weights, list) and self.are_ids:
            notify(f"The list of weights goes with {listed(self.names)}, in turn. A table by name would be safer.")
        if not isinstance(weights, str | int):
            return (
                None
                if weights is None
                else np.array(
                    each(weights, self.names, "weights") if isinstance(weights, dict) else weights, dtype=float
                )
            )
        pairs = self.relation if self.relation and not self.relation.is_graph else None
        roster = items.clients.table if items.clients else items.attributes
        if pairs and isinstance(weights, str) and pairs.links.table.has(weights):
            if not (roster and roster.has(weights)):
                return pairs.by_element(weights)
            notify(
                f"The weights are the column {weights!r} of {roster.path}, not that of the pairs. If not, rename it."
            )
        if items.clients:
            return items.clients.table.numbers(weights, low=0)
        return items.table.numbers(weights, low=0)[self.among_items(items)]


def with_clients(items: Items, matrix: Array, clients: Clients) -> tuple[Array, Clients]:
    """If there is a table of clients, the matrix gets a column for each of its rows."""
    if not (roster := items.clients) or (clients.names == roster.ids):
        return matrix, clients
    places = clients.places_in(items, roster.ids, bool(roster.table.key), "clients in data.clients")
    return _spread(matrix, places, roster.ids), Clients(roster.ids, True)


def square(items: Items, source: Source | None, low: float) -> Array:
    """For objectives that compare the items with each other: column i is item i."""
    return among_items(items, source, items.matrix(source, low))


def among_items(items: Items, source: Source | None, matrix: Array) -> Array:
    return _spread(matrix, Clients.of(items, source).among_items(items), items.ids)


def _spread(matrix: Array, places: np.ndarray, ids: list[str]) -> Array:
    if np.array_equal(places, np.arange(len(ids))):
        return matrix
    counts = np.bincount(places, minlength=len(ids))
    for k in np.flatnonzero((counts > 1) | ((counts == 0) & (not sparse.issparse(matrix))))[:1]:
        raise InputError(f"there are {counts[k]} columns for {ids[k]!r}, but there must be one.")
    if not sparse.issparse(matrix):
        return matrix[:, np.argsort(places)]
    entries = sparse.coo_array(matrix)
    return sparse.csr_array((entries.data, (entries.row, places[entries.col])), (matrix.shape[0], len(ids)))
