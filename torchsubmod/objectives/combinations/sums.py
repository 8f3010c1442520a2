"""Weighted sums of objectives, and objectives for which some elements are chosen already.

Each is a list of terms Σ a_k f_k(S ∪ T_k), and answer the solvers from that list.
"""

import copy
import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, cast

import torch
from torch import Tensor, nn

from torchsubmod._core.attributes import hold
from torchsubmod._core.batches import joint_shape
from torchsubmod._core.cache import for_autograd, tensors_of
from torchsubmod._core.chunks import in_turn
from torchsubmod._core.entry_points import entry_point, present_call
from torchsubmod._core.inputs import (
    ArrayLike,
    as_floats,
    as_mask,
    as_one_set,
    as_tensor,
    check_range,
    check_same_ground_set,
)
from torchsubmod._pickles import Data
from torchsubmod.errors import InputError
from torchsubmod.objectives.base import SetFunction, Term, weighted_sum
from torchsubmod.objectives.combinations.bounding import TermBounding
from torchsubmod.objectives.combinations.sketching import TermSketching
from torchsubmod.objectives.inspection import has_kernels, is_proved, is_submodular, validates
from torchsubmod.objectives.protocols.bounding import Bounding
from torchsubmod.objectives.protocols.compiled import Compiled, per_lane
from torchsubmod.objectives.protocols.growing import BatchGrowth, Growth
from torchsubmod.objectives.protocols.sketching import Sketching
from torchsubmod.objectives.redefined import Redefined, growth_for_selecting, values_beyond


class _Combination(SetFunction):
    _is_own = True

    @property
    def _has_own_gains(self) -> bool:
        return all(term.f._has_own_gains for term in self._terms())

    @property
    def _is_slow_on_large_sets(self) -> bool:  # type: ignore[override]
        return any(term.f._is_slow_on_large_sets for term in self._terms())

    @entry_point
    @torch.no_grad()
    def _never_hurts(self) -> bool:
        """It may be monotone even if a term is not. Its least gains decide."""
        known = present_call().is_monotone
        if self.batch_shape:
            return is_submodular(self) and bool(
                (self.gains(torch.ones(self.n, dtype=torch.bool, device=self.device)) >= 0).all()
            )
        if self not in known:
            precise = self.detached(torch.float64)
            gains, errors = precise.for_bounding().least_gains(is_quick=False)
            # The errors allowed for in a user's function are too wide to give it the benefit of the doubt.
            known[self] = bool((gains >= -errors * is_proved(precise)).all())
        return known[self]

    def detached(self, dtype: torch.dtype) -> SetFunction:
        return Redefined(self) if self._is_redefined else self._with_parts(lambda part: part.detached(dtype))

    def assign(self, mask: ArrayLike) -> Tensor:
        """That of its one part that is facility location. Given elements serve too."""
        terms = [term for term in self._terms() if hasattr(term.f, "assign")]
        if len(terms) != 1:
            raise InputError(f"assign needs one facility location in f, which has {len(terms)}. Call it on a part.")
        return cast(Any, terms[0].f).assign(terms[0].with_given(self._as_mask(mask)))

    def for_growing(self) -> Growth:
        return super().for_growing() if has_kernels(self) else _TermGrowth(self._terms())

    def for_bounding(self) -> Bounding:
        return TermBounding(self, self._terms())

    def for_sketching(self) -> Sketching | None:
        terms = self._terms()

        def combined(sketches: Sequence[SetFunction]) -> SetFunction:
            parts = [f if own.given is None else Given(f, own.given) for f, own in zip(sketches, terms, strict=True)]
            return Mixture(parts, [term.factor for term in terms])

        return TermSketching(terms, combined) if any(term.f.for_sketching() for term in terms) else None


class Mixture(_Combination, pickled_as="sum"):
    """Σ_k a_k f_k with every a_k ≥ 0, as built by `f + g` and `2.0 * f`."""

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
            flat += list(part.parts) if isinstance(part, Mixture) else [part]
            self.factors += [factor * a for a in part.factors] if isinstance(part, Mixture) else [factor]
        self.parts: Sequence[SetFunction] = nn.ModuleList(flat)  # type: ignore[assignment]
        self.batch_shape = joint_shape({f"part {number}": part.batch_shape for number, part in enumerate(flat)})
        self.has_closed_form = all(part.has_closed_form for part in flat)
        self.is_modular = all(part.is_modular for part in flat)
        teams = [part._team for part in flat if part._team]
        self._team = teams[0] if teams else None
        self.roundoff = max(part.roundoff for part in flat)

    def _to_data(self) -> Data:
        return super()._to_data() | {"parts": list(self.parts), "factors": self.factors}

    def _data(self) -> list[Tensor]:
        dtype = functools.reduce(torch.promote_types, (part.dtype for part in self.parts))
        return [torch.empty(0, dtype=dtype, device=self.parts[0].device)]

    @property
    def monotone(self) -> bool:  # type: ignore[override]
        return all(part.monotone for part in self.parts) or self._never_hurts()

    def is_nonnegative(self) -> bool:
        return all(part.is_nonnegative() for part in self.parts) or super().is_nonnegative()

    def _terms(self) -> list[Term]:
        return [term._replace(factor=a * term.factor) for part, _, a in self._summands for term in part._terms()]

    def _negated(self) -> SetFunction:
        return Mixture([part._checked_negation() for part in self.parts], self.factors)

    @property
    def _summands(self) -> list[Term]:
        return [Term(part, None, factor) for part, factor in zip(self.parts, self.factors, strict=True)]

    def _values_beyond(self, masks: Tensor, given: Tensor) -> Tensor:
        return weighted_sum(self._summands, (values_beyond(part, masks, given) for part in self.parts))

    def _with_parts(self, change: Callable[[SetFunction], SetFunction]) -> SetFunction:
        parts = [change(part) for part in self.parts]
        return self if all(map(operator.is_, parts, self.parts)) else Mixture(parts, self.factors)

    def forward(self, mask: Tensor) -> Tensor:
        return weighted_sum(self._summands, (part(mask) for part in self.parts))

    @entry_point
    def gains(self, mask: ArrayLike) -> Tensor:
        return weighted_sum(self._summands, (part.gains(mask) for part in self.parts))

    @entry_point
    def value_and_gains(self, mask: ArrayLike) -> tuple[Tensor, Tensor]:
        values, gains = zip(*(part.value_and_gains(mask) for part in self.parts), strict=True)
        return weighted_sum(self._summands, values), weighted_sum(self._summands, gains)

    @entry_point
    def multilinear(self, x: Tensor) -> tuple[Tensor, Tensor]:
        values, gradients = zip(*(part.multilinear(x) for part in self.parts), strict=True)
        return weighted_sum(self._summands, values), weighted_sum(self._summands, gradients)

    def for_kernels(self, problems: torch.Size) -> Compiled | None:
        parts = [own for part in self.parts if has_kernels(self) and (own := part.for_kernels(problems))]
        return Compiled.summed(parts, self.factors) if len(parts) == len(self.parts) else None

    def for_selecting(self, problems: torch.Size) -> BatchGrowth:
        return _SumGrowth(self._summands, problems)


class Scaled(_Combination, pickled_as="scaled"):
    """A batch of problems a·f, with a factor a ≥ 0 for each. Its terms lack the factors, since no batch is bounded."""

    factors: Tensor

    def __init__(self, base: SetFunction, factors: ArrayLike) -> None:
        super().__init__(base.n)
        self.base, factors = base, as_floats("The factors", factors)
        if validates(base):
            check_range("factors", factors, 0)
        hold(self, "factors", factors.to(base.device))
        self.batch_shape = joint_shape({"the factors": factors.shape, "f": base.batch_shape})
        self.has_closed_form, self.is_modular = base.has_closed_form, base.is_modular
        self.roundoff, self._team = base.roundoff, base._team

    def _to_data(self) -> Data:
        return super()._to_data() | {"base": self.base, "factors": self.factors}

    def _data(self) -> list[Tensor]:
        return [self.factors.new_empty(0, dtype=self.base.dtype)]

    @property
    def monotone(self) -> bool:  # type: ignore[override]
        return self.base.monotone

    def is_nonnegative(self) -> bool:
        return self.base.is_nonnegative()

    def _terms(self) -> list[Term]:
        return self.base._terms()

    def _negated(self) -> SetFunction:
        return Scaled(self.base._checked_negation(), self.factors)

    def _with_parts(self, change: Callable[[SetFunction], SetFunction]) -> SetFunction:
        base = change(self.base)
        return self if base is self.base else Scaled(base, self.factors)

    def _scaled(self, vectors: Tensor) -> Tensor:
        return for_autograd(self.factors).to(vectors.dtype)[..., None] * vectors

    def forward(self, mask: Tensor) -> Tensor:
        return self._scaled(self.base(mask)[..., None])[..., 0]

    @entry_point
    def gains(self, mask: ArrayLike) -> Tensor:
        return self._scaled(self.base.gains(mask))

    @entry_point
    def multilinear(self, x: Tensor) -> tuple[Tensor, Tensor]:
        values, gradient = self.base.multilinear(x)
        return self._scaled(values[..., None])[..., 0], self._scaled(gradient)

    def for_kernels(self, problems: torch.Size) -> Compiled | None:
        base = self.base.for_kernels(problems) if has_kernels(self) else None
        return base and Compiled.summed([base], [per_lane(self.factors[..., None], problems)[:, 0]])

    def for_selecting(self, problems: torch.Size) -> BatchGrowth:
        return _ScaledGrowth(growth_for_selecting(self.base, problems), self._scaled)


class Given(_Combination, pickled_as="given"):
    """S ↦ f(S ∪ T) − f(T), as built by `f.given(T)`, or f(S ∪ T) if not `relative`. The elements of T gain nothing."""

    chosen: Tensor

    def __init__(self, base: SetFunction, indices: ArrayLike, relative: bool = True) -> None:
        super().__init__(base.n)
        self.base, self._is_relative = base, relative
        self.register_buffer("chosen", _as_given(indices, base.n, base.device))
        self.has_closed_form, self.is_modular = base.has_closed_form, base.is_modular
        self.roundoff, self._team = base.roundoff, base._team
        self.batch_shape = joint_shape({"what is given": self.chosen.shape[:-1], "f": base.batch_shape})

    def _to_data(self) -> Data:
        return super()._to_data() | {"base": self.base, "indices": self.chosen, "relative": self._is_relative}

    def _data(self) -> list[Tensor]:
        return [self.chosen.new_empty(0, dtype=self.base.dtype)]

    @property
    def monotone(self) -> bool:  # type: ignore[override]
        return self.base.monotone or self._never_hurts()

    def is_nonnegative(self) -> bool:
        return (self.monotone if self._is_relative else self.base.is_nonnegative()) or super().is_nonnegative()

    def _terms(self) -> list[Term]:
        return [term._replace(given=self._with(term.given)) for term in self.base._terms()]

    def _negated(self) -> SetFunction:
        return Given(self.base._checked_negation(), self.chosen, self._is_relative)

    def _with(self, given: Tensor | None) -> Tensor:
        return self.chosen if given is None else self.chosen | given

    def _values_beyond(self, masks: Tensor, given: Tensor) -> Tensor:
        return values_beyond(self.base, masks, self._with(given))

    def _with_parts(self, change: Callable[[SetFunction], SetFunction]) -> SetFunction:
        base = change(self.base)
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
        base = self.base.for_kernels(problems) if has_kernels(self) else None
        return base and base.given(per_lane(self.chosen, problems) > 0)

    def for_bounding(self) -> Bounding:
        # The terms leave out what the given elements are worth.
        return super().for_bounding() if self._is_relative else Bounding(self)


def _as_given(data: ArrayLike, n: int, device: torch.device) -> Tensor:
    """A copy of one set, or of a mask for each problem."""
    if not isinstance(data, set | frozenset) and (masks := as_tensor("indices", data)).dim() > 1:
        return as_mask("What is given", masks, n).to(device, copy=True)
    listed = as_one_set("indices", data, n).to(device)
    return torch.zeros(n, dtype=torch.bool, device=device).index_fill_(0, listed, True)


class _TermGrowth(Growth):
    def __init__(self, terms: Sequence[Term]) -> None:
        self._terms, self._parts = terms, [term.f.for_growing() for term in terms]
        self._given = [{*(() if given is None else given.nonzero()[:, 0].tolist())} for _, given, _ in terms]
        for part, given in zip(self._parts, self._given, strict=True):
            for element in in_turn(sorted(given)):
                part.add(element)

    def gains(self, elements: Tensor) -> Tensor:
        pairs = zip(self._terms, self._parts, strict=True)
        return weighted_sum(self._terms, (term.without_given(part.gains(elements), elements) for term, part in pairs))

    def add(self, element: int) -> None:
        for part, given in zip(self._parts, self._given, strict=True):
            if element not in given:
                part.add(element)


class _SumGrowth(BatchGrowth):
    def __init__(self, summands: Sequence[Term], problems: torch.Size) -> None:
        self._summands, self._parts = summands, [growth_for_selecting(term.f, problems) for term in summands]

    def gains(self) -> Tensor:
        return weighted_sum(self._summands, [part.gains() for part in self._parts])

    def add(self, elements: Tensor) -> None:
        for part in self._parts:
            part.add(elements)


class _ScaledGrowth(BatchGrowth):
    def __init__(self, inner: BatchGrowth, scaled: Callable[[Tensor], Tensor]) -> None:
        self._inner, self._scaled = inner, scaled

    def gains(self) -> Tensor:
        return self._scaled(self._inner.gains())

    def add(self, elements: Tensor) -> None:
        self._inner.add(elements)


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
