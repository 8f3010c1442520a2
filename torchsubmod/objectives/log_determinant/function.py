"""Diversity as volume."""

from typing import Any, Self

import torch
from torch import Tensor

from torchsubmod._core.cache import derived, forget_stale
from torchsubmod._core.chunks import map_rows, spans
from torchsubmod._core.entry_points import entry_point
from torchsubmod._core.fingerprints import fingerprint
from torchsubmod._core.inputs import HOST, ArrayLike, as_floats, as_number, check_range
from torchsubmod._core.masks import members
from torchsubmod._core.matrices import hold
from torchsubmod._core.memory import check_memory
from torchsubmod._core.roundoff import rounding_of
from torchsubmod.errors import InputError
from torchsubmod.objectives.builtin import BuiltinFunction
from torchsubmod.objectives.log_determinant import kernels
from torchsubmod.objectives.log_determinant.definiteness import FEWER_ROWS, SMALL, Findings, examine
from torchsubmod.objectives.protocols.changing import Growth, Windows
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

    @property
    def _is_slow_on_large_sets(self) -> bool:  # type: ignore[override]
        return self.n > SMALL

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
        kernel = similarity_matrix(X, metric, None, None, gamma, Room(FEWER_ROWS)).values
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
        factor = kernels.factorise(own.kernel.to(self.device).double() + ridge)
        cast = as_number("nu", nu) * torch.linalg.solve_triangular(factor, cross.to(self.device).double(), upper=False)
        return LogDeterminant((self.kernel - cast.T @ cast).to(self.dtype), self.regularizer)

    def _factors(self, indices: Tensor, filled: Tensor) -> tuple[Tensor, Tensor]:
        factors = kernels.factorise(kernels.submatrices(self.kernel, self.regularizer, indices, filled))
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
        casts = (kernels.shadows(factors, self.kernel[:, span][indices], filled) for span in columns)
        pivots = self._diagonal() - torch.cat([cast.square().sum(1) for cast in casts], 1)
        own = kernels.last_pivots(factors)
        pivots = pivots.scatter(1, indices, torch.where(filled, own, pivots.gather(1, indices)))
        return values, pivots.clamp(min=kernels.LEAST_PIVOT).log().to(self.dtype)

    def _value_errors(self, masks: Tensor, values: Tensor, given: Tensor | None = None) -> Tensor:
        if given is not None:
            return (self._value_errors(masks | given, values) + self._value_errors(given, values)) * (
                masks & ~given
            ).any(-1)
        return map_rows(self._errors_of, masks, int(masks.sum(-1).max()) ** 2 if masks.numel() else 1)

    def _errors_of(self, masks: Tensor) -> Tensor:
        """Factorising moves each entry by a share of its diagonals, which counts the more, the less its pivot keeps."""
        indices, filled = members(masks)
        pivots, diagonal = kernels.last_pivots(self._factors(indices, filled)[0]), self._diagonal()[indices]
        terms = diagonal / pivots + diagonal.log().abs() + pivots.log().abs()
        return rounding_of(indices.shape[1]) * terms.where(filled, 0).sum(1)

    def _diagonal(self) -> Tensor:
        return self.kernel.diagonal().double() + self.regularizer

    def _gains_and_errors(self, mask: Tensor) -> tuple[Tensor, Tensor]:
        (indices, filled), diagonal = members(mask[None]), self._diagonal()
        factors = self._factors(indices, filled)[0]
        pivots, inherited, everything = (
            diagonal.clone(),
            torch.zeros_like(diagonal),
            torch.arange(self.n, device=self.device),
        )
        for span in spans(self.n, indices.numel(), self.device):
            cast = kernels.shadows(factors, kernels.crossings(self.kernel, indices, everything[None, span]), filled)[0]
            pivots[span] -= cast.square().sum(0)
            # An outsider inherits the errors of the members that explain it.
            inherited[span] = diagonal[indices[0]] @ kernels.solve_lower(factors[0], cast, transposed=True).square()
        pivots.clamp_(min=kernels.LEAST_PIVOT)
        gains = pivots.log()
        is_rounded = (self.kernel.diagonal() != 0) | (inherited > 0)
        highest = (pivots + rounding_of(indices.numel()) * (diagonal + inherited) * is_rounded).log()
        return gains, highest - gains + rounding_of(0) * highest.abs()

    def _least_gains(self, is_quick: bool) -> tuple[Tensor, Tensor]:
        least = self._findings().least_gains.to(self.device)
        return least, rounding_of(0) * least.abs()

    def _work(self, count: int) -> float:
        # For sets of about √n members, and at least 30.
        size = min(max(self.n**0.5, 30), self.n)
        return 5e3 + size**2 * 20 + (self.n * size * (6 + size / 20) if count else self.n)

    def _growth(self) -> Growth:
        return kernels.CholeskyGrowth(self.kernel, self.regularizer)

    def _windows(self, masks: Tensor, elements: Tensor, factor: float) -> Windows:
        return kernels.SweptWindows(self.kernel, self.regularizer, masks, elements, factor)
