"""A score for each element, and one of any sign for each pair."""

import math

import torch
from torch import Tensor

from torchsubmod._core.attributes import hold
from torchsubmod._core.chunks import spans
from torchsubmod._core.inputs import ArrayLike, as_vectors, check_range, require
from torchsubmod._core.matrices import Matrix, SparseMatrix
from torchsubmod._core.matrix_inputs import as_matrices, check_entries, with_weights
from torchsubmod.errors import InputError
from torchsubmod.objectives.quadratic.arithmetic import Form, PairForm
from torchsubmod.objectives.quadratic.pairwise import Pairwise

# Mirrored entries may differ by so many of their precision's epsilons, as those of computed distances do.
_ASYMMETRY = 256


class Quadratic(Pairwise, pickled_as="Quadratic"):
    """A value for each chosen element and each chosen pair: f(S) = Σ_{i∈S} w_i + Σ_{i<j∈S} q_ij.

    With distances as `pairs`, under `Exactly`, this is max-sum diversity. The cut of a symmetric matrix W with weights
    of any sign is `Quadratic(-2 * W, W.sum(1))`.

    If no pair is negative, `maximize` solves a minimum cut, also under `Requires`. The result is exact if there is no
    other constraint, and usually close to the optimum under a budget.

    A positive pair makes f non-submodular, and so does subtracting a `GraphCut`. `maximize`, `cover`, `select` and the
    default method of `greedy` still accept f. There is then no `guarantee`. The bound stays valid, but for dense pairs
    it is often far above the optimum. `relax`, `relax_and_round`, `prune`, `Sharded`, the other methods of `greedy` and
    `SubsetSelector.partial_fit` refuse such an f.

    Args:
        pairs: q, `(*batch, n, n)` or sparse `(n, n)`, of any sign. It is symmetric, and its diagonal is 0.
        weights: w, `(*batch, n)`, of any sign. By default they are 0.

    Example:
        >>> projects = ts.Quadratic([[0, 6, 0], [6, 0, -4], [0, -4, 0]], weights=[-1, -1, 3])
        >>> ts.maximize(projects).indices.tolist()  # the first two pay only together
        [0, 1]
    """

    weights: Tensor
    _pickled_attributes = "pairs", "weights"

    def __init__(self, pairs: ArrayLike, weights: ArrayLike | None = None, *, validate: bool = True) -> None:
        matrix = as_matrices("pairs", pairs, "", validate=False)
        if matrix.n != matrix.m:
            raise InputError(
                f"pairs has shape {(*matrix.batch_shape, matrix.n, matrix.m)}, but must be a square matrix, with a "
                "row and a column for each element."
            )
        weights = matrix.values.new_zeros(matrix.n) if weights is None else weights
        matrix, weights, batch_shape = with_weights(
            "pairs", matrix, as_vectors("weights", weights, matrix.n, validate=False)
        )
        super().__init__(matrix.n, 0, batch_shape, validate)
        self.pairs = matrix
        hold(self, "weights", weights)
        if validate:
            self._check_data()

    def _data(self) -> list[Tensor]:
        return [self.pairs.values]

    def _check_data(self) -> None:
        check_entries("pairs", self.pairs, "", low=-math.inf)
        check_range("weights", self.weights)
        with torch.no_grad():
            (_check_listed if isinstance(self.pairs, SparseMatrix) else _check_dense)(self.pairs)

    def _form(self) -> Form:
        self._refresh()
        return PairForm(self.pairs, -0.5, self.weights)


_ON_THE_DIAGONAL = "the diagonal must be 0. Set it to 0, and put what an element is worth alone into weights"


def _check_dense(pairs: Matrix) -> None:
    values = pairs.values
    diagonal = values.diagonal(0, -2, -1)
    if len(places := diagonal.nonzero()):
        first = places[0].tolist()
        require(diagonal == 0, "pairs", diagonal, _ON_THE_DIAGONAL, lambda _: [*first, first[-1]])
    for span in spans(pairs.n, pairs.m * pairs.batch_shape.numel(), values.device):
        own, mirrored = values[..., span, span.start :], values[..., span.start :, span].mT
        if not torch.equal(own, mirrored) and len(places := _differ(own, mirrored, own.abs().mean()).nonzero()):
            *problem, row, column = place = tuple(places[0].tolist())
            raise _asymmetry(problem, span.start + row, span.start + column, own[place], mirrored[place])


def _check_listed(pairs: Matrix) -> None:
    assert isinstance(pairs, SparseMatrix)
    is_valid = (pairs.rows != pairs.columns) | (pairs.values == 0)
    require(is_valid, "pairs", pairs.values, _ON_THE_DIAGONAL, pairs.position)
    keys, wanted = pairs.rows * pairs.m + pairs.columns, pairs.columns * pairs.m + pairs.rows
    for span in spans(len(keys), 4, keys.device):
        own, found = pairs.values[span], torch.searchsorted(keys, wanted[span]).clamp_(max=len(keys) - 1)
        mirrored = pairs.values[found] * (keys[found] == wanted[span])
        if len(places := _differ(own, mirrored, own.abs().mean()).nonzero()):
            entry = int(places[0])
            raise _asymmetry([], *pairs.position(span.start + entry), own[entry], mirrored[entry])


def _differ(own: Tensor, mirrored: Tensor, typical: Tensor) -> Tensor:
    # A few huge entries must not excuse the others.
    sizes = own.abs().maximum(mirrored.abs())
    return (own - mirrored).abs() > _ASYMMETRY * torch.finfo(own.dtype).eps * sizes.maximum(
        typical.minimum(1e3 * sizes)
    )


def _asymmetry(problem: list[int], row: int, column: int, own: Tensor, mirrored: Tensor) -> InputError:
    return InputError(
        f"pairs{[*problem, row, column]} is {own.cpu().numpy()!s} and pairs{[*problem, column, row]} is "
        f"{mirrored.cpu().numpy()!s}, but pairs must be symmetric. If it lists each pair once, add its transpose. "
        "Otherwise take the mean of the two."
    )
