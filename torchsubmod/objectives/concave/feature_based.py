"""Variety by features: every feature counts, with diminishing returns."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchsubmod._core.attributes import hold
from torchsubmod._core.batches import as_row
from torchsubmod._core.cache import for_autograd
from torchsubmod._core.entry_points import traceable_entry_point
from torchsubmod._core.inputs import ArrayLike, as_number, as_vectors, check_range
from torchsubmod._core.matrix_inputs import as_matrices, check_entries, with_weights
from torchsubmod._kernels.concave import LOGARITHM, ROOT
from torchsubmod.errors import InputError
from torchsubmod.objectives.base import overridable
from torchsubmod.objectives.concave.base import ConcaveOfSums
from torchsubmod.objectives.concave.kernels import ConcaveSums, Curve

_CHECKED_POINTS, _CHECK_TOLERANCE = 257, 1e-6
# A user's curve may compute in float32.
_OWN_CURVE_ROUNDOFF = 2.0**-24
_REMEDY = "Shift them, or split each into its positive and negative part"


def _root(sums: Tensor) -> Tensor:
    # relu stops the infinite slope at 0.
    return sums.relu().sqrt() if sums.requires_grad else sums.sqrt_()


def _root_rise(sums: Tensor, amounts: Tensor) -> Tensor:
    if torch.is_grad_enabled() and (amounts.requires_grad or sums.requires_grad):
        return _root(sums + amounts) - _root(sums + 0)
    return amounts / (sums + amounts).sqrt_().add_(sums.sqrt().clamp_(min=torch.finfo(sums.dtype).tiny))


def _logarithm_rise(sums: Tensor, amounts: Tensor) -> Tensor:
    return (amounts / (1 + sums)).log1p()


_CURVES = {"sqrt": Curve(_root, _root_rise, ROOT), "log1p": Curve(torch.log1p, _logarithm_rise, LOGARITHM)}


class FeatureBased(ConcaveOfSums, pickled_as="FeatureBased"):
    """f(S) = Σ_c w_c φ(Σ_{i∈S} x_ic). It needs no similarities, so its size is that of the features.

    Args:
        features: `(*batch, n, m)`, or sparse `(n, m)`, ≥ 0. They are not rescaled.
        concave: φ is "sqrt", "log1p", a number t for min(·, t), or a torch function that is applied to each entry.
            That must be concave and never fall, with φ(0) = 0.
        weights: `(*batch, m)`, ≥ 0. By default every feature weighs 1.
        validate: with False, nothing reads the data in order to check it, here or in `select`.
    """

    weights: Tensor | None
    _pickled_attributes = "features", "concave", "weights"

    @traceable_entry_point
    def __init__(
        self,
        features: ArrayLike,
        concave: str | float | Callable[[Tensor], Tensor] = "sqrt",
        weights: ArrayLike | None = None,
        *,
        validate: bool = True,
    ) -> None:
        matrix = as_matrices("features", features, _REMEDY, validate)
        batch_shape = matrix.batch_shape
        if weights is not None:
            weights = as_vectors("weights", weights, matrix.m, 0, validate).to(matrix.values.device)
            matrix, weights, batch_shape = with_weights("features", matrix, weights)
        super().__init__(matrix.n, matrix.m, batch_shape, validate)
        self.features = matrix
        hold(self, "weights", weights)
        if isinstance(concave, str) and concave not in _CURVES:
            raise InputError(f"concave is {concave!r}, but must be 'sqrt', 'log1p', a threshold or a function.")
        self.concave = concave if isinstance(concave, str) or callable(concave) else as_number("concave", concave)
        if validate and callable(concave):
            _check_curve(concave, self._form().points(_CHECKED_POINTS))

    def _data(self) -> list[Tensor]:
        return [self.features.values]

    def _check_data(self) -> None:
        check_entries("features", self.features, _REMEDY)
        if self.weights is not None:
            check_range("weights", self.weights, 0)
        if callable(self.concave):
            _check_curve(self.concave, self._form().points(_CHECKED_POINTS))

    @property
    def _has_kernels(self) -> bool:  # type: ignore[override]
        return not callable(self.concave)

    @overridable
    def roundoff(self) -> float:
        return super().roundoff + _OWN_CURVE_ROUNDOFF * callable(self.concave)

    def _form(self) -> ConcaveSums:
        values, concave = self.features.values, self.concave
        weights = None if self.weights is None else as_row(for_autograd(self.weights.to(values.dtype)))
        if isinstance(concave, float):
            # No sum in this precision reaches a larger cap.
            caps = values.new_full((self.features.m,), min(concave, torch.finfo(values.dtype).max))
            return ConcaveSums(self.features, weights, caps)
        return ConcaveSums(self.features, weights, _CURVES[concave] if isinstance(concave, str) else Curve(concave))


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
