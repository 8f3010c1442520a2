"""Measure how often a scheme keeps each element."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchsubmod._core.collectives import Group, Team
from torchsubmod._core.draws import Seed, Stream, fixed_seed
from torchsubmod._core.entry_points import long_entry_point
from torchsubmod._core.inputs import as_count, as_number, check_type
from torchsubmod._core.numerics import binomial_interval
from torchsubmod._pickles import pickled_record
from torchsubmod.constraints.schemes.base import Scheme
from torchsubmod.constraints.schemes.combinations import Strict
from torchsubmod.constraints.schemes.rule_mixtures import RISK, tally


@pickled_record("Balance")
@dataclass(frozen=True, eq=False)
class Balance:
    """Each element's measured chance of being kept, given that it was sampled. Every field is `(n,)`.

    Attributes:
        estimate: the share of the trials in which the element was kept. It is NaN where x is 0.
        lower: the lower end of the confidence interval. The interval is [0, 1] where x is 0.
        upper: the upper end of the confidence interval.
        trials: the number of samples that held the element.
    """

    estimate: Tensor
    lower: Tensor
    upper: Tensor
    trials: Tensor


@long_entry_point
def measure_balance(
    scheme: Scheme, samples: int = 10_000, seed: Seed = 0, *, confidence: float = 0.999, group: Group | None = None
) -> Balance:
    """Estimate each element's balance under `scheme`, from `samples` draws of R(x).

    Elements that are too rare to measure are forced into extra draws (Proposition C.1). Each gets at least one, and
    otherwise there are at most `samples` extra draws in all.

    Args:
        confidence: the probability that all of the intervals hold at once.
        group: a process group whose ranks share the samples. All pass the same arguments, and get the same result.
    """
    check_type("scheme", scheme, Scheme, "Pass constraint.scheme(x)")
    samples, confidence = as_count("samples", samples, low=1), as_number("confidence", confidence, high=1)
    seed, x = fixed_seed(seed), scheme.x
    if group is None:
        kept, trials = tally(scheme.resolve, x, samples, Stream(seed, "balance").on(x.device))
    else:
        team = Team(group)
        team.check_same(
            n=len(x), samples=samples, seed=seed, confidence=confidence, scheme=(type(scheme).__name__, scheme.b)
        )
        team.check_close("scheme", torch.cat([x, scheme.balance]))
        generator = Stream(seed, f"balance of rank {team.rank}").on(x.device)
        kept, trials = team.sum(torch.stack(tally(scheme.resolve, x, team.share_of(samples), generator)))
    lower, upper = binomial_interval(kept, trials, (1 - confidence) / max(1, int(scheme.x.count_nonzero())))
    return Balance(kept.double() / trials, lower, upper, trials)


def strict_scheme(scheme: Scheme, samples: int = 200_000, seed: Seed = 0) -> Scheme:
    """A version of `scheme` that keeps every sampled element with the same probability, `scheme.c`.

    A strict scheme needs no pruning, so one rounded set serves several objectives at once. If `scheme.c` is 0, the
    least measured balance takes its place.

    The balances are measured from `samples` draws. The new balances exceed c by about the width of a confidence
    interval, and fall below c with probability at most 10⁻⁶.
    """
    seed = fixed_seed(seed)
    known = torch.maximum(measure_balance(scheme, samples, seed, confidence=1 - RISK).lower, scheme.balance)
    c = scheme.c or float(known[scheme.x > 0].min())
    return Strict(scheme, known, c, seed)
