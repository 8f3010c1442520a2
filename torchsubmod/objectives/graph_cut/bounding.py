"""Bounds on a cut, which is f(x) = a·x − ½ xᵀNx on zeros and ones, for a symmetric N ≥ 0. Its terms may cancel."""

import torch
from torch import Tensor

from torchsubmod._core.cholesky import factor_in_place
from torchsubmod._core.draws import Stream
from torchsubmod._core.masks import as_numbers
from torchsubmod._core.matrices import Matrix, SparseMatrix, as_sparse
from torchsubmod._core.numerics import rounding_of
from torchsubmod._core.stopping import checkpoint, has_time_for, part_of_the_time, seconds_left
from torchsubmod.objectives.builtin import are_whole
from torchsubmod.objectives.graph_cut.arithmetic import Quadratic
from torchsubmod.objectives.protocols.bounding import Bounding
from torchsubmod.objectives.protocols.evaluating import Evaluable
from torchsubmod.objectives.protocols.majorants import Majorants
from torchsubmod.objectives.protocols.programs import Program, Subcube

_RANK, _SWEEPS, _MOMENTUM = 16, 300, 0.85
# The first so many sweeps show the machine's speed. With fewer than the second count, the shifts are of no use.
_TIMED_SWEEPS, _FEWEST_SWEEPS = 8, 60
# The proof must fit in this share of the time that is left.
_OF_THE_TIME = 0.6
# By how much the estimated diagonal is raised, until it is proved large enough.
_MARGINS = (0.004, 0.016, 0.064, 0.25)
# The proof factorises a dense matrix, of at most so many rows.
_LARGEST_PROOF = 6000


class _OverTheCube(Majorants):
    """θ is a point z of the unit cube, in the units of f."""

    def __init__(self, alone: Tensor, pairs: Matrix, sizes: Tensor, z: Tensor) -> None:
        """`sizes` bound the terms that cancelled in `alone`."""
        checkpoint()
        self._alone, self._pairs, degrees = alone, pairs, pairs.row_sums()
        self._unit = float(degrees.mean()) or 1.0
        self.rounding = rounding_of(pairs.n)
        self._errors = self.rounding * (alone.abs() + sizes + 4 * degrees)
        self.start = z * self._unit

    def _times(self, vector: Tensor) -> Tensor:
        return self._pairs.times(vector[None])[0]

    def project(self, theta: Tensor) -> Tensor:
        return theta.clamp(0, self._unit)


class EdgeBounds(_OverTheCube):
    """From x_i x_j ≥ z_i z_j (x_i + x_j − 1). z = 0 counts no overlap, and z² = ½ every edge of a plain cut."""

    def unpadded(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        z = (theta / self._unit).clamp(0, 1)
        overlaps = z * self._times(z)
        return overlaps.sum() / 2, self._alone - overlaps + self._errors

    def derivative(self, theta: Tensor, x: Tensor) -> Tensor:
        z = theta / self._unit
        return ((1 - x) * self._times(z) - self._times(x * z)) / self._unit


class ShiftedTangents(_OverTheCube):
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
    degrees = pairs.row_sums()
    linked = degrees.nonzero()[:, 0]
    # In seconds, about. A dense product is far quicker for each entry than a sparse one.
    proof = 6e-12 * len(linked) ** 3 + 1e-8 * len(linked) ** 2
    sweep = 4e-5 + 1e-9 * _RANK * (6 * pairs.n + min(pairs.values.numel() / 4, pairs.n**2 / 30))
    if not 0 < len(linked) <= _LARGEST_PROOF or not has_time_for(proof + _SWEEPS * sweep):
        return None
    if not (relaxed := _semidefinite_relaxation(alone + tilt - degrees / 2, pairs, degrees, sweep, proof)):
        return None
    z, shifts = relaxed
    for tried, margin in enumerate(_MARGINS):
        if not has_time_for(proof, tried * proof):
            break
        trial = (1 + margin) * shifts + margin * degrees / 8
        if _is_positive_definite(pairs.dense_part(linked), trial[linked]):
            # A factorisation that succeeds is exact for a matrix this close (Higham, Theorem 10.5).
            return ShiftedTangents(alone, pairs, sizes, z, trial * (1 + len(linked) ** 2 * 2.0**-50))
    return None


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


class CutBounding(Bounding):
    def __init__(self, f: Evaluable, cut: Quadratic) -> None:
        self.f, self._cut = f, cut

    def majorants(self, mask: Tensor, tilt: Tensor) -> list[Majorants]:
        alone, sizes, pairs = self._cut.alone(), self._cut.sizes(), self._cut.pairs.scaled(self._cut.tradeoff)
        # These are not convex in z, so both a start for small sets and one for large sets are worth a try.
        level = (alone.sum() / pairs.values.sum()).nan_to_num(0).clamp(0, 1).sqrt().expand(self.f.n)
        by_edges = [EdgeBounds(alone, pairs, sizes, z) for z in (mask.double(), level)]
        with part_of_the_time(0.8):
            return [*by_edges, *filter(None, [eigenvalue_bound(alone, pairs, sizes, tilt)])]
        return [*by_edges]

    def program(self, subcube: Subcube, sets: Tensor, most_entries: int) -> Program | None:
        """A variable for each edge between free vertices is 1 if both ends are in, and costs their overlap."""
        cut, inside, n = self._cut, subcube.inside.double(), self.f.n
        if int(cut.pairs.values.count_nonzero()) > 20 * most_entries:
            return None
        pairs = as_sparse(cut.pairs)
        edges = pairs.where((pairs.rows < pairs.columns) & subcube.free[pairs.rows] & subcube.free[pairs.columns])
        if 2 * (count := len(edges.values)) > most_entries:
            return None
        overlaps, numbers = cut.tradeoff * pairs.times(inside[None])[0], torch.arange(count, device=inside.device)
        error = self.f.roundoff * (cut.sizes() + overlaps).where(subcube.inside | subcube.free, 0).sum()
        constant = (cut.alone() - overlaps / 2) @ inside + error
        gains = torch.cat([(cut.alone() - overlaps).where(subcube.free, 0), -cut.tradeoff * edges.values])
        columns = torch.column_stack([edges.rows, edges.columns, n + numbers]).flatten()
        signs = inside.new_tensor([1, 1, -1]).repeat(count)
        rows = SparseMatrix(numbers.repeat_interleave(3), columns, signs, count, n + count)
        return Program(float(constant), gains, rows, inside.new_ones(count))

    def value_errors(self, masks: Tensor, values: Tensor, given: Tensor | None = None) -> Tensor:
        sizes = self._cut.sizes()
        counted = as_numbers(masks if given is None else masks & ~given, sizes.dtype)
        return self.f.roundoff * (2 * counted @ sizes + values.abs())

    def gains_and_errors(self, mask: Tensor) -> tuple[Tensor, Tensor]:
        gains = self.f.gains(mask)
        return gains, self.f.roundoff * (2 * self._cut.sizes() + gains.abs())

    def least_gains(self, is_quick: bool) -> tuple[Tensor, Tensor]:
        # The gains at the full set need only the degrees.
        (out, into, loops), tradeoff = (part.detach() for part in self._cut.degrees), self._cut.tradeoff
        gained, lost = (1 - tradeoff) * (out + loops), tradeoff * into
        return gained - lost, self.f.roundoff * (gained.abs() + lost)

    def is_whole(self) -> bool:
        return self._cut.tradeoff.is_integer() and are_whole(self._cut.weights.values)
