"""Weighted coverage, certain or probabilistic. Chances are kept as logarithms, in which covering a concept is a sum."""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchsubmod._core.attributes import hold
from torchsubmod._core.batches import as_row, dot, row_for_each, rows_at
from torchsubmod._core.cache import derived, for_autograd
from torchsubmod._core.chunks import spans
from torchsubmod._core.entry_points import entry_point, traceable_entry_point
from torchsubmod._core.inputs import ArrayLike, as_tensor, as_vectors, check_range
from torchsubmod._core.masks import as_numbers
from torchsubmod._core.matrices import SPARSER, DenseMatrix, Matrix, SparseMatrix, as_sparse, products
from torchsubmod._core.matrix_inputs import as_further_rows, as_matrices, check_entries, with_weights
from torchsubmod._core.memory import check_memory
from torchsubmod._kernels.coverage import Concepts
from torchsubmod.objectives.builtin import BuiltinFunction, SumBounding, are_whole
from torchsubmod.objectives.concave.bounding import Tangents
from torchsubmod.objectives.facility_location.bounding import Levels, service_program
from torchsubmod.objectives.facility_location.client_queues import Queues, column_queues, expected_rewards, never_zero
from torchsubmod.objectives.protocols.bounding import Bounding
from torchsubmod.objectives.protocols.compiled import Compiled, per_lane, rows_of
from torchsubmod.objectives.protocols.evaluating import Evaluable
from torchsubmod.objectives.protocols.growing import BatchGrowth, RowGrowth
from torchsubmod.objectives.protocols.majorants import Majorants
from torchsubmod.objectives.protocols.programs import Program, Subcube
from torchsubmod.objectives.similarity.neighbours import RADIUS_METRICS, first_copies, within_radius

# exp(−this) is below all rounding error.
_CERTAIN = 50.0
_TANGENTS = 1024
_REMEDY = "Pass 0/1 or probabilities"


class Logarithms(NamedTuple):
    #: log(1 − p), with a row for each concept.
    misses: Matrix
    #: p / (1 − p), with a row for each candidate.
    odds: Matrix


@derived
def logarithms_of(incidence: Matrix) -> Logarithms | None:
    """None for zeros and ones, where counting does the job."""
    p = incidence.values
    if not p.requires_grad and are_whole(p):
        return None
    check_memory(2 * p.nbytes, p.device, "Working with these probabilities", SPARSER)
    logs, odds = torch.empty_like(p), torch.empty_like(p)
    for span in spans(len(p), p[:1].numel(), p.device):
        chances = for_autograd(p[span])
        miss, logs[span] = misses_of(chances)
        odds[span] = chances / miss
    return Logarithms(incidence.with_values(logs).transposed(), incidence.with_values(odds))


def misses_of(p: Tensor) -> tuple[Tensor, Tensor]:
    """1 − p, which can be divided by, and its logarithm."""
    miss = never_zero(1 - p)
    # log1p keeps the digits of a small p.
    return miss, torch.where(p < 0.5, torch.log1p(-p.clamp(max=0.5)), miss.log())


def chance_covered(log_missed: Tensor) -> Tensor:
    if not log_missed.requires_grad:
        return -log_missed.expm1()
    # expm1 keeps the digits of small chances, but its derivative rounds to 0 for a sure one.
    return torch.where(log_missed > -1, -log_missed.expm1(), 1 - log_missed.exp())


class CoverageBounding(SumBounding):
    def __init__(self, f: Evaluable, incidence: Matrix, weights: Tensor) -> None:
        self.f, self._incidence, self._weights = f, incidence, weights

    def majorants(self, mask: Tensor, tilt: Tensor) -> list[Majorants]:
        p, weights = as_sparse(self._incidence), self._weights
        if not logarithms_of(self._incidence):
            return [Levels(self._offers(p), mask)]
        # A concept is covered with probability 1 − exp(−Σ a), for a = −log(1 − p).
        amounts = p.with_values(-torch.log1p(-p.values).clamp(min=-_CERTAIN))
        points = torch.logspace(-9, 1.5, _TANGENTS, dtype=torch.float64, device=mask.device)
        sums = amounts.transposed().times(mask.double()[None])[0].clamp(max=2)
        return [Tangents(amounts, weights, lambda t: -(-t).expm1(), points, (-points).exp(), sums, self.f.roundoff)]

    def _offers(self, incidence: SparseMatrix) -> SparseMatrix:
        return incidence.with_values(incidence.values * self._weights[incidence.columns])

    def program(self, subcube: Subcube, sets: Tensor, most_entries: int) -> Program | None:
        if logarithms_of(self._incidence):
            return super().program(subcube, sets, most_entries)
        return service_program(self._offers(as_sparse(self._incidence)), subcube, sets, most_entries)

    def is_whole(self) -> bool:
        return are_whole(self._incidence.values, self._weights)

    def out_of_reach(self) -> list[int]:
        return ((self._weights > 0) & (self._incidence.column_sums() == 0)).nonzero()[:, 0].tolist()

    def saturation(self) -> tuple[SparseMatrix, Tensor] | None:
        if logarithms_of(self._incidence):
            return None
        covers = as_sparse(self._incidence).transposed()
        return covers, ((self._weights > 0) & (covers.row_sums() > 0)).double()


class CoverageGrowth(RowGrowth):
    def __init__(self, incidence: DenseMatrix, weights: Tensor, problems: torch.Size) -> None:
        super().__init__(incidence, problems)
        self._left = row_for_each(problems, weights)

    def _terms(self, rows: Tensor) -> Tensor:
        return rows * self._left

    def add(self, elements: Tensor) -> None:
        self._left = self._left * (1 - rows_at(self._matrix.values, elements))


class Coverage(BuiltinFunction, pickled_as="Coverage"):
    """The expected weight of the concepts that S covers: f(S) = Σ_c w_c (1 − Π_{i∈S} (1 − p_ic)).

    Args:
        incidence: `(*batch, n, m)`, or sparse `(n, m)`. p_ic in [0, 1] is the chance that candidate i covers concept c.
            Zeros and ones give ordinary set coverage.
        weights: `(*batch, m)`, ≥ 0. By default every concept weighs 1.

    Example:
        >>> f = ts.Coverage([[1, 1, 0], [0, 1, 1], [0, 0, 1]], weights=[1, 2, 4])
        >>> f([True, False, False]).item(), f.gains([True, False, False]).tolist()
        (3.0, [3.0, 4.0, 4.0])
    """

    monotone = True
    weights: Tensor
    _pickled_attributes = "incidence", "weights"

    def __init__(self, incidence: ArrayLike, weights: ArrayLike | None = None, *, validate: bool = True) -> None:
        if weights is not None:
            weights = as_vectors("weights", weights, low=0, validate=validate)
        default = torch.float64 if weights is None else weights.dtype
        matrix = as_matrices("incidence", incidence, _REMEDY, validate, high=1, default=default)
        weights = matrix.values.new_ones(matrix.m) if weights is None else weights
        matrix, weights, batch_shape = with_weights(
            "incidence", matrix, as_vectors("weights", weights, matrix.m, validate=False)
        )
        super().__init__(matrix.n, matrix.m, batch_shape, validate)
        self.incidence = matrix
        hold(self, "weights", weights)

    @classmethod
    @traceable_entry_point
    def from_features(
        cls,
        X: ArrayLike,
        radius: float,
        metric: str = "euclidean",
        *,
        represent: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        validate: bool = True,
    ) -> Self:
        """Let each row of X cover the points that are at most `radius` away from it.

        The incidence matrix is sparse. Up to ten dimensions a spatial tree finds the close pairs, and beyond that all
        pairs are compared. If duplicate points form over four million pairs, the first copy of each point gets the
        weight of all its copies and the other copies' columns stay empty, which changes no value.

        For a batch, and for dense features with `validate=False`, the matrix is dense and distances are computed in the
        precision of the features.

        Args:
            X: the candidates' features, `(*batch, n, d)`.
            radius: a distance may exceed it by a relative tolerance of 2⁻⁴⁰. With "haversine" it is in km.
            metric: "euclidean", "sqeuclidean", "manhattan", "haversine", "jaccard", or "cosine" for 1 − cos.
            represent: `(m, d)`, the points to be covered. By default they are the rows of X.
            weights: `(m,)`, ≥ 0, one for each point to be covered.
        """
        firsts = first_copies(X, metric, represent) if validate and metric in RADIUS_METRICS else None
        incidence = within_radius(X, radius, metric, represent, validate, None if firsts is None else firsts.unique())
        if firsts is not None:
            # Equal points are covered together, so the first of them stands for all.
            own = incidence.values.new_ones(incidence.m) if weights is None else weights
            own = as_vectors("weights", own, incidence.m, low=0).to(firsts.device)
            weights = torch.zeros_like(own).index_add(-1, firsts, own)
        if weights is not None and isinstance(incidence, SparseMatrix) and as_tensor("weights", weights).dim() > 1:
            size = incidence.n * incidence.m * incidence.values.element_size()
            check_memory(size, incidence.values.device, "A dense incidence", "Pass one problem's weights at a time")
            incidence = DenseMatrix(incidence.dense_rows(torch.arange(incidence.n, device=incidence.values.device)))
        return cls(incidence, weights) if validate else cls(incidence, weights, validate=False)

    @entry_point
    def mutual_information(self, query: ArrayLike) -> "Coverage":
        """Multiply each concept's weight by the chance that the `query` items, an incidence `(q, m)`, cover it."""
        return Coverage(self.incidence, self.weights * (1 - self._missed_by("query", query)))

    @entry_point
    def conditional_gain(self, private: ArrayLike) -> "Coverage":
        """Multiply each concept's weight by the chance that no `private` item, of an incidence `(p, m)`, covers it."""
        return Coverage(self.incidence, self.weights * self._missed_by("private", private))

    def _missed_by(self, name: str, items: ArrayLike) -> Tensor:
        self._check_single("this method")
        rows = as_further_rows(name, items, self.incidence, high=1)
        return products(rows.columns, 1 - rows.values, rows.m)

    def _data(self) -> list[Tensor]:
        return [self.incidence.values]

    def _check_data(self) -> None:
        check_entries("incidence", self.incidence, _REMEDY, high=1)
        check_range("weights", self.weights, 0)

    def _weights(self) -> Tensor:
        return as_row(for_autograd(self.weights.to(self.dtype)))

    def _covered_by(self, masks: Tensor) -> Tensor:
        chosen = as_numbers(masks, self.dtype)
        if logarithms := logarithms_of(self.incidence):
            return chance_covered(logarithms.misses.times(chosen))
        return self.incidence.transposed().times(chosen).clamp(max=1)

    def _values(self, masks: Tensor) -> Tensor:
        return dot(self._covered_by(masks), self._weights())

    def _added_values(self, masks: Tensor, given: Tensor) -> Tensor:
        if self.incidence.values.requires_grad:
            return super()._added_values(masks, given)
        members = given[0].nonzero()[:, 0]
        logs = self.incidence.column_totals(members, self._weights().new_ones(len(members)), lambda p, _: (-p).log1p())
        return self._covered_by(masks) @ (self._weights() * logs.exp())

    def _values_and_gains(self, masks: Tensor) -> tuple[Tensor, Tensor]:
        chosen, weights = as_numbers(masks, self.dtype), self._weights()
        if logarithms := logarithms_of(self.incidence):
            logs, odds = logarithms
            log_missed = logs.times(chosen)
            values, missed = dot(chance_covered(log_missed), weights), log_missed.exp() * weights
            losses = odds.times(missed)
        else:
            counts = self.incidence.transposed().times(chosen)
            values, missed = dot(counts.clamp(max=1), weights), (counts == 0) * weights
            losses = self.incidence.times((counts == 1) * weights)
        return values, torch.where(masks, losses, self.incidence.times(missed))

    @derived
    def _queues(self) -> list[Queues]:
        # A zero that is being learned still has a derivative.
        keeps_zeros = self.incidence.values.requires_grad or self.incidence.batch_shape
        return column_queues(self.incidence if keeps_zeros else as_sparse(self.incidence))

    def _multilinear(self, points: Tensor) -> tuple[Tensor, Tensor]:
        weights = for_autograd(self.weights.to(self.dtype))
        return expected_rewards(self._queues(), points, lambda block: (weights[..., block.clients, None], block.values))

    def _compiled(self, problems: torch.Size) -> Compiled:
        family = Concepts.of(rows_of(self.incidence, problems), per_lane(self.weights, problems))
        return Compiled.of(family, self.n, problems)

    def for_selecting(self, problems: torch.Size) -> BatchGrowth:
        if isinstance(self.incidence, DenseMatrix):
            return CoverageGrowth(self.incidence, as_row(self.weights.to(self.dtype)), problems)
        return super().for_selecting(problems)

    def _singles(self) -> Tensor:
        return self.incidence.times(self._weights()[None])[0]

    def _links(self, mask: Tensor) -> list[Matrix]:
        return [self.incidence]

    def for_bounding(self) -> Bounding:
        return CoverageBounding(self, self.incidence, self.weights)
