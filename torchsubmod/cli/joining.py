"""Read the files of a config, and join them by their ids."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from torchsubmod.cli.data import Data, ItemsFile, Marks
from torchsubmod.cli.files import names
from torchsubmod.cli.files.links import Links, Relation
from torchsubmod.cli.files.matrices import read_matrix
from torchsubmod.cli.files.table import Table, columns_of
from torchsubmod.cli.files.top_rows import Known
from torchsubmod.cli.items import Items, Roster
from torchsubmod.cli.messages import notify
from torchsubmod.errors import InputError


def read_items(data: Data, wanted: Sequence[str], is_signed: bool = False) -> Items:
    """The first of items, graph, pairs and matrix decides the ground set. If `is_signed`, an edge may be negative."""
    own, clients = (_roster(file, data, wanted) if file else None for file in (data.items, data.clients))
    own = Roster.by_number(_digits()) if data.dataset else own
    stated = set(own.ids) if own and own.table.key else set()
    graph = data.graph and data.graph.read(data.spellings, Known(stated))
    graph = replace(graph, least_weight=-math.inf) if graph and is_signed else graph
    pairs = data.pairs and data.pairs.read(data.spellings, Known(stated, _id_name(own), _id_name(clients)))
    if own and data.items and data.items.id is None and (links := graph or pairs):
        own = _joined_without_id(own.table, "items", links, 0)
    if clients and data.clients and data.clients.id is None and pairs:
        clients = _joined_without_id(clients.table, "clients", pairs, 1)

    count, kept = len(own.ids) if own else 0, None
    if own and data.items and data.items.where:
        own, kept, dropped = _filtered(own, data.items.where)
        graph, pairs = graph and graph.without(dropped, 0, 1), pairs and pairs.without(dropped, 0)
    if clients and data.clients and data.clients.where:
        clients, _, dropped = _filtered(clients, data.clients.where)
        pairs = pairs and pairs.without(dropped, 1)

    ids, relations = own.ids if own else None, dict[str, Relation]()
    if data.graph and graph:
        relations["graph"] = data.graph.relation(graph, ids)
        ids = relations["graph"].row_ids
    if data.pairs and pairs:
        relations["pairs"] = pairs.as_pairs(ids, clients.ids if clients else None, data.pairs.repeats)
        ids = relations["pairs"].row_ids
    matrices = {name: relation.matrix() for name, relation in relations.items()}
    accounts: list[Callable[[], str]] = [roster.table.account for roster in (own, clients) if roster]
    accounts += [relation.account for relation in relations.values()]
    if data.matrix:
        path = data.matrix.file
        rows, columns = (matrices.setdefault("matrix", read_matrix(path, data.matrix.key))).shape
        if ids and rows != (count := count or len(ids)):
            raise InputError(f"{path} has {rows:,} rows, but there are {count:,} items.")
        if kept is not None:
            matrices["matrix"] = matrices["matrix"][kept]
        if ids and not own:
            notify(
                f"{path} has no ids, so its rows go with the items {ids[0]!r} to {ids[-1]!r}. Order them in data.items."
            )
        ids = ids or [str(k) for k in range(rows)]
        accounts.append(lambda: f"{path}: {rows:,} × {columns:,} numbers, with a row for each item in turn.")
    return Items(ids or [], own.table if own else None, clients, matrices, relations, accounts, data.spellings)


def _roster(file: ItemsFile, data: Data, wanted: Sequence[str]) -> Roster:
    table = file.read(wanted, data.spellings)
    return Roster(table, table.distinct_texts(file.id)) if file.id else Roster.by_number(table)


def _filtered(roster: Roster, where: Marks) -> tuple[Roster, np.ndarray, list[str]]:
    """With the places that are kept, and the ids that are not. A row that has no id keeps its number."""
    is_kept, ids = roster.table.marked(where), np.array(roster.ids, dtype=object)
    if not is_kept.any():
        raise InputError(f"{roster.table.path}: no row meets where = {where}. Loosen it.")
    narrowed = Roster(roster.table.without(~is_kept, "filtered row"), ids[is_kept].tolist())
    return narrowed, np.flatnonzero(is_kept), ids[~is_kept].tolist()


def _id_name(roster: Roster | None) -> str:
    return roster.table.name(roster.table.key[0]) if roster and len(roster.table.key) == 1 else ""


def _joined_without_id(table: Table, section: str, links: Links, side: int) -> Roster:
    """By a column that is named like the links' own, or like an id. Else by the rows' numbers."""
    theirs = [links.table.name(links.table.find(column)) for column in columns_of(links.ends[side])]
    like_theirs = [name for name in theirs if links.table.header and table.has(name)]
    key = (
        like_theirs
        if like_theirs == theirs
        else [table.name(k - 1) for k in names.positions_of(names.ID, table.header)][:1]
    )
    where, remedy = f"{table.path}: joined to {links.table.path.name}", f"data.{section}.id"
    if not key:
        notify(f"{where} by its rows' numbers, from 0. Set {remedy} to the column of ids, or else to false.")
        return Roster.by_number(table)
    notify(f"{where} by the column {' + '.join(map(repr, key))}. Set {remedy} to another, or to false for row numbers.")
    return Roster(table.keyed(key), table.distinct_texts(key))


def _digits() -> Table:
    """Columns pixel_0 to pixel_63, label, and ink, the sum of the pixels."""
    try:
        from sklearn.datasets import load_digits
    except ModuleNotFoundError:
        raise InputError("The digits come with scikit-learn: pip install scikit-learn") from None
    pixels, labels = load_digits(return_X_y=True)
    cells = pd.DataFrame(np.c_[pixels, labels, pixels.sum(1)].astype(int))
    return Table(Path("digits"), cells, [*(f"pixel_{k}" for k in range(pixels.shape[1])), "label", "ink"])
