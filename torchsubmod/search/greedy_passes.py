"""Every pass of greedy that suits a problem, and the ratio that the best of them has."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch

from torchsubmod._core.draws import Stream
from torchsubmod.search.greedy import Picks, Selection, double_greedy, lazy_greedy, pick_in_order
from torchsubmod.search.problem import Problem
from torchsubmod.search.sampling import random_greedy, stochastic_greedy

METHODS = ("lazy", "stochastic", "random")


@dataclass
class Greedy:
    """Each pass is listed as it begins, so that an interruption loses nothing."""

    problem: Problem
    on_pick: Callable[[], object] = lambda: None

    def __post_init__(self) -> None:
        self.passes: list[Selection] = []

    def _begin(self) -> Selection:
        problem = self.problem
        self.passes.append(Selection(problem.f, problem.rules, problem.singles, Picks(self.on_pick)))
        return self.passes[-1]

    def _generator(self, purpose: str) -> torch.Generator:
        return Stream(self.problem.seed, purpose).on(self.problem.device)

    def _costs_differ(self) -> bool:
        problem = self.problem
        if problem.structure.matroid_count in (0, 1):
            return False
        costs = problem.costs[problem.rules.usable]
        return bool(len(costs) and costs.min() < costs.max())

    def _largest_size(self) -> int:
        ones = torch.ones(self.problem.f.n, dtype=torch.float64, device=self.problem.device)
        return int(min(float(region.linear_bound(ones)) for region in self.problem.c.polytope.outer_regions()) + 1e-6)

    def lazy(self) -> float | None:
        """The pass by gain starts with the best single element, so it is worth at least as much."""
        problem = self.problem
        f, rules, is_monotone = problem.f, problem.rules, problem.is_monotone
        lazy_greedy(self._begin())
        if self._costs_differ():
            lazy_greedy(self._begin(), problem.costs)
        if rules.is_free and not is_monotone and not f.is_modular and rules.usable.any():
            unit = float(problem.singles.abs().max()) or 1.0
            mask = double_greedy(f, rules.usable, unit, self._generator("double greedy"))
            if f(mask) > f(self.passes[0].chosen()):
                pick_in_order(self._begin(), mask)
        if rules.is_free:
            return self._if_nonnegative(1.0 if is_monotone or f.is_modular else 0.5)
        return self._if_nonnegative(problem.structure.greedy_ratio(f.is_modular) if is_monotone else None)

    def stochastic(self, epsilon: float) -> float | None:
        problem, size, generator = self.problem, self._largest_size(), self._generator("stochastic greedy")
        stochastic_greedy(self._begin(), torch.ones_like(problem.costs), size, epsilon, generator)
        if self._costs_differ():
            stochastic_greedy(self._begin(), problem.costs, size, epsilon, generator)
            self._best_single()
        ratio = 1 - 1 / math.e - epsilon
        return self._if_nonnegative(
            ratio if problem.structure.is_uniform and problem.is_monotone and ratio > 0 else None
        )

    def random(self) -> float | None:
        problem, selection = self.problem, self._begin()
        random_greedy(selection, self._largest_size(), self._generator("random greedy"))
        # What the empty rounds left free can only add to the value.
        lazy_greedy(selection)
        if self._costs_differ():
            self._best_single()
        ratio = 1 - 1 / math.e if problem.is_monotone else 1 / math.e
        return self._if_nonnegative(ratio if problem.structure.is_uniform else None)

    def _best_single(self) -> None:
        """Cheap elements that were drawn first may have blocked it."""
        selection = self._begin()
        gain, element = selection.singles.max(0)
        if gain > 0:
            selection.try_adding(int(element), float(gain))

    def _if_nonnegative(self, ratio: float | None) -> float | None:
        return ratio if ratio and self.problem.precise.is_nonnegative() else None
