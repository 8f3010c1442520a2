"""Measure how often a scheme keeps each element."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchsubmod._chunks import sizes, spans
from torchsubmod._inputs import as_count, as_number, check_type
from torchsubmod._masks import count
from torchsubmod._random import Sampler, Seed, Stream
from torchsubmod.analysis.intervals import binomial_interval
from torchsubmod.schemes.base import Scheme

#: An element that is expected in fewer samples than this is also forced into extra ones.
RARE_BELOW = 100


@dataclass(frozen=True, eq=False)
class Balance:
    """Pr[i is kept | i ∈ R(x)] for each element, with an interval, from `trials` samples that held it.

    Each field is `(n,)`. Outside the support of x there is nothing to measure: NaN, in [0, 1].
    """

    estimate: Tensor
    lower: Tensor
    upper: Tensor
    trials: Tensor


@torch.no_grad()
def measure_balance(scheme: Scheme, samples: int = 10_000, seed: Seed = 0, *, confidence: float = 0.999) -> Balance:
    """Estimate each element's balance from `samples` draws of R(x).

    Elements that are too rare to count are forced into further draws (Proposition C.1): at most `samples` more
    in all, but at least one each.

    Args:
        confidence: the chance that all of the intervals hold at once.
    """
    check_type("scheme", scheme, Scheme, "Pass constraint.scheme(x)")
    samples, confidence = as_count("samples", samples, low=1), as_number("confidence", confidence, high=1)
    x = scheme.x
    n, support = len(x), x > 0
    sampler, generator = Sampler(x), Stream(seed, "balance").on(x.device)
    trials, kept = (torch.zeros(n, dtype=torch.long, device=x.device) for _ in range(2))

    for size in sizes(samples if n else 0, n, x.device):
        sampled = sampler.draw(size, generator)
        trials += count(sampled, 0)
        kept += count(scheme.resolve(sampled, generator), 0)

    rare = (support & (x * samples < RARE_BELOW)).nonzero()[:, 0]
    forced = rare.repeat(max(1, min(RARE_BELOW, samples // max(1, len(rare)))))
    for span in spans(len(forced), n, x.device):
        elements = forced[span]
        sampled = sampler.draw(len(elements), generator).scatter_(1, elements[:, None], True)
        trials.index_add_(0, elements, torch.ones_like(elements))
        kept.index_add_(0, elements, scheme.resolve(sampled, generator).gather(1, elements[:, None])[:, 0].long())

    lower, upper = binomial_interval(kept, trials, (1 - confidence) / max(1, int(support.sum())))
    return Balance(kept.double() / trials, lower, upper, trials)
