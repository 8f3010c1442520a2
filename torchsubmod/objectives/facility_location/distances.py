"""The distances behind a similarity. The shift rounds some of their digits away, so costs are taken from these."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from torchsubmod._core.cache import Portable
from torchsubmod._core.chunks import allocated, converted, spans
from torchsubmod._core.inputs import HOST, ArrayLike, require
from torchsubmod._core.matrices import SPARSER, DenseMatrix, Matrix, SparseMatrix
from torchsubmod._core.matrix_inputs import as_unchecked_matrix
from torchsubmod._core.memory import check_memory
from torchsubmod._core.numerics import rounding_of
from torchsubmod._pickles import Data, Pickled, pickled_record
from torchsubmod.errors import InputError
from torchsubmod.objectives.facility_location.arithmetic import best_rows, best_similarities
from torchsubmod.objectives.similarity.building import Measured
from torchsubmod.objectives.similarity.distances import paired_distances
from torchsubmod.objectives.similarity.metrics import scores_for

# Leaving a client unserved outweighs all finite distances, but by no more than this, which leaves those their digits.
_LARGEST_PENALTY = 2.0**24
# float32 serves while the longest distance is within this factor of the short ones, in a sample of so many.
_FLOAT32_SPREAD, _SAMPLED = 1e3, 10_007


@dataclass(frozen=True, eq=False)
class ServiceDistances(ABC):
    """Each stored similarity is `shift` less a distance, within `error`. Nothing in here is ever written to.

    Attributes:
        longest: no finite distance is longer.
        is_partial: whether distances that the similarity lacks are longer than those that it has, and not infinite.
    """

    shift: float
    error: float
    longest: float
    is_partial: bool

    @abstractmethod
    def nearest(self, members: Tensor, similarity: Matrix) -> Tensor:
        """Each client's distance to the nearest of at least one member, in float64 and on their device."""

    @abstractmethod
    def servers(self, members: Tensor, similarity: Matrix) -> Tensor:
        """That member, or −1 where none can serve."""

    #: Whether a partial similarity may also lack shorter distances.
    is_rough = False

    def after_cast(self, dtype: torch.dtype) -> Self:
        """For a similarity that has been rounded to `dtype`. Casting it back restores nothing."""
        limits = torch.finfo(dtype)
        return replace(self, error=self.error + limits.eps * (self.shift + limits.tiny))

    def __deepcopy__(self, memo: object) -> Self:
        return self


@pickled_record("listed distances")
@dataclass(frozen=True, eq=False)
class Listed(ServiceDistances):
    #: On the host.
    matrix: Matrix

    def nearest(self, members: Tensor, similarity: Matrix) -> Tensor:
        return -best_rows(self.matrix, members.cpu(), -1, -math.inf)[0].to(members.device)

    def servers(self, members: Tensor, similarity: Matrix) -> Tensor:
        return best_rows(self.matrix, members.cpu(), -1, -math.inf)[1].to(members.device)


@dataclass(frozen=True, eq=False)
class BetweenPoints(ServiceDistances, Pickled, pickled_as="distances between points"):
    metric: str
    candidates: Portable[Matrix]
    clients: Portable[Matrix]
    is_rough: bool = False

    _pickled_attributes = "shift", "error", "longest", "is_partial", "metric", "is_rough"
    _rebuilt_attributes = "candidates", "clients"

    def _to_data(self) -> Data:
        return super()._to_data() | {"candidates": self.candidates.host, "clients": self.clients.host}

    @classmethod
    def _from_data(cls, **data: Any) -> Self:
        candidates = Portable(data["candidates"])
        clients = candidates if data["clients"] is data["candidates"] else Portable(data["clients"])
        data.update(candidates=candidates, clients=clients)
        return cls(**data)

    @staticmethod
    def of(metric: str, measured: Measured) -> "BetweenPoints":
        candidates = Portable(_host_copy(measured.candidates))
        clients = candidates if measured.clients is measured.candidates else Portable(_host_copy(measured.clients))
        shift, stored = float(measured.shift), torch.finfo(measured.candidates.values.dtype).eps
        error = float(measured.error) + (2 * stored + rounding_of(measured.candidates.m)) * shift
        return BetweenPoints(
            shift, error, shift + error, measured.is_partial, metric, candidates, clients, measured.is_rough
        )

    def nearest(self, members: Tensor, similarity: Matrix) -> Tensor:
        candidates, clients = self.candidates.on(members.device), self.clients.on(members.device)
        everyone = torch.arange(clients.n, device=members.device)
        return paired_distances(self.metric, candidates, clients, self.servers(members, similarity), everyone)

    def servers(self, members: Tensor, similarity: Matrix) -> Tensor:
        candidates, clients = self.candidates.on(members.device), self.clients.on(members.device)
        owners = _clear_owners(similarity, members, 2 * self.error)
        owners = torch.full_like(owners, -1) if self.is_rough else owners
        if len(unclear := (owners < 0).nonzero()[:, 0]):
            if isinstance(clients, DenseMatrix):
                owners[unclear] = self._owners(candidates, members, DenseMatrix(clients.dense_rows(unclear)))
            else:
                owners = self._owners(candidates, members, clients)
        return owners

    def _owners(self, candidates: Matrix, members: Tensor, clients: Matrix) -> Tensor:
        """Each client's nearest member, by comparing all pairs."""
        best = torch.full((clients.n,), -math.inf, dtype=torch.float64, device=members.device)
        owners = members.new_zeros(clients.n)
        for span in spans(len(members), candidates.m, members.device):
            chosen = DenseMatrix(candidates.dense_rows(members[span]))
            for own, negated in scores_for(self.metric, chosen, clients).blocks(by_client=True):
                scores, places = negated.max(1)
                owners[own] = torch.where(scores > best[own], members[span][places], owners[own])
                best[own] = best[own].maximum(scores)
        return owners


def _clear_owners(similarity: Matrix, members: Tensor, margin: float) -> Tensor:
    """Each client's most similar member, or −1 where it has none, or a second comes within the margin."""
    mask = members.new_zeros(1, similarity.n, dtype=torch.bool).index_fill_(1, members, True)
    levels = best_similarities(similarity, mask)[0].double() - margin
    counts, sums = members.new_zeros(2, similarity.m)
    for span in spans(len(members), similarity.values.numel() // similarity.n, members.device):
        if isinstance(similarity, SparseMatrix):
            places, entries = similarity.entries_in(members[span])
            is_near = similarity.values[entries] >= levels[similarity.columns[entries]]
            places, clients = places[is_near], similarity.columns[entries[is_near]]
        else:
            places, clients = (similarity.dense_rows(members[span]) >= levels).nonzero().T
        counts.index_add_(0, clients, torch.ones_like(clients))
        sums.index_add_(0, clients, members[span][places])
    return sums.where(counts == 1, -1)


def unread(measured: Measured) -> Measured:
    """What `BetweenPoints.of` will need, safe from later writes, without a wait for the device."""
    candidates = measured.candidates.with_values(measured.candidates.values.detach().clone())
    clients = candidates
    if measured.clients is not measured.candidates:
        clients = measured.clients.with_values(measured.clients.values.detach().clone())
    return Measured(candidates, candidates, clients, measured.shift, measured.error, measured.is_partial)


def as_distances(data: ArrayLike) -> Matrix:
    """Like `as_matrix`, but an entry may be infinite."""
    matrix = as_unchecked_matrix("distances", data)
    values, locate = matrix.values.detach(), matrix.position if isinstance(matrix, SparseMatrix) else None
    if values.numel() and not values.min() >= 0:
        require(values >= 0, "distances", values, "entries must be >= 0. Use inf where a candidate can't serve", locate)
    return matrix


def shifted(distances: Matrix, weights: Tensor | None, opening_costs: Tensor | None) -> tuple[Matrix, Listed]:
    """The similarity for which the best set is that of the least total cost, and those distances."""
    values, dtype = distances.values, distances.values.dtype
    check_memory(values.nbytes + 12 * values.numel(), values.device, "A similarity from these distances", SPARSER)
    shortest, longest = map(float, values.detach().aminmax()) if values.numel() else (0.0, 0.0)
    is_finite = values.isfinite() if math.isinf(longest) else None
    longest = longest if is_finite is None else float(values.detach().where(is_finite, 0).max())
    # With a shift of the longest distance, serving a client from there would be no better than not at all.
    shift = longest if shortest < longest else 2 * longest or 1.0
    counted = values.new_ones(distances.m) if weights is None else weights.detach()[weights > 0]
    least, total = (float(counted.min()), float(counted.double().sum())) if len(counted) else (1.0, 1.0)
    opening = 0.0 if opening_costs is None else float(opening_costs.detach().sum())
    if is_finite is not None or values.numel() < distances.n * distances.m:
        penalty = min(total / least, _LARGEST_PENALTY) * ((longest or 1.0) + 2 * opening / total)
        dtype, shift = torch.float64, (longest or 1.0) + _whole_if_large(penalty, opening)
    elif opening_costs is not None:
        # Every set but the empty one serves all, and must be worth more than all sites cost.
        dtype, shift = torch.float64, shift + _whole_if_large(2 * opening / total, opening)
    elif (sample := values.detach().flatten()[:: values.numel() // _SAMPLED + 1].double()).any():
        is_uneven = longest > _FLOAT32_SPREAD * float(sample[sample > 0].sort().values[int((sample > 0).sum()) // 20])
        dtype = torch.float64 if is_uneven else dtype
    if not shift * max(distances.m, 1) < torch.finfo(dtype).max:
        raise InputError(f"distances has the entry {longest:g}, whose sums overflow. Use inf for what can't serve.")
    values = allocated(values.shape, dtype, values.device).fill_(shift).sub_(values)
    similarity = distances.with_values(values if is_finite is None else values.where(is_finite, 0))
    return similarity, Listed(shift, torch.finfo(dtype).eps * shift, longest, False, _host_copy(distances))


def _whole_if_large(amount: float, opening: float) -> float:
    """So that whole costs give whole values, whose bounds are rounded down."""
    return float(math.ceil(amount)) if opening >= 1 and amount < 2**53 else amount


def _host_copy(matrix: Matrix) -> Matrix:
    values = converted(matrix.values, matrix.values.dtype, HOST)
    if isinstance(matrix, SparseMatrix):
        return SparseMatrix(matrix.rows.cpu(), matrix.columns.cpu(), values, matrix.n, matrix.m)
    return DenseMatrix(values)
