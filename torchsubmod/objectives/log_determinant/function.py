"""Diversity as volume."""

from typing import Any, Self

import torch
from torch import Tensor

from torchsubmod._core.cache import derived, forget_stale
from torchsubmod._core.cholesky import last_pivots
from torchsubmod._core.chunks import spans
from torchsubmod._core.costs import work_of
from torchsubmod._core.entry_points import entry_point
from torchsubmod._core.fingerprints import fingerprint
from torchsubmod._core.inputs import HOST, ArrayLike, as_floats, as_number, check_range
from torchsubmod._core.masks import members
from torchsubmod._core.matrices import hold
from torchsubmod._core.memory import check_memory
from torchsubmod.errors import InputError
from torchsubmod.objectives.builtin import BuiltinFunction
from torchsubmod.objectives.log_determinant.bounding import PivotBounding
from torchsubmod.objectives.log_determinant.definiteness import FEWER_ROWS, SMALL, Findings, examine
from torchsubmod.objectives.log_determinant.kernels import LEAST_PIVOT, factorise, shadows, submatrices
from torchsubmod.objectives.log_determinant.moves import CholeskyGrowth, SweptChanges
from torchsubmod.objectives.protocols.bounding import Bounding
from torchsubmod.objectives.protocols.changing import Changes
from torchsubmod.objectives.protocols.costing import Workload
from torchsubmod.objectives.protocols.growing import Growth
from torchsubmod.objectives.similarity.building import Room, similarity_matrix
from torchsubmod.objectives.similarity.metrics import Metric

_SEMIDEFINITE_METRICS = ("rbf", "cosine")


class LogDeterminant(BuiltinFunction):
    """f(S) = log det(K_S + regularizer·I), the MAP objective of a determinantal point process.

    It is monotone if K is positive semidefinite and the regularizer is at least 1. Building it checks K by a
    Cholesky factorisation, which takes n³/3 steps. If K changes later, the next solver checks it again.

    Args:
        kernel: `(n, n)`, symmetric, such that K + regularizer·I is positive definite.
        regularizer: ≥ 0.
    """

    has_closed_form = False
    _widens = True
    kernel: Tensor
    _found: Findings | None = None

    @entry_point
    def __init__(self, kernel: ArrayLike, regularizer: float = 1.0, *, _is_semidefinite: bool = False) -> None:
        if not _is_semidefinite and (shape := getattr(kernel, "shape", None)):
            device = kernel.device if isinstance(kernel, Tensor) else HOST
            what = f"Checking a kernel with {shape[0]:,} rows"
            check_memory((8 if isinstance(kernel, Tensor) else 12) * shape[0] ** 2, device, what, FEWER_ROWS)
        kernel = as_floats("kernel", kernel)
        if kernel.dim() != 2 or kernel.shape[0] != kernel.shape[1]:
            raise InputError(f"kernel has shape {tuple(kernel.shape)}, but must be square.")
        super().__init__(len(kernel))
        hold(self, "kernel", kernel)
        self.regularizer = as_number("regularizer", regularizer)
        self._found = examine(kernel, self.regularizer, _is_semidefinite)

    @property
    def monotone(self) -> bool:  # type: ignore[override]
        return self._findings().is_monotone

    @entry_point
    def _findings(self) -> Findings:
        forget_stale(self)
        return self._present_findings()

    @derived
    def _present_findings(self) -> Findings:
        if self._found is None or self._found.source != (fingerprint(self.kernel), self.regularizer):
            self._found = examine(self.kernel, self.regularizer)
        return self._found

    def _check_data(self) -> None:
        self._findings()

    def _refresh(self) -> None:
        """The kernels for sets keep nothing."""

    @classmethod
    @entry_point
    def from_features(
        cls, X: ArrayLike, metric: Metric = "rbf", neighbors: None = None, *, gamma: float | None = None, **options: Any
    ) -> Self:
        """The objective on `similarity(X, ...)`. With "rbf" and "cosine" the kernel needs no check."""
        if neighbors is not None:
            raise InputError("A kernel of nearest neighbours is not positive semidefinite, so neighbors must be None.")
        kernel = similarity_matrix(X, metric, None, None, gamma, Room(FEWER_ROWS)).matrix.values
        return cls(kernel, **options, _is_semidefinite=metric in _SEMIDEFINITE_METRICS)

    @entry_point
    def conditional_gain(self, private: ArrayLike, private_kernel: ArrayLike, nu: float = 1.0) -> "LogDeterminant":
        """The objective on K − ν² Cᵀ (K_P + regularizer·I)⁻¹ C. At ν = 1 that is f(S ∪ P) − f(P).

        Args:
            private: C `(p, n)`, the kernel between the private items and the candidates.
            private_kernel: K_P `(p, p)`.
        """
        own, cross = LogDeterminant(private_kernel, self.regularizer), as_floats("private", private)
        if cross.shape != (own.n, self.n):
            raise InputError(f"private has shape {tuple(cross.shape)}, but needs ({own.n}, {self.n}).")
        check_range("private", cross)
        ridge = self.regularizer * torch.eye(own.n, dtype=torch.float64, device=self.device)
        factor = factorise(own.kernel.to(self.device).double() + ridge)
        cast = as_number("nu", nu) * torch.linalg.solve_triangular(factor, cross.to(self.device).double(), upper=False)
        return LogDeterminant((self.kernel - cast.T @ cast).to(self.dtype), self.regularizer)

    def _factors(self, indices: Tensor, filled: Tensor) -> tuple[Tensor, Tensor]:
        factors = factorise(submatrices(self.kernel, self.regularizer, indices, filled))
        return factors, 2 * factors.diagonal(dim1=1, dim2=2).log().sum(1).to(self.dtype)

    def _values(self, masks: Tensor) -> Tensor:
        indices, filled = members(masks)
        chunks = spans(max(len(masks), 1), indices.shape[1] ** 2, masks.device)
        return torch.cat([self._factors(indices[sets], filled[sets])[1] for sets in chunks])

    def _values_and_gains(self, masks: Tensor) -> tuple[Tensor, Tensor]:
        indices, filled = members(masks)
        chunks = spans(max(len(masks), 1), indices.shape[1] * self.n, masks.device)
        values, gains = zip(*(self._with_gains(indices[sets], filled[sets]) for sets in chunks), strict=True)
        return torch.cat(values), torch.cat(gains)

    def _with_gains(self, indices: Tensor, filled: Tensor) -> tuple[Tensor, Tensor]:
        factors, values = self._factors(indices, filled)
        columns = spans(max(self.n, 1), indices.numel(), indices.device)
        casts = (shadows(factors, self.kernel[:, span][indices], filled) for span in columns)
        pivots = (
            self.kernel.diagonal().double() + self.regularizer - torch.cat([cast.square().sum(1) for cast in casts], 1)
        )
        own = last_pivots(factors)
        pivots = pivots.scatter(1, indices, torch.where(filled, own, pivots.gather(1, indices)))
        return values, pivots.clamp(min=LEAST_PIVOT).log().to(self.dtype)

    def for_growing(self) -> Growth:
        return CholeskyGrowth(self.kernel, self.regularizer)

    def for_changing(self) -> Changes:
        return SweptChanges(self, self.kernel, self.regularizer)

    def for_bounding(self) -> Bounding:
        return PivotBounding(self, self.kernel, self.regularizer, self._findings)

    def for_costing(self) -> Workload:
        # For sets of about √n members, and at least 30.
        n, size = self.n, min(max(self.n**0.5, 30), self.n)
        factor = work_of(steps=1.25, lookups=4 * size**2)
        gains = factor + work_of(entries=6 * n * size, products=1.5 * n * size**2)
        return Workload(factor + work_of(entries=n), gains, is_slow_on_large_sets=n > SMALL)
