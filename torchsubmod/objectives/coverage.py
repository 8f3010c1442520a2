"""Weighted coverage, certain or probabilistic."""

import torch
from torch import Tensor

from torchsubmod._cache import derived
from torchsubmod._inputs import ArrayLike, as_vector
from torchsubmod._masks import as_numbers
from torchsubmod._matrix import Matrix, as_matrix, hold
from torchsubmod.objectives._queues import Queues, column_queues, expected_rewards, never_zero
from torchsubmod.objectives.builtin import BuiltinFunction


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
        matrix = as_matrix("incidence", incidence, "Pass 0/1 or probabilities", high=1, default=default)
        super().__init__(matrix.n, matrix.m)
        weights = matrix.values.new_ones(matrix.m) if weights is None else as_vector("weights", weights, matrix.m)
        # Lists and arrays arrive on the host, and join the argument that is on a device.
        device = weights.device if matrix.values.device.type == "cpu" else matrix.values.device
        self.incidence = matrix.to(device)
        hold(self, "weights", weights.to(device))

    def _data(self) -> list[Tensor]:
        return [self.incidence.values]

    @derived
    def _logarithms(self) -> tuple[Matrix, Matrix] | None:
        """log(1 − p) by concept and p / (1 − p) by candidate, or None where counting does the job."""
        p = self.incidence.values
        if not p.requires_grad and ((p == 0) | (p == 1)).all():
            return None
        miss = never_zero(1 - p)
        # log1p keeps the digits of a small p.
        logs = torch.where(p < 0.5, torch.log1p(-p.clamp(max=0.5)), miss.log())
        return self.incidence.with_values(logs).transposed(), self.incidence.with_values(p / miss)

    def _values(self, masks: Tensor) -> Tensor:
        chosen, weights = as_numbers(masks, self.dtype), self.weights.to(self.dtype)
        if logarithms := self._logarithms():
            return _covered(logarithms[0].times(chosen)) @ weights
        return self.incidence.transposed().times(chosen).clamp(max=1) @ weights

    def _values_and_gains(self, masks: Tensor) -> tuple[Tensor, Tensor]:
        chosen, weights = as_numbers(masks, self.dtype), self.weights.to(self.dtype)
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
        weights = self.weights.to(points.dtype)
        return expected_rewards(self._queues(), points, lambda block: (weights[block.clients, None], block.values))


def _covered(log_missed: Tensor) -> Tensor:
    if not log_missed.requires_grad:
        return -log_missed.expm1()
    # expm1 keeps the digits of small chances, but its derivative rounds to 0 for a sure one.
    return torch.where(log_missed > -1, -log_missed.expm1(), 1 - log_missed.exp())
