"""Variety by features: every feature counts, with diminishing returns."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchsubmod._core.cache import for_autograd
from torchsubmod._core.entry_points import entry_point
from torchsubmod._core.inputs import ArrayLike, as_number, as_vector, check_range
from torchsubmod._core.matrices import Matrix, hold
from torchsubmod._core.matrix_inputs import as_matrix, check_entries
from torchsubmod.errors import InputError
from torchsubmod.objectives.base import SetFunction, overridable
from torchsubmod.objectives.concave.base import ConcaveOfSums
from torchsubmod.objectives.concave.tangents import Tangents
from torchsubmod.objectives.protocols.majorants import Majorants

_TANGENTS, _DECADES = 2048, 12
_CHECKED_POINTS, _CHECK_TOLERANCE = 257, 1e-6
# A user's curve may compute in float32.
_OWN_CURVE_ROUNDOFF = 2.0**-24
_REMEDY = "Shift them, or split each into its positive and negative part"


def _root(sums: Tensor) -> Tensor:
    # relu stops the infinite slope at 0.
    return sums.relu().sqrt() if sums.requires_grad else sums.sqrt_()


def _root_rise(sums: Tensor, amounts: Tensor) -> Tensor:
    if amounts.requires_grad or sums.requires_grad:
        return _root(sums + amounts) - _root(sums + 0)
    return amounts.div_((sums + amounts).sqrt_().add_(sums.sqrt().clamp_(min=torch.finfo(sums.dtype).tiny)))


def _logarithm_rise(sums: Tensor, amounts: Tensor) -> Tensor:
    return (amounts / (1 + sums)).log1p()


_CURVES: dict[str, Callable[[Tensor], Tensor]] = {"sqrt": _root, "log1p": torch.log1p}
_RISES = {"sqrt": _root_rise, "log1p": _logarithm_rise}


class FeatureBased(ConcaveOfSums):
    """f(S) = Σ_c w_c φ(Σ_{i∈S} x_ic). It needs no similarities, so its size is that of the features.

    Args:
        features: `(n, m)`, dense or sparse, ≥ 0. They are not rescaled.
        concave: φ is "sqrt", "log1p", a number t for min(·, t), or a torch function that is applied to each entry.
            That must be concave and never fall, with φ(0) = 0.
        weights: `(m,)`, ≥ 0. By default every feature weighs 1.
    """

    weights: Tensor | None

    @entry_point
    def __init__(
        self,
        features: ArrayLike,
        concave: str | float | Callable[[Tensor], Tensor] = "sqrt",
        weights: ArrayLike | None = None,
    ) -> None:
        matrix = as_matrix("features", features, _REMEDY)
        super().__init__(matrix.n, matrix.m)
        self.features = matrix
        if weights is not None:
            weights = as_vector("weights", weights, matrix.m, low=0).to(matrix.values.device)
        hold(self, "weights", weights)
        if isinstance(concave, str) and concave not in _CURVES:
            raise InputError(f"concave is {concave!r}, but must be 'sqrt', 'log1p', a threshold or a function.")
        self.concave = concave if isinstance(concave, str) or callable(concave) else as_number("concave", concave)
        if callable(concave):
            _check_curve(concave, self._points(_CHECKED_POINTS))

    def _data(self) -> list[Tensor]:
        return [self.features.values]

    def _check_data(self) -> None:
        check_entries("features", self.features, _REMEDY)
        if self.weights is not None:
            check_range("weights", self.weights, 0)
        if callable(self.concave):
            _check_curve(self.concave, self._points(_CHECKED_POINTS))

    @overridable
    def roundoff(self) -> float:
        return super().roundoff + _OWN_CURVE_ROUNDOFF * callable(self.concave)

    @property
    def _amounts(self) -> Matrix:
        return self.features

    def _weights_and_caps(self) -> tuple[Tensor | None, Tensor | None]:
        values, caps = self.features.values, None
        if isinstance(self.concave, float):
            # No sum in this precision reaches a larger cap.
            caps = values.new_full((self.features.m,), min(self.concave, torch.finfo(values.dtype).max))
        return None if self.weights is None else for_autograd(self.weights.to(values.dtype)), caps

    def _curve(self, sums: Tensor) -> Tensor:
        assert not isinstance(self.concave, float)
        return _CURVES[self.concave](sums) if isinstance(self.concave, str) else self.concave(sums)

    def _curve_rise(self, sums: Tensor, amounts: Tensor) -> Tensor:
        if isinstance(self.concave, str):
            return _RISES[self.concave](sums, amounts)
        return self._curve(sums + amounts) - self._curve(sums.clone())

    # A user's curve has no formula for its rises, so they are differences like those of any user's function.

    def _value_errors(self, masks: Tensor, values: Tensor, given: Tensor | None = None) -> Tensor:
        return (SetFunction if callable(self.concave) else ConcaveOfSums)._value_errors(self, masks, values, given)

    def _gains_and_errors(self, mask: Tensor) -> tuple[Tensor, Tensor]:
        return (SetFunction if callable(self.concave) else ConcaveOfSums)._gains_and_errors(self, mask)

    def _least_gains(self, is_quick: bool) -> tuple[Tensor, Tensor]:
        return (SetFunction if callable(self.concave) else ConcaveOfSums)._least_gains(self, is_quick)

    def _points(self, count: int) -> Tensor:
        """Up to the largest sum, evenly on a logarithmic scale."""
        everything = torch.arange(self.n, device=self.device)
        with torch.no_grad():
            sums = self.features.column_totals(everything, torch.ones_like(everything).double(), lambda own, _: own)
        top = math.log10((float(sums.max()) if len(sums) else 0) or 1)
        return torch.logspace(top - _DECADES, top, count, dtype=torch.float64, device=sums.device)

    def _majorants(self, mask: Tensor, tilt: Tensor) -> list[Majorants]:
        weights, caps = self._weights_and_caps()
        if caps is not None:
            return super()._majorants(mask, tilt)
        with torch.inference_mode(False), torch.enable_grad():
            points = self._points(_TANGENTS).clone().requires_grad_()
            heights = self._curve(points.clone())
            if not heights.requires_grad:
                return SetFunction._majorants(self, mask, tilt)
            (slopes,) = torch.autograd.grad(heights.sum(), points)
        weights, sums = points.new_ones(self.features.m) if weights is None else weights, self._sums(mask[None])[0]
        curve, points = lambda t: self._curve(t.clone()), points.detach()
        return [Tangents(self.features, weights, curve, points, slopes, sums, self.roundoff)]


def _check_curve(curve: Callable[[Tensor], Tensor], points: Tensor) -> None:
    evenly = torch.linspace(0, float(points[-1]), len(points), dtype=points.dtype, device=points.device)
    points = torch.cat([evenly, points[:-1]]).unique()
    heights = curve(points.clone())
    if not isinstance(heights, Tensor) or heights.shape != points.shape:
        raise InputError("concave must map a tensor to a tensor of the same shape, as torch.sqrt does.")
    heights = heights.detach().double()
    if heights[0] != 0:
        raise InputError(f"concave(0) is {float(heights[0]):g}, but must be 0. Subtract it, or use log1p for log.")
    tolerance = _CHECK_TOLERANCE * heights.abs().nan_to_num(0, 0, 0).max()
    chords = heights[:-2].lerp(heights[2:], (points[1:-1] - points[:-2]) / (points[2:] - points[:-2]))
    faults = {
        "is not finite": ~heights[1:].isfinite(),
        "falls": heights.diff() < -tolerance,
        "is not concave": heights[1:-1] < chords - tolerance,
    }
    for fault, places in faults.items():
        if places.any():
            point = float(points[1 + int(places.nonzero()[0])])
            raise InputError(f"concave {fault} at {point:g}, but must be concave and never fall.")
