"""What the objectives of the form Σ_c w_c φ_c(Σ_{i∈S} a_ic) share."""

from abc import abstractmethod

import torch
from torch import Tensor

from torchsubmod._core.batches import SINGLE
from torchsubmod._core.matrices import SparseMatrix
from torchsubmod.objectives.builtin import BuiltinFunction
from torchsubmod.objectives.concave.bounding import RiseBounding, TangentBounding
from torchsubmod.objectives.concave.kernels import ConcaveSums, Curve
from torchsubmod.objectives.concave.moves import ConcaveChanges, ConcaveGrowth
from torchsubmod.objectives.protocols.bounding import Bounding
from torchsubmod.objectives.protocols.changing import Changes
from torchsubmod.objectives.protocols.costing import Workload
from torchsubmod.objectives.protocols.growing import Growth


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

    def for_growing(self) -> Growth:
        return ConcaveGrowth(self._present_form(), SINGLE)

    def for_selecting(self, problems: torch.Size) -> Growth:
        form = self._present_form()
        if isinstance(form.amounts, SparseMatrix):
            return super().for_selecting(problems)
        return ConcaveGrowth(form, problems)

    def for_changing(self) -> Changes:
        return ConcaveChanges(self, self._present_form())

    def for_bounding(self) -> Bounding:
        form = self._present_form()
        has_formula = not isinstance(form.shape, Curve) or form.shape.rise is not None
        return (RiseBounding if has_formula else TangentBounding)(self, form)

    def for_costing(self) -> Workload:
        amounts = self._present_form().amounts
        return Workload(amounts.product_work, amounts.product_work + 1.5 * amounts.pass_work)
