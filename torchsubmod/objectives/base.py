"""The base of every objective, with generic versions of all but `forward`."""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Generic, NamedTuple, Self, TypeVar

import torch
from torch import Tensor, nn

from torchsubmod._core.attributes import hold, set_plain
from torchsubmod._core.batches import SINGLE, joint_shape
from torchsubmod._core.cache import tensors_of
from torchsubmod._core.chunks import as_rows
from torchsubmod._core.collectives import Team
from torchsubmod._core.entry_points import entry_point
from torchsubmod._core.inputs import HOST, ArrayLike, as_count, as_mask, as_number
from torchsubmod._core.masks import all_masks
from torchsubmod._core.matrices import Matrix
from torchsubmod._core.stopping import paced
from torchsubmod._core.subclasses import drop_stale
from torchsubmod._kernels.swaps import Offers
from torchsubmod._pickles import Data, Pickled
from torchsubmod.errors import InputError
from torchsubmod.objectives.protocols.bounding import Bounding
from torchsubmod.objectives.protocols.compiled import Compiled, on_host
from torchsubmod.objectives.protocols.evaluating import batch_gains_by_differences, gains_by_differences, some_gains
from torchsubmod.objectives.protocols.growing import BatchGrowth, CompiledGrowth, Growth, LoneGrowth
from torchsubmod.objectives.protocols.sketching import Sketching

Value = TypeVar("Value")

# Up to this n, non-negativity is settled by trying every set.
ENUMERATION_LIMIT = 12
# What holds for a class, and need not for a subclass with other values.
_SHORTCUTS = (
    *("gains", "value_and_gains", "multilinear", "is_nonnegative"),
    *("monotone", "has_closed_form", "is_modular", "roundoff", "_is_own"),
    *("for_kernels", "for_growing", "for_selecting", "for_bounding", "for_sketching"),
    *("_singles", "_gain_from_adding", "_has_own_gains"),
)


class overridable(Generic[Value]):
    """A property that yields to an attribute, because users' modules often set `self.device`."""

    def __init__(self, getter: Callable[[Any], Value]) -> None:
        self._getter = getter

    def __get__(self, instance: object, owner: type | None = None) -> Value:
        return self._getter(instance) if instance is not None else self  # type: ignore[return-value]


class SetFunction(nn.Module, Pickled, pickled_as="SetFunction"):
    """A submodular function f on the subsets of n elements.

    `f(mask)` is the value of each set in a bool tensor `(*batch, n)`. `f + g` and `2.0 * f` are objectives too, for
    factors ≥ 0. A tensor of factors `(*batch,)` makes a batch of problems, one for each factor. `f - g` needs a g that
    is a `Modular`, a `GraphCut`, a `Quadratic`, or a sum of those.

    A subclass sets `n` and defines `forward`, from bool masks `(*batch, n)` to values `(*batch,)`. It may
    declare `monotone`, and gains speed by overriding `gains`, `value_and_gains` or `multilinear`. A subclass
    that redefines its parent's `forward` inherits none of these.

    The methods `for_*` are what solvers ask beyond that. They may still change between releases.
    """

    n: int
    #: The leading dimensions of the data, if it holds a batch of problems. They broadcast against the masks'.
    batch_shape: torch.Size = SINGLE
    #: Whether adding an element never lowers the value.
    monotone: bool = False
    #: Whether `multilinear` is defined.
    has_closed_form: bool = False
    #: Whether f(S) is a plain sum over S.
    is_modular: bool = False
    #: The relative rounding error that solvers assume in f's values. The default suits code that computes in float32.
    roundoff: float = 2.0**-22

    # Whether the code is ours, and so looks at the clock by itself.
    _is_own: bool = False
    # As in `Term`.
    _is_proved: bool = False
    # It is False only where our own formula shows that, and then `Bounding.synergies` answers.
    _is_submodular: bool = True
    _is_of_pairs: bool = False
    # Whether its negated values count towards the cost of the distances beside it.
    _is_opening_cost: bool = False
    _has_stale_parent: bool = False
    # Whether a set of most elements costs far more than a pass over the data.
    _is_slow_on_large_sets: bool = False
    # Whether `_swap_offers` answers.
    _has_swaps: bool = False
    # Whether `select` may read the data in order to check it.
    _validates: bool = True
    # The ranks over which the data is spread.
    _team: Team | None = None
    _placement: Tensor

    def __init__(self, n: int | None = None) -> None:
        super().__init__()
        if n is not None:
            set_plain(self, n=as_count("n", n))
        # Records `.to(...)` for a function that holds no tensor.
        placement = torch.empty(0, dtype=torch.float64)
        hold(self, "_placement", placement.new_empty(0, device=HOST) if placement.is_meta else placement, False)

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if drop_stale(cls, SetFunction, ("forward", "__call__"), _SHORTCUTS):
            cls._has_stale_parent = True

    def _to_data(self) -> Data:
        return super()._to_data() | {"placement": self._placement}

    @classmethod
    def _from_data(cls, **data: Any) -> Self:
        placement = data.pop("placement")
        f = super()._from_data(**data)
        f._placement = placement
        return f

    @property
    def _is_redefined(self) -> bool:
        """Whether a subclass may have changed the values, so that our kernels no longer describe them."""
        return self._has_stale_parent or self._is_patched

    @property
    def _is_patched(self) -> bool:
        """The same for this one instance."""
        return bool(self._forward_hooks or self._forward_pre_hooks or "forward" in self.__dict__)

    @overridable
    def _has_kernels(self) -> bool:
        """Whether `for_kernels` answers, as long as the values are not redefined."""
        return type(self).for_kernels is not SetFunction.for_kernels

    @overridable
    def _has_own_gains(self) -> bool:
        """Whether `gains` does better than evaluating n + 1 sets."""
        return type(self).gains is not SetFunction.gains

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
        if self.batch_shape:
            mask = mask.expand(*joint_shape({"mask": mask.shape[:-1], "f": self.batch_shape}), self.n)
        # A function that holds no tensor and was never moved may work anywhere.
        return mask if data is self._placement and data.device.type == "cpu" else mask.to(data.device)

    @entry_point
    def gains(self, mask: ArrayLike) -> Tensor:
        """f(S + i) − f(S − i) for every element i, `(*batch, n)`. This version evaluates n + 1 sets for each."""
        mask = self._as_mask(mask)
        if self.batch_shape:
            return batch_gains_by_differences(self, mask)
        sets = as_rows(mask)
        elements = torch.arange(self.n, device=sets.device).expand_as(sets)
        return gains_by_differences(self, sets, elements).reshape(mask.shape)

    @entry_point
    def value_and_gains(self, mask: ArrayLike) -> tuple[Tensor, Tensor]:
        """`f(mask)` and `f.gains(mask)`, for functions that can share the work."""
        return self(mask), self.gains(mask)

    def multilinear(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The exact F(x) `(*batch,)` and ∇F(x) `(*batch, n)`, if `has_closed_form`. x is already checked."""
        raise NotImplementedError(f"{type(self).__name__} has no closed form. Use MultilinearExtension.")

    @entry_point
    def is_nonnegative(self) -> bool:
        """Whether f ≥ 0 is known to hold, as the guarantees require."""
        with torch.no_grad():
            if self.monotone:
                return bool(self(torch.zeros(self.n, dtype=torch.bool, device=self.device)).ge(0).all())
            if self.n > ENUMERATION_LIMIT:
                return False
            masks = all_masks(self.n, self.device)
            values = self.detached(torch.float64)(masks.view(len(masks), *[1] * len(self.batch_shape), self.n))
            return bool((values >= -self.roundoff * values.abs().amax(0)).all())

    def for_kernels(self, problems: torch.Size) -> Compiled | None:
        """A new empty set on the host for each of `problems`, which includes `batch_shape`, if f has compiled code."""
        return None

    def for_growing(self) -> Growth:
        """A new empty set, for greedy to grow."""
        return Growth(self) if (compiled := self.for_kernels(SINGLE)) is None else CompiledGrowth(compiled)

    def for_selecting(self, problems: torch.Size) -> BatchGrowth:
        """A new empty set for each of `problems`, which has at least one dimension and includes `batch_shape`."""
        # A lone set may grow in a kernel, which keeps no graph.
        is_lone = problems.numel() == 1 and not self.batch_shape and not torch.is_grad_enabled()
        if not is_lone or type(self).for_growing is SetFunction.for_growing:
            return BatchGrowth(self, problems)
        return LoneGrowth(self.for_growing(), torch.arange(self.n, device=self.device).view(*problems, self.n))

    def for_bounding(self) -> Bounding:
        """Modular functions above f, and how far rounding may move its values."""
        return Bounding(self)

    def for_sketching(self) -> Sketching | None:
        """How to solve on sketches, if f is too large for the other ways."""
        return None

    # What follows only steers a search, in f's working precision. `moves.py` asks each term of a sum for it.

    def _pass_size(self) -> float:
        """About how many numbers are read for all gains at one set. For a user's code it is a guess."""
        value = max(20 * self.n, *(tensor.numel() for tensor in self._data()))
        return value * (5 if self._has_own_gains else self.n + 1)

    def _singles(self) -> Tensor:
        """The gains at the empty set, `(n,)`."""
        return self.gains(torch.zeros(self.n, dtype=torch.bool, device=self.device))

    def _gain_from_adding(self, masks: Tensor, elements: Tensor) -> Tensor:
        """f(S + i) − f(S) for sets `(rows, n)`, each with one element `(rows,)` from outside it."""
        return self(masks.scatter(1, elements[:, None], True)) - self(masks)

    def _neighbourhood_gains(self, masks: Tensor, elements: Tensor) -> Callable[[Tensor], Tensor]:
        """What gives the gains of only `elements` `(rows, width)`, from which of them are in, beside the `masks`."""
        if compiled := self.for_kernels(masks.shape[:1]):
            return compiled.neighbourhoods(on_host(masks), on_host(elements)).gains_at
        return lambda chosen: some_gains(self, masks.scatter(1, elements, chosen), elements)

    def _gains_below(self, mask: Tensor) -> Callable[[Tensor, Tensor], Tensor]:
        """What gives the gains of some elements `(count,)` at a set that lacks at most one member of `mask`."""
        return lambda smaller, elements: some_gains(self, smaller[None], elements[None])[0]

    def _links(self, mask: Tensor) -> list[Matrix]:
        """Matrices with a row for each element. Elements that share columns affect each other's gains near `mask`."""
        return []

    def _pair_values(self) -> Matrix:
        """If f `_is_of_pairs`, what each pair adds beyond its two elements."""
        raise NotImplementedError

    def _swap_offers(self, mask: Tensor, usable: Tensor) -> Offers:
        """If f is facility location, for sets of `usable` elements that are about as good as `mask`."""
        raise NotImplementedError

    def _values_beyond(self, masks: Tensor, given: Tensor) -> Tensor:
        """f(S ∪ T) − f(T) for one set T. A formula that doesn't subtract keeps the digits that this one loses."""
        # f(T) may round differently inside a batch, but adding nothing is worth exactly 0.
        return (self(masks | given) - self(given)) * (masks & ~given).any(-1)

    def _terms(self) -> "list[Term]":
        """The functions of which this one is a sum."""
        return [Term(self, None)]

    def _with_parts(self, change: Callable[["SetFunction"], "SetFunction"]) -> "SetFunction":
        """The same combination of other functions, if it is a combination."""
        return self

    def _check_single(self, asker: str) -> None:
        if self.batch_shape:
            raise InputError(
                f"f holds a batch of problems, of shape {tuple(self.batch_shape)}, but {asker} takes one. Call "
                "select(f, k) to pick for all at once, or build an objective from each problem's data."
            )

    def _check_data(self) -> None:
        """Refuse data that has become invalid since the objective was built."""

    def _check_entries(self) -> None:
        """As much of that as takes only a pass over the data."""
        self._check_data()

    def detached(self, dtype: torch.dtype) -> "SetFunction":
        """f without its autograd graph and converted to `dtype`, if the class supports that. Otherwise f itself."""
        return self

    def given(self, indices: ArrayLike) -> "SetFunction":
        """S ↦ f(S ∪ T) − f(T) on the same ground set: what S adds to a set T that you already have.

        No solver picks an element of T again, and bounds hold for the sets without them. There are three exceptions:
        another part of a sum gains from the element and is not modular, or `Fixed` includes it, or a search of 0.2 s
        shows that a lower limit can't be met without T.

        Args:
            indices: T, as indices or as a mask. A list of n zeros and ones counts as a mask, unless n is so small that
                they are all distinct. Masks `(*batch, n)` make a batch of problems, each with its own T.
        """
        from torchsubmod.objectives.combinations.sums import Given

        return Given(self, indices)

    def __add__(self, other: "SetFunction") -> "SetFunction":
        from torchsubmod.objectives.combinations.sums import Mixture

        return Mixture([self, other], [1.0, 1.0]) if isinstance(other, SetFunction) else NotImplemented

    def __sub__(self, other: "SetFunction") -> "SetFunction":
        return self + other._checked_negation() if isinstance(other, SetFunction) else NotImplemented

    def _negated(self) -> "SetFunction | None":
        """−f, if it is one of our families too."""
        return None

    def _checked_negation(self) -> "SetFunction":
        if self._is_redefined or (negated := self._negated()) is None:
            raise InputError(
                f"In f - g, g holds a {type(self).__name__}, but may hold only a Modular, a GraphCut or a Quadratic "
                "whose values are not redefined. No bound is known for other differences."
            )
        return negated

    def __radd__(self, other: int) -> "SetFunction":
        # The built-in `sum` starts from 0.
        return self if isinstance(other, int) and other == 0 else NotImplemented

    def __mul__(self, factor: float | ArrayLike) -> "SetFunction":
        from torchsubmod.objectives.combinations.sums import Mixture, Scaled

        if isinstance(factor, list | tuple) or getattr(factor, "ndim", 0) > 0:
            return Scaled(self, factor)
        if isinstance(factor, Tensor) and factor.requires_grad:
            raise InputError("An objective's factor is a fixed number. To learn it, scale the data instead.")
        return Mixture([self], [as_number("An objective's factor", factor)])

    __rmul__ = __mul__
    # NumPy then leaves `factors * f` to us, and makes no array of objectives.
    __array_ufunc__ = None
    __pandas_priority__ = 10_000

    def extra_repr(self) -> str:
        return f"n={self.n}, batch_shape={tuple(self.batch_shape)}" if self.batch_shape else f"n={self.n}"


class Term(NamedTuple):
    """A part of a sum, the elements that it takes as given, and its weight."""

    f: SetFunction
    given: Tensor | None
    factor: float = 1.0

    @property
    def is_proved(self) -> bool:
        """Whether what its bounds assume follows from our own formula, and not from a user's promise."""
        return self.f._is_proved

    def with_given(self, masks: Tensor, elements: Tensor | slice = slice(None)) -> Tensor:
        return masks if self.given is None else masks | self.given[elements]

    def without_given(self, gains: Tensor, elements: Tensor | slice = slice(None)) -> Tensor:
        """What is given gains nothing."""
        return gains if self.given is None else gains * ~self.given[elements]


def weighted_sum(terms: Sequence[Term], results: Iterable[Tensor]) -> Tensor:
    """Of one result for each term."""
    pairs = zip(terms, results, strict=True)
    return functools.reduce(torch.add, (own if term.factor == 1 else term.factor * own for term, own in pairs))
