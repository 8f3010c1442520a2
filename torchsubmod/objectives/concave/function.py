"""The objectives of the form Σ_c w_c φ_c(Σ_{i∈S} a_ic): feature-based functions and saturated coverage."""

from abc import abstractmethod
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchsubmod._core.attributes import hold
from torchsubmod._core.batches import as_row, row_for_each, rows_at
from torchsubmod._core.cache import derived, for_autograd
from torchsubmod._core.entry_points import traceable_entry_point
from torchsubmod._core.inputs import ArrayLike, as_number, as_vectors, check_range
from torchsubmod._core.matrices import DenseMatrix, Matrix, SparseMatrix
from torchsubmod._core.matrix_inputs import SHIFT_OR_CLAMP, as_matrices, check_entries, with_weights
from torchsubmod._kernels.concave import CAP, LOGARITHM, ROOT, Sums
from torchsubmod.errors import InputError
from torchsubmod.objectives.base import overridable
from torchsubmod.objectives.builtin import BuiltinFunction
from torchsubmod.objectives.concave.arithmetic import ConcaveSums, Curve
from torchsubmod.objectives.concave.bounding import RiseBounding, TangentBounding
from torchsubmod.objectives.protocols.bounding import Bounding
from torchsubmod.objectives.protocols.compiled import Compiled, per_lane, rows_of
from torchsubmod.objectives.protocols.growing import BatchGrowth, Growth, RowGrowth
from torchsubmod.objectives.similarity.building import FromFeatures

_CHECKED_POINTS, _CHECK_TOLERANCE = 257, 1e-6
# A user's curve may compute in float32.
_OWN_CURVE_ROUNDOFF = 2.0**-24
_REMEDY = "Shift them, or split each into its positive and negative part"


class ConcaveGrowth(RowGrowth):
    def __init__(self, form: ConcaveSums, amounts: DenseMatrix, problems: torch.Size) -> None:
        super().__init__(amounts, problems)
        self._form, self._sums = form, row_for_each(problems, amounts.values.new_zeros(amounts.m))

    def _terms(self, rows: Tensor) -> Tensor:
        return self._form.rise(self._sums, rows)

    def add(self, elements: Tensor) -> None:
        self._sums = self._sums + rows_at(self._matrix.values, elements)


class CurveGrowth(Growth):
    def __init__(self, form: ConcaveSums) -> None:
        self._form, self._sums = form, form.amounts.values.new_zeros(form.amounts.m)

    def gains(self, elements: Tensor) -> Tensor:
        form, sums = self._form, self._sums
        return form.amounts.row_totals(elements, lambda own, columns: form.rise(sums[columns], own, columns))

    def add(self, element: int) -> None:
        self._sums += self._form.amounts.dense_rows(torch.full((1,), element, device=self._sums.device))[0]


class ConcaveOfSums(BuiltinFunction):
    monotone = True
    has_closed_form = False

    @abstractmethod
    def _form(self) -> ConcaveSums: ...

    def _values(self, masks: Tensor) -> Tensor:
        form = self._form()
        return form.worth(form.sums(masks).clone()).sum(-1)

    def _added_values(self, masks: Tensor, given: Tensor) -> Tensor:
        form = self._form()
        return form.rise(form.sums(given), form.sums(masks)).sum(1)

    def _values_and_gains(self, masks: Tensor) -> tuple[Tensor, Tensor]:
        return self._form().values_and_gains(masks)

    def _present_form(self) -> ConcaveSums:
        self._refresh()
        return self._form()

    def _compiled(self, problems: torch.Size) -> Compiled:
        form = self._form()
        shape = problems.numel(), form.amounts.m
        weights, caps = (
            np.full(shape, default) if own is None else per_lane(own if own.dim() == 1 else own[..., 0, :], problems)
            for own, default in ((form.weights, 1.0), (form.caps, np.inf))
        )
        curve = form.shape.number if isinstance(form.shape, Curve) else CAP
        return Compiled.of(Sums.of(rows_of(form.amounts, problems), weights, caps, curve), self.n, problems)

    def for_growing(self) -> Growth:
        return super().for_growing() if self._has_kernels else CurveGrowth(self._present_form())

    def for_selecting(self, problems: torch.Size) -> BatchGrowth:
        form = self._present_form()
        if isinstance(form.amounts, DenseMatrix):
            return ConcaveGrowth(form, form.amounts, problems)
        return super().for_selecting(problems)

    def _singles(self) -> Tensor:
        return (form := self._present_form()).for_each_element(form.worth)

    def _links(self, mask: Tensor) -> list[Matrix]:
        return [amounts] if isinstance(amounts := self._present_form().amounts, SparseMatrix) else []

    def for_bounding(self) -> Bounding:
        form = self._present_form()
        has_formula = not isinstance(form.shape, Curve) or form.shape.rise is not None
        return (RiseBounding if has_formula else TangentBounding)(self, form)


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
    """A concave function of each feature's total: f(S) = Σ_c w_c φ(Σ_{i∈S} x_ic).

    It needs no similarity matrix, so its memory grows only with the features.

    Args:
        features: `(*batch, n, m)`, or sparse `(n, m)`, ≥ 0. They are not rescaled.
        concave: φ is "sqrt", "log1p", a number t for min(·, t), or a torch function that is applied to each entry. Such
            a function must be concave and non-decreasing, with φ(0) = 0.
        weights: `(*batch, m)`, ≥ 0. By default every feature weighs 1.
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


class SaturatedCoverage(FromFeatures, ConcaveOfSums, pickled_as="SaturatedCoverage"):
    """Total similarity, capped for each client: f(S) = Σ_c min(Σ_{i∈S} s_ic, fraction · Σ_i s_ic).

    It is from Lin and Bilmes (2011).

    Args:
        similarity: `(*batch, n, m)`, or sparse `(n, m)`, ≥ 0.
        fraction: in [0, 1], the share of its total similarity at which a client is saturated.
    """

    _copies = 0, 1
    _pickled_attributes = "similarity", "fraction"

    def __init__(self, similarity: ArrayLike, fraction: float = 0.1, *, validate: bool = True) -> None:
        matrix = as_matrices("similarity", similarity, SHIFT_OR_CLAMP, validate)
        super().__init__(matrix.n, matrix.m, matrix.batch_shape, validate)
        self.similarity, self.fraction = matrix, as_number("fraction", fraction, high=1)

    def _check_data(self) -> None:
        check_entries("similarity", self.similarity, SHIFT_OR_CLAMP)
        as_number("fraction", self.fraction, high=1)

    @derived
    def _totals(self) -> Tensor:
        return as_row(self.similarity.column_sums())

    def _form(self) -> ConcaveSums:
        return ConcaveSums(self.similarity, None, self.fraction * self._totals())
