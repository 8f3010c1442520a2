"""Rules for pairs of elements: one needs the other, or they exclude each other."""

from collections.abc import Iterable

import torch
from torch import Tensor

from torchsubmod._core.inputs import ArrayLike, as_count, as_tensor, require
from torchsubmod._core.matrices import SparseMatrix
from torchsubmod._kernels.cliques import clique_cover
from torchsubmod.constraints.base import Constraint
from torchsubmod.constraints.linear import SignedRows
from torchsubmod.constraints.protocols import Clauses
from torchsubmod.constraints.quotas import _Pivoted, membership
from torchsubmod.errors import InputError


class Requires(SignedRows, pickled_as="Requires"):
    """Prerequisites: for each pair (a, b), a may be chosen only together with b.

    Args:
        pairs: `(count, 2)` indices. They may form chains and cycles. The elements of a cycle are chosen all together or
            not at all.
    """

    def __init__(self, n: int, pairs: ArrayLike) -> None:
        n = as_count("n", n)
        self._pairs = pairs = _distinct(_as_pairs(pairs, n), n)
        rows = torch.arange(len(pairs), device=pairs.device).repeat_interleave(2)
        signs = torch.tensor([1.0, -1.0], dtype=torch.float64, device=pairs.device).repeat(len(pairs))
        matrix = SparseMatrix.from_entries(rows, pairs.flatten(), signs, len(pairs), n)
        super().__init__(matrix, signs.new_zeros(len(pairs)), ["prerequisites"] * len(pairs))
        self._keep_arguments(n=n, pairs=pairs)

    def _clauses(self) -> Clauses[Constraint]:
        return _of_pairs(Requires, self.n, self._pairs, "element {} needs element {}")

    def __repr__(self) -> str:
        return f"Requires(n={self.n}, pairs={len(self._pairs):,})"


class Conflicts(_Pivoted, pickled_as="Conflicts"):
    """Incompatible elements: for each pair (a, b), at most one of the two may be chosen.

    The pairs are covered by cliques, and the polytope has one inequality for each clique. With more than 20,000 such
    inequalities the LP is solved only approximately, and `relax_and_round` has no guarantee.

    Args:
        pairs: `(count, 2)` indices, in either order. There may be millions.
    """

    def __init__(self, n: int, pairs: ArrayLike) -> None:
        n = as_count("n", n)
        pairs = _as_pairs(pairs, n)
        for place in (pairs[:, 0] == pairs[:, 1]).nonzero()[:1, 0].tolist():
            raise InputError(
                f"pairs[{place}] is {tuple(pairs[place].tolist())}, but an element can't conflict with itself. Drop "
                "that pair. To rule the element out, use Fixed."
            )
        self._pairs = pairs = _distinct(pairs.sort(1).values, n)
        graph = membership(pairs.flatten(), pairs.flip(1).flatten(), n, n)
        cliques, members = map(torch.from_numpy, clique_cover(graph.row_starts().numpy(), graph.columns.numpy()))
        count = int(cliques[-1]) + 1 if len(cliques) else 0
        super().__init__(membership(cliques, members, count, n), graph.values.new_ones(count))
        self._keep_arguments(n=n, pairs=pairs)

    def _clauses(self) -> Clauses[Constraint]:
        return _of_pairs(Conflicts, self.n, self._pairs, "element {} conflicts with element {}")

    def __repr__(self) -> str:
        return f"Conflicts(n={self.n}, pairs={len(self._pairs):,})"


def _of_pairs(kind: type[Requires | Conflicts], n: int, pairs: Tensor, words: str) -> Clauses[Constraint]:
    return Clauses(len(pairs), lambda kept: kind(n, pairs[kept]), lambda place: words.format(*pairs[place].tolist()))


def _as_pairs(data: ArrayLike, n: int) -> Tensor:
    """`(count, 2)` on the host."""
    is_sparse = hasattr(data, "tocoo") or (isinstance(data, Tensor) and data.layout != torch.strided)
    if isinstance(data, Iterable) and not hasattr(data, "shape"):
        data = list(data)
    pairs = data if is_sparse else as_tensor("pairs", data).detach().cpu()
    if tuple(pairs.shape) == (0,):
        pairs = pairs.view(0, 2)
    if is_sparse or pairs.dim() != 2 or pairs.shape[1] != 2 or pairs.dtype == torch.bool:
        raise InputError(
            f"pairs has shape {tuple(pairs.shape)}, but must list two indices in each row, as in [(0, 1), (4, 2)]. "
            "For an adjacency matrix A, pass np.transpose(A.nonzero())."
        )
    is_valid = (pairs >= 0) & (pairs < n) & (pairs == pairs.long())
    require(is_valid, "pairs", pairs, f"must name an element, by a whole number from 0 to {n - 1}")
    return pairs.long()


def _distinct(pairs: Tensor, n: int) -> Tensor:
    keys = (pairs[:, 0] * n + pairs[:, 1]).unique()
    return torch.stack([keys // n, keys % n], 1)
