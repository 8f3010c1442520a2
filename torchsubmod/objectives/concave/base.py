"""What the objectives of the form Σ_c w_c φ_c(Σ_{i∈S} a_ic) share."""

from abc import abstractmethod

import numpy as np
import torch
from torch import Tensor

from torchsubmod._core.matrices import DenseMatrix
from torchsubmod._kernels.concave import CAP, Sums
from torchsubmod.objectives.builtin import BuiltinFunction
from torchsubmod.objectives.concave.bounding import RiseBounding, TangentBounding
from torchsubmod.objectives.concave.kernels import ConcaveSums, Curve
from torchsubmod.objectives.concave.moves import ConcaveChanges, ConcaveGrowth, CurveGrowth
from torchsubmod.objectives.protocols.bounding import Bounding
from torchsubmod.objectives.protocols.changing import Changes
from torchsubmod.objectives.protocols.compiled import Compiled, per_lane, rows_of
from torchsubmod.objectives.protocols.costing import Workload
from torchsubmod.objectives.protocols.growing import Growth
from torchsubmod.objectives.protocols.selecting import BatchGrowth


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

    def for_changing(self) -> Changes:
        return ConcaveChanges(self, self._present_form())

    def for_bounding(self) -> Bounding:
        form = self._present_form()
        has_formula = not isinstance(form.shape, Curve) or form.shape.rise is not None
        return (RiseBounding if has_formula else TangentBounding)(self, form)

    def for_costing(self) -> Workload:
        amounts = self._present_form().amounts
        return Workload(amounts.product_work, amounts.product_work + 1.5 * amounts.pass_work)
