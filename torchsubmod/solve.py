"""The solvers that go from an objective and a constraint to a `Solution`."""

import math
import time
import warnings

import torch
from torch import Tensor

from torchsubmod._chunks import sizes
from torchsubmod._inputs import as_count, check_range, check_same_ground_set, check_type
from torchsubmod._progress import progress_bar
from torchsubmod._random import Seed, fixed_seed
from torchsubmod.bounds import modular_bound
from torchsubmod.constraints.base import Constraint
from torchsubmod.constraints.partition import Cardinality
from torchsubmod.errors import SolverError
from torchsubmod.extension import MultilinearExtension
from torchsubmod.objectives.base import SetFunction
from torchsubmod.relaxation.algorithms import ALGORITHMS, choose_algorithm
from torchsubmod.relaxation.relax import relax
from torchsubmod.schemes.base import Scheme
from torchsubmod.schemes.pruning import prune
from torchsubmod.solution import Rounding, Solution, Stage, relative_gap

OPTIMAL_GAP = 1e-6


@torch.no_grad()
def relax_and_round(
    f: SetFunction,
    c: Constraint | None = None,
    *,
    algorithm: str | None = None,
    samples: int = 1024,
    seed: Seed = 0,
    b: float | None = None,
    gradient_samples: int | None = None,
    steps: int | None = None,
    progress: bool | None = None,
) -> Solution:
    """Relax into bP, round many samples by contention resolution, and return the best (Theorem 1.5).

    Args:
        c: the constraint. None allows every set.
        algorithm: as in `relax`, like `steps` and `progress`.
        samples: how many sets to round. The guarantee is about their mean, `solution.rounding.mean`.
        b: the scale. The default gives the best guarantee.
        gradient_samples: the `samples` of the `MultilinearExtension`.
    """
    check_type("f", f, SetFunction, "Wrap a plain function in Oracle(fn, n)")
    c = Cardinality(f.n, f.n) if c is None else c
    check_type("c", c, Constraint, "For at most k elements, pass Cardinality(n, k)")
    check_same_ground_set("The objective and the constraint", f.n, c.n)
    samples, seed = as_count("samples", samples, low=1), fixed_seed(seed)
    if gradient_samples is not None:
        as_count("gradient_samples", gradient_samples, low=1)
    f = f.detached(f.dtype)

    started = time.perf_counter()
    algorithm = choose_algorithm(algorithm, f, c.polytope)
    if b is None:
        ratio = ALGORITHMS[algorithm].ratio(f, c.polytope)
        b = c.best_scale(ratio) if ratio else c.best_scale()
    F = MultilinearExtension(f, gradient_samples, seed)
    relaxation = relax(F, c.polytope, algorithm=algorithm, b=b, steps=steps, progress=progress)

    relaxed = time.perf_counter()
    scheme = c.scheme(relaxation.x, relaxation.b, seed)
    mask, mean = _best_rounding(f, scheme, samples, progress)
    if not c.is_feasible(mask):
        raise SolverError(f"{scheme!r} kept a set that {c!r} does not allow.")
    precise = f.detached(torch.float64)
    value = float(precise(mask))

    rounded = time.perf_counter()
    upper_bound, status = _certify(precise, c, mask, value)
    sound = scheme.c > 0 and (scheme.monotone or f.is_modular) and status != "not_submodular"
    return Solution(
        indices=mask.nonzero()[:, 0],
        mask=mask,
        value=value,
        upper_bound=upper_bound,
        guarantee=relaxation.guarantee * scheme.c if relaxation.guarantee and sound else None,
        status=status,
        stages=(
            Stage("relax", relaxation.value, relaxed - started),
            Stage("round", value, rounded - relaxed),
            Stage("bound", upper_bound, time.perf_counter() - rounded),
        ),
        relaxation=relaxation,
        rounding=Rounding(samples, mean, scheme.c),
    )


def _best_rounding(f: SetFunction, scheme: Scheme, samples: int, progress: bool | None) -> tuple[Tensor, float]:
    """The best of the rounded sets, and their mean value."""
    needs_pruning = not f.monotone
    best = torch.zeros_like(scheme.x, dtype=torch.bool)
    best_value, total = scheme.x.new_full((), -math.inf), scheme.x.new_zeros((), dtype=torch.float64)
    with progress_bar("round", samples, progress) as bar:
        for count in sizes(samples, f.n, f.device):
            sets = scheme(scheme.sample(count))
            sets = prune(f, sets) if needs_pruning else sets
            values = f(sets)
            top, row = values.max(0, keepdim=True)
            best, best_value = (
                torch.where(top > best_value, sets[row][0], best),
                torch.maximum(top, best_value),
            )
            total = total + values.sum(dtype=torch.float64)
            bar.update(count)
    check_range("The mean of f", total)
    return best, float(total) / samples


def _certify(f: SetFunction, c: Constraint, mask: Tensor, value: float) -> tuple[float, str]:
    """The upper bound, and the status that follows from it."""
    upper_bound = modular_bound(f, c, mask)
    gap = relative_gap(value, upper_bound)
    if gap < -OPTIMAL_GAP:
        warnings.warn(
            f"f is not submodular: a set is worth {value:g}, where its gains allow at most {upper_bound:g}. "
            "The solution is feasible, but has no bound and no guarantee.",
            stacklevel=4,
        )
        return math.inf, "not_submodular"
    return max(upper_bound, value), "optimal" if gap <= OPTIMAL_GAP else "completed"
