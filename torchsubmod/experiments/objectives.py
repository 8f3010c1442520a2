"""The `[[objectives]]` of a config, one class for each kind."""

from abc import abstractmethod
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field, model_validator
from scipy import sparse

from torchsubmod.errors import InputError
from torchsubmod.experiments.constraints import MatroidSpec
from torchsubmod.experiments.data import Column, Ids, Items, Source
from torchsubmod.experiments.files.matrices import Array
from torchsubmod.experiments.loading import Amount, Positive, Section
from torchsubmod.objectives.base import SetFunction
from torchsubmod.objectives.concave.feature_based import FeatureBased
from torchsubmod.objectives.concave.saturated_coverage import SaturatedCoverage
from torchsubmod.objectives.coverage.function import Coverage
from torchsubmod.objectives.facility_location.function import FacilityLocation
from torchsubmod.objectives.graph_cut.function import GraphCut
from torchsubmod.objectives.log_determinant.function import LogDeterminant
from torchsubmod.objectives.modular import Modular
from torchsubmod.objectives.similarity.building import similarity


class _Objective(Section):
    factor: Amount = 1.0
    given: Ids = []

    @abstractmethod
    def _build(self, items: Items) -> SetFunction: ...

    def build(self, items: Items) -> SetFunction:
        f = self._build(items)
        f = f.given(items.places(self.given)) if self.given else f
        return f if self.factor == 1 else self.factor * f


class ModularSpec(_Objective):
    kind: Literal["modular"]
    weights: Column | None = None
    negate: bool = False

    def _build(self, items: Items) -> SetFunction:
        weights = np.ones(len(items.ids)) if self.weights is None else items.table.numbers(self.weights)
        return Modular(-weights if self.negate else weights)


class WeightedRankSpec(_Objective):
    kind: Literal["weighted_rank"]
    weights: Column
    matroid: MatroidSpec

    def _build(self, items: Items) -> SetFunction:
        return self.matroid.matroid(items).weighted_rank(items.table.numbers(self.weights, low=0))


class _Informed(Section):
    """`query` and `private` are items, whose own rows describe them."""

    query: Ids = []
    private: Ids = []


def _rows(matrix: Any, items: Items, ids: list[str]) -> Any:
    places = items.places(ids)
    return (
        matrix.index_select(0, matrix.new_tensor(places).long()) if hasattr(matrix, "index_select") else matrix[places]
    )


class CoverageSpec(_Objective, _Informed):
    kind: Literal["coverage"]
    matrix: Source | None = None
    weights: list[Amount] | Column | None = None
    at_least: float | None = None

    def _build(self, items: Items) -> SetFunction:
        chances: Array = items.matrix(self.matrix, low=0)
        if self.at_least is not None:
            chances = chances >= self.at_least if self.at_least > 0 else chances > 0
        if items.source(self.matrix) == "graph":
            chances = (chances + sparse.eye_array(len(items.ids), format="csr")) > 0
        weights = items.table.numbers(self.weights, low=0) if isinstance(self.weights, str | int) else self.weights
        f = Coverage(chances, weights)
        f = f.mutual_information(_rows(chances, items, self.query)) if self.query else f
        return f.conditional_gain(_rows(chances, items, self.private)) if self.private else f


class FeatureBasedSpec(_Objective):
    kind: Literal["feature_based"]
    features: Source | None = None
    concave: Literal["sqrt", "log1p"] | Amount = "sqrt"
    weights: list[Amount] | None = None

    def _build(self, items: Items) -> SetFunction:
        return FeatureBased(items.matrix(self.features, low=0), self.concave, self.weights)


class _OnSimilarity(_Objective):
    matrix: Source | None = None
    features: Source | None = None
    metric: Literal["sqeuclidean", "euclidean", "cosine", "rbf"] = "sqeuclidean"
    neighbors: Positive | None = None
    gamma: Amount | None = None

    @model_validator(mode="after")
    def _check(self) -> "_OnSimilarity":
        stray = self.model_dump(include={"metric", "neighbors", "gamma"}, exclude_defaults=True)
        if self.features is None and stray:
            raise ValueError(f"has {min(stray)}, which needs features")
        if self.features and self.matrix:
            raise ValueError("has both matrix and features, but takes one")
        return self

    def _similarity(self, items: Items, low: float = 0) -> Any:
        if self.features is None:
            return items.matrix(self.matrix, low)
        return similarity(items.matrix(self.features), self.metric, self.neighbors, gamma=self.gamma)


class FacilityLocationSpec(_OnSimilarity, _Informed):
    kind: Literal["facility_location"]
    eta: Amount = 1.0
    nu: Amount = 1.0

    def _build(self, items: Items) -> SetFunction:
        f = FacilityLocation(matrix := self._similarity(items))
        f = f.mutual_information(_rows(matrix, items, self.query), self.eta) if self.query else f
        return f.conditional_gain(_rows(matrix, items, self.private), self.nu) if self.private else f


class GraphCutSpec(_OnSimilarity, _Informed):
    kind: Literal["graph_cut"]
    tradeoff: Amount = 1.0
    nu: Amount = 1.0

    def _build(self, items: Items) -> SetFunction:
        f = GraphCut(matrix := self._similarity(items), self.tradeoff)
        if self.query and self.private:
            raise InputError("a cut takes query or private, not both.")
        if self.query:
            return f.mutual_information(_rows(matrix, items, self.query))
        return f.conditional_gain(_rows(matrix, items, self.private), self.nu) if self.private else f


class SaturatedCoverageSpec(_OnSimilarity):
    kind: Literal["saturated_coverage"]
    fraction: Amount = 0.1

    def _build(self, items: Items) -> SetFunction:
        return SaturatedCoverage(self._similarity(items), self.fraction)


class LogDeterminantSpec(_OnSimilarity):
    kind: Literal["log_determinant"]
    metric: Literal["sqeuclidean", "euclidean", "cosine", "rbf"] = "rbf"
    regularizer: Amount = 1.0
    private: Ids = []
    nu: Amount = 1.0

    def _build(self, items: Items) -> SetFunction:
        if self.features is None:
            f = LogDeterminant(items.matrix(self.matrix), self.regularizer)
        else:
            options = {"gamma": self.gamma, "regularizer": self.regularizer}
            f = LogDeterminant.from_features(items.matrix(self.features), self.metric, self.neighbors, **options)  # type: ignore[arg-type]
        if not self.private:
            return f
        cross = _rows(f.kernel, items, self.private)
        return f.conditional_gain(cross, _rows(cross.T, items, self.private), self.nu)


ObjectiveSpec = Annotated[
    ModularSpec
    | CoverageSpec
    | FacilityLocationSpec
    | GraphCutSpec
    | FeatureBasedSpec
    | SaturatedCoverageSpec
    | LogDeterminantSpec
    | WeightedRankSpec,
    Field(discriminator="kind"),
]
