"""Weighted sums of objectives."""

import copy
import functools
import operator
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torchsubmod._core.batches import joint_shape
from torchsubmod._core.cache import tensors_of
from torchsubmod._core.entry_points import entry_point
from torchsubmod._core.inputs import ArrayLike, check_same_ground_set
from torchsubmod._pickles import Data
from torchsubmod.errors import InputError
from torchsubmod.objectives.base import SetFunction, Term
from torchsubmod.objectives.combinations.mixture_bounding import JointBounding
from torchsubmod.objectives.combinations.mixture_moves import JointBatchGrowth, JointChanges, JointGrowth, weighted_sum
from torchsubmod.objectives.combinations.monotonicity import never_hurts
from torchsubmod.objectives.combinations.sketching import JointSketching, sketching_of
from torchsubmod.objectives.inspection import has_kernels
from torchsubmod.objectives.protocols.bounding import Bounding
from torchsubmod.objectives.protocols.changing import Changes
from torchsubmod.objectives.protocols.compiled import Compiled
from torchsubmod.objectives.protocols.costing import Workload
from torchsubmod.objectives.protocols.growing import Growth
from torchsubmod.objectives.protocols.selecting import BatchGrowth
from torchsubmod.objectives.protocols.sketching import Sketching
from torchsubmod.objectives.redefined import Redefined, growth_for_selecting, values_beyond


class Mixture(SetFunction, pickled_as="sum"):
    """Σ_k a_k f_k with every a_k ≥ 0, as built by `f + g` and `2.0 * f`."""

    _is_own = True

    def __init__(self, parts: Sequence[SetFunction], factors: Sequence[float]) -> None:
        parts = _on_one_device(parts)
        first = parts[0]
        super().__init__(first.n)
        self.factors: list[float] = []
        flat: list[SetFunction] = []
        for part, factor in zip(parts, factors, strict=True):
            check_same_ground_set("The objectives", first.n, part.n)
            if part.device != first.device:
                raise InputError(f"The objectives are on {first.device} and {part.device}. Move one with .to().")
            # Flat, so that a long sum doesn't recurse.
            flat += list(part.parts) if isinstance(part, Mixture) else [part]
            self.factors += [factor * a for a in part.factors] if isinstance(part, Mixture) else [factor]
        self.parts: Sequence[SetFunction] = nn.ModuleList(flat)  # type: ignore[assignment]
        self.batch_shape = joint_shape({f"part {number}": part.batch_shape for number, part in enumerate(flat)})
        self.has_closed_form = all(part.has_closed_form for part in flat)
        self.is_modular = all(part.is_modular for part in flat)
        teams = [part._team for part in flat if part._team]
        self._team = teams[0] if teams else None
        self.roundoff = max(part.roundoff for part in flat)

    def _to_data(self) -> Data:
        return super()._to_data() | {"parts": list(self.parts), "factors": self.factors}

    def _data(self) -> list[Tensor]:
        dtype = functools.reduce(torch.promote_types, (part.dtype for part in self.parts))
        return [torch.empty(0, dtype=dtype, device=self.parts[0].device)]

    @property
    def monotone(self) -> bool:  # type: ignore[override]
        return all(part.monotone for part in self.parts) or never_hurts(self)

    def is_nonnegative(self) -> bool:
        return all(part.is_nonnegative() for part in self.parts) or super().is_nonnegative()

    def _terms(self) -> list[Term]:
        return [term for part in self.parts for term in part._terms()]

    def _values_beyond(self, masks: Tensor, given: Tensor) -> Tensor:
        return weighted_sum(self.factors, (values_beyond(part, masks, given) for part in self.parts))

    def detached(self, dtype: torch.dtype) -> SetFunction:
        if self._is_redefined:
            return Redefined(self)
        parts = [part.detached(dtype) for part in self.parts]
        return self if all(map(operator.is_, parts, self.parts)) else Mixture(parts, self.factors)

    def forward(self, mask: Tensor) -> Tensor:
        return weighted_sum(self.factors, (part(mask) for part in self.parts))

    @entry_point
    def gains(self, mask: ArrayLike) -> Tensor:
        return weighted_sum(self.factors, (part.gains(mask) for part in self.parts))

    @entry_point
    def value_and_gains(self, mask: ArrayLike) -> tuple[Tensor, Tensor]:
        values, gains = zip(*(part.value_and_gains(mask) for part in self.parts), strict=True)
        return weighted_sum(self.factors, values), weighted_sum(self.factors, gains)

    @entry_point
    def multilinear(self, x: Tensor) -> tuple[Tensor, Tensor]:
        values, gradients = zip(*(part.multilinear(x) for part in self.parts), strict=True)
        return weighted_sum(self.factors, values), weighted_sum(self.factors, gradients)

    def for_kernels(self, problems: torch.Size) -> Compiled | None:
        if not has_kernels(self):
            return None
        return Compiled.summed([*filter(None, (part.for_kernels(problems) for part in self.parts))], self.factors)

    def for_growing(self) -> Growth:
        if has_kernels(self):
            return super().for_growing()
        return JointGrowth([part.for_growing() for part in self.parts], self.factors)

    def for_selecting(self, problems: torch.Size) -> BatchGrowth:
        return JointBatchGrowth([growth_for_selecting(part, problems) for part in self.parts], self.factors)

    def for_changing(self) -> Changes:
        return JointChanges(self, [part.for_changing() for part in self.parts], self.factors)

    def for_bounding(self) -> Bounding:
        return JointBounding(self, self.parts, self.factors)

    def for_sketching(self) -> Sketching | None:
        if all(part.for_sketching() is None for part in self.parts):
            return None
        parts = [sketching_of(part) for part in self.parts]
        return JointSketching(parts, self.factors, lambda sketches: Mixture(sketches, self.factors))

    def for_costing(self) -> Workload:
        loads = [part.for_costing() for part in self.parts]
        return Workload(
            value=sum(load.value for load in loads),
            gains=sum(load.gains for load in loads),
            extension=sum(load.extension for load in loads),
            has_own_gains=all(load.has_own_gains for load in loads),
            is_slow_on_large_sets=any(load.is_slow_on_large_sets for load in loads),
        )


def _on_one_device(parts: Sequence[SetFunction]) -> Sequence[SetFunction]:
    """A function that holds no tensor, and that only torch's default has put on a device, joins the others."""
    if len({part.device for part in parts}) == 1:
        return parts
    default = torch.empty(0).device
    follows = [default.type != "cpu" and part.device == default and len(tensors_of(part)) == 1 for part in parts]
    device = next(part.device for part, is_free in zip(parts, follows, strict=True) if not is_free)
    return [_placed(part, device) if is_free else part for part, is_free in zip(parts, follows, strict=True)]


def _placed(f: SetFunction, device: torch.device) -> SetFunction:
    twin = copy.copy(f)
    twin._buffers = {"_placement": f._placement.to(device)}
    return twin
