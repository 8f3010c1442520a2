"""The relaxation algorithms, each as a walk through a region, with the ratio that it proves."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from torchsubmod.errors import InputError
from torchsubmod.extension import MultilinearExtension
from torchsubmod.objectives.base import SetFunction
from torchsubmod.polytopes.base import Polytope
from torchsubmod.relaxation.loop import Run, Settings, frank_wolfe
from torchsubmod.relaxation.walks import ContinuousGreedy, MeasuredGreedy, VertexSwaps

#: t of Algorithm 3.15.
RESTRICTED_CAP = (3 - math.sqrt(5)) / 2
_GREEDY_STEPS, _LOCAL_STEPS = 100, 1000

#: The proven F(x) / OPT for x ∈ bP, as a function of b.
Ratio = Callable[[float], float]


@dataclass(frozen=True)
class Algorithm:
    """A way to find x ∈ bP, and its ratio for each kind of non-negative f, where it has one."""

    run: Callable[[MultilinearExtension, Polytope, float, Settings], Run]
    steps: int
    needs_down_closed: bool
    general: Ratio | None = None
    monotone: Ratio | None = None
    modular: Ratio | None = None

    def ratio(self, f: SetFunction, polytope: Polytope) -> Ratio | None:
        if self.needs_down_closed and not polytope.down_closed:
            return None
        if not f.monotone:
            return self.general
        return (self.modular if f.is_modular else None) or self.monotone or self.general


def _continuous_greedy(F: MultilinearExtension, polytope: Polytope, b: float, settings: Settings) -> Run:
    # A constant gradient leads to the same vertex at every step.
    settings = replace(settings, steps=1) if F.f.is_modular else settings
    return frank_wolfe(ContinuousGreedy(F, polytope.scaled(b), settings.steps), settings)


def _measured(F: MultilinearExtension, polytope: Polytope, b: float, settings: Settings) -> Run:
    return frank_wolfe(MeasuredGreedy(F, polytope.scaled(b), settings.steps), settings)


def _local(F: MultilinearExtension, polytope: Polytope, b: float, settings: Settings) -> Run:
    return frank_wolfe(VertexSwaps(F, polytope.scaled(b), settings.tolerance), settings)


def _restricted(F: MultilinearExtension, polytope: Polytope, b: float, settings: Settings) -> Run:
    # Capping comes before scaling: this is then Algorithm 3.15 on the submodular S ↦ F(b·1_S).
    return _local(F, polytope.capped(RESTRICTED_CAP), b, settings)


def _repeated(F: MultilinearExtension, polytope: Polytope, b: float, settings: Settings) -> Run:
    first = _local(F, polytope, b, settings)
    second = _local(F, polytope.scaled(b).capped(1 - first.x), 1.0, settings)
    better = first if F.difference(first.x, second.x)[0] >= 0 else second
    # The ratio needs both points to be stationary, so the worse ending counts.
    endings = ["converged", "sampling_noise", "stalled", "step_limit"]
    status = max(first.status, second.status, key=endings.index)
    return replace(better, status=status, history=first.history + second.history)


def _greedy_ratio(b: float) -> float:
    return -math.expm1(-b)


ALGORITHMS = {
    "continuous_greedy": Algorithm(
        _continuous_greedy,
        _GREEDY_STEPS,
        needs_down_closed=False,
        monotone=_greedy_ratio,
        modular=lambda b: b,
    ),
    "measured": Algorithm(
        _measured,
        _GREEDY_STEPS,
        needs_down_closed=True,
        general=lambda b: b * math.exp(-b),
        monotone=_greedy_ratio,
    ),
    "local": Algorithm(_local, _LOCAL_STEPS, needs_down_closed=False, monotone=lambda b: b / 2, modular=lambda b: b),
    "repeated": Algorithm(_repeated, _LOCAL_STEPS, needs_down_closed=True, general=lambda b: b / 4),
    "restricted": Algorithm(
        _restricted, _LOCAL_STEPS, needs_down_closed=True, general=lambda b: b * (math.sqrt(5) - 1) / 4
    ),
}


def choose_algorithm(name: str | None, f: SetFunction, polytope: Polytope) -> str:
    """The name, checked, or for None the algorithm with the best ratio."""
    if name is None:
        if f.is_modular or f.monotone:
            return "continuous_greedy"
        return "measured" if polytope.down_closed else "local"
    if not isinstance(name, str) or name not in ALGORITHMS:
        raise InputError(f"algorithm is {name!r}, but must be one of {', '.join(map(repr, ALGORITHMS))}.")
    return name
