"""Random choices among deterministic rules, each of which keeps a heavy feasible subset for its own weights."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import torch
from torch import Tensor

from torchsubmod._core.chunks import sizes, spans
from torchsubmod._core.draws import Sampler, Seed, Stream
from torchsubmod._core.entry_points import entry_point
from torchsubmod._core.inputs import ArrayLike, as_mask
from torchsubmod._core.masks import all_subsets, count
from torchsubmod._core.numerics import binomial_interval
from torchsubmod.constraints.independence.base import Independence
from torchsubmod.constraints.schemes.base import Scheme
from torchsubmod.errors import InputError

Resolve = Callable[[Tensor, torch.Generator], Tensor]

#: An element that is expected in fewer samples than this is also forced into extra ones.
RARE_BELOW = 100
#: A support up to this size is enumerated, not sampled.
EXACT_UP_TO = 12
#: The chance that a balance certified from samples is too high.
RISK = 1e-6
_CERTIFYING_SAMPLES = 2**12, 2**14, 2**17

#: From samples `(rows, n)` and weights `(n,)` to a heavy feasible subset of each.
MaxWeight = Callable[[Tensor, Tensor], ArrayLike]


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


class Mixture(ABC):
    """Each sample draws one of the rows of `weights` `(rules, n)`, with the probabilities `shares`."""

    def __init__(self, x: Tensor, weights: Tensor, shares: Tensor) -> None:
        self.x, self.weights, self.shares = x, weights, shares
        self.support = x.nonzero()[:, 0]

    @abstractmethod
    def apply(self, sampled: Tensor, rules: Tensor) -> Tensor:
        """The kept sets, if sample k follows rule `rules[k]`."""

    def resolve(self, sampled: Tensor, generator: torch.Generator) -> Tensor:
        return self.apply(sampled, self._draw_rules(len(sampled), generator))

    def _draw_rules(self, rows: int, generator: torch.Generator) -> Tensor:
        return torch.multinomial(self.shares, rows, replacement=True, generator=generator)

    def tally(self, samples: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """The successes and trials of each element of the support."""
        kept, trials = tally(self.resolve, self.x, samples, generator)
        return kept[self.support], trials[self.support]

    @property
    def is_enumerable(self) -> bool:
        return len(self.support) <= EXACT_UP_TO

    def exact_balance(self) -> Tensor:
        """Over the support, which `is_enumerable`."""
        x = self.x[self.support].double()
        subsets, chances = all_subsets(x)
        sampled = subsets.new_zeros(len(subsets), len(self.x)).index_copy_(1, self.support, subsets)
        kept = sum(
            share * chances @ self.apply(sampled, self.support.new_full(chances.shape, rule))[:, self.support].double()
            for rule, share in enumerate(self.shares.tolist())
        )
        return kept / x

    def certified_balance(self, promise: float, generator: torch.Generator) -> Tensor:
        """A lower bound `(n,)` on each balance, exact or from fresh samples, which stop once they show `promise`."""
        if self.is_enumerable:
            lower = self.exact_balance()
        else:
            for samples in _CERTIFYING_SAMPLES:
                risk = RISK / len(_CERTIFYING_SAMPLES) / len(self.support)
                lower = binomial_interval(*self.tally(samples, generator), 2 * risk)[0]
                if lower.min() >= promise:
                    break
        return torch.ones_like(self.x, dtype=torch.float64).index_copy_(0, self.support, lower.clamp(max=promise))


class GreedyMixture(Mixture):
    """Greedy insertion in a matroid, by falling weight."""

    def __init__(self, matroid: Independence, x: Tensor, weights: Tensor, shares: Tensor) -> None:
        super().__init__(x, weights, shares)
        self._matroid = matroid
        self._orders = weights[:, self.support].argsort(dim=1, descending=True, stable=True)
        self._queues = self.support[self._orders]

    def apply(self, sampled: Tensor, rules: Tensor) -> Tensor:
        return self._matroid.greedy(sampled, self._queues, rules)

    def tally(self, samples: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        # A matroid also says whether an element that wasn't sampled would be kept, so each sample tries them all.
        sampler, kept = Sampler(self.x[self.support]), torch.zeros_like(self.support)
        for size in sizes(samples, len(self.support), self.x.device):
            rules = self._draw_rules(size, generator)
            orders, sampled = self._orders.index_select(0, rules), sampler.draw(size, generator)
            fits = self._matroid.unspanned(self._queues.index_select(0, rules), sampled.gather(1, orders))
            kept += count(torch.zeros_like(fits).scatter_(1, orders, fits), 0)
        return kept, torch.full_like(kept, samples)


class RoutineMixture(Mixture):
    """A user's routine, called once for each rule."""

    def __init__(self, routine: MaxWeight, x: Tensor, weights: Tensor, shares: Tensor) -> None:
        super().__init__(x, weights, shares)
        self._routine = routine

    @entry_point
    def apply(self, sampled: Tensor, rules: Tensor) -> Tensor:
        kept = torch.zeros_like(sampled)
        for rule in rules.unique().tolist():
            rows = (rules == rule).nonzero()[:, 0]
            answer = as_mask(
                "max_weight's result", self._routine(sampled[rows], self.weights[rule].clone()), len(self.x)
            )
            if answer.shape != (len(rows), len(self.x)):
                raise InputError(
                    f"max_weight returned shape {tuple(answer.shape)}, but must return a set for each sample."
                )
            kept[rows] = answer.to(kept.device)
        return kept & sampled


class MixedScheme(Scheme):
    """A mixture as a scheme. It is monotone if the rules are, as greedy is in a matroid."""

    def __init__(self, mixture: Mixture, b: float, promise: float, seed: Seed) -> None:
        """The balance is `promise`, or less where enumeration or fresh samples don't show that much."""
        super().__init__(
            mixture.x, b, mixture.certified_balance(promise, Stream(seed, "certify").on(mixture.x.device)), seed
        )
        self._mixture = mixture

    def resolve(self, sampled: Tensor, generator: torch.Generator) -> Tensor:
        return self._mixture.resolve(sampled, generator)
