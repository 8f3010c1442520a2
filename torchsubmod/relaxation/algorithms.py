"""The relaxation algorithms, each as a walk through a region, with the ratio that it proves."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch

from torchsubmod.constraints.polytopes.base import Polytope
from torchsubmod.constraints.polytopes.cvxpy_program import EmptyRegion
from torchsubmod.errors import InputError
from torchsubmod.objectives.base import SetFunction
from torchsubmod.relaxation.extension import MultilinearExtension, draw_one
from torchsubmod.relaxation.frank_wolfe import (
    AidedGreedy,
    ContinuousGreedy,
    MeasuredGreedy,
    Run,
    Settings,
    StridingGreedy,
    VertexSwaps,
    frank_wolfe,
)

#: t of Algorithm 3.15.
RESTRICTED_CAP = (3 - math.sqrt(5)) / 2
_GREEDY_STEPS, _LOCAL_STEPS = 100, 1000
_CAP_BISECTIONS = 14

#: The proven F(x) / OPT for x ∈ bP, as a function of b.
Ratio = Callable[[float], float]


@dataclass(frozen=True)
class Algorithm:
    """A way to find x ∈ bP, and its ratio for each kind of non-negative f, where it has one."""

    run: Callable[[MultilinearExtension, Polytope, float, Settings], Run]
    needs_down_closed: bool
    general: Ratio | None = None
    monotone: Ratio | None = None
    modular: Ratio | None = None
    #: The share of the ratio that holds in a region.
    share: Callable[[Polytope], float] = lambda polytope: 1.0

    def ratio(self, f: SetFunction, polytope: Polytope) -> Ratio | None:
        if self.needs_down_closed and not polytope.down_closed:
            return None
        ratio = self.general
        if f.monotone:
            ratio = (self.modular if f.is_modular else None) or self.monotone or ratio
        share = self.share(polytope)
        return (lambda b: share * ratio(b)) if ratio and share else None


def _continuous_greedy(F: MultilinearExtension, polytope: Polytope, b: float, settings: Settings) -> Run:
    # A constant gradient leads to the same vertex at every step.
    steps = 1 if F.f.is_modular else settings.steps or _GREEDY_STEPS
    if settings.steps is None and F.exact and F.f.monotone and b:
        return frank_wolfe(StridingGreedy(F, polytope.scaled(b), steps, b, _greedy_ratio(b)), steps, settings.progress)
    return frank_wolfe(ContinuousGreedy(F, polytope.scaled(b), steps), steps, settings.progress)


def _measured(F: MultilinearExtension, polytope: Polytope, b: float, settings: Settings) -> Run:
    steps = settings.steps or _GREEDY_STEPS
    return frank_wolfe(MeasuredGreedy(F, polytope.scaled(b), steps), steps, settings.progress)


def _local(F: MultilinearExtension, polytope: Polytope, b: float, settings: Settings) -> Run:
    walk = VertexSwaps(F, polytope.scaled(b), settings.tolerance)
    return frank_wolfe(walk, settings.steps or _LOCAL_STEPS, settings.progress)


def _restricted(F: MultilinearExtension, polytope: Polytope, b: float, settings: Settings) -> Run:
    # Capping comes before scaling: this is then Algorithm 3.15 on the submodular S ↦ F(b·1_S).
    return _local(F, polytope.capped(RESTRICTED_CAP), b, settings)


def _general(F: MultilinearExtension, polytope: Polytope, b: float, settings: Settings) -> Run:
    return _local(F, polytope.capped((1 + _least_cap(polytope)) / 2), b, settings)


def _least_cap(polytope: Polytope) -> float:
    """t of Algorithm A.1: nearly the least for which P has a point in [0, t]^n."""
    if polytope.down_closed:
        return 0.0
    low, high = 0.0, 1.0
    for _ in range(_CAP_BISECTIONS):
        middle = (low + high) / 2
        try:
            polytope.capped(middle).maximize_linear(torch.zeros_like(polytope.upper()))
            high = middle
        except EmptyRegion:
            low = middle
    return high


def _repeated(F: MultilinearExtension, polytope: Polytope, b: float, settings: Settings) -> Run:
    first = _local(F, polytope, b, settings)
    return _better(F, first, _local(F, polytope.scaled(b).capped(1 - first.x), 1.0, settings))


def _aided(F: MultilinearExtension, polytope: Polytope, b: float, settings: Settings) -> Run:
    # `steps` is the greedy phase's. Its usual values would cut the search for a stationary point short.
    stationary = _local(F, polytope, b, replace(settings, steps=None))
    steps = settings.steps or _GREEDY_STEPS
    walk = AidedGreedy(F, polytope.scaled(b), steps, b, avoided=draw_one(F, (stationary.x / (b or 1)).clamp(max=1)))
    return _better(F, stationary, frank_wolfe(walk, steps, settings.progress))


def _better(F: MultilinearExtension, first: Run, second: Run) -> Run:
    better = first if F.difference(first.x, second.x)[0] >= 0 else second
    # The ratio needs both runs to have ended well, so the worse ending counts.
    endings = ["stopping_time", "converged", "sampling_noise", "stalled", "step_limit"]
    status = max(first.status, second.status, key=endings.index)
    return replace(better, status=status, history=first.history + second.history)


def _greedy_ratio(b: float) -> float:
    return -math.expm1(-b)


ALGORITHMS = {
    "continuous_greedy": Algorithm(
        _continuous_greedy, needs_down_closed=False, monotone=_greedy_ratio, modular=lambda b: b
    ),
    "measured": Algorithm(
        _measured, needs_down_closed=True, general=lambda b: b * math.exp(-b), monotone=_greedy_ratio
    ),
    "aided": Algorithm(_aided, needs_down_closed=True, general=lambda b: 0.385 * b),
    "local": Algorithm(_local, needs_down_closed=False, monotone=lambda b: b / 2, modular=lambda b: b),
    "repeated": Algorithm(_repeated, needs_down_closed=True, general=lambda b: b / 4),
    "restricted": Algorithm(_restricted, needs_down_closed=True, general=lambda b: b * (math.sqrt(5) - 1) / 4),
    "general": Algorithm(
        _general, needs_down_closed=False, general=lambda b: b / 8, share=lambda polytope: 1 - _least_cap(polytope)
    ),
}


def candidates(name: str | None, f: SetFunction, polytope: Polytope) -> dict[str, Ratio | None]:
    """The named algorithm with its ratio, or for None those whose ratio is the best at some b."""
    if name is not None:
        if not isinstance(name, str) or name not in ALGORITHMS:
            raise InputError(f"algorithm is {name!r}, but must be one of {', '.join(map(repr, ALGORITHMS))}.")
        names = [name]
    elif f.is_modular or f.monotone:
        names = ["continuous_greedy"]
    else:
        names = ["measured", "aided"] if polytope.down_closed else ["general"]
    return {name: ALGORITHMS[name].ratio(f, polytope) for name in names}
