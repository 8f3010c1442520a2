"""A linear oracle by first-order steps, for programs that are too large for the simplex method."""

import math

import torch
from torch import Tensor

from torchsubmod._core.matrices import SparseMatrix
from torchsubmod._core.stopping import checkpoint, seconds_left

# The first solve takes so many steps, and each later one goes on from the last for so many.
_FIRST_STEPS, _LATER_STEPS = 600, 40
# This often, the prices are compared with the best so far, and the steps are balanced.
_CHECK_EVERY = 20


class RoughProgram:
    """max w·x over Ax ≤ b and the box [0, upper], where that is too large for the simplex method.

    It takes primal–dual steps on the host, with the diagonal step sizes of Pock and Chambolle (2011).

    Its x may break the rows a little, and so only steers a search. Any prices give a valid bound. It serves one run.
    """

    def __init__(self, rows: SparseMatrix, capacities: Tensor, upper: Tensor) -> None:
        sizes = rows.with_values(rows.values.abs())
        self._rows, self._columns, self._capacities, self._upper = rows, rows.transposed(), capacities, upper
        self._x_steps, self._price_steps = (
            1 / sums.where(sums > 0, 1) for sums in (sizes.column_sums(), sizes.row_sums())
        )
        self._x, self._prices, self._steps = torch.zeros_like(upper), torch.zeros_like(capacities), _FIRST_STEPS
        self._balance = 1.0

    def maximize_with_prices(self, w: Tensor) -> tuple[Tensor, Tensor]:
        """As `KeptProgram` gives them."""
        points, prices = zip(*(self._solve(row) for row in w.cpu()), strict=True)
        return torch.stack(points).to(w.device), torch.stack(prices).to(w.device)

    def _solve(self, w: Tensor) -> tuple[Tensor, Tensor]:
        scale = float(w.abs().mean()) or 1.0
        w, best, least = w / scale, self._prices, math.inf
        steps, self._steps = self._steps, _LATER_STEPS
        seconds = _CHECK_EVERY * (6e-5 + 2e-9 * len(self._rows.values))
        for step in range(steps + 1):
            checkpoint()
            profits = w - self._columns.times(self._prices[None])[0]
            is_last = step == steps or seconds_left() < seconds
            if is_last or step % _CHECK_EVERY == 0:
                bound = float(self._prices @ self._capacities + profits.relu() @ self._upper)
                best, least = (self._prices, bound) if bound < least else (best, least)
                self._rebalance()
            if is_last:
                break
            x = (
                torch.addcmul(self._x, profits, self._x_steps, value=1 / self._balance)
                .clamp_(min=0)
                .minimum(self._upper)
            )
            excess = self._rows.times((2 * x - self._x)[None])[0] - self._capacities
            self._x, self._prices = (
                x,
                torch.addcmul(self._prices, excess, self._price_steps, value=self._balance).relu_(),
            )
        return self._x, best * scale

    def _rebalance(self) -> None:
        """Each side's steps should be in proportion to its size (Applegate and others 2021)."""
        sizes = float(self._prices.square() @ (1 / self._price_steps)), float(self._x.square() @ (1 / self._x_steps))
        if all(sizes):
            self._balance = (self._balance * (sizes[0] / sizes[1]) ** 0.5) ** 0.5
