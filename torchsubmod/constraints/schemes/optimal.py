"""The optimal scheme for a point, from LP1 and DP1 of §4.2, by column generation."""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchsubmod._core.draws import Seed, Stream, fixed_seed
from torchsubmod._core.inputs import ArrayLike, as_number, as_point
from torchsubmod._core.user_functions import check_callable
from torchsubmod.constraints.polytopes.cvxpy_program import solve_lp
from torchsubmod.constraints.schemes.rule_mixtures import MaxWeight, MixedScheme, Mixture, RoutineMixture
from torchsubmod.errors import SolverError

#: Makes the mixture for weights `(rules, n)` and shares `(rules,)`.
Mixer = Callable[[Tensor, Tensor], Mixture]

_SAMPLES_PER_COLUMN = 1024
_SMOOTH_COLUMNS, _SAMPLED_COLUMNS, _EXACT_COLUMNS = 96, 112, 500
_SAMPLED_GAP, _EXACT_GAP = 2e-3, 1e-9
_LEARNING_RATE = 15.0
# No sampled column gets more than this many even shares, or the LP would fit its noise.
_SPREAD = 2.0


class OptimalScheme(MixedScheme):
    """A `Scheme` that mixes deterministic rules so that the least balance is as high as possible (Theorem 4.3).

    Attributes:
        lp_value: the optimum of the paper's LP1 over the rules that were found. It is exact if at most 12 entries of x
            are positive.
    """

    def __init__(self, mixer: Mixer, x: Tensor, b: float, promise: float, seed: Seed) -> None:
        seed = fixed_seed(seed)
        mixture, self.lp_value = _solve_lp1(mixer, x, Stream(seed, "columns").on(x.device))
        super().__init__(mixture, b, promise, seed)


def optimal_scheme(
    x: ArrayLike, max_weight: MaxWeight, b: float = 1.0, seed: Seed = 0, *, monotone: bool = True
) -> OptimalScheme:
    """Build the best scheme for the point x from a max-weight routine, for any independence system.

    The scheme's balance is exact if at most 12 entries of x are positive. Otherwise it is a lower confidence bound from
    fresh samples.

    Args:
        max_weight: a deterministic function from masks `(rows, n)` and weights `(n,)` to a heavy feasible subset of
            each mask.
        b: the scale of x. It is only recorded in the scheme.
        monotone: your promise that sampling fewer elements never makes the routine drop an element that it kept.
    """
    check_callable("max_weight", max_weight)
    x = as_point("x", x)
    scheme = OptimalScheme(partial(RoutineMixture, max_weight, x), x, as_number("b", b, high=1), 1.0, seed)
    scheme.monotone = monotone
    return scheme


def _solve_lp1(mixer: Mixer, x: Tensor, generator: torch.Generator) -> tuple[Mixture, float]:
    """The mixture and its value. A column is a rule's balances.

    The duals weigh the elements, and the rule for those weights is the next column. With sampled columns the duals
    jump from corner to corner, so multiplicative weights stand in for them at first.
    """
    one = torch.ones(1, dtype=torch.float64, device=x.device)
    blank = mixer(one.new_zeros(1, len(x)), one)
    support, exact = blank.support, blank.is_enumerable
    if len(support) == 0:
        return blank, 1.0
    smooth, most, gap = (1, _EXACT_COLUMNS, _EXACT_GAP) if exact else (_SMOOTH_COLUMNS, _SAMPLED_COLUMNS, _SAMPLED_GAP)

    rules: list[Tensor] = []
    columns, worths = one.new_empty(0, len(support)), []
    duals = one.expand(len(support)) / len(support)
    while True:
        rules.append(one.new_zeros(len(x)).index_copy_(0, support, duals / x[support]))
        rule = mixer(rules[-1][None], one)
        column = rule.exact_balance() if exact else torch.div(*rule.tally(_SAMPLES_PER_COLUMN, generator)).double()
        columns = torch.cat([columns, column[None]])
        worths.append(float(duals @ column))
        # The tiny floor keeps an order among the elements whose weight has underflowed.
        duals = (-_LEARNING_RATE * columns.sum(0) / len(columns) ** 0.5).softmax(0).clamp(min=1e-200)
        if len(columns) < smooth and min(worths) - columns.mean(0).min() > gap:
            continue
        shares, value, master_duals = _best_mixture(columns, 1.0 if exact else min(_SPREAD / len(columns), 1.0))
        if min(worths) - value <= gap or len(columns) >= most:
            break
        duals = master_duals + _EXACT_GAP / 10 * duals
    used = shares.nonzero()[:, 0]
    return mixer(torch.stack(rules)[used], shares[used]), value


def _best_mixture(columns: Tensor, most_share: float) -> tuple[Tensor, float, Tensor]:
    """LP1 over these columns: the shares, the least balance, and the duals."""
    balances = columns.cpu().numpy().T
    # With every entry raised by 1, the least total share that reaches 1 everywhere is 1 / (c + 1).
    rows = np.vstack([-(balances + 1), np.eye(len(columns)) - most_share])
    found = solve_lp(np.ones(len(columns)), rows, np.r_[-np.ones(len(balances)), np.zeros(len(columns))])
    if found is None:
        raise SolverError("HiGHS found no mixture of the scheme's rules.")
    shares, duals = found.x / found.x.sum(), found.duals[: len(balances)]
    return columns.new_tensor(shares), float((balances @ shares).min()), columns.new_tensor(duals / duals.sum())
