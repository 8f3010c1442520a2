"""Many streams that advance together: the element that each is offered, and what it has left of the limits.

Whatever differs between streams has them as its last dimension.
"""

import functools
from abc import ABC, abstractmethod
from collections.abc import Sequence
from numbers import Number

import torch
from torch import Tensor

from torchsubmod._core.inputs import ArrayLike, as_count, as_indices, as_mask, as_tensor
from torchsubmod._core.masks import as_numbers
from torchsubmod._core.memory import check_memory
from torchsubmod.constraints.schemes.online.budgets import Budgets
from torchsubmod.errors import InputError


class Arrival(ABC):
    @abstractmethod
    def of(self, table: Tensor) -> Tensor:
        """The element's entries in a table `(n, ...)`, as `(..., count)` or as what broadcasts to that."""

    @abstractmethod
    def own(self, table: Tensor) -> Tensor:
        """Each stream's entry for its element in a table `(n, count)`."""

    @abstractmethod
    def record(self, table: Tensor, entries: Tensor) -> None:
        """Write what `own` reads."""

    @abstractmethod
    def spare(self, room: Tensor, budgets: Budgets) -> Tensor:
        """What the element would leave of `room` `(rows, count)` in the tightest of its rows."""

    @abstractmethod
    def use(self, room: Tensor, budgets: Budgets, copies: Tensor) -> None:
        """Take so many copies of the element out of `room`."""

    def fits(self, room: Tensor, budgets: Budgets) -> Tensor:
        return at_least(self.spare(room, budgets), 0)


class Common(Arrival):
    """One element for all streams, which then work on whole rows of memory."""

    def __init__(self, element: int) -> None:
        self._element = element

    def of(self, table: Tensor) -> Tensor:
        return table[self._element, ..., None]

    def own(self, table: Tensor) -> Tensor:
        return table[self._element]

    def record(self, table: Tensor, entries: Tensor) -> None:
        table[self._element].copy_(entries)

    def spare(self, room: Tensor, budgets: Budgets) -> Tensor:
        return functools.reduce(torch.minimum, [room[row] - size for row, size in budgets.listed[self._element]])

    def fits(self, room: Tensor, budgets: Budgets) -> Tensor:
        # With one size in all its rows, as under quotas, nothing need be subtracted.
        rows, sizes = zip(*budgets.listed[self._element], strict=True)
        if len(set(sizes)) > 1:
            return super().fits(room, budgets)
        return at_least(functools.reduce(torch.minimum, [room[row] for row in rows]), sizes[0])

    def use(self, room: Tensor, budgets: Budgets, copies: Tensor) -> None:
        for row, size in budgets.listed[self._element]:
            room[row].sub_(copies, alpha=size)


class Separate(Arrival):
    """An element for each stream, `(count,)`."""

    def __init__(self, elements: Tensor) -> None:
        self._elements = elements

    def of(self, table: Tensor) -> Tensor:
        return torch.movedim(table.index_select(0, self._elements), 0, -1)

    def own(self, table: Tensor) -> Tensor:
        return table.gather(0, self._elements[None])[0]

    def record(self, table: Tensor, entries: Tensor) -> None:
        table.scatter_(0, self._elements[None], entries[None])

    def spare(self, room: Tensor, budgets: Budgets) -> Tensor:
        return room.gather(0, self.of(budgets.places)).sub_(self.of(budgets.sizes)).amin(0)

    def use(self, room: Tensor, budgets: Budgets, copies: Tensor) -> None:
        room.scatter_add_(0, self.of(budgets.places), -self.of(budgets.sizes) * copies)


def at_least(numbers: Tensor, floor: Tensor | int) -> Tensor:
    """`numbers >= floor` by the CPU's fast kernel, as in `less`."""
    return torch.ge(numbers, floor, out=torch.empty_like(numbers)).to(torch.uint8).view(torch.bool)


class Streams(ABC):
    """What one policy remembers of some streams. All flags are `(count,)`."""

    @abstractmethod
    def welcome(self, arrival: Arrival, wanted: Tensor) -> Tensor:
        """Of the streams that have `wanted` the element so far, those that this policy allows it. It is asked once."""

    @abstractmethod
    def take(self, arrival: Arrival, accepted: Tensor) -> None: ...


class Run:
    """Independent streams of arrivals under one online scheme, from `scheme.start(count)`."""

    def __init__(self, parts: Sequence[Streams], accepted: Tensor, order: str) -> None:
        """`accepted` is `(n, count)`, and empty."""
        self._parts, self._accepted, self._order = parts, accepted, order
        # What is made in inference mode can be written to only there, so a run stays in the mode of its start.
        self._is_inference = torch.is_inference_mode_enabled()
        # The elements that all streams have seen, and what each has seen if they have ever differed.
        self._seen: set[int] = set()
        self._own_seen: Tensor | None = None
        self._last = -1

    @property
    def accepted(self) -> Tensor:
        """A copy of the set that each stream has accepted so far, `(count, n)`."""
        return self._accepted.clone().T

    def offer(self, element: int | ArrayLike, active: ArrayLike) -> Tensor:
        """Whether each stream accepts the element, as bools `(count,)`. The decision is final.

        Args:
            element: one index for all streams or, unless the order is fixed, one for each stream. No element may be
                offered twice.
            active: bools `(count,)`, the streams in which the element is available.
        """
        if self._is_inference != torch.is_inference_mode_enabled():
            with torch.inference_mode(self._is_inference):
                accepted = self.offer(element, active)
            return accepted.clone()
        (n, count), device = self._accepted.shape, self._accepted.device
        if (active := as_tensor("active", active)).shape != (count,):
            raise InputError(f"active has shape {tuple(active.shape)}, but needs ({count},): one for each stream.")
        active = as_mask("active", active, count).to(device)
        if isinstance(element, Number | str) or getattr(element, "ndim", None) == 0:
            return self.decide(self._common(as_count("element", element)), active)
        return self.decide(self._separate(as_indices("element", element, n).to(device)), active)

    def _common(self, element: int) -> Arrival:
        if element >= len(self._accepted):
            raise InputError(f"element is {element}, but must be below {len(self._accepted)}.")
        if element in self._seen or (self._own_seen is not None and self._own_seen[element].any()):
            raise InputError(f"element {element} has arrived before. Offer each once, or start a new run.")
        if self._order == "fixed" and element < self._last:
            raise InputError(f"element {element} comes after {self._last}, but the fixed order is by index. Use 'any'.")
        self._seen.add(element)
        self._last = element
        return Common(element)

    def _separate(self, elements: Tensor) -> Arrival:
        if self._order == "fixed" or len(elements) != self._accepted.shape[1]:
            raise InputError("element must be one index or, unless the order is fixed, one for each stream.")
        arrival = Separate(elements)
        seen = torch.zeros_like(self._accepted) if self._own_seen is None else self._own_seen
        if arrival.own(seen).any() or (self._seen and not self._seen.isdisjoint(elements.unique().tolist())):
            raise InputError("An element has arrived before in its stream. Offer each once, or start a new run.")
        arrival.record(seen, torch.ones_like(elements, dtype=torch.bool))
        self._own_seen = seen
        return arrival

    def decide(self, arrival: Arrival, active: Tensor) -> Tensor:
        """`offer` without its checks."""
        accepted = active
        for part in self._parts:
            accepted = part.welcome(arrival, accepted)
        for part in self._parts:
            part.take(arrival, accepted)
        arrival.record(self._accepted, accepted)
        return accepted


class Loads(Streams):
    """It welcomes whatever fits."""

    def __init__(self, budgets: Budgets, count: int) -> None:
        self._budgets, room = budgets, budgets.room
        check_memory(room.nbytes * count, room.device, f"The loads of {count:,} streams", "Start fewer at a time")
        self._room = room[:, None].repeat(1, count)

    def spare(self, arrival: Arrival) -> Tensor:
        """What the element would leave in the tightest of its rows. It fits where that is not negative."""
        return arrival.spare(self._room, self._budgets)

    def welcome(self, arrival: Arrival, wanted: Tensor) -> Tensor:
        return wanted & arrival.fits(self._room, self._budgets)

    def take(self, arrival: Arrival, accepted: Tensor) -> None:
        arrival.use(self._room, self._budgets, as_numbers(accepted, self._room.dtype))
