"""The `[[constraints]]` that may ask for at least so much."""

from typing import Literal

import numpy as np
from scipy import sparse

from torchsubmod.constraints.linear import AtLeast, Exactly, Fixed, Quotas
from torchsubmod.errors import InputError
from torchsubmod.experiments.data import Column, Ids
from torchsubmod.experiments.items import Items
from torchsubmod.experiments.kinds.limits import Built, Capacities, Limits, LinearUses, all_of, each, groups_of
from torchsubmod.experiments.loading import Count, Section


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
    include: Ids = []
    exclude: Ids = []

    def build(self, items: Items) -> Built:
        masks = np.zeros((2, len(items.ids)), dtype=bool)
        masks[0, items.places(self.include)] = masks[1, items.places(self.exclude)] = True
        for place in np.flatnonzero(masks.all(0))[:1]:
            raise InputError(f"{items.ids[place]!r} is both in include and in exclude. Take it out of one.")
        count, uses = int(masks[0].sum()), sparse.csr_array(masks.astype(float))
        return Built(Fixed(len(items.ids), *masks), ["included", "excluded"], uses, [count, 0], [count, 0])
