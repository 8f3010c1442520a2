"""Majorants of f(x) = a·x − ½ xᵀNx on zeros and ones that bound each pair by itself. Its terms may cancel."""

from collections.abc import Iterator
from math import inf

import torch
from torch import Tensor

from torchsubmod._core.chunks import spans
from torchsubmod._core.matrices import Matrix, SparseMatrix
from torchsubmod._core.numerics import rounding_of, running_sums
from torchsubmod._core.stopping import checkpoint
from torchsubmod.objectives.protocols.bounding import Budget
from torchsubmod.objectives.protocols.majorants import Majorants


class OverTheCube(Majorants):
    """θ is a point z of the unit cube, in the units of f."""

    def __init__(self, alone: Tensor, pairs: Matrix, sizes: Tensor, z: Tensor) -> None:
        """`sizes` bound the terms that cancelled in `alone`."""
        checkpoint()
        self._alone, self._pairs, degrees = alone, pairs, degrees_of(pairs)
        self._unit = float(degrees.mean()) or 1.0
        self.rounding = rounding_of(pairs.n)
        self._errors = self.rounding * (alone.abs() + sizes + 4 * degrees)
        self.start = z * self._unit

    def _times(self, vector: Tensor) -> Tensor:
        return self._pairs.times(vector[None])[0]

    def project(self, theta: Tensor) -> Tensor:
        return theta.clamp(0, self._unit)


class EdgeBounds(OverTheCube):
    """For N ≥ 0, from x_i x_j ≥ z_i z_j (x_i + x_j − 1). z = 0 counts no overlap, and z² = ½ all of a plain cut."""

    def unpadded(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        z = (theta / self._unit).clamp(0, 1)
        overlaps = z * self._times(z)
        return overlaps.sum() / 2, self._alone - overlaps + self._errors

    def derivative(self, theta: Tensor, x: Tensor) -> Tensor:
        z = theta / self._unit
        return ((1 - x) * self._times(z) - self._times(x * z)) / self._unit


class McCormick(Majorants):
    """The bound of the linear program with a variable for each pair, and with a budget that each member multiplies.

    θ has a number for each pair. Of an overlap it is the part that counts, by x_i x_j ≥ x_i + x_j − 1. Of a synergy it
    says how its two elements split it (Caprara, Pisinger and Toth 1999). Then come the elements' prices of the budget,
    as in `best_partners`.
    """

    def __init__(self, alone: Tensor, pairs: SparseMatrix, sizes: Tensor, budget: Budget, prices: Tensor) -> None:
        """`pairs` has each pair's value once, and `prices` are for whole synergies."""
        self._ends, self._values = torch.stack([pairs.rows, pairs.columns]), pairs.values
        self._rooms, self._costs = (budget.room - budget.costs).relu(), budget.costs[self._ends.flip(0)]
        self._is_overlap, self._sides = pairs.values < 0, alone.new_tensor([[1], [-1]])
        self._lows = torch.cat([pairs.values.relu() / -2, torch.zeros_like(alone)])
        self._highs = torch.cat(
            [pairs.values.abs() / (2 - self._is_overlap.double()), prices.new_full((pairs.n,), inf)]
        )
        # A price bears on as many pairs as fit, and so would else take all of a step.
        self._unit = float((budget.room * budget.costs.mean()).sqrt()) or 1.0
        self.rounding = rounding_of(pairs.n)
        self._alone = alone + self.rounding * (alone.abs() + 4 * sizes)
        self.start = torch.cat([-pairs.values.clamp(max=0) / 4, prices / 2 * self._unit])

    def _surpluses(self, theta: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The overlaps that count, the prices, and what each end keeps of a synergy beyond its price, `(2, pairs)`."""
        own, prices = theta[: len(self._values)], theta[len(self._values) :] / self._unit
        surpluses = (self._values / 2 + self._sides * own - prices[self._ends] * self._costs).relu_()
        return own * self._is_overlap, prices, surpluses * ~self._is_overlap

    def unpadded(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        overlaps, prices, surpluses = self._surpluses(theta)
        slopes = self._alone + prices * self._rooms * (1 + self.rounding)
        total = overlaps.sum() * (1 + rounding_of(len(overlaps)))
        return total, slopes.index_add(0, self._ends.flatten(), (surpluses - overlaps).flatten())

    def derivative(self, theta: Tensor, x: Tensor) -> Tensor:
        ends = x[self._ends]
        takers = ends * (self._surpluses(theta)[2] > 0)
        by_pair = torch.where(self._is_overlap, 1 - ends.sum(0), takers[0] - takers[1])
        by_price = (x * self._rooms).index_add(0, self._ends.flatten(), (takers * self._costs).flatten(), alpha=-1)
        return torch.cat([by_pair, by_price / self._unit])

    def project(self, theta: Tensor) -> Tensor:
        return theta.clamp(self._lows, self._highs)


def best_partners(pairs: Matrix, factor: float, budget: Budget) -> tuple[Tensor, Tensor]:
    """For each element i, the most that factor·pairs_ij can add up to over the others of a set, and a price.

    For any price λ ≥ 0 of the budget, that is at most λ·(room − c_i) + Σ_j max(factor·pairs_ij − λ c_j, 0).
    """
    costs, rooms = budget.costs, (budget.room - budget.costs).relu()
    most, prices = torch.zeros_like(costs), torch.zeros_like(costs)
    depth = int((running_sums(costs.sort().values, 0) <= budget.room).sum()) + 1
    for rows, values, own_costs in _blocks(pairs, costs):
        gains = (factor * values.double()).relu_()
        if depth <= gains.shape[1]:
            rates, order = (gains / own_costs).nan_to_num_(0, inf).topk(depth)
        else:
            rates, order = (gains / own_costs).nan_to_num_(0, inf).sort(descending=True)
        is_refused = running_sums(own_costs.gather(1, order), 1) > rooms[rows, None]
        prices[rows] = price = rates.where(is_refused, 0).nan_to_num_(0, 0).amax(1)
        paid, kept = price * rooms[rows], (gains - price[:, None] * own_costs).relu_()
        most[rows] = paid + kept.sum(1) + rounding_of(pairs.n) * (price * budget.room + gains.sum(1))
    return most, prices


def _blocks(pairs: Matrix, costs: Tensor) -> Iterator[tuple[Tensor | slice, Tensor, Tensor]]:
    """Some rows, their entries, and the costs of those entries' columns."""
    if isinstance(pairs, SparseMatrix):
        for rows, entries, is_stored in pairs.padded_rows():
            yield rows, pairs.values[entries] * is_stored, costs[pairs.columns[entries]]
    else:
        for span in spans(pairs.n, 4 * pairs.m, costs.device):
            yield span, pairs.values[span], costs.expand_as(pairs.values[span])


def degrees_of(pairs: Matrix) -> Tensor:
    """The sizes of each row's entries, added up."""
    return pairs.row_totals(torch.arange(pairs.n, device=pairs.values.device), lambda values, _: values.abs_())
