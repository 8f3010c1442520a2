"""Facility location on more points than a similarity could hold."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchsubmod._core.attributes import hold
from torchsubmod._core.cache import derived
from torchsubmod._core.entry_points import entry_point
from torchsubmod._core.inputs import ArrayLike, as_vector, check_range
from torchsubmod._core.matrices import DenseMatrix, Matrix
from torchsubmod._pickles import Data
from torchsubmod.objectives.base import SetFunction
from torchsubmod.objectives.builtin import SumBounding
from torchsubmod.objectives.facility_location.arithmetic import best_and_losses, map_sets, surplus
from torchsubmod.objectives.facility_location.sketches import ServiceSketching
from torchsubmod.objectives.from_space import OnSpace
from torchsubmod.objectives.protocols.bounding import Bounding, Expense
from torchsubmod.objectives.protocols.growing import BatchGrowth
from torchsubmod.objectives.protocols.sketching import Sketching, too_large
from torchsubmod.objectives.similarity.distances import DISTANCES
from torchsubmod.objectives.similarity.serving import best_worths
from torchsubmod.objectives.similarity.space import Space

# `gains` compares every candidate with every client, and refuses more pairs than this.
_MOST_PAIRS = 2**32


class UnstoredFacilityLocation(OnSpace, pickled_as="facility location on features"):
    """What `FacilityLocation.from_features` returns in that case. `stored` builds the usual one, for sketches."""

    monotone = True
    _has_kernels = False
    client_weights: Tensor | None

    def __init__(self, space: Space, weights: ArrayLike | None, stored: Callable[[Matrix], SetFunction]) -> None:
        super().__init__(space)
        if weights is not None:
            weights = as_vector("weights", weights, space.clients.n, low=0).detach().to(self.device)
        hold(self, "client_weights", weights)
        self._stored = stored

    def _to_data(self) -> Data:
        return super()._to_data() | {"space": self.space, "weights": self.client_weights, "stored": self._stored}

    @entry_point
    @torch.no_grad()
    def assign(self, mask: ArrayLike) -> Tensor:
        """The nearest member of each client, `(*batch, m)` for sets `(*batch, n)`, or −1 for the empty set."""
        self._refresh()
        space, everyone = self.space, torch.arange(self.space.clients.n, device=self.device)

        def servers(members: Tensor) -> Tensor:
            return members[space.nearest_to(space.clients, everyone, space.take(space.candidates, members), 1)[1][:, 0]]

        return map_sets(servers, self._as_mask(mask), len(everyone))

    def _check_data(self) -> None:
        super()._check_data()
        check_range("weights", self._weights(), 0)

    def _weights(self) -> Tensor:
        if self.client_weights is None:
            return torch.ones(self.space.clients.n, dtype=torch.float64, device=self.device)
        return self.client_weights.double()

    def _total_worth(self, mask: Tensor) -> float:
        """Of a set that is not empty. The last one is remembered, as the cost asks for it again."""
        last = _remembered(self.space)
        if not (known := last.get("set")) or not torch.equal(known[0], mask):
            known = last["set"] = mask.clone(), best_worths(self.space, mask.nonzero()[:, 0])
        return float(known[1] @ self._weights())

    def _values(self, masks: Tensor) -> Tensor:
        offset = self.space.top * float(self._weights().sum())
        values = [offset + self._total_worth(mask) if mask.any() else 0.0 for mask in masks]
        return torch.tensor(values, dtype=self.dtype, device=masks.device)

    def _values_and_gains(self, masks: Tensor) -> tuple[Tensor, Tensor]:
        space, weights = self.space, self._weights()
        if self.n * space.clients.n > _MOST_PAIRS:
            raise too_large("gains")
        gains, candidates = weights.new_zeros(masks.shape), space.take(space.candidates, slice(0, self.n))
        for rows, part in space.pieces(space.clients):
            for span, scores in space.scores(candidates, part):
                offers = DenseMatrix(((space.worth(scores) + space.top) * weights[rows][span, None]).T.contiguous())
                best, losses = best_and_losses(offers, masks, torch.float64)
                gains += torch.where(masks, losses, surplus(offers, best))
        return self._values(masks), gains.to(self.dtype)

    def for_selecting(self, problems: torch.Size) -> BatchGrowth:
        raise too_large("select")

    def for_sketching(self) -> Sketching:
        self._refresh()
        return ServiceSketching(self.space, self._weights(), self._stored)

    def for_bounding(self) -> Bounding:
        return _Bounding(self, self._expense)

    def _expense(self, mask: Tensor) -> Expense | None:
        if self.space.metric not in DISTANCES:
            return None
        weights = self._weights()
        offset = self.space.top * float(weights.sum())
        if not mask.any():
            return Expense(math.inf if weights.any() else 0.0, offset, 0.0, offset, int(weights.count_nonzero()))
        return Expense(0 - self._total_worth(mask), offset, self.roundoff * offset, offset, 0)


@derived
def _remembered(_: Space) -> dict[str, tuple[Tensor, Tensor]]:
    return {}


class _Bounding(SumBounding):
    def __init__(self, f: SetFunction, expense: Callable[[Tensor], Expense | None]) -> None:
        self.f, self._expense = f, expense

    def expense(self, mask: Tensor) -> Expense | None:
        return self._expense(mask)
