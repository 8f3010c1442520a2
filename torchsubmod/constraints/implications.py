"""The rows that say "if this, then that", as a graph on literals: 2i says that element i is out, and 2i + 1 in."""

import numpy as np
from torch import Tensor

from torchsubmod._core.inputs import HOST
from torchsubmod._core.matrices import SparseMatrix
from torchsubmod._core.stopping import require_time
from torchsubmod._kernels.rows import Array

# The shortest rows count, until they imply so much. A row implies its length squared, so past the first few
# implications their number must also stay in step with the entries, which is what the rest of a search costs.
_MOST_IMPLICATIONS, _FEW_IMPLICATIONS, _IMPLICATIONS_PER_ENTRY = 2**23, 2**20, 8


def cliques_among(matrix: SparseMatrix, limits: Tensor) -> Tensor:
    """The rows that allow at most one of some literals, as a clique of conflicts does, or x_a + (1 − x_b) ≤ 1."""
    sizes, lengths = matrix.row_sizes(), matrix.row_starts().diff()
    room = limits + matrix.signed_sums()[1]
    is_clique = matrix.with_values(matrix.values.abs()).even_rows() & (sizes <= room) & (room < 2 * sizes)
    counts = lengths * (lengths - 1) * is_clique
    most = min(_FEW_IMPLICATIONS + _IMPLICATIONS_PER_ENTRY * len(matrix.values), _MOST_IMPLICATIONS)
    if counts.sum() > most:
        order = counts.argsort(stable=True)
        is_clique[order[counts[order].cumsum(0) > most]] = False
    return is_clique


def implications_of(matrix: SparseMatrix, is_clique: Tensor) -> tuple[Array, Array]:
    """On the host: the literals that each literal forces, and where those of each begin."""
    cliques, count = matrix.where(is_clique[matrix.rows]).copy_on(HOST), 2 * matrix.m
    require_time(2e-8 * int(cliques.row_starts().diff().square().sum()))
    literals, (own, others) = 2 * cliques.columns + (cliques.values > 0), cliques.entries_in(cliques.rows)
    keys = np.sort((literals[own] * count + (literals[others] ^ 1))[own != others].numpy())
    keys = keys[np.diff(keys, prepend=-1) > 0]
    return keys % max(count, 1), np.searchsorted(keys, count * np.arange(count + 1))
