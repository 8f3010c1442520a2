"""Near neighbours among some of the candidates, found part by part. They only steer, so a few may be missed."""

import torch
from torch import Tensor

from torchsubmod._core.cache import lazy
from torchsubmod._core.matrices import Matrix
from torchsubmod.objectives.similarity.space import Space

# A part has about so many candidates, unless that makes more parts than the second number.
_PART, _MOST_PARTS = 1024, 4096
# Its points are compared with this share of the targets, but with a number of them in this range.
_SHARE, _WIDTHS = 1 / 12, (512, 4096)
# Up to so many pairs, all are compared.
_FEW_PAIRS = 2**30


class Locality:
    """The parts are the points nearest to each of some random candidates."""

    def __init__(self, space: Space, generator: torch.Generator) -> None:
        self._space, self.dtype = space, space.quick_dtype
        n, device = space.candidates.n, space.candidates.values.device
        self._seeds = torch.randperm(n, generator=generator, device=device)[: min(n // _PART + 1, _MOST_PARTS)]

    def _among_all(self, side: Matrix, rows: Tensor, targets: Tensor, count: int) -> tuple[Tensor, Tensor]:
        space = self._space
        scores, places = space.nearest_to(side, rows, space.take(space.candidates, targets, self.dtype), count)
        return scores, targets[places]

    def _parts_of(self, side: Matrix) -> Tensor:
        return self._among_all(side, torch.arange(side.n, device=self._seeds.device), self._seeds, 1)[1][:, 0]

    @lazy
    def _candidates_parts(self) -> Tensor:
        return self._parts_of(self._space.candidates)

    @lazy
    def _clients_parts(self) -> Tensor:
        return self._candidates_parts if self._space.others is None else self._parts_of(self._space.others)

    def nearest(self, side: Matrix, rows: Tensor, targets: Tensor, count: int) -> tuple[Tensor, Tensor]:
        """For some points of a side: the `worth` of about the best `count` of the candidates `targets`, and those."""
        space, width = self._space, max(min(max(int(_SHARE * len(targets)), _WIDTHS[0]), _WIDTHS[1]), 4 * count)
        if len(targets) <= 2 * width or len(rows) * len(targets) <= _FEW_PAIRS:
            scores, found = self._among_all(side, rows, targets, count)
            return space.worth(scores), found
        parts, order = (self._clients_parts if side is space.clients else self._candidates_parts)[rows].sort(
            stable=True
        )
        seeds, sizes = parts.unique_consecutive(return_counts=True)
        scores, found = order.new_empty(len(rows), count, dtype=self.dtype), order.new_empty(len(rows), count)
        groups, homes = order.split(sizes.tolist()), self._candidates_parts[targets]
        held, centres = (space.take(space.candidates, own, self.dtype) for own in (targets, seeds))
        for span, block in space.scores(held, centres):
            # A part may hold a small cluster that is far from its seed.
            near = block.masked_fill_(homes == seeds[span, None], torch.inf).topk(width, sorted=False).indices
            for group, own in zip(groups[span], targets[near], strict=True):
                best, found[group] = self._among_all(side, rows[group], own, count)
                scores[group] = best.to(self.dtype)
        return space.worth(scores), found
