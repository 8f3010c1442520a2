"""Diversity as volume."""

from collections.abc import Iterator
from typing import Any, Self, cast

import torch
from torch import Tensor

from torchsubmod._core.attributes import hold
from torchsubmod._core.batches import as_row, problem_numbers
from torchsubmod._core.cache import Fingerprint, derived, fingerprint, forget_stale
from torchsubmod._core.chunks import as_rows, spans
from torchsubmod._core.entry_points import entry_point, traceable_entry_point
from torchsubmod._core.inputs import HOST, ArrayLike, as_floats, as_number, check_range
from torchsubmod._core.masks import members
from torchsubmod._core.memory import check_memory
from torchsubmod._pickles import Data
from torchsubmod.errors import InputError
from torchsubmod.objectives.base import SetFunction
from torchsubmod.objectives.builtin import BuiltinFunction
from torchsubmod.objectives.from_space import keeps_features, obstacle_in
from torchsubmod.objectives.log_determinant.arithmetic import (
    batch_submatrices,
    factorise,
    log_determinants,
    log_pivots,
    shadows,
    submatrices,
)
from torchsubmod.objectives.log_determinant.bounding import PivotBounding
from torchsubmod.objectives.log_determinant.definiteness import FEWER_ROWS, SMALL, Findings, examine, examine_batch
from torchsubmod.objectives.log_determinant.growth import CholeskyGrowth, compiled_volume
from torchsubmod.objectives.log_determinant.sources import (
    SEMIDEFINITE_METRICS,
    Kernel,
    StoredKernel,
    UnbuiltKernel,
    kernel_from_features,
)
from torchsubmod.objectives.log_determinant.unstored import UnstoredLogDeterminant
from torchsubmod.objectives.protocols.bounding import Bounding
from torchsubmod.objectives.protocols.compiled import Compiled
from torchsubmod.objectives.protocols.growing import BatchGrowth
from torchsubmod.objectives.similarity.building import as_gamma
from torchsubmod.objectives.similarity.metrics import Metric
from torchsubmod.objectives.similarity.space import Space

# Up to this diagonal, the rounding of a kernel from features can't matter beside a regularizer of 1.
_TRUSTED_DIAGONAL = 1.001


class LogDeterminant(BuiltinFunction, pickled_as="LogDeterminant"):
    """The MAP objective of a determinantal point process: f(S) = log det(K_S + regularizer·I).

    It is monotone if K is positive semidefinite and the regularizer is at least 1. The constructor checks K by a
    Cholesky factorisation, which takes n³/3 steps. If you change K later, the next solver checks it again.

    Args:
        kernel: K, `(*batch, n, n)` and symmetric, such that K + regularizer·I is positive definite.
        regularizer: ≥ 0.
    """

    has_closed_form = False
    _widens = True
    kernel: Tensor
    _found: Findings | None = None
    # Of the kernel as it was built from features, if it was semidefinite but for a rounding that doesn't matter.
    _trusted: Fingerprint | None = None

    @traceable_entry_point
    def __init__(
        self, kernel: ArrayLike, regularizer: float = 1.0, *, validate: bool = True, _is_semidefinite: bool = False
    ) -> None:
        regularizer = as_number("regularizer", regularizer)
        if isinstance(kernel, UnbuiltKernel):
            super().__init__(kernel.n, 0, kernel.batch_shape, validate)
            self._unbuilt, self.regularizer = kernel, regularizer
            return
        if validate and not _is_semidefinite and (shape := getattr(kernel, "shape", None)) and len(shape) == 2:
            device = kernel.device if isinstance(kernel, Tensor) else HOST
            what = f"Checking a kernel with {shape[0]:,} rows"
            check_memory((8 if isinstance(kernel, Tensor) else 12) * shape[0] ** 2, device, what, FEWER_ROWS)
        kernel = as_floats("kernel", kernel)
        if kernel.dim() < 2 or kernel.shape[-2] != kernel.shape[-1]:
            raise InputError(f"kernel has shape {tuple(kernel.shape)}, but must be square, or a batch of such.")
        super().__init__(kernel.shape[-1], 0, kernel.shape[:-2], validate)
        hold(self, "kernel", kernel)
        self.regularizer = regularizer
        if validate and _is_semidefinite:
            self._trusted = _trust_in(kernel)
        elif validate and self.batch_shape:
            examine_batch(kernel, regularizer)
        elif validate:
            self._found = examine(kernel, regularizer, fingerprint(kernel))

    @classmethod
    @traceable_entry_point
    def from_features(
        cls,
        X: ArrayLike,
        metric: Metric = "rbf",
        neighbors: None = None,
        *,
        gamma: float | None = None,
        quality: ArrayLike | None = None,
        validate: bool = True,
        dense: bool | None = None,
        **options: Any,
    ) -> Self:
        """Build the objective on the kernel K_ij = q_i q_j s_ij, where s is `similarity(X, metric, gamma=gamma)`.

        For dense features under "rbf", "cosine" and "dot", `select` works without building K. From float32 features, K
        is built in float64 if rounding errors could outweigh a positive regularizer.

        Args:
            metric: as in `similarity`, or "dot" for s = X·Xᵀ.
            neighbors: must be None, because a nearest-neighbour kernel is not positive semidefinite.
            quality: q, `(*batch, n)`, ≥ 0. By default every item has quality 1.
            dense: False keeps only the features and never builds K; see docs/large.md. That is the default if K doesn't
                fit in memory.
            options: the constructor's other arguments, such as `regularizer`.
        """
        if neighbors is not None:
            raise InputError("A kernel of nearest neighbours is not positive semidefinite, so neighbors must be None.")
        is_sparse = X.layout != torch.strided if isinstance(X, Tensor) else hasattr(X, "tocoo")
        obstacle = "sparse features or that metric" if is_sparse or metric not in SEMIDEFINITE_METRICS else None
        if keeps_features(dense, obstacle or obstacle_in(cls, LogDeterminant, validate, quality), X):
            return cast(
                Self, UnstoredLogDeterminant(Space(X, None, metric, as_gamma(gamma, metric)), quality, **options)
            )
        kernel = kernel_from_features(X, metric, gamma, quality, validate)
        if isinstance(kernel, UnbuiltKernel) and cls.__init__ is not LogDeterminant.__init__:
            # A subclass's own constructor expects a tensor.
            kernel = kernel.built(options.get("regularizer", 1.0))
        # That constructor need not know the option either.
        options |= {} if validate else {"validate": False}
        return cls(kernel, **options, _is_semidefinite=metric in SEMIDEFINITE_METRICS)

    def _to_data(self) -> Data:
        return super()._to_data() | {
            "kernel": self._features() or self.kernel,
            "regularizer": self.regularizer,
            "findings": self._found,
            "trusted": self._trusted,
        }

    @classmethod
    def _from_data(cls, **data: Any) -> Self:
        """With what the check found, so that no solver repeats it."""
        found, trusted = data.pop("findings"), data.pop("trusted")
        f = super()._from_data(**data)
        f._found, f._trusted = found, trusted
        return f

    def __getattr__(self, name: str) -> Any:
        if name == "kernel":
            self._build()
        return super().__getattr__(name)

    def _build(self) -> None:
        """Replace the features by their kernel, which from then on is the data."""
        if unbuilt := self._features():
            kernel = unbuilt.built(self.regularizer)
            self._trusted = _trust_in(kernel)
            # New dictionaries, because another thread may be reading the old ones.
            self._buffers = {"kernel": kernel, **self._buffers}
            self._modules = {name: part for name, part in self._modules.items() if part is not unbuilt}

    def _features(self) -> UnbuiltKernel | None:
        unbuilt = self._modules.get("_unbuilt")
        return unbuilt if isinstance(unbuilt, UnbuiltKernel) else None

    def _save_to_state_dict(self, *arguments: Any) -> None:
        self._build()
        super()._save_to_state_dict(*arguments)

    def _load_from_state_dict(self, *arguments: Any) -> None:
        self._build()
        super()._load_from_state_dict(*arguments)

    def _in_precision(self, dtype: torch.dtype) -> SetFunction:
        self._build()
        return super()._in_precision(dtype)

    @property
    def monotone(self) -> bool:  # type: ignore[override]
        return examine_batch(self.kernel, self.regularizer) if self.batch_shape else self._findings().is_monotone

    @entry_point
    def _findings(self) -> Findings:
        self._build()
        forget_stale(self)
        return self._present_findings()

    @derived
    def _present_findings(self) -> Findings:
        present = fingerprint(self.kernel)
        if self._found is None or self._found.source != (present, self.regularizer):
            self._found = examine(self.kernel, self.regularizer, present, is_semidefinite=present == self._trusted)
        return self._found

    def _check_data(self) -> None:
        self._findings()

    def _check_entries(self) -> None:
        if unbuilt := self._features():
            unbuilt.check_range(self.regularizer)
        else:
            check_range("kernel", self.kernel)

    def _refresh(self) -> None:
        """The kernels for sets keep nothing."""

    @entry_point
    def conditional_gain(self, private: ArrayLike, private_kernel: ArrayLike, nu: float = 1.0) -> "LogDeterminant":
        """Favour items that differ from some private items P, by the kernel K − nu² Cᵀ (K_P + regularizer·I)⁻¹ C.

        At nu = 1 the result is f(S ∪ P) − f(P).

        Args:
            private: C `(p, n)`, the kernel between the private items and the candidates.
            private_kernel: K_P `(p, p)`, the kernel among the private items.
        """
        self._check_single("this method")
        own, cross = LogDeterminant(private_kernel, self.regularizer), as_floats("private", private)
        if cross.shape != (own.n, self.n):
            raise InputError(f"private has shape {tuple(cross.shape)}, but needs ({own.n}, {self.n}).")
        check_range("private", cross)
        ridge = self.regularizer * torch.eye(own.n, dtype=torch.float64, device=self.device)
        factor = factorise(own.kernel.to(self.device).double() + ridge)
        shadow = as_number("nu", nu) * torch.linalg.solve_triangular(
            factor, cross.to(self.device).double(), upper=False
        )
        return LogDeterminant((self.kernel - shadow.T @ shadow).to(self.dtype), self.regularizer)

    def _factors(self, indices: Tensor, filled: Tensor) -> Tensor:
        if (unbuilt := self._features()) and indices.numel() * indices.shape[-1] < self.n**2:
            block = unbuilt.among(indices, self.regularizer)
        elif self.batch_shape:
            block = self.kernel[(*problem_numbers(self.kernel, 3), indices[..., None], indices[..., None, :])]
        else:
            return factorise(submatrices(self.kernel, self.regularizer, indices, filled))
        return factorise(batch_submatrices(block, self.regularizer, filled))

    def _in_chunks(self, masks: Tensor, columns: int) -> Iterator[tuple[Tensor, Tensor]]:
        """The sets as `members`. Each member takes so many working entries, and one for each of the others."""
        indices, filled = (part.view(*masks.shape[:-1], part.shape[-1]) for part in members(as_rows(masks)))
        width = self.batch_shape.numel() * indices.shape[-1] * max(indices.shape[-1], columns)
        for sets in spans(max(masks.shape[-2], 1), width, masks.device):
            yield indices[..., sets, :], filled[..., sets, :]

    def _values(self, masks: Tensor) -> Tensor:
        features = unbuilt.points.shape[-1] if (unbuilt := self._features()) else 0
        values = [log_determinants(self._factors(*sets)) for sets in self._in_chunks(masks, features)]
        return torch.cat(values, -1).to(self.dtype)

    def _values_and_gains(self, masks: Tensor) -> tuple[Tensor, Tensor]:
        values, gains = zip(*(self._with_gains(*sets) for sets in self._in_chunks(masks, self.n)), strict=True)
        return torch.cat(values, -1).to(self.dtype), torch.cat(gains, -2).to(self.dtype)

    def _with_gains(self, indices: Tensor, filled: Tensor) -> tuple[Tensor, Tensor]:
        kernel = self.kernel
        factors, own = self._factors(indices, filled), (*problem_numbers(kernel, 2), indices)
        columns = spans(max(self.n, 1), indices.numel(), indices.device)
        explained = torch.cat(
            [shadows(factors, kernel[..., span][own], filled).square().sum(-2) for span in columns], -1
        )
        diagonal = as_row(kernel.diagonal(0, -2, -1).double() + self.regularizer)
        return log_determinants(factors), log_pivots(diagonal, explained, factors, indices, filled)

    def _source(self) -> Kernel:
        return unbuilt.source() if (unbuilt := self._features()) else StoredKernel(self.kernel)

    def _compiled(self, problems: torch.Size) -> Compiled:
        # `greedy` alone has no problems. It reports its gains, so it takes the kernel's entries as exact.
        return compiled_volume(self._source(), self.regularizer, self.dtype if problems else torch.float64, problems)

    def for_selecting(self, problems: torch.Size) -> BatchGrowth:
        return CholeskyGrowth(self._source(), self.regularizer, self.dtype, problems)

    def for_bounding(self) -> Bounding:
        return PivotBounding(self, self.kernel, self.regularizer, self._findings)

    @property
    def _is_slow_on_large_sets(self) -> bool:  # type: ignore[override]
        return self.n > SMALL

    def _pass_size(self) -> float:
        # For sets of about √n members, and at least 30.
        return 10 * self.n * min(max(self.n**0.5, 30), self.n)


def _trust_in(kernel: Tensor) -> Fingerprint | None:
    """For a kernel that is semidefinite before it is rounded."""
    return fingerprint(kernel) if kernel.dim() == 2 and not (kernel.diagonal() > _TRUSTED_DIAGONAL).any() else None
