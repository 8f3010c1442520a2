"""The `[[objectives]]` of the worst distance. Each has a solver of its own, and so stands alone."""

from functools import partial
from typing import Any, ClassVar, Literal, Self

import numpy as np
import torch
from pydantic import model_validator
from torch import Tensor

from torchsubmod._core.inputs import HOST
from torchsubmod.cli.files.matrices import Array
from torchsubmod.cli.items import Items
from torchsubmod.cli.kinds.clients import among_items
from torchsubmod.cli.kinds.distances import column_of_distances, distances_in, on_the_globe
from torchsubmod.cli.kinds.serving import Serving
from torchsubmod.cli.kinds.terms import Metric, Term
from torchsubmod.cli.service import Offers, Service
from torchsubmod.constraints.base import Constraint
from torchsubmod.objectives.base import SetFunction
from torchsubmod.objectives.similarity.table import PRECOMPUTED, table_of
from torchsubmod.solution import Solution
from torchsubmod.solvers.centers import centers
from torchsubmod.solvers.spread import spread


class WorstDistance(SetFunction):
    """The least distance within a set or, if it `is_radius`, the negated largest of a client. It is not submodular."""

    def __init__(self, X: Array, metric: str, clients: Array | None, is_radius: bool) -> None:
        super().__init__()
        self._X, self._metric, self._clients, self.is_radius = X, metric, clients, is_radius
        self._table = table_of(X, metric, clients)
        self.n = self._table.n

    def solve(self, c: Constraint, **options: Any) -> Solution:
        X = (
            self._X
            if self.device == HOST or not isinstance(self._X, np.ndarray)
            else torch.tensor(self._X, device=self.device)
        )
        return (partial(centers, represent=self._clients) if self.is_radius else spread)(X, c, self._metric, **options)

    def offers(self, members: np.ndarray) -> Offers:
        """Each client's nearest member."""
        distances, givers = self._table.nearest(torch.from_numpy(members), torch.arange(self._table.m, device=HOST))
        return Offers(givers.numpy(), np.arange(len(givers)), distances.numpy())

    def nearest_others(self, members: Tensor) -> Tensor:
        return self._table.nearest_others(members.cpu())

    def forward(self, mask: Tensor) -> Tensor:
        """For one set."""
        members = mask.nonzero()[:, 0].cpu()
        return (
            torch.tensor(-self.offers(members.numpy()).amounts.max())
            if self.is_radius
            else self.nearest_others(members).min()
        )


class CentersSpec(Serving):
    kind: Literal["centers"]
    metric: Metric | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if stray := self.model_dump(include={"factor", "given", "query", "private", "weights"}, exclude_defaults=True):
            raise ValueError(f"takes no {min(stray)}" + ". Include them by 'fixed'" * (min(stray) == "given"))
        if self.distances is False or (self.metric and not self.features):
            raise ValueError("has metric, which needs features" if self.metric else "needs distances")
        return self

    def _build(self, items: Items) -> Term:
        if self.features:
            is_global = not isinstance(self.features, str) and on_the_globe(items.names(self.features))
            points, clients = self._between_points(items, self.metric or ("haversine" if is_global else "euclidean"))
            others = None if points.clients is points.items else points.clients
            f, names = WorstDistance(points.items, points.metric, others, self.has_clients), clients.names
        else:
            column = self.distances or column_of_distances(items, self.matrix, is_sure=True)
            points, (matrix, names) = None, self._between_listed(items, distances_in(items, self.matrix, column))
            f = WorstDistance(matrix, PRECOMPUTED, None, self.has_clients)
        return Term(f, Service(names, None, "distance", False, f.offers, points) if self.has_clients else None)

    def _between_listed(self, items: Items, matrix: Array) -> tuple[Array, list[str]]:
        return self._listed(items, matrix)[:2]


class SpreadSpec(CentersSpec):
    has_clients: ClassVar[bool] = False
    kind: Literal["spread"]  # type: ignore[assignment]

    def _between_listed(self, items: Items, matrix: Array) -> tuple[Array, list[str]]:
        return among_items(items, self.matrix, matrix), items.ids
