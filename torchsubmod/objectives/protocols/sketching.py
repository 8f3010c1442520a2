"""Solving on sketches, for an objective that is too large to ask about every element."""

import torch
from torch import Tensor

from torchsubmod.errors import InputError
from torchsubmod.objectives.protocols.bounding import Anchors, Bounding
from torchsubmod.objectives.protocols.evaluating import Evaluable

# A part that needs no sketch has this much say in the pool, beside one that does.
_SAY = 0.25


class Sketching:
    """A solver goes in rounds. Each takes a pool of promising elements, and solves a sketch of f on those alone.

    It serves one call, and may remember the last `promise`. Only `ceiling` and `envelope` carry a claim. This
    version is for a part of a sum that is small enough to be its own sketch.
    """

    #: Whether the order of greedy's picks on one sketch for the whole set is a fair ranking.
    ranks_well = True

    def __init__(self, f: Evaluable, bounding: Bounding) -> None:
        self._f, self._bounding = f, bounding

    def pool_size(self, size: int) -> int:
        """How many elements a sketch can hold, for sets of about `size`."""
        return self._f.n

    def promise(self, mask: Tensor, size: int, generator: torch.Generator) -> Tensor:
        """For each element, about one over its place in the queue for the pool. `mask` is the best set, or empty."""
        return _SAY * by_rank(self._f.gains(mask), generator)

    def sketch(self, pool: Tensor, size: int, generator: torch.Generator) -> Evaluable:
        """An objective on the same ground set. Within the mask `pool`, good sets differ in it about as they do in f."""
        return self._f

    def ceiling(self, mask: Tensor) -> tuple[Tensor, Tensor]:
        """The constant and the slopes of a modular function above f, in float64."""
        return Anchors(self._bounding).majorant(mask, self._f.monotone)

    def envelope(self, mask: Tensor, generator: torch.Generator, seconds: float) -> tuple[float, Evaluable] | None:
        """A constant and a stored function whose sum lies above f, if they can be had in about so many seconds.

        They are near f around the good set `mask`, which is not empty.
        """
        return None

    def value_seconds(self, size: int) -> float:
        """About how long f takes for one set on this machine."""
        return 0.0


def by_rank(scores: Tensor, generator: torch.Generator) -> Tensor:
    """One over each score's place from the top. Ties are broken at random."""
    shuffled = torch.randperm(len(scores), generator=generator, device=scores.device)
    order = shuffled[scores[shuffled].argsort(descending=True, stable=True)]
    places = torch.arange(1, len(scores) + 1, device=scores.device, dtype=torch.float32)
    return torch.empty_like(places).index_copy_(0, order, 1 / places)


def by_lot(chances: Tensor, generator: torch.Generator) -> Tensor:
    """The same for draws without replacement. The `chances` need not add up to 1."""
    waits = -torch.rand(len(chances), generator=generator, device=chances.device, dtype=torch.float64).log()
    return (chances / (float(chances.sum()) or 1.0) / waits).float()


def too_large(asker: str) -> InputError:
    return InputError(
        f"f keeps only its features, and {asker} would compare all their pairs again and again. Use greedy or "
        "maximize, or build f from fewer rows."
    )
