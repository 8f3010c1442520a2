"""Bounds on concave functions of sums, from the tangents of their curves."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchsubmod._core.matrices import Matrix, SparseMatrix, as_sparse
from torchsubmod.objectives.concave.arithmetic import ConcaveSums, Curve
from torchsubmod.objectives.protocols.bounding import Bounding
from torchsubmod.objectives.protocols.evaluating import Evaluable
from torchsubmod.objectives.protocols.majorants import Majorants

_TANGENTS = 2048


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


class TangentBounding(Bounding):
    """This much serves a user's curve too. Its gains are differences, and have the errors of any user's function."""

    def __init__(self, f: Evaluable, form: ConcaveSums) -> None:
        self.f, self._form = f, form

    def majorants(self, mask: Tensor, tilt: Tensor) -> list[Majorants]:
        form, curve = self._form, self._form.shape
        if not isinstance(curve, Curve):
            return [self._for_caps(curve, mask)]
        with torch.inference_mode(False), torch.enable_grad():
            points = form.points(_TANGENTS).clone().requires_grad_()
            heights = curve.at(points.clone())
            slopes = torch.autograd.grad(heights.sum(), points)[0] if heights.requires_grad else None
        if slopes is None:
            return super().majorants(mask, tilt)
        weights = points.new_ones(form.amounts.m) if form.weights is None else form.weights
        sums, points = form.sums(mask[None])[0], points.detach()
        return [Tangents(form.amounts, weights, lambda t: curve.at(t.clone()), points, slopes, sums, self.f.roundoff)]

    def _for_caps(self, caps: Tensor, mask: Tensor) -> Tangents:
        """In units of its cap, every column has the curve min(t, 1)."""
        amounts, weights, units = self._form.amounts, self._form.weights, caps.where(caps > 0, 1)
        shares = amounts.with_values(amounts.values / amounts.by_column(units))
        points, slopes, sums = caps.new_ones(2), caps.new_tensor([1, 0]), self._form.sums(mask[None])[0] / units
        worth = caps if weights is None else caps * weights
        return Tangents(shares, worth, lambda t: t.clamp(max=1), points, slopes, sums, self.f.roundoff)


class RiseBounding(TangentBounding):
    """For caps and our own curves, whose gains come from a formula and so keep their digits."""

    def value_errors(self, masks: Tensor, values: Tensor, given: Tensor | None = None) -> Tensor:
        form, roundoff = self._form, self.f.roundoff
        if given is None or form.caps is None:
            return roundoff * values.abs()
        # What the given set leaves of a cap is a difference.
        sums = form.sums(given[None])[0]
        near = sums * (sums * (1 - roundoff) < form.caps) * (1 if form.weights is None else form.weights)
        return roundoff * (values.abs() + near.sum() * (masks & ~given).any(-1))

    def gains_and_errors(self, mask: Tensor) -> tuple[Tensor, Tensor]:
        form, sums = self._form, self._form.sums(mask[None])[0]
        gains = form.for_each_element(lambda own, columns: form.rise(sums[columns], own, columns))
        return gains, self.f.roundoff * gains

    def least_gains(self, is_quick: bool) -> tuple[Tensor, Tensor]:
        if is_quick:
            return super().least_gains(is_quick)
        # A square root magnifies the error that is left when a large amount leaves a sum, so err towards more.
        form, totals = self._form, self._form.amounts.column_sums() * (1 + self.f.roundoff)
        gains = form.for_each_element(lambda own, columns: form.rise(totals[columns] - own, own, columns))
        return gains, self.f.roundoff * gains

    def out_of_reach(self) -> list[int]:
        form = self._form
        if form.caps is None:
            return []
        counts = form.caps > 0 if form.weights is None else (form.caps > 0) & (form.weights > 0)
        return (counts & (form.amounts.column_sums() == 0)).nonzero()[:, 0].tolist()

    def saturation(self) -> tuple[SparseMatrix, Tensor] | None:
        form = self._form
        if form.caps is None:
            return None
        needs = form.caps.minimum(form.amounts.column_sums())
        return as_sparse(form.amounts).transposed(), needs if form.weights is None else needs * (form.weights > 0)
