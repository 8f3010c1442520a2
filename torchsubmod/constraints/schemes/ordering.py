"""The deterministic (b, 1 − b) scheme for a matroid."""

import torch
from torch import Tensor

from torchsubmod._core.chunks import sizes
from torchsubmod._core.draws import Sampler, Seed, Stream, fixed_seed
from torchsubmod._core.masks import all_subsets, count
from torchsubmod.constraints.independence.base import Independence
from torchsubmod.constraints.schemes.rule_mixtures import EXACT_UP_TO, GreedyMixture, MixedScheme

_SAMPLES = 4096


class OrderingScheme(MixedScheme):
    """Greedy insertion in one order, built from the back (Chekuri, Vondrák, Zenklusen, Theorem 4.14).

    Over the support of x, the x-weighted mean of Pr[i ∈ span(R)] is at most b (Lemma 4.13). All elements at or
    below that mean go last, and the rest are ordered in the same way.
    """

    def __init__(self, matroid: Independence, x: Tensor, b: float, seed: Seed) -> None:
        seed = fixed_seed(seed)
        generator = Stream(seed, "ordering").on(x.device)
        priorities, remaining = torch.zeros_like(x, dtype=torch.float64), x.nonzero()[:, 0]
        while len(remaining):
            masses = x[remaining].double()
            spanned = _span_chances(matroid, remaining, masses, generator)
            # Each round outranks the ones before, and within it the most endangered go first.
            priorities[remaining] = priorities.max() + 1 + spanned
            remaining = remaining[spanned > (masses @ spanned / masses.sum()).clamp(min=spanned.min())]
        super().__init__(GreedyMixture(matroid, x, priorities[None], priorities.new_ones(1)), b, 1 - b, seed)


def _span_chances(matroid: Independence, elements: Tensor, x: Tensor, generator: torch.Generator) -> Tensor:
    """Pr[i ∈ span(R)] for each of `elements`, where R is drawn from them alone."""

    def spanned(sampled: Tensor) -> Tensor:
        queue = elements.repeat(2).expand(len(sampled), -1)
        return ~matroid.unspanned(queue, torch.cat([sampled, torch.zeros_like(sampled)], 1))[:, len(elements) :]

    if len(elements) <= EXACT_UP_TO:
        subsets, chances = all_subsets(x)
        return chances @ spanned(subsets).double()
    sampler, hits = Sampler(x), torch.zeros_like(x)
    for size in sizes(_SAMPLES, 2 * len(elements), x.device):
        hits += count(spanned(sampler.draw(size, generator)), 0)
    return hits / _SAMPLES
