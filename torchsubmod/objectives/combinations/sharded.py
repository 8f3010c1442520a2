"""An objective whose clients are spread over the ranks of a process group."""

import copy
from collections.abc import Callable

import torch
from torch import Tensor

from torchsubmod._core.collectives import Group, Team
from torchsubmod._core.entry_points import entry_point
from torchsubmod._core.inputs import ArrayLike
from torchsubmod.objectives.base import SetFunction
from torchsubmod.objectives.combinations.ranks import Ranks, SharedBounding, SharedGrowth, SharedSketching, locally
from torchsubmod.objectives.combinations.sketching import sketching_of
from torchsubmod.objectives.inspection import check_data, check_objective, check_submodular, is_proved, working_dtype
from torchsubmod.objectives.moves import neighbourhood_gains, pass_size
from torchsubmod.objectives.protocols.bounding import Bounding
from torchsubmod.objectives.protocols.growing import Growth
from torchsubmod.objectives.protocols.sketching import Sketching
from torchsubmod.objectives.redefined import Redefined, values_beyond

# An exchange with the other ranks takes about as long as reading so many numbers.
_EXCHANGE = 400_000


class Sharded(SetFunction):
    """An objective whose data is split over the ranks of `torch.distributed`: the sum of every rank's part.

    Building it and every call on it are collective operations: all ranks make the same calls with the same arguments,
    and get the same results. Gradients reach each rank's own data. See docs/distributed.md.

    Args:
        part: this rank's objective on all n elements, such as `FacilityLocation` on the rank's own clients.
        group: the process group.
    """

    _is_own = True
    _team: Team

    @entry_point
    def __init__(self, part: SetFunction, group: Group) -> None:
        check_objective(part)
        check_submodular(part, "Sharded")
        super().__init__(part.n)
        self.part, self._team = part, group if isinstance(group, Team) else Team(group)
        self._team.check_same(n=part.n, dtype=(part.dtype, working_dtype(part)))
        # Whatever steers a solver must be the same on all ranks.
        part = part.detached(working_dtype(part))
        is_quick = not part._is_slow_on_large_sets
        has = part.has_closed_form, part.is_modular, is_proved(part), part._has_own_gains, is_quick
        sizes = part.roundoff, pass_size(part), part.for_sketching() is not None
        *lacks, self.roundoff, self._size, self._is_sketched = self._team.most(*(not own for own in has), *sizes)
        self.has_closed_form, self.is_modular, self._is_proved, self._has_own_gains, is_quick = (
            not own for own in lacks
        )
        self._is_slow_on_large_sets, self._ranks = not is_quick, Ranks(self._team)

    def _data(self) -> list[Tensor]:
        return [torch.empty(0, dtype=self.part.dtype, device=self.part.device)]

    def _summed_pair(
        self, name: str, argument: Tensor, compute: Callable[[], tuple[Tensor, Tensor]]
    ) -> tuple[Tensor, Tensor]:
        def joined() -> Tensor:
            values, gains = compute()
            return torch.cat([values[..., None], gains], -1)

        total = self._ranks.sum(name, argument, joined)
        return total[..., 0], total[..., 1:]

    @property
    def monotone(self) -> bool:  # type: ignore[override]
        return self._ranks.all(lambda: self.part.monotone)

    def is_nonnegative(self) -> bool:
        return self._ranks.all(self.part.is_nonnegative)

    def _check_data(self) -> None:
        locally(lambda: check_data(self.part))

    def _values_beyond(self, masks: Tensor, given: Tensor) -> Tensor:
        return self._ranks.sum("mask", masks | given, lambda: values_beyond(self.part, masks, given))

    def detached(self, dtype: torch.dtype) -> SetFunction:
        twin = copy.copy(self)
        twin._modules = {"part": locally(lambda: self.part.detached(dtype))}
        return Redefined(twin) if self._is_redefined else twin

    def forward(self, mask: Tensor) -> Tensor:
        return self._ranks.sum("mask", mask, lambda: self.part(mask))

    def gains(self, mask: ArrayLike) -> Tensor:
        return Sharded.value_and_gains(self, mask)[1]

    @entry_point
    def value_and_gains(self, mask: ArrayLike) -> tuple[Tensor, Tensor]:
        mask = self._as_mask(mask)
        return self._summed_pair("mask", mask, lambda: self.part.value_and_gains(mask))

    @entry_point
    def multilinear(self, x: Tensor) -> tuple[Tensor, Tensor]:
        values, gradient = self._summed_pair("x", x, lambda: self.part.multilinear(x.detach()))
        # The last term is 0, but gives x the gradient of the whole sum.
        return values + ((x - x.detach()).to(gradient) * gradient.detach()).sum(-1), gradient

    def for_growing(self) -> Growth:
        return SharedGrowth(self._ranks, locally(self.part.for_growing))

    def _pass_size(self) -> float:
        return self._size + _EXCHANGE

    def _neighbourhood_gains(self, masks: Tensor, elements: Tensor) -> Callable[[Tensor], Tensor]:
        self._team.check_same(**{"A neighbourhood of the search": (masks, elements)})
        own = locally(lambda: neighbourhood_gains(self.part, masks, elements))
        return lambda chosen: self._team.sum(locally(lambda: own(chosen)).double())

    def for_bounding(self) -> Bounding:
        return SharedBounding(self, self._ranks, self.part)

    def for_sketching(self) -> Sketching | None:
        if not self._is_sketched:
            return None

        def combined(sketch: SetFunction) -> SetFunction:
            # The ranks' sketches may differ in their precision.
            return Sharded(locally(lambda: sketch.detached(torch.float64)), self._team)

        return SharedSketching(self._team, locally(lambda: sketching_of(self.part)), combined)
