"""Linear independence of whole numbers, without rounding."""

import torch
from torch import Tensor

from torchsubmod.independence.base import Step, Stepwise

#: The product of two residues fits into 63 bits.
PRIME = 2_147_482_949
# A float this large is whole because it has few digits left, whatever it was meant to be.
_LARGEST_WHOLE = {torch.float32: 2.0**16, torch.float64: 2.0**40}


def holds_whole_numbers(vectors: Tensor) -> bool:
    if not vectors.is_floating_point():
        return True
    return bool(((vectors.frac() == 0) & (vectors.abs() <= _LARGEST_WHOLE.get(vectors.dtype, 2.0**8))).all())


class WholeVectors(Stepwise):
    """Elimination modulo a prime, which gives a true matroid.

    What it accepts is independent. It refuses an independent set only if the prime divides all of its determinants.
    """

    residues: Tensor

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
