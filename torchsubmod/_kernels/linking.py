"""Let a kernel call the methods of named tuples whose types it doesn't know, as C would: through pointers.

So each algorithm is compiled once, and each family of objectives once, however they are combined.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from torchsubmod._kernels.compiling import inlined, kernel, typed
from torchsubmod._kernels.rows import Array

# Of a row of a table, and of its part for the methods.
_WORDS, _METHODS = 128, 2
_ADDRESSES: dict[object, list[int]] = {}


def table_of(records: Sequence[tuple[Any, ...]], methods: Sequence[kernel[..., float]]) -> Array:
    """A row for each record: the addresses of its methods, and its fields. Their arrays must outlive the table.

    A method takes a pointer to the record and two whole numbers.
    """
    table = np.empty((len(records), _WORDS), np.int64)
    for number, record in enumerate(records):
        _store(record, table[number, _METHODS:])
        table[number, : len(methods)] = _addresses(record, methods)
    return table


def _addresses(record: tuple[Any, ...], methods: Sequence[kernel[..., float]]) -> list[int]:
    import numba

    # `typeof` itself would take as long as a small problem's picks.
    if (key := (numba._dispatcher.compute_fingerprint(record), _classes(record))) not in _ADDRESSES:
        signature = numba.types.CPointer(numba.typeof(record)), numba.int64, numba.int64
        _ADDRESSES[key] = [method.address(signature) for method in methods]
    return _ADDRESSES[key]


def _classes(record: tuple[Any, ...]) -> tuple[type, ...]:
    """A fingerprint has only their names, and a user may define a class anew."""
    return type(record), *(_classes(record[0]) if isinstance(record[0], tuple) else ())


def _calling(*_: Any) -> Callable[..., float]:
    from llvmlite import ir
    from numba import extending, float64, int64

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(ir.DoubleType(), [ir.IntType(64)] * 3)
        return builder.call(builder.inttoptr(arguments[0], kind.as_pointer()), arguments[1:])

    jump = extending.intrinsic(lambda context, method, record, first, second: (float64(*[int64] * 4), emit))
    return lambda method, record, first, second: jump(method, record, first, second)


@typed(_calling)
def _call(method: int, record: int, first: int, second: int) -> float:
    raise NotImplementedError("Only a kernel can call an address.")


@inlined
def call(table: Array, record: int, method: int, first: int, second: int) -> float:
    address: Any = np.int64(table.ctypes.data) + 8 * (record * _WORDS + _METHODS)
    return _call(table[np.uint64(record), method], address, first, second)


def _writing(*_: Any) -> Callable[..., None]:
    from numba import extending, int64, void

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        record, address = arguments
        assert context.get_abi_sizeof(record.type) <= 8 * (_WORDS - _METHODS), "The record is too large for its table."
        builder.store(record, builder.inttoptr(address, record.type.as_pointer()))

    write = extending.intrinsic(lambda context, record, address: (void(record, int64), emit))
    return lambda record, address: write(record, address)


@typed(_writing)
def _write(record: tuple[Any, ...], address: int) -> None:
    raise NotImplementedError("Only a kernel can write to an address.")


@kernel
def _store(record: tuple[Any, ...], words: Array) -> None:
    _write(record, words.ctypes.data)
