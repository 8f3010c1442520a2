"""What the objectives of a config share."""

from abc import abstractmethod
from dataclasses import replace
from typing import Any, ClassVar, Literal, NamedTuple, Self

from pydantic import model_validator

from torchsubmod.cli.data import Columns, Ids, Marks, Source
from torchsubmod.cli.files.names import EAST, NORTH
from torchsubmod.cli.items import Items
from torchsubmod.cli.kinds.distances import on_the_globe
from torchsubmod.cli.loading import Amount, Positive, Section
from torchsubmod.cli.messages import notify
from torchsubmod.cli.service import Points, Service
from torchsubmod.objectives.base import SetFunction

Distance = Literal["sqeuclidean", "euclidean", "manhattan", "haversine", "jaccard"]
Metric = Literal[Distance, "cosine", "rbf"]


class Term(NamedTuple):
    f: SetFunction
    service: Service | None = None


class Objective(Section):
    has_clients: ClassVar[bool] = False
    factor: Amount = 1.0
    given: Ids | Marks = []

    @abstractmethod
    def _build(self, items: Items) -> Term: ...

    def build(self, items: Items) -> Term:
        f, service = self._build(items)
        if self.given:
            given = tuple(dict.fromkeys(items.places(self.given).tolist()))
            f, service = f.given(list(given)), service and replace(service, given=given)
        return Term(f if self.factor == 1 else self.factor * f, service)


class Informed(Section):
    """`query` and `private` are items, whose own rows describe them."""

    query: Ids = []
    private: Ids = []


class OnSimilarity(Objective):
    matrix: Source | None = None
    features: Source | None = None
    metric: Metric = "sqeuclidean"
    neighbors: Positive | None = None
    approximate: bool = False
    gamma: Amount | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        stray = self.model_dump(include={"metric", "neighbors", "approximate", "gamma", "dense"}, exclude_defaults=True)
        if self.features is None and stray:
            raise ValueError(f"has {min(stray)}, which needs features")
        if self.features and self.matrix:
            raise ValueError("has both matrix and features, but takes one")
        return self

    def _points(self, items: Items) -> Points:
        return points_of(items, self.features, self.metric)


def rows_of(matrix: Any, items: Items, ids: list[str]) -> Any:
    places = items.places(ids)
    return (
        matrix.index_select(0, matrix.new_tensor(places).long()) if hasattr(matrix, "index_select") else matrix[places]
    )


def points_of(items: Items, features: Source | None, metric: str, of_clients: Columns | None = None) -> Points:
    """The clients are the items, unless `of_clients` names the same features in their own table."""
    own, names = items.matrix(features), [] if isinstance(features, str) else items.names(features)
    clients = own if of_clients is None or items.clients is None else items.clients.table.matrix(of_clients)
    if metric != "haversine":
        if on_the_globe(names):
            notify(
                f"{names[0]!r} and {names[1]!r} count as a flat grid. For distances in km, set metric = 'haversine'."
            )
        return Points(own, clients, metric, names)
    order, placed = _latitude_first(names), own
    if order == [1, 0]:
        placed, names = own[:, order], names[::-1]
    if clients is own or not (items.clients and of_clients):
        return Points(placed, placed, metric, names)
    theirs = _latitude_first(items.clients.table.names(of_clients))
    return Points(placed, clients[:, theirs] if theirs == [1, 0] else clients, metric, names)


def _latitude_first(names: list[str]) -> list[int] | None:
    if not (order := on_the_globe(names, (NORTH, EAST)) or on_the_globe(names)) and len(names) == 2:
        notify(f"{names[0]!r} counts as the latitude and {names[1]!r} as the longitude. If not, change their order.")
    return order
