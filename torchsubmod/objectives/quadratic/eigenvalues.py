"""The eigenvalue bound on f(x) = a·x − ½ xᵀNx, for a symmetric N of any signs."""

import math

import torch
from torch import Tensor

from torchsubmod._core.cholesky import factor_in_place
from torchsubmod._core.draws import Stream
from torchsubmod._core.matrices import DenseMatrix, Matrix
from torchsubmod._core.stopping import checkpoint, has_time_for, seconds_left
from torchsubmod.objectives.protocols.bounding import Budget
from torchsubmod.objectives.protocols.majorants import Majorants
from torchsubmod.objectives.quadratic.majorants import OverTheCube, degrees_of

_RANK, _SWEEPS, _MOMENTUM = 16, 300, 0.85
# The first so many sweeps show the machine's speed. With fewer than the second count, the shifts are of no use.
_TIMED_SWEEPS, _FEWEST_SWEEPS = 8, 60
# The proof must fit in this share of the time that is left.
_OF_THE_TIME = 0.6
# By how much the estimated diagonal is raised, until it is proved large enough.
_MARGINS = (0.004, 0.016, 0.064, 0.25)
# The proof factorises a dense matrix, of at most so many rows.
_LARGEST_PROOF = 6000
# The budget's square weighs so many times a good set's mean pair. Above 2, smaller sets would seem better.
_CURVATURE = 1.5


class ShiftedTangents(OverTheCube):
    """The eigenvalue bound. Adding ½ Σ d_i (x_i − x_i²) changes no set's value, and makes f concave if N + D ⪰ 0."""

    def __init__(self, alone: Tensor, pairs: Matrix, sizes: Tensor, z: Tensor, shifts: Tensor) -> None:
        super().__init__(alone, pairs, sizes, z)
        self._shifts, self._errors = shifts, self._errors + 2 * self.rounding * shifts

    def unpadded(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        z = theta / self._unit
        pull = self._times(z) + self._shifts * z
        return z @ pull / 2, self._alone + self._shifts / 2 - pull + self._errors

    def derivative(self, theta: Tensor, x: Tensor) -> Tensor:
        offset = theta / self._unit - x
        return (self._times(offset) + self._shifts * offset) / self._unit


def eigenvalue_bound(alone: Tensor, pairs: Matrix, sizes: Tensor, tilt: Tensor) -> ShiftedTangents | None:
    """The shifts that are about best for f + tilt·x, or None if there is no time or room to prove them."""
    checkpoint()
    degrees = degrees_of(pairs)
    linked = degrees.nonzero()[:, 0]
    # In seconds, about. A dense product is far quicker for each entry than a sparse one.
    proof = 6e-12 * len(linked) ** 3 + 1e-8 * len(linked) ** 2
    sweep = 4e-5 + 1e-9 * _RANK * (6 * pairs.n + min(pairs.values.numel() / 4, pairs.n**2 / 30))
    if not 0 < len(linked) <= _LARGEST_PROOF or not has_time_for(proof + _SWEEPS * sweep):
        return None
    if not (relaxed := _semidefinite_relaxation(alone + tilt - pairs.row_sums() / 2, pairs, degrees, sweep, proof)):
        return None
    z, shifts = relaxed
    for tried, margin in enumerate(_MARGINS):
        if not has_time_for(proof, tried * proof):
            break
        trial = (1 + margin) * shifts + margin * degrees / 8
        if _is_positive_definite(pairs.dense_part(linked), trial[linked]):
            return ShiftedTangents(alone, pairs, sizes, z, _padded(trial))
    return None


class _OnThePlane(ShiftedTangents):
    """For a z that uses all of a budget. Across that plane, the form is too steep for any step."""

    def __init__(self, alone: Tensor, pairs: Matrix, sizes: Tensor, shifts: Tensor, budget: Budget) -> None:
        super().__init__(alone, pairs, sizes, (budget.room / budget.costs.sum()).expand_as(alone), shifts)
        self._errors, self._normal = 4 * self._errors, budget.costs / budget.costs.norm()

    def project(self, theta: Tensor) -> Tensor:
        return (theta - self._normal * (self._normal @ (theta - self.start))).clamp(-self._unit, 2 * self._unit)


def bound_within_budget(alone: Tensor, pairs: Matrix, sizes: Tensor, mask: Tensor, budget: Budget) -> Majorants | None:
    """The eigenvalue bound once ½ w·(c·x)(room − c·x) ≥ 0 is added, if there is time for it and that is likely to help.

    That term takes away the largest eigenvalue, which only says that larger sets have more pairs.
    """
    (costs, room), x, n = budget, mask.double(), pairs.n
    if not (20 * pairs.values.numel() > n**2 and room < costs.sum() and has_time_for(2e-10 * n**3 + 5e-8 * n**2)):
        return None
    weight = _CURVATURE * float(-pairs.times(x[None])[0] @ x / (costs @ x) ** 2)
    if not 0 < weight < math.inf or n > _LARGEST_PROOF:
        return None
    squared = pairs.dense_part(torch.arange(n, device=x.device)).addr_(costs, costs, alpha=weight)
    eigenvalues = torch.linalg.eigvalsh(squared)
    shifts = squared.diagonal() - eigenvalues[0] + 1e-9 * eigenvalues.abs().max()
    if not _is_positive_definite(squared.clone(), shifts):
        return None
    squared.diagonal().zero_()
    pull = weight / 2 * costs
    sizes = sizes + 2 * pull * (room + costs.sum())
    return _OnThePlane(alone + pull * (room - costs), DenseMatrix(squared), sizes, _padded(shifts), budget)


def _padded(shifts: Tensor) -> Tensor:
    """A factorisation that succeeds is exact for a matrix this close (Higham, Theorem 10.5)."""
    return shifts * (1 + int(shifts.count_nonzero()) ** 2 * 2.0**-50)


def _semidefinite_relaxation(
    field: Tensor, pairs: Matrix, degrees: Tensor, sweep: float, proof: float
) -> tuple[Tensor, Tensor] | None:
    """Relax each spin 2x − 1 to a unit vector (Burer and Monteiro). Returns their mean point and their multipliers.

    Against the clock it takes fewer sweeps, or gives up early, so that there is time for the proof.
    """
    unit = degrees.max()
    pairs, field = pairs.mapped(lambda values: values / unit, torch.float32), (2 * field / unit).float()
    generator = Stream(0, "spins").on(field.device)
    spins = torch.randn(pairs.n, _RANK, generator=generator, device=field.device, dtype=torch.float32)
    velocity = torch.zeros_like(spins)
    allowed = seconds_left()
    for done in range(_SWEEPS):
        checkpoint()
        if done >= _TIMED_SWEEPS and (left := seconds_left()) < allowed:
            spare_sweeps = _OF_THE_TIME * left / ((allowed - left) / done) - proof / sweep
            if done + spare_sweeps < _FEWEST_SWEEPS:
                return None
            if spare_sweeps < 1:
                break
        spins = torch.nn.functional.normalize(spins + velocity, dim=1)
        forces = -pairs.times(spins.T).T
        forces[:, 0] += field
        strengths = forces.norm(dim=1, keepdim=True)
        along = (forces * spins).sum(1, keepdim=True)
        velocity.mul_(_MOMENTUM).addcdiv_(forces.addcmul_(along, spins, value=-1), strengths + 1e-30, value=0.7)
    return (1 + spins[:, 0].double()) / 2, strengths[:, 0].double() * unit * (degrees > 0)


def _is_positive_definite(matrix: Tensor, diagonal: Tensor) -> bool:
    matrix.diagonal().copy_(diagonal)
    return factor_in_place(matrix) is not None
