"""The scheme for sparse packing systems."""

import torch
from torch import Tensor

from torchsubmod._core.chunks import map_rows
from torchsubmod._core.draws import Seed
from torchsubmod._core.masks import as_numbers, less
from torchsubmod._core.matrices import SparseMatrix
from torchsubmod.schemes.base import Scheme


class PackingAlteration(Scheme):
    """In each row, a lone big element evicts the small ones. Otherwise an overflow evicts everyone.

    An element is big in a row if it takes over half of it. Monotone (Chekuri, Vondrák, Zenklusen,
    Lemma 4.17). At a width of 2 or more nothing is big, and this is the scheme of Lemma 4.18.
    """

    def __init__(self, x: Tensor, b: float, balance: Tensor, rows: SparseMatrix, limits: Tensor, seed: Seed) -> None:
        super().__init__(x, b, balance, seed)
        self._rows, self._limits = rows.where(self._support[rows.columns]), limits
        is_big = self._rows.values > limits[self._rows.rows] / 2
        pattern = self._rows.with_values(torch.ones_like(self._rows.values, dtype=torch.float32))
        self._big, self._small = pattern.where(is_big), pattern.where(~is_big)

    def resolve(self, sampled: Tensor, generator: torch.Generator) -> Tensor:
        return map_rows(self._survivors, sampled, max(self._rows.n, self._rows.m))

    def _survivors(self, sampled: Tensor) -> Tensor:
        overflows = less(self._limits, self._rows.times(as_numbers(sampled, torch.float64)))
        closed_to_small = as_numbers(overflows, torch.float32)
        if len(self._big.values) == 0:
            return sampled & (self._small.transposed().times(closed_to_small) == 0)
        bigs = self._big.times(as_numbers(sampled, torch.float32))
        evictions = self._small.transposed().times(closed_to_small + bigs)
        return sampled & (evictions + self._big.transposed().times((bigs - 1).relu_()) == 0)
