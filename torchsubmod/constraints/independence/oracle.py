"""A matroid from a user's test."""

import bisect
from collections.abc import Callable

import torch
from torch import Tensor

from torchsubmod._core.draws import Stream
from torchsubmod._core.inputs import HOST, ArrayLike, require
from torchsubmod._core.user_functions import ask, ask_neighbours
from torchsubmod.constraints.independence.base import Step, Stepwise

_TRIED, _SHRUNK = 32, 8


class Tested(Stepwise):
    is_promised = True

    def __init__(self, n: int, test: Callable[[Tensor], ArrayLike], batched: bool) -> None:
        super().__init__()
        self._n, self._test, self._batched = n, test, batched

    def look_for_flaws(self) -> None:
        """In a matroid, greedy keeps equally many of a set in every order. Try it where a random set fills up."""
        generator = Stream(0, "matroid").on(HOST)
        order = torch.randperm(self._n, generator=generator, device=HOST)
        places = order.argsort()[None]
        refused = bisect.bisect(range(self._n + 1), False, key=lambda size: not self.is_independent(places < size))
        start = max(min(refused - _TRIED // 4, self._n - _TRIED), 0)
        tried = order[start : start + _TRIED]
        # Each of them goes first once. A test may also favour runs of indices, which random orders break up.
        keys = torch.rand(len(tried), len(tried), generator=generator, device=HOST).fill_diagonal_(-1)
        keys = torch.cat([keys, torch.stack([tried, -tried]).to(keys.dtype)])
        chosen = (places < start).repeat(len(keys), 1)
        step = self._stepper(chosen)
        for elements in tried[keys.argsort(1)].T:
            step(elements, torch.ones_like(elements, dtype=torch.bool))
        if len(chosen.sum(1).unique()) > 1:
            self.doubt = "is_independent defines no matroid: how many of a set it accepts depends on their order."
        # Nor is any subset of such a set refused.
        for members in chosen[:_SHRUNK]:
            leaving = tried[members[tried]][:, None]
            if (
                len(leaving)
                and not self.is_independent(members.repeat(len(leaving), 1).scatter_(1, leaving, False)).all()
            ):
                self.doubt = "is_independent defines no matroid: it accepts a set, but not all of its subsets."

    def is_independent(self, masks: Tensor) -> Tensor:
        verdicts = ask("is_independent", self._test, masks, self._batched)
        if verdicts.dtype != torch.bool:
            require((verdicts == 0) | (verdicts == 1), "is_independent(mask)", verdicts, "must be true or false")
        return verdicts.bool()

    def could_join(self, masks: Tensor, elements: Tensor) -> Tensor:
        return ask_neighbours(self.is_independent, masks, elements, torch.bool)

    def _state_size(self, length: int) -> int:
        return self._n

    def _start(self, rows: int, length: int, device: torch.device) -> Step:
        return self._stepper(torch.zeros(rows, self._n, dtype=torch.bool, device=device))

    def _stepper(self, chosen: Tensor) -> Step:
        """It writes to `chosen`."""

        def step(elements: Tensor, wanted: Tensor) -> Tensor:
            column = elements[:, None]
            member = chosen.gather(1, column)
            fits = ~member & self.is_independent(chosen.scatter(1, column, True))[:, None]
            chosen.scatter_(1, column, member | (fits & wanted[:, None]))
            return fits[:, 0]

        return step
