"""Pickles hold a fixed name and the data to build from, so that private classes and attributes can change.

They call `rebuild`, `adopt` and `restore` by this module's name. Those four names must stay, and so must each name in
`pickled_as` with the keys of its data.
"""

import copy
import copyreg
import inspect
from collections.abc import Callable
from typing import Any, ClassVar, Self, SupportsIndex, TypeVar

import numpy as np
from torch import Tensor, nn

Data = dict[str, Any]
Record = TypeVar("Record", bound=type)

_BUILDERS: dict[str, Callable[..., Any]] = {}
_NAMES: dict[type, str] = {}
_OWN_WAYS = "__reduce__", "__getstate__", "__setstate__", "__getnewargs__", "__getnewargs_ex__", "__slots__"
# Where a module keeps its tensors and children, and which of its buffers stay out of the state dict.
_STORES, _UNSAVED = ("_parameters", "_buffers", "_modules"), "_non_persistent_buffers_set"
_OF_TORCH = set(vars(nn.Module()))


def rebuild(name: str, data: Data) -> Any:
    return _BUILDERS[name](**data)


def adopt(instance: object, parent: object) -> None:
    """Give an instance of a user's subclass what our constructor would."""
    vars(instance).update(vars(parent))


def restore(instance: object, state: tuple[None, Data, dict[str, Data]]) -> None:
    """Put back what `_changes` found. The first entry is the result of `adopt`, which has run by now."""
    own, (_, attributes, stores) = vars(instance), state
    for store, entries in [(None, attributes), *stores.items()]:
        for name, value in entries.items():
            value = value | own[name] if name == _UNSAVED and name in own else value
            for place in own, *(own.get(other, {}) for other in _STORES):
                place.pop(name, None)
            (own[store] if store else own)[name] = value


def pickled_record(name: str) -> Callable[[Record], Record]:
    """Pickle a frozen dataclass or a named tuple as `name` and its fields."""

    def register(cls: Any) -> Any:
        fields = list(inspect.signature(cls).parameters)
        _BUILDERS[name] = cls
        copyreg.pickle(cls, lambda record: (rebuild, (name, {field: getattr(record, field) for field in fields})))
        return cls

    return register


class Pickled:
    """A subclass with the keyword `pickled_as` pickles as that name, `_to_data()`, and what a user has set since.

    Copies take the attributes as they are. So does the pickle of an object that can't be built again from data.
    """

    #: The attributes that are the constructor's arguments of the same names.
    _pickled_attributes: ClassVar[tuple[str, ...]] = ()
    #: The public attributes that follow from the data, though they don't compare as equal.
    _rebuilt_attributes: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls, pickled_as: str | None = None, **options: Any) -> None:
        super().__init_subclass__(**options)
        if pickled_as:
            _NAMES[cls], _BUILDERS[pickled_as] = pickled_as, cls._from_data

    def _has_data(self) -> bool:
        """Whether `_to_data` describes this instance."""
        return True

    def _to_data(self) -> Data:
        return {name: getattr(self, name) for name in self._pickled_attributes}

    @classmethod
    def _from_data(cls, **data: Any) -> Self:
        """It must not call a user's function, whose owner may be only half unpickled."""
        return cls(**data)

    def __reduce_ex__(self, protocol: SupportsIndex) -> str | tuple[Any, ...]:
        lineage = [cls for cls in type(self).__mro__ if cls not in (object, nn.Module)]
        ours: Any = next(cls for cls in lineage if cls.__module__.partition(".")[0] == __package__)
        has_own_way = any(vars(cls).get(way) for cls in lineage if cls not in _NAMES for way in _OWN_WAYS)
        if ours not in _NAMES or has_own_way or not self._has_data():
            return super().__reduce_ex__(protocol)
        try:
            fresh = ours._from_data(**(data := self._to_data()))  # noqa: SLF001
        except (AttributeError, RuntimeError, TypeError, ValueError):
            # A user has put something in its place that the constructor refuses.
            return super().__reduce_ex__(protocol)
        changes = _changes(self, fresh, self._rebuilt_attributes)
        if type(self) is ours:
            return rebuild, (_NAMES[ours], data), (None, *changes) if any(changes) else None, None, None, restore
        # The data may lead back to the instance, as a method of its own does, so that must exist first.
        parent = _Reduced(adopt, (self, _Reduced(rebuild, (_NAMES[ours], data))))
        return object.__new__, (type(self),), (parent, *changes), None, None, restore

    def __copy__(self) -> Self:
        return copy.copy(_Reduced(*object.__reduce_ex__(self, 4)))  # type: ignore[return-value]

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        # torch forbids a parametrized module its state, and counts on this method to do without.
        is_parametrized = "parametrizations" in vars(self).get("_modules", ())
        reduced: Any = (object.__new__, (type(self),), vars(self)) if is_parametrized else object.__reduce_ex__(self, 4)
        twin = memo[id(self)] = reduced[0](*copy.deepcopy(reduced[1], memo))
        copy.deepcopy(_Reduced(lambda: twin, (), *reduced[2:]), memo)
        return twin


class _Reduced:
    """Pickles and copies as the call that it is given."""

    def __init__(self, *reduced: Any) -> None:
        self._reduced = reduced

    def __reduce__(self) -> tuple[Any, ...]:
        return self._reduced


def _changes(instance: object, fresh: object, rebuilt: tuple[str, ...]) -> tuple[Data, dict[str, Data]]:
    """The attributes, and the entries of a module's stores, in which an instance differs from one built afresh."""
    own, known = vars(instance), vars(fresh)
    stores = [store for store in _STORES if store in known]
    ours = {*known, *dir(type(fresh)), *(name for store in stores for name in known[store])} - _OF_TORCH
    skipped = {*(name for name in ours if name.startswith("_")), *stores, *rebuilt}

    def public(entries: Data) -> Data:
        return {name: value for name, value in entries.items() if name not in skipped}

    def identities(entries: Data) -> list[tuple[str, int]]:
        return [(name, id(value)) for name, value in public(entries).items()]

    attributes = {
        name: value for name, value in public(own).items() if not (name in known and _same(value, known[name]))
    }
    if _UNSAVED in attributes and _UNSAVED in known:
        attributes[_UNSAVED] = own[_UNSAVED] - known[_UNSAVED]
    # A store goes whole, since optimizers know parameters by their order.
    return attributes, {
        store: public(own[store]) for store in stores if identities(own[store]) != identities(known[store])
    }


def _same(first: object, second: object) -> bool:
    is_comparable = type(first) is type(second) and not isinstance(first, Tensor | np.ndarray)
    return first is second or (is_comparable and first == second)
