"""What the constraints of a config share: limits by name, and a record of how much of each is used."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, Any, Self

import numpy as np
import torch
from pydantic import Field, model_validator
from scipy import sparse

from torchsubmod.cli.data import Column, Source
from torchsubmod.cli.items import Items, memberships
from torchsubmod.cli.loading import Amount, Count, Section
from torchsubmod.cli.messages import suggestion
from torchsubmod.constraints.base import Constraint
from torchsubmod.constraints.changes import Near
from torchsubmod.errors import InputError

#: One for all, or one for each name. The name "*" stands for all others.
Capacities = Count | dict[str, Count]
Limits = Amount | dict[str, Amount]


@dataclass(frozen=True)
class Built:
    """A constraint, and its limits under the user's own names. `uses` has a row for each limit."""

    constraint: Constraint
    names: list[str]
    uses: sparse.csr_array
    #: None where there is no upper one.
    limits: Sequence[float | None]
    needs: Sequence[float | None] = ()
    #: Whether a load can be negative, so that a need of 0 says something.
    is_signed: bool = False
    #: If the limits are shares, each item's amount.
    whole: np.ndarray | None = None

    def use(self, mask: np.ndarray) -> list[dict[str, Any]]:
        loads = self.uses @ mask.astype(float)
        if self.whole is not None:
            # Of nothing, any share is had.
            total = self.whole @ mask
            loads = loads / total if total else np.array([need or 0.0 for need in self.needs])
        signed = {"is_signed": True} if self.is_signed else {}
        needs = [{"at_least": need, **signed} for need in self.needs] or [{}] * len(self.names)
        rows = zip(self.names, loads.tolist(), self.limits, needs, strict=True)
        return [{"name": name, "used": used, "limit": limit, **need} for name, used, limit, need in rows]


@dataclass(frozen=True)
class BuiltOfChanges(Built):
    """Its one row counts the changes, less the size of the present choice."""

    @classmethod
    def of(cls, present: np.ndarray, most: int) -> Self:
        return cls(
            Near(torch.from_numpy(present), most), ["changes"], sparse.csr_array(1 - 2.0 * present[None]), [most]
        )

    def use(self, mask: np.ndarray) -> list[dict[str, Any]]:
        (row,) = super().use(mask)
        return [row | {"used": row["used"] + (self.uses.data < 0).sum().item()}]


def each(limits: Any, names: Sequence[str], key: str, others: dict[str, Any] | None = None) -> list[Any]:
    """One for each name. `others` is the entry "*" of a table that may leave names out."""
    if not isinstance(limits, dict):
        return [limits] * len(names)
    limits = (others or {}) | limits
    for name in sorted(limits.keys() - {"*", *names})[:1]:
        raise InputError(f"{key} names {name!r}, which the data doesn't have. {suggestion(name, names)}")
    for name in names:
        if name not in limits and "*" not in limits:
            raise InputError(f'{key} has no entry for {name!r}. Add one, or "*" for all others.')
    return [limits.get(name, limits.get("*")) for name in names]


def all_of(items: Items) -> sparse.csr_array:
    return sparse.csr_array(np.ones((1, len(items.ids))))


def named_in(*limits: Any) -> list[str]:
    return [name for own in limits if isinstance(own, dict) for name in own]


def groups_of(items: Items, column: Column, *limits: Any) -> tuple[list[str], list[str], sparse.csr_array]:
    """Each item's group, the groups' names, and a row of zeros and ones for each."""
    groups = items.table.labels(column, named_in(*limits))
    return groups, *memberships(zip(groups), len(groups))


class Tagged(Section):
    tags: Column | None = None
    separator: Annotated[str, Field(min_length=1)] = "|"

    def _tags(self, items: Items, *limits: Any) -> tuple[list[str], sparse.csr_array]:
        assert self.tags is not None
        return items.tags(
            self.tags, self.separator if "separator" in self.model_fields_set else None, named_in(*limits)
        )


class LinearUses(Tagged):
    uses: Source | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.uses and self.tags:
            raise ValueError("has both uses and tags, but takes one")
        return self

    def rows(self, items: Items, limits: Limits) -> tuple[list[str], sparse.csr_array]:
        """The names of what is used, and a row of each item's use for each."""
        if self.tags is None:
            return items.names(self.uses), sparse.csr_array(items.matrix(self.uses, low=0).T)
        return self._tags(items, limits)
