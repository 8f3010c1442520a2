"""Greedy and exchanges for a function that may be asked for only so many sets, all within the upper limits."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchsubmod._core.clock import seconds_now
from torchsubmod._core.masks import mask_of
from torchsubmod._core.stopping import checkpoint, seconds_left, uninterrupted
from torchsubmod._kernels.rows import Array
from torchsubmod.objectives.inspection import terms_of, values_of
from torchsubmod.objectives.protocols.compiled import on_host
from torchsubmod.objectives.remembered import keys_of
from torchsubmod.search.elite_pool import ElitePool
from torchsubmod.search.greedy import Selection
from torchsubmod.search.problem import Problem
from torchsubmod.search.reserve import ReservedSelection

# With so many evaluations for each element, all are tried alone. Later picks may then take this share of the rest.
_AMPLE, _LAZY_SHARE = 2.5, 0.3
_FEWEST_TRIES = 1.5
# A gain may pass its bound by so many rounding errors, and by this share of a typical gain.
_LENIENCE, _SLIGHT = 16, 0.01
_MOST_RUINED, _TIME_USED = 4, 0.9
# So many sets are asked for at once, and an interruption loses their values.
_BATCH = 64


class OutOfEvaluations(Exception):
    """Ends the search."""


class FrugalSearch:
    """Every feasible set that it values goes to the pool.

    Attributes:
        left: how many more sets it may ask for.
        alone: what each element adds to the empty set, or inf where that is not known.
        majorants: the constant and the slopes of each modular function that it has seen to lie above f.
        refutation: why f is not as promised, if the values show it.
        comparisons: how many gains could have shown that f is not submodular.
    """

    def __init__(self, problem: Problem, pool: ElitePool, count: int) -> None:
        self._problem, self._pool, self.left, n = problem, pool, count, problem.c.n
        self._values: dict[bytes, float] = {}
        self._usable = on_host(problem.rows.usable)
        self.alone, self._latest = np.full((2, n), math.inf)
        self.majorants: list[tuple[float, Array]] = []
        self.refutation: str | None = None
        self.comparisons = 0
        # A sum would ask for the full set to find out more.
        self._is_monotone = all(term.f.monotone for term in terms_of(problem.precise))
        self._largest_value = self._largest_gain = 0.0
        # When the first values were known, and how many. They may have taken long to set up.
        self._first_call: tuple[float, int] | None = None

    @property
    def affordable(self) -> float:
        """How many more sets there are evaluations and time for, at the pace so far."""
        if not self._first_call or (count := len(self._values) - self._first_call[1]) == 0:
            return self.left
        return min(self.left, _TIME_USED * seconds_left() * count / (seconds_now() - self._first_call[0] + 1e-9))

    def unseen(self, masks: Tensor) -> int:
        return len({*keys_of(masks)} - self._values.keys())

    def value(self, masks: Tensor) -> Array:
        keys = keys_of(masks)
        if new := {key: row for row, key in enumerate(keys) if key not in self._values}:
            if len(new) > self.left:
                raise OutOfEvaluations
            self.left, sets = self.left - len(new), masks[torch.tensor([*new.values()], device=masks.device)]
            values = values_of(self._problem.precise, sets)
            self._values.update(zip(new, values.tolist(), strict=True))
            self._first_call = self._first_call or (seconds_now(), len(self._values))
            self._largest_value = max(self._largest_value, float(values.abs().max()))
            if values.max() > self._pool.best:
                with uninterrupted():
                    self._pool.offer(sets, values.where(self._problem.c.is_feasible(sets), -math.inf))
        return np.array([self._values[key] for key in keys])

    def greedy(self, costs: Tensor | None, share: float, among: Tensor | None = None) -> None:
        """Lazy greedy while this `share` of the evaluations suffices for that, and else on a sample in each step."""
        region, usable = self._problem.relaxation.region.outer_regions()[0], self._problem.rows.usable
        candidates = usable if among is None else usable & among
        most = math.ceil(region.linear_bound(candidates.double()) - 1e-6)
        unknown = self._problem.draws.permutation(np.flatnonzero(np.isinf(self.alone) & on_host(candidates)))
        if math.isfinite(seconds_left()) and self.left > 8:
            # These show the pace.
            self._gains(torch.zeros_like(usable), unknown[:2], self.alone.copy())
        spared = 1 + (1 - share) * self.affordable
        if is_ample := self.affordable - spared >= _AMPLE * len(unknown):
            self._gains(torch.zeros_like(usable), unknown, self.alone.copy())

        def tries(mask: Tensor, is_open: Array) -> float:
            steps, room = max(min(most - int(mask.sum()), self._picks_left(mask, is_open)), 1), self.affordable - spared
            return max(room / steps, _LAZY_SHARE * (room - 2 * steps) * is_ample)

        self._grow([], ~on_host(candidates), self.alone.copy(), costs, tries, self.majorants)

    def _picks_left(self, mask: Tensor, is_open: Array) -> float:
        """Under one budget, about how many more of the cheaper elements fit."""
        rows = self._problem.rows
        if not rows.is_one_budget:
            return is_open.sum()
        shares = on_host(rows.costs)
        return min((1 - shares[on_host(mask)].sum()) / max(np.quantile(shares[is_open], 0.25), 1e-12), is_open.sum())

    def exchange(self, leaving: list[int], tries: float, costs: Tensor | None) -> None:
        """Some members leave the best set, and greedy fills it up, with so many new evaluations for each pick."""
        members, barred = self._pool.incumbent.nonzero()[:, 0].tolist(), np.zeros_like(self._usable)
        barred[leaving] = True
        kept = [member for member in members if member not in leaving]
        self._grow(kept, barred, self._latest.copy(), costs, lambda *_: tries, None)

    def descend(self, costs: Tensor | None) -> None:
        """By single flips, and then by each member's leaving for a few outsiders at first, and in the end for all."""
        tries, pool = 2, self._pool
        while tries < 4 * len(self._usable):
            before, members = pool.best, sorted(on_host(pool.incumbent).nonzero()[0].tolist(), key=self._latest.item)
            for member in () if self._is_monotone else members:
                self.value(pool.incumbent.index_fill(0, torch.tensor([member], device=pool.masks.device), False)[None])
            self.exchange([], 1, costs)
            for member in members if pool.best == before else ():
                if pool.incumbent[member]:
                    self.exchange([member], tries, costs)
            tries *= 1 if pool.best > before else 2

    def ruin_and_recreate(self, costs: Tensor | None) -> None:
        members, draws = on_host(self._pool.incumbent).nonzero()[0], self._problem.draws
        self.exchange(draws.permutation(members)[: draws.integers(2, _MOST_RUINED + 1)].tolist(), math.inf, costs)

    def _grow(
        self,
        kept: list[int],
        barred: Array,
        guesses: Array,
        costs: Tensor | None,
        tries: Callable[[Tensor, Array], float],
        majorants: list[tuple[float, Array]] | None,
    ) -> None:
        """Outsiders are tried in the order of the `guesses` at their gains. `majorants` are kept if greedy runs.

        If none of those that were tried gains, it goes on with the others, unless some members have just left.
        """
        selection, bounds, like = self._selection(), self.alone.copy(), self._problem.rows.usable
        divisors = np.ones(len(barred)) if costs is None else on_host(costs)
        goes_on = majorants is not None or not barred.any()
        for member in kept:
            selection.try_adding(member, 0)
        while (is_open := on_host(selection.addable()) & ~barred).any():
            mask, untried = mask_of(selection.order, like), is_open.copy()
            allowed = tries(mask, is_open)
            is_short = isinstance(selection, ReservedSelection) and not selection.is_complete
            if allowed < _FEWEST_TRIES and (is_short or self._is_monotone):
                # With no choice to make, an evaluation is better kept for later.
                element, gain = self._likeliest(is_open, guesses, divisors, explores=False), math.inf
            else:
                # Without submodularity the old gains are no bounds, but greedy does well to go by them.
                is_lazy = majorants is not None or (self._problem.is_submodular and not self.refutation)
                element, gain = self._best(mask, untried, bounds, guesses, divisors, allowed, is_lazy)
                is_bounded = (self._is_monotone or not mask.any()) and np.isfinite(bounds[self._usable]).all()
                if majorants is not None and is_bounded:
                    majorants.append(self._majorant(mask, bounds))
            barred[element] = True
            if gain > 0:
                selection.try_adding(element, gain)
            elif isinstance(selection, ReservedSelection) and is_short:
                selection.try_adding(element, gain, must_replace=True)
            elif goes_on:
                barred |= is_open & ~untried
            else:
                break
        self.value(selection.chosen()[None])

    def _selection(self) -> Selection:
        problem = self._problem
        parts = problem.precise, problem.rows, torch.zeros_like(problem.costs), lambda: None
        if problem.is_down_closed:
            return Selection(*parts)
        return ReservedSelection(*parts, self._pool.incumbent.nonzero()[:, 0].tolist(), problem.completable is not None)

    def _best(
        self,
        mask: Tensor,
        is_open: Array,
        bounds: Array,
        guesses: Array,
        divisors: Array,
        allowed: float,
        is_lazy: bool,
    ) -> tuple[int, float]:
        """The best of the outsiders that it tries, and its gain. It closes those that it has ruled out."""
        best, score, last = (-1, -math.inf), -math.inf, self.left - max(allowed, 1)
        # The fewer elements have been tried, the likelier is a new one to beat them.
        unknown = np.isinf(guesses[is_open]).mean()
        while is_open.any() and (best[0] < 0 or self.left > last):
            checkpoint()
            element = self._likeliest(is_open, guesses, divisors, self._problem.draws.random() ** 2 < unknown)
            guesses[element] = gain = float(self._gains(mask, np.array([element]), bounds)[0])
            if (own := gain / divisors[element] if gain > 0 else gain) > score:
                best, score = (element, gain), own
            is_open[element] = False
            if is_lazy:
                is_open &= np.where(bounds > 0, bounds / divisors, bounds) > score
        return best

    def _likeliest(self, is_open: Array, guesses: Array, divisors: Array, explores: bool) -> int:
        """Of the elements that were tried before the most promising, or a random one of the others, mostly cheap."""
        is_new = is_open & np.isinf(guesses)
        if is_new.any() and (explores or not (is_open & ~is_new & (guesses > 0)).any()):
            chances = is_new * (divisors[is_new].min() / divisors).clip(max=1) ** 2
            return int(self._problem.draws.choice(len(chances), p=chances / chances.sum()))
        return int(np.where(is_open & ~is_new, np.where(guesses > 0, guesses / divisors, guesses), -math.inf).argmax())

    def _gains(self, mask: Tensor, elements: Array, bounds: Array) -> Array:
        """They become the elements' `bounds`, and must not pass those that they had."""
        base, gains = self.value(mask[None])[0], np.empty(len(elements))
        for span in (slice(first, first + _BATCH) for first in range(0, len(elements), _BATCH)):
            added = torch.from_numpy(elements[span]).to(mask.device)[:, None]
            gains[span] = self.value(mask.repeat(len(added), 1).scatter_(1, added, True)) - base
        if len(elements):
            self._test_promises(elements, gains, bounds[elements])
            self.comparisons += int(np.isfinite(bounds[elements]).sum()) * bool(mask.any())
        bounds[elements] = self._latest[elements] = gains
        if not mask.any():
            self.alone[elements] = gains
        return gains

    def _test_promises(self, elements: Array, gains: Array, bounds: Array) -> None:
        self._largest_gain = max(self._largest_gain, float(np.abs(gains).max()))
        noise = _LENIENCE * self._noise + min(_LENIENCE * self._problem.precise.roundoff, _SLIGHT * self._largest_gain)
        if self._problem.is_submodular and (rises := gains - bounds).max() > noise:
            found = f"element {elements[rises.argmax()]} adds {rises.max():.6g} more to a set than to a part of it"
            self.refutation = self.refutation or f"f is not submodular: {found}."
        if self._is_monotone and gains.min() < -noise:
            found = f"element {elements[gains.argmin()]} adds {gains.min():.6g} to a set"
            self.refutation = self.refutation or f"f is not monotone, as it declares: {found}."
            self._is_monotone = False

    @property
    def _noise(self) -> float:
        """In the difference of two values."""
        return 2 * self._problem.precise.roundoff * self._largest_value

    def _majorant(self, mask: Tensor, bounds: Array) -> tuple[float, Array]:
        slopes = np.where(self._usable & ~on_host(mask), bounds + self._noise, 0)
        return float(self.value(mask[None])[0]) + self._noise, slopes
