"""The `[[constraints]]` of a config, one class for each kind."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, Literal

import numpy as np
import pandas as pd
from pydantic import Field, model_validator
from scipy import sparse

from torchsubmod._core.trees import route
from torchsubmod.constraints.base import Constraint
from torchsubmod.constraints.column_restricted import ColumnRestricted
from torchsubmod.constraints.implicit_matroids import GraphicMatroid, LinearMatroid
from torchsubmod.constraints.matchoid import Matchoid
from torchsubmod.constraints.matroid import Matroid
from torchsubmod.constraints.packing import Knapsack, Packing
from torchsubmod.constraints.quotas import Cardinality, LaminarMatroid, Matching, PartitionMatroid
from torchsubmod.constraints.tree_flow import TreeFlow
from torchsubmod.errors import InputError
from torchsubmod.experiments.data import Column, Columns, EdgesFile, Ids, Items, Source
from torchsubmod.experiments.loading import Amount, Count, Section
from torchsubmod.experiments.messages import suggestion

Ends = Annotated[list[Column], Field(min_length=2, max_length=2)]
#: One for all, or one for each name. The name "*" stands for all others.
Capacities = Count | dict[str, Count]
Limits = Amount | dict[str, Amount]


@dataclass(frozen=True)
class Built:
    """A constraint, and its limits under the user's own names. `uses` has a row for each limit."""

    constraint: Constraint
    names: list[str]
    uses: sparse.csr_array
    limits: Sequence[float]

    def use(self, mask: np.ndarray) -> list[dict[str, Any]]:
        loads = self.uses @ mask.astype(float)
        rows = zip(self.names, loads.tolist(), self.limits, strict=True)
        return [{"name": name, "used": used, "limit": limit} for name, used, limit in rows]


def _each(limits: Any, names: Sequence[str], key: str) -> list[Any]:
    if not isinstance(limits, dict):
        return [limits] * len(names)
    for name in sorted(limits.keys() - {"*", *names})[:1]:
        raise InputError(f"{key} names {name!r}, which the data doesn't have. {suggestion(name, names)}")
    for name in names:
        if name not in limits and "*" not in limits:
            raise InputError(f'{key} has no entry for {name!r}. Add one, or "*" for all others.')
    return [limits.get(name, limits.get("*")) for name in names]


def _memberships(labels: Iterable[Iterable[str]], n: int) -> tuple[list[str], sparse.csr_array]:
    """The labels that the items have, and a row of zeros and ones for each."""
    pairs = [(label, item) for item, own in enumerate(labels) for label in dict.fromkeys(own) if label]
    rows, names = pd.factorize(np.array([label for label, _ in pairs], dtype=object), sort=True)
    columns = np.array([item for _, item in pairs], dtype=int)
    return names.tolist(), sparse.csr_array((np.ones(len(pairs)), (rows, columns)), shape=(len(names), n))


def _tuples(items: Items, columns: list[Column]) -> list[tuple[str, ...]]:
    return list(zip(*(items.table.texts(column) for column in columns), strict=True))


def _all_of(items: Items) -> sparse.csr_array:
    return sparse.csr_array(np.ones((1, len(items.ids))))


class _MatroidSpec(Section):
    def build(self, items: Items) -> Built:
        raise NotImplementedError

    def matroid(self, items: Items) -> Matroid:
        constraint = self.build(items).constraint
        assert isinstance(constraint, Matroid)
        return constraint


def _with_rank(matroid: Matroid, items: Items) -> Built:
    ones = np.ones(matroid.n)
    return Built(matroid, ["rank"], _all_of(items), [int(matroid.max_weight(ones > 0, ones).sum())])


class CardinalitySpec(_MatroidSpec):
    kind: Literal["cardinality"]
    k: Count

    def build(self, items: Items) -> Built:
        return Built(Cardinality(len(items.ids), self.k), ["items"], _all_of(items), [self.k])


class PartitionSpec(_MatroidSpec):
    kind: Literal["partition"]
    groups: Column
    capacities: Capacities

    def build(self, items: Items) -> Built:
        groups = items.table.texts(self.groups)
        names, uses = _memberships(zip(groups), len(groups))
        limits = _each(self.capacities, names, "capacities")
        return Built(PartitionMatroid(groups, dict(zip(names, limits, strict=True))), names, uses, limits)


class LaminarSpec(_MatroidSpec):
    """Levels go from the widest inwards, and a group's name is its path, such as "sales/north"."""

    kind: Literal["laminar"]
    levels: Columns
    capacities: list[Capacities]

    def build(self, items: Items) -> Built:
        if len(self.capacities) != len(self.levels):
            raise InputError(f"capacities needs one entry for each of the {len(self.levels)} levels.")
        paths, n = _tuples(items, self.levels), len(items.ids)
        # Escaping keeps the paths distinct where a label has a slash.
        paths = [tuple(label.replace("\\", "\\\\").replace("/", "\\/") for label in path) for path in paths]
        levels = [_memberships((["/".join(path[: k + 1])] for path in paths), n) for k in range(len(self.levels))]
        limits = [
            limit
            for (names, _), own in zip(levels, self.capacities, strict=True)
            for limit in _each(own, names, "capacities")
        ]
        uses = sparse.vstack([rows for _, rows in levels], "csr")
        constraint = LaminarMatroid(n, np.split(uses.indices, uses.indptr[1:-1]), limits)
        return Built(constraint, [name for names, _ in levels for name in names], uses, limits)


class GraphicSpec(_MatroidSpec):
    kind: Literal["graphic"]
    ends: Ends

    def build(self, items: Items) -> Built:
        return _with_rank(GraphicMatroid(_tuples(items, self.ends)), items)


class LinearSpec(_MatroidSpec):
    kind: Literal["linear"]
    vectors: Source | None = None

    def build(self, items: Items) -> Built:
        return _with_rank(LinearMatroid(items.matrix(self.vectors)), items)


MatroidSpec = Annotated[
    CardinalitySpec | PartitionSpec | LaminarSpec | GraphicSpec | LinearSpec, Field(discriminator="kind")
]


class MatchingSpec(Section):
    kind: Literal["matching"]
    ends: Columns
    capacities: Capacities = 1
    #: Whether equal texts in different columns are different vertices, as for workers and jobs that are numbered.
    separate: bool = False

    def build(self, items: Items) -> Built:
        edges = _tuples(items, self.ends)
        if self.separate:
            edges = [tuple(f"{column}/{end}" for column, end in zip(self.ends, edge, strict=True)) for edge in edges]
        names, uses = _memberships(edges, len(edges))
        limits = _each(self.capacities, names, "capacities")
        return Built(Matching(edges, dict(zip(names, limits, strict=True))), names, uses, limits)


class KnapsackSpec(Section):
    kind: Literal["knapsack"]
    costs: Column
    budget: Amount

    def build(self, items: Items) -> Built:
        costs = items.table.numbers(self.costs, low=0)
        return Built(
            Knapsack(costs, self.budget), items.names([self.costs]), sparse.csr_array(costs[None]), [self.budget]
        )


class PackingSpec(Section):
    """With `demands`, the uses are zeros and ones, and each counts as the item's demand."""

    kind: Literal["packing"]
    limits: Limits
    uses: Source | None = None
    tags: Column | None = None
    separator: Annotated[str, Field(min_length=1)] = "|"
    demands: Column | None = None

    @model_validator(mode="after")
    def _check(self) -> "PackingSpec":
        if self.uses and self.tags:
            raise ValueError("has both uses and tags, but takes one")
        return self

    def build(self, items: Items) -> Built:
        if self.tags is None:
            names, uses = items.names(self.uses), sparse.csr_array(items.matrix(self.uses, low=0).T)
        else:
            cells = items.table.texts(self.tags, may_be_empty=True)
            names, uses = _memberships((map(str.strip, cell.split(self.separator)) for cell in cells), len(cells))
        limits = _each(self.limits, names, "limits")
        if self.demands is None:
            return Built(Packing(uses, limits), names, uses, limits)
        demands = items.table.numbers(self.demands, low=0)
        return Built(ColumnRestricted(uses, demands, limits), names, sparse.csr_array(uses * demands), limits)


class TreeFlowSpec(Section):
    """The weights of the tree's edges are their capacities, unless `capacity` sets them all."""

    kind: Literal["tree_flow"]
    tree: EdgesFile
    ends: Ends
    capacity: Amount | None = None
    demands: Column | None = None

    def build(self, items: Items) -> Built:
        tree, n = self.tree.read(), len(items.ids)
        edges = list(zip(*(tree.table.texts(end) for end in tree.ends), strict=True))
        limits = tree.weights if self.capacity is None else np.full(len(edges), self.capacity)
        demands = np.ones(n) if self.demands is None else items.table.numbers(self.demands, low=0)
        pairs = _tuples(items, self.ends)
        flow = TreeFlow(edges, limits, pairs, demands)
        routes = route(edges, pairs)
        rows, columns = routes.edges.numpy(), routes.arms.numpy() // 2
        uses = sparse.csr_array((demands[columns], (rows, columns)), shape=(len(edges), n))
        return Built(flow, [" - ".join(edge) for edge in edges], uses, limits.tolist())


class MatchoidPart(Section):
    items: Ids
    matroid: MatroidSpec


class MatchoidSpec(Section):
    kind: Literal["matchoid"]
    parts: Annotated[list[MatchoidPart], Field(min_length=1)]

    def build(self, items: Items) -> Built:
        n, places = len(items.ids), [items.places(part.items) for part in self.parts]
        parts = [part.matroid.build(items.subset(own)) for part, own in zip(self.parts, places, strict=True)]
        pairs, identity = list(zip(places, parts, strict=True)), sparse.eye_array(n, format="csr")
        return Built(
            Matchoid(n, [(own, part.constraint) for own, part in pairs]),
            [f"part {number}: {name}" for number, part in enumerate(parts) for name in part.names],
            sparse.vstack([part.uses @ identity[own] for own, part in pairs], "csr"),
            [limit for part in parts for limit in part.limits],
        )


ConstraintSpec = Annotated[
    CardinalitySpec
    | PartitionSpec
    | LaminarSpec
    | GraphicSpec
    | LinearSpec
    | MatchingSpec
    | MatchoidSpec
    | KnapsackSpec
    | PackingSpec
    | TreeFlowSpec,
    Field(discriminator="kind"),
]
