"""The protocol that every objective follows, with generic versions of all but `forward`."""

import functools
from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

import torch
from torch import Tensor, nn

from torchsubmod._core.cache import forget_stale, tensors_of
from torchsubmod._core.chunks import as_rows
from torchsubmod._core.collectives import Team
from torchsubmod._core.effort import paced
from torchsubmod._core.entry_points import entry_point
from torchsubmod._core.inputs import HOST, ArrayLike, as_count, as_mask, as_number, check_device, check_type
from torchsubmod._core.masks import all_masks
from torchsubmod._core.matrices import Matrix
from torchsubmod._core.subclasses import drop_stale
from torchsubmod._core.user_functions import ask_neighbours
from torchsubmod.errors import InputError
from torchsubmod.objectives.protocols.changing import Growth, Windows
from torchsubmod.objectives.protocols.majorants import Blends, Majorants, anchored_majorants

Value = TypeVar("Value")

# Up to this n, non-negativity is settled by trying every set.
ENUMERATION_LIMIT = 12
_WORK_PER_ELEMENT = 20
# The generic bound is anchored at a good set, and at what is left as it loses one of these parts after another.
_ANCHOR_PARTS = 4
#: Beyond this n, the full set is spared where possible.
FULL_SET_LIMIT = 500
# What holds for a class, and need not for a subclass with other values.
_SHORTCUTS = (
    *("gains", "value_and_gains", "multilinear", "is_nonnegative"),
    *("monotone", "has_closed_form", "is_modular", "roundoff", "_is_own"),
)


class overridable(Generic[Value]):
    """A property that yields to an attribute, because users' modules often set `self.device`."""

    def __init__(self, getter: Callable[[Any], Value]) -> None:
        self._getter = getter

    def __get__(self, instance: object, owner: type | None = None) -> Value:
        return self._getter(instance) if instance is not None else self  # type: ignore[return-value]


class SetFunction(nn.Module):
    """A submodular function f on the subsets of n elements.

    A subclass sets `n` and defines `forward`, from bool masks `(*batch, n)` to values `(*batch,)`. It may
    declare `monotone`, and gains speed by overriding `gains`, `value_and_gains` or `multilinear`. A subclass
    that redefines its parent's `forward` inherits none of these.
    """

    n: int
    #: Whether adding an element never lowers the value.
    monotone: bool = False
    #: Whether `multilinear` is defined.
    has_closed_form: bool = False
    #: Whether f(S) is a plain sum over S.
    is_modular: bool = False
    #: The relative error allowed for in each value of `detached(torch.float64)`. Users' code may be float32.
    roundoff: float = 2.0**-22

    # Whether the code is ours, and so looks at the clock by itself.
    _is_own: bool = False
    # Whether submodularity follows from our own formula, and not from a user's promise.
    _is_proved: bool = False
    # Whether a set of most elements costs far more than a pass over the data.
    _is_slow_on_large_sets: bool = False
    _has_stale_parent: bool = False
    # The ranks over which the data is spread. They must all make the same calls.
    _team: Team | None = None
    _placement: Tensor

    def __init__(self, n: int | None = None) -> None:
        super().__init__()
        if n is not None:
            self.n = as_count("n", n)
        # Records `.to(...)` for a function that holds no tensor.
        placement = torch.empty(0, dtype=torch.float64)
        self.register_buffer(
            "_placement", placement.new_empty(0, device=HOST) if placement.is_meta else placement, False
        )

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if drop_stale(cls, SetFunction, ("forward", "__call__"), _SHORTCUTS):
            cls._has_stale_parent = True

    @property
    def _is_redefined(self) -> bool:
        """Whether a subclass may have changed the values, so that our kernels no longer describe them."""
        return self._has_stale_parent or self._is_patched

    @property
    def _is_patched(self) -> bool:
        """The same for this one instance."""
        return bool(self._forward_hooks or self._forward_pre_hooks or "forward" in vars(self))

    @overridable
    def device(self) -> torch.device:
        """Where the data is, and so where solvers work."""
        return self._data()[0].device

    @overridable
    def dtype(self) -> torch.dtype:
        """The precision in which solvers work."""
        return next(tensor.dtype for tensor in self._data() if tensor.is_floating_point())

    def _data(self) -> list[Tensor]:
        own = [tensor for tensor in tensors_of(self) if tensor is not self._placement]
        return [*own, self._placement]

    @entry_point
    def __call__(self, mask: ArrayLike) -> Tensor:
        mask = self._as_mask(mask)
        return self._checked_values(mask) if self._is_own else paced(self._checked_values, mask, self)

    def _checked_values(self, mask: Tensor) -> Tensor:
        values = super().__call__(mask)
        if not isinstance(values, Tensor) or values.shape != mask.shape[:-1]:
            found = f"shape {tuple(values.shape)}" if isinstance(values, Tensor) else type(values).__name__
            raise InputError(
                f"{type(self).__name__}.forward returned {found} for masks of shape {tuple(mask.shape)}. "
                "Return a tensor with one value for each set."
            )
        return values if values.is_floating_point() else values.to(self.dtype)

    def _as_mask(self, mask: ArrayLike) -> Tensor:
        mask, data = as_mask("mask", mask, self.n), self._data()[0]
        # A function that holds no tensor and was never moved may work anywhere.
        return mask if data is self._placement and data.device.type == "cpu" else mask.to(data.device)

    @entry_point
    def gains(self, mask: ArrayLike) -> Tensor:
        """f(S + i) − f(S − i) for every element i, `(*batch, n)`. This version evaluates n + 1 sets for each."""
        mask = self._as_mask(mask)
        sets = as_rows(mask)
        return self._differences(sets, torch.arange(self.n, device=sets.device).expand_as(sets)).reshape(mask.shape)

    def _differences(self, sets: Tensor, elements: Tensor) -> Tensor:
        values = self(sets)
        changes = ask_neighbours(self, sets, elements, values.dtype) - values[:, None]
        return torch.where(sets.gather(1, elements), -changes, changes)

    @property
    def _has_own_gains(self) -> bool:
        return type(self).gains is not SetFunction.gains

    def _gains_of(self, sets: Tensor, elements: Tensor) -> Tensor:
        """`gains` of `sets` `(rows, n)` for some `elements` `(rows, count)` alone."""
        if not self._has_own_gains:
            return self._differences(sets, elements)
        return paced(self.gains, sets, type(self)).gather(1, elements)

    def _values_beyond(self, masks: Tensor, given: Tensor) -> Tensor:
        """f(S ∪ T) − f(T) for one set T. A formula that doesn't subtract keeps the digits that this one loses."""
        # f(T) may round differently inside a batch, but adding nothing is worth exactly 0.
        return (self(masks | given) - self(given)) * (masks & ~given).any(-1)

    @entry_point
    def value_and_gains(self, mask: ArrayLike) -> tuple[Tensor, Tensor]:
        """`f(mask)` and `f.gains(mask)`, for functions that can share the work."""
        return self(mask), self.gains(mask)

    def _gain_from_adding(self, masks: Tensor, elements: Tensor) -> Tensor:
        """f(S + i) − f(S) for sets `(rows, n)`, each with one element `(rows,)` from outside it."""
        return self(masks.scatter(1, elements[:, None], True)) - self(masks)

    def multilinear(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The exact F(x) `(*batch,)` and ∇F(x) `(*batch, n)`, if `has_closed_form`. x is already checked."""
        raise NotImplementedError(f"{type(self).__name__} has no closed form. Use MultilinearExtension.")

    def _singles(self) -> Tensor:
        """The gains at the empty set."""
        return self.gains(torch.zeros(self.n, dtype=torch.bool, device=self.device))

    def _gradient(self, points: Tensor) -> Tensor:
        """∇F alone, for `points` `(rows, n)` in f's dtype. It may be stored element by element."""
        return self.multilinear(points)[1]

    def _work(self, count: int) -> float:
        """The work of `count` gains of one set in a batch, or of its value for 0. A user's function is a guess."""
        return _WORK_PER_ELEMENT * self.n * (min(count, 4) + 1 if self._has_own_gains else count + 1)

    def _extension_work(self) -> float:
        """The work of `multilinear` for one point in a batch."""
        return self._work(self.n)

    def _growth(self) -> Growth:
        return Growth(self)

    def _windows(self, masks: Tensor, elements: Tensor, factor: float) -> Windows:
        return Windows(self, masks, elements, factor)

    def _majorants(self, mask: Tensor, tilt: Tensor) -> list[Majorants]:
        """Families to search for a bound, on a float64 f. `mask` is a good set for f + tilt·x, as a hint."""
        members = mask.cumsum(0)
        parts = [mask & (members % _ANCHOR_PARTS >= part) for part in range(_ANCHOR_PARTS + 1)]
        is_quick = self.n > FULL_SET_LIMIT and self.monotone
        everything = [] if is_quick or self._is_slow_on_large_sets else [torch.ones_like(mask)]
        constants, slopes = anchored_majorants(self, torch.stack(parts + everything), is_quick)
        return [Blends(constants, slopes, float(constants.abs().max()))]

    def _links(self, mask: Tensor) -> list[Matrix]:
        """Matrices with a row for each element. Elements that share columns affect each other's gains near `mask`."""
        return []

    def _is_whole(self) -> bool:
        """Whether every value is known to be a whole number, so that a bound may be rounded down."""
        return False

    @entry_point
    def is_nonnegative(self) -> bool:
        """Whether f ≥ 0 is known to hold, as the guarantees require."""
        with torch.no_grad():
            if self.monotone:
                return bool(self(torch.zeros(self.n, dtype=torch.bool, device=self.device)) >= 0)
            if self.n > ENUMERATION_LIMIT:
                return False
            values = self.detached(torch.float64)(all_masks(self.n, self.device))
            return bool(values.min() >= -self.roundoff * values.abs().max())

    def _value_errors(self, masks: Tensor, values: Tensor, given: Tensor | None = None) -> Tensor:
        """How far rounding may have moved the `values` of `masks`, or their `_values_beyond`, on a float64 f."""
        if given is None:
            return self.roundoff * values.abs()
        return self.roundoff * (values.abs() + 2 * self(given).abs()) * (masks & ~given).any(-1)

    def _gains_and_errors(self, mask: Tensor) -> tuple[Tensor, Tensor]:
        """What each outsider adds to one set, and how far rounding may have moved that, on a float64 f."""
        value, gains = (result[0].double() for result in self.value_and_gains(mask[None]))
        # A gain may be the difference of two values, and inherit their errors.
        return gains, self.roundoff * (value.abs() + gains.abs())

    def _least_gains(self, is_quick: bool) -> tuple[Tensor, Tensor]:
        """Like `_gains_and_errors`, below each element's gain at every set. `is_quick` allows a looser answer."""
        if is_quick and self.monotone:
            return (torch.zeros(self.n, dtype=torch.float64, device=self.device),) * 2
        return self._gains_and_errors(torch.ones(self.n, dtype=torch.bool, device=self.device))

    def _terms(self) -> "list[Term]":
        """The functions of which this one is a sum."""
        return [Term(self, None)]

    def _check_data(self) -> None:
        """Refuse data that has become invalid since the objective was built."""

    @torch.no_grad()
    def _check_same_in(self, team: Team) -> None:
        """Raise on every rank if the ranks hold different functions on one ground set, as far as some gains tell."""
        numbers = torch.arange(self.n, device=self.device)
        for mask in numbers < 0, numbers % max(int(self.n**0.5), 2) == 0:
            team.check_close("f", self.gains(mask))

    def detached(self, dtype: torch.dtype) -> "SetFunction":
        """The same function for a solver to read: without a graph and in `dtype`, where it knows how."""
        return self

    def given(self, indices: ArrayLike) -> "SetFunction":
        """S ↦ f(S ∪ T) − f(T) on the same ground set, for T given as indices or as a bool mask."""
        from torchsubmod.objectives.combinations.given import Given

        return Given(self, indices)

    def __add__(self, other: "SetFunction") -> "SetFunction":
        from torchsubmod.objectives.combinations.mixture import Mixture

        return Mixture([self, other], [1.0, 1.0]) if isinstance(other, SetFunction) else NotImplemented

    def __radd__(self, other: int) -> "SetFunction":
        # The built-in `sum` starts from 0.
        return self if isinstance(other, int) and other == 0 else NotImplemented

    def __mul__(self, factor: float) -> "SetFunction":
        from torchsubmod.objectives.combinations.mixture import Mixture

        if isinstance(factor, Tensor) and factor.requires_grad:
            raise InputError("An objective's factor is a fixed number. To learn it, scale the data instead.")
        return Mixture([self], [as_number("An objective's factor", factor)])

    __rmul__ = __mul__

    def extra_repr(self) -> str:
        return f"n={self.n}"


class Term(NamedTuple):
    """A part of a sum, and the elements that it takes as given."""

    f: SetFunction
    given: Tensor | None


def given_throughout(f: SetFunction) -> Tensor:
    """The elements that every part of f takes as given."""
    nothing = torch.zeros(f.n, dtype=torch.bool, device=f.device)
    return functools.reduce(torch.logical_and, (nothing if term.given is None else term.given for term in f._terms()))


def working_dtype(f: SetFunction) -> torch.dtype:
    """float32, unless that would round some of the data."""
    data = (tensor for tensor in tensors_of(f) if tensor.numel())
    return torch.float64 if torch.float64 in (f.dtype, *(tensor.dtype for tensor in data)) else torch.float32


def check_data(f: SetFunction) -> None:
    """What a solver does first, because the data may be shared, and have changed since f was built."""
    check_device("f", f.device)
    for term in f._terms():
        forget_stale(term.f)
        term.f._check_data()


def check_objective(f: object) -> None:
    check_type("f", f, SetFunction, "Wrap a plain function in Oracle(fn, n)")
