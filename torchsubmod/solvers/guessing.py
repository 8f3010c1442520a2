"""Guess the optimum's most valuable elements, so that only small items are left to round (Corollary 4.16)."""

import itertools
import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from torchsubmod._core.inputs import HOST
from torchsubmod._core.progress import progress_bar
from torchsubmod.constraints.base import Constraint
from torchsubmod.constraints.schemes.packing import budget_balance
from torchsubmod.errors import InputError
from torchsubmod.objectives.base import SetFunction
from torchsubmod.objectives.combinations.sums import Given
from torchsubmod.solvers.pipeline import Attempt, Options, best_of, best_ratio, run_pipeline

#: The most sets that may be enumerated.
MOST_GUESSES = 10_000
_MOST_LARGE_ITEMS = 200


def run_with_guesses(f: SetFunction, c: Constraint, size: int, options: Options) -> Attempt:
    """Try every feasible set of at most `size` elements, and extend each of that size by the pipeline.

    One of them is the start T of the optimum in greedy order, so each further element of the optimum adds at most
    f(T) / size. The residual instance omits items above 1 / (m + 1) of what is left of a budget. The optimum has at
    most m of those in each of the k budgets, so that loses at most L·f(T), for L = k·m / size.
    """
    guesses = _feasible_sets(c, size)
    residuals = c.for_guessing()
    budgets = residuals.budget_count
    omitted = _items_to_omit(best_ratio(f, c.polytope, options.algorithm), f.monotone, budgets, size)
    values = f(guesses.to(f.device))
    best, alpha = Attempt(guesses[int(values.argmax())].to(f.device), float(values.max()), None), 1.0

    full = guesses[guesses.sum(1) == size]
    with progress_bar("guess", len(full), options.progress) as bar:
        for guess in full:
            shares = residuals.after(guess, torch.ones_like(guess)).for_guessing().shares
            residual = residuals.after(guess, shares <= 1 / (omitted + 1))
            found = run_pipeline(Given(f, guess, relative=False), residual, replace(options, progress=False))
            best = best_of([best, found.beside(guess.to(f.device))], None)
            # T is not known, so the weakest ratio counts.
            alpha = min(alpha, found.guarantee or 0.0)
            bar.update()
    loss = budgets * omitted / size if len(full) else 0.0
    return replace(best, guarantee=_overall(alpha, loss, f.monotone) if alpha and f.is_nonnegative() else None)


def _overall(alpha: float, loss: float, monotone: bool) -> float:
    """The ratio of the better of T and its extension, if the residual instance is solved within alpha."""
    return min(alpha, 1 / (1 + loss)) if monotone else alpha / (1 + alpha * loss)


def _items_to_omit(ratio: Callable[[float], float], monotone: bool, budgets: int, size: int) -> int:
    """The m that promises most. A larger one leaves smaller items, but gives more of the optimum away."""
    counts = torch.arange(_MOST_LARGE_ITEMS, dtype=torch.float64, device=HOST)
    scales = [step / 64 for step in range(1, 65)]
    alphas = torch.stack([ratio(b) * budget_balance(1 / (counts + 1), b) ** budgets for b in scales]).amax(0)
    promises = [_overall(alpha, budgets * m / size, monotone) for m, alpha in enumerate(alphas.tolist())]
    return promises.index(max(promises))


def _feasible_sets(c: Constraint, size: int) -> Tensor:
    lengths, total = range(min(size, c.n) + 1), 0
    for length in lengths:
        total += math.comb(c.n, length)
        if total > MOST_GUESSES:
            raise InputError(
                f"guess={size} would enumerate more than {MOST_GUESSES:,} sets of {c.n:,} elements. "
                f"The most that fits is guess={length - 1}."
            )
    masks = torch.zeros(total, c.n, dtype=torch.bool, device=HOST)
    chosen = itertools.chain.from_iterable(itertools.combinations(range(c.n), length) for length in lengths)
    for mask, elements in zip(masks, chosen, strict=True):
        mask[list(elements)] = True
    return masks[c.is_feasible(masks)]
