"""Bounds on Σ a_k (f_k(S ∪ T_k) − f_k(T_k)), from those on each f_k."""

import functools
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import cast

import torch
from torch import Tensor

from torchsubmod._core.cache import lazy
from torchsubmod._core.matrices import SparseMatrix
from torchsubmod._core.numerics import EPSILON, rounding_of
from torchsubmod.objectives.base import SetFunction, Term, weighted_sum
from torchsubmod.objectives.protocols.bounding import Bounding, Budget, Expense
from torchsubmod.objectives.protocols.majorants import Exact, Majorants
from torchsubmod.objectives.protocols.programs import Program, Subcube
from torchsubmod.objectives.redefined import values_beyond

_NOBODY_IS_SERVED = (
    "Nothing was chosen, because in a sum a client that is not served only counts as the longest distance. For the "
    "least total cost, pass opening_costs to from_distances."
)


class TermBounding(Bounding):
    def __init__(self, f: SetFunction, terms: Sequence[Term], budgets: Sequence[Budget] = ()) -> None:
        self.f, self._terms, self._parts = f, terms, [(term, term.f.for_bounding()) for term in terms]
        for place, (term, bounding) in enumerate(self._parts if budgets else ()):
            # The sets of a term also hold what it is given.
            own = [Budget(term.without_given(costs), room) for costs, room in budgets]
            self._parts[place] = term, bounding.within(own)

    def within(self, budgets: Sequence[Budget]) -> Bounding:
        return TermBounding(cast(SetFunction, self.f), self._terms, budgets)

    def synergies(self) -> Tensor | float:
        parts = ((term, bounding.synergies()) for term, bounding in self._parts)
        return sum(term.factor * term.without_given(own) for term, own in parts if isinstance(own, Tensor))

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
        if not mask.any() and (served := self._service) and self._expense_of(*served, mask) and not self.expense(mask):
            return _NOBODY_IS_SERVED if served[0].given is None else None
        return next(filter(None, (bounding.caveat(term.with_given(mask)) for term, bounding in self._parts)), None)

    @lazy
    def _service(self) -> tuple[Term, Bounding] | None:
        """The one term that is not modular."""
        others = [(term, bounding) for term, bounding in self._parts if not term.f.is_modular]
        return others[0] if len(others) == 1 else None

    def out_of_reach(self) -> list[int]:
        """Among several kinds of clients, a column's number would not say whose it is."""
        return self._service[1].out_of_reach() if self._service else []

    def service_needs(self) -> SparseMatrix | None:
        if not self._service or (needs := self._service[1].service_needs()) is None:
            return None
        given = self._service[0].given
        return needs if given is None else needs.take_rows(needs.times(given[None].to(needs.values.dtype))[0] == 0)

    def opening_cost(self, mask: Tensor) -> float | None:
        costs = [bounding.opening_cost(term.without_given(mask)) for term, bounding in self._parts]
        return None if all(cost is None for cost in costs) else sum(filter(None, costs), 0.0)

    def expense(self, mask: Tensor) -> Expense | None:
        """Of distances, to sites that may be given or cost something to open."""
        if not (served := self._service) or any(term.factor != 1 for term in self._terms):
            return None
        if any(term.f.is_modular and bounding.opening_cost(mask) is None for term, bounding in self._parts):
            return None
        if (own := self._expense_of(*served, mask)) is None or own.stand_in:
            return None
        opening, most = self.opening_cost(mask), self.opening_cost(torch.ones_like(mask)) or 0.0
        error = own.error + rounding_of(len(mask)) * most
        return own._replace(cost=own.cost + (opening or 0), error=error, dearest=own.dearest + most, opening=opening)

    @staticmethod
    def _expense_of(term: Term, bounding: Bounding, mask: Tensor) -> Expense | None:
        if (own := bounding.expense(term.with_given(mask))) is None or term.given is None:
            return own
        worth = term.f(term.given).double()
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
    """One majorant of each term. θ keeps the units of the sum."""

    def __init__(self, terms: Sequence[Term], parts: Sequence[Majorants], worths: Sequence[float]) -> None:
        triples = list(zip(terms, parts, worths, strict=True))
        self._varying = [own for own in triples if not isinstance(own[1], Exact)] or triples
        fixed = [own for own in triples if len(self._varying) < len(triples) and isinstance(own[1], Exact)]
        self._terms = [term for term, *_ in self._varying + fixed]
        self._fixed = [with_given(term, *part.at(part.start), worth) for term, part, worth in fixed]
        self.start = torch.cat([(term.factor or 1.0) * part.start for term, part, _ in self._varying])

    def _split(self, theta: Tensor) -> Iterator[tuple[Term, Majorants, float, Tensor]]:
        pieces = theta.split([len(part.start) for _, part, _ in self._varying])
        for (term, part, worth), piece in zip(self._varying, pieces, strict=True):
            yield term, part, worth, part.project(piece / (term.factor or 1.0))

    def unpadded(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        own = [with_given(term, *part.at(at), worth) for term, part, worth, at in self._split(theta)]
        return summed_majorants(self._terms, own + self._fixed)

    def derivative(self, theta: Tensor, x: Tensor) -> Tensor:
        return torch.cat(
            [
                part.derivative(at, x if term.given is None else x.masked_fill(term.given, 1))
                for term, part, _, at in self._split(theta)
            ]
        )

    def project(self, theta: Tensor) -> Tensor:
        return torch.cat([(term.factor or 1.0) * at for term, _, _, at in self._split(theta)])

    def squared_length(self, step: Tensor) -> Tensor:
        pieces = step.split([len(part.start) for _, part, _ in self._varying])
        lengths = (part.squared_length(piece) for (_, part, _), piece in zip(self._varying, pieces, strict=True))
        return functools.reduce(torch.add, lengths)
