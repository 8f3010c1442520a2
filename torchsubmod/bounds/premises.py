"""A short attempt to refute what a user has promised of a function, before a bound is built on it."""

import itertools
import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from torchsubmod._core.batches import SINGLE
from torchsubmod._core.chunks import in_turn, spans
from torchsubmod._core.draws import Stream
from torchsubmod._core.inputs import check_range
from torchsubmod._core.stopping import checkpoint
from torchsubmod._core.subclasses import is_ours
from torchsubmod.errors import InputError
from torchsubmod.objectives.base import SetFunction, Term
from torchsubmod.objectives.inspection import has_own_gains, terms_of, values_of
from torchsubmod.objectives.protocols.bounding import FULL_SET_LIMIT
from torchsubmod.objectives.protocols.compiled import Compiled, on_host
from torchsubmod.objectives.protocols.growing import Growth
from torchsubmod.objectives.protocols.majorants import Majorants

# A probe flips each of some elements and each pair of them. The first are small, in case the function is slow.
_WIDTHS = 4, 4, 4, 4, 4, 12, 12, 12, 32
# However small a probe is, it counts as so many values.
_LEAST_COST = 25
# How many of its rounding errors a function may be off by.
_LENIENCE = 16
# A share of a typical gain that rounding may explain.
_SLIGHT = 0.01
# A function's own gains may differ from the differences of its values by this share.
_GAINS_AGREE = 1e-3
# A user's own `Growth` or kernels are followed for so many picks.
_GROWN = 8


def refute(f: SetFunction, mask: Tensor, evaluations: int, seed: int) -> str | None:
    """Why a user's part of the float64 f is not as promised, if so many values around `mask` and elsewhere show it."""
    terms = [term for term in terms_of(f) if not term.is_proved and term.f.n]
    generator = Stream(seed, "premises").on(mask.device)
    trials = zip(*(_Prober(term, generator).findings(mask, evaluations) for term in terms), strict=False)
    return next(filter(None, itertools.chain.from_iterable(trials)), None)


def refute_by_gains(f: SetFunction, alone: Tensor, later: Tensor, sizes: float) -> str | None:
    """The same from each element's gain at the empty set and at another, where f's values have about these `sizes`."""
    noise = _LENIENCE * f.roundoff * (sizes + float(alone.abs().sum())) + _SLIGHT * float(alone.abs().mean())
    rise, element = (later - alone).max(0)
    return (
        f"f is not submodular: element {int(element)} adds {rise:.6g} more to a set than alone." * bool(rise > noise)
        or None
    )


class _Prober:
    def __init__(self, term: Term, generator: torch.Generator) -> None:
        self._f, self._generator = term.f, generator
        self._given = (
            torch.zeros(term.f.n, dtype=torch.bool, device=generator.device) if term.given is None else term.given
        )
        self._typical_gain = 0.0
        self._majorants: list[tuple[Tensor, Tensor]] = []

    def findings(self, mask: Tensor, evaluations: int) -> Iterator[str | None]:
        self._majorants = _own_majorants(self._f, mask | self._given)
        if not is_ours(type(growth := self._f.for_growing())):
            yield self._compare_growth(growth)
        if compiled := self._f.for_kernels(SINGLE):
            yield self._compare_kernels(compiled.reversible())
        widths = itertools.chain(_WIDTHS, itertools.repeat(_WIDTHS[-1]))
        for width, base in zip(widths, self._bases(mask), strict=False):
            if evaluations <= 0:
                return
            elements = self._uniform(len(mask)).topk(min(width, len(mask))).indices
            yield self._probe(base | self._given, elements[~self._given[elements]])
            evaluations -= max(math.comb(len(elements) + 1, 2), _LEAST_COST)

    def _compare_growth(self, growth: Growth) -> str | None:
        """A user's own `Growth` against f's values, along a few picks."""
        mask = torch.zeros_like(self._given)
        for element in in_turn(self._some_elements()):
            if not self._is_change(float(growth.gains(element)), mask, element):
                return "f.for_growing() does not agree with the differences of f's values."
            growth.add(int(element))
        return None

    def _compare_kernels(self, compiled: Compiled) -> str | None:
        """The same for a user's kernels, as a few elements join and then leave."""
        mask, lane, change = torch.zeros_like(self._given), np.zeros(1, np.int64), np.empty(1)
        for element in in_turn(self._some_elements().repeat(2, 1)):
            compiled.flip(lane, on_host(element), change)
            if not self._is_change(change[0], mask, element):
                return "f.for_kernels() does not agree with the differences of f's values."
        return None

    def _some_elements(self) -> Tensor:
        return self._uniform(self._f.n).topk(min(_GROWN, self._f.n)).indices[:, None]

    def _is_change(self, change: float, mask: Tensor, element: Tensor) -> bool:
        """Whether f changes by so much as the element is flipped, which this does to `mask`."""
        earlier, mask[element] = mask.clone(), ~mask[element]
        before, after = values_of(self._f, torch.stack([earlier, mask])).tolist()
        allowed = _LENIENCE * self._f.roundoff * max(abs(before), abs(after), 1) + _GAINS_AGREE * abs(after - before)
        return abs(change - (after - before)) <= allowed

    def _uniform(self, count: int) -> Tensor:
        return torch.rand(count, generator=self._generator, device=self._generator.device)

    def _bases(self, mask: Tensor) -> Iterator[Tensor]:
        """The sets on which the bounds rest, and random ones. They are large only where the bounds' are too."""
        n = len(mask)
        densest = 1.0 if n <= FULL_SET_LIMIT else min(2 * (int(mask.sum()) + 1) / n, 1)
        for anchor in itertools.cycle([torch.zeros_like(mask), mask, self._uniform(n) < densest]):
            yield anchor
            yield self._uniform(n) < densest * self._uniform(1)

    def _probe(self, base: Tensor, elements: Tensor) -> str | None:
        f, width = self._f, len(elements)
        if not width:
            return None
        first, second = torch.triu_indices(width, width, device=base.device)
        own, values = values_of(f, base[None])[0], self._flipped(base, elements[first], elements[second])
        table, signs = (
            values.new_zeros(width, width).index_put_((first, second), values),
            1 - 2 * base[elements].double(),
        )
        changes = table.diagonal() - own
        gains, rises = changes * signs, (table - own - changes[:, None] - changes).mul(signs[:, None] * signs).triu(1)

        # Inside the function, terms as large as all members' gains may have cancelled.
        self._typical_gain = max(self._typical_gain, float(gains.abs().mean()))
        noise = _LENIENCE * f.roundoff * max(float(values.abs().max()), self._typical_gain * int(base.sum()))
        # So may a 1, as in 1 − exp(−t).
        noise = max(noise, min(_LENIENCE * f.roundoff, _SLIGHT * self._typical_gain))
        if (rise := float(rises.max())) > noise:
            one, other = (int(elements[place]) for place in divmod(int(rises.argmax()), width))
            hint = " If that is rounding, compute f in float64." * (rise < 10 * _SLIGHT * self._typical_gain)
            return f"f is not submodular: element {one} adds {rise:.6g} more once a set holds element {other}.{hint}"
        if f.is_modular and float(rises.min()) < -noise:
            return "f is not modular, as it declares: what an element adds depends on the set."
        if (gain := float(gains.min())) < -noise and f.monotone:
            return (
                f"f is not monotone, as it declares: element {int(elements[gains.argmin()])} adds {gain:.6g} to a set."
            )
        if (value := float(values.min())) < -noise and f.is_nonnegative():
            return f"f is not non-negative, as it declares: a set is worth {value:.6g}."
        for constant, slopes in self._majorants:
            flips = slopes[elements] * signs
            heights = constant + slopes @ base.double() + flips[first] + flips[second] * (first != second)
            if (values > heights + noise).any():
                return "A majorant from f.for_bounding() lies below the value of a set."
        allowed = noise + _GAINS_AGREE * gains.abs()
        if has_own_gains(f) and ((f.gains(base)[elements] - gains).abs() > allowed).any():
            return "f.gains does not agree with the differences of f's values."
        return None

    def _flipped(self, base: Tensor, first: Tensor, second: Tensor) -> Tensor:
        """f of the base with two elements flipped, or one where both are the same."""
        values, pairs = [], torch.stack([first, second], 1)
        for span in spans(len(pairs), len(base), base.device):
            checkpoint()
            values.append(
                values_of(self._f, base.repeat(len(pairs[span]), 1).scatter_(1, pairs[span], ~base[pairs[span]]))
            )
        return torch.cat(values)


def _own_majorants(f: SetFunction, mask: Tensor) -> list[tuple[Tensor, Tensor]]:
    """Examples of each family, if a user wrote them."""
    if is_ours(type(bounding := f.for_bounding())):
        return []
    families = bounding.majorants(mask, torch.zeros_like(mask, dtype=torch.float64))
    if not isinstance(families, list | tuple) or not all(isinstance(family, Majorants) for family in families):
        raise InputError(f"{type(bounding).__name__}.majorants must return a list of Majorants, such as [Blends(...)].")
    examples = [family.at(theta) for family in families for theta in in_turn(family.examples())]
    for constant, slopes in examples:
        if constant.dim() or slopes.shape != (f.n,) or slopes.dtype != torch.float64:
            raise InputError(
                f"A majorant from {type(bounding).__name__} needs one constant and {f.n} slopes in float64."
            )
        check_range(f"The slopes from {type(bounding).__name__}", slopes)
    return examples
