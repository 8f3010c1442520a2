"""The `[[constraints]]` with entries of any signs or for pairs: prerequisites, conflicts, shares and sums."""

import math
from dataclasses import dataclass
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator
from scipy import sparse

from torchsubmod._core.matrices import SparseMatrix
from torchsubmod.cli.data import Column, Columns, EdgesFile, Ids, Marks, Source
from torchsubmod.cli.files.spellings import places_among, why_missing
from torchsubmod.cli.items import Items
from torchsubmod.cli.kinds.distances import on_the_globe
from torchsubmod.cli.kinds.limits import Built, each, groups_of
from torchsubmod.cli.kinds.terms import Distance, points_of
from torchsubmod.cli.loading import Amount, Section
from torchsubmod.cli.messages import notify
from torchsubmod.constraints.base import Constraint
from torchsubmod.constraints.linear import Linear
from torchsubmod.constraints.pairs import Conflicts, Requires
from torchsubmod.errors import InputError
from torchsubmod.objectives.similarity.neighbours import within_radius

Fraction = Annotated[float, Field(ge=0, le=1)]
Signed = Annotated[float, Field(allow_inf_nan=False)]


class _Pairs(Section):
    """The pairs from all these places count."""

    pairs: list[Annotated[Ids, Field(min_length=2, max_length=2)]] = []
    #: In which each item names the others.
    column: Column | None = None
    separator: Annotated[str, Field(min_length=1)] = "|"
    links: EdgesFile | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not self.model_fields_set & {"pairs", "column", "links", "within"}:
            raise ValueError("needs pairs, column or links")
        return self

    def _places(self, items: Items) -> np.ndarray:
        found = [items.places([id_ for pair in self.pairs for id_ in pair]).reshape(-1, 2)]
        if self.column is not None:
            found.append(self._in_column(items, self.column))
        if self.links:
            from torchsubmod.cli.files.top_rows import Known

            links = self.links.read(items.spellings, Known(set(items.ids)))
            items.accounts.append(links.table.account)
            if isinstance(self, RequiresSpec) and links.table.header and not self.links.source:
                first, second = map(links.table.place, links.ends)
                notify(f"{first}: taken to need the item in {second}. If not, set source and target.")
            found.append(np.c_[links.places(0, items.ids), links.places(1, items.ids)])
        return np.concatenate(found)

    def _in_column(self, items: Items, column: Column) -> np.ndarray:
        cells, ids = items.table.texts(column, may_be_empty=True), set(items.ids)
        # An id may hold the separator.
        lists = ([cell] if cell in ids else cell.split(self.separator) for cell in cells)
        named = [(row, other.strip()) for row, others in enumerate(lists) for other in others if other.strip()]
        places = places_among([other for _, other in named], items.ids, items.spellings)
        for row, other in (named[k] for k in np.flatnonzero(places < 0)[:1]):
            remedy = f". Several are parted by {self.separator!r}, or by what separator says. For none, leave it empty"
            items.table.refuse(row, column, f"there is no item {other!r}{why_missing(other, items.ids) or remedy}")
        return np.c_[np.array([row for row, _ in named], dtype=int), places]


@dataclass(frozen=True, kw_only=True)
class _BuiltOfPairs(Built):
    """It reports one count, since there may be millions."""

    pairs: np.ndarray
    #: Whether each end is chosen in a pair that is broken.
    broken: tuple[bool, bool]

    @classmethod
    def of(cls, constraint: Constraint, pairs: np.ndarray, broken: tuple[bool, bool]) -> Self:
        no_uses = sparse.csr_array((1, constraint.n))
        return cls(constraint, ["rules met"], no_uses, [len(pairs)], [len(pairs)], pairs=pairs, broken=broken)

    def use(self, mask: np.ndarray) -> list[dict[str, Any]]:
        return [super().use(mask)[0] | {"used": int((mask[self.pairs] != self.broken).any(1).sum())}]


class RequiresSpec(_Pairs):
    kind: Literal["requires"]

    def build(self, items: Items) -> Built:
        pairs = self._places(items)
        return _BuiltOfPairs.of(Requires(len(items.ids), pairs), pairs, (True, False))


class ConflictsSpec(_Pairs):
    kind: Literal["conflicts"]
    within: Amount | None = None
    features: Columns | None = None
    metric: Distance | None = None

    @model_validator(mode="after")
    def _check_features(self) -> Self:
        if (self.within is None) != (self.features is None) or (self.metric and not self.features):
            raise ValueError("needs both within and features, or none of them and no metric")
        return self

    def build(self, items: Items) -> Built:
        pairs = self._places(items)
        for place in pairs[pairs[:, 0] == pairs[:, 1], 0][:1]:
            raise InputError(f"{items.ids[place]!r} conflicts with itself. Drop that pair, or exclude it by 'fixed'.")
        if self.within is not None:
            metric = self.metric or ("haversine" if on_the_globe(items.names(self.features)) else "euclidean")
            points = points_of(items, self.features, metric).items
            near = within_radius(points, self.within, metric, None, True)
            assert isinstance(near, SparseMatrix)
            pairs = np.r_[pairs, np.c_[near.rows, near.columns][(near.rows < near.columns).numpy()]]
        return _BuiltOfPairs.of(Conflicts(len(items.ids), pairs), pairs, (True, True))


class _NamedRows(Linear):
    """For errors in the config's own words."""

    def __init__(self, names: list[str], *rows: Any) -> None:
        self._row_names = names
        super().__init__(*rows)

    def _name(self, row: int) -> str:
        return f"in {self._row_names[row]!r}"


class _Between(Section):
    at_least: object = None
    at_most: object = None

    @model_validator(mode="after")
    def _check_sides(self) -> Self:
        if self.at_least is None and self.at_most is None:
            raise ValueError("needs at_least or at_most")
        return self

    def _sides(self, names: list[str]) -> tuple[list[float | None], list[float | None]]:
        lows, highs = (each(getattr(self, key), names, key, {"*": None}) for key in ("at_least", "at_most"))
        for name, low, high in zip(names, lows, highs, strict=True):
            if low is not None and high is not None and low > high:
                raise InputError(f"at_least is {low:g} and at_most is {high:g} for {name!r}. Swap them, or drop one.")
        return lows, highs


class SumSpec(_Between):
    kind: Literal["sum"]
    uses: Source | None = None
    at_least: Signed | dict[str, Signed] | None = None
    at_most: Signed | dict[str, Signed] | None = None

    def build(self, items: Items) -> Built:
        names, uses = items.names(self.uses), sparse.csr_array(items.matrix(self.uses).T)
        lows, highs = self._sides(names)
        lower = [-math.inf if low is None else low for low in lows]
        upper = [math.inf if high is None else high for high in highs]
        return Built(
            _NamedRows(names, uses, lower, upper),
            names,
            uses,
            highs,
            lows,
            is_signed=True,
        )


class ShareSpec(_Between):
    """What some of the chosen items have of a column's sum over all chosen items."""

    kind: Literal["share"]
    of: Column | None = None
    where: Ids | Marks | None = None
    groups: Column | None = None
    at_least: Fraction | dict[str, Fraction] | None = None
    at_most: Fraction | dict[str, Fraction] | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.where is None) == (self.groups is None):
            raise ValueError("needs either where or groups")
        return self

    def build(self, items: Items) -> Built:
        n = len(items.ids)
        amounts = np.ones(n) if self.of is None else items.table.numbers(self.of, low=0)
        if self.groups is not None:
            _, names, members = groups_of(items, self.groups, self.at_least, self.at_most)
        elif len(places := items.places(self.where or [])):
            names, members = (
                [f"of {'items' if self.of is None else self.of}"],
                sparse.csr_array(np.isin(np.arange(n), places)[None].astype(float)),
            )
        else:
            raise InputError(f"no item meets where = {self.where}. Correct it.")
        (lows, highs), parts = self._sides(names), sparse.csr_array(members * amounts)
        if self.groups is not None and (least := sum(filter(None, lows))) > 1 + 1e-9:
            raise InputError(f"the shares at_least add up to {least:.0%}, which only an empty choice has. Lower some.")
        if self.groups is not None and (most := sum(1 if high is None else high for high in highs)) < 1 - 1e-9:
            raise InputError(f"the shares at_most add up to {most:.0%}, which only an empty choice has. Raise some.")
        # part ≥ share·whole is part − share·whole ≥ 0.
        rows = [
            sign * (parts[[row]].toarray()[0] - share * amounts)
            for sign, shares in ((1, lows), (-1, highs))
            for row, share in enumerate(shares)
            if share is not None
        ]
        return Built(Linear(np.reshape(rows, (-1, n)), lower=0), names, parts, highs, lows, whole=amounts)
