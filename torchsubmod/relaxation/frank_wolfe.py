"""The one Frank–Wolfe loop and its steps. The loop owns the oracle calls, the step limit and the history."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

from torchsubmod._core.inputs import HOST
from torchsubmod._core.progress import progress_bar
from torchsubmod._core.stopping import checkpoint
from torchsubmod.constraints.polytopes.base import Polytope
from torchsubmod.relaxation.extension import Estimate, MultilinearExtension

Status = Literal["converged", "sampling_noise", "stopping_time", "stalled", "step_limit"]
_LINE_SEARCH_TRIES = 12
# A step may pass the peak until the slope is this share of the first one, reversed.
_OVERSHOOT = 0.3
_AVOID_UNTIL = 0.372
# A stride is as long as loses about this share of what the gradient promised.
_STRIDE_LOSS = 0.06


@dataclass(frozen=True)
class Settings:
    steps: int | None
    tolerance: float
    progress: bool | None


@dataclass(frozen=True, eq=False)
class Run:
    x: Tensor
    value: float
    gap: float
    status: Status
    history: tuple[float, ...]


class Walk(ABC):
    """One algorithm's way through a region. It holds the point x, in float64, and the estimate there.

    Both stay where the region's oracle works, so that a step waits for f's device only once.
    """

    #: The status of a walk that uses up its steps.
    out_of_steps: Status = "step_limit"
    #: For how many steps its last move stands.
    stride = 1

    def __init__(self, F: MultilinearExtension, region: Polytope, start: Tensor) -> None:
        self.F, self.region = F, region
        self.x, self.estimate = start, self.estimate_at(start)

    def estimate_at(self, x: Tensor) -> Estimate:
        found = self.F.estimate(x)
        if found.value.device == x.device:
            return found
        parts = found.value[None], found.gradient, found.value_stderr[None], found.gradient_stderr
        first, second = torch.cat(parts).to(x.device).view(2, -1)
        return Estimate(first[0], first[1:], second[0], second[1:])

    def weights(self) -> Tensor:
        """The linear function to hand to the oracle."""
        return self.estimate.gradient.double()

    @abstractmethod
    def advance(self, vertex: Tensor) -> Status | None:
        """Move, given the oracle's answer, or say why not."""


def origin(F: MultilinearExtension, region: Polytope) -> Tensor:
    return torch.zeros(F.f.n, dtype=torch.float64, device=F.f.device if region.has_closed_form else HOST)


def gap_towards(vertex: Tensor, x: Tensor, estimate: Estimate) -> float:
    return float((vertex - x) @ estimate.gradient.double())


def frank_wolfe(walk: Walk, steps: int, progress: bool | None) -> Run:
    history = [float(walk.estimate.value)]
    status, taken = walk.out_of_steps, 0
    with progress_bar("relax", steps, progress) as bar:
        while taken < steps:
            checkpoint()
            if stop := walk.advance(walk.region.maximize_linear(walk.weights())):
                status = stop
                break
            history.append(float(walk.estimate.value))
            bar.set_postfix_str(f"F = {history[-1]:,.7g}", refresh=False)
            bar.update(walk.stride)
            taken += walk.stride
    # A sampled estimate that led the walk to accept a step or to stop is biased, so draw anew.
    final = walk.estimate if walk.F.exact else walk.estimate_at(walk.x)
    gap = gap_towards(walk.region.maximize_linear(final.gradient.double()), walk.x, final)
    return Run(walk.x.to(walk.F.f.device), float(final.value), max(gap, 0.0), status, tuple(history))


class ContinuousGreedy(Walk):
    """x += v / steps from 0, for the best vertex v. Over bP this stops at time b (Remark 1.7)."""

    out_of_steps = "stopping_time"

    def __init__(self, F: MultilinearExtension, region: Polytope, steps: int) -> None:
        super().__init__(F, region, origin(F, region))
        self._steps = steps

    def _direction(self, vertex: Tensor) -> Tensor:
        return vertex

    def advance(self, vertex: Tensor) -> Status | None:
        self.x = (self.x + self._direction(vertex) / self._steps).clamp(max=1)
        self.estimate = self.estimate_at(self.x)
        return None


class StridingGreedy(ContinuousGreedy):
    """For an exact, monotone F. Once its ratio is proved for this instance, it takes several steps at once."""

    def __init__(self, F: MultilinearExtension, region: Polytope, steps: int, b: float, ratio: float) -> None:
        super().__init__(F, region, steps)
        self._b, self._ratio, self._left, self._wanted, self._ceiling = b, ratio, steps, 1, math.inf

    def advance(self, vertex: Tensor) -> Status | None:
        before, slope = float(self.estimate.value), float(vertex @ self.weights())
        # By diminishing returns, no set adds more to F(x) than its gradients do.
        self._ceiling = min(self._ceiling, before + slope / self._b)
        self.stride = stride = min(self._wanted, self._left) if before >= self._ratio * self._ceiling else 1
        super().advance(stride * vertex)
        promised, self._left = slope * stride / self._steps, self._left - stride
        lost = 1 - (float(self.estimate.value) - before) / promised if promised > 0 else 0
        self._wanted = max(int(stride * _STRIDE_LOSS / max(lost, _STRIDE_LOSS / 2)), 1)
        return None


class MeasuredGreedy(ContinuousGreedy):
    """x += v ⊙ (1 − x) / steps, for the vertex v that gains most this way (Feldman, Naor, Schwartz 2011)."""

    def _room(self) -> Tensor:
        return 1 - self.x

    def weights(self) -> Tensor:
        return self._room() * super().weights()

    def _direction(self, vertex: Tensor) -> Tensor:
        return self._room() * vertex


class AidedGreedy(MeasuredGreedy):
    """Measured greedy that at first keeps away from a set (Buchbinder, Feldman 2019), in the cube of side b."""

    def __init__(self, F: MultilinearExtension, region: Polytope, steps: int, b: float, avoided: Tensor) -> None:
        super().__init__(F, region, steps)
        self._b, self._avoided, self._taken = b, avoided.to(self.x.device), 0

    def _room(self) -> Tensor:
        room = 1 - self.x / (self._b or 1)
        return room * ~self._avoided if self._taken < _AVOID_UNTIL * self._steps else room

    def advance(self, vertex: Tensor) -> Status | None:
        status = super().advance(vertex)
        self._taken += 1
        return status


class VertexSwaps(Walk):
    """Algorithm 3.6 as pairwise Frank–Wolfe: x is a mixture of vertices, and the worst gives way to the best."""

    def __init__(self, F: MultilinearExtension, region: Polytope, tolerance: float) -> None:
        start = origin(F, region)
        if not region.down_closed:
            start = region.maximize_linear(torch.full_like(start, -1))
        super().__init__(F, region, start)
        self._vertices, self._shares = start[None], start.new_ones(1)
        self._tolerance = tolerance

    def advance(self, vertex: Tensor) -> Status | None:
        gap, enough = (
            gap_towards(vertex, self.x, self.estimate),
            self._tolerance * abs(float(self.estimate.value)),
        )
        if gap <= enough:
            return "converged"
        # The oracle picks the coordinates that are overestimated, so their errors add up and don't cancel.
        if gap <= enough + float(((vertex - self.x).abs() * self.estimate.gradient_stderr).nansum()):
            return "sampling_noise"
        worst = int((self._vertices @ self.weights()).argmin())
        step = self._move_along(vertex - self._vertices[worst], float(self._shares[worst]))
        if step is None:
            return "stalled"
        self._transfer(step, worst, vertex)
        return None

    def _move_along(self, direction: Tensor, step: float) -> float | None:
        """Go at most `step`, to near the peak. Slopes lead the search: they are far less noisy than values."""
        first_slope = float(direction @ self.weights())
        for _ in range(_LINE_SEARCH_TRIES):
            x = (self.x + step * direction).clamp(0, 1)
            estimate = self.estimate_at(x)
            slope = float(direction @ estimate.gradient.double())
            if slope >= -_OVERSHOOT * first_slope and not _clearly_lower(estimate, self.estimate):
                self.x, self.estimate = x, estimate
                return step
            step *= max(0.05, first_slope / (first_slope - slope)) if slope < 0 < first_slope else 0.5
        return None

    def _transfer(self, share: float, giver: int, vertex: Tensor) -> None:
        self._shares[giver] -= share
        same = (self._vertices == vertex).all(1)
        shares = torch.cat([self._shares * ~same, (self._shares * same).sum(0, keepdim=True) + share])
        self._vertices, self._shares = (
            torch.cat([self._vertices, vertex[None]])[shares > 0],
            shares[shares > 0],
        )


def _clearly_lower(new: Estimate, old: Estimate) -> bool:
    rounding = 16 * torch.finfo(old.value.dtype).eps * old.value.abs()
    return bool(new.value < old.value - rounding - 3 * (new.value_stderr + old.value_stderr))
