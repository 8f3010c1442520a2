"""What the built-in objectives share: placement, batch shapes and chunking."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from torchsubmod._core.attributes import set_plain
from torchsubmod._core.batches import SINGLE, map_problems
from torchsubmod._core.cache import forget_stale, tensors_of
from torchsubmod._core.chunks import converted, map_rows, map_rows_to_pair, row_chunks
from torchsubmod._core.entry_points import entry_point
from torchsubmod._core.inputs import ArrayLike
from torchsubmod._core.matrices import SPARSER
from torchsubmod._core.memory import check_memory
from torchsubmod._core.numerics import rounding_of
from torchsubmod._core.subclasses import is_ours
from torchsubmod._pickles import Data
from torchsubmod.objectives.base import SetFunction, overridable
from torchsubmod.objectives.protocols.bounding import Bounding
from torchsubmod.objectives.protocols.compiled import Compiled
from torchsubmod.objectives.redefined import Redefined


class BuiltinFunction(SetFunction, ABC):
    """A subclass writes its kernels on chunks `(*batch_shape, rows, n)` that are on its own device."""

    has_closed_form = True
    _is_own = _is_proved = _has_kernels = True
    #: Whether the kernels compute in `dtype` from narrower data, so that float64 results need no copy of it.
    _widens = False
    #: The arguments with which the constructor doesn't read the data.
    _unchecked: ClassVar[Data] = {"validate": False}
    _width: int

    def __init__(self, n: int, clients: int = 0, batch_shape: torch.Size = SINGLE, validate: bool = True) -> None:
        super().__init__(n)
        set_plain(self, _width=max(n, clients), batch_shape=batch_shape, _validates=validate)

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        # Our bounds are built on these, so a user's own are tested like those of any user's function.
        ours = next(parent for parent in cls.__mro__ if is_ours(parent))
        if any(
            getattr(cls, name) is not getattr(ours, name, None) for name in ("gains", "value_and_gains", "multilinear")
        ):
            cls._has_stale_parent = True
            if isinstance(cls.roundoff, overridable):
                cls.roundoff = SetFunction.roundoff  # type: ignore[method-assign, assignment]

    def _to_data(self) -> Data:
        return super()._to_data() | ({} if self._validates else {"validate": False})

    @classmethod
    def _from_data(cls, **data: Any) -> Self:
        """Without the checks, which each solver makes again."""
        f = super()._from_data(**data | cls._unchecked)
        f._validates = data.get("validate", True)
        return f

    @overridable
    def roundoff(self) -> float:
        return rounding_of(self._width)

    @abstractmethod
    def _values(self, masks: Tensor) -> Tensor: ...

    @abstractmethod
    def _values_and_gains(self, masks: Tensor) -> tuple[Tensor, Tensor]: ...

    def _multilinear(self, points: Tensor) -> tuple[Tensor, Tensor]:
        return SetFunction.multilinear(self, points)

    def _added_values(self, masks: Tensor, given: Tensor) -> Tensor:
        """The kernel of `_values_beyond`, for sets outside `given` `(1, n)`."""
        return (self._values(masks | given) - self._values(given)) * masks.any(1)

    def _refresh(self) -> None:
        """Runs before the kernels for sets. One that keeps nothing for them needn't look at its data."""
        forget_stale(self)

    @entry_point
    def forward(self, mask: Tensor) -> Tensor:
        self._refresh()
        if self.batch_shape:
            return map_problems(lambda sets: (self._values(sets),), mask, self._width, self.batch_shape)[0]
        return map_rows(self._values, mask, self._width)

    def _map_to_pair(self, kernel: Callable[[Tensor], tuple[Tensor, Tensor]], batch: Tensor) -> tuple[Tensor, Tensor]:
        if not self.batch_shape:
            return map_rows_to_pair(kernel, batch, self._width)
        values, slopes = map_problems(kernel, batch, self._width, self.batch_shape)
        return values, slopes

    def gains(self, mask: ArrayLike) -> Tensor:
        # By name, because a subclass's own version may be built on this one.
        return BuiltinFunction.value_and_gains(self, mask)[1]

    @entry_point
    def value_and_gains(self, mask: ArrayLike) -> tuple[Tensor, Tensor]:
        self._refresh()
        return self._map_to_pair(self._values_and_gains, self._as_mask(mask))

    @entry_point
    def multilinear(self, x: Tensor) -> tuple[Tensor, Tensor]:
        forget_stale(self)
        return self._map_to_pair(self._multilinear, x.to(self.device).to(self.dtype))

    def is_nonnegative(self) -> bool:
        # The empty set is worth 0.
        return self.monotone or super().is_nonnegative()

    def _values_beyond(self, masks: Tensor, given: Tensor) -> Tensor:
        self._refresh()
        return map_rows(lambda sets: self._added_values(sets, given[None]), masks & ~given, self._width)

    def _pass_size(self) -> float:
        return max(tensor.numel() for tensor in self._data()) + self._width

    def for_kernels(self, problems: torch.Size) -> Compiled | None:
        if self._is_redefined or not self._has_kernels:
            return None
        self._refresh()
        return self._compiled(problems)

    def _compiled(self, problems: torch.Size) -> Compiled:
        raise NotImplementedError

    def detached(self, dtype: torch.dtype) -> SetFunction:
        twin = self._in_precision(dtype)
        return Redefined(twin) if self._is_redefined else twin

    def _in_precision(self, dtype: torch.dtype) -> SetFunction:
        data = [tensor for tensor in tensors_of(self) if tensor is not self._placement]
        floats = {id(tensor): tensor for tensor in data if tensor.is_floating_point()}
        changing = {key: tensor for key, tensor in floats.items() if tensor.dtype != dtype}
        is_learned = any(tensor.requires_grad for tensor in data)
        if not changing and not is_learned:
            return self
        # A subclass's own code may need its data in `dtype`.
        widens = self._widens and dtype == torch.float64 and not self._is_redefined
        if widens and all(tensor.dtype == torch.float32 for tensor in changing.values()):
            changing = {}
        needed = sum(tensor.numel() for tensor in changing.values()) * dtype.itemsize
        check_memory(needed, self.device, f"A copy of {type(self).__name__}'s data in {dtype}", SPARSER)
        shared = {id(tensor): tensor.detach() if tensor.requires_grad else tensor for tensor in data}
        copies = {key: converted(tensor, dtype) for key, tensor in changing.items()}
        twin = copy.deepcopy(self, shared | copies) if copies or is_learned else copy.copy(self)
        vars(twin).pop("dtype", None)
        if twin.dtype != dtype:
            twin.dtype = dtype
        return twin


class SumBounding(Bounding):
    """For values and gains that are sums of terms ≥ 0, in which nothing cancels."""

    def value_errors(self, masks: Tensor, values: Tensor, given: Tensor | None = None) -> Tensor:
        return self.f.roundoff * values.abs()

    def gains_and_errors(self, mask: Tensor) -> tuple[Tensor, Tensor]:
        gains = self.f.gains(mask)
        return gains, self.f.roundoff * gains.abs()


def are_whole(*tensors: Tensor) -> bool:
    """Whether all entries are whole numbers."""
    return not any(chunk.frac().any() for tensor in tensors for chunk in row_chunks(tensor))
