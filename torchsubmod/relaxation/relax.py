"""The entry point of the relaxation stage."""

from dataclasses import dataclass, field, replace

from torch import Tensor

from torchsubmod._core.entry_points import long_entry_point
from torchsubmod._core.inputs import as_count, as_number, check_same_ground_set, check_type
from torchsubmod._pickles import pickled_record
from torchsubmod.constraints.polytopes.base import Polytope
from torchsubmod.errors import InputError
from torchsubmod.objectives.inspection import check_data, check_objective, check_submodular
from torchsubmod.relaxation.algorithms import ALGORITHMS, candidates
from torchsubmod.relaxation.extension import MultilinearExtension
from torchsubmod.relaxation.frank_wolfe import Settings, Status, origin

TOLERANCE = 1e-3


@pickled_record("Relaxation")
@dataclass(frozen=True, eq=False)
class Relaxation:
    """A fractional solution from `relax`. Its `status` says why the run stopped:

    - "stopping_time": a greedy algorithm reached time b.
    - "converged": the gap is at most `tolerance` times the value.
    - "sampling_noise": the gap is within its sampling error. More samples would go further.
    - "step_limit" or "stalled": local search ran out of steps, or found no step that climbs. There is no guarantee.

    Attributes:
        x: a point `(n,)` of bP, on f's device and in its dtype.
        value: F(x), estimated from fresh samples unless F is exact.
        gap: the largest (y − x)·∇F(x) over all y in the region that was searched. It is 0 at a stationary point.
        algorithm: the name of the algorithm that ran.
        b: the scale.
        guarantee: the ratio F(x) / OPT that a theorem gives, or None if no theorem applies.
        history: F at the start and after each step.
    """

    x: Tensor = field(repr=False)
    value: float
    gap: float
    status: Status
    algorithm: str
    b: float
    guarantee: float | None
    history: tuple[float, ...] = field(repr=False)


@long_entry_point
def relax(
    F: MultilinearExtension,
    polytope: Polytope,
    *,
    algorithm: str | None = None,
    b: float = 1.0,
    steps: int | None = None,
    tolerance: float = TOLERANCE,
    progress: bool | None = None,
) -> Relaxation:
    """Maximise a multilinear extension F over the scaled polytope bP, by Frank–Wolfe steps.

    Args:
        polytope: P, which is `c.polytope` or a `CvxpyPolytope`.
        algorithm: "continuous_greedy", "measured", "aided", "local", "repeated", "restricted" or "general".
            docs/guarantees.md lists their ratios. The default has the best ratio for f, the region and b.
        b: the scale in [0, 1], which is the stopping time of the greedy algorithms.
        steps: the greedy algorithms take this many equal steps, 100 by default. If `steps` is not set and F is exact,
            continuous greedy takes longer steps once it has proved its ratio for the instance. For a local search,
            `steps` is an upper limit, 1,000 by default.
        tolerance: a local search has converged once its gap is at most this share of |F(x)|.
    """
    check_type("F", F, MultilinearExtension, "Pass MultilinearExtension(f)")
    check_type("polytope", polytope, Polytope, "Pass constraint.polytope or a CvxpyPolytope")
    check_objective(F.f)
    check_same_ground_set("The objective and the region", F.f.n, polytope.n)
    check_data(F.f)
    check_submodular(F.f, "relax")
    found = relax_on_trust(F, polytope, algorithm, b, steps, tolerance, progress)
    return replace(found, guarantee=None) if polytope.doubt else found


def relax_on_trust(
    F: MultilinearExtension,
    polytope: Polytope,
    algorithm: str | None,
    b: float,
    steps: int | None,
    tolerance: float,
    progress: bool | None,
) -> Relaxation:
    """`relax`, with the guarantee that holds if the region's oracle is exact."""
    b, polytope = as_number("b", b, high=1), polytope.remembering()
    name, ratio = max(candidates(algorithm, F.f, polytope).items(), key=lambda entry: entry[1](b) if entry[1] else 0)
    method = ALGORITHMS[name]
    steps = None if steps is None else as_count("steps", steps, low=1)
    settings = Settings(steps, as_number("tolerance", tolerance), progress)

    may_leave = method.needs_down_closed and not polytope.down_closed
    if may_leave:
        _check_inside(polytope, origin(F, polytope), name)
    run = method.run(F, polytope, b, settings)
    if may_leave:
        _check_inside(polytope.scaled(b), run.x, name)

    finished = run.status not in ("stalled", "step_limit")
    guarantee = ratio(b) if ratio and finished and not polytope.is_rough and F.f.is_nonnegative() else None
    return Relaxation(run.x.to(F.f.dtype), run.value, run.gap, run.status, name, b, guarantee, run.history)


def _check_inside(region: Polytope, x: Tensor, algorithm: str) -> None:
    if not region.contains(x):
        raise InputError(
            f"algorithm={algorithm!r} needs a down-closed region, and this one is not. "
            "Use 'general', 'local' or 'continuous_greedy'."
        )
