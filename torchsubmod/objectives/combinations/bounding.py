"""Bounds on Σ a_k (f_k(S ∪ T_k) − f_k(T_k)), from those on each f_k."""

import math
from collections.abc import Iterable, Sequence

import torch
from torch import Tensor

from torchsubmod._core.numerics import EPSILON, rounding_of
from torchsubmod.objectives.base import SetFunction, Term, weighted_sum
from torchsubmod.objectives.protocols.bounding import Bounding, Expense
from torchsubmod.objectives.protocols.majorants import Majorants
from torchsubmod.objectives.protocols.programs import Program, Subcube
from torchsubmod.objectives.redefined import values_beyond


class TermBounding(Bounding):
    def __init__(self, f: SetFunction, terms: Sequence[Term]) -> None:
        self.f, self._terms, self._parts = f, terms, [(term, term.f.for_bounding()) for term in terms]

    def majorants(self, mask: Tensor, tilt: Tensor) -> list[Majorants]:
        # To each term, the others look like a further tilt.
        gains = [term.without_given(term.f.gains(term.with_given(mask)).double()) for term in self._terms]
        total, choices = tilt + weighted_sum(self._terms, gains), []
        for (term, bounding), own in zip(self._parts, gains, strict=True):
            whole = term.with_given(mask)
            families = bounding.majorants(whole, total / (term.factor or 1) - own)
            choices.append(families or Bounding(term.f).majorants(whole, tilt))
        shifts, count = [given_worth(*part) for part in self._parts], max(map(len, choices))
        return [_Sums(self._terms, [own[k % len(own)] for own in choices], shifts) for k in range(count)]

    def program(self, subcube: Subcube, sets: Tensor, most_entries: int) -> Program | None:
        programs = []
        for term, bounding in self._parts:
            inside = term.with_given(subcube.inside)
            if not (
                own := bounding.program(Subcube(inside, subcube.free & ~inside), term.with_given(sets), most_entries)
            ):
                return None
            shift = given_worth(term, bounding)
            programs.append(own._replace(constant=math.nextafter(own.constant - shift, math.inf)) if shift else own)
        return Program.summed(programs, [term.factor for term in self._terms], self.f.n)

    def value_errors(self, masks: Tensor, values: Tensor, given: Tensor | None = None) -> Tensor:
        pairs = []
        for term, bounding in self._parts:
            before = term.given if given is None else term.with_given(given)
            own = term.f(masks) if before is None else values_beyond(term.f, masks, before)
            pairs.append((own, bounding.value_errors(masks, own, before)))
        return self._summed(pairs)[1]

    def gains_and_errors(self, mask: Tensor) -> tuple[Tensor, Tensor]:
        return self._summed(
            map(term.without_given, bounding.gains_and_errors(term.with_given(mask))) for term, bounding in self._parts
        )

    def least_gains(self, is_quick: bool) -> tuple[Tensor, Tensor]:
        # One term's least gains may be what makes up for another's losses.
        is_quick = is_quick and all(term.f.monotone for term in self._terms)
        return self._summed(map(term.without_given, bounding.least_gains(is_quick)) for term, bounding in self._parts)

    def caveat(self, mask: Tensor) -> str | None:
        return next(filter(None, (bounding.caveat(term.with_given(mask)) for term, bounding in self._parts)), None)

    def out_of_reach(self) -> list[int]:
        """In a sum, a column's number would not say whose it is."""
        return self._parts[0][1].out_of_reach() if len(self._parts) == 1 else []

    def expense(self, mask: Tensor) -> Expense | None:
        """Of one term with given elements, which serve beside the set."""
        (term, bounding), *others = self._parts
        if others or term.factor != 1 or term.given is None:
            return None
        worth = term.f(term.given).double()
        if (own := bounding.expense(term.with_given(mask))) is None or own.stand_in:
            return None
        error = own.error + float(bounding.value_errors(term.given, worth))
        return own._replace(offset=own.offset - float(worth), error=error)

    def is_whole(self) -> bool:
        return all(term.factor.is_integer() and bounding.is_whole() for term, bounding in self._parts)

    def _summed(self, pairs: Iterable[Iterable[Tensor]]) -> tuple[Tensor, Tensor]:
        """A result for each term with its error, to which the sum adds its own."""
        results, errors = zip(*((own.double(), error) for own, error in pairs), strict=True)
        total, error, size = (weighted_sum(self._terms, own) for own in (results, errors, map(torch.abs, results)))
        return total, error + len(results) * EPSILON * size


def given_worth(term: Term, bounding: Bounding) -> float:
    """f_k(T_k), from below."""
    if term.given is None:
        return 0.0
    value = term.f(term.given).double()
    return float(value - bounding.value_errors(term.given, value))


def with_given(term: Term, constant: Tensor, slopes: Tensor, worth: float) -> Tensor:
    """A majorant of f_k as one of the term before its factor: its constant, followed by its slopes."""
    if term.given is not None:
        inside = slopes * term.given
        error = rounding_of(len(inside)) * (constant.abs() + inside.abs().sum() + abs(worth))
        constant = constant + inside.sum() - worth + error
    return torch.cat([constant[None], term.without_given(slopes)])


def summed_majorants(terms: Sequence[Term], majorants: Iterable[Tensor]) -> tuple[Tensor, Tensor]:
    """Of one from `with_given` for each term."""
    total = weighted_sum(terms, (own.add(own.abs(), alpha=2 * len(terms) * EPSILON) for own in majorants))
    return total[0], total[1:]


class _Sums(Majorants):
    """One majorant of each term."""

    def __init__(self, terms: Sequence[Term], parts: Sequence[Majorants], worths: Sequence[float]) -> None:
        self._terms, self._parts, self._worths = terms, parts, worths
        # θ keeps the units of the sum.
        self._units = [term.factor or 1.0 for term in terms]
        self.start = torch.cat([unit * part.start for part, unit in zip(parts, self._units, strict=True)])

    def _split(self, theta: Tensor) -> list[Tensor]:
        pieces = theta.split([len(part.start) for part in self._parts])
        return [part.project(piece / unit) for part, piece, unit in zip(self._parts, pieces, self._units, strict=True)]

    def unpadded(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        parts = zip(self._terms, self._parts, self._split(theta), self._worths, strict=True)
        return summed_majorants(self._terms, (with_given(term, *own.at(at), worth) for term, own, at, worth in parts))

    def derivative(self, theta: Tensor, x: Tensor) -> Tensor:
        points = [x if term.given is None else x.masked_fill(term.given, 1) for term in self._terms]
        return torch.cat(
            [own.derivative(*at) for own, *at in zip(self._parts, self._split(theta), points, strict=True)]
        )

    def project(self, theta: Tensor) -> Tensor:
        return torch.cat([unit * piece for piece, unit in zip(self._split(theta), self._units, strict=True)])

    def squared_length(self, step: Tensor) -> Tensor:
        pieces = step.split([len(part.start) for part in self._parts])
        return torch.stack([part.squared_length(piece) for part, piece in zip(self._parts, pieces, strict=True)]).sum()
