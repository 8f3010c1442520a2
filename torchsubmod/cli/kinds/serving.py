"""The `[[objectives]]` that serve clients: facility location and coverage."""

from functools import partial
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
import torch
from pydantic import Field, model_validator
from scipy import sparse

from torchsubmod.cli.data import Column, Columns, Source
from torchsubmod.cli.files.matrices import Array
from torchsubmod.cli.items import Items
from torchsubmod.cli.kinds.clients import Clients, Weights, with_clients
from torchsubmod.cli.kinds.distances import (
    Distances,
    all_distances,
    column_of_distances,
    distances_in,
    on_the_globe,
    within,
)
from torchsubmod.cli.kinds.limits import Tagged
from torchsubmod.cli.kinds.terms import Informed, Metric, Objective, OnSimilarity, Term, points_of, rows_of
from torchsubmod.cli.loading import Amount
from torchsubmod.cli.messages import notify
from torchsubmod.cli.service import (
    Offers,
    Points,
    Service,
    best_offers,
    listed_offers,
    most_similar,
    nearest_offers,
    stored_offers,
    with_distances,
)
from torchsubmod.errors import InputError
from torchsubmod.objectives.coverage import Coverage
from torchsubmod.objectives.facility_location.function import FacilityLocation
from torchsubmod.objectives.similarity.building import similarity
from torchsubmod.objectives.similarity.distances import DISTANCES
from torchsubmod.objectives.similarity.neighbours import within_radius


class Serving(Objective, Informed):
    has_clients: ClassVar[bool] = True
    matrix: Source | None = None
    features: Source | None = None
    client_features: Columns | None = None
    distances: Distances = None
    weights: Weights = None

    @model_validator(mode="after")
    def _check_features(self) -> Self:
        if self.features is None and self.client_features:
            raise ValueError("has client_features, which needs features")
        if self.features and (self.distances is not None or self.matrix):
            raise ValueError(f"has both {'matrix' if self.matrix else 'distances'} and features, but takes one")
        return self

    def _between_points(self, items: Items, metric: str) -> tuple[Points, Clients]:
        if not items.clients:
            if self.client_features:
                raise InputError("client_features are columns of data.clients, and the config has none.")
            return points_of(items, self.features, metric), Clients(items.ids, True)
        if not (columns := self.client_features):
            if not isinstance(self.features, list):
                raise InputError("name the clients' columns in client_features.")
            # By name, so that the order of the columns in the two files doesn't matter.
            columns = [items.table.name(k - 1) if items.table.header else k for k in items.table.expand(self.features)]
        return points_of(items, self.features, metric, columns), Clients(items.clients.ids, True)

    def _listed(self, items: Items, matrix: Array) -> tuple[Array, list[str], np.ndarray | None]:
        """With the clients' names and weights."""
        matrix, clients = with_clients(items, matrix, Clients.of(items, self.matrix))
        return matrix, clients.names, clients.weights(items, self.weights)


class FacilityLocationSpec(Serving, OnSimilarity):
    kind: Literal["facility_location"]
    dense: bool | None = None
    eta: Amount = 1.0
    nu: Amount = 1.0
    opening_costs: Column | None = None
    #: What a unit of weight costs over a unit of distance.
    rate: Annotated[float, Field(gt=0, allow_inf_nan=False)] = 1.0

    @model_validator(mode="after")
    def _check_rate(self) -> Self:
        if self.opening_costs is None and self.rate != 1:
            raise ValueError("has rate, which needs opening_costs")
        return self

    def _build(self, items: Items) -> Term:
        if self.opening_costs is not None:
            return self._with_opening_costs(items, items.table.numbers(self.opening_costs, low=0))
        if self.query or self.private:
            return Term(self._informed(items))
        if self.features:
            points, clients = self._between_points(items, self.metric)
            weights = clients.weights(items, self.weights)
            options = self.model_dump(include={"neighbors", "approximate", "gamma", "dense"})
            f = FacilityLocation.from_features(
                points.items, self.metric, represent=_others(points), weights=weights, **options
            )
            if self.metric in DISTANCES:
                return Term(
                    f, Service(clients.names, weights, "distance", False, partial(nearest_offers, points), points)
                )
            offers_of = (
                partial(stored_offers, f.similarity)
                if hasattr(f, "similarity")
                else partial(most_similar, points, self.gamma)
            )
            return Term(f, Service(clients.names, weights, "similarity", False, offers_of, points))
        if column := self._column_of_distances(items):
            matrix, names, weights = self._listed(items, distances_in(items, self.matrix, column))
            service = Service(names, weights, "distance", False, partial(best_offers, matrix, sign=-1))
            return Term(FacilityLocation.from_distances(matrix, weights), service)
        matrix, names, weights = self._listed(items, items.matrix(self.matrix, low=0))
        service = Service(names, weights, "similarity", False, partial(best_offers, matrix, sign=1))
        return Term(FacilityLocation(matrix, weights), service)

    def _with_opening_costs(self, items: Items, costs: np.ndarray) -> Term:
        unfit = self.model_dump(
            include={"query", "private", "neighbors", "approximate", "dense"}, exclude_defaults=True
        )
        if unfit or self.distances is False or self.metric not in DISTANCES:
            raise InputError(f"opening_costs add to distances, and don't go with {min(unfit, default='similarities')}.")
        if self.features:
            if "metric" not in self.model_fields_set:
                raise InputError("opening_costs add to distances, so say which. Set metric, such as 'euclidean'.")
            points, clients = self._between_points(items, self.metric)
            matrix, names, weights = all_distances(points), clients.names, clients.weights(items, self.weights)
        else:
            column = self.distances or column_of_distances(items, self.matrix, is_sure=True)
            points, (matrix, names, weights) = None, self._listed(items, distances_in(items, self.matrix, column))
        f = FacilityLocation.from_distances(self.rate * matrix, weights, opening_costs=costs)
        offers_of = partial(best_offers, matrix, sign=-1)
        return Term(f, Service(names, weights, "distance", False, offers_of, points, has_opening_costs=True))

    def _column_of_distances(self, items: Items) -> bool | str | int:
        return column_of_distances(items, self.matrix, False) if self.distances is None else self.distances

    def _informed(self, items: Items) -> FacilityLocation:
        matrix: Any
        if self.features:
            points, clients = self._between_points(items, self.metric)
            matrix = similarity(
                points.items,
                self.metric,
                self.neighbors,
                represent=_others(points),
                gamma=self.gamma,
                approximate=self.approximate,
            )
            weights = clients.weights(items, self.weights)
        elif self._column_of_distances(items):
            raise InputError("query and private need similarities, not distances.")
        else:
            matrix, _, weights = self._listed(items, items.matrix(self.matrix, low=0))
        f = FacilityLocation(matrix, weights)
        f = f.mutual_information(rows_of(matrix, items, self.query), self.eta) if self.query else f
        return f.conditional_gain(rows_of(matrix, items, self.private), self.nu) if self.private else f


class CoverageSpec(Serving, Tagged):
    kind: Literal["coverage"]
    at_least: float | None = None
    radius: Amount | None = None
    metric: Metric | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.tags and (self.matrix or self.features or self.radius is not None or self.at_least is not None):
            raise ValueError("has tags, and so takes none of matrix, features, radius and at_least")
        if self.radius is None and (self.features or self.distances):
            raise ValueError(f"has {'features' if self.features else 'distances'}, which needs a radius")
        if self.radius is not None and (self.at_least is not None or self.distances is False):
            raise ValueError(
                "has a radius, which is for distances, and so takes neither at_least nor distances = false"
            )
        if self.metric and not self.features:
            raise ValueError("has metric, which needs features")
        return self

    def _build(self, items: Items) -> Term:
        f, service = self._around_points(items) if self.features else self._from_lists(items)
        if not (self.query or self.private):
            return Term(f, service)
        query, private = (
            f.incidence.dense_rows(torch.from_numpy(items.places(ids))) for ids in (self.query, self.private)
        )
        f = f.mutual_information(query) if self.query else f
        return Term(f.conditional_gain(private) if self.private else f)

    def _around_points(self, items: Items) -> tuple[Coverage, Service]:
        is_global = not isinstance(self.features, str) and on_the_globe(items.names(self.features))
        if is_global and not self.metric:
            notify("The features are latitude and longitude, so the radius is in km. If not, set metric.")
        points, clients = self._between_points(items, self.metric or ("haversine" if is_global else "euclidean"))
        weights = clients.weights(items, self.weights)
        f = Coverage.from_features(
            points.items, self.radius or 0, points.metric, represent=_others(points), weights=weights
        )

        def offers_of(members: np.ndarray) -> Offers:
            # f may list only the first of equal clients.
            near = within_radius(points.items[members], self.radius or 0, points.metric, points.clients, True)
            offers = stored_offers(near, np.arange(len(members)))
            return with_distances(points, members, *offers[:2]) if points.metric in DISTANCES else offers

        return f, Service(
            clients.names, weights, "distance" if points.metric in DISTANCES else "chance", True, offers_of, points
        )

    def _from_lists(self, items: Items) -> tuple[Coverage, Service]:
        if self.tags is not None:
            names, rows = self._tags(items, self.weights)
            matrix, clients = with_clients(items, sparse.csr_array(rows.T), Clients(names, True))
            names, weights = clients.names, clients.weights(items, self.weights)
        elif self.radius is not None:
            column = self.distances or column_of_distances(items, self.matrix, is_sure=True)
            near, names, weights = self._listed(
                items, within(distances_in(items, self.matrix, column, self.radius), self.radius)
            )
            near = sparse.csr_array(near)
            ones = sparse.csr_array((np.ones(near.nnz), near.indices, near.indptr), near.shape)
            return Coverage(ones, weights), Service(names, weights, "distance", True, partial(listed_offers, near))
        else:
            matrix, names, weights = self._listed(items, self._chances(items))
        return Coverage(matrix, weights), Service(names, weights, "chance", True, partial(listed_offers, matrix))

    def _chances(self, items: Items) -> Array:
        is_graph, relation = items.source(self.matrix) == "graph", items.relation(self.matrix)
        for position in relation.links.distances()[:1] if relation and not is_graph and self.distances is None else ():
            assert relation
            where = relation.links.table.place(position)
            if position == relation.links.weight:
                raise InputError(f"{where} seems to hold distances. Set radius, or else distances = false.")
            notify(f"{where}: not used, so every pair covers. For a limit on it, set radius.")
        chances = items.matrix(self.matrix, low=0)
        if self.at_least is not None:
            chances = chances >= self.at_least if self.at_least > 0 else chances > 0
        return (chances + sparse.eye_array(len(items.ids), format="csr")) > 0 if is_graph else chances


def _others(points: Points) -> Array | None:
    return None if points.clients is points.items else points.clients
