"""The `[[objectives]]` of a config, one class for each kind. Those with clients are in `serving`."""

import re
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from torchsubmod.cli.data import Column, Ids, Source
from torchsubmod.cli.items import Items
from torchsubmod.cli.kinds.clients import Clients, square
from torchsubmod.cli.kinds.constraints import MatroidSpec
from torchsubmod.cli.kinds.distances import all_distances
from torchsubmod.cli.kinds.serving import CoverageSpec, FacilityLocationSpec
from torchsubmod.cli.kinds.terms import Distance, Informed, Metric, Objective, OnSimilarity, Term, points_of, rows_of
from torchsubmod.cli.kinds.worst import CentersSpec, SpreadSpec
from torchsubmod.cli.loading import Amount
from torchsubmod.cli.messages import notify
from torchsubmod.errors import InputError
from torchsubmod.objectives.concave.function import FeatureBased, SaturatedCoverage
from torchsubmod.objectives.log_determinant.function import LogDeterminant
from torchsubmod.objectives.modular import Modular
from torchsubmod.objectives.quadratic.function import Quadratic
from torchsubmod.objectives.quadratic.graph_cut import GraphCut
from torchsubmod.objectives.similarity.building import similarity


class ModularSpec(Objective):
    kind: Literal["modular"]
    weights: Column | None = None
    negate: bool = False

    def _build(self, items: Items) -> Term:
        weights = np.ones(len(items.ids)) if self.weights is None else items.table.numbers(self.weights)
        return Term(Modular(-weights if self.negate else weights))


class WeightedRankSpec(Objective):
    kind: Literal["weighted_rank"]
    weights: Column
    matroid: MatroidSpec

    def _build(self, items: Items) -> Term:
        return Term(self.matroid.matroid(items).weighted_rank(items.table.numbers(self.weights, low=0)))


class FeatureBasedSpec(Objective):
    kind: Literal["feature_based"]
    features: Source | None = None
    concave: Literal["sqrt", "log1p"] | Amount = "sqrt"
    weights: list[Amount] | dict[str, Amount] | None = None

    def _build(self, items: Items) -> Term:
        weights = Clients.of(items, self.features).weights(items, self.weights)
        return Term(FeatureBased(items.matrix(self.features, low=0), self.concave, weights))


class _AmongItems(OnSimilarity):
    def _similarity(self, items: Items) -> Any:
        return similarity(
            self._points(items).items, self.metric, self.neighbors, gamma=self.gamma, approximate=self.approximate
        )


class GraphCutSpec(_AmongItems, Informed):
    kind: Literal["graph_cut"]
    tradeoff: Amount = 1.0
    nu: Amount = 1.0
    negate: bool = False

    def _build(self, items: Items) -> Term:
        matrix = self._similarity(items) if self.features else square(items, self.matrix, low=0)
        f = GraphCut(matrix, self.tradeoff)
        if self.negate:
            if self.query or self.private:
                raise InputError("a negated cut takes neither query nor private.")
            return Term(Modular(np.zeros(f.n)) - f)
        if self.query and self.private:
            raise InputError("a cut takes query or private, not both.")
        if self.query:
            return Term(f.mutual_information(rows_of(matrix, items, self.query)))
        return Term(f.conditional_gain(rows_of(matrix, items, self.private), self.nu) if self.private else f)


class QuadraticSpec(Objective):
    """With `features`, a pair is worth its distance."""

    kind: Literal["quadratic"]
    matrix: Source | None = None
    features: Source | None = None
    metric: Distance = "euclidean"
    weights: Column | None = None
    negate: bool = False

    def _build(self, items: Items) -> Term:
        if self.features and self.matrix:
            raise InputError("it has both matrix and features, but takes one.")
        if self.features:
            pairs: Any = all_distances(points_of(items, self.features, self.metric))
            np.fill_diagonal(pairs, 0)
        else:
            pairs = square(items, self.matrix, low=-np.inf)
        try:
            f = Quadratic(pairs, None if self.weights is None else items.table.numbers(self.weights))
        except InputError as error:
            ids = items.ids
            text = re.sub(
                r"pairs\[(\d+), (\d+)\]", lambda at: f"the pair {ids[int(at[1])], ids[int(at[2])]}", str(error)
            )
            raise InputError(text + " data.graph lists each pair once." * (self.matrix == "pairs")) from None
        return Term(Modular(np.zeros(f.n)) - f if self.negate else f)


class SaturatedCoverageSpec(_AmongItems):
    kind: Literal["saturated_coverage"]
    fraction: Amount = 0.1

    def _build(self, items: Items) -> Term:
        if self.features:
            return Term(SaturatedCoverage(self._similarity(items), self.fraction))
        self._announce_distances(items)
        return Term(SaturatedCoverage(items.matrix(self.matrix, low=0), self.fraction))

    def _announce_distances(self, items: Items) -> None:
        if (relation := items.relation(self.matrix)) and (
            weight := relation.links.weight
        ) in relation.links.distances():
            notify(
                f"{relation.links.table.place(weight)}: taken as similarities, so more is better. If not, convert it."
            )


class LogDeterminantSpec(OnSimilarity):
    kind: Literal["log_determinant"]
    metric: Metric = "rbf"
    dense: bool | None = None
    regularizer: Amount = 1.0
    private: Ids = []
    nu: Amount = 1.0

    def _build(self, items: Items) -> Term:
        if self.features is None:
            f = LogDeterminant(square(items, self.matrix, low=-np.inf), self.regularizer)
        else:
            options: dict[str, Any] = self.model_dump(include={"neighbors", "gamma", "regularizer"})
            options["dense"] = True if self.private else self.dense
            f = LogDeterminant.from_features(self._points(items).items, self.metric, **options)
        if not self.private:
            return Term(f)
        cross = rows_of(f.kernel, items, self.private)
        return Term(f.conditional_gain(cross, rows_of(cross.T, items, self.private), self.nu))


ObjectiveSpec = Annotated[
    ModularSpec
    | CoverageSpec
    | FacilityLocationSpec
    | GraphCutSpec
    | QuadraticSpec
    | CentersSpec
    | SpreadSpec
    | FeatureBasedSpec
    | SaturatedCoverageSpec
    | LogDeterminantSpec
    | WeightedRankSpec,
    Field(discriminator="kind"),
]
