"""The solvers that go from an objective and a constraint to a `Solution`."""

import math
import time
import warnings

import torch
from torch import Tensor

from torchsubmod._inputs import as_count, as_number, check_same_ground_set, check_type
from torchsubmod._random import Seed, fixed_seed
from torchsubmod.bounds import modular_bound
from torchsubmod.constraints.base import Constraint
from torchsubmod.constraints.quotas import Cardinality
from torchsubmod.errors import InputError, SolverError
from torchsubmod.guessing import run_with_guesses
from torchsubmod.objectives.base import SetFunction, check_objective
from torchsubmod.pipeline import Options, run_pipeline
from torchsubmod.solution import Solution, Stage, relative_gap

OPTIMAL_GAP = 1e-6


@torch.no_grad()
def relax_and_round(
    f: SetFunction,
    c: Constraint | None = None,
    *,
    algorithm: str | None = None,
    samples: int | None = None,
    seed: Seed = 0,
    b: float | None = None,
    rounding: str | None = None,
    guess: int = 0,
    gradient_samples: int | None = None,
    steps: int | None = None,
    progress: bool | None = None,
) -> Solution:
    """Relax into bP, round many samples, and return the best (Theorem 1.5).

    Args:
        c: the constraint. None allows every set.
        algorithm: as in `relax`, like `steps` and `progress`.
        samples: how many sets to round: by default 1,024, or as few as 8 where swaps are costly.
        b: the scale. The default gives the best guarantee.
        rounding: "swap", the default for a single matroid, loses nothing. "contention" serves every constraint.
        guess: first try every set of this many elements, which raises the guarantee under knapsacks with large
            items (Corollary 4.16). It runs the pipeline once for each, and refuses more than 10,000.
        gradient_samples: the `samples` of the `MultilinearExtension`.
    """
    check_objective(f)
    c = Cardinality(f.n, f.n) if c is None else c
    check_type("c", c, Constraint, "For at most k elements, pass Cardinality(n, k)")
    check_same_ground_set("The objective and the constraint", f.n, c.n)
    if rounding not in (None, "swap", "contention"):
        raise InputError(f"rounding is {rounding!r}, but must be 'swap' or 'contention'.")
    options = Options(
        algorithm=algorithm,
        samples=_optional_count("samples", samples),
        seed=fixed_seed(seed),
        b=None if b is None else as_number("b", b, high=1),
        rounding=rounding,
        gradient_samples=_optional_count("gradient_samples", gradient_samples),
        steps=_optional_count("steps", steps),
        progress=progress,
    )
    f, guess = f.detached(f.dtype), as_count("guess", guess)
    best = run_with_guesses(f, c, guess, options) if guess else run_pipeline(f, c, options)
    if not c.is_feasible(best.mask):
        raise SolverError(f"The rounding kept a set that {c!r} does not allow.")

    started, precise = time.perf_counter(), f.detached(torch.float64)
    value = float(precise(best.mask))
    upper_bound, status = _certify(precise, c, best.mask, value)
    return Solution(
        indices=best.mask.nonzero()[:, 0],
        mask=best.mask,
        value=value,
        upper_bound=upper_bound,
        guarantee=None if status == "not_submodular" else best.guarantee,
        status=status,
        stages=(
            Stage("relax", best.relaxation.value if best.relaxation else value, best.relax_seconds),
            Stage("round", value, best.round_seconds),
            Stage("bound", upper_bound, time.perf_counter() - started),
        ),
        relaxation=best.relaxation,
        rounding=best.rounding,
    )


def _optional_count(name: str, value: int | None) -> int | None:
    return None if value is None else as_count(name, value, low=1)


def _certify(f: SetFunction, c: Constraint, mask: Tensor, value: float) -> tuple[float, str]:
    """The upper bound, and the status that follows from it."""
    upper_bound = modular_bound(f, c, mask)
    gap = relative_gap(value, upper_bound)
    if gap < -OPTIMAL_GAP and value - upper_bound > f._cancellation():
        warnings.warn(
            f"f is not submodular: a set is worth {value:g}, where its gains allow at most {upper_bound:g}. "
            "The solution is feasible, but has no bound and no guarantee.",
            stacklevel=4,
        )
        return math.inf, "not_submodular"
    return max(upper_bound, value), "optimal" if gap <= OPTIMAL_GAP else "completed"
