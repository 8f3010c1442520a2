"""Convert and check what users pass in. Nothing here writes to an argument."""

import math
from collections.abc import Callable, Sequence
from numbers import Integral, Real
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor, nn

from torchsubmod._core.cache import for_autograd
from torchsubmod._core.chunks import row_chunks
from torchsubmod._core.memory import check_memory
from torchsubmod.errors import InputError

#: A torch tensor (dense or sparse), a NumPy or SciPy sparse array, a pandas object or nested lists.
ArrayLike: TypeAlias = Any

HOST = torch.device("cpu")
_CHECKED_AT_ONCE = 2**24


def as_tensor(name: str, data: ArrayLike) -> Tensor:
    """A dense tensor of the data's own dtype. Tensors pass through with their graph; the rest is copied."""
    if isinstance(data, Tensor):
        if data.is_complex():
            raise InputError(f"{name} is complex, but must be real.")
        return data if data.layout == torch.strided else data.to_dense()
    if hasattr(data, "toarray"):
        data = data.toarray()
    elif isinstance(data, np.ma.MaskedArray):
        data = np.ma.filled(data.astype(np.float64), np.nan)
    try:
        array = np.asarray(data)
        if array.dtype.kind == "O" and hasattr(data, "isna"):
            array = np.where(data.isna(), np.nan, array)
        if array.dtype.kind not in "biufO":
            raise TypeError(f"its entries have the type {array.dtype}")
        return torch.from_numpy(array.astype(_torch_equivalent(array.dtype), order="C"))
    except (TypeError, ValueError, OverflowError, RuntimeError) as error:
        raise InputError(f"{name} must be a rectangular array of real numbers, but {error}.") from None


def _torch_equivalent(dtype: np.dtype[Any]) -> type[np.generic]:
    if dtype.kind == "b":
        return np.bool_
    if np.can_cast(dtype, np.int64):
        return np.int64
    return np.float32 if dtype.kind == "f" and dtype.itemsize <= 4 else np.float64


def as_floats(name: str, data: ArrayLike, default: torch.dtype = torch.float64) -> Tensor:
    """float32 and float64 stay, half precision widens to float32, and the rest takes `default`."""
    tensor = as_tensor(name, data)
    if tensor.dtype in (torch.float32, torch.float64):
        return tensor
    if isinstance(tensor, nn.Parameter):
        raise InputError(f"{name} is a {tensor.dtype} parameter. Make it float32 or float64.")
    dtype = torch.float32 if tensor.is_floating_point() else default
    check_memory(
        tensor.numel() * dtype.itemsize, tensor.device, f"{name} in {dtype}", "Pass it sparse, or a part of it"
    )
    return tensor.to(dtype)


def as_vector(name: str, data: ArrayLike, length: int | None = None, low: float = -math.inf) -> Tensor:
    """A float vector of finite entries, none below `low`."""
    vector = as_floats(name, data)
    if vector.dim() != 1 or length not in (None, len(vector)):
        wanted = "a vector" if length is None else f"a vector of length {length}"
        raise InputError(f"{name} has shape {tuple(vector.shape)}, but must be {wanted}.")
    check_range(name, vector, low)
    return vector


def as_vectors(
    name: str,
    data: ArrayLike,
    length: int | None = None,
    low: float = -math.inf,
    validate: bool = True,
    default: torch.dtype = torch.float64,
) -> Tensor:
    """`as_vector`, or one for each problem of a batch. Its entries are read only to `validate` them."""
    vectors = as_floats(name, data, default)
    if vectors.dim() == 0 or length not in (None, vectors.shape[-1]):
        wanted = "a vector" if length is None else f"a vector of length {length}"
        raise InputError(f"{name} has shape {tuple(vectors.shape)}, but must be {wanted}, or a batch of them.")
    if validate:
        check_range(name, vectors, low)
    return vectors


def as_point(name: str, data: ArrayLike, n: int | None = None) -> Tensor:
    """One point of the unit cube, without a graph."""
    point = as_vector(name, data, n).detach()
    check_device(name, point.device)
    check_range(name, point, 0, 1)
    return point


def as_indices(name: str, data: ArrayLike, n: int) -> Tensor:
    """Elements of the ground set, `(count,)`, from their indices or a bool mask."""
    listed = as_tensor(name, sorted(data) if isinstance(data, set | frozenset) else data)
    if listed.dim() > 1:
        raise InputError(f"{name} has shape {tuple(listed.shape)}, but must describe one set.")
    if listed.dtype == torch.bool:
        return as_mask(name, listed, n).nonzero()[:, 0]
    valid = (listed >= 0) & (listed < n) & (listed == listed.long())
    require(valid, name, listed, f"must be a whole number from 0 to {n - 1}")
    return listed.long().flatten()


def as_one_set(name: str, data: ArrayLike, n: int) -> Tensor:
    """`as_indices`, but n zeros and ones that repeat are a mask, as they are for f."""
    listed = as_tensor(name, sorted(data) if isinstance(data, set | frozenset) else data)
    is_mask = listed.shape == (n,) and bool(((listed == 0) | (listed == 1)).all()) and len(listed.unique()) < n
    return as_indices(name, listed.bool() if is_mask else listed, n)


def as_distinct_indices(name: str, data: ArrayLike, n: int) -> Tensor:
    """`as_indices`, as a copy on the host. A repeat often means that zeros and ones were meant as a mask."""
    indices = as_indices(name, data, n).cpu().clone()
    distinct, counts = indices.unique(return_counts=True)
    if len(distinct) < len(indices):
        raise InputError(f"{name} lists the element {int(distinct[counts > 1][0])} twice. List each index once.")
    return indices


def as_batch(name: str, data: ArrayLike, n: int | None, low: float = -math.inf, high: float = math.inf) -> Tensor:
    """Float vectors `(*batch, n)` of finite entries in [low, high]."""
    batch = as_floats(name, data)
    _check_last_dimension(name, batch, n)
    check_device(name, batch.device)
    check_range(name, batch, low, high)
    return for_autograd(batch)


def as_mask(name: str, data: ArrayLike, n: int) -> Tensor:
    """Sets as a bool tensor `(*batch, n)`. Zeros and ones are accepted too."""
    mask = as_tensor(name, data)
    _check_last_dimension(name, mask, n)
    if mask.dtype != torch.bool:
        valid = (mask == 0) | (mask == 1)
        require(valid, name, mask, "a set is a mask of booleans. Mark the members, don't list their indices")
    return mask.bool()


def _check_last_dimension(name: str, tensor: Tensor, n: int | None) -> None:
    if tensor.dim() == 0 or n not in (None, tensor.shape[-1]):
        raise InputError(
            f"{name} has shape {tuple(tensor.shape)}, but needs (*batch, {n}): one entry for each element."
        )


def _range_of(values: Tensor) -> list[float]:
    """The least and the largest entry, or NaN, for one wait."""
    if values.numel() > _CHECKED_AT_ONCE:
        values = torch.stack([end for chunk in row_chunks(values) for end in _ends_of(chunk)])
    return [end.item() for end in _ends_of(values)] if values.is_cpu else torch.stack(_ends_of(values)).tolist()


def _ends_of(values: Tensor) -> tuple[Tensor, Tensor]:
    return values.aminmax() if values.is_contiguous() else (values.amin(), values.amax())


def check_range(
    name: str,
    values: Tensor,
    low: float = -math.inf,
    high: float = math.inf,
    remedy: str = "Correct it",
    locate: Callable[[int], Sequence[int]] | None = None,
) -> None:
    """Refuse entries that are not finite or lie outside [low, high]. `locate` places a sparse entry."""
    if values.numel() == 0:
        return
    values = values.detach()
    least, most = _range_of(values)
    if not (math.isfinite(least) and math.isfinite(most)):
        _require_by_chunks(torch.isfinite, name, values, "entries must be finite. Drop it or fill it in", locate)
    if least < low or most > high:
        allowed = f"be >= {low:g}" if high == math.inf else f"lie in [{low:g}, {high:g}]"
        rule = f"entries must {allowed}. {remedy}"
        _require_by_chunks(lambda chunk: (chunk >= low) & (chunk <= high), name, values, rule, locate)


def _require_by_chunks(
    is_valid: Callable[[Tensor], Tensor],
    name: str,
    values: Tensor,
    rule: str,
    locate: Callable[[int], Sequence[int]] | None,
) -> None:
    """The values may be a mapped file, for whose mask there is no room."""
    start = 0

    def in_whole(entry: int) -> Sequence[int]:
        return locate(start + entry) if locate else [int(i) for i in np.unravel_index(start + entry, values.shape)]

    for chunk in row_chunks(values) if values.numel() > _CHECKED_AT_ONCE else [values]:
        require(is_valid(chunk), name, chunk, rule, in_whole)
        start += chunk.numel()


def require(
    valid: Tensor, name: str, values: Tensor, rule: str, locate: Callable[[int], Sequence[int]] | None = None
) -> None:
    """Raise an error that shows the first entry of `values` that is not `valid`."""
    if valid.all():
        return
    first = int(valid.flatten().to(torch.uint8).argmin())
    position = locate(first) if locate else np.unravel_index(first, tuple(valid.shape))
    subscript = f"[{', '.join(str(int(i)) for i in position)}]" if len(position) else ""
    shown = as_tensor(name, values).detach().flatten()[first].cpu().numpy()
    raise InputError(f"{name}{subscript} is {shown!s}, but {rule}.")


def as_number(name: str, value: Any, low: float = 0.0, high: float = math.inf) -> float:
    """A finite number in [low, high]."""
    number = _unwrapped(value)
    if not isinstance(number, Real) or not low <= float(number) <= high or math.isinf(number):
        allowed = f" in [{low:g}, {high:g}]" if high < math.inf else f" >= {low:g}" * (low > -math.inf)
        raise InputError(f"{name} is {value!r}, but must be a finite number{allowed}.")
    return float(number)


def as_count(name: str, value: Any, low: int = 0) -> int:
    """A whole number >= low."""
    number = _unwrapped(value)
    whole = isinstance(number, Integral) or (isinstance(number, float) and number.is_integer())
    if not whole or isinstance(number, bool) or number < low:
        raise InputError(f"{name} is {value!r}, but must be a whole number >= {low}.")
    return int(number)


def _unwrapped(value: Any) -> Any:
    # A compiler can't look for attributes of a number that it has made symbolic.
    return value.item() if not isinstance(value, (int, float)) and getattr(value, "ndim", None) == 0 else value


def check_type(name: str, value: object, kind: type, remedy: str) -> None:
    if not isinstance(value, kind):
        raise InputError(f"{name} must be a {kind.__name__}, not {type(value).__name__}. {remedy}.")


def check_device(name: str, device: torch.device) -> None:
    if device.type == "mps":
        raise InputError(
            f"{name} is on Apple's MPS, which lacks the float64 in which feasibility and bounds are decided. "
            "Move it with .cpu()."
        )


def check_same_ground_set(what: str, first: int, second: int) -> None:
    if first != second:
        raise InputError(f"{what} have {first} and {second} elements, but must share one ground set.")
