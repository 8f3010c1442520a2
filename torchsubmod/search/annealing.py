"""Annealed ascent on the exact extension: many points roll uphill with momentum, while noise and a pull to the
middle of the cube fade. It is a damped form of simulated bifurcation (Goto, Tatsumura and Dixon 2019).

Coordinates are spins s = 2x − 1. All settings are relative to scales that are measured from f's gains.
"""

import torch
from torch import Tensor

from torchsubmod._core.costs import work_of
from torchsubmod._core.effort import Effort, spend
from torchsubmod._core.matrices import stack_rows
from torchsubmod.constraints.rules import Rules
from torchsubmod.search.problem import Problem
from torchsubmod.search.settings import ANNEALING


def step_work(problem: Problem, points: int) -> float:
    each = problem.workload.extension + work_of(entries=3 * problem.f.n) + 2 * problem.rules.rows.product_work
    return work_of(steps=40) + points * each


def anneal(problem: Problem, points: int, effort: Effort) -> Tensor:
    """Sets `(points, n)` that are nearly feasible. The schedule stretches over the present share of the effort."""
    f, changes, usable = problem.f, problem.f.for_changing(), problem.rules.usable[:, None]
    # How far an element's gain can move is its mass, which keeps the steps stable.
    masses = (problem.singles - f.gains(usable[:, 0]))[:, None]
    wobble = f.gains(problem.uniform(ANNEALING.probes, f.n) < 0.5).std(0)
    coupling = min(float(2 * wobble.sum() / masses.sum()), 1.0) * ANNEALING.step_size
    masses = masses.clamp(min=float(masses.mean()) / 100)
    rates, shakes = (
        2 * ANNEALING.step_size / masses,
        (coupling**0.5 * (masses.mean() / masses).clamp(max=10) ** 0.3).float(),
    )
    # Broadcasting along short rows is slow.
    rates, shakes = rates.float().repeat(1, points), shakes.repeat(1, points)
    prices = _Prices(problem.rules, masses[:, 0], points)
    closed = (~usable[:, 0]).nonzero()[:, 0]

    # Element by element, as sparse products like it.
    spins = 0.1 * problem.noise(f.n, points)
    velocities, inside, work = torch.zeros_like(spins), torch.empty_like(spins), step_work(problem, points)
    while (progress := effort.progress / 0.95) < 1:
        spend(work)
        x = spins.mul(ANNEALING.sharpness / 2).add_(0.5).clamp_(0, 1).T.to(f.dtype)
        forces = prices.charge(changes.gradient(x), x).T.float()
        velocities.mul_(ANNEALING.inertia).addcmul_(forces, rates)
        velocities.add_(spins, alpha=-coupling * _between(ANNEALING.pull, progress))
        noise = _between(ANNEALING.noise, progress) * min(1, 30 * (1 - progress))
        spins.add_(velocities.addcmul_(problem.noise(f.n, points), shakes, value=noise))
        velocities.mul_(torch.abs(spins, out=inside).le_(1))
        spins.clamp_(-1, 1).index_fill_(0, closed, -1)
    return (spins > 0).T


def _between(ends: tuple[float, float], share: float) -> float:
    return ends[0] + (ends[1] - ends[0]) * share


class _Prices:
    """An augmented Lagrangian for the linear budgets and floors, no stiffer than the objective."""

    def __init__(self, rules: Rules, masses: Tensor, points: int) -> None:
        rows, limits = rules.rows, rules.limits
        if floors := rules.floors:
            rows = stack_rows([rows, floors.rows.with_values(-floors.rows.values)])
            limits = torch.cat([limits, -floors.needs])
        self._rows, self._limits = rows.with_values(rows.values.to(masses.dtype)), limits.to(masses.dtype)
        self._uses = self._rows.transposed()
        budgets = self._uses.row_starts().diff()
        give = self._rows.with_values(self._rows.values.square()).times((budgets / masses)[None])[0]
        self._stiffness, self._prices = (0.5 / give).where(give > 0, 0), masses.new_zeros(points, rows.n)

    def charge(self, gradients: Tensor, x: Tensor) -> Tensor:
        if not len(self._rows.values):
            return gradients
        pressures = (self._rows.times(x) - self._limits) * self._stiffness
        self._prices.add_(pressures, alpha=ANNEALING.price_rate).relu_()
        return gradients - self._uses.times(pressures.add_(self._prices).relu_())
