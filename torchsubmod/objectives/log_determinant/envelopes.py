"""Concave functions on the cube that lie above a log-determinant at the corners. Their tangents are majorants.

A tangent is valid for sets of every size, and however roughly its matrices were factorised: each formula holds for
any factor, so only the rounding of a few products needs room. The lowest is sought by spectral projected gradients
(Birgin, Martínez and Raydan 2000).
"""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import torch
from torch import Tensor

from torchsubmod._core.numerics import rounding_of, running_sums
from torchsubmod._core.stopping import checkpoint, has_time_for, part_of_the_time, require_time

_MOST_STEPS = 300
# A climb is over once its bound is this near to its height. Both are logarithms.
_CLOSE = 1e-3
# A step must beat the worst of so many heights before it.
_MEMORY = 8
# So many steps' worth of time is left to whoever uses the tangents.
_RESERVE = 8


class Tangent(NamedTuple):
    """A majorant, and about the function's value at the point where it was taken."""

    height: float
    constant: Tensor
    slopes: Tensor


class Concave(ABC):
    """It is made for points whose entries add up to one size.

    Attributes:
        seconds: about how long a tangent takes.
        support: at most so many entries of a point may be above 0.
    """

    seconds: float
    support: int

    @abstractmethod
    def tangent(self, x: Tensor) -> Tangent | None:
        """None where float64 can't resolve the function."""


def _tangent(x: Tensor, constant: Tensor, slopes: Tensor, excess: float = 0.0) -> Tangent | None:
    height = float(constant + slopes @ x) - excess
    return Tangent(height, constant, slopes) if math.isfinite(height) else None


class Linx(Concave):
    """½[log det(γ·C·Diag(x)·C + I − Diag(x)) − ln γ·Σx], near the best γ (Anstreicher 2020). It suits large sets."""

    def __init__(self, matrix: Tensor, marginal_gain: float) -> None:
        self._matrix, self._log_scale, self.support = matrix, -marginal_gain, len(matrix)
        self.seconds = self.seconds_at(len(matrix))

    @staticmethod
    def seconds_at(n: int) -> float:
        return 5e-4 + 2e-8 * n**2 + 1.7e-10 * n**3

    def tangent(self, x: Tensor) -> Tangent | None:
        """For any triangular R, log det M ≤ trace(R·M·Rᵀ) − n − 2·log det R."""
        n, log_scale = len(x), min(max(self._log_scale, -700), 700)
        scaled, outside = self._matrix * math.exp(log_scale), 1 - x
        factor, failure = torch.linalg.cholesky_ex(torch.addmm(outside.diag(), scaled * x, scaled))
        if failure:
            return None
        root = torch.linalg.solve_triangular(factor, torch.ones_like(x).diag(), upper=False).tril_()
        images = (root @ scaled).abs_().add_(root.abs() @ scaled.abs(), alpha=rounding_of(n))
        as_member, as_outsider, logs = images.square_().sum(0), root.square().sum(0), root.diagonal().log()
        room = rounding_of(2 * n)
        constant = (as_outsider.sum() - n) / 2 - logs.sum() + room * (as_outsider.sum() + n + logs.abs().sum())
        slopes = (as_member - as_outsider) / 2 - log_scale + room * (as_member + as_outsider + abs(log_scale) + 1)
        # One of Newton's steps on the scale, for the next point.
        trace, pairs = float(as_outsider @ outside), float(outside @ (root.T @ root).square_() @ outside)
        slope, curvature = float(outside.sum()) - trace, 2 * (trace - pairs)
        step = min(max(slope / curvature, -0.5), 0.5) if curvature > 1e-6 else 0
        self._log_scale -= step
        return _tangent(x, constant, slopes, excess=slope * step)


class Factorised(Concave):
    """The bound of Nikolov (2015) and of Li and Xie (2024), with a floor under the spectrum. It suits small sets.

    Write C = floor·I + AᵀA, and φ(θ) = floor·θ − 1 − ln θ. For any Θ with eigenvalues θ_l in (0, 1/δ] and δ ≥ floor,
    f(T) ≤ Σ_l [φ(θ_l) − φ(1/δ)] + Σ_{j∈T} [a_jᵀΘa_j + φ(1/δ)]. Only the rows of C in the support of x are read.
    """

    def __init__(self, kernel: Tensor, shift: float, floor: float, size: int, support: int) -> None:
        """AᵀA is the symmetric part of `kernel`, plus shift·I."""
        self._kernel, self._shift, self._floor, self._size, self.support = kernel, shift, floor, size, support
        self._diagonal = kernel.diagonal().double() + shift
        self.seconds = self.seconds_at(len(kernel), size, support)

    @staticmethod
    def seconds_at(n: int, size: int, support: int) -> float:
        return 6e-4 + 1e-10 * support**3 + 5e-8 * support**2 + n * support * (1e-8 + 7e-11 * size)

    def tangent(self, x: Tensor) -> Tangent | None:
        used, floor = x.nonzero()[:, 0], self._floor
        rows = self._kernel.index_select(0, used).double().lerp(self._kernel.index_select(1, used).T.double(), 0.5)
        rows[torch.arange(len(used), device=x.device), used] = self._diagonal[used]
        roots = x[used].sqrt()
        if not (block := rows[:, used] * roots * roots[:, None]).isfinite().all() or len(used) < self._size:
            return None
        spectrum, vectors = (part.flip(-1) for part in torch.linalg.eigh(block))
        leading, level = self._levelled(spectrum.tolist())
        if not (delta := floor + level) > 0:
            return None
        # A times these is about orthonormal. Θ is 1/δ, but for 1/(floor + eigenvalue) in those directions.
        directions = (roots[:, None] * vectors[:, :leading] / spectrum[:leading].sqrt()).T
        room, thetas = rounding_of(2 * len(used)), 1 / (floor + spectrum[:leading])
        shadows, errors = directions @ rows, room * (directions.abs() @ rows.abs())
        gram = (shadows[:, used] @ directions.T).abs() + 2 * errors[:, used] @ directions.abs().T
        stretch = (1 + room) * max([1.0, *gram.sum(0).maximum(gram.sum(1)).tolist()])
        weights = (1 / delta - thetas - room / delta).relu() / stretch
        explained = weights @ (shadows.abs_() - errors).relu_().square_()
        whole, last = self._diagonal / delta, floor / delta - 1 + math.log(delta)
        terms = floor * thetas - 1 - thetas.log() - last
        constant = terms.sum() + room * (terms.abs() + 2 * abs(last) + 4).sum()
        return _tangent(x, constant, whole - explained + last + room * (2 * whole + abs(last) + 2))

    def _levelled(self, spectrum: list[float]) -> tuple[int, float]:
        """How many eigenvalues stand out when the others are spread evenly over the places left, and that level."""
        tail = math.fsum(max(value, 0) for value in spectrum[self._size :])
        for leading in reversed(range(self._size)):
            tail += max(spectrum[leading], 0)
            if not leading or spectrum[leading - 1] > tail / (self._size - leading):
                break
        return leading, tail / (self._size - leading)


class Climb:
    """Towards the maximum of a function plus tilt·x, over the points of the cube that have the size of the start.

    Attributes:
        best: the tangent whose maximum over those points is the least so far, and `bound` is that maximum.
    """

    def __init__(self, function: Concave, start: Tensor, tilt: Tensor) -> None:
        self._function, self._tilt, self._size = function, tilt, round(float(start.sum()))
        self.best: Tangent | None = None
        self.heights: list[float] = []
        self.bound, self.is_stuck = math.inf, False
        self._x, self._trial, self._gradient, self._stride = start, start, torch.zeros_like(start), 0.1
        self.seconds, self.most_steps = function.seconds, min(_MOST_STEPS, 3 * len(start))

    def step(self) -> None:
        require_time(self.seconds)
        checkpoint()
        if not ((tangent := self._function.tangent(self._trial)) and self._accepts(tangent)):
            self._stride /= 4
            self.is_stuck = self._stride < 1e-9 or not self.heights
        self._aim()

    def _accepts(self, tangent: Tangent) -> bool:
        gradient, height = tangent.slopes + self._tilt, tangent.height + float(self._tilt @ self._trial)
        if (bound := float(tangent.constant + gradient.topk(self._size).values.sum())) < self.bound:
            self.best, self.bound = tangent, bound
        if height <= min(self.heights[-_MEMORY:], default=-math.inf):
            return False
        moved = self._trial - self._x
        if (bend := float(moved @ (self._gradient - gradient))) > 0:
            self._stride = min(float(moved @ moved) / bend, 1e3)
        self._x, self._gradient = self._trial, gradient
        self.heights.append(height)
        return True

    def may_beat(self, bound: float) -> bool:
        return not self.is_stuck and max(self.heights[-1:], default=-math.inf) < bound - _CLOSE

    def _aim(self) -> None:
        wanted, places = (self._x + self._stride * self._gradient).topk(self._function.support)
        self._trial = torch.zeros_like(self._x).index_copy_(0, places, nearest_of_size(wanted, self._size))


def nearest_of_size(point: Tensor, size: int) -> Tensor:
    """The nearest point of the cube whose entries add up to `size`. It is `point` less some level, clamped."""
    levels, order = torch.cat([point, point - 1]).sort(descending=True)
    # Between two of these levels, the sum grows by the count of the entries that are inside.
    inside = running_sums(1 - 2 * (order >= len(point)).long(), 0)[:-1]
    sums = running_sums(inside * -levels.diff(), 0)
    last = min(int((sums < size).sum()), len(sums) - 1)
    return (point - levels[last + 1] - (sums[last] - size) / inside[last].clamp(min=1)).clamp_(0, 1)


def lowest_tangents(climbs: list[Climb]) -> list[Tangent]:
    """The best of each climb, the lowest first."""
    with part_of_the_time(0.85):
        _take_turns(climbs)
    return [climb.best for climb in sorted(climbs, key=lambda climb: climb.bound) if climb.best]


def _take_turns(climbs: list[Climb]) -> None:
    """They share the time. One stops once it has climbed above what any has proved."""
    spent = dict.fromkeys(climbs, 0.0)
    for _ in range(sum(climb.most_steps for climb in climbs)):
        bound, total = min(climb.bound for climb in climbs), sum(spent.values())
        going = [climb for climb in climbs if climb.may_beat(bound) and has_time_for(_RESERVE * climb.seconds, total)]
        if not going:
            return
        climb = min(going, key=spent.__getitem__)
        spent[climb] += climb.seconds
        climb.step()
