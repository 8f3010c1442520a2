"""The log-determinant on more points than a kernel could hold."""

import copy
import math

import torch
from torch import Tensor

from torchsubmod._core.attributes import hold
from torchsubmod._core.batches import SINGLE
from torchsubmod._core.cholesky import last_pivots, solve_lower
from torchsubmod._core.chunks import spans
from torchsubmod._core.inputs import ArrayLike, as_number, as_vector, check_range
from torchsubmod._core.memory import check_memory
from torchsubmod._core.numerics import rounding_of
from torchsubmod.objectives.from_space import OnSpace
from torchsubmod.objectives.log_determinant.arithmetic import LEAST_PIVOT, factorise, log_determinants
from torchsubmod.objectives.log_determinant.growth import CholeskyGrowth, compiled_volume
from torchsubmod.objectives.log_determinant.sources import FeatureKernel, UnbuiltKernel
from torchsubmod.objectives.protocols.compiled import Compiled
from torchsubmod.objectives.protocols.growing import BatchGrowth, CompiledGrowth, Growth
from torchsubmod.objectives.protocols.sketching import Sketching, by_lot, by_rank
from torchsubmod.objectives.similarity.space import Space

# The pool's factor and features have about so many entries, but it has at least so many elements for each member.
_ENTRIES, _FEWEST_EACH = 2**24, 3
# Ranking the outsiders may take so many multiplications. Beyond that, a sample of them is ranked.
_MOST_PRODUCTS = 2**36
# This share of the pool is drawn at random, since the best outsiders may all be alike.
_DRAWN = 0.25


class UnstoredLogDeterminant(OnSpace, pickled_as="log-determinant on features"):
    """What `LogDeterminant.from_features` returns in that case, for dense features and a semidefinite metric."""

    quality: Tensor | None
    # In a sketch, the only elements that gain anything.
    _pool: Tensor | None = None
    _pickled_attributes = "space", "quality", "regularizer"

    def __init__(self, space: Space, quality: ArrayLike | None, regularizer: float = 1.0) -> None:
        super().__init__(space)
        self.regularizer = as_number("regularizer", regularizer)
        quality = None if quality is None else as_vector("quality", quality, self.n, low=0).detach().to(self.device)
        hold(self, "quality", quality)

    def _has_data(self) -> bool:
        return self._pool is None

    @property
    def monotone(self) -> bool:  # type: ignore[override]
        return self.regularizer >= 1

    def _check_data(self) -> None:
        super()._check_data()
        if self.quality is not None:
            check_range("quality", self.quality, 0)

    def _kernel(self, elements: Tensor) -> FeatureKernel:
        space, quality = self.space, None if self.quality is None else self.quality[elements].double()[:, None]
        points, metric = space.take(space.candidates, elements).values, str(space.metric)
        if metric == "rbf":
            return FeatureKernel.of(metric, points - space.extent().middle, quality, space.extent().gamma)
        return FeatureKernel(metric, points * math.sqrt(0.5 if metric == "cosine" else 1), quality)

    def _factor(self, kernel: FeatureKernel) -> Tensor:
        size = len(kernel.points)
        check_memory(8 * size**2, self.device, f"The log-determinant of {size:,} elements", "Allow fewer elements")
        matrix = kernel.whole(torch.float64)
        matrix.diagonal().add_(self.regularizer)
        return factorise(matrix[None])[0]

    def _values(self, masks: Tensor) -> Tensor:
        values = [log_determinants(self._factor(self._kernel(mask.nonzero()[:, 0]))) for mask in masks]
        return torch.stack(values).to(self.dtype) if values else masks.new_zeros(0, dtype=self.dtype)

    def gains_of(self, mask: Tensor, elements: Tensor) -> Tensor:
        """`gains` of one set for some elements and its members, and 0 for the others, in float64."""
        members, pivots = mask.nonzero()[:, 0], torch.ones_like(mask, dtype=torch.float64)
        factor = self._factor(own := self._kernel(members))
        for span in spans(len(elements), len(members) + self.space.candidates.m, mask.device):
            others = self._kernel(elements[span])
            explained = solve_lower(factor, own.against(others)).square().sum(0)
            pivots[elements[span]] = (others.diagonal() - explained).relu_() + self.regularizer
        return pivots.index_copy_(0, members, last_pivots(factor[None])[0]).clamp_(min=LEAST_PIVOT).log_()

    def _elements(self) -> Tensor:
        return torch.arange(self.n, device=self.device) if self._pool is None else self._pool

    def _values_and_gains(self, masks: Tensor) -> tuple[Tensor, Tensor]:
        gains = masks.new_empty(masks.shape, dtype=self.dtype)
        for row, mask in enumerate(masks):
            gains[row] = self.gains_of(mask, self._elements())
        return self._values(masks), gains

    def among(self, pool: Tensor) -> "UnstoredLogDeterminant":
        twin = copy.copy(self)
        twin._pool, twin.dtype = pool.nonzero()[:, 0], torch.float64
        return twin

    def _source(self) -> FeatureKernel:
        """All the features, in the objective's own precision."""
        space, metric = self.space, str(self.space.metric)
        points = FeatureKernel.prepared(metric, space.candidates.values.to(self.dtype), validate=True)
        quality = None if self.quality is None else self.quality.to(self.dtype)[:, None]
        kernel = UnbuiltKernel(metric, points, quality, space.extent().gamma if metric == "rbf" else None)
        kernel.check_range(self.regularizer)
        return kernel.source()

    @property
    def _has_kernels(self) -> bool:  # type: ignore[override]
        return self._pool is None

    def _compiled(self, problems: torch.Size) -> Compiled:
        return compiled_volume(self._source(), self.regularizer, self.dtype, problems)

    def for_growing(self) -> Growth:
        elements = self._elements()
        compiled = compiled_volume(self._kernel(elements), self.regularizer, torch.float64, SINGLE)
        return _PoolGrowth(CompiledGrowth(compiled), elements)

    def for_selecting(self, problems: torch.Size) -> BatchGrowth:
        return CholeskyGrowth(self._source(), self.regularizer, self.dtype, problems)

    def for_sketching(self) -> Sketching | None:
        self._refresh()
        return _VolumeSketching(self) if self._pool is None else None


class _PoolGrowth(Growth):
    def __init__(self, inner: Growth, pool: Tensor) -> None:
        self._inner, self._pool = inner, pool

    def _places(self, elements: Tensor) -> Tensor:
        return torch.searchsorted(self._pool, elements).clamp_(max=len(self._pool) - 1)

    def gains(self, elements: Tensor) -> Tensor:
        return self._inner.gains(self._places(elements))

    def add(self, element: int) -> None:
        self._inner.add(int(self._places(self._pool.new_full((1,), element))))


class _VolumeSketching(Sketching):
    """The sketch is f itself, on the outsiders that the present set explains least."""

    _f: UnstoredLogDeterminant

    def __init__(self, f: UnstoredLogDeterminant) -> None:
        self._f, self._features = f, f.space.candidates.m

    def pool_size(self, size: int) -> int:
        return min(max(_ENTRIES // (size + self._features), _FEWEST_EACH * size), self._f.n)

    def promise(self, mask: Tensor, size: int, generator: torch.Generator) -> Tensor:
        n, count = self._f.n, int(mask.sum())
        ranked = torch.randperm(n, generator=generator, device=mask.device)
        ranked = ranked[: _MOST_PRODUCTS // (count * (count + self._features) + 1)].sort().values
        promise = _DRAWN * by_lot(torch.ones_like(mask, dtype=torch.float64), generator)
        return promise.index_add_(0, ranked, (1 - _DRAWN) * by_rank(self._f.gains_of(mask, ranked)[ranked], generator))

    def sketch(self, pool: Tensor, size: int, generator: torch.Generator) -> UnstoredLogDeterminant:
        return self._f.among(pool)

    def ceiling(self, mask: Tensor) -> tuple[Tensor, Tensor]:
        """Hadamard's inequality: no element adds more than it is worth alone."""
        alone = self._f.gains_of(torch.zeros_like(mask), torch.arange(len(mask), device=mask.device))
        return alone.new_zeros(()), alone + rounding_of(self._features + int(mask.sum())) * (1 + alone.abs())

    def value_seconds(self, size: int) -> float:
        return 2.4e-11 * size**3 + 4e-8 * size**2
