"""Weighted coverage, certain or probabilistic."""

import torch
from torch import Tensor

from torchsubmod._core.cache import derived, for_autograd
from torchsubmod._core.chunks import row_chunks, spans
from torchsubmod._core.entry_points import entry_point
from torchsubmod._core.inputs import ArrayLike, as_vector, check_range
from torchsubmod._core.masks import as_numbers
from torchsubmod._core.matrices import SPARSER, Matrix, hold, products
from torchsubmod._core.matrix_inputs import as_further_rows, as_matrix, check_entries
from torchsubmod._core.memory import check_memory
from torchsubmod.objectives.builtin import BuiltinFunction, are_whole
from torchsubmod.objectives.concave.tangents import Tangents
from torchsubmod.objectives.facility_location.client_queues import Queues, column_queues, expected_rewards, never_zero
from torchsubmod.objectives.facility_location.moves import Levels
from torchsubmod.objectives.protocols.changing import Growth, Windows, first_rows, outside
from torchsubmod.objectives.protocols.majorants import Majorants

# exp(−this) is below all rounding error.
_CERTAIN = 50.0
_TANGENTS = 1024
_REMEDY = "Pass 0/1 or probabilities"


class Coverage(BuiltinFunction):
    """f(S) = Σ_c w_c (1 − Π_{i∈S} (1 − p_ic)), the expected weight of the concepts that S covers.

    Args:
        incidence: `(n, m)`, dense or sparse. p_ic in [0, 1] is the chance that candidate i covers concept c.
        weights: `(m,)`, ≥ 0. By default every concept weighs 1.
    """

    monotone = True
    weights: Tensor

    def __init__(self, incidence: ArrayLike, weights: ArrayLike | None = None) -> None:
        if weights is not None:
            weights = as_vector("weights", weights, low=0)
        default = torch.float64 if weights is None else weights.dtype
        matrix = as_matrix("incidence", incidence, _REMEDY, high=1, default=default)
        super().__init__(matrix.n, matrix.m)
        weights = matrix.values.new_ones(matrix.m) if weights is None else as_vector("weights", weights, matrix.m)
        # Lists and arrays arrive on the host, and join the argument that is on a device.
        device = weights.device if matrix.values.device.type == "cpu" else matrix.values.device
        self.incidence = matrix.to(device)
        hold(self, "weights", weights.to(device))

    @entry_point
    def mutual_information(self, query: ArrayLike) -> "Coverage":
        """Count a concept only as far as the `query` items `(q, m)` cover it too."""
        return Coverage(self.incidence, self.weights * (1 - self._missed_by("query", query)))

    @entry_point
    def conditional_gain(self, private: ArrayLike) -> "Coverage":
        """Count a concept only as far as the `private` items `(p, m)` don't cover it."""
        return Coverage(self.incidence, self.weights * self._missed_by("private", private))

    def _missed_by(self, name: str, items: ArrayLike) -> Tensor:
        rows = as_further_rows(name, items, self.incidence, high=1)
        return products(rows.columns, 1 - rows.values, rows.m)

    def _data(self) -> list[Tensor]:
        return [self.incidence.values]

    def _check_data(self) -> None:
        check_entries("incidence", self.incidence, _REMEDY, high=1)
        check_range("weights", self.weights, 0)

    def _weights(self) -> Tensor:
        return for_autograd(self.weights.to(self.dtype))

    @derived
    def _logarithms(self) -> tuple[Matrix, Matrix] | None:
        """log(1 − p) by concept and p / (1 − p) by candidate, or None where counting does the job."""
        p = self.incidence.values
        if not p.requires_grad and are_whole(p):
            return None
        check_memory(2 * p.nbytes, p.device, "Working with these probabilities", SPARSER)
        logs, odds = torch.empty_like(p), torch.empty_like(p)
        for span in spans(len(p), p[:1].numel(), p.device):
            chances = for_autograd(p[span])
            miss, logs[span] = _misses(chances)
            odds[span] = chances / miss
        return self.incidence.with_values(logs).transposed(), self.incidence.with_values(odds)

    def _covered_by(self, masks: Tensor) -> Tensor:
        chosen = as_numbers(masks, self.dtype)
        if logarithms := self._logarithms():
            return _covered(logarithms[0].times(chosen))
        return self.incidence.transposed().times(chosen).clamp(max=1)

    def _values(self, masks: Tensor) -> Tensor:
        return self._covered_by(masks) @ self._weights()

    def _beyond(self, masks: Tensor, given: Tensor) -> Tensor:
        if self.incidence.values.requires_grad:
            return super()._beyond(masks, given)
        members = given[0].nonzero()[:, 0]
        logs = self.incidence.column_totals(members, self._weights().new_ones(len(members)), lambda p, _: (-p).log1p())
        return self._covered_by(masks) @ (self._weights() * logs.exp())

    def _values_and_gains(self, masks: Tensor) -> tuple[Tensor, Tensor]:
        chosen, weights = as_numbers(masks, self.dtype), self._weights()
        if logarithms := self._logarithms():
            logs, odds = logarithms
            log_missed = logs.times(chosen)
            values, missed = _covered(log_missed) @ weights, log_missed.exp() * weights
            losses = odds.times(missed)
        else:
            counts = self.incidence.transposed().times(chosen)
            values, missed = counts.clamp(max=1) @ weights, (counts == 0) * weights
            losses = self.incidence.times((counts == 1) * weights)
        return values, torch.where(masks, losses, self.incidence.times(missed))

    @derived
    def _queues(self) -> list[Queues]:
        # A zero that is being learned still has a derivative.
        return column_queues(self.incidence if self.incidence.values.requires_grad else self.incidence.sparse())

    def _multilinear(self, points: Tensor) -> tuple[Tensor, Tensor]:
        weights = self._weights()
        return expected_rewards(self._queues(), points, lambda block: (weights[block.clients, None], block.values))

    def _singles(self) -> Tensor:
        return self.incidence.times(self._weights()[None])[0]

    def _work(self, count: int) -> float:
        return (3 if count else 1) * (self.incidence.product_work + self.incidence.m)

    def _extension_work(self) -> float:
        return 10 * self._entry_count()

    @derived
    def _entry_count(self) -> int:
        return sum(int(chunk.count_nonzero()) for chunk in row_chunks(self.incidence.values))

    def _growth(self) -> Growth:
        return _CoverageGrowth(self.incidence, self._weights())

    def _windows(self, masks: Tensor, elements: Tensor, factor: float) -> Windows:
        fixed, logarithms = as_numbers(outside(masks, elements), self.dtype), self._logarithms()
        missed = logarithms[0].times(fixed).exp() if logarithms else self.incidence.transposed().times(fixed) == 0
        left = missed * self.weights
        chances, concepts = self.incidence.blocks(elements, (left == 0).to(self.dtype))
        weighted = (chances * (factor * left.gather(1, concepts))[:, None]).float()
        return (_ChanceWindows if logarithms else _CountingWindows)(chances.float(), weighted)

    def _majorants(self, mask: Tensor, tilt: Tensor) -> list[Majorants]:
        p = self.incidence.sparse()
        if not self._logarithms():
            return [Levels(p.with_values(p.values * self.weights[p.columns]), mask)]
        # A concept is covered with probability 1 − exp(−Σ a), for a = −log(1 − p).
        amounts = p.with_values(-torch.log1p(-p.values).clamp(min=-_CERTAIN))
        points = torch.logspace(-9, 1.5, _TANGENTS, dtype=torch.float64, device=self.device)
        sums = amounts.transposed().times(mask.double()[None])[0].clamp(max=2)
        return [Tangents(amounts, self.weights, lambda t: -(-t).expm1(), points, (-points).exp(), sums, self.roundoff)]

    def _links(self, mask: Tensor) -> list[Matrix]:
        return [self.incidence]

    def _is_whole(self) -> bool:
        return are_whole(self.incidence.values, self.weights)


class _CoverageGrowth(Growth):
    def __init__(self, incidence: Matrix, weights: Tensor) -> None:
        self._incidence, self._left = incidence, weights.clone()

    def gains(self, elements: Tensor) -> Tensor:
        return self._incidence.row_totals(elements, lambda chances, columns: chances.mul_(self._left[columns]))

    def add(self, element: int) -> None:
        chances, columns = self._incidence.row(element)
        self._left[columns] *= 1 - chances


class _CountingWindows(Windows):
    _before: Tensor

    def __init__(self, covers: Tensor, weighted: Tensor) -> None:
        """Both are `(windows, width, concepts)`: zeros and ones, and the same times the concepts' weights."""
        self._covers, self._weighted = covers, weighted.transpose(1, 2).contiguous()
        self._first_rows = first_rows(covers)
        self.work = covers.shape[2] * (2 + covers.shape[1] / 30)

    def gains(self, chosen: Tensor, flipped: Tensor | None) -> Tensor:
        if flipped is None:
            self._counts = chosen @ self._covers
            self._flags = chosen.new_empty(len(chosen), 2, *self._counts.shape[1:])
            self._zero_and_one = chosen.new_tensor([0, 1])[:, None, None]
        else:
            rows = self._covers.flatten(0, 1).index_select(0, (flipped + self._first_rows).flatten())
            self._counts.addcmul_(rows.view_as(self._counts), (chosen - self._before).gather(2, flipped))
        self._before = chosen.clone()
        torch.eq(self._counts[:, None], self._zero_and_one, out=self._flags)
        added, lost = (self._flags.flatten(1, 2) @ self._weighted).chunk(2, 1)
        return added.lerp(lost, chosen)


class _ChanceWindows(Windows):
    def __init__(self, chances: Tensor, weighted: Tensor) -> None:
        misses, self._logs = _misses(chances)
        self._weighted = torch.cat([weighted, weighted / misses], 1).transpose(1, 2).contiguous()
        self.work = chances.shape[2] * (3 + chances.shape[1] / 20)

    def gains(self, chosen: Tensor, flipped: Tensor | None) -> Tensor:
        # The floor keeps the products clear of subnormal numbers, which are slow.
        added, lost = ((chosen @ self._logs).clamp_(min=-60).exp_() @ self._weighted).chunk(2, 2)
        return torch.where(chosen > 0, lost, added)


def _misses(p: Tensor) -> tuple[Tensor, Tensor]:
    """1 − p, which can be divided by, and its logarithm."""
    miss = never_zero(1 - p)
    # log1p keeps the digits of a small p.
    return miss, torch.where(p < 0.5, torch.log1p(-p.clamp(max=0.5)), miss.log())


def _covered(log_missed: Tensor) -> Tensor:
    if not log_missed.requires_grad:
        return -log_missed.expm1()
    # expm1 keeps the digits of small chances, but its derivative rounds to 0 for a sure one.
    return torch.where(log_missed > -1, -log_missed.expm1(), 1 - log_missed.exp())
