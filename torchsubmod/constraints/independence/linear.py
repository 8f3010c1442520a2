"""Linear independence: of whole numbers without rounding, and in floating point whatever the vectors' order."""

import torch
from torch import Tensor

from torchsubmod._core.chunks import spans
from torchsubmod._core.masks import members
from torchsubmod._core.numerics import EPSILON
from torchsubmod.constraints.independence.base import Step, Stepwise

#: The product of two residues fits into 63 bits.
PRIME = 2_147_482_949
# A float this large is whole because it has few digits left, whatever it was meant to be.
_LARGEST_WHOLE = {torch.float32: 2.0**16, torch.float64: 2.0**40}
#: Unit vectors are independent if their least singular value exceeds this.
THRESHOLD = 1e-6
# Balancing the directions may raise the data's rounding errors to this size, and no further.
_NOISE = 1e-8
_SCALING_SWEEPS, _UNIT_BITS = 10, 6


def holds_whole_numbers(vectors: Tensor) -> bool:
    if not vectors.is_floating_point():
        return True
    return bool(((vectors.frac() == 0) & (vectors.abs() <= _LARGEST_WHOLE.get(vectors.dtype, 2.0**8))).all())


class WholeVectors(Stepwise):
    """Elimination modulo a prime, which gives a true matroid.

    What it accepts is independent. It refuses an independent set only if the prime divides all of its determinants.
    """

    residues: Tensor
    reads = 20_000

    def __init__(self, vectors: Tensor) -> None:
        super().__init__()
        residues = vectors.long() % PRIME
        if residues.shape[1] > len(residues):
            # A basis of the coordinates keeps every dependence among the rows.
            order = torch.arange(residues.shape[1], device=residues.device)[None]
            kept = WholeVectors(residues.T).insert(order, torch.ones_like(order, dtype=torch.bool))[0]
            residues = residues[:, kept]
        # Around 0, so that small entries of either sign stay small.
        self.register_buffer("residues", residues.where(residues <= PRIME // 2, residues - PRIME))
        self._are_small = not residues.numel() or int(self.residues.abs().sum(1).max()) < 2**31

    def _state_size(self, length: int) -> int:
        return 2 * self.residues.shape[1] ** 2

    def _start(self, rows: int, length: int, device: torch.device) -> Step:
        # Its rows span what is orthogonal to the set. Each insertion uses one of them up.
        normals = torch.eye(self.residues.shape[1], dtype=torch.long, device=device).repeat(rows, 1, 1)

        def step(elements: Tensor, wanted: Tensor) -> Tensor:
            terms = normals * self.residues.index_select(0, elements)[:, None]
            products = (terms if self._are_small else terms % PRIME).sum(2) % PRIME
            fits = (products > 0).any(1)
            if len(taken := (fits & wanted).nonzero()[:, 0]):
                own, products = normals[taken], products[taken, :, None]
                pivots, slots = products.max(1, keepdim=True)
                normals[taken] = (own * pivots - products * own.take_along_dim(slots, 1)) % PRIME
            return fits

        return step


class Vectors(Stepwise):
    """V is independent if VVᵀ − THRESHOLD²·I has a Cholesky factor, which grows by a row for each insertion.

    A test on the residual after projection would accept a set in one order and refuse it in another.
    """

    vectors: Tensor
    reads = 20_000
    doubt = "Vectors of floats are not sure to form a matroid, because some may be nearly dependent."

    def __init__(self, vectors: Tensor) -> None:
        super().__init__()
        self.register_buffer("vectors", _balanced(vectors))

    def rank_bounds(self, masks: Tensor) -> Tensor:
        """By interlacing, an independent subset has no more elements than the set has large singular values."""
        (indices, filled), dimension = members(masks), self.vectors.shape[1]
        # The test itself rounds, and may accept a little less than the threshold.
        threshold, counts = THRESHOLD * max(1 - dimension**2 * EPSILON / THRESHOLD**2, 0.5), [indices.new_zeros(0)]
        for span in spans(len(masks), indices.shape[1] * dimension, masks.device):
            strengths = torch.linalg.svdvals(self.vectors[indices[span]] * filled[span, :, None])
            counts.append((strengths > threshold).sum(1))
        return torch.cat(counts)

    def _state_size(self, length: int) -> int:
        dimension = self.vectors.shape[1]
        return min(length, dimension) * dimension

    def _start(self, rows: int, length: int, device: torch.device) -> Step:
        dimension = self.vectors.shape[1]
        most = min(length, dimension)
        basis, sizes = self.vectors.new_zeros(rows, most, dimension), torch.zeros(rows, dtype=torch.long, device=device)
        factor = torch.eye(most, dtype=basis.dtype, device=device).repeat(rows, 1, 1)
        row = torch.arange(rows, device=device)

        def step(elements: Tensor, wanted: Tensor) -> Tensor:
            vector = self.vectors.index_select(0, elements)
            shadow = torch.linalg.solve_triangular(factor, basis @ vector[..., None], upper=False)[..., 0]
            pivot = vector.square().sum(1) - THRESHOLD**2 - shadow.square().sum(1)
            fits = (pivot > 0) & (sizes < most)
            taken, slot = (fits & wanted)[:, None], sizes.clamp(max=most - 1)
            shadow.scatter_(1, slot[:, None], pivot.sqrt()[:, None])
            basis[row, slot] = torch.where(taken, vector, basis[row, slot])
            factor[row, slot] = torch.where(taken, shadow, factor[row, slot])
            sizes.add_(taken[:, 0])
            return fits

        return step


def _balanced(vectors: Tensor) -> Tensor:
    """The same matroid as unit vectors in float64, in coordinates that give each direction an equal share."""
    if vectors.numel() == 0:
        return vectors.new_zeros(len(vectors), 1, dtype=torch.float64)
    eps = torch.finfo(vectors.dtype).eps
    unit = _unit(_in_common_units(_unit(vectors.double()), eps))
    _, strengths, directions = torch.linalg.svd(unit, full_matrices=False)
    weakest = strengths[0].clamp(min=1) * eps / _NOISE
    stretch = 1 / strengths.clamp(min=weakest)
    # Directions that hold only rounding errors are dropped, which leaves as many as the rank.
    real = strengths * stretch > 10 * _NOISE * (strengths[0] * stretch[0])
    real[0] = True
    return _unit((unit @ directions.T * stretch)[:, real])


def _in_common_units(unit: Tensor, eps: float) -> Tensor:
    """Rescale the coordinates whose entries are orders of magnitude smaller than the others in their rows."""
    real = unit.abs() > 8 * eps
    logs, shifts = unit.abs().log2().where(real, 0), unit.new_zeros(unit.shape[1])
    # Least squares for log |v_ij| ≈ row_i + shift_j, by turns.
    for _ in range(_SCALING_SWEEPS):
        rows = ((logs - shifts) * real).sum(1, keepdim=True) / real.sum(1, keepdim=True).clamp(min=1)
        shifts = ((logs - rows) * real).sum(0) / real.sum(0).clamp(min=1)
    deficits = ((shifts.max() - shifts) / _UNIT_BITS).floor() * _UNIT_BITS
    return unit * real.any(0) * deficits.exp2()


def _unit(vectors: Tensor) -> Tensor:
    tiny = torch.finfo(vectors.dtype).tiny
    # Squares could overflow or vanish.
    scaled = vectors / vectors.abs().amax(1, keepdim=True).clamp(min=tiny)
    return scaled / scaled.norm(dim=1, keepdim=True).clamp(min=tiny)
