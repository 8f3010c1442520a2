"""The majorants of a concave function of sums."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchsubmod._core.costs import work_of
from torchsubmod._core.matrices import Matrix
from torchsubmod.objectives.protocols.majorants import Majorants


class Tangents(Majorants):
    """For f(T) = Σ_c w_c φ(Σ_{j∈T} a_jc), with φ concave and rising, and φ(0) = 0.

    A line u + s·t above φ that touches it at t₀ gives φ(Σ a_j) ≤ u + Σ h(a_j), where h(a) is s·a up to t₀, and
    φ(a) − u beyond. θ holds the weighted intercepts w·u. Between two of `points`, their tangents are blended.
    """

    def __init__(
        self,
        amounts: Matrix,
        weights: Tensor,
        curve: Callable[[Tensor], Tensor],
        points: Tensor,
        slopes: Tensor,
        sums: Tensor,
        rounding: float,
    ) -> None:
        """`slopes` are φ's at the rising `points`. The first θ touches φ near `sums` `(m,)`."""
        self._amounts, self._weights, self._curve = amounts, weights.double(), curve
        self._points, self._slopes, self.rounding = points, slopes, rounding
        heights = curve(points)
        # Rounding may only lift a line.
        self._intercepts = (heights * (1 + self.rounding) - slopes * points).cummax(0).values
        nearest = torch.searchsorted(points, sums.double().contiguous()).clamp(max=len(points) - 1)
        self.start = self._weights * self._intercepts[nearest]
        self.work = work_of(steps=60, lookups=20 * amounts.m + 2 * amounts.values.numel())

    def _lines(self, theta: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Each column's u and s, and a point at or beyond which φ(t) − u per t only falls."""
        wanted = (theta / self._weights).nan_to_num(0, 0, 0)
        right = torch.searchsorted(self._intercepts, wanted).clamp(1, len(self._points) - 1)
        low, high = self._intercepts[right - 1], self._intercepts[right]
        blend = ((wanted - low) / (high - low)).nan_to_num(0).clamp(0, 1)
        return low.lerp(high, blend), self._slopes[right - 1].lerp(self._slopes[right], blend), self._points[right]

    def unpadded(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        intercepts, slopes, bends = self._lines(theta)

        def shares(amounts: Tensor, columns: Tensor | slice) -> Tensor:
            amounts = amounts.double()
            beyond = (self._curve(amounts) * (1 + self.rounding) - intercepts[columns]).relu_()
            return torch.where(amounts > bends[columns], beyond, amounts * slopes[columns]).mul_(self._weights[columns])

        everything = torch.arange(self._amounts.n, device=theta.device)
        return intercepts @ self._weights, self._amounts.row_totals(everything, shares)

    def derivative(self, theta: Tensor, x: Tensor) -> Tensor:
        bends, support = self._lines(theta)[2], x.nonzero()[:, 0]
        return 1 - self._amounts.column_totals(
            support, x[support], lambda amounts, columns: (amounts / bends[columns]).clamp_(max=1)
        )

    def project(self, theta: Tensor) -> Tensor:
        return theta.clamp(self._weights * self._intercepts[0], self._weights * self._intercepts[-1])
