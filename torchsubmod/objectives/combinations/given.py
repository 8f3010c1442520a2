"""An objective for which some elements are chosen already."""

import torch
from torch import Tensor

from torchsubmod._core.cache import for_autograd
from torchsubmod._core.entry_points import entry_point
from torchsubmod._core.inputs import ArrayLike, as_one_set
from torchsubmod._pickles import Data
from torchsubmod.objectives.base import SetFunction, Term
from torchsubmod.objectives.combinations.given_bounding import LaterBounding
from torchsubmod.objectives.combinations.given_moves import LaterChanges, LaterGrowth
from torchsubmod.objectives.combinations.monotonicity import never_hurts
from torchsubmod.objectives.combinations.sketching import LaterSketching
from torchsubmod.objectives.inspection import has_kernels
from torchsubmod.objectives.protocols.bounding import Bounding
from torchsubmod.objectives.protocols.changing import Changes
from torchsubmod.objectives.protocols.compiled import Compiled, on_host
from torchsubmod.objectives.protocols.costing import Workload
from torchsubmod.objectives.protocols.growing import Growth
from torchsubmod.objectives.protocols.sketching import Sketching
from torchsubmod.objectives.redefined import Redefined, values_beyond


class Given(SetFunction, pickled_as="given"):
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
        self.batch_shape = base.batch_shape

    def _to_data(self) -> Data:
        return super()._to_data() | {"base": self.base, "indices": self.chosen, "relative": self._is_relative}

    def _data(self) -> list[Tensor]:
        return [self.chosen.new_empty(0, dtype=self.base.dtype)]

    @property
    def monotone(self) -> bool:  # type: ignore[override]
        return self.base.monotone or never_hurts(self)

    def is_nonnegative(self) -> bool:
        return (self.monotone if self._is_relative else self.base.is_nonnegative()) or super().is_nonnegative()

    def _terms(self) -> list[Term]:
        return [Term(f, self._with(given)) for f, given in self.base._terms()]

    def _with(self, given: Tensor | None) -> Tensor:
        return self.chosen if given is None else self.chosen | given

    def _values_beyond(self, masks: Tensor, given: Tensor) -> Tensor:
        return values_beyond(self.base, masks, self._with(given))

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

    @entry_point
    def multilinear(self, x: Tensor) -> tuple[Tensor, Tensor]:
        values, gradient = self.base.multilinear(x.to(self.device).masked_fill(for_autograd(self.chosen), 1))
        return values - self.base(self.chosen) if self._is_relative else values, gradient * ~self.chosen

    def for_kernels(self, problems: torch.Size) -> Compiled | None:
        base = None if self._is_redefined else self.base.for_kernels(problems)
        return base and base.given(on_host(self.chosen))

    def for_growing(self) -> Growth:
        return super().for_growing() if has_kernels(self) else LaterGrowth(self.base.for_growing(), self.chosen)

    def for_changing(self) -> Changes:
        return LaterChanges(self, self.base, self.chosen)

    def for_bounding(self) -> Bounding:
        return LaterBounding(self, self.base.for_bounding(), self.chosen, self._is_relative)

    def for_sketching(self) -> Sketching | None:
        if (base := self.base.for_sketching()) is None:
            return None

        def offset() -> Tensor:
            value = self.base(self.chosen).double() * self._is_relative
            return value - self.roundoff * value.abs()

        return LaterSketching(base, self.chosen, offset, lambda sketch: Given(sketch, self.chosen, self._is_relative))

    def for_costing(self) -> Workload:
        return self.base.for_costing()
