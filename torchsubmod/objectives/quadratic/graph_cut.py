"""Cuts, and their relatives that trade relevance against redundancy."""

from torchsubmod._core.inputs import ArrayLike, as_number
from torchsubmod._core.matrix_inputs import as_further_rows, as_matrices, check_entries
from torchsubmod.errors import InputError
from torchsubmod.objectives.base import SetFunction
from torchsubmod.objectives.modular import Modular
from torchsubmod.objectives.quadratic.arithmetic import CutForm, Form
from torchsubmod.objectives.quadratic.pairwise import Pairwise
from torchsubmod.objectives.similarity.building import FromFeatures

_REMEDY = "A cut with negative weights is not submodular. Write it as Quadratic(-2 * weights, weights.sum(1))"


class GraphCut(FromFeatures, Pairwise, pickled_as="GraphCut"):
    """The weight of a cut: f(S) = Σ_{i∈S, j} w_ij − tradeoff · Σ_{i,j∈S} w_ij.

    `f - GraphCut(W)` charges for the boundary of a region, if W holds the length of each shared border.

    Args:
        weights: `(*batch, n, n)`, or sparse `(n, n)`, ≥ 0. w_ij weighs the arc from i to j, so an undirected graph is a
            symmetric matrix.
        tradeoff: ≥ 0. At 1, f is the weight of the arcs that leave S. Above 1, f can be negative.
    """

    _may_represent_others = False
    _copies = 1, 2
    _pickled_attributes = "weights", "tradeoff"

    def __init__(self, weights: ArrayLike, tradeoff: float = 1.0, *, validate: bool = True) -> None:
        matrix = as_matrices("weights", weights, _REMEDY, validate)
        if matrix.n != matrix.m:
            raise InputError(
                f"weights has shape {(*matrix.batch_shape, matrix.n, matrix.m)}, but an adjacency matrix is square."
            )
        super().__init__(matrix.n, 0, matrix.batch_shape, validate)
        self.weights = matrix
        self.tradeoff = as_number("tradeoff", tradeoff)

    def mutual_information(self, query: ArrayLike) -> Modular:
        """Favour items like a query: 2·tradeoff · Σ_{i∈S, q} w_qi, for the query items' similarities `(q, n)`."""
        self._check_single("this method")
        return Modular(2 * self.tradeoff * as_further_rows("query", query, self.weights).column_sums())

    def conditional_gain(self, private: ArrayLike, nu: float = 1.0) -> SetFunction:
        """Avoid items like the private ones: f(S) − 2·tradeoff·nu · Σ_{i∈S, p} w_pi, for similarities `(p, n)`."""
        self._check_single("this method")
        overlaps = as_further_rows("private", private, self.weights).column_sums()
        return self + Modular(-2 * self.tradeoff * as_number("nu", nu) * overlaps)

    def is_nonnegative(self) -> bool:
        return self.tradeoff <= 1 or super().is_nonnegative()

    def _check_data(self) -> None:
        check_entries("weights", self.weights, _REMEDY)
        as_number("tradeoff", self.tradeoff)

    def _form(self) -> Form:
        self._refresh()
        return CutForm(self.weights, self.tradeoff)
