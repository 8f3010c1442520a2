"""From a set and a bound to what a `Solution` claims."""

import math
import os
import sys
import warnings
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor

from torchsubmod._core.cache import lazy
from torchsubmod.bounds.premises import refute, refute_by_gains
from torchsubmod.search.problem import Problem

#: A set is optimal if no other is better by this share of what is at stake.
OPTIMAL_GAP = 1e-6
# A theorem's ratio stands while rounding errors stay below this share of the value.
_MOST_NOISE = 1e-3
_QUICK_TESTS, _TESTS_OF_A_PROOF, _SAMPLED_GAINS = 125, 500, 2048
_ROUNDING_DOUBT = "Terms far larger than the value cancel in it, so rounding may have misled the solver."
_INSIDE = tuple(f"{folder}{os.sep}" for folder in (Path(__file__).parents[1], Path(torch.__file__).parent))


@dataclass(frozen=True)
class Claims:
    upper_bound: float
    guarantee: float | None
    status: str
    notes: tuple[str, ...]


class Certifier:
    """Decides what may be claimed of a problem's sets. It remembers what it has found, which may have taken time."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self.refutation: str | None = None
        self._tolerances: dict[float, float] = {}
        self._is_noisy = False

    @lazy
    def is_whole(self) -> bool:
        return self._problem.bounding.is_whole()

    def test_premises(self, mask: Tensor, evaluations: int) -> None:
        self.refutation = self.refutation or refute(self._problem.precise, mask, evaluations, self._problem.seed)

    def test_gains(self, mask: Tensor, value: float, picks: Tensor, gains: Tensor) -> None:
        """What greedy has seen anyway: no pick, and no outsider of its set, may add more than it does alone."""
        problem = self._problem
        if problem.is_built_in or self.refutation or not len(picks):
            return
        later = known[0] if (known := problem.anchors.known_gains(mask)) else problem.singles.double()
        sizes = abs(value) + abs(problem.value_of_nothing)
        self.refutation = refute_by_gains(problem.precise, problem.singles, later.index_copy(0, picks, gains), sizes)

    def test_majorant(self, constant: Tensor, slopes: Tensor, masks: Tensor, values: Tensor) -> None:
        """One that rests on a user's promise must at least lie above the sets that are known."""
        if not (self._problem.is_built_in or self.refutation):
            excess = values - self._problem.bounding.value_errors(masks, values) - (constant + masks.double() @ slopes)
            if (excess > _MOST_NOISE * values.abs().max()).any():
                self.refutation = "f is not submodular, or its own bound is wrong: a majorant lies below a set's value."

    def error(self, mask: Tensor, value: float) -> float:
        """How far rounding may have moved a set's value."""
        values = torch.full((1,), value, dtype=torch.float64, device=mask.device)
        return float(self._problem.bounding.value_errors(mask[None], values))

    def note_noise(self, mask: Tensor, value: float) -> None:
        """Find out whether rounding errors rival the value, from what is already known of the set."""
        noise, reach = self.error(mask, value), abs(value)
        if len(mask) and (known := self._problem.anchors.known_gains(mask)):
            gains, errors = (part.where(self._problem.rows.usable & ~mask, 0) for part in known)
            noise += float(((gains + errors).relu() - gains.relu()).max())
            reach += float((gains - errors).relu().max())
        self._is_noisy = noise > _MOST_NOISE * reach

    def is_optimal(self, mask: Tensor, value: float, bound: float) -> bool:
        """Whether a bound on all other sets proves it."""
        # This much spares most calls a pass over the data.
        if self.refutation or not bound - value <= OPTIMAL_GAP * abs(value - self._problem.value_of_nothing):
            return False
        return bound <= self.enough(mask, value)

    def enough(self, mask: Tensor, value: float) -> float:
        """The highest bound that proves a set optimal."""
        if value not in self._tolerances:
            self._tolerances = {value: self._tolerance(mask, value)}
        return value + self._tolerances[value]

    def _tolerance(self, mask: Tensor, value: float) -> float:
        problem = self._problem
        # What a user's function returns is its value, however it was rounded.
        error = self.error(mask, value) if problem.is_built_in else 0.0
        gains, errors = problem.anchors.gains(mask)
        outside, whole = problem.rows.usable & ~mask, abs(value - self._problem.value_of_nothing)
        if problem.has_opening_costs and (expense := problem.bounding.expense(mask)):
            whole = min(whole, expense.cost)
        tolerance = OPTIMAL_GAP * min(whole, _at_stake(gains, errors, outside if outside.any() else mask))
        most = gains + errors + problem.bounding.synergies()
        if float(most[outside].relu().sum()) <= tolerance and self._loses_nothing_by_keeping(mask):
            return OPTIMAL_GAP * whole
        if tolerance <= error < 0.5 and self.is_whole:
            return 0.0
        return tolerance - error

    def _loses_nothing_by_keeping(self, mask: Tensor) -> bool:
        problem = self._problem
        return not mask.any() or bool((problem.anchors.least_gains(problem.is_monotone)[mask] >= 0).all())

    def judge(self, mask: Tensor, value: float, bound: float, guarantee: float | None, status: str) -> Claims:
        """`claims` for the quick solvers, which test a user's promises briefly, and longer for a proof."""
        self.note_noise(mask, value)
        if bound - value < 1 and self.is_whole:
            bound = rounded_down(bound)
        is_optimal = self.is_optimal(mask, value, bound)
        self.test_premises(mask, _TESTS_OF_A_PROOF if is_optimal else _QUICK_TESTS)
        status = "optimal" if is_optimal else status
        return self.claims(mask, value, bound, guarantee, status)

    def claims(self, mask: Tensor, value: float, bound: float, guarantee: float | None, status: str) -> Claims:
        """What the solver found, less all that its premises no longer support."""
        if self.refutation is None and value > bound and value - self.error(mask, value) > bound:
            culprit = "The constraint is not what it declares" if self._problem.is_built_in else "f is not submodular"
            self.refutation = f"{culprit}: a feasible set is worth {value:g}, where the bound allows at most {bound:g}."
        if self.refutation:
            _warn(f"{self.refutation} The solution is feasible, but has no bound and no guarantee.")
            return Claims(math.inf, None, "not_submodular", (self.refutation,))
        notes, bound = [], max(bound, value)
        # If nothing is claimed, time may have ended before c was read.
        doubt = self._problem.doubt if guarantee or bound < math.inf else None
        doubt = doubt or (_ROUNDING_DOUBT if self._is_noisy else None)
        # A certificate is a guarantee, whatever became of the theorem.
        if guarantee and doubt and status != "optimal" and not value >= guarantee * bound:
            notes.append(f"{doubt} The bound does not confirm the ratio {guarantee:.3g}, so there is no guarantee.")
            guarantee = None
        elif doubt and not guarantee:
            notes.append(doubt)
        if self._problem.has_read_data and (caveat := self._problem.bounding.caveat(mask)):
            _warn(caveat)
            notes.append(caveat)
        return Claims(bound, guarantee, status, tuple(notes))


def rounded_down(bound: float) -> float:
    return float(math.floor(bound)) if abs(bound) < 2**52 else bound


def _at_stake(gains: Tensor, errors: Tensor, outside: Tensor) -> float:
    """How much the choice of one element changes. No offset counts, be it in f or in every element's gain."""
    if not outside.any():
        return 0.0
    stride = len(gains) // _SAMPLED_GAINS + 1
    ranked, order = gains[::stride].sort()
    steps, errors = ranked.diff(), errors[::stride][order]
    steps = steps[steps > errors[1:] + errors[:-1]]
    # The median step, so that a few huge gains don't count either.
    spread = float(steps.median()) * len(steps) if len(steps) else math.inf
    return min(float(gains[outside].abs().max()), spread)


def _warn(message: str) -> None:
    """At the user's own line."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(_INSIDE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)
