"""What an objective consists of, and checks of it. Other packages learn this here, and not from its attributes."""

import copy
import functools

import numpy as np
import torch
from torch import Tensor

from torchsubmod._core.batches import SINGLE
from torchsubmod._core.cache import forget_stale, tensors_of
from torchsubmod._core.chunks import converted
from torchsubmod._core.collectives import Team
from torchsubmod._core.inputs import HOST, check_device, check_range, check_type
from torchsubmod._core.memory import check_memory
from torchsubmod._core.subclasses import is_ours
from torchsubmod.errors import InputError
from torchsubmod.objectives.base import SetFunction, Term
from torchsubmod.objectives.protocols.compiled import Compiled
from torchsubmod.objectives.protocols.growing import Growth
from torchsubmod.objectives.protocols.sketching import too_large


def terms_of(f: SetFunction) -> list[Term]:
    """The functions of which f is a sum, or f alone."""
    return f._terms()


def is_proved(f: SetFunction) -> bool:
    """Whether all of f is by our own formulas, so that no claim rests on a user's promise."""
    return all(term.is_proved for term in f._terms())


def is_submodular(f: SetFunction) -> bool:
    """Whether every part of f is so, or is promised to be."""
    return all(term.f._is_submodular for term in f._terms() if term.factor)


def check_submodular(f: SetFunction, asker: str) -> None:
    if not is_submodular(f):
        raise InputError(
            f"f has a pair of elements that are worth more together than apart, so it is not submodular, as {asker} "
            "needs. Use maximize, or greedy with its default method."
        )


def _is_redefined(f: SetFunction) -> bool:
    return any(part._is_redefined for part in f.modules() if isinstance(part, SetFunction))


def starts_at_zero(f: SetFunction) -> bool:
    """Whether f(∅) = 0 is known without reading any data."""
    return is_proved(f) and not _is_redefined(f)


def has_kernels(f: SetFunction) -> bool:
    """Whether `f.for_kernels` answers."""
    return all(term.f._has_kernels for term in f._terms()) and not _is_redefined(f)


def has_opening_costs(f: SetFunction) -> bool:
    return any(term.f._is_opening_cost for term in f._terms())


def has_own_gains(f: SetFunction) -> bool:
    """Whether `f.gains` does better than evaluating n + 1 sets."""
    return f._has_own_gains


def is_slow_on_large_sets(f: SetFunction) -> bool:
    """Whether a set of most elements costs far more than a pass over the data."""
    return f._is_slow_on_large_sets


def host_copy(f: SetFunction) -> SetFunction:
    """Without a graph."""
    data = {id(tensor): tensor for tensor in tensors_of(f)}
    remedy = "The search works on the host. Use select, or fewer candidates"
    check_memory(sum(tensor.nbytes for tensor in data.values()), HOST, "A copy of f's data on the host", remedy)
    return copy.deepcopy(f, {key: converted(tensor, tensor.dtype, HOST) for key, tensor in data.items()})


def has_exact_extension(f: SetFunction) -> bool:
    """Whether `f.multilinear` exists, and no hook on this instance has outdated it."""
    return f.has_closed_form and not f._is_patched


def team_of(f: SetFunction) -> Team | None:
    """The ranks over which f's data is spread, if it is. They must all make the same calls."""
    return f._team


def given_throughout(f: SetFunction) -> Tensor:
    """The elements that every part of f takes as given. Beside other parts, scores for single elements don't count."""
    nothing = torch.zeros(f.n, dtype=torch.bool, device=f.device)
    terms = [term for term in f._terms() if not term.f.is_modular] or f._terms()
    return functools.reduce(torch.logical_and, (nothing if term.given is None else term.given for term in terms))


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
        if _is_users(term.f, "for_kernels"):
            _check_kernels(term.f.for_kernels(SINGLE), f"{type(term.f).__name__}.for_kernels")
        if term.f.n and _is_users(term.f, "for_growing"):
            _check_growth(term.f.for_growing(), torch.arange(min(term.f.n, 2), device=term.f.device))


def _is_users(f: SetFunction, method: str) -> bool:
    return not is_ours(next(owner for owner in type(f).__mro__ if method in vars(owner)))


def _check_kernels(compiled: object, name: str) -> None:
    """numba's own errors are long, and name none of the user's fields."""
    if compiled is None:
        return
    if not isinstance(compiled, Compiled):
        raise InputError(f"{name} returned {type(compiled).__name__}. Return Compiled.of(family, n, problems).")
    for family, *_ in compiled.terms:
        if not all(hasattr(family, part) for part in ("_asdict", "gain", "flip")):
            raise InputError(f"The family from {name} must be a NamedTuple with the methods gain and flip.")
        for field, value in family._asdict().items():  # type: ignore[attr-defined]
            if not isinstance(value, np.ndarray | np.number | int | float | tuple):
                raise InputError(
                    f"{type(family).__name__}.{field} is a {type(value).__name__}, but must be a NumPy array or a "
                    "number. Convert a tensor with on_host."
                )
    try:
        _ = compiled.form
    except Exception as error:
        raise InputError(
            f"numba could not compile the family from {name}; its reasons are above. Use only loops, indexing and "
            "scalar functions in gain and flip, make no array there, and return a number from gain."
        ) from error


def _check_growth(growth: Growth, elements: Tensor) -> None:
    name, gains = f"{type(growth).__name__}.gains(elements)", growth.gains(elements)
    if not isinstance(gains, Tensor) or gains.shape != elements.shape:
        raise InputError(f"{name} must return a tensor with one gain for each of the elements.")
    check_range(name, gains)


def check_objective(f: object, may_be_batch: bool = False) -> None:
    check_type("f", f, SetFunction, "Wrap a plain function in Oracle(fn, n)")
    if isinstance(f, SetFunction) and not may_be_batch:
        f._check_single("this call")


def validates(f: SetFunction) -> bool:
    """Whether no part of f was built with validate=False."""
    return all(term.f._validates for term in f._terms())


def check_data_for_selecting(f: SetFunction) -> None:
    """Like `check_data`, without what only claims need."""
    for term in f._terms():
        term.f._check_entries()


def values_of(f: SetFunction, sets: Tensor) -> Tensor:
    """In float64, and checked to be finite."""
    values = f(sets).double()
    check_range("f(mask)", values)
    return values


@torch.no_grad()
def check_same_objective(team: Team, f: SetFunction) -> None:
    """Raise on every rank if the ranks hold different functions on one ground set, as far as some gains tell."""
    numbers = torch.arange(f.n, device=f.device)
    for mask in numbers < 0, numbers % max(int(f.n**0.5), 2) == 0:
        team.check_close("f", f.gains(mask) if f.for_sketching() is None else f(mask)[None])


def check_stored(f: SetFunction, asker: str) -> None:
    """For the solvers that can't work on sketches."""
    if f.for_sketching() is not None:
        raise too_large(asker)
