"""Scores with synergies or prerequisites are a minimum cut (Picard 1976), once the budgets have a price.

Then f(S) = a·1_S less the capacities of the arcs that leave S. Any flow moves some of a along them, and what is left
positive bounds f.
"""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchsubmod._core.inputs import HOST
from torchsubmod._core.numerics import rounding_of
from torchsubmod._core.stopping import StoppingCriterion, checkpoint
from torchsubmod._kernels.flows import Network, push
from torchsubmod._kernels.rows import Array
from torchsubmod.constraints.polytopes.duality import largest_loads
from torchsubmod.constraints.rows import Rows
from torchsubmod.objectives.inspection import is_submodular
from torchsubmod.objectives.moves import is_of_pairs, pair_values
from torchsubmod.objectives.protocols.compiled import on_host
from torchsubmod.search.elite_pool import ElitePool
from torchsubmod.search.problem import Problem
from torchsubmod.search.refill import fill_up

_MOST_ENTRIES = 2**23
# The search for the price ends once the sets on its two sides differ by this share of the budgets.
_CLOSE_ENOUGH = 1e-3


def is_a_cut(problem: Problem) -> bool:
    if not is_of_pairs(f := problem.as_given) or (is_submodular(f) and problem.is_down_closed):
        return False
    if (rows := problem.host_rows).tests or problem.size > _MOST_ENTRIES:
        return False
    # Under a budget, dense pairs make the best set jump from nothing to all.
    is_sparse = rows.is_free or problem.size < f.n * (f.n / 8 + 32)
    return is_sparse and (not is_submodular(f) or rows.prerequisites.shape[1] > 0)


def offer_cuts(problem: Problem, pool: ElitePool, stop: StoppingCriterion, prove: Callable[[float], None]) -> None:
    """The price is where the lines of the best sets below and above the budgets cross (Eisner and Severance 1976)."""
    pool.offer(problem.rows.usable[None])
    if not (cuts := _Cuts.of(problem)):
        return
    rows, costs = problem.rows, torch.from_numpy(cuts.costs).to(problem.device)
    sides, price = [rows.usable if (cuts.priced.limits < 0).any() else rows.forced] * 2, 0.0
    with stop.part(0.75) as part:
        while (mask := cuts.best_at(price, part)) is not None:
            prove(cuts.bound())
            if any(torch.equal(mask, side) for side in sides):
                break
            is_over = bool((cuts.priced.room(mask[None].cpu()) < 0).any())
            sides[is_over] = mask
            if not is_over:
                pool.offer(mask[None])
            if (
                not (is_over or price)
                or (more := float(costs @ (sides[1].double() - sides[0].double()))) < _CLOSE_ENOUGH
            ):
                break
            price = max(float(problem.precise(torch.stack(sides)).diff()) / more, 0.0)
    priorities = (1 / problem.costs).float()[None]
    for mask in sides[: 1 + (price > 0)]:
        pool.offer(fill_up(problem, mask[None], priorities, stop))


def _priced_rows(rows: Rows) -> Rows:
    """The budgets, or if there are none, the needs. A share of each has the same price."""
    is_meant = (rows.matrix.row_starts().diff() > 0) & rows.is_packing & (rows.limits > 0)
    if not is_meant.any():
        is_meant = (rows.limits < 0) & (rows.matrix.signed_sums()[0] == 0) & (rows.matrix.row_starts().diff() > 1)
    return Rows(rows.matrix.take_rows(is_meant), rows.limits[is_meant], rows.usable)


class _Cuts:
    def __init__(self, problem: Problem, gains: Array, ends: Array, halves: Array) -> None:
        """`halves` are those of the synergies between some `ends`, and `gains` are at least those at the empty set."""
        rows, n = problem.host_rows, len(gains)
        self._problem, self._forced, self.priced = problem, rows.forced.numpy(), _priced_rows(rows)
        self.costs = self.priced.matrix.transposed().times(1 / self.priced.limits.abs()[None])[0].numpy()
        needs = rows.prerequisites.numpy()
        capacities = np.c_[np.tile(halves, (2, 1)), np.tile([[math.inf], [0]], needs.shape[1])]
        self._network = Network.of(n, np.c_[ends, needs], capacities)
        self._tails = np.arange(n).repeat(np.diff(self._network.starts))
        shared = np.bincount(ends.ravel(), np.tile(halves, 2), n)
        self._own, self._sizes = gains + shared, abs(gains) + shared
        self._sides, self._price, self._big = self._forced - 1.0 * ~rows.usable.numpy(), 0.0, 0.0

    @staticmethod
    def of(problem: Problem) -> "_Cuts | None":
        """None if some pair is an overlap."""
        pairs = [own.where(own.rows < own.columns).copy_on(HOST) for own in pair_values(problem.precise)]
        halves = np.concatenate([np.empty(0), *(own.values.numpy() / 2 for own in pairs)])
        if (halves < 0).any():
            return None
        ends = np.hstack([np.empty((2, 0), np.int64), *(np.stack([own.rows, own.columns]) for own in pairs)])
        gains, errors = problem.bounding.gains_and_errors(torch.zeros_like(problem.rows.usable))
        return _Cuts(problem, on_host(gains + errors), ends, halves)

    def _left(self) -> Array:
        """Of each element's worth. What must be in or out outweighs all the rest."""
        worths = self._own - self._price * self.costs + self._big * self._sides
        return worths - np.bincount(self._tails, self._network.flows, len(worths))

    def best_at(self, price: float, stop: StoppingCriterion) -> Tensor | None:
        """The largest set that is worth most beyond a price for its share of the budgets, if there is time."""
        network, problem = self._network, self._problem
        self._price, self._big = price, 2 * float(self._sizes.sum() + price * abs(self.costs).sum()) + 1e-300
        network.excess[:] = self._left()
        while not push(network):
            checkpoint()
            stop.count(problem.iterations_for(8 * len(network.heads)))
            if stop():
                return None
        return torch.from_numpy(network.labels == len(network.labels)).to(problem.device) & problem.rows.usable

    def bound(self) -> float:
        rows, network = self.priced, self._network
        moved = np.bincount(self._tails, abs(network.flows), len(self._own))
        sizes = self._sizes + self._price * abs(self.costs) + self._big * abs(self._sides) + moved
        errors = sizes * rounding_of(int(np.diff(network.starts).max()) + len(rows.limits))
        budgets = float((largest_loads(rows.matrix, rows.limits) / rows.limits.abs()).sum())
        parts = [*(self._left() + errors).clip(0).tolist(), *[-self._big] * int(self._forced.sum())]
        return math.fsum([*parts, self._price * (budgets + abs(budgets) * rounding_of(len(rows.limits)))])
