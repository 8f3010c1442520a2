"""The paper's algorithm as a solver, with a bound on what it returns."""

from functools import partial

from torchsubmod._core.clock import seconds_now
from torchsubmod._core.draws import Seed, fixed_seed
from torchsubmod._core.entry_points import long_entry_point
from torchsubmod._core.inputs import as_count, as_number
from torchsubmod.bounds.certificate import Certifier
from torchsubmod.bounds.in_costs import with_cost
from torchsubmod.bounds.modular import modular_bound
from torchsubmod.constraints.base import Constraint
from torchsubmod.errors import InputError, SolverError
from torchsubmod.objectives.base import SetFunction
from torchsubmod.objectives.inspection import check_stored, check_submodular
from torchsubmod.search.problem import Problem
from torchsubmod.solution import Solution, Stage
from torchsubmod.solvers.arguments import checked_constraint
from torchsubmod.solvers.filling import filled
from torchsubmod.solvers.guessing import run_with_guesses
from torchsubmod.solvers.pipeline import Options, run_pipeline, within_limits


@long_entry_point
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
    fill: bool | None = None,
) -> Solution:
    """Maximise the multilinear extension over bP, round the point many times, and return the best set (Theorem 1.5).

    The scale b with the best guarantee is often tiny, and leaves most of a budget unused. So by default the solver also
    rounds a point of P at the scales 1, ¾ and ½, and greedily fills the best sets and the empty set. The guarantee
    remains that of the best b. If you pass `b`, the paper's algorithm runs and nothing more.

    Args:
        c: the constraint. None allows every set. Only the lower limits listed in docs/guarantees.md are accepted.
        algorithm: as in `relax`. By default, the algorithm and b are the pair with the best guarantee.
        samples: how many sets to round. The default is 1,024, or as few as 8 where swap rounding is slow.
        b: the scale in [0, 1].
        rounding: "swap" for swap rounding, which loses nothing and is the default for a single matroid, or "contention"
            for a contention resolution scheme.
        guess: first try every set of this many elements, which raises the guarantee under knapsacks with large items
            (Corollary 4.16). The whole algorithm runs once for each set, and more than 10,000 sets are refused.
        gradient_samples: the `samples` of the `MultilinearExtension`.
        steps: as in `relax`.
        fill: whether to fill the rounded sets greedily. The default is True unless `b` is given. With False, only one
            scale is rounded. With True and a `b`, the sets at that scale are filled.
    """
    c = checked_constraint(f, c)
    check_stored(f, "relax_and_round")
    check_submodular(f, "relax_and_round")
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
    guess, problem = as_count("guess", guess), Problem(f, c, options.seed)
    precise, solve = problem.precise, partial(run_with_guesses, size=guess) if guess else run_pipeline
    best = within_limits(problem, partial(solve, options=options))
    if not c.is_feasible(best.mask):
        raise SolverError(f"The rounding kept a set that {c!r} does not allow.")

    mask, started = best.mask & problem.rows.usable, seconds_now()
    value = float(precise(mask))
    stages = [
        Stage("relax", best.relaxation.value if best.relaxation else value, best.relax_seconds),
        Stage("round", value, best.round_seconds),
    ]
    if fill or (fill is None and b is None):
        value = float(precise(mask := filled(problem, best, options)))
        stages.append(Stage("fill", value, seconds_now() - started))
    started, bound = seconds_now(), modular_bound(problem, mask)
    claims = Certifier(problem).judge(mask, value, bound, best.guarantee, "completed")
    found = Solution(
        indices=mask.nonzero()[:, 0],
        mask=mask,
        value=value,
        **vars(claims),
        stages=(*stages, Stage("bound", claims.upper_bound, seconds_now() - started)),
        relaxation=best.relaxation_in(f.dtype),
        rounding=best.rounding,
    )
    return with_cost(problem, found)


def _optional_count(name: str, value: int | None) -> int | None:
    return None if value is None else as_count(name, value, low=1)
