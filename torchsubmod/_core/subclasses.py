"""Users' subclasses that redefine what their parents' shortcuts were written for."""

from collections.abc import Iterable


def drop_stale(cls: type, generic: type, definitions: Iterable[str], shortcuts: Iterable[str]) -> bool:
    """Give `cls` the `generic` version of each shortcut that it inherits from a class with other `definitions`.

    Returns whether there was one.
    """
    if is_ours(cls):
        return False
    stale = []
    for name in shortcuts:
        owner = next(parent for parent in cls.__mro__ if name in vars(parent))
        if owner is not generic and any(_is_replaced(cls, owner, generic, method) for method in definitions):
            stale.append(name)
    for name in stale:
        setattr(cls, name, vars(generic)[name])
    return bool(stale)


def is_ours(cls: type) -> bool:
    return cls.__module__.partition(".")[0] == "torchsubmod"


def _is_replaced(cls: type, owner: type, generic: type, method: str) -> bool:
    inherited = getattr(owner, method, None)
    # A class that left the definition to its subclasses wrote its shortcuts for theirs.
    was_open = inherited is None or (inherited is getattr(generic, method) and not is_ours(owner))
    return not was_open and inherited is not getattr(cls, method)
