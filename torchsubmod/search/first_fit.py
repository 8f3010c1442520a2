"""Take whatever fits the upper limits, without a look at the objective. On the host."""

from collections.abc import Iterable

import torch

from torchsubmod._core.inputs import HOST
from torchsubmod.constraints.base import Constraint
from torchsubmod.constraints.rules import Rules
from torchsubmod.objectives.modular import Modular
from torchsubmod.search.greedy import Picks, Selection


class FirstFit:
    """A set within the upper limits that grows by the elements that it is offered."""

    def __init__(self, rules: Rules) -> None:
        nothing = torch.zeros(len(rules.usable), dtype=torch.float64, device=HOST)
        self._selection = Selection(Modular(nothing), rules, nothing, Picks(lambda: None))
        self.taken, self._is_open = self._selection.picks.order, rules.usable.tolist()

    def offer(self, element: int) -> bool:
        """Whether it is new and fits."""
        if not self._is_open[element]:
            return False
        self._is_open[element], fits = False, self._selection.try_adding(element, 0)
        if self._selection.is_cramped:
            self._is_open = self._selection.addable().tolist()
        return fits


def first_fits(c: Constraint, order: Iterable[int], count: int) -> list[int]:
    """Up to `count` elements, each of which fits beside those before it."""
    fit = FirstFit(c.for_searching())
    for element in order:
        if len(fit.taken) == count:
            break
        fit.offer(element)
    return fit.taken
