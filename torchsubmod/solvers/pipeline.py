"""One pass of the paper's framework: choose b, relax, round many samples, keep the best, and meet any lower bounds."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from torchsubmod._core.chunks import sizes
from torchsubmod._core.clock import seconds_now
from torchsubmod._core.draws import Stream
from torchsubmod._core.inputs import check_range
from torchsubmod._core.progress import progress_bar
from torchsubmod.constraints.base import Constraint
from torchsubmod.constraints.independence.oracle import Tested
from torchsubmod.constraints.polytopes.base import Polytope
from torchsubmod.constraints.protocols import Lossless
from torchsubmod.constraints.schemes.dependent import SAMPLES
from torchsubmod.errors import InputError
from torchsubmod.objectives.base import SetFunction
from torchsubmod.objectives.combinations.sums import Given
from torchsubmod.relaxation.algorithms import candidates
from torchsubmod.relaxation.extension import MultilinearExtension
from torchsubmod.relaxation.pruning import prune
from torchsubmod.relaxation.relax import TOLERANCE, Relaxation, relax_on_trust
from torchsubmod.search.greedy import pick_in_order
from torchsubmod.search.greedy_passes import new_selection, pad
from torchsubmod.search.problem import Problem
from torchsubmod.solution import Rounding

_KEPT_ENTRIES = 2**24


@dataclass(frozen=True)
class Options:
    """The checked arguments of `relax_and_round`."""

    seed: int
    progress: bool | None
    algorithm: str | None = None
    samples: int | None = None
    b: float | None = None
    rounding: str | None = None
    gradient_samples: int | None = None
    steps: int | None = None


@dataclass(frozen=True, eq=False)
class Attempt:
    """The best set so far, its value in the working precision, and how it was found."""

    mask: Tensor
    value: float
    guarantee: float | None
    relaxation: Relaxation | None = None
    rounding: Rounding | None = None
    relax_seconds: float = 0.0
    round_seconds: float = 0.0

    def beside(self, members: Tensor) -> "Attempt":
        """With the elements that f took as given in all its sets."""
        own = self.rounding
        rounding = own if own is None or own.masks is None else replace(own, masks=own.masks | members)
        return replace(self, mask=self.mask | members, rounding=rounding)

    def relaxation_in(self, dtype: torch.dtype) -> Relaxation | None:
        return self.relaxation and replace(self.relaxation, x=self.relaxation.x.to(dtype))


@dataclass(frozen=True)
class _Rounder:
    method: str
    draw: Callable[[int], Tensor]
    #: E[f] ≥ c·F(x), or 0 if nothing is proved.
    c: float
    samples: int


def best_of(attempts: list[Attempt], guarantee: float | None) -> Attempt:
    """The attempt with the highest value, charged with the time of all."""
    return replace(
        max(attempts, key=lambda attempt: attempt.value),
        guarantee=guarantee,
        relax_seconds=sum(attempt.relax_seconds for attempt in attempts),
        round_seconds=sum(attempt.round_seconds for attempt in attempts),
    )


def run_pipeline(f: SetFunction, c: Constraint, options: Options) -> Attempt:
    """Theorem 1.5 on each split of the constraint. OPT is at most the sum of their optima (Remark 1.8)."""
    aids = c.for_rounding()
    if not aids.splits:
        return _relax_and_round(f, c, options, None if options.rounding == "contention" else aids.lossless)
    attempts = [_relax_and_round(f, part, options, lossless=None) for part in aids.splits]
    ratios = [attempt.guarantee for attempt in attempts if attempt.guarantee]
    return best_of(attempts, 1 / sum(1 / ratio for ratio in ratios) if len(ratios) == len(attempts) else None)


def _relax_and_round(f: SetFunction, c: Constraint, options: Options, lossless: Lossless | None) -> Attempt:
    started = seconds_now()
    if options.rounding == "swap" and lossless is None:
        raise InputError(f"rounding='swap' needs a single matroid, and {c!r} is not one. Use 'contention'.")
    b = options.b if options.b is not None else 1.0 if lossless else _best_scale(f, c, options.algorithm)
    F, region = MultilinearExtension(f, options.gradient_samples, options.seed), c.polytope.remembering()
    relaxation = relax_on_trust(F, region, options.algorithm, b, options.steps, TOLERANCE, options.progress)

    relaxed = seconds_now()
    if lossless:
        rounder = _by_swaps(lossless, relaxation, region, options.seed)
    else:
        rounder = _by_contention(f, c, relaxation, options.seed)
    if doubt := c.for_bounding().doubt:
        rounder = replace(rounder, draw=partial(_repaired, c, rounder.draw))
    samples = options.samples or rounder.samples
    mask, value, rounding = _best_rounding(f, rounder, samples, options.progress)
    guarantee = relaxation.guarantee * rounder.c if relaxation.guarantee and rounder.c else None
    rounding = replace(rounding, balance=0.0) if doubt else rounding
    relaxation = replace(relaxation, guarantee=None) if doubt else relaxation
    return Attempt(mask, value, guarantee, relaxation, rounding, relaxed - started, seconds_now() - relaxed)


def best_ratio(f: SetFunction, polytope: Polytope, algorithm: str | None) -> Callable[[float], float]:
    """What `relax` proves at each b. Where it proves nothing, b itself is the best guide."""
    ratios = [ratio for ratio in candidates(algorithm, f, polytope).values() if ratio]
    return lambda b: max((ratio(b) for ratio in ratios), default=b)


def _best_scale(f: SetFunction, c: Constraint, algorithm: str | None) -> float:
    return c.best_scale(best_ratio(f, c.polytope, algorithm))


def _by_swaps(lossless: Lossless, relaxation: Relaxation, region: Polytope, seed: int) -> _Rounder:
    rounding, generator = lossless(relaxation.x, region), Stream(seed, "swaps").on(relaxation.x.device)
    return _Rounder("swap", lambda count: rounding.draw(count, generator), 1.0, rounding.affordable_samples)


def _by_contention(f: SetFunction, c: Constraint, relaxation: Relaxation, seed: int) -> _Rounder:
    scheme = c.scheme(relaxation.x, relaxation.b, seed)
    proven = scheme.c if scheme.monotone or f.is_modular else 0.0
    return _Rounder("contention", lambda count: scheme(scheme.sample(count)), proven, SAMPLES)


def _repaired(c: Constraint, draw: Callable[[int], Tensor], count: int) -> Tensor:
    """Of each rounded set that isn't feasible after all, keep what fits in the order of the indices."""
    sets = draw(count)
    if len(broken := (~c.is_feasible(sets)).nonzero()[:, 0]):
        equal_weights = torch.zeros(c.n, device=sets.device)
        sets[broken] = Tested(c.n, c.is_feasible, batched=True).heaviest(sets[broken], equal_weights)
    return sets


def _best_rounding(
    f: SetFunction, rounder: _Rounder, samples: int, progress: bool | None
) -> tuple[Tensor, float, Rounding]:
    """The best of the rounded sets, its value, and an account of all."""
    needs_pruning, kept, room = not f.monotone, [], max(_KEPT_ENTRIES // max(f.n, 1), 1)
    best = torch.zeros(f.n, dtype=torch.bool, device=f.device)
    best_value, total = (torch.full((), start, dtype=torch.float64, device=f.device) for start in (-math.inf, 0))
    with progress_bar("round", samples, progress) as bar:
        for count in sizes(samples, f.n, f.device):
            sets = prune(f, rounder.draw(count)) if needs_pruning else rounder.draw(count)
            values = f(sets).double()
            top, row = values.max(0, keepdim=True)
            best, best_value = torch.where(top > best_value, sets[row][0], best), torch.maximum(top, best_value)
            total = total + values.sum()
            kept.append((sets[:room].clone(), values[:room]))
            room = max(room - count, 0)
            bar.update(count)
    check_range("The mean of f", total)
    masks, worths = map(torch.cat, zip(*kept, strict=True))
    return best, float(best_value), Rounding(rounder.method, samples, float(total) / samples, rounder.c, masks, worths)


def within_limits(problem: Problem, solve: Callable[[SetFunction, Constraint], Attempt]) -> Attempt:
    """For a monotone f, padding loses nothing, and so the guarantee carries over."""
    if (reduced := problem.completable) is None:
        raise InputError(
            f"relax_and_round has no rounding for {problem.c!r}: its rows neither just force some elements nor "
            "reduce to one matroid. Use maximize or greedy."
        )
    forced = reduced.forced.to(problem.device)
    found = solve(Given(problem.f, forced, relative=False) if reduced.forced.any() else problem.f, reduced.rest)
    if problem.is_down_closed:
        return found
    mask, relaxation = found.mask | forced, found.relaxation
    if reduced.needs_padding:
        pick_in_order(selection := new_selection(problem), mask)
        pad(problem, selection)
        mask = selection.chosen()
    is_lossless = problem.is_monotone or not reduced.needs_padding
    relaxation = relaxation and replace(relaxation, x=relaxation.x.masked_fill(forced, 1))
    guarantee = found.guarantee if is_lossless else None
    found = found.beside(forced)
    return replace(found, mask=mask, value=float(problem.f(mask)), relaxation=relaxation, guarantee=guarantee)
