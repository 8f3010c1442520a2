"""One search of `cover`, within one budget."""

import math

import torch
from torch import Tensor

from torchsubmod.bounds.claims import Referee
from torchsubmod.search.refill import fill_up
from torchsubmod.solvers.stages import Stages


class BudgetAttempt(Stages):
    """`maximize` without the paper's algorithm, until a set reaches the target or the bound falls below it."""

    def aim(self, target: float, referee: Referee, start: Tensor | None, is_for_bound: bool) -> None:
        self._target, self.referee, self._is_for_bound = target, referee, is_for_bound
        if start is not None:
            self.population.offer(
                fill_up(self._problem, start[None], torch.ones_like(start[None], dtype=torch.float32))
            )

    @property
    def majorant(self) -> tuple[Tensor, Tensor] | None:
        return (self._descent.constant, self._descent.slopes) if self._descent else None

    def _run_stages(self) -> None:
        self._greedy()
        if self._can_enumerate():
            self._enumerate()
        elif self._is_for_bound:
            self._tighten(self._total)
        else:
            for stage in self._tighten, self._round, self._search:
                if not self._is_done():
                    stage()

    def _is_proved(self) -> bool:
        return self.population.best >= self._target or self.bound < self._target

    def _enough(self) -> float:
        return -math.inf if self._is_for_bound else math.nextafter(self._target, -math.inf)
