"""The base of every constraint."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsubmod._core.draws import Seed, fixed_seed
from torchsubmod._core.entry_points import long_entry_point
from torchsubmod._core.inputs import HOST, ArrayLike, as_number, as_point
from torchsubmod._core.matrices import SparseMatrix
from torchsubmod._core.stopping import checkpoint, paced
from torchsubmod._core.subclasses import drop_stale
from torchsubmod._core.user_functions import ask_neighbours
from torchsubmod._pickles import Data, Pickled
from torchsubmod.constraints.polytopes.base import Polytope
from torchsubmod.constraints.polytopes.packing import PackingPolytope
from torchsubmod.constraints.protocols import Clauses, LinearRelaxation, Residuals, RoundingAids, Structure
from torchsubmod.constraints.rows import Rows
from torchsubmod.constraints.schemes.base import Scheme
from torchsubmod.constraints.schemes.combinations import Thinning
from torchsubmod.constraints.schemes.online.base import ORDERS, OnlineScheme
from torchsubmod.constraints.schemes.online.budgets import Budgets
from torchsubmod.constraints.schemes.online.choosing import best_online_scheme
from torchsubmod.errors import InputError

_SCALE_GRID = np.concatenate([np.geomspace(2**-20, 2**-4, 16, endpoint=False), np.linspace(2**-4, 1, 16)])
_ZOOMS, _ZOOM_POINTS = 4, 9
# A user's constraint may be built on our budgets, and so allow their slack.
_USUAL_OVERRUN = 2.0**-22
# What holds for one of our classes, and need not for a subclass that allows other sets.
_SHORTCUTS = "for_searching", "for_bounding", "for_greedy", "for_guessing"


class Constraint(Pickled, ABC):
    """The base class of constraints: a family of feasible subsets of n elements. `c & d` requires both c and d.

    A constraint keeps its data on the CPU and answers on the device of its argument, so it needs no `.to`.

    A subclass of your own must allow every subset of a set that it allows, unless it is a subclass of `Linear`. See
    docs/extending.md.

    Attributes:
        n: the number of elements.
        polytope: the relaxation, a `Polytope` P that holds every feasible set. It is down-closed if the family is. An
            element that can never fit is fixed at 0.
    """

    n: int
    polytope: Polytope
    _is_redefined = False
    # Whether every subset of a feasible set is feasible, as the schemes require.
    _is_down_closed = True
    # The polytope that the constructor made, and its arguments.
    _built_from: tuple[Polytope, Data] | None = None
    _rebuilt_attributes = ("polytope",)

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if drop_stale(cls, Constraint, ["is_feasible"], _SHORTCUTS):
            cls._is_redefined = True

    def _keep_arguments(self, **arguments: Any) -> None:
        """End a constructor with this, for pickles. Numbers keep their dtype, on which the tolerance depends."""
        self._built_from = self.polytope, {name: _own(value) for name, value in arguments.items()}

    def _has_data(self) -> bool:
        # A residual has another polytope, and so may a user's subclass.
        return self._built_from is not None and self._built_from[0] is self.polytope

    def _to_data(self) -> Data:
        assert self._built_from
        return dict(self._built_from[1])

    @abstractmethod
    def is_feasible(self, mask: ArrayLike) -> Tensor:
        """Whether each set in `mask` `(*batch, n)` is allowed, as bools `(*batch,)`."""

    @abstractmethod
    def scheme(self, x: ArrayLike, b: float = 1.0, seed: Seed = 0) -> Scheme:
        """The best monotone contention resolution scheme that is known for a point x `(n,)` in bP, at the scale b.

        A scheme can only drop elements, so a constraint with a lower limit or a negative coefficient has none.

        The check that x lies in bP stops after 200 steps for a graphic, linear or oracle matroid, so a slight violation
        can pass in a large one. The reported balance is still certified for that x.
        """

    def balance(self, b: float) -> Tensor:
        """Each element's proven balance at the scale b, for every x ∈ bP, as `(n,)` on the CPU.

        The scheme for one particular x may prove more.
        """
        return torch.zeros(self.n, dtype=torch.float64, device=HOST)

    def best_scale(self, ratio: Callable[[float], float] = lambda b: b) -> float:
        """The scale b that maximises ratio(b) · min(balance(b)). Ties go to the larger b.

        Args:
            ratio: the approximation ratio of the relaxation over bP, as a function of b. The default is b itself.
        """
        if self.n == 0:
            return 1.0

        @functools.cache
        def score(b: float) -> float:
            checkpoint()
            return ratio(b) * float(self.balance(b).min())

        grid = _SCALE_GRID
        for _ in range(_ZOOMS + 1):
            scores = [score(b) for b in grid.tolist()]
            best = len(grid) - 1 - int(np.argmax(scores[::-1]))
            scale = float(grid[best])
            around = np.linspace(grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)], _ZOOM_POINTS)
            grid = np.union1d(around[np.abs(around - scale) > 1e-9 * scale], [scale])
        return scale

    def thinned_scheme(self, x: ArrayLike, b: float | None = None, seed: Seed = 0) -> Scheme:
        """A scheme for any x ∈ P, which keeps each sampled element with probability b and then applies `scheme`.

        The default b gives the highest proven balance.
        """
        x, _ = self.admit(x, 1.0)
        b = self.best_scale() if b is None else as_number("b", b, high=1)
        if b == 0:
            raise InputError("b is 0, which would thin every sample to nothing. Take b in (0, 1].")
        seed = fixed_seed(seed)
        return Thinning(x, self.scheme(b * x, b, seed), seed)

    @long_entry_point
    def online_scheme(self, x: ArrayLike, b: float = 1.0, order: str = "any", seed: Seed = 0) -> OnlineScheme:
        """A scheme for x ∈ bP that accepts or refuses each element as it arrives. See docs/online.md.

        Args:
            b: the scale, in [0, 1].
            order: the order of arrival: "any", "fixed" for the order of the indices, or "random" for a uniformly random
                one. The rule for "any" is used unless a rule for your order proves a higher balance.
        """
        if order not in ORDERS:
            raise InputError(f"order is {order!r}, but must be one of {', '.join(map(repr, ORDERS))}.")
        (x, b), aids = self.admit(x, b), self.for_rounding()
        rows, device = self.for_searching().to(x.device), x.device
        if self._is_redefined or len(rows.tests) != len(aids.asked):
            raise InputError(
                f"{self!r} has a rule that is neither linear nor a matroid, so no online scheme is known for it. "
                "Write that rule as an OracleMatroid or a Packing."
            )
        asked = [(part.to(device), matroid.on(device)) for part, matroid in aids.asked if len(part)]
        whole = (torch.arange(self.n, device=device), aids.matroid.on(device)) if aids.matroid else None
        budgets = Budgets(rows.matrix, rows.limits, x.double())
        return best_online_scheme(x, b, order, budgets, asked, whole, fixed_seed(seed))

    def admit(self, x: ArrayLike, b: float) -> tuple[Tensor, float]:
        """For a subclass's `scheme`: check that x lies in bP, and return x as a tensor and b as a number."""
        if not self._is_down_closed:
            raise InputError(
                f"{self!r} has lower limits or negative entries, and a scheme only drops elements, so none applies. "
                "Use maximize or greedy."
            )
        b = as_number("b", b, high=1)
        x, region = as_point("x", x, self.n), self.polytope.scaled(b)
        if not region.may_contain(x):
            raise InputError(
                f"x lies outside bP for b = {b:g}. Take it from polytope.scaled({b:g}): scale it down, and leave "
                "the elements that can never fit at 0."
            )
        # Within the tolerance, an element that can never be chosen may hold a trace of mass.
        return torch.minimum(x, region.upper(x.device).to(x.dtype)), b

    def for_searching(self) -> Rows:
        """Its rows on the host, for greedy and the search. This version asks `is_feasible` about each addition."""
        return Rows.of_test(self._could_join, self.for_bounding().region.upper() > 0)

    def for_bounding(self) -> LinearRelaxation:
        """A region that is sure to hold every feasible set."""
        if self._is_redefined:
            return self._relaxed_to(self._cube(), lambda: 0.0)
        return self._relaxed_to(self.polytope, lambda: _USUAL_OVERRUN)

    def for_greedy(self) -> "Structure[Constraint]":
        """What is known of the feasible sets."""
        return Structure()

    def for_rounding(self) -> "RoundingAids[Constraint]":
        """Better ways to round than `scheme`."""
        return RoundingAids()

    def for_guessing(self) -> "Residuals[Constraint]":
        """What is left of it beside a guessed set. This version refuses to tell."""

        def refuse(chosen: Tensor, allowed: Tensor) -> Constraint:
            raise InputError(f"guess needs the residual of each constraint, and {type(self).__name__} has none.")

        return Residuals(refuse, torch.zeros(self.n, dtype=torch.float64, device=HOST))

    def _down_closed_parts(self) -> "tuple[list[Constraint], Tensor] | None":
        """All but the rows that a subset can break, and the elements that it allows. None if that is itself."""
        return None

    def _clauses(self) -> "Clauses[Constraint] | None":
        return None

    def _could_join(self, masks: Tensor, elements: Tensor) -> Tensor:
        return ask_neighbours(lambda sets: paced(self.is_feasible, sets, self), masks, elements, torch.bool)

    def _cube(self) -> Polytope:
        return PackingPolytope.box(torch.ones(self.n, dtype=torch.float64, device=HOST))

    def _relaxed_to(self, region: Polytope, overrun: Callable[[], float]) -> LinearRelaxation:
        redefined = "A subclass redefines is_feasible, so its parent's polytope may not hold the feasible sets."
        return LinearRelaxation(region, overrun, region.doubt if region is self.polytope else redefined)

    def __and__(self, other: "Constraint") -> "Constraint":
        from torchsubmod.constraints.intersection import Intersection

        return Intersection([self, other]) if isinstance(other, Constraint) else NotImplemented


def _own(value: Any) -> Any:
    """On the host, and safe from a user's later writes."""
    if isinstance(value, SparseMatrix):
        return SparseMatrix(value.rows.cpu(), value.columns.cpu(), _own(value.values), value.n, value.m)
    return value.detach().cpu().clone() if isinstance(value, Tensor) else value
