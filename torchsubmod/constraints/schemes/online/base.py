"""An online scheme, and the policies of which it consists."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence

import torch
from torch import Tensor

from torchsubmod._core.chunks import in_turn
from torchsubmod._core.draws import Seed
from torchsubmod._core.entry_points import entry_point
from torchsubmod._core.inputs import as_count
from torchsubmod._core.memory import check_memory
from torchsubmod.constraints.schemes.base import Scheme
from torchsubmod.constraints.schemes.online.streams import Arrival, Common, Run, Separate, Streams

ORDERS = "any", "fixed", "random"


class Policy(ABC):
    """A rule for one part of a constraint."""

    #: `(n,)`, in float64.
    balance: Tensor

    @abstractmethod
    def start(self, count: int, generator: torch.Generator) -> Streams: ...


class OnlineScheme(Scheme):
    """A `Scheme` that decides on each element as it arrives. See docs/online.md.

    It accepts an active element if the policies for all parts of the constraint do. Where there are several policies,
    each fixes a down-closed family in advance, so their balances multiply (Feldman, Svensson and Zenklusen 2016).
    Calling the scheme on whole samples simulates their arrival.

    Attributes:
        order: the order of arrival for which `balance` holds: "any", "fixed" or "random".
    """

    monotone = False

    def __init__(self, x: Tensor, b: float, order: str, policies: Sequence[Policy], seed: Seed) -> None:
        super().__init__(x, b, torch.stack([policy.balance for policy in policies]).prod(0), seed)
        self.order, self._policies = order, policies

    @entry_point
    def start(self, count: int) -> Run:
        """Begin `count` independent streams, in which nothing has arrived yet."""
        count, device = as_count("count", count), self.x.device
        check_memory(4 * count * len(self.x), device, f"The sets of {count:,} streams", "Start fewer at a time")
        return self._run(count, self._stream.on(device))

    def _run(self, count: int, generator: torch.Generator) -> Run:
        parts = [policy.start(count, generator) for policy in self._policies]
        return Run(parts, self._support.new_zeros(len(self.x), count), self.order)

    def resolve(self, sampled: Tensor, generator: torch.Generator) -> Tensor:
        active, run = sampled.T.contiguous(), self._run(len(sampled), generator)
        arrivals: Iterable[Arrival] = map(Common, self._support.nonzero()[:, 0].tolist())
        if self.order == "random":
            times = torch.rand(active.shape, generator=generator, device=active.device, dtype=torch.float64)
            arrivals = map(Separate, times.argsort(0))
        for arrival in in_turn(arrivals):
            run.decide(arrival, arrival.own(active))
        return run.accepted
