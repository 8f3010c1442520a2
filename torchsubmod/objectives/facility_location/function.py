"""Representatives: every client counts its most similar chosen candidate."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self, cast

import numpy as np
import torch
from torch import Tensor

from torchsubmod._core.attributes import hold, set_plain
from torchsubmod._core.cache import derived, for_autograd, lazy
from torchsubmod._core.entry_points import entry_point, traceable_entry_point
from torchsubmod._core.inputs import ArrayLike, as_number, as_tensor, as_vector, as_vectors, check_range
from torchsubmod._core.matrices import SPARSER, DenseMatrix, Matrix, SparseMatrix, maxima
from torchsubmod._core.matrix_inputs import (
    SHIFT_OR_CLAMP,
    as_further_rows,
    as_matrices,
    check_entries,
    with_weights,
)
from torchsubmod._core.memory import check_memory
from torchsubmod._kernels.facility_location import Service
from torchsubmod._kernels.swaps import Offers
from torchsubmod._pickles import Data
from torchsubmod.objectives.builtin import BuiltinFunction
from torchsubmod.objectives.facility_location.arithmetic import (
    ServiceGrowth,
    best_and_losses,
    best_rows,
    best_similarities,
    map_sets,
    surplus,
)
from torchsubmod.objectives.facility_location.bounding import ServiceBounding
from torchsubmod.objectives.facility_location.client_queues import (
    Queues,
    column_queues,
    expected_rewards,
    expected_steps,
    suits_steps,
)
from torchsubmod.objectives.facility_location.distances import (
    BetweenPoints,
    ServiceDistances,
    as_distances,
    shifted,
    unread,
)
from torchsubmod.objectives.facility_location.offers import (
    entries_above,
    gains_by_interchange,
    listed_offers,
    ranked_offers,
)
from torchsubmod.objectives.facility_location.unstored import UnstoredFacilityLocation
from torchsubmod.objectives.from_space import keeps_features, obstacle_in
from torchsubmod.objectives.modular import OpeningCosts
from torchsubmod.objectives.protocols.bounding import Bounding, Expense
from torchsubmod.objectives.protocols.compiled import Compiled, rows_of
from torchsubmod.objectives.protocols.growing import BatchGrowth
from torchsubmod.objectives.similarity.building import FromFeatures, Measured, checked_metric
from torchsubmod.objectives.similarity.distances import DISTANCES
from torchsubmod.objectives.similarity.metrics import Metric
from torchsubmod.objectives.similarity.space import Space


class _Level(NamedTuple):
    """A number for each client in float64, and the precision of the data behind it."""

    values: Tensor
    dtype: torch.dtype


class FacilityLocation(FromFeatures, BuiltinFunction, pickled_as="FacilityLocation"):
    """Each client's similarity to its best chosen candidate, added up: f(S) = Σ_c w_c max_{i∈S} s_ic, and f(∅) = 0.

    If f is built by `from_distances`, or by `from_features` with a metric that is a distance, a `Solution` also has a
    `cost`, the total distance. Judge such a solution by `cost.gap`. The value of f is a large constant minus the cost,
    and that constant makes `Solution.gap` look smaller than what you could save.

    The cost is computed in float64 from a copy of the distances or features, so it does not follow later writes to
    them. With `f.given(T)`, the sites in T serve clients too. There is no cost in these cases:

    - f is scaled, is added to another objective, or has loaded a state dict with another similarity.
    - f has both `neighbors` and `given`.
    - All distances between the features are equal, and nothing is chosen.
    - Computing the cost would break the time limit or delay a Ctrl-C. A note says so. The ranks of a process group
      always compute it.

    A cast such as `f.half()` rounds the similarity permanently, and `cost.lower_bound` allows for that rounding.

    Args:
        similarity: `(*batch, n, m)`, or sparse `(n, m)`, ≥ 0. s_ic is how well candidate i represents client c.
        weights: `(*batch, m)`, ≥ 0. By default every client weighs 1.
    """

    monotone = True
    _widens = True
    client_weights: Tensor | None
    _has_neighbours = False
    _unread: tuple[str, Measured] | None = None

    def __init__(self, similarity: ArrayLike, weights: ArrayLike | None = None, *, validate: bool = True) -> None:
        matrix = as_matrices("similarity", similarity, SHIFT_OR_CLAMP, validate)
        batch_shape = matrix.batch_shape
        if weights is not None:
            is_mask = isinstance(weights, Tensor) and weights.dtype == torch.bool
            weights = as_vectors(
                "weights", weights, matrix.m, 0, validate, matrix.values.dtype if is_mask else torch.float64
            )
            matrix, weights, batch_shape = with_weights("similarity", matrix, weights)
        super().__init__(matrix.n, matrix.m, batch_shape, validate)
        if weights is not None:
            # The products with the weights are exact enough only if both are widened first.
            self._widens = False
        self.similarity = matrix
        hold(self, "client_weights", weights)

    @classmethod
    @entry_point
    def from_distances(
        cls, distances: ArrayLike, weights: ArrayLike | None = None, *, opening_costs: ArrayLike | None = None
    ) -> Self:
        """Minimise the total distance Σ_c w_c min_{i∈S} d_ic, which a `Solution` reports as its `cost`.

        If some candidates can't serve some clients, serving every client takes priority over distance, as long as the
        weights add up to less than 2²⁴ times the smallest weight. If a client stays unserved, the cost is infinite, and
        a note says whether that is proved unavoidable.

        With `opening_costs`, the number of sites needs no limit. Every client must then be served, and a solver raises
        `InfeasibleError` if it proves that the constraint rules that out. The objective is then a sum, whose `parts`
        are the facility location and the negated opening costs.

        Args:
            distances: `(n, m)`, dense or sparse, ≥ 0, from candidates to clients. inf, or an entry that a sparse matrix
                lacks, means that the candidate can't serve the client. A stored 0 is a distance.
            weights: `(m,)`, ≥ 0. They are matched to the columns by position, even if they are a pandas Series.
            opening_costs: `(n,)` or one number, ≥ 0. Each chosen site adds its opening cost to the cost.
        """
        matrix = as_distances(distances)
        weights = None if weights is None else as_vector("weights", weights, matrix.m, low=0)
        if opening_costs is not None:
            costs = as_tensor("opening_costs", opening_costs)
            costs = as_vector("opening_costs", costs.expand(matrix.n) if costs.dim() == 0 else costs, matrix.n, low=0)
            opening_costs = costs.to(matrix.values.device, torch.float64)
        similarity, listed = shifted(matrix, weights, opening_costs)
        f = cls(similarity) if weights is None else cls(similarity, weights)
        f._distances = listed
        return f if opening_costs is None else cast(Self, f + OpeningCosts(-opening_costs))

    @classmethod
    @traceable_entry_point
    def from_features(
        cls,
        X: ArrayLike,
        metric: Metric = "sqeuclidean",
        neighbors: int | None = None,
        *,
        represent: ArrayLike | None = None,
        gamma: float | None = None,
        validate: bool = True,
        approximate: bool = False,
        dense: bool | None = None,
        **options: Any,
    ) -> Self:
        """Build the objective on `similarity(X, metric, neighbors, ...)`.

        `represent`, `gamma` and `approximate` are passed to `similarity` too. With `neighbors`, the `cost` still counts
        all distances, but its lower bound knows only the neighbours and is looser.

        Args:
            dense: False keeps only the features and never stores the similarity matrix; see docs/large.md. That is the
                default if the matrix doesn't fit in memory.
            options: the constructor's other arguments, such as `weights`.
        """
        obstacle = (
            "neighbors"
            if neighbors is not None or approximate
            else obstacle_in(cls, FacilityLocation, validate, options.get("weights"))
        )
        # The weighted similarity is a copy, and is decided on in float64.
        copies = 1 if options.get("weights") is None else 4
        if options.keys() <= {"weights"} and keeps_features(dense, obstacle, X, represent, copies):
            space = Space(X, represent, metric, checked_metric(metric, gamma))
            return cast(Self, UnstoredFacilityLocation(space, options.get("weights"), FacilityLocation))
        return super().from_features(
            X,
            metric,
            neighbors,
            represent=represent,
            gamma=gamma,
            validate=validate,
            approximate=approximate,
            **options,
        )

    def _note_origin(self, metric: str, measured: Measured) -> None:
        set_plain(self, _has_neighbours=measured.is_partial)
        if metric not in DISTANCES:
            return
        if self._validates and not self.batch_shape:
            self._distances = BetweenPoints.of(metric, measured)
        elif not self.batch_shape:
            self._unread = metric, unread(measured)

    @lazy
    def _distances(self) -> ServiceDistances | None:
        return BetweenPoints.of(*self._unread) if self._unread else None

    def _to_data(self) -> Data:
        return super()._to_data() | {
            "similarity": self.similarity,
            "weights": self.client_weights,
            "distances": self._distances,
            "has_neighbours": self._has_neighbours,
        }

    @classmethod
    def _from_data(cls, **data: Any) -> Self:
        distances, has_neighbours = data.pop("distances"), data.pop("has_neighbours")
        f = super()._from_data(**data)
        f._distances, f._has_neighbours = distances, has_neighbours
        return f

    def _apply(self, *arguments: Any, **options: Any) -> Self:
        before = self.similarity.values.dtype
        super()._apply(*arguments, **options)
        after = self.similarity.values.dtype
        if torch.promote_types(before, after) != after and self._distances:
            self._distances = self._distances.after_cast(after)
        return self

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *others: Any) -> None:
        for name, own in self.similarity.state_dict(prefix=f"{prefix}similarity.").items() if self._distances else ():
            if name in state and not torch.equal(state[name].to(own.device).to(own.dtype), own):
                self._distances = None
        super()._load_from_state_dict(state, prefix, *others)

    @entry_point
    @torch.no_grad()
    def assign(self, mask: ArrayLike) -> Tensor:
        """The index of the chosen site that serves each client, or −1 if none does: `(*batch, m)`.

        With distances, that is the nearest site in `mask` `(*batch, n)`. With similarities, it is the most similar one,
        provided that the similarity is above 0.
        """
        self._check_single("assign")
        own, distances = self.similarity, self._distances

        def servers(members: Tensor) -> Tensor:
            return distances.servers(members, own) if distances else best_rows(own, members, 1, 0.0)[1]

        return map_sets(servers, self._as_mask(mask), own.m)

    def mutual_information(self, query: ArrayLike, eta: float = 1.0) -> "FacilityLocation":
        """Represent only the clients that resemble a query: Σ_c w_c min(max_{i∈S} s_ic, eta · q_c).

        Args:
            query: `(q, m)`, the similarity of the query items to the same clients. q_c is the maximum of column c.
        """
        return self._between(caps=self._best_of("query", query, as_number("eta", eta)))

    def conditional_gain(self, private: ArrayLike, nu: float = 1.0) -> "FacilityLocation":
        """Represent what some private items don't: Σ_c w_c max(max_{i∈S} s_ic − nu · p_c, 0).

        Args:
            private: `(p, m)`, the similarity of the private items to the same clients. p_c is the maximum of column c.
        """
        return self._between(thresholds=self._best_of("private", private, as_number("nu", nu)))

    def conditional_mutual_information(
        self, query: ArrayLike, private: ArrayLike, eta: float = 1.0, nu: float = 1.0
    ) -> "FacilityLocation":
        """Use both `query` and `private`, as above: Σ_c w_c max(min(max_{i∈S} s_ic, eta · q_c) − nu · p_c, 0)."""
        caps = self._best_of("query", query, as_number("eta", eta))
        return self._between(self._best_of("private", private, as_number("nu", nu)), caps)

    def _best_of(self, name: str, items: ArrayLike, factor: float) -> _Level:
        self._check_single("this method")
        rows = as_further_rows(name, items, self.similarity)
        return _Level(factor * maxima(rows.columns, rows.values, rows.m).double(), rows.values.dtype)

    def _between(self, thresholds: _Level | None = None, caps: _Level | None = None) -> "FacilityLocation":
        """On what the similarities, up to their caps, have above their thresholds. Each entry is rounded only once."""
        own, dtypes = self.similarity, (level.dtype for level in (thresholds, caps) if level)
        check_memory(24 * own.values.numel(), self.device, "The new similarity", SPARSER)
        values = own.values.double()
        values = torch.minimum(values, own.by_column(caps.values)) if caps else values
        values = (values - own.by_column(thresholds.values)).relu_() if thresholds else values
        dtype = functools.reduce(torch.promote_types, dtypes, own.values.dtype)
        return FacilityLocation(own.with_values(values.to(dtype)), self.client_weights)

    def _check_data(self) -> None:
        check_entries("similarity", self.similarity, SHIFT_OR_CLAMP)
        if self.client_weights is not None:
            check_range("weights", self.client_weights, 0)

    def _data(self) -> list[Tensor]:
        return [self.similarity.values]

    @property
    def _offers(self) -> Matrix:
        """What each candidate is worth to each client."""
        return self.similarity if self.client_weights is None else self._weighted()

    @derived
    def _weighted(self) -> Matrix:
        assert self.client_weights is not None
        own = self.similarity
        size = self.batch_shape.numel() * own.values.element_size() * own.values.shape[len(own.batch_shape) :].numel()
        check_memory(size, own.values.device, "The weighted similarity", SPARSER)
        weights = own.by_column(for_autograd(self.client_weights).to(own.values.dtype))
        return own.with_values(for_autograd(own.values) * weights)

    def _refresh(self) -> None:
        """Without weights, only the extension keeps anything that depends on the similarities."""
        is_untracked = isinstance(self.similarity, SparseMatrix) and self.similarity.values.is_inference()
        if is_untracked or self.client_weights is not None:
            super()._refresh()

    def _best(self, masks: Tensor) -> Tensor:
        return best_similarities(self._offers, masks).to(self.dtype)

    def _values(self, masks: Tensor) -> Tensor:
        return self._best(masks).sum(-1)

    def _added_values(self, masks: Tensor, given: Tensor) -> Tensor:
        return (self._best(masks) - self._best(given)).relu().sum(1)

    def _values_and_gains(self, masks: Tensor) -> tuple[Tensor, Tensor]:
        best, losses = best_and_losses(self._offers, masks, self.dtype)
        return best.sum(-1), torch.where(masks, losses, surplus(self._offers, best))

    @derived
    def _queues(self) -> list[Queues]:
        return column_queues(self._offers)

    def _multilinear(self, points: Tensor) -> tuple[Tensor, Tensor]:
        if suits_steps(self._queues(), points):
            return expected_steps(self._queues(), points)
        return expected_rewards(self._queues(), points, lambda block: (block.values, None))

    def _compiled(self, problems: torch.Size) -> Compiled:
        dtype = np.float32 if self.dtype == torch.float32 else np.float64
        return Compiled.of(Service.of(rows_of(self._offers, problems), self.similarity.m, dtype), self.n, problems)

    def for_selecting(self, problems: torch.Size) -> BatchGrowth:
        self._refresh()
        if isinstance(offers := self._offers, DenseMatrix):
            return ServiceGrowth(offers, self.dtype, problems)
        return super().for_selecting(problems)

    @property
    def _has_swaps(self) -> bool:  # type: ignore[override]
        return self.similarity.values.numel() > 0

    def _singles(self) -> Tensor:
        self._refresh()
        return self._offers.row_sums() if self._offers.values.dtype == self.dtype else super()._singles()

    def _gains_below(self, mask: Tensor) -> Callable[[Tensor, Tensor], Tensor]:
        self._refresh()
        is_dense = isinstance(self._offers, DenseMatrix)
        return gains_by_interchange(self._offers, mask) if is_dense else super()._gains_below(mask)

    def _links(self, mask: Tensor) -> list[Matrix]:
        """The offers that could be among a client's best few."""
        self._refresh()
        return [entries_above(self._offers, ranked_offers(self._offers, mask)[2])]

    def _swap_offers(self, mask: Tensor, usable: Tensor) -> Offers:
        self._refresh()
        return listed_offers(self._offers, mask, usable)

    def for_bounding(self) -> Bounding:
        self._refresh()
        spreads = self._distances.longest * self._float64_weights() if self._distances else None
        # Only where some pairs can't serve is the shift a penalty beyond all distances.
        has_penalty = self._distances is not None and self._distances.shift > 2 * self._distances.longest
        return ServiceBounding(self, self._offers, self._expense, spreads, self._has_neighbours, has_penalty)

    def _float64_weights(self) -> Tensor:
        if self.client_weights is None:
            return torch.ones(self.similarity.m, dtype=torch.float64, device=self.device)
        return self.client_weights.double()

    def _expense(self, mask: Tensor) -> Expense | None:
        if (distances := self._distances) is None:
            return None
        own, members, weights = self.similarity, mask.nonzero()[:, 0], self._float64_weights()
        nearest = distances.nearest(members, own) if len(members) else torch.full_like(weights, math.inf)
        nearest = nearest.where(weights > 0, 0)
        total, stand_in = float(weights.sum()), None
        offset = distances.shift * total
        error = distances.error * total + (torch.finfo(own.values.dtype).eps + self.roundoff) * offset
        if distances.is_partial and isinstance(own, SparseMatrix):
            # No candidate that a client lacks offers more than the least that it has.
            values = own.values.double()
            least = values.new_zeros(own.m).scatter_reduce(0, own.columns, values, "amin", include_self=False)
            stand_in = FacilityLocation(
                own.with_values((values - own.by_column(least)) * own.by_column(weights))
            ).for_bounding()
            offset -= math.inf if distances.is_rough else float(least @ weights)
        cost, unserved = float(nearest @ weights), int(nearest.isinf().sum())
        return Expense(cost, offset, error, distances.longest * total, unserved, stand_in)
