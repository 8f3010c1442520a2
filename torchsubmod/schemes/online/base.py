"""An online scheme, and its runs on many streams at once."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from numbers import Integral

import torch
from torch import Tensor

from torchsubmod._core.chunks import in_turn
from torchsubmod._core.draws import Seed
from torchsubmod._core.entry_points import entry_point
from torchsubmod._core.inputs import ArrayLike, as_count, as_indices, as_mask
from torchsubmod.errors import InputError
from torchsubmod.schemes.base import Scheme

ORDERS = "any", "fixed", "random"


class Streams(ABC):
    """What one policy remembers of some streams. Each method gets one element for each of them, `(count,)`."""

    @abstractmethod
    def welcome(self, elements: Tensor) -> Tensor:
        """Where the element would be accepted, if it were active. It is asked once for each arrival."""

    @abstractmethod
    def take(self, elements: Tensor, accepted: Tensor) -> None: ...


class Policy(ABC):
    """A rule for one part of a constraint."""

    #: `(n,)`, in float64.
    balance: Tensor

    @abstractmethod
    def start(self, count: int, generator: torch.Generator) -> Streams: ...


def coins(chances: Tensor, generator: torch.Generator) -> Tensor:
    return torch.rand(chances.shape, generator=generator, device=chances.device, dtype=torch.float32) < chances


class OnlineScheme(Scheme):
    """An active element is accepted if all policies welcome it. Called on whole samples, it lets them arrive.

    Several policies must each have fixed a down-closed family in advance. Their balances then multiply (Feldman,
    Svensson and Zenklusen 2016).

    Attributes:
        order: the arrivals for which `balance` holds. It is "any" wherever a rule for any order was taken.
    """

    monotone = False

    def __init__(self, x: Tensor, b: float, order: str, policies: Sequence[Policy], seed: Seed) -> None:
        super().__init__(x, b, torch.stack([policy.balance for policy in policies]).prod(0), seed)
        self.order, self._policies = order, policies

    def start(self, count: int) -> "Run":
        """So many independent streams, in which nothing has arrived yet."""
        return self._run(as_count("count", count), self._stream.on(self.x.device))

    def _run(self, count: int, generator: torch.Generator) -> "Run":
        return Run([policy.start(count, generator) for policy in self._policies], self._support, count, self.order)

    def resolve(self, sampled: Tensor, generator: torch.Generator) -> Tensor:
        (count, n), run = sampled.shape, self._run(len(sampled), generator)
        if self.order == "random":
            arrivals = torch.rand(n, count, generator=generator, device=sampled.device, dtype=torch.float64).argsort(0)
        else:
            arrivals = self._support.nonzero().expand(-1, count)
        for elements in in_turn(arrivals):
            run.decide(elements, sampled.gather(1, elements[:, None])[:, 0])
        return run.accepted


class Run:
    """Streams that advance together.

    Attributes:
        accepted: `(count, n)`, the feasible set of each so far.
    """

    def __init__(self, parts: Sequence[Streams], support: Tensor, count: int, order: str) -> None:
        self._parts, self._support, self._order = parts, support, order
        self.accepted = support.new_zeros(count, len(support))
        # The elements that all streams have seen, and what each has seen if they have ever differed.
        self._seen: set[int] = set()
        self._own_seen: Tensor | None = None
        self._last = -1

    @entry_point
    def offer(self, element: int | ArrayLike, active: ArrayLike) -> Tensor:
        """Whether each stream accepts the element, `(count,)`. The decision is final.

        Args:
            element: one for all streams or, unless the order is fixed, one for each. None may come twice.
            active: `(count,)`, the streams in which it is there to be had.
        """
        count, n = self.accepted.shape
        active = as_mask("active", active, count).to(self.accepted.device)
        if active.dim() != 1:
            raise InputError(f"active has shape {tuple(active.shape)}, but needs ({count},): one for each stream.")
        if isinstance(element, Integral) or getattr(element, "ndim", None) == 0:
            elements = torch.full((count,), self._note_one(as_count("element", element)), device=active.device)
        else:
            self._note_each(elements := as_indices("element", element, n).to(active.device))
        return self.decide(elements, active)

    def _note_one(self, element: int) -> int:
        if element >= len(self._support):
            raise InputError(f"element is {element}, but must be below {len(self._support)}.")
        if element in self._seen or (self._own_seen is not None and self._own_seen[:, element].any()):
            raise InputError(f"element {element} has arrived before. Offer each once, or start a new run.")
        if self._order == "fixed" and element < self._last:
            raise InputError(f"element {element} comes after {self._last}, but the fixed order is by index. Use 'any'.")
        self._seen.add(element)
        self._last = element
        return element

    def _note_each(self, elements: Tensor) -> None:
        if self._order == "fixed" or len(elements) != len(self.accepted):
            raise InputError("element must be one index or, unless the order is fixed, one for each stream.")
        seen = torch.zeros_like(self.accepted) if self._own_seen is None else self._own_seen
        if seen.gather(1, elements[:, None]).any() or not self._seen.isdisjoint(elements.unique().tolist()):
            raise InputError("An element has arrived before in its stream. Offer each once, or start a new run.")
        self._own_seen = seen.scatter_(1, elements[:, None], True)

    def decide(self, elements: Tensor, active: Tensor) -> Tensor:
        """`offer` without its checks."""
        accepted = active & self._support.index_select(0, elements)
        for part in self._parts:
            accepted &= part.welcome(elements)
        for part in self._parts:
            part.take(elements, accepted)
        self.accepted.scatter_(1, elements[:, None], accepted[:, None])
        return accepted
