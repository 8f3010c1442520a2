"""Objectives made of other objectives. They keep their parts' fast paths."""

import functools
from collections.abc import Iterable, Sequence

import torch
from torch import Tensor, nn

from torchsubmod._inputs import ArrayLike, as_indices, check_same_ground_set
from torchsubmod._matrix import Matrix
from torchsubmod.errors import InputError
from torchsubmod.objectives.base import SetFunction
from torchsubmod.objectives.builtin import never_hurts
from torchsubmod.objectives.incremental import Growth, JointGrowth, JointWindows, LaterGrowth, LaterWindows, Windows
from torchsubmod.objectives.majorants import Conditioned, Majorants, Sums


class Mixture(SetFunction):
    """Σ_k a_k f_k with every a_k ≥ 0, as built by `f + g` and `2.0 * f`."""

    _is_own = True

    def __init__(self, parts: Sequence[SetFunction], factors: Sequence[float]) -> None:
        first = parts[0]
        super().__init__(first.n)
        self.factors: list[float] = []
        flat: list[SetFunction] = []
        for part, factor in zip(parts, factors, strict=True):
            check_same_ground_set("The objectives", first.n, part.n)
            if part.device != first.device:
                raise InputError(f"The objectives are on {first.device} and {part.device}. Move one with .to().")
            # Flat, so that a long sum doesn't recurse.
            flat += part.parts if isinstance(part, Mixture) else [part]
            self.factors += [factor * a for a in part.factors] if isinstance(part, Mixture) else [factor]
        self.parts: Sequence[SetFunction] = nn.ModuleList(flat)  # type: ignore[assignment]
        self.has_closed_form = all(part.has_closed_form for part in flat)
        self.is_modular = all(part.is_modular for part in flat)
        self._team = next((part._team for part in flat if part._team), None)
        self.roundoff = max(part.roundoff for part in flat)

    def _data(self) -> list[Tensor]:
        dtype = functools.reduce(torch.promote_types, (part.dtype for part in self.parts))
        return [torch.empty(0, dtype=dtype, device=self.parts[0].device)]

    @property
    def monotone(self) -> bool:  # type: ignore[override]
        return all(part.monotone for part in self.parts) or never_hurts(self)

    def is_nonnegative(self) -> bool:
        return all(part.is_nonnegative() for part in self.parts) or super().is_nonnegative()

    def _cancellation(self) -> float:
        return sum(a * part._cancellation_in_a_sum() for a, part in zip(self.factors, self.parts, strict=True))

    def detached(self, dtype: torch.dtype) -> SetFunction:
        return Mixture([part.detached(dtype) for part in self.parts], self.factors)

    def forward(self, mask: Tensor) -> Tensor:
        return self._mix(part(mask) for part in self.parts)

    def gains(self, mask: ArrayLike) -> Tensor:
        return self._mix(part.gains(mask) for part in self.parts)

    def value_and_gains(self, mask: ArrayLike) -> tuple[Tensor, Tensor]:
        values, gains = zip(*(part.value_and_gains(mask) for part in self.parts), strict=True)
        return self._mix(values), self._mix(gains)

    def _gain_from_adding(self, masks: Tensor, elements: Tensor) -> Tensor:
        return self._mix(part._gain_from_adding(masks, elements) for part in self.parts)

    def multilinear(self, x: Tensor) -> tuple[Tensor, Tensor]:
        values, gradients = zip(*(part.multilinear(x) for part in self.parts), strict=True)
        return self._mix(values), self._mix(gradients)

    def _singles(self) -> Tensor:
        return self._mix(part._singles() for part in self.parts)

    @property
    def _has_own_gains(self) -> bool:
        return all(part._has_own_gains for part in self.parts)

    def _work(self, count: int) -> float:
        return sum(part._work(count) for part in self.parts)

    def _extension_work(self) -> float:
        return sum(part._extension_work() for part in self.parts)

    def _growth(self) -> Growth:
        return JointGrowth([part._growth() for part in self.parts], self._mix)

    def _windows(self, masks: Tensor, elements: Tensor, factor: float) -> Windows:
        terms = zip(self.factors, self.parts, strict=True)
        return JointWindows([part._windows(masks, elements, factor * a) for a, part in terms])

    def _majorants(self, mask: Tensor, tilt: Tensor) -> list[Majorants]:
        # To each part, the others look like a further tilt.
        gains = [part.gains(mask).double() for part in self.parts]
        total = tilt + self._mix(gains)
        choices = [
            part._majorants(mask, total / (a or 1) - own)
            for a, part, own in zip(self.factors, self.parts, gains, strict=True)
        ]
        count = max(map(len, choices))
        return [Sums([families[k % len(families)] for families in choices], self.factors) for k in range(count)]

    def _links(self, mask: Tensor) -> list[Matrix]:
        return [links for part in self.parts for links in part._links(mask)]

    def _is_whole(self) -> bool:
        return all(a.is_integer() and part._is_whole() for a, part in zip(self.factors, self.parts, strict=True))

    def _mix(self, terms: Iterable[Tensor]) -> Tensor:
        return functools.reduce(torch.add, (a * term for a, term in zip(self.factors, terms, strict=True)))


class Given(SetFunction):
    """S ↦ f(S ∪ T) − f(T), as built by `f.given(T)`, or f(S ∪ T) if not `relative`. The elements of T gain nothing."""

    _is_own = True
    chosen: Tensor

    def __init__(self, base: SetFunction, indices: ArrayLike, relative: bool = True) -> None:
        super().__init__(base.n)
        self.base, self._is_relative = base, relative
        chosen = torch.zeros(base.n, dtype=torch.bool, device=base.device)
        self.register_buffer(
            "chosen", chosen.index_fill_(0, as_indices("indices", indices, base.n).to(base.device), True)
        )
        self.has_closed_form, self.is_modular = base.has_closed_form, base.is_modular
        self.roundoff, self._team = base.roundoff, base._team

    def _data(self) -> list[Tensor]:
        return [self.chosen.new_empty(0, dtype=self.base.dtype)]

    @property
    def monotone(self) -> bool:  # type: ignore[override]
        return self.base.monotone or never_hurts(self)

    def is_nonnegative(self) -> bool:
        return (self.monotone if self._is_relative else self.base.is_nonnegative()) or super().is_nonnegative()

    def _cancellation(self) -> float:
        return self.base._cancellation() + 2 * self.roundoff * abs(float(self.base(self.chosen)))

    def detached(self, dtype: torch.dtype) -> SetFunction:
        return Given(self.base.detached(dtype), self.chosen, self._is_relative)

    def forward(self, mask: Tensor) -> Tensor:
        return self._shifted(self.base(mask | self.chosen), mask)

    def gains(self, mask: ArrayLike) -> Tensor:
        return self.base.gains(self._as_mask(mask) | self.chosen) * ~self.chosen

    def value_and_gains(self, mask: ArrayLike) -> tuple[Tensor, Tensor]:
        mask = self._as_mask(mask)
        values, gains = self.base.value_and_gains(mask | self.chosen)
        return self._shifted(values, mask), gains * ~self.chosen

    def _gain_from_adding(self, masks: Tensor, elements: Tensor) -> Tensor:
        return self.base._gain_from_adding(masks | self.chosen, elements) * ~self.chosen[elements]

    def multilinear(self, x: Tensor) -> tuple[Tensor, Tensor]:
        values, gradient = self.base.multilinear(x.to(self.device).masked_fill(self.chosen, 1))
        return self._shifted(values), gradient * ~self.chosen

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
        shift = self._cancellation() - self._is_relative * float(self.base(self.chosen))
        return [Conditioned(family, self.chosen, shift) for family in self.base._majorants(mask | self.chosen, tilt)]

    def _links(self, mask: Tensor) -> list[Matrix]:
        return self.base._links(mask | self.chosen)

    def _is_whole(self) -> bool:
        return self.base._is_whole()

    def _shifted(self, values: Tensor, mask: Tensor | None = None) -> Tensor:
        if not self._is_relative:
            return values
        values = values - self.base(self.chosen)
        # f(T) may round differently inside a batch, but adding nothing is worth exactly 0.
        return values if mask is None else values * (mask & ~self.chosen).any(-1)
