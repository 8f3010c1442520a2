"""The one Frank–Wolfe loop. It owns the oracle calls, the step limit, the history and the final gap."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

from torchsubmod._core.effort import spend
from torchsubmod._core.inputs import HOST
from torchsubmod._core.progress import progress_bar
from torchsubmod.extension import Estimate, MultilinearExtension
from torchsubmod.polytopes.base import Polytope

Status = Literal["converged", "sampling_noise", "stopping_time", "stalled", "step_limit"]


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
            spend()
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
