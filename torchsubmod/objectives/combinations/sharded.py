"""An objective whose clients are spread over the ranks of a process group."""

import copy
from collections.abc import Callable
from typing import TypeVar

import torch
from torch import Tensor

from torchsubmod._core.collectives import Group, Team
from torchsubmod._core.effort import STEP, spend, unhurried
from torchsubmod._core.entry_points import entry_point
from torchsubmod._core.inputs import ArrayLike
from torchsubmod._core.roundoff import EPSILON
from torchsubmod.objectives.base import SetFunction, check_data, check_objective, working_dtype
from torchsubmod.objectives.protocols.changing import Growth, Windows
from torchsubmod.objectives.protocols.majorants import Majorants
from torchsubmod.objectives.redefined import Redefined, values_beyond

Result = TypeVar("Result")
_EXCHANGE_WORK = 100 * STEP


class Sharded(SetFunction):
    """The sum of every rank's `part`, such as `FacilityLocation` on that rank's own columns.

    Building it and every use of it are collectives: all ranks make the same calls with the same arguments, and get the
    same results. Gradients reach each rank's own data.
    """

    _is_own = True
    _team: Team

    @entry_point
    def __init__(self, part: SetFunction, group: Group) -> None:
        check_objective(part)
        super().__init__(part.n)
        self.part, self._team = part, Team(group)
        self._team.check_same(n=part.n, dtype=(part.dtype, working_dtype(part)))
        # Whatever steers a solver must be the same on all ranks.
        part = part.detached(working_dtype(part))
        is_proved = all(term.f._is_proved for term in part._terms())
        has = part.has_closed_form, part.is_modular, part._has_own_gains, is_proved, not part._is_slow_on_large_sets
        works = part._work(0), part._work(part.n), part._extension_work() if part.has_closed_form else 0
        *lacks, self.roundoff = self._team.most(*(not ability for ability in has), part.roundoff)
        self.has_closed_form, self.is_modular, self._all_have_gains, self._is_proved = (not lack for lack in lacks[:-1])
        self._is_slow_on_large_sets = bool(lacks[-1])
        self._works = self._team.most(*works)

    def _data(self) -> list[Tensor]:
        return [torch.empty(0, dtype=self.part.dtype, device=self.part.device)]

    def _everywhere(self, test: Callable[[], bool]) -> bool:
        return not self._team.most(not _locally(test))[0]

    def _summed(self, name: str, argument: Tensor, compute: Callable[[], Tensor]) -> Tensor:
        spend(_EXCHANGE_WORK + self._works[0])
        self._team.check_same(**{name: argument})
        return self._team.sum(_locally(compute))

    def _summed_pair(
        self, name: str, argument: Tensor, compute: Callable[[], tuple[Tensor, Tensor]]
    ) -> tuple[Tensor, Tensor]:
        def joined() -> Tensor:
            values, gains = compute()
            return torch.cat([values[..., None], gains], -1)

        total = self._summed(name, argument, joined)
        return total[..., 0], total[..., 1:]

    @property
    def monotone(self) -> bool:  # type: ignore[override]
        return self._everywhere(lambda: self.part.monotone)

    def is_nonnegative(self) -> bool:
        return self._everywhere(self.part.is_nonnegative)

    def _is_whole(self) -> bool:
        return self._everywhere(self.part._is_whole)

    def _check_data(self) -> None:
        _locally(lambda: check_data(self.part))

    def _values_beyond(self, masks: Tensor, given: Tensor) -> Tensor:
        return self._summed("mask", masks | given, lambda: values_beyond(self.part, masks, given))

    def _with_errors(self, argument: Tensor, compute: Callable[[], tuple[Tensor, Tensor]]) -> tuple[Tensor, Tensor]:
        def padded() -> Tensor:
            terms, errors = compute()
            return torch.stack([terms, errors + self._team.size * EPSILON * terms.abs()])

        total = self._summed("mask", argument, padded)
        return total[0], total[1]

    def _value_errors(self, masks: Tensor, values: Tensor, given: Tensor | None = None) -> Tensor:
        def own() -> tuple[Tensor, Tensor]:
            terms = self.part(masks) if given is None else self.part._values_beyond(masks, given)
            return terms, self.part._value_errors(masks, terms, given)

        return self._with_errors(masks, own)[1]

    def _gains_and_errors(self, mask: Tensor) -> tuple[Tensor, Tensor]:
        return self._with_errors(mask, lambda: self.part._gains_and_errors(mask))

    def _least_gains(self, is_quick: bool) -> tuple[Tensor, Tensor]:
        return self._with_errors(self._placement, lambda: self.part._least_gains(is_quick))

    def detached(self, dtype: torch.dtype) -> SetFunction:
        twin = copy.copy(self)
        twin._modules = {"part": _locally(lambda: self.part.detached(dtype))}
        return Redefined(twin) if self._is_redefined else twin

    def forward(self, mask: Tensor) -> Tensor:
        return self._summed("mask", mask, lambda: self.part(mask))

    def gains(self, mask: ArrayLike) -> Tensor:
        return Sharded.value_and_gains(self, mask)[1]

    @entry_point
    def value_and_gains(self, mask: ArrayLike) -> tuple[Tensor, Tensor]:
        mask = self._as_mask(mask)
        return self._summed_pair("mask", mask, lambda: self.part.value_and_gains(mask))

    @entry_point
    def multilinear(self, x: Tensor) -> tuple[Tensor, Tensor]:
        values, gradient = self._summed_pair("x", x, lambda: self.part.multilinear(x.detach()))
        # The last term is 0, but gives x the gradient of the whole sum.
        return values + ((x - x.detach()).to(gradient) * gradient.detach()).sum(-1), gradient

    @property
    def _has_own_gains(self) -> bool:
        return self._all_have_gains

    def _work(self, count: int) -> float:
        return self._works[0] + (self._works[1] - self._works[0]) * (
            1 if self._all_have_gains and count else count / max(self.n, 1)
        )

    def _extension_work(self) -> float:
        return self._works[2] + _EXCHANGE_WORK

    def _growth(self) -> Growth:
        return _SharedGrowth(self, _locally(self.part._growth))

    def _windows(self, masks: Tensor, elements: Tensor, factor: float) -> Windows:
        self._team.check_same(**{"A window of the search": (masks, elements)})
        return _SharedWindows(self._team, _locally(lambda: self.part._windows(masks, elements, factor)))

    def _majorants(self, mask: Tensor, tilt: Tensor) -> list[Majorants]:
        # To each part, the others look like a further tilt.
        tilt = tilt + self.gains(mask) - _locally(lambda: self.part.gains(mask))
        return [_SharedMajorants(self._team, _locally(lambda: self.part._majorants(mask, tilt))[-1])]


def _locally(compute: Callable[[], Result]) -> Result:
    """Ranks do different amounts of work here, so none of it may be counted or cut short."""
    with unhurried():
        return compute()


class _SharedGrowth(Growth):
    def __init__(self, f: Sharded, own: Growth) -> None:
        self._summed, self._own = f._summed, own

    def gains(self, elements: Tensor) -> Tensor:
        return self._summed("The constraint or the seed", elements, lambda: self._own.gains(elements))

    def add(self, element: int) -> None:
        self._own.add(element)


class _SharedWindows(Windows):
    def __init__(self, team: Team, own: Windows) -> None:
        self._team, self._own, (self.work,) = team, own, team.most(own.work)

    def gains(self, chosen: Tensor, flipped: Tensor | None) -> Tensor:
        spend(_EXCHANGE_WORK)
        return self._team.sum(_locally(lambda: self._own.gains(chosen, flipped)).expand_as(chosen))


class _SharedMajorants(Majorants):
    """Each rank holds the part of θ that belongs to its own clients."""

    def __init__(self, team: Team, own: Majorants) -> None:
        self._team, self._own, self.start = team, own, own.start
        self.work = team.most(own.work)[0] + 5 * _EXCHANGE_WORK

    def _at(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        constant, slopes = _locally(lambda: self._own.at(theta))
        terms = torch.cat([constant[None], slopes])
        total = self._team.sum(terms.add_(terms.abs(), alpha=self._team.size * EPSILON))
        return total[0], total[1:]

    def derivative(self, theta: Tensor, x: Tensor) -> Tensor:
        return _locally(lambda: self._own.derivative(theta, x))

    def project(self, theta: Tensor) -> Tensor:
        return self._own.project(theta)

    def squared_length(self, step: Tensor) -> Tensor:
        return self._team.sum(self._own.squared_length(step))
