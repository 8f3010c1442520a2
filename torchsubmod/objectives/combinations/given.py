"""An objective for which some elements are chosen already."""

import torch
from torch import Tensor

from torchsubmod._core.cache import for_autograd
from torchsubmod._core.entry_points import entry_point
from torchsubmod._core.inputs import ArrayLike, as_one_set
from torchsubmod._core.matrices import Matrix
from torchsubmod.objectives.base import SetFunction, Term
from torchsubmod.objectives.combinations.monotonicity import never_hurts
from torchsubmod.objectives.protocols.changing import Growth, LaterGrowth, LaterWindows, Windows
from torchsubmod.objectives.protocols.majorants import Conditioned, Majorants
from torchsubmod.objectives.redefined import Redefined, values_beyond


class Given(SetFunction):
    """S ↦ f(S ∪ T) − f(T), as built by `f.given(T)`, or f(S ∪ T) if not `relative`. The elements of T gain nothing."""

    _is_own = True
    chosen: Tensor

    def __init__(self, base: SetFunction, indices: ArrayLike, relative: bool = True) -> None:
        super().__init__(base.n)
        self.base, self._is_relative = base, relative
        chosen = torch.zeros(base.n, dtype=torch.bool, device=base.device)
        listed = as_one_set("indices", indices, base.n).to(base.device)
        self.register_buffer("chosen", chosen.index_fill_(0, listed, True))
        self.has_closed_form, self.is_modular = base.has_closed_form, base.is_modular
        self.roundoff, self._team = base.roundoff, base._team

    def _data(self) -> list[Tensor]:
        return [self.chosen.new_empty(0, dtype=self.base.dtype)]

    @property
    def monotone(self) -> bool:  # type: ignore[override]
        return self.base.monotone or never_hurts(self)

    @property
    def _is_slow_on_large_sets(self) -> bool:  # type: ignore[override]
        return self.base._is_slow_on_large_sets

    def is_nonnegative(self) -> bool:
        return (self.monotone if self._is_relative else self.base.is_nonnegative()) or super().is_nonnegative()

    def _terms(self) -> list[Term]:
        return [Term(f, self._with(given)) for f, given in self.base._terms()]

    def _with(self, given: Tensor | None) -> Tensor:
        return self.chosen if given is None else self.chosen | given

    def _values_beyond(self, masks: Tensor, given: Tensor) -> Tensor:
        return values_beyond(self.base, masks, self._with(given))

    def _value_errors(self, masks: Tensor, values: Tensor, given: Tensor | None = None) -> Tensor:
        if given is None and not self._is_relative:
            return self.base._value_errors(masks | self.chosen, values)
        return self.base._value_errors(masks, values, self._with(given))

    def _gains_and_errors(self, mask: Tensor) -> tuple[Tensor, Tensor]:
        gains, errors = self.base._gains_and_errors(mask | self.chosen)
        return gains * ~self.chosen, errors * ~self.chosen

    def _least_gains(self, is_quick: bool) -> tuple[Tensor, Tensor]:
        gains, errors = self.base._least_gains(is_quick)
        return gains * ~self.chosen, errors * ~self.chosen

    def detached(self, dtype: torch.dtype) -> SetFunction:
        if self._is_redefined:
            return Redefined(self)
        base = self.base.detached(dtype)
        return self if base is self.base else Given(base, self.chosen, self._is_relative)

    def forward(self, mask: Tensor) -> Tensor:
        return values_beyond(self.base, mask, self.chosen) if self._is_relative else self.base(mask | self.chosen)

    @entry_point
    def gains(self, mask: ArrayLike) -> Tensor:
        return self.base.gains(self._as_mask(mask) | self.chosen) * ~self.chosen

    def _singles(self) -> Tensor:
        return self.base._gains_and_errors(self.chosen)[0].to(self.dtype) * ~self.chosen

    def _gain_from_adding(self, masks: Tensor, elements: Tensor) -> Tensor:
        return self.base._gain_from_adding(masks | self.chosen, elements) * ~self.chosen[elements]

    @entry_point
    def multilinear(self, x: Tensor) -> tuple[Tensor, Tensor]:
        values, gradient = self.base.multilinear(x.to(self.device).masked_fill(for_autograd(self.chosen), 1))
        return values - self.base(self.chosen) if self._is_relative else values, gradient * ~self.chosen

    @property
    def _has_own_gains(self) -> bool:
        return self.base._has_own_gains

    def _work(self, count: int) -> float:
        return self.base._work(count)

    def _extension_work(self) -> float:
        return self.base._extension_work()

    def _growth(self) -> Growth:
        return LaterGrowth(self.base._growth(), self.chosen)

    def _windows(self, masks: Tensor, elements: Tensor, factor: float) -> Windows:
        return LaterWindows(self.base, masks | self.chosen, elements, factor, self.chosen)

    def _majorants(self, mask: Tensor, tilt: Tensor) -> list[Majorants]:
        value = self.base(self.chosen)
        shift = self._is_relative * float(self.base._value_errors(self.chosen, value) - value)
        return [Conditioned(family, self.chosen, shift) for family in self.base._majorants(mask | self.chosen, tilt)]

    def _links(self, mask: Tensor) -> list[Matrix]:
        return self.base._links(mask | self.chosen)

    def _is_whole(self) -> bool:
        return self.base._is_whole()
