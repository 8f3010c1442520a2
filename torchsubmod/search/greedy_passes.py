"""Every pass of greedy that suits a problem, and the ratio that the best of them has."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchsubmod._core.draws import Stream
from torchsubmod._core.stopping import StoppingCriterion
from torchsubmod.objectives.inspection import terms_of
from torchsubmod.search.bundles import has_bundles, offer_bundles
from torchsubmod.search.elite_pool import ElitePool
from torchsubmod.search.feasibility import feasible_near
from torchsubmod.search.greedy import (
    OnPick,
    Selection,
    double_greedy,
    lazy_greedy,
    pick_all,
    pick_by_mass,
    pick_in_order,
    pick_listed,
)
from torchsubmod.search.greedy_variants import (
    best_augmentation,
    distorted_greedy,
    random_greedy,
    simultaneous_greedy,
    stochastic_greedy,
)
from torchsubmod.search.problem import Problem
from torchsubmod.search.refill import can_mend, mend_and_fill, refill
from torchsubmod.search.reserve import ReservedSelection, complete

METHODS = ("lazy", "stochastic", "random", "simultaneous")
# The bound that spares a pass is from gains in the working precision, so it gets this margin.
_MARGIN = 1e-3


@dataclass
class Greedy:
    """Each pass is listed as it begins, so that an interruption loses nothing."""

    problem: Problem
    on_pick: OnPick = lambda: None

    def __post_init__(self) -> None:
        self.passes: list[Selection] = []

    def _begin(self, feasible: list[int] | None = None) -> Selection:
        self.passes.append(selection := new_selection(self.problem, self.on_pick, feasible))
        if not self.problem.is_down_closed:
            # What every set holds comes first, so that the other gains count it in.
            pick_in_order(selection, self.problem.rows.forced)
        return selection

    def _finish(self) -> None:
        """Complete every pass. If that took losses, it may have made some picks spare."""
        problem = self.problem
        if problem.is_down_closed:
            return
        for selection in self.passes:
            pad(problem, selection)
        if not (problem.is_monotone or problem.completable):
            masks = torch.stack([selection.chosen() for selection in self.passes])
            masks = refill(problem, masks, torch.ones_like(masks, dtype=torch.float32))
            best = int(problem.f(masks).argmax())
            kept, earlier = masks[best], self.passes[best].order
            self.passes.append(again := new_selection(problem, self.on_pick, kept.nonzero()[:, 0].tolist()))
            members, is_kept = [*earlier, *kept.nonzero()[:, 0].tolist()], kept.tolist()
            pick_listed(again, dict.fromkeys(member for member in members if is_kept[member]))
            pad(problem, again)

    def _generator(self, purpose: str) -> torch.Generator:
        return Stream(self.problem.seed, purpose).on(self.problem.device)

    def _costs_differ(self) -> bool:
        problem = self.problem
        if problem.structure.matroid_count in (0, 1):
            return False
        costs = problem.costs[problem.rows.usable]
        return bool(len(costs) and costs.min() < costs.max())

    def _is_reduced(self) -> bool:
        """Whether the theorems for the sets that can be completed hold for the completed ones."""
        reduced = self.problem.completable
        return reduced is not None and (self.problem.is_monotone or not reduced.needs_padding)

    def _limits_only_size(self) -> bool:
        """Whether the theorems for at most k elements apply, with the k of `_largest_size`."""
        reduced = self.problem.completable
        return bool(reduced and self._is_reduced() and not reduced.forced.any() and self.problem.structure.is_uniform)

    def _largest_size(self) -> int:
        return int(self._most(torch.ones(self.problem.f.n, dtype=torch.float64, device=self.problem.device)) + 1e-6)

    def _most(self, weights: Tensor) -> float:
        return min(float(region.linear_bound(weights)) for region in self.problem.down_closed.polytope.outer_regions())

    def _best_value(self) -> float:
        return max(float(self.problem.precise(selection.chosen())) for selection in self.passes)

    def lazy(self, keeps_picks: bool = False) -> float | None:
        """With `keeps_picks`, the answer under one matroid is always that of the plain pass."""
        problem = self.problem
        f, rows, is_monotone = problem.f, problem.rows, problem.is_monotone
        is_tangled = not problem.completable and bool((rows.matrix.values > 0).any())
        if is_tangled and (x := rows.quick_optimum(singles := problem.singles.double())) is not None:
            self.follow(x, feasible_near(problem.c, problem.host_rows, x.cpu(), singles.cpu()))
        lazy_greedy(self._begin())
        if self._costs_differ():
            self._by_gain_per_cost()
            for costs in problem.cost_choices[1:]:
                lazy_greedy(self._begin(), costs)
        if rows.is_free and not is_monotone and not f.is_modular and rows.usable.any():
            mask = double_greedy(f, rows.usable, Stream(problem.seed, "double greedy").for_arrays())
            if f(mask) > f(self.passes[0].chosen()):
                pick_all(self._begin(), mask.nonzero()[:, 0])
        self._finish()
        if rows.is_free:
            return self._if_proved(1.0 if is_monotone or f.is_modular else 0.5)
        if not is_monotone:
            return self._earn_ratio(keeps_picks)
        ratio = problem.structure.greedy_ratio(f.is_modular)
        return self._if_proved(ratio or (0.5 if self._is_knapsack() else None))

    def _is_knapsack(self) -> bool:
        reduced = self.problem.completable
        return reduced is not None and not reduced.needs_padding and self.problem.rows.is_one_budget

    def _by_gain_per_cost(self) -> None:
        problem, selection = self.problem, self._begin()
        forced = len(selection.order)
        lazy_greedy(selection, problem.costs)
        if not (problem.is_monotone and self._is_knapsack()):
            return
        to_beat = max(sum(own.gains) for own in self.passes)
        if better := best_augmentation(problem, selection, forced, to_beat):
            selection = self._begin()
            for element, gain in better[forced:]:
                selection.try_adding(element, gain)
            lazy_greedy(selection, problem.costs)

    def _simultaneous_ratio(self) -> float | None:
        if (count := self.problem.structure.matroid_count) is None or not self._is_reduced():
            return None
        return self._if_proved(max(count, 1) / (max(count, 1) + 1) ** 2)

    def _earn_ratio(self, keeps_picks: bool) -> float | None:
        """That of `simultaneous`, which need not run if a bound shows that the passes so far have reached it."""
        problem = self.problem
        if (ratio := self._simultaneous_ratio()) is None:
            return None
        value, ceiling = self._best_value(), problem.value_of_nothing + self._most(problem.singles.double().relu())
        if value >= ratio * ceiling * (1 + _MARGIN):
            return ratio
        if not keeps_picks or (problem.structure.matroid_count or 0) > 1:
            return self.simultaneous()
        witness = Greedy(problem)
        witness.simultaneous()
        return ratio if value >= (reached := witness._best_value()) else ratio * value / reached

    def simultaneous(self) -> float | None:
        """Once the sets are done, each may also take what the others hold."""
        selections = [self._begin() for _ in range(max(self.problem.structure.matroid_count or 0, 1) + 1)]
        if self.problem.f.n:
            simultaneous_greedy(selections)
        for selection in selections:
            lazy_greedy(selection)
        self._finish()
        return self._simultaneous_ratio()

    def distorted(self) -> None:
        """For a problem that `has_penalties`. The least costs that leave a monotone rest give the strongest promise."""
        problem, selection = self.problem, self._begin()
        costs = problem.anchors.least_gains(False).neg().relu()
        distorted_greedy(selection, costs, self._largest_size() - len(selection.order))
        lazy_greedy(selection)
        self._finish()

    def follow(self, x: Tensor, near: list[int] | None) -> None:
        """Pick what a fractional point uses. It foresees where early picks would use up room that other rows need.

        `near` is a feasible set that is close to it, if one is known.
        """
        problem = self.problem
        pick_by_mass(selection := self._begin(near), x)
        lazy_greedy(selection)
        pad(problem, selection)
        if near:
            # With that set as its reserve, greedy can reach what it could never build up one by one.
            pick_listed(self._begin(near), near)
            lazy_greedy(self._begin(near))

    def mend(self) -> None:
        """One more pass, if meeting the lower limits and filling up in turn, or adding bundles, beats those so far."""
        problem, pool = self.problem, ElitePool(self.problem, 1)
        if can_mend(problem) and not problem.completable:
            mend_and_fill(problem, pool, StoppingCriterion())
        if has_bundles(problem):
            offer_bundles(problem, pool, StoppingCriterion())
        if len(pool.masks) and pool.best > self._best_value():
            self._replay(pool.incumbent)

    def _replay(self, mask: Tensor) -> None:
        """A feasible set as a pass. What every set holds comes first."""
        problem = self.problem
        order = problem.singles.masked_fill(problem.rows.forced, math.inf).argsort(descending=True, stable=True)
        self.passes.append(selection := Selection(problem.f, problem.rows, problem.singles, self.on_pick))
        pick_all(selection, order[mask[order]])

    def stochastic(self, epsilon: float) -> float | None:
        problem, size, generator = self.problem, self._largest_size(), self._generator("stochastic greedy")
        stochastic_greedy(self._begin(), torch.ones_like(problem.costs), size, epsilon, generator)
        if self._costs_differ():
            stochastic_greedy(self._begin(), problem.costs, size, epsilon, generator)
            self._best_single()
        self._finish()
        ratio = 1 - 1 / math.e - epsilon
        return self._if_proved(ratio if self._limits_only_size() and problem.is_monotone and ratio > 0 else None)

    def random(self) -> float | None:
        problem, selection = self.problem, self._begin()
        random_greedy(selection, self._largest_size(), self._generator("random greedy"))
        # What the empty rounds left free can only add to the value.
        lazy_greedy(selection)
        if self._costs_differ():
            self._best_single()
        self._finish()
        ratio = 1 - 1 / math.e if problem.is_monotone else 1 / math.e
        return self._if_proved(ratio if self._limits_only_size() else None)

    def _best_single(self) -> None:
        """Cheap elements that were drawn first may have blocked it."""
        selection = self._begin()
        gains = selection.singles
        if selection.order:
            gains = selection.growth.gains(torch.arange(len(gains), device=gains.device)) * (gains > 0)
        gain, element = gains.max(0)
        if gain > 0:
            selection.try_adding(int(element), float(gain))

    def _if_proved(self, ratio: float | None) -> float | None:
        return ratio if ratio and self.problem.is_submodular and self.problem.is_nonnegative else None


def has_penalties(problem: Problem) -> bool:
    """Whether f is a sum of monotone functions, less a cost for each element."""
    terms = [term.f for term in terms_of(problem.precise)]
    return not (problem.is_monotone or problem.f.is_modular) and all(f.is_modular or f.monotone for f in terms)


def new_selection(problem: Problem, on_pick: OnPick = lambda: None, feasible: list[int] | None = None) -> Selection:
    """Unless the constraint is down-closed, its reserve comes from a `feasible` set."""
    if problem.is_down_closed:
        return Selection(problem.f, problem.rows, problem.singles, on_pick)
    start = problem.start if feasible is None else feasible
    return ReservedSelection(problem.f, problem.rows, problem.singles, on_pick, start, problem.completable is not None)


def pad(problem: Problem, selection: Selection) -> None:
    """Pick on until no reserve is needed, even at a loss."""
    if isinstance(selection, ReservedSelection):
        # Of elements that add nothing, those that f was not given come first.
        singles = problem.singles.double().where(problem.fresh() | (problem.singles != 0), -math.ulp(0))
        complete(selection, singles, in_matroid=problem.structure.matroid_count in (0, 1))


def best_pass(problem: Problem, passes: list[Selection]) -> Selection:
    return max(passes, key=lambda own: float(problem.precise(own.chosen()))) if passes[1:] else passes[0]
