"""What cuts and quadratics share: all that follows from their form."""

from abc import abstractmethod

import torch
from torch import Tensor

from torchsubmod._core.batches import as_row, row_for_each, rows_at
from torchsubmod._core.masks import as_numbers
from torchsubmod._core.matrices import Matrix, SparseMatrix
from torchsubmod._kernels.quadratic import Neighbours
from torchsubmod.objectives.builtin import BuiltinFunction
from torchsubmod.objectives.protocols.bounding import Bounding
from torchsubmod.objectives.protocols.compiled import Compiled, per_lane, rows_of
from torchsubmod.objectives.protocols.growing import BatchGrowth
from torchsubmod.objectives.quadratic.arithmetic import Form, NegatedForm
from torchsubmod.objectives.quadratic.bounding import PairBounding


class _PairGrowth(BatchGrowth):
    def __init__(self, form: Form, problems: torch.Size) -> None:
        self._gains, self._tradeoff = row_for_each(problems, as_row(form.alone())), form.tradeoff
        self._pairs = form.pairs

    def gains(self) -> Tensor:
        return self._gains.squeeze(-2)

    def add(self, elements: Tensor) -> None:
        self._gains = self._gains - self._tradeoff * rows_at(self._pairs.values, elements)


class Pairwise(BuiltinFunction):
    _is_of_pairs = True

    @abstractmethod
    def _form(self) -> Form:
        """Of the data as it is now."""

    @property
    def monotone(self) -> bool:  # type: ignore[override]
        gains, errors = self.for_bounding().least_gains(is_quick=True)
        return bool((gains >= -errors * self._is_submodular).all())

    @property
    def _is_submodular(self) -> bool:  # type: ignore[override]
        return not self._form().has_synergies()

    def _negated(self) -> "Pairwise":
        return NegatedPairs(self)

    def _added_values(self, masks: Tensor, given: Tensor) -> Tensor:
        form, new, old = self._form(), as_numbers(masks, self.dtype), as_numbers(given, self.dtype)
        return (new * (form.gradient(old) + form.gradient(new + old))).sum(1) / 2

    def _values(self, masks: Tensor) -> Tensor:
        return self._values_and_gains(masks)[0]

    def _values_and_gains(self, masks: Tensor) -> tuple[Tensor, Tensor]:
        return self._multilinear(as_numbers(masks, self._form().matrix.values.dtype))

    def _multilinear(self, points: Tensor) -> tuple[Tensor, Tensor]:
        form = self._form()
        gradient = form.gradient(points)
        return (points * (as_row(form.alone()) + gradient)).sum(-1) / 2, gradient

    def _compiled(self, problems: torch.Size) -> Compiled:
        form = self._form()
        pairs, gains = rows_of(form.pairs, problems), per_lane(form.alone(), problems)
        return Compiled.of(Neighbours(pairs, float(form.tradeoff), gains, int(form.has_synergies())), self.n, problems)

    def for_selecting(self, problems: torch.Size) -> BatchGrowth:
        form = self._form()
        return super().for_selecting(problems) if isinstance(form.matrix, SparseMatrix) else _PairGrowth(form, problems)

    def _singles(self) -> Tensor:
        return self._form().alone()

    def _gain_from_adding(self, masks: Tensor, elements: Tensor) -> Tensor:
        form = self._form()
        return form.alone()[elements] - form.tradeoff * form.pairs.sums_over(elements, masks)

    def _pass_size(self) -> float:
        # A pass reads no loops.
        matrix = self._form().matrix
        loops = int((matrix.rows == matrix.columns).sum()) if isinstance(matrix, SparseMatrix) else 0
        return max(matrix.values.numel(), self.n) + self.n - loops

    def _pair_values(self) -> Matrix:
        form = self._form()
        return form.pairs.scaled(-form.tradeoff)

    def _links(self, mask: Tensor) -> list[Matrix]:
        return [self._form().pairs]

    def for_bounding(self) -> Bounding:
        return PairBounding(self, self._form())


class NegatedPairs(Pairwise, pickled_as="negated pairs"):
    """−g in `f - g`. It follows g's data."""

    _pickled_attributes = ("original",)

    def __init__(self, original: Pairwise, validate: bool = True) -> None:
        super().__init__(original.n, 0, original.batch_shape, original._validates)
        self.original = original

    def _data(self) -> list[Tensor]:
        return self.original._data()

    def _check_data(self) -> None:
        self.original._check_data()

    def _negated(self) -> Pairwise:
        return self.original

    def _form(self) -> Form:
        form = self.original._form()
        return NegatedForm(form.matrix, -form.tradeoff, form)
