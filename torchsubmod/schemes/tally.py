"""Count how often a rule keeps each element."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchsubmod._core.chunks import sizes, spans
from torchsubmod._core.draws import Sampler
from torchsubmod._core.masks import count

Resolve = Callable[[Tensor, torch.Generator], Tensor]

#: An element that is expected in fewer samples than this is also forced into extra ones.
RARE_BELOW = 100


def tally(resolve: Resolve, x: Tensor, samples: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """In how many draws of R(x) each element was kept, and in how many it was sampled, each `(n,)`.

    Rare elements are forced into further draws (Proposition C.1): at most `samples` in all, but at least one each.
    """
    n, sampler = len(x), Sampler(x)
    kept, trials = (torch.zeros(n, dtype=torch.long, device=x.device) for _ in range(2))
    for size in sizes(samples if n else 0, n, x.device):
        sampled = sampler.draw(size, generator)
        trials += count(sampled, 0)
        kept += count(resolve(sampled, generator), 0)

    rare = ((x > 0) & (x * samples < RARE_BELOW)).nonzero()[:, 0]
    forced = rare.repeat(max(1, min(RARE_BELOW, samples // max(1, len(rare)))))
    for span in spans(len(forced), n, x.device):
        elements = forced[span]
        sampled = sampler.draw(len(elements), generator).scatter_(1, elements[:, None], True)
        trials.index_add_(0, elements, torch.ones_like(elements))
        kept.index_add_(0, elements, resolve(sampled, generator).gather(1, elements[:, None])[:, 0].long())
    return kept, trials
