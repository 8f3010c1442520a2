"""The `[[constraints]]` of a config, one class for each kind."""

from typing import Annotated, Literal

import numpy as np
from pydantic import Field
from scipy import sparse

from torchsubmod._core.trees import numbered_tree, route
from torchsubmod.cli.data import Column, Columns, EdgesFile, Ids, Marks, Source
from torchsubmod.cli.items import Items, memberships
from torchsubmod.cli.kinds.limits import Built, Capacities, Limits, LinearUses, all_of, each, groups_of
from torchsubmod.cli.kinds.rules import ConflictsSpec, RequiresSpec, ShareSpec, SumSpec
from torchsubmod.cli.loading import Amount, Count, Section
from torchsubmod.constraints.flows import ColumnRestricted, TreeFlow
from torchsubmod.constraints.linear import AtLeast, Exactly, Fixed, Quotas
from torchsubmod.constraints.matchoid import Matchoid
from torchsubmod.constraints.matroid import GraphicMatroid, LinearMatroid, Matroid
from torchsubmod.constraints.packing import Knapsack, Packing
from torchsubmod.constraints.quotas import Cardinality, LaminarMatroid, Matching, PartitionMatroid
from torchsubmod.errors import InputError

Ends = Annotated[list[Column], Field(min_length=2, max_length=2)]


class ExactlySpec(Section):
    kind: Literal["exactly"]
    k: Count

    def build(self, items: Items) -> Built:
        return Built(Exactly(len(items.ids), self.k), ["items"], all_of(items), [self.k], [self.k])


class QuotasSpec(Section):
    kind: Literal["quotas"]
    groups: Column
    at_least: Capacities = 0
    at_most: Capacities | None = None

    def build(self, items: Items) -> Built:
        groups, names, uses = groups_of(items, self.groups, self.at_least, self.at_most)
        needs = each(self.at_least, names, "at_least", {"*": 0})
        limits = each(self.at_most, names, "at_most", {"*": None})
        most = {name: limit for name, limit in zip(names, limits, strict=True) if limit is not None}
        return Built(Quotas(groups, dict(zip(names, needs, strict=True)), most), names, uses, limits, needs)


class AtLeastSpec(LinearUses):
    kind: Literal["at_least"]
    needs: Limits

    def build(self, items: Items) -> Built:
        names, uses = self.rows(items, self.needs)
        needs = each(self.needs, names, "needs", {"*": 0})
        return Built(AtLeast(uses, needs), names, uses, [None] * len(names), needs)


class FixedSpec(Section):
    kind: Literal["fixed"]
    include: Ids | Marks = []
    exclude: Ids | Marks = []

    def build(self, items: Items) -> Built:
        masks = np.zeros((2, len(items.ids)), dtype=bool)
        masks[0, items.places(self.include)] = masks[1, items.places(self.exclude)] = True
        for place in np.flatnonzero(masks.all(0))[:1]:
            raise InputError(f"{items.ids[place]!r} is both in include and in exclude. Take it out of one.")
        count, uses = int(masks[0].sum()), sparse.csr_array(masks.astype(float))
        return Built(Fixed(len(items.ids), *masks), ["included", "excluded"], uses, [count, 0], [count, 0])


class _MatroidSpec(Section):
    def build(self, items: Items) -> Built:
        raise NotImplementedError

    def matroid(self, items: Items) -> Matroid:
        constraint = self.build(items).constraint
        assert isinstance(constraint, Matroid)
        return constraint


def _with_rank(matroid: Matroid, items: Items) -> Built:
    ones = np.ones(matroid.n)
    return Built(matroid, ["rank"], all_of(items), [int(matroid.max_weight(ones > 0, ones).sum())])


class CardinalitySpec(_MatroidSpec):
    kind: Literal["cardinality"]
    k: Count

    def build(self, items: Items) -> Built:
        return Built(Cardinality(len(items.ids), self.k), ["items"], all_of(items), [self.k])


class PartitionSpec(_MatroidSpec):
    kind: Literal["partition"]
    groups: Column
    capacities: Capacities

    def build(self, items: Items) -> Built:
        groups, names, uses = groups_of(items, self.groups, self.capacities)
        limits = each(self.capacities, names, "capacities")
        return Built(PartitionMatroid(groups, dict(zip(names, limits, strict=True))), names, uses, limits)


class LaminarSpec(_MatroidSpec):
    """Levels go from the widest inwards, and a group's name is its path, such as "sales/north"."""

    kind: Literal["laminar"]
    levels: Columns
    capacities: list[Capacities]

    def build(self, items: Items) -> Built:
        if len(self.capacities) != len(self.levels):
            raise InputError(f"capacities needs one entry for each of the {len(self.levels)} levels.")
        paths, n = list(zip(*map(items.table.labels, self.levels), strict=True)), len(items.ids)
        # Escaping keeps the paths distinct where a label has a slash.
        paths = [tuple(label.replace("\\", "\\\\").replace("/", "\\/") for label in path) for path in paths]
        levels = [memberships((["/".join(path[: k + 1])] for path in paths), n) for k in range(len(self.levels))]
        limits = [
            limit
            for (names, _), own in zip(levels, self.capacities, strict=True)
            for limit in each(own, names, "capacities")
        ]
        uses = sparse.vstack([rows for _, rows in levels], "csr")
        constraint = LaminarMatroid(n, np.split(uses.indices, uses.indptr[1:-1]), limits)
        return Built(constraint, [name for names, _ in levels for name in names], uses, limits)


class GraphicSpec(_MatroidSpec):
    kind: Literal["graphic"]
    ends: Ends

    def build(self, items: Items) -> Built:
        return _with_rank(GraphicMatroid(items.table.ends(self.ends)), items)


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
        edges = items.table.ends(self.ends)
        if self.separate:
            edges = [tuple(f"{column}/{end}" for column, end in zip(self.ends, edge, strict=True)) for edge in edges]
        names, uses = memberships(edges, len(edges))
        limits = each(self.capacities, names, "capacities")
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


class PackingSpec(LinearUses):
    """With `demands`, the uses are zeros and ones, and each counts as the item's demand."""

    kind: Literal["packing"]
    limits: Limits
    demands: Column | None = None

    def build(self, items: Items) -> Built:
        names, uses = self.rows(items, self.limits)
        limits = each(self.limits, names, "limits")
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
        tree, n = self.tree.read(items.table.spellings), len(items.ids)
        edges = tree.table.ends(tree.ends)
        items.accounts.append(tree.table.account)
        limits = tree.weights if self.capacity is None else np.full(len(edges), self.capacity)
        demands = np.ones(n) if self.demands is None else items.table.numbers(self.demands, low=0)
        pairs = items.table.ends(self.ends)
        flow = TreeFlow(edges, limits, pairs, demands)
        routes = route(*numbered_tree(edges, pairs))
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
    | TreeFlowSpec
    | ExactlySpec
    | QuotasSpec
    | AtLeastSpec
    | FixedSpec
    | RequiresSpec
    | ConflictsSpec
    | ShareSpec
    | SumSpec,
    Field(discriminator="kind"),
]
