"""Weighted sums of objectives."""

import copy
import functools
import operator
from collections.abc import Iterable, Sequence

import torch
from torch import Tensor, nn

from torchsubmod._core.cache import tensors_of
from torchsubmod._core.entry_points import entry_point
from torchsubmod._core.inputs import ArrayLike, check_same_ground_set
from torchsubmod._core.matrices import Matrix
from torchsubmod._core.roundoff import EPSILON
from torchsubmod.errors import InputError
from torchsubmod.objectives.base import SetFunction, Term
from torchsubmod.objectives.combinations.monotonicity import never_hurts
from torchsubmod.objectives.protocols.changing import (
    Growth,
    JointGrowth,
    JointWindows,
    Windows,
)
from torchsubmod.objectives.protocols.majorants import Majorants, Sums
from torchsubmod.objectives.redefined import Redefined, values_beyond


class Mixture(SetFunction):
    """Σ_k a_k f_k with every a_k ≥ 0, as built by `f + g` and `2.0 * f`."""

    _is_own = True

    def __init__(self, parts: Sequence[SetFunction], factors: Sequence[float]) -> None:
        parts = _on_one_device(parts)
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

    @property
    def _is_slow_on_large_sets(self) -> bool:  # type: ignore[override]
        return any(part._is_slow_on_large_sets for part in self.parts)

    def is_nonnegative(self) -> bool:
        return all(part.is_nonnegative() for part in self.parts) or super().is_nonnegative()

    def _terms(self) -> list[Term]:
        return [term for part in self.parts for term in part._terms()]

    def _values_beyond(self, masks: Tensor, given: Tensor) -> Tensor:
        return self._mix(values_beyond(part, masks, given) for part in self.parts)

    def _value_errors(self, masks: Tensor, values: Tensor, given: Tensor | None = None) -> Tensor:
        own = [part(masks) if given is None else part._values_beyond(masks, given) for part in self.parts]
        errors = (part._value_errors(masks, terms, given) for part, terms in zip(self.parts, own, strict=True))
        return self._mix_with_errors(zip(own, errors, strict=True))[1]

    def _gains_and_errors(self, mask: Tensor) -> tuple[Tensor, Tensor]:
        return self._mix_with_errors(part._gains_and_errors(mask) for part in self.parts)

    def _least_gains(self, is_quick: bool) -> tuple[Tensor, Tensor]:
        # One part's least gains may be what makes up for another's losses.
        is_quick = is_quick and all(part.monotone for part in self.parts)
        return self._mix_with_errors(part._least_gains(is_quick) for part in self.parts)

    def detached(self, dtype: torch.dtype) -> SetFunction:
        if self._is_redefined:
            return Redefined(self)
        parts = [part.detached(dtype) for part in self.parts]
        return self if all(map(operator.is_, parts, self.parts)) else Mixture(parts, self.factors)

    def forward(self, mask: Tensor) -> Tensor:
        return self._mix(part(mask) for part in self.parts)

    @entry_point
    def gains(self, mask: ArrayLike) -> Tensor:
        return self._mix(part.gains(mask) for part in self.parts)

    @entry_point
    def value_and_gains(self, mask: ArrayLike) -> tuple[Tensor, Tensor]:
        values, gains = zip(*(part.value_and_gains(mask) for part in self.parts), strict=True)
        return self._mix(values), self._mix(gains)

    def _gain_from_adding(self, masks: Tensor, elements: Tensor) -> Tensor:
        return self._mix(part._gain_from_adding(masks, elements) for part in self.parts)

    @entry_point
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

    def _mix_with_errors(self, pairs: Iterable[tuple[Tensor, Tensor]]) -> tuple[Tensor, Tensor]:
        terms, errors = zip(*((term.double(), error) for term, error in pairs), strict=True)
        return self._mix(terms), self._mix(errors) + len(terms) * EPSILON * self._mix(map(torch.abs, terms))


def _on_one_device(parts: Sequence[SetFunction]) -> Sequence[SetFunction]:
    """A function that holds no tensor, and that only torch's default has put on a device, joins the others."""
    if len({part.device for part in parts}) == 1:
        return parts
    default = torch.empty(0).device
    follows = [default.type != "cpu" and part.device == default and len(tensors_of(part)) == 1 for part in parts]
    device = next(part.device for part, is_free in zip(parts, follows, strict=True) if not is_free)
    return [_placed(part, device) if is_free else part for part, is_free in zip(parts, follows, strict=True)]


def _placed(f: SetFunction, device: torch.device) -> SetFunction:
    twin = copy.copy(f)
    twin._buffers = {"_placement": f._placement.to(device)}
    return twin
