"""A matroid from a user's test."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchsubmod._callables import ask, ask_neighbours
from torchsubmod._inputs import HOST, ArrayLike, require
from torchsubmod._random import Stream
from torchsubmod.independence.base import Step, Stepwise

_TRIED = 32


class Tested(Stepwise):
    is_promised = True

    def __init__(self, n: int, test: Callable[[Tensor], ArrayLike], batched: bool) -> None:
        super().__init__()
        self._n, self._test, self._batched = n, test, batched

    def look_for_flaws(self) -> None:
        """In a matroid, greedy keeps equally many of a set in every order. Let each of a few elements go first."""
        generator = Stream(0, "matroid").on(HOST)
        tried = torch.randperm(self._n, generator=generator, device=HOST)[:_TRIED]
        queue = tried[
            torch.rand(len(tried), len(tried), generator=generator, device=HOST).fill_diagonal_(-1).argsort(1)
        ]
        if len(self.insert(queue, torch.ones_like(queue, dtype=torch.bool)).sum(1).unique()) > 1:
            self.doubt = "is_independent defines no matroid: how many of a set it accepts depends on their order."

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
        chosen = torch.zeros(rows, self._n, dtype=torch.bool, device=device)

        def step(elements: Tensor, wanted: Tensor) -> Tensor:
            column = elements[:, None]
            member = chosen.gather(1, column)
            fits = ~member & self.is_independent(chosen.scatter(1, column, True))[:, None]
            chosen.scatter_(1, column, member | (fits & wanted[:, None]))
            return fits[:, 0]

        return step
