"""Diversity as volume."""

from typing import Any, Self

import torch
from torch import Tensor

from torchsubmod._cache import derived
from torchsubmod._chunks import spans
from torchsubmod._inputs import HOST, ArrayLike, as_floats, as_number, check_range
from torchsubmod._masks import members
from torchsubmod._matrix import hold
from torchsubmod._memory import check_memory
from torchsubmod.errors import InputError
from torchsubmod.objectives import _cholesky
from torchsubmod.objectives._metrics import Metric
from torchsubmod.objectives.builtin import BuiltinFunction
from torchsubmod.objectives.incremental import Growth, Windows
from torchsubmod.objectives.similarity import similarity_matrix

_SEMIDEFINITE_METRICS = ("rbf", "cosine")
_ASYMMETRY, _TILE = 1e-5, 512


class LogDeterminant(BuiltinFunction):
    """f(S) = log det(K_S + regularizer·I), the MAP objective of a determinantal point process.

    It is monotone if K is positive semidefinite and the regularizer is at least 1. Building it checks K by a
    Cholesky factorisation, which takes n³/3 steps. If you change K later, keep it semidefinite.

    Args:
        kernel: `(n, n)`, symmetric, such that K + regularizer·I is positive definite.
        regularizer: ≥ 0.
    """

    has_closed_form = False
    roundoff = 2.0**-30
    _widens = True
    kernel: Tensor

    def __init__(self, kernel: ArrayLike, regularizer: float = 1.0, *, _is_semidefinite: bool = False) -> None:
        if not _is_semidefinite and (shape := getattr(kernel, "shape", None)):
            device = kernel.device if isinstance(kernel, Tensor) else HOST
            what = f"Checking a kernel with {shape[0]:,} rows"
            check_memory(12 * shape[0] ** 2, device, what, "Use fewer candidates, or FacilityLocation with neighbors=")
        kernel = as_floats("kernel", kernel)
        if kernel.dim() != 2 or kernel.shape[0] != kernel.shape[1]:
            raise InputError(f"kernel has shape {tuple(kernel.shape)}, but must be square.")
        super().__init__(len(kernel))
        hold(self, "kernel", kernel)
        self.regularizer = as_number("regularizer", regularizer)
        is_trusted = _is_semidefinite and self.regularizer >= 1
        self._has_large_pivots = is_trusted or _check(kernel.detach(), self.regularizer)

    @property
    def monotone(self) -> bool:  # type: ignore[override]
        return self._has_large_pivots or self._gains_at_the_end()

    @derived
    def _gains_at_the_end(self) -> bool:
        """Whether every element adds to all the others. A small block usually refutes it at once."""
        for size in min(self.n, _TILE), self.n:
            factor = _shifted_factor(self.kernel.detach()[:size, :size], self.regularizer)
            if factor is None or (torch.cholesky_inverse(factor).diagonal() > 1).any():
                return False
        return True

    @classmethod
    def from_features(
        cls, X: ArrayLike, metric: Metric = "rbf", neighbors: None = None, *, gamma: float | None = None, **options: Any
    ) -> Self:
        """The objective on `similarity(X, ...)`. With "rbf" and "cosine" the kernel needs no check."""
        if neighbors is not None:
            raise InputError("A kernel of nearest neighbours is not positive semidefinite, so neighbors must be None.")
        kernel = similarity_matrix(X, metric, None, None, gamma).values
        return cls(kernel, **options, _is_semidefinite=metric in _SEMIDEFINITE_METRICS)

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
        factor = _cholesky.factorise(own.kernel.to(ridge) + ridge)
        cast = as_number("nu", nu) * torch.linalg.solve_triangular(factor, cross.to(ridge), upper=False)
        return LogDeterminant((self.kernel - cast.T @ cast).to(self.dtype), self.regularizer)

    def _factors(self, indices: Tensor, filled: Tensor) -> tuple[Tensor, Tensor]:
        factors = _cholesky.factorise(_cholesky.submatrices(self.kernel, self.regularizer, indices, filled))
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
        cast = _cholesky.shadows(factors, self.kernel[indices], filled)
        pivots = self.kernel.diagonal().double() + self.regularizer - cast.square().sum(1)
        identity = torch.eye(indices.shape[1], dtype=factors.dtype, device=factors.device)
        own = 1 / torch.linalg.solve_triangular(factors, identity, upper=False).square().sum(1)
        pivots = pivots.scatter(1, indices, torch.where(filled, own, pivots.gather(1, indices)))
        return values, pivots.clamp(min=2.0**-1000).log().to(self.dtype)

    def _cancellation(self) -> float:
        # Logarithms of either sign add up, and a small regularizer makes the pivots ill-conditioned.
        largest = float(self.kernel.diagonal().max()) if self.n else 0.0
        return 2.0**-46 * self.n**0.5 * (1 + largest / max(self.regularizer, 2.0**-20 * largest, 2.0**-1000))

    def _work(self, count: int) -> float:
        # For sets of about √n members, and at least 30.
        size = min(max(self.n**0.5, 30), self.n)
        return 5e3 + size**2 * 20 + (self.n * size * (6 + size / 20) if count else self.n)

    def _growth(self) -> Growth:
        return _cholesky.CholeskyGrowth(self.kernel, self.regularizer)

    def _windows(self, masks: Tensor, elements: Tensor, factor: float) -> Windows:
        return _cholesky.SweptWindows(self.kernel, self.regularizer, masks, elements, factor)


def _check(kernel: Tensor, regularizer: float) -> bool:
    """Refuse a kernel for which f is not defined, and say whether every pivot is known to be at least 1."""
    if not len(kernel):
        return True
    check_range("kernel", kernel)
    _check_symmetry(kernel)
    rounding = torch.finfo(kernel.dtype).eps * len(kernel) ** 0.5 * float(kernel.diagonal().abs().max())
    # If K + (λ − 1)·I is semidefinite, every pivot of K + λI is at least 1.
    if regularizer >= 1 and _shifted_factor(kernel, regularizer - 1 + min(rounding, 1e-6)) is not None:
        return True
    # A kernel that passes only thanks to rounding errors is refused as well.
    margin = 0 if regularizer > rounding else rounding
    if _shifted_factor(kernel, regularizer - margin) is None:
        raise _cholesky.not_positive_definite()
    return False


def _shifted_factor(kernel: Tensor, shift: float) -> Tensor | None:
    matrix = kernel.to(torch.float64, copy=True)
    matrix.diagonal().add_(shift)
    return _cholesky.factor_in_place(matrix)


def _check_symmetry(kernel: Tensor) -> None:
    allowed = _ASYMMETRY * float(kernel.diagonal().abs().max())
    for start in range(0, len(kernel), _TILE):
        for other in range(start, len(kernel), _TILE):
            rows, columns = slice(start, start + _TILE), slice(other, other + _TILE)
            if (differences := (kernel[rows, columns] - kernel[columns, rows].T).abs_()).amax() > allowed:
                i, j = (int(place) for place in (differences > allowed).nonzero()[0])
                i, j = i + start, j + other
                raise InputError(
                    f"kernel[{i}, {j}] is {float(kernel[i, j]):g} and kernel[{j}, {i}] is {float(kernel[j, i]):g}, "
                    "but the kernel must be symmetric. Pass (kernel + kernel.T) / 2."
                )
